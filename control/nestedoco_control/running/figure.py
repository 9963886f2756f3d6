"""The figure of a learning run."""

from typing import TYPE_CHECKING

import numpy as np

from nestedoco.plots import draw_curves, panels
from nestedoco_control.methods.adaptive.report import Identified

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 4  # measurements; more would not fit a page


def plot_trials(
    costs: np.ndarray,
    steps: np.ndarray,
    measured: np.ndarray,
    predicted: np.ndarray | None,
    identified: Identified | None,
) -> "Figure":
    """A row for the costs and the findings; then one for each measurement, in the first and the last trial."""
    shown = min(measured.shape[2], _SHOWN)
    figure, grid = panels(1 + shown, 2)
    figure.set_figheight(2.4 * (1 + shown))
    draw_curves(grid[0, 0], {"measured": np.where(np.isfinite(costs), costs, np.nan)}, ("trial", "cost J"))
    grid[0, 1].axis("off")
    if identified is not None:
        lines = (
            ", ".join([*parts[:2], "…"] if len(parts := line.split(", ")) > 2 else parts)
            for line in str(identified).splitlines()
        )
        grid[0, 1].text(0, 0.5, "\n".join(lines), family="monospace", fontsize="small", verticalalignment="center")
    for entry, row in enumerate(grid[1:]):
        for axes, trial in zip(row, (0, len(costs) - 1), strict=True):
            axes.plot(measured[trial, : steps[trial] + 1, entry], label="measured")
            if predicted is not None:
                axes.plot(predicted[trial, :, entry], "--", label="predicted by its plan")
            axes.set(xlabel="step", ylabel=f"measurement {entry}", title=f"Trial {trial + 1}" * (entry == 0))
    grid[1, 0].legend(fontsize="small")
    return figure
