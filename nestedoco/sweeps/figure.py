"""A sweep's figure: means over the seeds, with error bands."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedoco.plots import literal, log_if_wide, panels
from nestedoco.support.checks import InputError
from nestedoco.sweeps.grid import Label, describe
from nestedoco.sweeps.table import Row, Sweep, mean_and_error, names_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 24
_DASHES, _COLOURS = ("-", "--", ":"), 10
_MOST_LINES = len(_DASHES) * _COLOURS
_WIDTH = 48  # characters in a line of a panel's title


def _grouped(rows: Sequence[Row], names: Sequence[str]) -> dict[tuple[Label, ...], list[Row]]:
    groups: dict[tuple[Label, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.labels.get(name) for name in names), []).append(row)
    return groups


def caption(names: Sequence[str], labels: Sequence[Label]) -> str:
    """Such as `ilc, step=0.2`: text in the first place speaks for itself."""
    pairs = dict(zip(names, labels, strict=True))
    lead = [pairs.pop(names[0])] if names and isinstance(labels[0], str) else []
    return ", ".join(filter(None, [*map(str, lead), describe(pairs)]))


def _is_numeric(labels: Sequence[Label]) -> bool:
    return all(type(label) in (int, float) and math.isfinite(label) for label in labels)  # type: ignore[arg-type]


def _draw(axes: "Axes", x: Any, mean: np.ndarray, error: np.ndarray, number: int, joined: bool) -> Any:
    colour, dashes = f"C{number % _COLOURS}", _DASHES[number // _COLOURS]
    shown = np.where(np.isfinite(mean), mean, np.nan)
    if joined and len(x) > 1:
        axes.fill_between(x, shown - 2 * error, shown + 2 * error, color=colour, alpha=0.2, linewidth=0)
    else:
        axes.vlines(x, shown - 2 * error, shown + 2 * error, color=colour, alpha=0.4, linewidth=4)
    for place in np.asarray(x)[np.isinf(mean)]:
        axes.scatter(place, 1, marker="x", color=colour, transform=axes.get_xaxis_transform(), clip_on=False)
    return axes.plot(x, shown, color=colour, linestyle=dashes if joined else "", marker="." if len(x) <= 60 else "")[0]


def _draw_curve(axes: "Axes", row: Row, measure: str, number: int) -> Any:
    mean, error = mean_and_error(row.samples(measure))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    return _draw(axes, np.arange(1, len(mean) + 1), mean, error, number, joined=True)


def _draw_against(axes: "Axes", rows: list[Row], measure: str, number: int, x: str, ticks: list[Any]) -> Any:
    numeric = _is_numeric(ticks)
    places = np.array([row.labels.get(x) if numeric else ticks.index(row.labels.get(x)) for row in rows], float)
    order = np.argsort(places)
    mean, error = np.array([mean_and_error(row.samples(measure)[:, -1]) for row in rows])[order].T
    if not numeric:
        names = ["" if tick is None else literal(tick) for tick in ticks]
        axes.set_xticks(range(len(ticks)), names, rotation=20, horizontalalignment="right")
    elif min(ticks) > 0 and max(ticks) >= 10 * min(ticks):
        axes.set_xscale("log")
    return _draw(axes, places[order], mean, error, number, joined=numeric)


def _fit_to_means(axes: "Axes") -> None:
    log_if_wide(axes)
    if axes.get_yscale() == "log":  # where a band that reaches nearly to zero would flatten the means
        least = np.nanmin(np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines]))
        axes.set_ylim(bottom=max(axes.get_ylim()[0], least / 2))


def _require_among(name: Any, names: Sequence[str], kind: str) -> None:
    if name not in names:
        raise InputError(f"the sweep has no {kind} {name!r}: choose from {', '.join(names) or 'none'}")


def plot_sweep(
    sweep: Sweep, measure: str | None = None, *, x: str | None = None, by: str | Sequence[str] | None = None
) -> "Figure":
    """A measure's mean over the finished seeds, in a band of two standard errors. A cross marks an infinite mean.

    Args:
        sweep: From `sweep`.
        measure: By default the first.
        x: The parameter to draw it against; a curve then counts with its last value. By default a curve is drawn
            whole, and a number against the last parameter that varies, preferring one with numbers as values.
        by: The parameters whose combinations each get a panel; those of the others each get a line. By default
            there is one panel, or one for each problem of a control sweep.
    """
    finished = [o.measures for row in sweep.rows for o in row.outcomes.values() if o and o.measures]
    if not finished:
        raise InputError(f"no cell has finished, so there is nothing to draw. {sweep.status}")
    measure = names_in(finished)[0] if measure is None else measure
    _require_among(measure, names_in(finished), "measure")
    names = names_in(row.labels for row in sweep.rows)
    by = [by] if isinstance(by, str) else list(sweep.panels if by is None else by)
    for name in by if x is None else [*by, x]:
        _require_among(name, names, "parameter")

    rows = [row for row in sweep.rows if row.samples(measure).size]
    values = {name: list(dict.fromkeys(row.labels.get(name) for row in rows)) for name in names if name not in by}
    varying = [name for name in values if len(values[name]) > 1]
    if x is None and not any(named[measure].ndim for named in finished if measure in named):
        x = ["", *varying, *(name for name in varying if _is_numeric(values[name]))][-1]
    worded = [name for name in values if isinstance(values[name][0], str)]
    by_line = [name for name in values if name != x and name in (*varying, *worded[:1])]
    numbers = {labels: number for number, labels in enumerate(_grouped(rows, by_line))}
    groups = list(_grouped(rows, by).items())

    shown = groups[:_MOST_PANELS]
    columns = len(shown) if len(shown) <= 3 else min(4, math.ceil(math.sqrt(len(shown))))
    figure, grid = panels(math.ceil(len(shown) / columns), columns)
    handles = {}
    for axes, (title, members) in zip(grid.flat, shown, strict=False):
        for labels, line in _grouped(members, by_line).items():
            if (number := numbers[labels]) >= _MOST_LINES:
                continue
            if x is None:
                handles[number] = _draw_curve(axes, line[0], measure, number)
            else:
                ticks = list(dict.fromkeys(row.labels.get(x) for row in rows))
                handles[number] = _draw_against(axes, line, measure, number, x, ticks)
        if axes.lines:
            _fit_to_means(axes)
        axes.set(xlabel=literal(sweep.index if x is None else x), ylabel=literal(measure))
        axes.set_title(literal(textwrap.fill(caption(by, title), _WIDTH)), fontsize="medium")
    for axes in grid.flat[len(shown) :]:
        axes.set_visible(False)

    captions = {numbers[labels]: textwrap.fill(caption(by_line, labels), _WIDTH) for labels in numbers}
    if any(captions.values()):
        order = sorted(handles)
        texts = [literal(captions[number] or "default") for number in order]
        legend = figure.legend([handles[n] for n in order], texts, loc="outside right center", fontsize="small")
        box = legend.get_window_extent()
        figure.set_size_inches(
            figure.get_figwidth() + box.width / figure.dpi, max(figure.get_figheight(), box.height / figure.dpi + 0.6)
        )
    figure.supxlabel(_footnote(rows, measure, len(groups), len(numbers)), fontsize="small")
    return figure


def _footnote(rows: Sequence[Row], measure: str, groups: int, lines: int) -> str:
    samples = [row.samples(measure) for row in rows]
    fewest, most = min(map(len, samples)), max(map(len, samples))
    seeds = most if fewest == most else f"{fewest} to {most}"
    notes = [f"Mean of {seeds} seeds ± two standard errors." if most > 1 else "One seed."]
    if any(np.isinf(values).any() for values in samples):
        notes.append("× is infinite.")
    if groups > _MOST_PANELS:
        notes.append(f"First {_MOST_PANELS} of {groups} panels.")
    if lines > _MOST_LINES:
        notes.append(f"First {_MOST_LINES} of {lines} lines.")
    return " ".join(notes)
