"""J over the oracle's by trial, with a panel for each case."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.field.case import Target
from nestedoco.plots import REFERENCE, log_if_wide, panels


def _draw(axes: Axes, target: Target, ratios: np.ndarray) -> None:
    trials = np.arange(1, ratios.shape[1] + 1)
    for seed, curve in enumerate(ratios, 1):
        axes.plot(trials, curve, marker=".", linewidth=1, label=f"seed {seed}")
    axes.plot([target.first, target.last], [target.ratio] * 2, label=f"target, {target.ratio:.2f}", **REFERENCE)
    axes.axhline(1, color="grey", linewidth=0.8, label="oracle")
    log_if_wide(axes)
    if (lost := trials[np.isinf(ratios).any(axis=0)]).size:  # an infinite J has no place on the axis
        axes.scatter(
            lost, np.full(lost.size, 0.97), c="red", marker="x", label="lost", transform=axes.get_xaxis_transform()
        )
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="trial", ylabel="J / oracle's J")
    axes.legend(fontsize="small", ncols=2)


def plot(results: Mapping[str, tuple[Target, np.ndarray]]) -> Figure:
    """Each case has its target and its ratios, (seeds, trials)."""
    rows = math.ceil(len(results) / 4)
    figure, grid = panels(rows, math.ceil(len(results) / rows))
    for axes, (name, result) in zip(grid.flat, results.items(), strict=False):
        axes.set_title(name)
        _draw(axes, *result)
    for axes in grid.flat[len(results) :]:
        axes.remove()
    return figure
