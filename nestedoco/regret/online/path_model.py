"""A conic model of the search for the best path, from the losses' derivatives and the set's projection.

Each loss is modelled by the largest of its tangents so far and its Taylor expansion about the best path. That is exact
at once for a quadratic, and after a few refinements for a piecewise linear loss. A set that has no conic form here is
modelled by its bounding box and the supporting planes met so far.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from nestedoco.game.online import OnlineRun
from nestedoco.numerics.curvature import Dense
from nestedoco.numerics.points import flatten, flatten_rows
from nestedoco.regret import hindsight_kernels as kernels
from nestedoco.regret.online.windows import one_round_each
from nestedoco.sets.ball import Ball
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.box import Box
from nestedoco.sets.ellipsoid import Ellipsoid
from nestedoco.sets.l1_ball import L1Ball
from nestedoco.sets.simplex import Simplex

_REACH = 10  # how far one refinement may move a point, in spreads of the plays: it keeps a flat model bounded
_RECENT = 3  # samples that the Taylor expansion must stay below; older ones are too far off to say much
_ROUNDOFF = 1e-12
_BINDING = 0.999  # the share of a limit from which it is taken to bind


class Sample(NamedTuple):
    """A path as flat rows, with each round's loss and gradient."""

    points: np.ndarray
    losses: np.ndarray
    gradients: np.ndarray


class Answer(NamedTuple):
    """The model's minimiser, its total loss there, and the multipliers of its steps, (T − 1, n)."""

    points: np.ndarray
    value: float
    multipliers: np.ndarray
    held_back: bool  # by the limit on one refinement's move


def path_length(points: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())


def _conic_form(domain: ConvexSet, offsets: cp.Expression, unit: float) -> list[cp.Constraint] | None:
    """What keeps rows in the set, beside its bounding box. They are offsets from its center, in this unit."""
    if isinstance(domain, Ball | L1Ball):
        return [cp.norm(offsets, 2 if isinstance(domain, Ball) else 1, axis=1) <= domain.radius / unit]
    if isinstance(domain, Ellipsoid) and domain._lengths.all():
        return [cp.norm(offsets @ (unit * domain._axes / domain._lengths), 2, axis=1) <= 1]
    if isinstance(domain, Simplex):
        return [cp.sum(offsets, axis=1) == 0]
    return [] if isinstance(domain, Box) else None


def _row_products(rows: np.ndarray, variable: cp.Expression) -> cp.Expression:
    return cp.sum(cp.multiply(rows, variable), axis=1)


class PathModel:
    def __init__(self, run: OnlineRun, budget: float, first: Sample) -> None:
        self._run, self._budget, self._domain = run, budget, run._game.inner_set
        self._box = np.array(kernels.bounding_box(self._domain))
        self._samples = [first]
        self._outside: list[tuple[np.ndarray, np.ndarray]] = []  # answers that the set's model should have refused

    def add(self, sample: Sample, asked: np.ndarray) -> None:
        """Take in the losses on a path, which is the nearest feasible one to the points `asked` for."""
        self._samples.append(sample)
        self._outside.append((asked, np.asarray(kernels.project(self._domain, asked))))

    def _planes(self, best: Sample, moves: cp.Variable, unit: float) -> list[cp.Constraint]:
        planes = []
        for asked, nearest in self._outside:
            normals, slacks = map(np.asarray, kernels.supporting_planes(self._domain, nearest, asked - nearest))
            room = slacks + np.vecdot(normals, nearest - best.points)
            planes.append(_row_products(normals, moves) <= np.maximum(room, 0) / unit)
        return planes

    def _roots(self, best: Sample) -> np.ndarray:
        """Square roots of the Hessians, each shrunk until its expansion stays below the recent samples."""
        episodes, idle = one_round_each(self._run._data), np.zeros((len(best.points), 1))
        hessians = kernels.curvatures(self._run._game, episodes, idle, best.points)[1]
        assert isinstance(hessians, Dense)
        values, vectors = np.linalg.eigh(hessians.matrix)
        roots = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT
        for points, losses, _ in self._samples[-_RECENT:]:
            moves, noise = points - best.points, _ROUNDOFF * (np.abs(losses) + np.abs(best.losses))
            rise = np.maximum(losses - best.losses - np.vecdot(best.gradients, moves), 0) + noise
            predicted = np.sum(np.matvec(roots, moves) ** 2, axis=1) / 2
            roots *= np.sqrt(np.divide(rise, predicted, np.ones_like(rise), where=predicted > rise))[:, None, None]
        return roots

    def minimise(self, best: Sample) -> Answer | None:
        """The model's minimum, or None if the solver fails. It works on changes from `best`, in units of order 1."""
        (rounds, size), roots = best.points.shape, self._roots(best)
        spread = np.ptp(np.vstack([flatten_rows(self._run.plays), best.points]), axis=0).max()
        unit = spread or (self._domain.diameter if 0 < self._domain.diameter < np.inf else 1.0)
        loss_unit = unit * np.linalg.norm(self._samples[0].gradients, axis=1).mean() or 1.0
        moves, rises = cp.Variable((rounds, size)), cp.Variable(rounds)

        low, high = np.clip((self._box[:, None] - best.points) / unit, -_REACH, _REACH)
        inside = _conic_form(self._domain, (best.points - flatten(self._domain.center)) / unit + moves, unit)
        constraints = [moves >= low, moves <= high, *(self._planes(best, moves, unit) if inside is None else inside)]
        for points, losses, gradients in self._samples:
            tangent = losses + np.vecdot(gradients, best.points - points) - best.losses
            constraints.append(rises >= tangent / loss_unit + _row_products(gradients * unit / loss_unit, moves))
        if roots.any():
            blocks = scipy.sparse.bsr_array((roots, np.arange(rounds), np.arange(rounds + 1))).tocsr()
            scaled = (unit / np.sqrt(2 * loss_unit) * blocks @ cp.vec(moves, "C")).reshape((rounds, size), "C")
            slope = _row_products(best.gradients * unit / loss_unit, moves)
            constraints.append(rises >= slope + cp.sum(cp.square(scaled), axis=1))
        if limited := rounds > 1 and np.isfinite(self._budget):
            steps = cp.Variable((rounds - 1, size)) if self._budget else np.zeros((rounds - 1, size))
            link = np.diff(best.points, axis=0) / unit + moves[1:] - moves[:-1] - steps == 0
            constraints += [link, cp.sum(cp.norm(steps, 2, axis=1)) <= self._budget / unit]

        problem = cp.Problem(cp.Minimize(cp.sum(rises)), constraints)
        with warnings.catch_warnings(action="ignore"):  # of inaccuracy, which the certificate will measure
            try:
                problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
            except cp.SolverError:
                return None
        if moves.value is None:
            return None
        points = best.points + unit * moves.value
        # A limit that does not bind has no multipliers. The solver's are then noise, which could tilt a flat loss.
        binds = limited and path_length(points) >= _BINDING * self._budget
        multipliers = link.dual_value * loss_unit / unit if binds else np.zeros((rounds - 1, size))
        held_back = np.abs(moves.value).max() >= _BINDING * _REACH
        return Answer(points, best.losses.sum() + loss_unit * problem.value, multipliers, held_back)
