"""`nestedoco next`, with a machine that knows only the CSV files."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import nestedoco_control as nc
from nestedoco_cli.output import Output
from nestedoco_cli.reading.problem_file import read_linear_study, read_machine_study
from nestedoco_cli.reading.trial_log import read_log
from support.command import EXAMPLES, nestedoco
from support.machines import REFERENCE, Rig, best_tracking, resonance

REAL = resonance(8, 0.3, 1.2)
SWING = """
[model]
function = "swing:rate"
continuous = true
dt = 0.1
x0 = [1, 0]
[cost]
function = "swing:cost"
[trials]
horizon = 12
u_init = [0]
"""
CODE = """
import jax.numpy as jnp
def rate(x, u, time): return jnp.array([x[1], u[0] - jnp.sin(x[0])])
def cost(x, u, t): return x @ x + 0.1 * u @ u
def broken(x, u, t): return missing
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "stage.toml", "stage.csv", "heater.toml", "heater.csv":
        shutil.copy(EXAMPLES / name, tmp_path)
    Path("swing.toml").write_text(SWING)
    Path("swing.py").write_text(CODE)


def next_plan(*more, problem="stage.toml"):
    return nestedoco("next", problem, *more, "--state", "state", "--out", ".", "--json")


def plan():
    return np.genfromtxt("plan.csv", delimiter=",", names=True)


def run_machine(rig, steps=80):
    actions = plan()["u1"][:steps]
    rows = np.column_stack([np.ravel([rig.reset(), *(rig.step([u]) for u in actions)]), [*actions, np.nan]])
    np.savetxt("log.csv", rows, "%.17g", ",", header="position_mm,drive_v", comments="")
    return rows


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new, 1))


def test_a_logged_machine_learns():
    rig = Rig(REAL, 0.002)
    assert next_plan().json["trials"] == 0
    run_machine(rig, 30)
    assert "after 30 of 80 steps" in next_plan("log.csv").err
    for _ in range(4):
        rows = run_machine(rig)[:-1]
        values = next_plan("log.csv").json
    assert values["costs"][0] is None and values["converged"] and not plan()["K1_1"].any()
    assert values["costs"][-1] == pytest.approx(np.mean((rows[:, 0] - REFERENCE) ** 2 + 0.001 * rows[:, 1] ** 2))
    assert values["costs"][-1] < 1.1 * best_tracking(REAL, REFERENCE)


def test_the_plan_of_an_output_problem_needs_no_model_on_the_machine():
    next_plan("--method", "ilc")
    for _ in range(2):
        rows = run_machine(Rig(REAL))
        next_plan("log.csv")
    expected = nc.learn(read_machine_study(Path("stage.toml")).problem, Rig(REAL), 2, "ilc").actions[1, :, 0]
    np.testing.assert_allclose(rows[:-1, 1], expected, atol=1e-9)


def test_a_machine_with_feedback_and_named_functions():
    def plant(x, u, t):
        return x + 0.1 * np.array([x[1], u[0] - 1.5 * np.sin(x[0])])

    next_plan("--method", "ilc", problem="swing.toml")
    x, rows = np.array([1.0, 0]), []
    for t, u, *numbers in plan().tolist():
        rows.append([t, *x, u - numbers[2:] @ (x - numbers[:2])])
        x = plant(x, rows[-1][3:], t)
    np.savetxt("log.csv", rows, delimiter=";", header="Step;X1;X2;U")
    outcome = next_plan("log.csv", problem="swing.toml")
    logged = np.array(rows)
    assert outcome.json["costs"] == pytest.approx([np.mean(logged[:, 1:] ** 2 @ [1, 1, 0.1])]) and not outcome.err
    np.testing.assert_allclose(plan()["x_ref2"], logged[:, 2])  # ILC steps from the real trajectory


def test_a_log_is_known_again_however_it_was_saved():
    next_plan("--method", "ilc")
    rows = run_machine(Rig(REAL, 0.002))
    next_plan("log.csv")
    state = Path("state").read_bytes()
    for digits in "%.17g", "%.4f", "%.5g":
        np.savetxt("again.csv", rows[:-1, ::-1], digits, "\t", header="Drive V\tPosition mm")
        assert "already given, as trial 1" in next_plan("again.csv").refusal
    assert "differs from IGPC" in next_plan("--method", "igpc").refusal
    assert "another problem" in next_plan(problem="heater.toml").refusal
    assert Path("state").read_bytes() == state
    assert next_plan("again.csv", "--repeat").json["trials"] == 2


