"""A stored cell is computed again when something that it depends on changes, however that is reached."""

import importlib
import sys
from pathlib import Path

import pytest

import nestedoco as no
from nestedoco.sweeps import run

HELPERS = """
import threading, jax
from constants import GAIN
LOCK = threading.Lock()
def gain(): return GAIN
def unused(): return 0
@jax.custom_jvp
def forward(x): return x
forward.defjvp(lambda x, dx: (x[0], GAIN * dx[0]))
@jax.custom_vjp
def reverse(x): return x
reverse.defvjp(lambda x: (x, None), lambda _, dx: (GAIN * dx,))
def tagged(): pass
tagged.gain = GAIN
"""
READERS = {
    "attribute": "import helpers\ndef cell(seed): return helpers.gain()",
    "module argument": "import helpers\ndef use(m): return m.gain()\ndef cell(seed): return use(helpers)",
    "module default": "import helpers\ndef cell(seed, m=helpers): return m.gain()",
    "getattr": "import helpers\ndef cell(seed): return getattr(helpers, 'ga' + 'in')()",
    "closure": "def make():\n import helpers\n return lambda seed: getattr(helpers, 'gain')()\ncell = make()",
    "custom_jvp": "import jax, helpers\ndef cell(seed): return jax.grad(helpers.forward)(1.0)",
    "custom_vjp": "import jax, helpers\ndef cell(seed): return jax.grad(helpers.reverse)(1.0)",
    "function attribute": "from helpers import tagged\ndef cell(seed): return tagged.gain",
    "inner import": "def cell(seed):\n from helpers import gain\n return gain()",
    "our prefix": "from nestedoco_mine import gain\ndef cell(seed): return gain()",
    "standard name": "from wave import gain\ndef cell(seed): return gain()",
    "data file": "def cell(seed):\n with open('gain.txt') as file: return float(file.read())",
    "snapshot": "import helpers\nfrom nestedoco.numerics.tracing import snapshot\n"
    "f = snapshot(lambda: getattr(helpers, 'gain')())\ndef cell(seed): return f()",
}


@pytest.fixture
def sweep_afresh(tmp_path, monkeypatch):
    """Writes a user's files and sweeps their `cell`, with all of them imported anew."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "wave", raising=False)

    def sweep(reader, gain, helpers=HELPERS):
        modules = dict.fromkeys(["helpers", "nestedoco_mine", "wave"], helpers)
        modules |= {"study": READERS[reader], "constants": f"GAIN = {gain}"}
        for name, source in modules.items():
            Path(f"{name}.py").write_text(source)
        Path("gain.txt").write_text(str(gain))
        importlib.invalidate_caches()
        try:
            result = no.sweep(importlib.import_module("study").cell, {}, store="cells")
        finally:
            for name in modules:
                sys.modules.pop(name, None)
        return result.reused, result.table["value"][0]

    return sweep


@pytest.mark.parametrize("reader", READERS)
def test_an_edit_is_noticed_however_it_is_reached(sweep_afresh, reader):
    assert [sweep_afresh(reader, gain) for gain in (2.0, 3.0, 2.0)] == [(0, 2), (0, 3), (1, 2)]


def test_an_edit_that_cannot_matter_keeps_the_cell(sweep_afresh):
    sweep_afresh("attribute", 2.0)
    assert sweep_afresh("attribute", 2.0, HELPERS.replace("return 0", "return 1")) == (1, 2)


def test_an_edit_of_our_own_source_is_noticed(sweep_afresh, monkeypatch):
    sweep_afresh("attribute", 2.0)
    monkeypatch.setattr(run, "OUR_SOURCE", "edited")
    assert sweep_afresh("attribute", 2.0) == (0, 2)


def test_reuse_is_reported_with_the_way_to_force_a_rerun(sweep_afresh, caplog):
    sweep_afresh("attribute", 2.0)
    assert not caplog.text
    sweep_afresh("attribute", 2.0)
    assert "1 of 1 cells were reused from cells" in caplog.text
    assert "delete the cells to force a rerun" in caplog.text


def test_a_local_variable_is_not_mistaken_for_a_global(tmp_path):
    source = "def cell(seed):\n result = 1\n return (lambda: result)()"
    for earlier in range(2):
        exec(source, names := {"__name__": "__main__", "result": earlier})
        assert no.sweep(names["cell"], {}, store=tmp_path).reused == earlier
