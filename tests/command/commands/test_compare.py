import csv
import json

import numpy as np
import pytest

import nestedoco_control as nc
from nestedoco_control.experiments import comparison
from support.command import nestedoco


@pytest.fixture
def compare(tmp_path):
    def call(system, methods, *options):
        return nestedoco("compare", system, *(f"--method={name}" for name in methods), *options, "--out", tmp_path)

    return call


def table(tmp_path):
    with (tmp_path / "costs.csv").open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_costs_and_trials_to_the_oracle_are_reported_and_written(compare, tmp_path):
    values = compare("quadrotor", ["ilqg", "ilc"], "--mismatch", 0.2, "--trials", 14, "--json").json
    ilqg, ilc = values["methods"].values()
    assert (values["system"], values["mismatch"], list(values["methods"])) == ("quadrotor", 0.2, ["ilqg", "ilc"])
    assert values["oracle_cost"] == pytest.approx(0.7118, rel=1e-3) and values["oracle_status"] == "converged"
    assert ilqg["costs"] == pytest.approx([9.0226] * 14, rel=1e-3) and ilqg["trials_to_10_percent"] is None
    for percent in 10, 2:
        near = [cost <= (1 + percent / 100) * values["oracle_cost"] for cost in ilc["costs"]]
        assert ilc[f"trials_to_{percent}_percent"] == near.index(True) + 1
    assert [float(row["ilc"]) for row in table(tmp_path)] == pytest.approx(ilc["costs"])
    assert json.loads((tmp_path / "summary.json").read_text())["methods"] == values["methods"]
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


def test_the_text_has_a_row_for_each_trial_and_tuned_ilc_gets_its_best_step(compare):
    outcome = compare("quadrotor", ["ilc", "ilc-tuned"], "--mismatch", 0.1, "--trials", 2)
    title, header, first, second, *rest = (line.split() for line in outcome.out.splitlines())
    system = nc.system("quadrotor", 0.1)
    by_step = [nc.learn(system.problem, system.plant, 2, nc.ILC(step)).costs[1] for step in (0.2, 0.5, 1)]
    assert outcome.code == 0 and title[:2] == ["quadrotor", "0.1:"]
    assert (header, first) == (["trial", "ilc", "ilc-tuned", "oracle"], ["1", "0.8835", "0.8835", "0.6027"])
    assert second[1] == f"{by_step[0]:.4g}" and float(second[2]) <= min(by_step) + 1e-4
    assert rest[1][:3] == ["trials", "to", "10%"]


def test_the_oracle_knows_each_trials_own_disturbance(compare):
    values = compare("double-integrator", ["ilqg"], "--mismatch", "ramp", "--trials", 3, "--json").json
    assert values["oracle_costs"] == pytest.approx(0.503 * np.array([0, 1 / 4, 1]), rel=1e-3)


def test_a_mismatch_that_defeats_the_oracle_is_named(compare):
    assert "even the oracle finds no finite plan" in compare("reacher-gravity", ["ilqg"], "--mismatch", 3000).refusal


def test_an_interruption_writes_the_finished_methods(compare, tmp_path, monkeypatch):
    def learn(problem, plant, trials, method):
        if method == "igpc":
            raise KeyboardInterrupt
        return nc.learn(problem, plant, trials, method)

    monkeypatch.setattr(comparison, "learn", learn)
    assert compare("quadrotor", ["ilqg", "igpc"], "--trials", 2).code == 130
    assert [list(row) for row in table(tmp_path)] == [["trial", "ilqg", "oracle"]] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cartpole"], "invalid choice: 'cartpole'"),
        (["quadrotor", "--method", "magic"], "invalid choice: 'magic'"),
        (["quadrotor", "--trials", 0], "--trials: must be a whole number"),
        (["quadrotor", "--mismatch", "gale"], "the mismatch must be"),
        (["quadrotor", "--mismatch", "nan"], "the mismatch holds NaN"),
        (["double-integrator", "--mismatch", 1], "one of constant, ramp, sinusoid"),
        (["paper", "--mismatch", 1], "takes no --mismatch"),
    ],
)
def test_bad_input_is_named(arguments, message, tmp_path):
    assert message in nestedoco("compare", *arguments, "--out", tmp_path).refusal
    assert not any(tmp_path.iterdir())
