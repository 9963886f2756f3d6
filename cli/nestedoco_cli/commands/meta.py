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
from nestedoco_cli.reading.task_table import read_task_table
from nestedoco_cli.report import SUMMARY, Report, aligned, conclude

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


def _predict(tasks: list[tuple[np.ndarray, np.ndarray]]) -> tuple[dict[str, tuple[np.ndarray, ...]], no.Status | None]:
    """Each method's predictions by task. An interruption keeps the finished methods, or else the first one's tasks."""
    predictions: dict[str, tuple[np.ndarray, ...]] = {}
    for method in METHODS:
        try:
            result = no.meta_ridge(tasks, method=method)
        except KeyboardInterrupt:
            if not predictions:
                raise
            return predictions, no.Status(False, "interrupted", f"Interrupted before any task of the {method} method.")
        assert result.predictions is not None
        if result.status.code == "interrupted":
            return predictions or {method: result.predictions}, result.status
        if not result.status.ok:
            raise no.DivergedError(result.status.message)
        predictions[method] = result.predictions
    return predictions, None


def execute(arguments: argparse.Namespace) -> Report:
    seed = None if arguments.keep_order else arguments.seed
    table = read_task_table(arguments.data, arguments.task, arguments.target, arguments.ignore, seed)
    output = Output(arguments.out, [arguments.data])
    output.claim("predictions.csv", "meta.png", SUMMARY)

    # The first target has nothing to be predicted from. It is not scored, and sets the origin for the others.
    order, lengths = np.concatenate(list(table.rows_by_task.values())), list(map(len, table.rows_by_task.values()))
    origin = table.targets[order[0]]
    tasks = [(table.features[rows], table.targets[rows] - origin) for rows in table.rows_by_task.values()]
    by_task, status = _predict(tasks)
    predictions = {method: origin + np.concatenate(parts)[1:] for method, parts in by_task.items()}
    lengths = lengths[: len(by_task[METHODS[0]])]
    if not (scored := order[1 : sum(lengths)]).size:
        raise KeyboardInterrupt

    errors = {method: (values - table.targets[scored]) ** 2 for method, values in predictions.items()}
    names = np.repeat(np.array(list(table.rows_by_task)[: len(lengths)], object), lengths)[1:]
    output.table("predictions.csv", {"task": names, "row": scored + 1, "target": table.targets[scored], **predictions})
    task_numbers, places = np.repeat(np.arange(len(lengths)), lengths), np.concatenate(list(map(np.arange, lengths)))
    output.figure("meta.png", _figure(errors, task_numbers[1:] + 1, places[1:] + 1, arguments.target))

    mse = {method: squares.mean() for method, squares in errors.items()}
    lines = [f"{len(lengths)} tasks, {sum(lengths)} rows, {len(table.feature_names)} features"]
    lines += aligned([("method", "mean squared error"), *mse.items()])
    values = {"mse": mse, "tasks": len(lengths), "rows": sum(lengths), "features": table.feature_names, "seed": seed}
    return conclude(output, values, lines, status)
