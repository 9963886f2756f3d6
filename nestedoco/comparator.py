"""The best play in hindsight: minimise the mean loss over one x and each episode's own y, with a certificate.

The method is accelerated projected gradient with restarts, in the metric of the Hessian's diagonal blocks
(one for x, one for each y), so that only the coupling between the levels is left to iterate on. Convexity
turns any slope into a lower bound on the minimum, which is the certificate.
"""

from typing import NamedTuple

import attrs
import jax
import numpy as np

from nestedoco import comparator_kernels as kernels
from nestedoco.checks import InputError, number
from nestedoco.episodes import as_data
from nestedoco.games import Episode, Game
from nestedoco.newton import Metric
from nestedoco.points import flatten, unflatten
from nestedoco.progress import track
from nestedoco.sets.base import ConvexSet
from nestedoco.status import Status
from nestedoco.tracing import Tree, float64

_STAGES = (5, 5, 10, 20, 40, 80, 160, 320, 640, 1280)  # iterations between fresh metrics
_CHECK_EVERY = 5
_KINKED = 1e12  # a smoothness constant past this means that the loss is not smooth
_AVERAGED_ITERATIONS = 2000


@attrs.frozen(eq=False)
class Hindsight:
    """The best fixed outer play, with each episode's best fixed inner play.

    Attributes:
        loss: Their mean loss. The true minimum lies between `loss - gap` and `loss`.
        gap: Certified by convexity. Where a set is unbounded, it covers the points whose distance from these
            plays is within ten times their norm.
        losses: Each episode's mean loss, (N,).
        outer_play: The best x.
        inner_plays: Each episode's best y, (N, ...).
        status: "converged", "inaccurate" or "not convex".
    """

    loss: float
    gap: float
    losses: np.ndarray
    outer_play: Tree
    inner_plays: Tree
    status: Status


Rows = list[np.ndarray]
"""One array of rows for each level that is sought, the inner level last."""


class _Sample(NamedTuple):
    plays: Rows
    losses: np.ndarray
    slopes: Rows  # of the summed loss


def _dot(first: Rows, second: Rows) -> float:
    return sum(float(np.vdot(a, b)) for a, b in zip(first, second, strict=True))


def _add(first: Rows, factor: float, second: Rows) -> Rows:
    return [a + factor * b for a, b in zip(first, second, strict=True)]


class _Search:
    """Keeps the best feasible plays and the best lower bound, both for the loss summed over episodes."""

    def __init__(self, game: Game, episodes: Episode, start: Rows, fixed: np.ndarray | None, tolerance: float) -> None:
        self.game, self.episodes, self.fixed, self.tolerance = game, episodes, fixed, tolerance
        self.domains: list[ConvexSet] = [game.outer_set, game.inner_set][-len(start) :]
        self.best = self.sample(start)
        if not np.isfinite(self.best.losses.sum() + _dot(self.best.slopes, self.best.slopes)):
            raise InputError("the loss or its gradient is not finite at the start: it must be defined on both sets")
        self.first_loss, self.first_gap = self.best.losses.sum(), self.gap_at(start, self.best.slopes)
        self.bounded = all(np.isfinite(domain.diameter) for domain in self.domains)
        self.floor = self.first_loss - self.first_gap

    def _xs(self, plays: Rows) -> np.ndarray:
        return np.repeat(plays[0], len(plays[1]), axis=0) if self.fixed is None else self.fixed

    def sample(self, plays: Rows) -> _Sample:
        losses, *slopes = map(np.asarray, kernels.evaluate(self.game, self.episodes, self._xs(plays), plays[-1]))
        return _Sample(plays, losses, slopes[-len(plays) :])

    def gap_at(self, plays: Rows, slopes: Rows) -> float:
        return sum(float(np.asarray(gaps).sum()) for gaps in map(kernels.gaps, self.domains, plays, slopes))

    def consider(self, plays: Rows) -> None:
        sample = self.sample(plays)
        loss, gap = sample.losses.sum(), self.gap_at(plays, sample.slopes)
        # Near the minimum, values differ by round-off only, and the gap tells the better plays.
        if np.isfinite(loss - gap) and (loss < self.best.losses.sum() or gap < self.gap):
            self.best = sample
            if not self.bounded:  # the bound then holds only near its own plays
                self.floor = loss - gap
        if self.bounded:
            self.floor = np.fmax(self.floor, loss - gap)

    @property
    def gap(self) -> float:
        return float(self.best.losses.sum() - self.floor)

    @property
    def converged(self) -> bool:
        loss = self.best.losses.sum()
        scale = max(np.abs(self.best.losses).sum(), 1e-4 * (self.first_loss - loss))
        return self.gap <= self.tolerance * scale + 1e-14 * self.first_gap

    def metrics(self, plays: Rows) -> list[Metric]:
        blocks = kernels.curvatures(self.game, self.episodes, self._xs(plays), plays[-1])[-len(plays) :]
        gap = np.float64(self.gap / len(plays[-1]))
        return [kernels.metrics(*level, gap) for level in zip(self.domains, plays, blocks, strict=True)]


