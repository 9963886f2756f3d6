"""Run a grid of problems, methods and seeds, here or on Dask. A rerun does only what is missing."""

import argparse
from typing import Any

import nestedoco as no
import nestedoco_control as nc
from nestedoco.sweeps.cluster import check_address
from nestedoco.sweeps.figure import caption
from nestedoco.sweeps.table import Row, mean_and_error
from nestedoco_cli.output import Output
from nestedoco_cli.reading.problem_file import blaming
from nestedoco_cli.reading.sweep_file import read_sweep
from nestedoco_cli.report import SUMMARY, Report, aligned, conclude

_TABLE, _FIGURE, _STORE = "sweep.csv", "sweep.png", "cells"
_MOST_LINES = 60


def _summary(row: Row) -> dict[str, Any]:
    costs = row.samples("cost")
    values: dict[str, Any] = {"parameters": row.labels, "seeds": len(costs)}
    for name, trials in ("mean_cost", slice(None)), ("last_cost", slice(-1, None)):
        pair = mean_and_error(costs[:, trials].mean(axis=1)) if len(costs) else (None, None)
        values[name], values[f"{name}_error"] = pair
    return values


def _lines(result: no.Sweep, summaries: list[dict[str, Any]]) -> list[str]:
    def shown(summary: dict[str, Any], name: str) -> str | None:
        mean, error = summary[name], summary[f"{name}_error"]
        return None if mean is None else f"{mean:.4g}" + f" ± {error:.2g}" * bool(error > 1e-12 * abs(mean))

    rows: list[Any] = [("problem", "method", "seeds", "mean cost J", "last trial")]
    for summary in summaries[:_MOST_LINES]:
        labels = summary["parameters"]
        method = list(labels)[list(labels).index("method") :]
        names = (caption(keys, [labels[key] for key in keys]) for keys in (result.panels, method))
        rows.append((*names, summary["seeds"], shown(summary, "mean_cost"), shown(summary, "last_cost")))
    more = [f"and {len(summaries) - _MOST_LINES} more"] * (len(summaries) > _MOST_LINES)
    counts = f"{result.computed} computed, {result.reused} reused, {result.failed} failed, {result.missing} missing"
    return [*aligned(rows, numbers_right=False), *more, "", f"Cells: {counts}. ± is one standard error."]


def execute(arguments: argparse.Namespace) -> Report:
    if arguments.scheduler is not None:
        check_address(arguments.scheduler)
    file = read_sweep(arguments.sweep)
    output = Output(arguments.out, file.sources)
    output.claim(_TABLE, _FIGURE, SUMMARY)

    with blaming(arguments.sweep):
        result = nc.sweep(**file.arguments, store=output.directory / _STORE, scheduler=arguments.scheduler)
    output.table(_TABLE, result.table)
    if result.computed or result.reused:
        output.figure(_FIGURE, no.plot_sweep(result))
    else:  # an earlier figure would pass for this table's
        (output.directory / _FIGURE).unlink(missing_ok=True)

    summaries = [_summary(row) for row in result.rows]
    counts = {name: getattr(result, name) for name in ("computed", "reused", "failed", "missing")}
    values = {"cells": sum(counts.values()), **counts, "cases": summaries}
    return conclude(output, values, _lines(result, summaries), result.status)
