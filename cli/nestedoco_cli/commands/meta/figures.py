"""The command's figures."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from nestedoco import plots
from nestedoco_cli.commands.meta.scoring import Predicted
from nestedoco_cli.reading.columns.target import Target
from nestedoco_cli.reading.task_table import TaskTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN = 200  # rows; more intervals would merge into a block


def _binned(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean keys and values, in bins that double in width, since later examples are fewer and differ less."""
    bins = np.unique(np.floor(np.log2(keys)), return_inverse=True)[1]
    sizes = np.bincount(bins)
    return np.bincount(bins, keys) / sizes, np.bincount(bins, values) / sizes


def learning_curves(losses: Mapping[str, np.ndarray], lengths: list[int], target: Target) -> "Figure":
    """From the losses of all scored rows, which are all but the first of tasks of these lengths."""
    figure, grid = plots.panels(1, 2)
    numbers, places = np.repeat(np.arange(len(lengths)), lengths), np.concatenate(list(map(np.arange, lengths)))
    measure = "log loss" if target.classes else "mean squared error"
    for axes, keys, label in zip(grid[0], (numbers, places), ("tasks seen", "example within its task"), strict=True):
        for method, values in losses.items():
            axes.plot(*_binned(keys[1:] + 1, values), "o-", label=method)
        axes.set(xscale="log", xlabel=label, ylabel=f"{measure} of {plots.literal(target.name)}")
        plots.log_if_wide(axes)
        axes.legend(fontsize="small")
    return figure


def predictions(table: TaskTable, predicted: Predicted) -> "Figure":
    """The first rows' predictions with their intervals, or their classes' chances."""
    figure, ((axes,),) = plots.panels(1, 1)
    figure.set_figwidth(8)
    rows, values, target = predicted.rows[:_MOST_DRAWN], predicted.values[:_MOST_DRAWN], table.schema.target
    if predicted.intervals is None:
        chances = predicted.chances[:, :_MOST_DRAWN]
        for label, chance, top in zip(target.classes, chances, chances.cumsum(axis=0), strict=True):
            axes.bar(rows + 1, chance, 1, top - chance, label=plots.literal(label))
        axes.set(ylabel=f"chance of each {plots.literal(target.name)}", ylim=(0, 1))
    else:
        axes.vlines(rows + 1, *predicted.intervals[:_MOST_DRAWN].T, alpha=0.4, label="90% interval")
        axes.plot(rows + 1, values, ".", label="prediction")
        if not np.isnan(table.targets[rows]).all():
            axes.plot(rows + 1, table.targets[rows], "kx", markersize=4, label="target")
        axes.set(ylabel=plots.literal(target.name))
    axes.set(xlabel="row" if len(rows) == len(predicted.rows) else f"row (the first {_MOST_DRAWN})")
    axes.locator_params(axis="x", integer=True)
    figure.legend(fontsize="small", loc="outside right upper")
    return figure