def test_a_machine_without_noise_may_repeat_itself():
    next_plan("--method", "ilqg")
    for _ in range(2):
        run_machine(Rig(REAL))
        outcome = next_plan("log.csv")
    assert outcome.json["trials"] == 2 and "same numbers as trial 1" in outcome.err
    assert "already given" in next_plan("log.csv").refusal


def test_a_run_that_is_cut_short_is_finished_by_the_same_command(monkeypatch):
    def cut(*_):
        raise KeyboardInterrupt

    next_plan("--method", "ilc")
    first = run_machine(Rig(REAL, 0.002))[:-1, 1]
    with monkeypatch.context() as patch:
        patch.setattr(Output, "table", cut)
        assert next_plan("log.csv").code == 130
    assert next_plan("log.csv").json["trials"] == 1 and not np.allclose(plan()["u1"], first)
    assert "already given" in next_plan("log.csv").refusal


@pytest.mark.parametrize("end", ["5,", "5", "5,nan", "5,9", "5,\n\n# done"])
def test_the_last_row_needs_no_action(end):
    Path("log.csv").write_text(f"y,u\n1,2\n3,4\n{end}\n")
    log = read_log(Path("log.csv"), ["y1"], ["u1"], 2)
    assert (log.measurements.ravel().tolist(), log.actions.ravel().tolist()) == ([1, 3, 5], [2, 4])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("0,1,2\n1,nan,2", "row 3, column 'position_mm'"),
        ("0,1,\n1,1,2", "row 2, column 'drive_v' is empty"),
        ("0,1,2\n2,1,2", "holds 2 where 1 is due"),
        ("0,1,", "no step"),
        ("0,1,2\n" * 82, "one trial at a time"),
    ],
    ids=range(5),
)
def test_a_bad_log_is_named(rows, cause):
    Path("log.csv").write_text(f"step,position_mm,drive_v\n{rows}")
    assert cause in next_plan("log.csv").refusal and not Path("state").exists()


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("stage", "continuous = true", "", "continuous is missing"),
        ("stage", "dt = 0.02", "", "dt is missing"),
        ("stage", "true", "false", "unstable"),
        ("stage", "Q = 1.0", "Q = 1.0\nx_ref = 1", "write y_ref"),
        ("stage", "[limits]", "[trials]\nhorizon = 99\n[limits]", "a trial needs 99"),
        ("stage", "upper = 2.0", "upper = -3", "allow no action"),
        ("stage", '["drive_v"]', '["a", "b"]', "has 1 actions"),
        ("swing", "swing:rate", "swing.rate", "module:function"),
        ("swing", "swing:rate", "swung:rate", "no swung.py"),
        ("swing", "swing:rate", "swing:rat", "rate"),
        ("swing", "swing:cost", "swing:broken", "swing.py, line 5"),
        ("swing", "u_init = [0]", "", "u_init is missing"),
    ],
)
def test_a_bad_problem_is_named(name, old, new, cause):
    edit(f"{name}.toml", old, new)
    assert cause in next_plan(problem=f"{name}.toml").refusal


def test_no_input_is_overwritten():
    assert "would overwrite" in nestedoco("next", "stage.toml", "--state", "plan.csv", "--out", ".").refusal
    assert "not a saved controller" in nestedoco("next", "stage.toml", "--state", "stage.csv").refusal


def test_one_file_serves_both_commands():
    edit("heater.toml", "A = [[0.90, 0.06], [0.04, 0.95]]", "continuous = true\ndt = 2\nA = [[-1, 0], [0, -2]]")
    linear, machine = (read(Path("heater.toml")).problem for read in (read_linear_study, read_machine_study))
    for A in linear.A[0, 0], machine.model.A:
        np.testing.assert_allclose(A, np.diag(np.exp([-2, -4])))
    assert np.ravel(machine.limits).tolist() == [0, 9]
    assert "nestedoco next" in nestedoco("run", "stage.toml").refusal
