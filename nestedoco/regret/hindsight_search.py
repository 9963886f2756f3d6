"""The search for the best plays in hindsight.

Each episode's y is minimised out by Newton steps. What remains is a function of x alone, on which projected steps
are taken in the metric of the Hessian in x, and accelerated by L-BFGS with a line search on the forward-backward
envelope, as in PANOC (Stella, Themelis, Sopasakis and Patrinos, 2017).
Convexity turns any gradient into a lower bound on the minimum, which is the certificate.

At a kink these steps stall, and no single gradient certifies much. Cutting planes then take over.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from nestedoco.game.games import Episode, Game
from nestedoco.regret import hindsight_kernels as kernels
from nestedoco.regret.cutting_planes import Cut, CuttingPlanes
from nestedoco.sets.newton import Step
from nestedoco.support.checks import InputError
from nestedoco.support.progress import track

_ITERATIONS = 1500
_PATIENCE = 150  # iterations that the search may go on without halving its gap
_CHECK_EVERY = 3
_RESPONSE_STEPS = 12
_PAIRS = 40
_KINKED = 1e12  # a smoothness constant past this means that the loss is not smooth
_ROUNDOFF = 1e-13
_AVERAGED_ITERATIONS = 2000
_REACH = 10  # an unbounded set is searched to this many times the plays' own scale
_SCALE_RATIO = 1e4  # the most by which a coordinate's scale may exceed its level's: a gradient may be mere round-off
_CUT_ENTRIES = 256  # of x and one y together; the work of cutting planes grows as the fourth power
_CHEAP_CUTS = 8  # entries at which halving the gap by cutting planes costs about one iteration of descent
_CUT_ROUNDS = 60  # for each of those entries; a digit takes one or two
_HALVINGS = 60  # of a step to where the loss is not finite
_PENALTY = 2  # on the distance from a set, in gradient norms: any above 1 is exact


class Sample(NamedTuple):
    """Plays as flat rows (one for x, one per episode for y), and each episode's loss and gradients."""

    x: np.ndarray
    ys: np.ndarray
    losses: np.ndarray
    in_xs: np.ndarray
    in_ys: np.ndarray

    @property
    def in_x(self) -> np.ndarray:
        """The gradient of the sum."""
        return self.in_xs.sum(axis=0, keepdims=True)


class _QuasiNewton:
    """L-BFGS on the envelope. The metric's inverse is never needed: a step is that inverse times its pull."""

    def __init__(self) -> None:
        self.pairs: deque[tuple[np.ndarray, ...]] = deque(maxlen=_PAIRS)
        self.last: tuple[np.ndarray, ...] | None = None

    def direction(self, x: np.ndarray, step: np.ndarray, pull: np.ndarray) -> np.ndarray:
        if self.last is not None:
            moved, in_step, in_pull = x - self.last[0], self.last[1] - step, self.last[2] - pull
            if (curvature := np.vdot(moved, in_pull)) > 0:
                self.pairs.append((moved / curvature, moved, in_step, in_pull))
        self.last, shares = (x, step, pull), []
        for scaled, _, in_step, in_pull in reversed(self.pairs):
            shares.append(np.vdot(scaled, pull))
            step, pull = step - shares[-1] * in_step, pull - shares[-1] * in_pull
        for (scaled, moved, _, in_pull), share in zip(self.pairs, reversed(shares), strict=True):
            step = step + share * moved - np.vdot(in_pull, step) * scaled
        return step


