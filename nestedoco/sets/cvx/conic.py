"""Projection onto a set in conic form, and its support, at any scale and any distance.

Solvers are reliable only on numbers near 1. Cones are invariant under scaling, so every solve here is posed
around a known point and in a unit of length that suits it, and every answer is checked against the set.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from nestedoco.numerics.curvature import DENSE_LIMIT
from nestedoco.sets.cvx.cones import Cone, Outcome, Solution, solve
from nestedoco.support.checks import InputError

EMPTY = "the set is empty: no point meets all the constraints"

_ROUNDING = 1e-14
"""The error in evaluating a constraint, relative to its terms."""
_ACCURACY = 1e-10
"""How far outside the set an answer may be, relative to the unit of length of its solve."""
_RANGE = 1e3
"""The ratio of lengths that one solve resolves in full."""
_RETRIES = (1.0, 30.0, 1 / 30, 1e3, 1e6)
"""The factors on the unit of length to try in turn."""


def _length(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0.0))


def _failure(task: str) -> RuntimeError:
    return RuntimeError(
        f"neither Clarabel nor SCS could {task}, at any scale tried. State the constraints in units that "
        "bring their numbers nearer to 1, and write as equations those that can only hold with equality"
    )


def _close_in(
    refine: Callable[[np.ndarray, float], np.ndarray | None], x: np.ndarray, unit: float, detail: float
) -> tuple[np.ndarray, float]:
    """Solve again around x in ever finer units, since details blur in a long or unbounded set."""
    while unit > _RANGE * detail > 0:
        for finer in max(unit / _RANGE**2, detail) * np.array(_RETRIES[:-1]):  # the last would be no finer
            if (closer := refine(x, finer)) is not None:
                x, unit = closer, finer
                break
        else:
            break
    return x, unit


class ConicSet:
    """The points x[columns] for which b - A x is in `cone`. The other entries of x are auxiliary.

    It holds only arrays, and they never change, so it can be pickled and shared between threads.

    Attributes:
        anchor: An x that meets the constraints.
        extent: The rough size of the set: 0 for a single point, and infinite if it is unbounded.
        detail: The shortest length in the constraints: infinite if there is none, as for a cone.
    """

    def __init__(self, A: Any, b: np.ndarray, cone: Cone, columns: np.ndarray) -> None:
        A, b, self.cone = _drop_idle_rows(sparse.csr_array(A), b, cone)
        A, b = _balance_squares(A, b, self.cone)
        self.A, self.b = _equilibrate(A, b, self.cone, columns)
        self.columns, self._magnitudes = columns, abs(self.A)
        self.anchor = self._find_point()
        self.anchor, self.extent = self._survey()
        lengths = self.cone.largest(self.b) if self.extent < math.inf else self._features()
        self.detail = float(lengths[lengths > 0].min(initial=self.extent))

    def plainly_contains(self, point: np.ndarray) -> bool:
        """Whether the anchor's auxiliary entries show `point` to be in the set. Exact if there are none."""
        return self._holds(self._lift(point, self.anchor), 0.0)

    def project(self, point: np.ndarray) -> np.ndarray:
        """The nearest point of the set: `point` itself, if the solver cannot tell the two apart."""
        if not self.extent:
            return self.anchor[self.columns]
        unit = self.extent if self.extent < math.inf else _length(point - self.anchor[self.columns]) or 1.0
        # A point may be so near the anchor that only the constraints' own length suits the solvers.
        attempts = (self._nearest(point, self.anchor, u) for u in (*np.multiply(unit, _RETRIES), self._coarsest()))
        if (x := next((x for x in attempts if x is not None), None)) is None:
            raise _failure("project the point")
        detail = self.detail
        if detail == math.inf:  # a cone has no lengths of its own, but a far point must still land on its faces
            detail = min(self._violation(self._lift(point, self.anchor)), self._coarsest())
        x, unit = _close_in(functools.partial(self._nearest, point), x, unit, detail)
        nearest = x[self.columns]
        same = np.abs(nearest - point) <= _ACCURACY * unit + _ROUNDING * np.abs(point)
        return point if same.all() else nearest

    def support(self, direction: np.ndarray) -> float:
        """The largest inner product of `direction` with a point of the set."""
        if not (direction.any() and self.extent):
            return float(direction @ self.anchor[self.columns])
        unit = self.extent if self.extent < math.inf else self._coarsest()
        if (x := self._farthest(self._lift(direction), unit)) is None:
            return math.inf
        cost = self._lift(-direction / _length(direction))

        def refine(origin: np.ndarray, finer: float) -> np.ndarray | None:
            result = self._solve(0 * cost, cost, origin, finer)
            return result.x if result.found else None

        return float(direction @ _close_in(refine, x, unit, self.detail)[0][self.columns])

    def diameter_bound(self) -> float:
        """The least bound on the diameter of a bounded set that one block of its constraints gives, or infinity.

        Two slacks s = b - A x in a self-dual cone have s·s' ≥ 0, so ‖A (x - x')‖ ≤ √2 max ‖s‖. That is exact for
        ellipsoids, simplices, l1 balls and density matrices.
        """
        bounds, A = [math.inf], sparse.csr_array(self.A)
        for rows, trace in self.cone.self_dual_blocks():
            stretch = _least_stretch(sparse.vstack([A[rows], _RANGE * A[: self.cone.zero]]), self.columns)
            direction = -trace @ A[rows]
            with contextlib.suppress(RuntimeError):  # if the solvers fail, the other bounds stand
                if stretch > 0 and (x := self._farthest(direction, self.extent)) is not None:
                    largest = trace @ self.b[rows] + direction @ x + _ACCURACY * self.extent
                    bounds.append(math.sqrt(2) * largest / stretch)
        return float(min(bounds))

    def _lift(self, point: Any, rest: np.ndarray | None = None) -> np.ndarray:
        x = np.zeros(self.A.shape[1]) if rest is None else rest.copy()
        x[self.columns] = point
        return x

    def _holds(self, x: np.ndarray, tolerance: float) -> bool:
        noise = self.cone.largest(self._magnitudes @ np.abs(_ROUNDING * x))
        return self.cone.holds(self.b - self.A @ x, tolerance + noise)

    def _violation(self, x: np.ndarray) -> float:
        """How far x is from meeting the constraints, to a power of ten."""
        length = min(_length(self.b - self.A @ x), 1e300)
        while length and self._holds(x, length / 10):
            length /= 10
        return length

    def _features(self) -> np.ndarray:
        """The lengths that the constraints mention, as seen from the anchor."""
        slack = self.cone.largest(self.b - self.A @ self.anchor)
        return slack[slack > _RANGE * _ROUNDING * _length(self.anchor)]

    def _coarsest(self) -> float:
        return _length(self._features()) or _length(self.anchor) or 1.0

    def _solve(self, curvature: np.ndarray, cost: np.ndarray, origin: np.ndarray, unit: float) -> Solution:
        """Minimise over (x - origin) / unit. The solution holds x itself, and the slack in `unit`."""
        b = self.b - self.A @ origin
        # Distant constraints would swamp the solver's measure of error.
        weights = unit / np.maximum(unit, self.cone.largest(b) / 10)
        A = self.A.copy()
        A.data *= weights[A.indices]
        result = solve(curvature, cost, A, b * weights / unit, self.cone)
        x = origin + unit * result.x
        outcome = Outcome.FAILED if result.found and not self._holds(x, _ACCURACY * unit) else result.outcome
        return Solution(outcome, x, result.slack / weights, result.dual * weights)

    def _nearest(self, point: np.ndarray, origin: np.ndarray, unit: float) -> np.ndarray | None:
        """The x nearest to `point`, or None if the solvers fail."""
        cost, best = self._lift(origin[self.columns] - point), None
        linear = np.arange(len(self.b)) < self.cone.linear
        pressed = np.zeros_like(linear)
        while True:
            weight = max(unit, _length(cost))
            result = self._solve(self._lift(unit / weight), cost / weight, origin, unit)
            if not result.found or _length(result.slack[pressed]) > _ACCURACY:
                return best
            # A far point presses so hard on a flat face that its place along the face is lost in rounding.
            # Taking most of that force away leaves the answer as it is, so long as the face is still touched.
            best, pressing = result.x, linear & (np.abs(result.dual) > 1 / _RANGE)
            cost = cost + weight * (1 - 1 / _RANGE**2) * (self.A.T @ (result.dual * pressing))
            if weight < _RANGE * unit or _length(cost) > weight / 2:
                return best
            pressed |= pressing

    def _farthest(self, direction: np.ndarray, unit: float) -> np.ndarray | None:
        """The x that goes farthest in a `direction` of all its entries, or None if there is no end."""
        cost = -direction / (_length(direction) or 1.0)
        gains = []
        for factor in _RETRIES:
            result = self._solve(np.zeros_like(cost), cost, self.anchor, unit * factor)
            if result.outcome is Outcome.UNBOUNDED:
                return None
            gains.append(cost @ (self.anchor - result.x) / unit)
            if result.found:
                return result.x
        # A parabola has no ray to certify that it is unbounded sideways; the iterates just run away.
        if np.median(gains) > _RANGE:
            return None
        raise _failure("find the set's support")

    def _find_point(self) -> np.ndarray:
        """An x that meets the constraints. Each solve works at the scale of the violation that is left."""
        x, ones = np.zeros(self.A.shape[1]), np.ones(self.A.shape[1])
        for _ in range(8):
            if self._holds(x, _ROUNDING * _length(x)):
                return x
            unit, outcomes = self._violation(x), []
            for factor in _RETRIES:
                result = self._solve(ones, 0 * ones, x, unit * factor)
                outcomes.append(result.outcome)
                if result.found:
                    x = result.x
                    break
            else:
                break
        if Outcome.INFEASIBLE in outcomes and not self._holds(x, 100 * _ROUNDING * _length(x)):
            raise InputError(EMPTY)
        if not self._holds(x, _ACCURACY * _length(x)):
            raise InputError(f"the set may be empty: {_failure('find a point in it')}")
        return x

    def _survey(self) -> tuple[np.ndarray, float]:
        """A central anchor and the extent, from the set's two ends along one line."""
        # Any ray in the set leads one way or the other along a direction in general position.
        direction = self._lift(np.random.default_rng(0).standard_normal(len(self.columns)))
        unit, finest = self._coarsest(), self._features().min(initial=math.inf)
        while True:
            low, high = self._farthest(-direction, unit), self._farthest(direction, unit)
            if low is None or high is None:
                return self.anchor, math.inf
            extent = _length((high - low)[self.columns])
            if extent > max(unit / _RANGE, 10 * _ROUNDING * _length(self.anchor[self.columns])):
                return (low + high) / 2, extent
            if unit < max(finest, _RANGE * _ROUNDING * _length(self.anchor)):
                return self.anchor, 0.0
            unit /= _RANGE


