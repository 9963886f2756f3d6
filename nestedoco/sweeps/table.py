"""What a sweep leaves: its cells, as one tidy table."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from nestedoco.support.status import Status
from nestedoco.sweeps.cells import Outcome
from nestedoco.sweeps.grid import Label

_VERSIONED = ("nestedoco", "jax", "numpy", "python")
OWN_COLUMNS = ("seed", "status", "error", *(f"{package}_version" for package in _VERSIONED))


class Row(NamedTuple):
    """A case's labels, and its outcome by seed: None for a cell that has not run."""

    labels: Mapping[str, Label]
    outcomes: Mapping[int, Outcome | None]

    def samples(self, measure: str) -> np.ndarray:
        """(finished seeds, steps), cut to the shortest curve. A number is a curve of one step."""
        found = [o.measures[measure].ravel() for o in self.outcomes.values() if o and measure in o.measures]
        steps = min(map(len, found), default=0)
        return np.array([curve[:steps] for curve in found]).reshape(len(found), steps)


def mean_and_error(samples: np.ndarray) -> tuple[Any, Any]:
    """The mean over the first axis and its standard error, which is NaN for one seed or an infinite mean."""
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        mean = samples.sum(axis=0) / len(samples)
        return mean, np.sqrt(((samples - mean) ** 2).sum(axis=0) / (len(samples) * (len(samples) - 1)))


def names_in(mappings: Iterable[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for mapping in mappings for name in mapping))


@attrs.frozen(eq=False, repr=False)
class Sweep:
    """The cells of a sweep.

    Attributes:
        computed: How many cells this call finished.
        reused: How many it found in the store.
        failed: How many raised an error, or returned NaN.
        missing: How many it did not reach.
        status: "finished", "failed" if any cell did, "interrupted", or "disconnected" from the scheduler.
        index: What the table and the figure call the position along a curve.
        panels: The parameters that `plot_sweep` gives a panel by default.
        rows: The cells in an internal form, which may change. Read `table` instead.
    """

    computed: int
    reused: int
    failed: int
    missing: int
    status: Status
    rows: Sequence[Row]
    index: str
    panels: Sequence[str] = ()

    @functools.cached_property
    def table(self) -> dict[str, np.ndarray]:
        """Columns by name, ready for `pandas.DataFrame`, with a row for each cell and each step of its curves.

        They are the parameters, `seed`, the curves' index from 1 if there are curves, the measures, `status`, `error`,
        and the versions of nestedoco, JAX, NumPy and Python. A measure that is one number repeats in its cell's rows.
        What is absent is NaN for a measure, and otherwise None.
        """
        cells = [(row.labels, seed, outcome) for row in self.rows for seed, outcome in row.outcomes.items()]
        measures = [outcome.measures if outcome else {} for *_, outcome in cells]
        lengths = [max((values.size for values in named.values()), default=1) for named in measures]

        def by_cell(values: Iterable[Any]) -> np.ndarray:
            return np.repeat(_column(list(values)), lengths)

        table = {name: by_cell(cell[0].get(name) for cell in cells) for name in names_in(cell[0] for cell in cells)}
        table["seed"] = by_cell(cell[1] for cell in cells)
        if any(values.ndim for named in measures for values in named.values()):
            steps = (range(1, n + 1) if named else [None] for named, n in zip(measures, lengths, strict=True))
            table[_unused(self.index, table)] = _column([step for of_cell in steps for step in of_cell])
        for name in names_in(measures):
            parts = [_padded(named.get(name), n) for named, n in zip(measures, lengths, strict=True)]
            table[_unused(name, table)] = np.concatenate(parts)
        outcomes = [cell[2] for cell in cells]
        table["status"] = by_cell("missing" if o is None else "failed" if o.error else "finished" for o in outcomes)
        table["error"] = by_cell(o and o.error for o in outcomes)
        for package in _VERSIONED:
            table[f"{package}_version"] = by_cell(o and o.versions.get(package) for o in outcomes)
        return table

    def __repr__(self) -> str:
        return f"Sweep({self.computed} computed, {self.reused} reused, {self.failed} failed, {self.missing} missing)"


def _unused(name: str, table: Mapping[str, Any]) -> str:
    while name in table or name in OWN_COLUMNS:
        name += "_"
    return name


def _column(values: list[Any]) -> np.ndarray:
    kinds = set(map(type, values))
    return np.array(values, None if kinds <= {int, float} or kinds == {bool} else object)


def _padded(values: np.ndarray | None, length: int) -> np.ndarray:
    column = np.full(length, np.nan)
    if values is not None:
        column[: values.size if values.ndim else length] = values
    return column
