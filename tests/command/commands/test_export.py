"""`nestedoco export`, beside plan.csv."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from nestedoco_cli.commands import next as next_command
from support.command import EXAMPLES, nestedoco
from support.exported import Exported, actions_on, build
from support.machines import Machine, resonance

NAMES = ['*/ "T" ??/ \\ °C $steps %s\n#error no', "u" * 5000]
AT_REST = 20.3, 0.7
PRINT = """
#include <stdio.h>
#include "controller.h"
static const char *const texts[][1] = {CONTROLLER_MEASUREMENT_NAMES, CONTROLLER_ACTION_NAMES, CONTROLLER_ACTION_UNITS};
int main(void) {
    printf("%s|%s|%s|%g %s", texts[0][0], texts[1][0], texts[2][0], CONTROLLER_PERIOD, CONTROLLER_TIME_UNIT);
    return 0;
}
"""


@pytest.fixture(autouse=True)
def heated(tmp_path, monkeypatch):
    """The stage about an operating point, with awkward names, and its first plan."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(next_command, "draw_trial", lambda *_: None)
    monkeypatch.setattr(next_command, "rendered", lambda *_: b"")
    np.savetxt(
        "stage.csv", AT_REST[0] + np.loadtxt(EXAMPLES / "stage.csv", skiprows=1), header="position_mm", comments=""
    )
    text = (
        (EXAMPLES / "stage.toml")
        .read_text()
        .replace("lower = -2.0", "lower = 0.1")
        .replace("upper = 2.0", "upper = 2.9")
    )
    for key, old, name in zip(("measurements", "actions"), ("position_mm", "drive_v"), NAMES, strict=True):
        text = text.replace(f'{key} = ["{old}"]', f"{key} = [{json.dumps(name)}]")
    Path("stage.toml").write_text(f"{text}[operating_point]\nmeasurements = {AT_REST[0]}\nactions = {AT_REST[1]}\n")
    assert nestedoco("next", "stage.toml", "--state", "state", "--method", "igpc", "--out", ".").code == 0


def export(*more, state="state"):
    return nestedoco("export", "stage.toml", "--state", state, "--out", "c", *more)


def test_the_c_works_in_the_absolute_values_of_the_plan(tmp_path):
    state, values = Path("state").read_bytes(), export("--json").json
    assert (values["trials"], values["gpc"], values["linearised"], values["actions"]) == (0, True, False, NAMES[1:])
    assert Path(values["source"]).exists() and Path("state").read_bytes() == state
    in_c, system = Exported(tmp_path / "c", "-O2"), resonance()

    def step(x, u, t):
        return system.A @ x + system.B @ (u - AT_REST[1])

    machine = Machine(step, [0, 0], lambda x: system.C @ x + AT_REST[0], np.zeros(80), np.zeros(81))
    planned = np.genfromtxt("plan.csv", delimiter=",", names=True)["u1"]
    np.testing.assert_allclose(actions_on(machine, in_c, 80)[:, 0], planned, atol=1e-7)
    machine.errors = 5 * np.sin(np.arange(81) / 8)
    saturated = actions_on(machine, in_c, 80)
    assert (saturated.min(), saturated.max()) == (0.1, 2.9)


def test_names_stay_text(tmp_path):
    assert export().code == 0
    printed = subprocess.check_output([build(tmp_path / "c", PRINT)]).decode()
    assert printed == "|".join([*NAMES, "V", "0.02 s"])


def test_refusals_write_nothing():
    assert "typo cannot be read" in export(state="typo").refusal
    Path("c").mkdir()
    Path("c/controller.h").write_text("/* mine */")
    assert "is not an earlier export" in export().refusal
    assert [path.name for path in Path("c").iterdir()] == ["controller.h"]
