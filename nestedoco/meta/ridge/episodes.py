"""Cut a stream of rows into episodes, each standardised by the rows up to its start."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nestedoco.meta.ridge.game import Boundary
from nestedoco.meta.units import Units, running_units

# An episode ends early once a scale has grown by this factor, so that a prior made for small values never meets huge
# ones. It is irrational, so that rounding cannot decide the case for a column of whole numbers.
_GROWTH = np.e


class Frame(NamedTuple):
    """An episode's units: of the features and then the target, with no scale 0."""

    units: Units
    varying: np.ndarray


class Stream:
    """The rows of all tasks. Those whose target is NaN leave no trace in any units."""

    def __init__(self, features: np.ndarray, targets: np.ndarray, scale_target: bool) -> None:
        self.learned = ~np.isnan(targets)
        self._places = np.flatnonzero(self.learned)
        center, scale = running_units(np.column_stack([features, targets])[self.learned])
        # Row t of these holds what is known when learned row t is predicted: its features, and the earlier targets.
        self._center, self._scale = (np.concatenate([part, part[-1:]]) for part in (center, scale))
        self._center[1:, -1], self._scale[1:, -1] = center[:, -1], scale[:, -1]
        if not scale_target:
            self._center[:, -1], self._scale[:, -1] = 0, 1
        # Until a column varies it standardises to 0 under any scale. Its first true one keeps the sums well scaled.
        first = self._scale[np.argmax(self._scale > 0, axis=0), np.arange(scale.shape[1])]
        self._first_scale = np.where(first > 0, first, 1.0)

    def _seen(self, row: int) -> int:
        return int(np.searchsorted(self._places, row))

    def frame(self, row: int) -> Frame:
        """For an episode that starts at this row."""
        center, scale = self._center[self._seen(row)], self._scale[self._seen(row)]
        return Frame(Units(center, np.where(scale > 0, scale, self._first_scale)), scale > 0)

    def episodes(self, start: int, stop: int) -> Iterator[tuple[slice, Frame, Boundary]]:
        """Those of one task. One also ends when the rows so far have doubled, to refit an early prior soon."""
        while start < stop:
            seen, last, frame = self._seen(start), self._seen(stop), self.frame(start)
            following = min(max(2 * seen, 1), last)
            watched = np.append(frame.varying[:-1], True)
            grown = ((self._scale[seen:following] > _GROWTH * self._scale[seen]) & watched).any(axis=1)
            following = seen + int(np.argmax(grown)) if grown.any() else following
            end = stop if following == last else int(self._places[following])
            (old, _), (new, varying) = frame, self.frame(end)
            change = old.scale / new.scale, new.standardise(old.center)
            yield slice(start, end), frame, Boundary(np.bool(end == stop), *change, varying[:-1])
            start = end
