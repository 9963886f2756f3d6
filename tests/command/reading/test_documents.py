import re

import numpy as np
import pytest

from nestedoco import InputError
from nestedoco_cli.reading.documents import read_toml


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "room.toml").write_text(text, encoding="utf-8-sig")
        return read_toml(tmp_path / "room.toml")

    return read


def test_values(read):
    top = read('format = 1\n[m]\nA\u00a0= [[1, 2.5]]\nup = [inf]\nn = 3.0\nname = "x"\non = true\n')
    top.allow("m")
    m = top.section("m")
    assert m.array("A").tolist() == [[1, 2.5]]
    assert m.array("n").dtype == np.float64
    assert m.array("up", infinite=True).tolist() == [np.inf]
    assert (m.number("n"), m.whole("n", least=3, most=3), m.raw("A")) == (3, 3, [[1, 2.5]])
    assert (m.text("name"), m.texts("name"), m.flag("on")) == ("x", ["x"], True)


def test_defaults(read):
    absent = read("a = 1").section("plan", required=False)
    assert "lower" not in absent
    assert absent.array("lower", -np.inf) == -np.inf
    for getter in ("array", "number", "whole", "text", "texts", "flag", "file", "raw"):
        assert getattr(absent, getter)("lower", None) is None
        with pytest.raises(InputError, match=r"room.toml: \[plan\] lower is missing"):
            getattr(absent, getter)("lower")


@pytest.mark.parametrize("written", ['"data/trial.csv"', r"'data\trial.csv'", r'"data\trial.csv"'])
def test_a_file_is_beside_the_document(read, tmp_path, written):
    assert read(f"file = {written}").file("file") == tmp_path / "data" / "trial.csv"


@pytest.mark.parametrize(
    ("getter", "value", "cause"),
    [
        ("array", '[1, "2"]', "must hold only numbers, not the text '2'"),
        ("array", "[1, true]", "must hold only numbers, not true"),
        ("array", "[]", "must hold only numbers, not []"),
        ("array", "[[1], [2, 3]]", "must be real numbers in rows of equal length"),
        ("array", "[1, nan]", "holds NaN at index [1]"),
        ("number", "inf", "holds inf"),
        ("number", "9" * 400, "holds a number that is too large"),
        ("number", "[1]", "must be a number"),
        ("whole", "1.5", "must be a whole number"),
        ("whole", "true", "must be a whole number"),
        ("text", "1", "must be some text"),
        ("texts", '["a", 1]', "must be some text"),
        ("flag", '"yes"', "must be true or false"),
        ("section", "1", "must be a section"),
    ],
)
def test_wrong_values(read, getter, value, cause):
    with pytest.raises(InputError, match=re.escape(f"room.toml: [model] A {cause}")):
        getattr(read(f"[model]\nA = {value}").section("model"), getter)("A")


def test_ranges_and_unknown_keys(read):
    top = read("horizn = 5")
    with pytest.raises(InputError, match="must be at least 6, not 5"):
        top.whole("horizn", least=6)
    with pytest.raises(InputError, match="must be at most 4, not 5"):
        top.number("horizn", most=4)
    with pytest.raises(InputError, match=r"horizn is not a known key\. Did you mean 'horizon'"):
        top.allow("seed", "horizon")
    with pytest.raises(InputError, match=r"section \[model\] is missing"):
        top.section("model")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1\nb = 0,5\n", "line 2 .* decimals with a point"),
        ("a = 1\nb = [1,\n", "line 2 "),
        ('a = "C:\\Users"\n', "line 1 .* Write a path"),
        ("format = 2\n", "format 2 is newer"),
    ],
)
def test_unreadable_documents(read, text, message):
    with pytest.raises(InputError, match=f"room.toml: {message}"):
        read(text)
