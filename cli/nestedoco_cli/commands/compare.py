"""Run the learning methods side by side on a built-in system, or on all of the paper's experiments."""

import argparse
import logging
from typing import TYPE_CHECKING, Any

import numpy as np

import nestedoco as no
import nestedoco_control as nc
from nestedoco import plots
from nestedoco.support.progress import track
from nestedoco_cli.output import Output
from nestedoco_cli.reading.tables import read_table
from nestedoco_cli.report import SUMMARY, Report, aligned, conclude
from nestedoco_control.experiments.comparison import COMPARED, oracle_plans, run_methods, trials_needed
from nestedoco_control.experiments.systems.catalogue import CATALOGUE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAPER = ("double-integrator", "quadrotor", "reacher-impulse")
_INTERRUPTED = no.Status(False, "interrupted", "Interrupted: the finished trials are written.")


def _reference(arguments: argparse.Namespace) -> np.ndarray | None:
    if arguments.reference is None:
        if arguments.column is not None:
            raise no.InputError("--column names a column of the --reference, which is not given")
        return None
    table = read_table(arguments.reference, [arguments.column] if arguments.column else [])
    if not arguments.column and len(table.names) > 1:
        logging.getLogger(__name__).warning(f"the reference is column {table.names[-1]!r}; --column picks another")
    return table.numbers(arguments.column or table.names[-1])


class _Case:
    """One system's oracle, and the methods that have run on it so far."""

    def __init__(self, name: str, mismatch: Any, arguments: argparse.Namespace) -> None:
        self.system = nc.system(
            name, mismatch, trials=arguments.trials, seed=arguments.seed, reference=_reference(arguments)
        )
        self.name, self.title = name, f"{name} {self.system.mismatch}".removesuffix(".0")
        plans = oracle_plans(self.system, arguments.trials)
        self.oracle, self.oracle_states = np.array([plan.cost for plan in plans]), plans[-1].states
        self.oracle_status = min((plan.status for plan in plans), key=lambda status: status.ok)
        if not self.oracle_status.ok:
            logging.getLogger(__name__).warning(
                "on %s the oracle did not converge (%s), so its cost may be beaten", self.title, self.oracle_status.code
            )
        self.results: dict[str, nc.Result] = {}

    def run(self, arguments: argparse.Namespace) -> None:
        for method, result in run_methods(self.system, arguments.trials, arguments.method):
            self.results[method] = result
            if result.status.code == "interrupted":
                raise KeyboardInterrupt

    def values(self) -> dict[str, Any]:
        methods = {
            method: {
                "costs": result.costs,
                "trials_to_10_percent": trials_needed(result.costs, self.oracle, 0.1),
                "trials_to_2_percent": trials_needed(result.costs, self.oracle, 0.02),
                "status": result.status.code,
            }
            for method, result in self.results.items()
        }
        oracle = {
            "oracle_cost": self.oracle.mean(),
            "oracle_costs": self.oracle,
            "oracle_status": self.oracle_status.code,
        }
        return {"system": self.name, "mismatch": self.system.mismatch, **oracle, "methods": methods}

    def by_trial(self) -> dict[str, list[Any]]:
        trials = len(self.oracle)
        costs = {m: [*r.costs, *[None] * (trials - len(r.costs))] for m, r in self.results.items()}
        return {"trial": list(range(1, trials + 1)), **costs, "oracle": list(self.oracle)}

    def lines(self, every_trial: bool) -> list[str]:
        table, methods = self.by_trial(), self.values()["methods"].values()
        rows: list[Any] = [list(table), *(zip(*table.values(), strict=True) if every_trial else [])]
        rows.append(["median", *(np.median(r.costs) for r in self.results.values()), np.median(self.oracle)])
        for percent in 10, 2:
            rows.append([f"trials to {percent}%", *(m[f"trials_to_{percent}_percent"] for m in methods), ""])
        return [f"{self.title}: mean stage cost J", *aligned(rows), ""]

    def draw_costs(self, axes: "Axes") -> None:
        costs = {method: result.costs for method, result in self.results.items()}
        plots.draw_curves(axes, costs, ("real trial", "mean stage cost J"), ("oracle", self.oracle))
        axes.set_title(self.title)
        if len(costs) > len(COMPARED):  # so long a legend would hide curves
            axes.legend(ncols=4, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2))
        # One wild trial of a line search must not flatten the curves. It runs off the top.
        typical = max(self.oracle.max(), *(np.quantile(np.nan_to_num(c), 0.8) for c in costs.values()))
        if axes.get_ylim()[1] > 4 * typical > 0:
            axes.set_ylim(0.8 * self.oracle.min() or None, 4 * typical)

    def draw_trajectories(self, axes: "Axes") -> None:
        across, up, view = self.system.view
        for method, result in self.results.items():
            best = np.argmin(result.costs - self.oracle[: len(result.costs)])
            axes.plot(*view(result.states[best if np.ptp(self.oracle) == 0 else -1]), label=method)
        axes.plot(*view(self.oracle_states), label="oracle", **plots.REFERENCE)
        axes.set(xlabel=across, ylabel=up, title="best trial" if np.ptp(self.oracle) == 0 else "last trial")


def execute(arguments: argparse.Namespace) -> Report:
    paper = arguments.system == "paper"
    if paper and arguments.mismatch is not None:
        raise no.InputError("paper runs its own nine cases, so it takes no --mismatch")
    wanted = [(n, m) for n in _PAPER for m in CATALOGUE[n][1]] if paper else [(arguments.system, arguments.mismatch)]
    output = Output(arguments.out, [arguments.reference] if arguments.reference else [])
    output.claim("costs.csv", "compare.png", SUMMARY)

    cases, status = [], None
    try:
        for name, mismatch in track(wanted, "cases", None if paper else False):
            cases.append(_Case(name, mismatch, arguments))
            cases[-1].run(arguments)
    except KeyboardInterrupt:
        cases, status = [case for case in cases if case.results], _INTERRUPTED
        if not cases:
            raise

    figure, grid = plots.panels(3, 3) if paper else plots.panels(1, 2)
    for case, axes in zip(cases, grid.flat, strict=False):
        case.draw_costs(axes)
    if paper:
        for axes in grid.flat[: len(cases)]:
            axes.get_legend().remove()
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(COMPARED) + 1)
        tables = [(case.title, case.by_trial()) for case in cases]
        columns = {f"{title} {key}": column for title, table in tables for key, column in list(table.items())[1:]}
        output.table("costs.csv", {"trial": tables[0][1]["trial"], **columns})
    else:
        cases[0].draw_trajectories(grid[0, 1])
        output.table("costs.csv", cases[0].by_trial())
    output.figure("compare.png", figure)
    values = {"cases": [case.values() for case in cases]} if paper else cases[0].values()
    return conclude(output, values, [line for case in cases for line in case.lines(not paper)][:-1], status)