def _least_stretch(A: Any, columns: np.ndarray) -> float:
    """The least ‖A x‖ for which ‖x[columns]‖ = 1. Zero, a safe answer, if A is too large to factorise."""
    auxiliary = np.setdiff1d(A.indices, columns)
    if A.shape[0] < len(columns) or A.shape[0] * (len(columns) + len(auxiliary)) > DENSE_LIMIT**2:
        return 0.0
    own, others = A[:, columns].toarray(), A[:, auxiliary].toarray()
    stretches = np.linalg.svdvals(own - others @ np.linalg.lstsq(others, own)[0])
    return float(stretches[-1] - _ACCURACY * np.linalg.norm(own))


def _drop_idle_rows(A: Any, b: np.ndarray, cone: Cone) -> tuple[Any, np.ndarray, Cone]:
    """Remove the equations and inequalities that do not depend on x, such as infinite bounds."""
    A.eliminate_zeros()
    rows = np.arange(len(b))
    equation, idle = rows < cone.zero, (rows < cone.linear) & ((np.diff(A.indptr) == 0) | np.isinf(b))
    if (idle & np.where(equation, b != 0, b < 0)).any():
        raise InputError(EMPTY)
    if not (np.isfinite(A.data).all() and np.isfinite(b[~idle]).all()):
        raise InputError("the constraints hold NaN, or an infinity that is not a plain bound")
    zero, nonneg = cone.zero - int(idle[equation].sum()), cone.nonneg - int(idle[~equation].sum())
    return A[~idle], b[~idle], attrs.evolve(cone, zero=zero, nonneg=nonneg)


