"""Run every Python example in the manual and in examples/."""

import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import nestedoco as no
from support.command import nestedoco

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PRINTED = re.compile(r"^```\n\n```text\n(.*?)^```", re.DOTALL | re.MULTILINE)  # straight after an example
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(no, "cache_compilations", lambda: None)  # it would outlast the test; `make package` runs it


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_page_runs_and_prints_what_it_shows(page, capsys):
    names, text = {"__name__": "__main__"}, page.read_text("utf-8")
    for block in BLOCK.findall(text):
        exec(compile(block, page.name, "exec"), names)
    printed = capsys.readouterr().out
    assert [shown for shown in PRINTED.findall(text) if shown not in printed] == []


def test_the_control_tutorial_goes_from_a_problem_file_to_compiled_c():
    page = (ROOT / "docs/tutorials/control.md").read_text("utf-8")
    for line in "".join(re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE)).splitlines():
        if line.startswith("nestedoco "):  # in this process, which has compiled much of it already
            assert (outcome := nestedoco(*shlex.split(line)[1:])).code == 0, outcome.err
        else:
            subprocess.run(line, shell=True, check=True, timeout=120)
    reference = np.loadtxt("examples/stage.csv", skiprows=1)
    first, in_c = (np.loadtxt(f"trial{k}.csv", delimiter=",", skiprows=1)[:, 0] - reference for k in (1, 3))
    assert np.mean(in_c**2) < 0.01 * np.mean(first**2)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_an_example_runs(script):
    runpy.run_path(str(script), run_name="__main__")
