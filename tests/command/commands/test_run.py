import shutil

import numpy as np
import pytest

from support.command import EXAMPLES, nestedoco


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "heater.csv", tmp_path)
    shutil.copy(EXAMPLES / "heater.toml", tmp_path)
    return tmp_path / "heater.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_it_learns_and_writes_its_results(problem):
    values = nestedoco("run", problem, "--json", "--out", "out").json
    assert len(values["costs"]) == 14 and values["hindsight_gap"] < 1e-6
    assert values["average_regret"] == pytest.approx(np.mean(values["costs"]) - values["hindsight_cost"])
    assert values["average_regret"] <= values["certificate"]
    assert np.mean(values["costs"][7:]) < 1.2 * values["hindsight_cost"]
    table = np.genfromtxt("out/costs.csv", delimiter=",", names=True)
    assert table["cost"].tolist() == values["costs"]
    plan = np.genfromtxt("out/plan.csv", delimiter=",", names=True)["u1"]
    assert len(plan) == 96 and plan.min() >= 0 and plan.max() <= 9
    assert (problem.parent / "out/regret.png").read_bytes().startswith(b"\x89PNG")


def test_left_over_rows_are_reported(problem):
    with problem.with_suffix(".csv").open("a") as file:
        file.write("1,18\n2,18\n")
    outcome = nestedoco("run", problem)
    assert outcome.code == 0 and "last 2 rows" in outcome.err and "14 trials" in outcome.out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[[1.1], [0.0]]", "[[1.1], [0.0], [1.0]]", "B has shape (3, 1)"),
        ("[[0.90, 0.06], [0.04, 0.95]]", "[[0.90, 0.06]]", "A must be square"),
        ("[[0.90, 0.06], [0.04, 0.95]]", "[[0.9, 0], [0, 1.2]]", "cannot be stabilised: A has the eigenvalue 1.2"),
        ("0.90", "nan", "[model] A holds NaN"),
        ("[60.0, 52.0]", "[60.0]", "[model] x0 has shape (1,)"),
        ("[[0.02]]", "[[-0.02]]", "R is not positive semidefinite"),
        ("[[0.02]]", "[[1, 0], [0, 1]]", "R is 2 × 2"),
        ("heater.csv", "absent.csv", "absent.csv"),
        ('"room_c"', '"room"', "room_c"),
        ("[0.0, 0.01]]", "[0.0, 0.01], [0, 0]]", "[disturbance] E has shape (3, 2)"),
        ("upper = [9.0]", "upper = [-1.0]", "empty"),
        ("horizon = 96", "horizon = 9600", "one trial needs 9600"),
        ("horizon", "horizont", "horizon"),
    ],
)
def test_a_bad_problem_is_named(problem, old, new, message):
    edit(problem, old, new)
    assert message in nestedoco("run", problem).refusal


def test_a_nan_in_the_data_is_placed(problem):
    edit(problem.with_suffix(".csv"), "\n0.0,", "\nnan,")
    refusal = nestedoco("run", problem).refusal
    assert all(part in refusal for part in ("heater.csv", "row 2", "draw_l"))


def test_no_input_is_overwritten(problem):
    problem.with_suffix(".csv").rename("costs.csv")
    edit(problem, "heater.csv", "costs.csv")
    assert "would overwrite" in nestedoco("run", problem, "--out", ".").refusal


def test_bad_arguments_get_one_message():
    assert "--seed" in nestedoco("demo", "--seed", "-1").refusal
    assert "COMMAND" in nestedoco().refusal
