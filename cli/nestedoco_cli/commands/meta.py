"""Meta-learn a regression on a table of tasks, beside learning each alone, pooling them, and Reptile."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import nestedoco as no
from nestedoco import plots
from nestedoco.meta.learn import METHODS
from nestedoco_cli import options
from nestedoco_cli.output import Output
from nestedoco_cli.report import SUMMARY, Report, aligned, conclude
from nestedoco_cli.task_table import read_task_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA.csv")
    parser.add_argument("--task", required=True, metavar="COL", help="the column that names each row's task")
    parser.add_argument("--target", required=True, metavar="COL", help="the column to predict")
    parser.add_argument("--ignore", action="append", default=[], metavar="COL", help="leave a column out; may repeat")
    parser.add_argument("--keep-order", action="store_true", help="play tasks and rows in the file's order")
    options.add_seed(parser, "shuffling the tasks and their rows")


def _binned(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean keys and values, in bins that double in width, since later examples are fewer and differ less."""
    bins = np.unique(np.floor(np.log2(keys)), return_inverse=True)[1]
    sizes = np.bincount(bins)
    return np.bincount(bins, keys) / sizes, np.bincount(bins, values) / sizes


def _figure(errors: dict[str, np.ndarray], task_numbers: np.ndarray, places: np.ndarray, target: str) -> "Figure":
    figure, grid = plots.panels(1, 2)
    for axes, keys, label in zip(
        grid[0], (task_numbers, places), ("tasks seen", "example within its task"), strict=True
    ):
        for method, squares in errors.items():
            axes.plot(*_binned(keys, squares), "o-", label=method)
        axes.set(xscale="log", xlabel=label, ylabel=f"mean squared error of {plots.literal(target)}")
        plots.log_if_wide(axes)
        axes.legend(fontsize="small")
    return figure


def execute(arguments: argparse.Namespace) -> Report:
    seed = None if arguments.keep_order else arguments.seed
    table = read_task_table(arguments.data, arguments.task, arguments.target, arguments.ignore, seed)
    output = Output(arguments.out, [arguments.data])
    output.claim("predictions.csv", "meta.png", SUMMARY)

    # The first target has nothing to be predicted from. It is not scored, and sets the origin for the others.
    order, lengths = np.concatenate(list(table.rows_by_task.values())), list(map(len, table.rows_by_task.values()))
    origin, scored = table.targets[order[0]], order[1:]
    tasks = [(table.features[rows], table.targets[rows] - origin) for rows in table.rows_by_task.values()]
    predictions: dict[str, np.ndarray] = {}
    status = None
    for method in METHODS:
        result = no.meta_ridge(tasks, method=method)
        if result.status.code == "interrupted" and predictions:
            status = result.status
            break
        if not result.status.ok or result.predictions is None:
            raise KeyboardInterrupt if result.status.code == "interrupted" else no.DivergedError(result.status.message)
        predictions[method] = origin + np.concatenate(result.predictions)[1:]

    errors = {method: (values - table.targets[scored]) ** 2 for method, values in predictions.items()}
    names = np.repeat(np.array(list(table.rows_by_task), object), lengths)[1:]
    output.table("predictions.csv", {"task": names, "row": scored + 1, "target": table.targets[scored], **predictions})
    task_numbers, places = np.repeat(np.arange(len(tasks)), lengths), np.concatenate(list(map(np.arange, lengths)))
    output.figure("meta.png", _figure(errors, task_numbers[1:] + 1, places[1:] + 1, arguments.target))

    mse = {method: squares.mean() for method, squares in errors.items()}
    lines = [f"{len(tasks)} tasks, {len(order)} rows, {len(table.feature_names)} features"]
    lines += aligned([("method", "mean squared error"), *mse.items()])
    values = {"mse": mse, "tasks": len(tasks), "rows": len(order), "features": table.feature_names, "seed": seed}
    return conclude(output, values, lines, status)
