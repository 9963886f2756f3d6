"""Run LQR, ILC and iGPC on the double integrator under three disturbances."""

import argparse
from typing import Any

import numpy as np

import nestedoco as no
import nestedoco_control as nc
from nestedoco import plots
from nestedoco.support.progress import track
from nestedoco_cli.commands.run import regret_values
from nestedoco_cli.output import Output
from nestedoco_cli.report import SUMMARY, Report, aligned, conclude
from nestedoco_control.experiments.systems import double_integrator

_ILC_STEPS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.1, 0.05, 0.02, 0.01)
_LABELS = {"lqr": "LQR", "ilc": "ILC", "igpc": "iGPC"}


def _finished(result: nc.LinearResult) -> nc.LinearResult:
    if result.status.code == "interrupted":
        raise KeyboardInterrupt
    return result


def execute(arguments: argparse.Namespace) -> Report:
    output = Output(arguments.out)
    output.claim("plan.csv", "costs.csv", "demo.png", SUMMARY)
    problem, kinds = double_integrator.problem(), double_integrator.DISTURBANCES
    figure, grid = plots.panels(2, len(kinds))
    cases: dict[str, Any] = {}
    plans: dict[str, np.ndarray] = {}
    by_trial: dict[str, np.ndarray] = {}
    rows: list[tuple[object, ...]] = [("mean stage cost J", "first trial", "last ten", "all trials")]

    for kind, (top, bottom) in zip(track(kinds, "disturbances", None), grid.T, strict=True):
        w = double_integrator.disturbances(kind, seed=arguments.seed)
        # Without DAC feedback, Newton steps on the plan are ILC, and no steps at all leave LQR.
        ilc = {s: _finished(nc.igpc(problem, w, outer=no.DampedNewton(s), bound=0)).costs for s in (0, *_ILC_STEPS)}
        step = min(_ILC_STEPS, key=lambda s: ilc[s].mean())
        result = _finished(nc.igpc(problem, w))
        regret = no.planning_regret(result.run)
        costs = {"lqr": ilc[0], "ilc": ilc[step], "igpc": result.costs}

        cases[kind] = {
            "methods": {m: {"costs": c} for m, c in costs.items()},
            "ilc_step": step,
            **regret_values(regret),
        }
        plans[kind] = result.plan[:, 0]
        by_trial |= {f"{kind}_{method}": values for method, values in costs.items()}
        rows += [(f"{kind}: {_LABELS[m]}", c[0], c[-10:].mean(), c.mean()) for m, c in costs.items()]
        rows.append((f"{kind}: best in hindsight", None, None, regret.hindsight.loss))
        curves = {_LABELS[method]: values for method, values in costs.items()}
        plots.draw_curves(top, curves, ("trial", "mean stage cost J"), ("best in hindsight", regret.hindsight.losses))
        top.set_title(f"{kind} disturbance")
        plots.draw_regret(bottom, regret, "trial")
        bottom.set_ylabel("cumulative regret of iGPC")

    output.table("plan.csv", {"step": range(problem.horizon), **plans})
    output.table("costs.csv", {"trial": np.arange(len(w)) + 1, **by_trial})
    output.figure("demo.png", figure)
    note = "ILC uses the best step size for each disturbance; iGPC uses its defaults."
    return conclude(output, {"cases": cases}, [*aligned(rows), "", note])