def _accelerate(search: _Search, progress: bool | None) -> None:
    ahead = search.best  # where the slope is taken: the plays, pushed on by the momentum
    plays, age = ahead.plays, 0
    normals = [np.zeros_like(rows) for rows in plays]
    shares = [len(plays[-1]) / len(rows) for rows in plays]  # how many episodes a row's metric stands for
    smoothness = least = float(len(plays))  # enough for a quadratic loss
    fresh_at = set(np.cumsum((0, *_STAGES)))
    for iteration in track(range(sum(_STAGES)), "hindsight", progress):
        if iteration in fresh_at:
            metrics, smoothness = search.metrics(plays), max(least, smoothness / 16)
        slopes = [rows / (smoothness * share) for rows, share in zip(ahead.slopes, shares, strict=True)]
        stepped = map(kernels.step, search.domains, metrics, ahead.plays, slopes, normals)
        moved, normals = (list(map(np.asarray, parts)) for parts in zip(*stepped, strict=True))

        stride = _add(moved, -1, plays)
        uphill = _dot(_add(slopes, 1, normals), [s * rows for s, rows in zip(shares, stride, strict=True)]) > 0
        age = 0 if uphill else age + 1
        probe = search.sample(_add(moved, max(age - 1, 0) / (age + 2), stride))

        # Slopes, unlike values, still show a step to be too long when it is close to round-off.
        travel = _add(probe.plays, -1, ahead.plays)
        bend = _dot(_add(probe.slopes, -1, ahead.slopes), travel)
        length = np.dot(shares, list(map(kernels.squared_length, metrics, travel)))
        if bend <= 1.01 * smoothness * length + 1e-20 * np.abs(probe.losses).sum():
            plays, ahead = moved, probe
        else:
            smoothness, age, ahead = 2 * smoothness, 0, search.sample(plays)

        if (iteration + 1) % _CHECK_EVERY == 0:
            search.consider(plays)
            if search.converged or smoothness > _KINKED:
                return


def _average(search: _Search, progress: bool | None) -> None:
    """For losses with kinks, where no single slope certifies much: average those of subgradient descent."""
    sample = search.best
    spans = [domain.diameter / 10 for domain in search.domains]
    squares = [np.full((len(rows), 1), 1e-300) for rows in sample.plays]
    plays, slopes, intercept = sample.plays, sample.slopes, 0.0
    for iteration in track(range(_AVERAGED_ITERATIONS), "hindsight", progress):
        share = 2 / (iteration + 2)
        plays = _add(plays, share, _add(sample.plays, -1, plays))
        slopes = _add(slopes, share, _add(sample.slopes, -1, slopes))
        intercept += share * (sample.losses.sum() - _dot(sample.slopes, sample.plays) - intercept)
        squares = _add(squares, 1, [np.sum(rows**2, axis=1, keepdims=True) for rows in sample.slopes])
        pulls = [span * rows / np.sqrt(total) for span, rows, total in zip(spans, sample.slopes, squares, strict=True)]
        sample = search.sample(
            list(map(np.asarray, map(kernels.project, search.domains, _add(sample.plays, -1, pulls))))
        )
    search.consider(plays)
    search.floor = np.fmax(search.floor, intercept + _dot(slopes, plays) - search.gap_at(plays, slopes))


@float64
def solve(
    game: Game,
    episodes: Episode,
    start: Rows,
    *,
    fixed: np.ndarray | None = None,
    tolerance: float,
    progress: bool | None,
) -> Hindsight:
    """Minimise from `start`: over both levels, or over the y's alone, given `fixed` outer plays by episode."""
    search = _Search(game, jax.device_put(episodes), start, fixed, tolerance)
    if not search.converged:
        _accelerate(search, progress)
    if not search.converged and search.bounded:
        _average(search, progress)
    plays, losses, _ = search.best
    gap = search.gap / len(losses)
    if gap < -1e-7 * np.abs(losses).mean() - 1e-12 * search.first_gap:
        remedy = "A lower bound that convexity guarantees was broken: the loss is not jointly convex in x and y."
        status, gap = Status(False, "not convex", remedy), np.inf
    elif search.converged:
        status = Status(True, "converged", "The optimum in hindsight is certified to within its gap.")
    else:
        remedy = "Smooth any kinks in the loss, bound the sets, or accept a larger tolerance."
        status = Status(False, "inaccurate", f"The optimum in hindsight is known only to {gap:.2g}. {remedy}")
    return Hindsight(
        loss=float(losses.mean()),
        gap=max(gap, 0.0),
        losses=losses,
        outer_play=unflatten(plays[0][0] if fixed is None else fixed, game.outer_set.center),
        inner_plays=unflatten(plays[-1], game.inner_set.center),
        status=status,
    )


def hindsight(game: Game, data: Tree, *, tolerance: float = 1e-7, progress: bool | None = None) -> Hindsight:
    """The best x for all episodes, with the best y for each.

    Args:
        game: Its loss must be jointly convex; the gap means nothing otherwise.
        data: As for `run`.
        tolerance: The gap to reach, relative to the size of the loss.
        progress: Whether a long search shows a progress bar. By default it does on a terminal.
    """
    data = as_data(data, ["episodes", "rounds"])
    count, rounds = jax.tree.leaves(data)[0].shape[:2]
    episodes = Episode(np.arange(count), data, np.full(count, rounds))
    start = [flatten(game.outer_set.center)[None], np.tile(flatten(game.inner_set.center), (count, 1))]
    return solve(game, episodes, start, tolerance=float(number(tolerance, "tolerance")), progress=progress)