def _balance_squares(A: Any, b: np.ndarray, cone: Cone) -> tuple[Any, np.ndarray]:
    """Restate bounded squares in their own units.

    cvxpy writes |y|² ≤ t as |(1 - t, 2y)| ≤ 1 + t, which loses t in rounding unless it is near 1. Here, given
    t ≤ k², it becomes |(k - t/k, 2y)| ≤ k + t/k.
    """
    squares = {}
    for row, size in zip(cone.starts[cone.linear :], cone.soc, strict=False):
        start, middle, end = A.indptr[row : row + 3] if size > 2 else (0, 0, 0)
        if middle - start == end - middle == 1 and A.indices[start] == A.indices[middle]:
            first, second = A.data[start:end]
            if abs(second) == -first and b[row] > 0 and b[row + 1] == -b[row] * second / first:
                squares[row] = A.indices[start], -first / b[row]
    squared = np.isin(np.arange(A.shape[1]), [column for column, _ in squares.values()])
    bounds = np.full(A.shape[1], np.inf)
    for row in range(cone.zero, cone.linear):
        entries = slice(*A.indptr[row : row + 2])
        columns, values = A.indices[entries], A.data[entries]
        if squared[columns].all() and (values > 0).all():
            bounds[columns] = np.minimum(bounds[columns], abs(b[row]) / values)
    scales, b = np.ones(len(b)), b.copy()
    for row, (column, slope) in squares.items():
        if (k := math.sqrt(slope * bounds[column])) < math.inf:
            b[row : row + 2] *= k
            # Where t must be 0, |2y| ≤ t says the same.
            scales[row : row + 2] = 1 / k if k else (1, 0)
    return sparse.diags_array(scales) @ A, b


def _equilibrate(A: Any, b: np.ndarray, cone: Cone, columns: np.ndarray) -> tuple[Any, np.ndarray]:
    """Scale the rows and the auxiliary columns, so that all are in the units of the point."""
    A = sparse.coo_array(A)
    A.eliminate_zeros()
    units, sizes = np.zeros(A.shape[1]), np.abs(A.data)
    units[columns] = 1.0

    def row_sizes() -> np.ndarray:
        largest = np.zeros(len(b))
        np.maximum.at(largest, A.row, sizes * units[A.col])
        return cone.largest(largest)

    # Units spread from the point, through the rows, to each auxiliary variable in turn.
    while (reached := (units[A.col] == 0) & ((rows := row_sizes())[A.row] > 0)).any():
        np.maximum.at(units, A.col[reached], rows[A.row[reached]] / sizes[reached])
    units[units == 0] = 1.0
    # Powers of two scale without rounding.
    units = 2 ** np.round(np.log2(units))
    rows = 2 ** np.round(np.log2(np.where(row_sizes() > 0, row_sizes(), 1.0)))
    return sparse.csc_array((A.data * units[A.col] / rows[A.row], (A.row, A.col)), A.shape), b / rows
