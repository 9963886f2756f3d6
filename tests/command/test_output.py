import csv
import json
import os

import numpy as np
import pytest
from matplotlib.figure import Figure

from nestedoco import InputError
from nestedoco.support.files import write_atomically
from nestedoco_cli.output import Output, to_json
from nestedoco_cli.reading.tables import read_table


def test_floats_read_back_exactly(tmp_path):
    values = np.array([0.1 + 0.2, -1e-300, 1.234, 1e22])
    path = Output(tmp_path / "new" / "out", []).table("a.csv", {"t": range(4), "é": values})
    assert read_table(path).numbers("é").tolist() == values.tolist()


def test_text_does_not_become_a_formula(tmp_path):
    path = Output(tmp_path, []).table("a.csv", {"@task": ["=1+1", "a,\nb"], "x": [-1.5, np.nan]})
    with path.open(newline="") as file:
        assert list(csv.reader(file)) == [["'@task", "x"], ["'=1+1", "-1.5"], ["a,\nb", ""]]


def test_json_and_figures(tmp_path):
    output = Output(tmp_path, [])
    obj = {"a": np.array([1, np.inf]), "b": {np.int64(2): (np.float32("nan"), np.True_)}}
    paths = [output.json("a.json", obj), output.figure("a.png", Figure(figsize=(1, 1)))]
    expected = {"format": 1, "a": [1, None], "b": {"2": [None, True]}}
    assert json.loads(paths[0].read_text()) == json.loads(to_json(obj)) == expected
    assert paths[1].read_bytes().startswith(b"\x89PNG")
    assert output.written == paths == sorted(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["in.csv", "soft.csv", "hard.csv", "state.json"])
def test_an_input_is_never_overwritten(tmp_path, name):
    source = tmp_path / "in.csv"
    source.write_text("kept")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    output = Output(tmp_path, [source, tmp_path / "state.json"])
    for attempt in (lambda: output.claim("free.csv", name), lambda: output.json(name, {})):
        with pytest.raises(InputError, match="would overwrite the input"):
            attempt()
    assert source.read_text() == "kept"


def test_unusable_places_are_refused_early(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "a.csv").mkdir()
    for directory in ("file", "file/below"):
        with pytest.raises(InputError, match="cannot write results"):
            Output(tmp_path / directory, [])
    with pytest.raises(InputError, match="is not a file"):
        Output(tmp_path, []).claim("a.csv")


def test_permissions_are_ordinary_or_kept(tmp_path):
    plain, path = tmp_path / "plain", tmp_path / "a"
    plain.touch()
    write_atomically(path, b"old")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    write_atomically(path, b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    output = Output(tmp_path, [])
    path = output.json("a.json", {"run": 1})
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match="No space left"):
        output.json("a.json", {"run": 2})
    assert json.loads(path.read_text())["run"] == 1
    assert list(tmp_path.iterdir()) == [path]
