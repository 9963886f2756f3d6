"""Time the library beside a peer."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.report import Row, duration
from benchmarks.workers import Side, first_call, fresh_process, peak_megabytes, repeat

_TURN_SECONDS = 0.15


class DisagreementError(Exception):
    """The two sides of a contest gave different answers."""


class Contest(NamedTuple):
    """Both sides return the same numbers, to within `tolerance` times the largest of them."""

    name: str
    ours: Side
    peer: Side
    tolerance: float

    def rows(self, turns: int, clock: str) -> Iterator[Row]:
        with fresh_process(self.ours.tuned) as ours, fresh_process(self.peer.tuned) as peer:
            first, answer = ours.submit(first_call, self.ours, clock).result()
            reference = peer.submit(first_call, self.peer, clock).result()[1]
            difference = np.max(np.abs(answer - reference)) / np.max(np.abs(reference))
            if not difference <= self.tolerance:
                raise DisagreementError(f"{self.name}: the answers differ by {difference:.1e} of their size")
            # The sides take turns, so that a change in the machine's load meets both.
            by_turn = [
                [np.median(side.submit(repeat, _TURN_SECONDS, clock).result()) for side in (ours, peer)]
                for _ in range(turns)
            ]
            peaks = [side.submit(peak_megabytes).result() for side in (ours, peer)]
        mine, theirs = np.median(by_turn, axis=0)
        ratio = theirs / mine
        yield {
            "Case": self.name,
            "Ours": duration(mine),
            "Peer": duration(theirs),
            "Ratio": f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:.2f}×",
            "Difference": f"{difference:.0e}",
            "Compile": duration(max(first - mine, 0)),
            "Peak MB, ours / peer": f"{peaks[0]:.0f} / {peaks[1]:.0f}",
        }
