"""Learn on a linear problem with recorded disturbances, and report the planning regret."""

import argparse
from typing import Any

import attrs
import numpy as np

import nestedoco as no
import nestedoco_control as nc
from nestedoco_cli.output import Output
from nestedoco_cli.reading.problem_file import read_linear_study
from nestedoco_cli.report import SUMMARY, Report, aligned, conclude, numbered
from nestedoco_control.linear.stability import observer_gain


def regret_values(regret: no.Regret) -> dict[str, Any]:
    return {
        "hindsight_cost": regret.hindsight.loss,
        "hindsight_gap": regret.hindsight.gap,
        "hindsight_status": regret.status.code,
        "average_regret": regret.average,
        "outer_regret": regret.outer,
        "inner_regret": regret.inner,
        "certificate": regret.certificate.total,
        "certificate_parts": attrs.asdict(regret.certificate),
    }


def execute(arguments: argparse.Namespace) -> Report:
    study = read_linear_study(arguments.problem)
    if arguments.plain and np.isinf(study.options["plan_set"].diameter):
        raise no.InputError(f"{arguments.problem}: --plain takes its step size from [plan] lower and upper: give both")
    output = Output(arguments.out, study.sources)
    output.claim("plan.csv", "feedback.csv", "costs.csv", "regret.png", SUMMARY)

    result = nc.igpc(study.problem, study.disturbances, **study.options, plain=arguments.plain, keep_rounds=False)
    costs, trials = result.costs, len(result.costs)
    # Saved before the search in hindsight, so that an interruption there loses no trial.
    output.table("plan.csv", {"step": range(len(result.plan)), **numbered("u", result.plan)})
    newest = 1 if study.problem.C is None else 0  # an output is seen before the action, and a disturbance after it
    output.table("feedback.csv", {"lag": range(newest, newest + len(result.dac)), **numbered("M", result.dac)})
    by_trial = {"trial": range(1, trials + 1), "cost": costs}
    output.table("costs.csv", by_trial)

    regret = no.planning_regret(result.run)
    output.table("costs.csv", {**by_trial, "hindsight_cost": regret.hindsight.losses, "regret": regret.by_episode})
    output.figure("regret.png", no.plot_regret(regret, episode="trial", loss="mean stage cost J"))

    gain, late = study.problem.gain[0, 0], costs[trials // 2 :]
    rows = [
        (
            "mean cost J",
            float(costs.mean()),
            f"first trial {costs[0]:.4g}, last {len(late)} trials {late.mean():.4g}",
        ),
        ("best in hindsight", f"{regret.hindsight.loss:.6g}", f"certified to {regret.hindsight.gap:.0e}"),
        ("regret per trial", regret.average, f"plan {regret.outer:.3g}, feedback {regret.inner:.3g}"),
        ("its certificate", regret.certificate.total, "an upper bound, from the run's own gradients"),
    ]
    lines = [f"{trials} trials of {study.problem.horizon} steps", *aligned(rows, numbers_right=False)]
    observer = {}
    if gain.any():
        lines.append(f"The system is unstable, so each action adds -K x, with K = {gain.round(5).tolist()}")
    if gain.any() and study.problem.C is not None:
        observer["observer_gain"] = F = observer_gain(study.problem.A, study.problem.C)[0, 0]
        lines.append(f"There x is the estimate p + F (y - C p) from the prediction p, with F = {F.round(5).tolist()}")
    if not regret.status.ok:
        lines.append(regret.status.message)
    values = {"costs": costs, "mean_cost": costs.mean(), **regret_values(regret), "gain": gain, **observer}
    return conclude(output, values, lines, result.status)
