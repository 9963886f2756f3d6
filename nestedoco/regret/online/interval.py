"""The worst regret over intervals of rounds, by branch and bound.

Regret is subadditive, R(a, c) ≤ R(a, b) + R(b, c), since two parts may each have their own comparator. On a grid of
spacing m, the node (a, b) stands for the intervals that start less than m before a and stop less than m after b. Their
regret is at most R(a, b) plus a bound for each end. Nodes that might beat the worst interval so far are refined.
"""

from typing import NamedTuple

import numpy as np

from nestedoco.game.online import OnlineRun
from nestedoco.numerics.points import unflatten
from nestedoco.numerics.tracing import float64
from nestedoco.regret.online.result import OnlineRegret, inaccurate, require_online
from nestedoco.regret.online.windows import Windows, losses_at
from nestedoco.support.checks import count

# The default limits take some seconds for each grid.
_QUADRATIC_NODES = 2**17
_NODE_ROUNDS = 2**23  # nodes times T, where a window takes time in proportion to T


class _Worst:
    """Solves intervals, and keeps the worst, with an upper bound on all that it has seen."""

    def __init__(self, windows: Windows) -> None:
        self._windows, self.value, self.upper = windows, -np.inf, -np.inf
        self.interval: tuple[int, int]
        self.point: np.ndarray

    def bounds(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """An upper bound on the regret of each interval."""
        if not len(starts):
            return np.zeros(0)
        values, gaps, points = self._windows.regrets(starts, stops)
        if values[k := values.argmax()] > self.value:
            self.value, self.interval, self.point = values[k], (int(starts[k]), int(stops[k])), points[k]
        self.upper = max(self.upper, np.max(values + gaps))
        return values + gaps


class _Ends(NamedTuple):
    """By grid point, bounds on the regret of intervals shorter than the spacing that stop, or start, there."""

    before: np.ndarray
    after: np.ndarray


def _ends(worst: _Worst, rounds: int) -> dict[int, _Ends]:
    """For each spacing 1, 2, 4, … up to T, from the regrets of the cells of the finer grids."""
    spacings = [1 << k for k in range(rounds.bit_length())]
    starts = [np.arange(rounds // m) * m for m in spacings]
    stops = [row + m for row, m in zip(starts, spacings, strict=True)]
    cells = np.split(worst.bounds(np.concatenate(starts), np.concatenate(stops)), np.cumsum(list(map(len, starts))))
    ends = {1: _Ends(*np.zeros((2, rounds + 1)))}
    for m, cell in zip(spacings[:-1], cells, strict=False):
        before, after = ends[m]
        reaching_back, reaching_on = np.append(0, before[:-1] + cell), np.append(cell + after[1:], 0)
        ends[2 * m] = _Ends(np.maximum(before, reaching_back)[::2], np.maximum(after, reaching_on)[::2])
    return ends


def _branch_and_bound(worst: _Worst, rounds: int, limit: int) -> float:
    """Search all intervals. Returns a bound on those that were given up for want of room."""
    starts, stops, regrets, given_up = np.zeros(1, int), np.zeros(1, int), np.zeros(1), -np.inf
    for m, (before, after) in reversed(_ends(worst, rounds).items()):
        # Each node may now reach one cell further at either end, and each new grid point is an empty node.
        wider = np.hstack([[starts - back, stops + on] for back, on in ((m, 0), (0, m), (m, m))])
        wider, fresh = wider[:, (wider[0] >= 0) & (wider[1] <= rounds)], np.arange(m, rounds + 1, 2 * m)
        starts, stops = np.hstack([[starts, stops], wider, [fresh, fresh]])
        regrets = np.concatenate([regrets, worst.bounds(*wider), np.zeros(len(fresh))])
        if m > 1:
            bounds = before[starts // m] + regrets + after[stops // m]
            kept = np.argsort(-bounds)[: np.sum(bounds > worst.value)]
            given_up, kept = bounds[kept[limit:]].max(initial=given_up), kept[:limit]
            starts, stops, regrets = starts[kept], stops[kept], regrets[kept]
    return given_up


@float64
def interval_regret(
    run: OnlineRun,
    length: int | None = None,
    *,
    max_nodes: int | None = None,
    tolerance: float = 1e-7,
    progress: bool | None = None,
) -> OnlineRegret:
    """The worst regret on any interval of consecutive rounds, against that interval's best fixed point.

    The curve is the regret against that point, gathered within that interval.

    Args:
        run: From `online`, with a convex loss.
        length: Count only the intervals of this many rounds. By default all count.
        max_nodes: How many candidates the search over all intervals keeps at each scale. If it needs more, the gap
            widens and the status says so. The default always suffices up to T = 1000 for a linear or quadratic
            loss, and up to T = 400 for any other.
        tolerance: The comparators' gap, relative to the size of their loss.
        progress: Whether a long search shows a progress bar. By default it does on a terminal.
    """
    require_online(run, "interval_regret")
    windows, rounds = Windows(run, tolerance, progress), len(run.losses)
    worst, given_up = _Worst(windows), -np.inf
    limit = _QUADRATIC_NODES if windows.quadratic else 1 + _NODE_ROUNDS // rounds
    limit = limit if max_nodes is None else count(max_nodes, "max_nodes")
    if length is None:
        given_up = _branch_and_bound(worst, rounds, limit)
    else:
        length = count(length, "length", most=rounds)
        worst.bounds(np.arange(rounds - length + 1), np.arange(length, rounds + 1))
    gap, status = float(max(worst.upper, given_up) - worst.value), windows.status
    if status.ok and given_up > worst.upper:
        status = inaccurate(gap, f"Too many intervals come close: raise max_nodes from {limit:,}, or give a length.")

    inside, excess = slice(*worst.interval), np.zeros(rounds)
    excess[inside] = (run.losses - losses_at(run, np.tile(worst.point, (rounds, 1)))[0])[inside]
    point = unflatten(worst.point, run._game.inner_set.center)
    return OnlineRegret("interval", np.cumsum(excess), gap, point, worst.interval, status)
