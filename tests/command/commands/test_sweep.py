"""`nestedoco sweep`, on this machine."""

import csv

import numpy as np
import pytest

from nestedoco_cli.reading.sweep_file import read_sweep
from support.command import EXAMPLES, nestedoco
from support.sweeps import write_sweep


def test_a_sweep_resumes_and_notices_a_changed_table(tmp_path):
    path, out = write_sweep(tmp_path, seeds=2), tmp_path / "out"

    def run():
        return nestedoco("sweep", path, "--out", out, "--json").json

    first = run()
    rows = list(csv.DictReader((out / "sweep.csv").read_text("utf-8-sig").splitlines()))
    assert (first["computed"], len(rows), rows[0]["problem"]) == (4, 12, "'=1+$x_$")
    means = np.array([float(row["cost"]) for row in rows[:6]]).reshape(2, 3).mean(axis=1)
    assert first["cases"][0]["mean_cost"] == pytest.approx(means.mean())
    assert first["cases"][0]["mean_cost_error"] == pytest.approx(np.ptp(means) / 2)
    assert (out / "sweep.png").read_bytes().startswith(b"\x89PNG")

    table = tmp_path / "pushes.csv"
    original = table.read_text()
    table.write_text(original.replace("0.3", "0.9"))
    changed = run()
    assert (changed["computed"], changed["cases"] != first["cases"]) == (4, True)
    table.write_bytes(original.replace("\n", "\r\n").encode("utf-16"))
    assert run() == {**first, "computed": 0, "reused": 4}


def test_failed_cells_are_written_and_exit_with_one(tmp_path, monkeypatch):
    monkeypatch.setattr("nestedoco_control.experiments.sweeps.learn", lambda *arguments, **options: 1 / 0)
    path = write_sweep(tmp_path, seeds=1, method='name = "ILC"')
    outcome = nestedoco("sweep", path, "--out", tmp_path / "out")
    assert (outcome.code, "1 of 1 cells failed" in outcome.err) == (1, True)
    assert ",failed," in (tmp_path / "out" / "sweep.csv").read_text()


def test_the_example_and_objects_are_read(tmp_path):
    assert [path.name for path in read_sweep(EXAMPLES / "sweep.toml").sources[1:]] == ["heater.toml", "heater.csv"]
    path = write_sweep(tmp_path, 1, 'name = "linear-igpc"\ninner = ["adagrad", {name = "GradientDescent", step = 2}]')
    first, second = read_sweep(path).arguments["methods"][0]["inner"]
    assert (type(first).__name__, second.step) == ("AdaGrad", 2)
    path = write_sweep(tmp_path, 1, 'name = "adaptive"\nerror_model = "None"')
    assert read_sweep(path).arguments["methods"][0]["error_model"] == [None]


SYSTEM = '[[problem]]\nsystem = "double-integrator"\n'
ILC = '[[method]]\nname = "ilc"\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seeds = 2", "[[problem]] is missing"),
        ("seed = 3\n" + SYSTEM, "Did you mean 'seeds'?"),
        ("problem = 3", "headed [[problem]]"),
        ("seeds = 1e12\n" + SYSTEM, "limit is 100,000"),
        ("seeds = [0.5]\n" + SYSTEM, "whole number"),
        ('[[problem]]\nsystem = "quadrator"', "Did you mean 'quadrotor'?"),
        ('[[problem]]\nfile = "none.toml"', "none.toml"),
        (SYSTEM + 'file = "a.toml"', "either system or file"),
        (SYSTEM + "mismatch = []", "[problem 1] mismatch is an empty list"),
        (SYSTEM + "process_noise = true", "only numbers"),
        (SYSTEM + "process_noise = -1", "cannot be negative"),
        (SYSTEM + ILC + "setp = 1", "[method 1] setp is not a known key. Did you mean 'step'?"),
        (SYSTEM + ILC + "step = nan", "step holds NaN"),
        (SYSTEM + ILC + ILC, "2 times"),
        (SYSTEM + '[[method]]\nname = "linear-igpc"\nouter = "Adagard"', "Did you mean 'AdaGrad'?"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, cause):
    (path := tmp_path / "sweep.toml").write_text(text + "\n" + ILC * ("method" not in text and "[[" in text))
    assert cause in nestedoco("sweep", path, "--out", tmp_path / "out").refusal


def test_no_input_is_overwritten(tmp_path):
    path = write_sweep(tmp_path, seeds=1).rename(tmp_path / "sweep.csv")
    assert "would overwrite" in nestedoco("sweep", path, "--out", tmp_path).refusal
