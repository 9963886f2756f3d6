"""How time and memory grow with the number of episodes N, their length T, and the size of the system."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import nestedoco as no
import nestedoco_control as nc
from benchmarks import comparator, nested
from benchmarks.contest import DisagreementError
from benchmarks.report import Row, duration
from benchmarks.workers import fresh_process, peak_megabytes, timed

Prepare = Callable[[int, int], Callable[[], no.Run]]

_SMALL = comparator.DX, comparator.DU
_LONG_SECONDS = 30  # a pass that takes longer is repeated only once


def abstract(episodes: int, rounds: int) -> Callable[[], no.Run]:
    """The nested benchmark's game, with the default learners."""
    return partial(no.run, nested.game(), nested.targets(0, episodes, rounds), keep_rounds=False, progress=False)


def linear(trials: int, horizon: int, sizes: tuple[int, int] = _SMALL, **options: Any) -> Callable[[], no.Run]:
    """`igpc` on a random system with these numbers of states and actions."""
    problem, w = comparator.problem(horizon, *sizes), comparator.disturbances(trials, horizon, sizes[0])
    return lambda: nc.igpc(problem, w, **options, keep_rounds=False, progress=False).run


def _measure(prepare: Prepare, episodes: int, rounds: int, repeats: int, clock: str) -> tuple[np.ndarray, float]:
    """The times of the run and of its regret, in the first pass and in each further one; and the peak memory."""
    play = prepare(episodes, rounds)

    def once() -> tuple[float, float]:
        playing, run = timed(play, clock)
        comparing, regret = timed(partial(no.planning_regret, run, tolerance=comparator.GAP, progress=False), clock)
        for status in run.status, regret.status:
            if not status.ok:
                raise DisagreementError(f"at N = {episodes} and T = {rounds}: {status.message}")
        return playing, comparing

    first, peak = once(), peak_megabytes()
    repeats = 1 if sum(first) > _LONG_SECONDS else repeats
    return np.array([first, *(once() for _ in range(repeats))]), peak


class Growth(NamedTuple):
    """One problem at several sizes (N, T). The first is the yardstick."""

    name: str
    prepare: Prepare
    sizes: list[tuple[int, int]]

    def rows(self, turns: int, clock: str) -> Iterator[Row]:
        usual = None
        for episodes, rounds in self.sizes:
            with fresh_process() as worker:
                repeats = min(turns, 3)
                times, peak = worker.submit(_measure, self.prepare, episodes, rounds, repeats, clock).result()
            warm = np.median(times[1:], axis=0)
            usual = warm if usual is None else usual
            run, regret = (f"{duration(now)} ({now / then:.1f}×)" for now, then in zip(warm, usual, strict=True))
            yield {
                "Problem": self.name,
                "N": str(episodes),
                "T": str(rounds),
                "Run": run,
                "Regret": regret,
                "Both, with compilation": duration(times[0].sum()),
                "Peak MB": f"{peak:.0f}",
            }


_BOUNDS = {"plan_set": no.Box(-comparator.LIMIT, comparator.LIMIT), "bound": comparator.BOUND}
_TRIALS = [(50, 100), (500, 100), (50, 1000), (1000, 1000)]

CASES = [
    Growth("Nested OCO", abstract, [(100, 100), (1000, 100), (100, 1000), (1000, 1000)]),
    Growth("iGPC", linear, _TRIALS),
    Growth("iGPC, tight bounds", partial(linear, **_BOUNDS), _TRIALS),
]