class Search:
    """Keeps the best feasible plays and the best lower bound, both for the loss summed over the episodes.

    Given `fixed` outer plays, one per episode, it seeks the y's alone.
    """

    def __init__(
        self, game: Game, episodes: Episode, x: np.ndarray, ys: np.ndarray, fixed: np.ndarray | None, tolerance: float
    ) -> None:
        self._game, self._episodes, self._fixed, self._tolerance = game, episodes, fixed, tolerance
        self.best = self._sample(x, ys)
        if not all(np.isfinite(part).all() for part in self.best):
            raise InputError("the loss or its gradient is not finite at the start: it must be defined on both sets")
        self._first_loss = self.best.losses.sum()
        self._domains = game.outer_set, game.inner_set
        self.bounded = np.isfinite(game.inner_set.diameter + (game.outer_set.diameter if fixed is None else 0))
        self._entries = game.inner_set.size + (game.outer_set.size if fixed is None else 0)
        self._lengths = self._natural_lengths()
        self._floor = self._first_loss - self._gap_at(self.best)
        self._normals, self._inner_smoothness = np.zeros_like(ys), np.ones((len(ys), 1))

    @property
    def gap(self) -> float:
        """Of the mean loss."""
        return float(self.best.losses.sum() - self._floor) / len(self.best.losses)

    @property
    def scale(self) -> float:
        """The size of the mean loss, or of its fall if the minimum is near zero."""
        losses = self.best.losses
        return float(max(np.abs(losses).sum(), 1e-6 * (self._first_loss - losses.sum()))) / len(losses)

    @property
    def converged(self) -> bool:
        return self.gap <= self._tolerance * self.scale

    def run(self, progress: bool | None) -> None:
        if not self.converged:
            self._descend(progress)
        if not self.converged:
            (self._cut if self._entries <= _CUT_ENTRIES else self._average)(progress)

    def _xs(self, x: np.ndarray, ys: np.ndarray) -> np.ndarray:
        return np.repeat(x, len(ys), axis=0) if self._fixed is None else self._fixed

    def _sample(self, x: np.ndarray, ys: np.ndarray) -> Sample:
        losses, in_xs, in_ys = map(np.asarray, kernels.evaluate(self._game, self._episodes, self._xs(x, ys), ys))
        return Sample(x, ys, losses, in_xs * (self._fixed is None), in_ys)

    def _sample_inside(self, x: np.ndarray, ys: np.ndarray) -> Sample:
        x = np.asarray(kernels.project(self._game.outer_set, x)) if self._fixed is None else self.best.x
        return self._sample(x, np.asarray(kernels.project(self._game.inner_set, ys)))

    def _natural_lengths(self) -> list[np.ndarray]:
        """By level and coordinate, the distance over which a typical gradient changes the loss by its size."""
        rng, start = np.random.default_rng(0), self.best
        # The gradient at the start is not typical if the start is the minimum, so a second point is asked too.
        other = self._sample_inside(*(v + max(np.abs(v).max(), 1) * rng.normal(size=v.shape) for v in start[:2]))
        lengths = []
        for gradients in zip(start[3:], other[3:], strict=True):
            sizes = np.fmax(*np.abs(gradients)).sum(axis=0)
            sizes = np.where(sizes > 0, np.maximum(sizes, sizes.max() / _SCALE_RATIO), sizes.max() or np.inf)
            lengths.append(np.abs(start.losses).sum() / (sizes * np.sqrt(len(sizes))))
        return lengths

    def _reaches(self, x: np.ndarray, ys: np.ndarray) -> list[np.ndarray]:
        """How far from these plays each level's set is searched along each coordinate, if it is unbounded."""
        norms = (np.linalg.norm(rows, axis=1).max() for rows in (x, ys))
        scales = (np.maximum(*pair) for pair in zip(norms, self._lengths, strict=True))
        return [_REACH * np.where(scale > 0, scale, 1) for scale in scales]

    def _gap_at(self, sample: Sample) -> float:
        levels = zip(self._domains, sample[:2], (sample.in_x, sample.in_ys), self._reaches(*sample[:2]), strict=True)
        return sum(float(np.asarray(kernels.gaps(*level)).sum()) for level in levels)

    def _consider(self, sample: Sample) -> None:
        loss, gap = sample.losses.sum(), self._gap_at(sample)
        # Near the minimum, values differ by round-off only, and the gap tells the better plays.
        if np.isfinite(loss - gap) and (loss < self.best.losses.sum() or gap < self.gap * len(sample.ys)):
            self.best = sample
            if not self.bounded:  # the bound then holds only near its own plays
                self._floor = loss - gap
        if self.bounded:
            self._floor = np.fmax(self._floor, loss - gap)

    def _measure(self, x: np.ndarray, ys: np.ndarray) -> None:
        """Take fresh metrics."""
        outer, inner = kernels.curvatures(self._game, self._episodes, self._xs(x, ys), ys)
        reaches = self._reaches(x, ys)
        self._outer_metric = kernels.metrics(self._game.outer_set, reaches[0], outer, np.float64(self.gap))
        self._inner_metrics = kernels.metrics(self._game.inner_set, reaches[1], inner, np.float64(self.gap))
        self._inner_smoothness = np.maximum(self._inner_smoothness / 4, 1)
        self._measured_gap, self._stale = self.gap, False

    def _respond(self, sample: Sample, enough: float) -> Sample:
        """Move each y to its best response, or until the predicted reduction of its loss is under `enough`."""
        for _ in range(_RESPONSE_STEPS):
            gradients = sample.in_ys / self._inner_smoothness
            step = kernels.step(self._game.inner_set, self._inner_metrics, sample.ys, gradients, self._normals)
            ys, after, normals = map(np.asarray, step)
            if not np.isfinite(ys).all():
                break
            predicted = np.sum(self._inner_smoothness * (gradients + after) * (ys - sample.ys), axis=1) / 2
            moved, self._normals = self._sample(sample.x, ys), normals
            change, noise = moved.losses - sample.losses, _ROUNDOFF * np.abs(sample.losses) + enough
            if (overshot := ~(change <= np.minimum(predicted, 0) / 4 + noise)).any():
                self._inner_smoothness[overshot] *= 4
                moved = self._sample(sample.x, np.where(overshot[:, None], sample.ys, ys))
            sample = moved
            # A loss that did what its quadratic model predicted is at that model's minimum.
            if np.all(np.abs(change - predicted) <= 1e-3 * np.abs(predicted) + noise):
                break
            self._stale = True
        return sample

    def _descend(self, progress: bool | None) -> None:
        x, ys = self.best.x, self.best.ys
        self._measure(x, ys)
        accelerator, normal, smoothness = _QuasiNewton(), np.zeros_like(x), 1.0
        plain, extra, share = x, np.zeros_like(x), 0.0  # the next x is the plain step plus a share of the extra
        ceiling, predicted, record, recorded_at = np.inf, 0.0, np.inf, 0
        next_check = refusals = 0
        # With few entries, cutting planes halve the gap for the price of a few iterations. That price grows fast.
        patience = min(_PATIENCE, 2 * _CHECK_EVERY + (self._entries / _CHEAP_CUTS) ** 2)
        for iteration in track(range(_ITERATIONS), "hindsight", progress):
            sample = self._respond(self._sample(plain + share * extra, ys), -1e-4 * predicted)
            gradient = sample.in_x / (smoothness * len(ys))
            step = Step(
                *map(np.asarray, kernels.step(self._game.outer_set, self._outer_metric, sample.x, gradient, normal))
            )
            move, pull = step.point - sample.x, step.gradient - gradient
            fall = smoothness * np.vdot(gradient + pull / 2, move)
            envelope = sample.losses.mean() + fall

            if not envelope <= ceiling:
                if share == 0:  # even the plain step failed, so the metric understates the curvature
                    smoothness, plain, ys, ceiling = 4 * smoothness, self.best.x, self.best.ys, np.inf
                    accelerator, self._stale = _QuasiNewton(), True
                share = share / 2 if share > 0.1 else 0.0
                refusals += share == 0
                continue
            if share > 0:
                refusals = 0
            elif refusals > 1:  # pairs from before the active constraints changed would mislead it for ever
                accelerator, refusals = _QuasiNewton(), 0
            ceiling = envelope + _ROUNDOFF * self.scale - 1e-3 * min(fall, 0)
            plain, ys, normal, predicted = step.point, sample.ys, step.normal, min(fall, 0)
            extra = accelerator.direction(sample.x, move, pull) - move
            share = 1.0 if accelerator.pairs else 0.0

            if iteration >= next_check or self._fixed is not None:
                next_check = iteration + _CHECK_EVERY
                self._consider(self._sample(plain, ys))
                if self.gap < record / 2:
                    record, recorded_at = self.gap, iteration
                if self.converged or smoothness > _KINKED or iteration > recorded_at + patience:
                    return
                if self._stale or self.gap < 1e-3 * self._measured_gap:
                    self._measure(plain, ys)
                    accelerator.last, ceiling, share, smoothness = None, np.inf, 0.0, max(smoothness / 2, 1.0)

    def _flat(self, x: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """The plays that are sought, as one vector."""
        return np.concatenate([x.ravel()[: self._entries - ys.shape[1]], ys.ravel()])

    def _plays(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `_flat`. An x that is not sought comes back as zero."""
        x, ys = np.split(point, [len(point) - self.best.ys.size])
        return x[None] if len(x) else np.zeros_like(self.best.x), ys.reshape(self.best.ys.shape)

    def _cut(self, progress: bool | None) -> None:
        """Cutting planes, from a box around the best plays."""
        count, shared = len(self.best.ys), self._entries - self.best.ys.shape[1]

        def for_all(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return self._flat(np.asarray(x), np.tile(y, (count, 1)))

        limits = np.array(list(map(for_all, *map(kernels.bounding_box, self._domains))))
        model = CuttingPlanes(
            count, shared, self._flat(*self.best[:2]), for_all(*self._reaches(*self.best[:2])), limits
        )
        for _ in track(range(_CUT_ROUNDS * (self._entries + _CHECK_EVERY)), "hindsight", progress):
            sample, values, gradients = self._separate(*self._plays(model.point))
            if sample.losses.sum() < self.best.losses.sum():
                self.best, self._floor = sample, self._floor if self.bounded else -np.inf
            cut = model.add(values, gradients[:, -self._entries :], self._flat(*sample[:2]), self.best.losses.sum())
            self._bound_by(cut)
            if self.converged or not np.isfinite(model.point).all():
                return

    def _separate(self, *plays: np.ndarray) -> tuple[Sample, np.ndarray, np.ndarray]:
        """The nearest plays in the sets, and there the value and the gradient of a cut for each episode.

        Each cut is at least as high at `plays`, so the model cannot ask for them again in the hope of a lower loss.
        """
        sample = self._sample_inside(*plays)
        for _ in range(_HALVINGS):
            if all(np.isfinite(part).all() for part in sample):
                break
            sample = self._sample(*((new + best) / 2 for new, best in zip(sample[:2], self.best[:2], strict=True)))
            plays = sample.x, sample.ys
        values, gradients = sample.losses, []
        for domain, wanted, found, gradient in zip(self._domains, plays, sample[:2], sample[3:], strict=True):
            # Adding a multiple of a constraint that the set meets keeps a cut below the loss there.
            normals, slacks = map(np.asarray, kernels.supporting_planes(domain, found, wanted - found))
            penalties = _PENALTY * np.linalg.norm(gradient, axis=1)
            values = values - penalties * slacks
            gradients.append(gradient + penalties[:, None] * normals)
        return sample, values, np.hstack(gradients)

    def _bound_by(self, cut: Cut) -> None:
        in_x, in_ys = self._plays(cut.gradient)
        value = cut.intercept + cut.gradient @ self._flat(*self.best[:2])
        self._floor = np.fmax(self._floor, value - self._gap_at(self.best._replace(in_xs=in_x, in_ys=in_ys)))

    def _average(self, progress: bool | None) -> None:
        """Where there are too many entries for cutting planes: average the cuts along a subgradient descent."""
        sample = mean = self.best
        domains, intercept = self._domains, 0.0
        reaches = self._reaches(*sample[:2])
        spans = [min(domain.diameter, reach.min()) / _REACH for domain, reach in zip(domains, reaches, strict=True)]
        squares = [np.full((len(rows), 1), 1e-300) for rows in (sample.x, sample.ys)]
        for iteration in track(range(_AVERAGED_ITERATIONS), "hindsight", progress):
            share = 2 / (iteration + 2)
            mean = Sample(*(old + share * (new - old) for old, new in zip(mean, sample, strict=True)))
            intercept += share * (sample.losses.sum() - _linear_part(sample) - intercept)
            plays = []
            for domain, span, total, rows, gradients in zip(
                domains, spans, squares, sample[:2], (sample.in_x, sample.in_ys), strict=True
            ):
                total += np.sum(gradients**2, axis=1, keepdims=True)
                plays.append(np.asarray(kernels.project(domain, rows - span * gradients / np.sqrt(total))))
            sample = self._sample(*plays)
        self._consider(self._sample(mean.x, mean.ys))
        self._bound_by(Cut(intercept, self._flat(mean.in_x, mean.in_ys)))


def _linear_part(sample: Sample) -> float:
    return float(np.vdot(sample.in_x, sample.x) + np.vdot(sample.in_ys, sample.ys))
