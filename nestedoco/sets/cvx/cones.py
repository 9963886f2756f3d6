"""Products of cones, and one solve of a conic program."""

import enum
import functools
from collections.abc import Iterator
from typing import Any

import attrs
import clarabel  # type: ignore[import-untyped]
import numpy as np
import scs  # type: ignore[import-untyped]
from scipy import sparse

_TOLERANCE = 1e-12
_POLISH_STEPS = 500
_RESCUE_STEPS = 20_000
# The same factorisation on every platform. Before SCS 3.3 it is the default, and has no such name.
_QDLDL = {"linear_solver": "qdldl"} if hasattr(scs, "LinearSolver") else {}


@attrs.frozen(eq=False, slots=False)
class Cone:
    """A product of zero, non-negative, second-order, semidefinite, exponential and power cones.

    The order and the layout of the rows are those of SCS.
    """

    zero: int
    nonneg: int
    soc: list[int]
    psd: list[int]
    exp: int
    power: list[float]

    @property
    def linear(self) -> int:
        """The number of equations and inequalities. They come first."""
        return self.zero + self.nonneg

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows in each factor. The rows of one factor can only be scaled together."""
        triangles = [n * (n + 1) // 2 for n in self.psd]
        return np.array([1] * self.linear + self.soc + triangles + [3] * (self.exp + len(self.power)), int)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The first row of each factor."""
        return np.cumsum(self.sizes) - self.sizes

    @functools.cached_property
    def _triangles(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        starts = self.starts[self.linear + len(self.soc) :]
        indices = [np.triu_indices(n) for n in self.psd]
        return [(slice(k, k + len(i)), i, j) for k, (i, j) in zip(starts, indices, strict=False)]

    @functools.cached_property
    def clarabel_order(self) -> np.ndarray:
        """The rows as Clarabel wants them: it reads a triangle by columns, and SCS by rows."""
        order = np.arange(self.sizes.sum())
        for rows, i, j in self._triangles:
            order[rows] = rows.start + np.lexsort((i, j))
        return order

    def self_dual_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The rows of the inequalities and of each second-order or semidefinite factor, with e such that ‖s‖ ≤ e·s."""
        if self.nonneg:
            yield slice(self.zero, self.linear), np.ones(self.nonneg)
        for start, size in zip(self.starts[self.linear :], self.soc, strict=False):
            yield slice(start, start + size), np.sqrt(2) * np.eye(1, size)[0]
        for rows, i, j in self._triangles:
            yield rows, (i == j).astype(float)

    def largest(self, rows: np.ndarray) -> np.ndarray:
        """For each row, the largest magnitude in its factor."""
        return np.repeat(np.maximum.reduceat(np.abs(rows), self.starts), self.sizes)

    def holds(self, slack: np.ndarray, tolerance: np.ndarray) -> bool:
        """Whether `slack` is in the cone, once each factor has moved inwards by its `tolerance`."""
        zero, linear = self.zero, self.linear
        if not ((slack[:linear] >= -tolerance[:linear]).all() and (slack[:zero] <= tolerance[:zero]).all()):
            return False
        for k, size in zip(self.starts[linear:], self.soc, strict=False):
            if not np.hypot.reduce(slack[k + 1 : k + size], initial=0.0) <= slack[k] + tolerance[k]:
                return False
        for rows, i, j in self._triangles:
            matrix = np.zeros((i[-1] + 1,) * 2)
            matrix[j, i] = slack[rows] * np.where(i == j, 1, np.sqrt(0.5))
            if np.linalg.eigvalsh(matrix)[0] < -tolerance[rows.start]:
                return False
        if not (count := self.exp + len(self.power)):
            return True
        triples, moves = slack[-3 * count :].reshape(-1, 3), tolerance[-3 * count :].reshape(-1, 3)
        with np.errstate(all="ignore"):
            x, y, z = (triples + moves * [-1, 1, 3])[: self.exp].T
            exponential = np.where(y > 0, y * np.exp(x / y) <= z, (y == 0) & (x <= 0) & (z >= 0))
            x, y, z = (triples + moves * [1, 1, 0])[self.exp :].T
            alpha = np.array(self.power)
            return bool(exponential.all() and (x**alpha * y ** (1 - alpha) >= np.abs(z)).all())


class Outcome(enum.Enum):
    """How a solve ended."""

    SOLVED = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    FAILED = enum.auto()


_OUTCOMES = {
    "Solved": Outcome.SOLVED,
    "AlmostSolved": Outcome.SOLVED,
    "PrimalInfeasible": Outcome.INFEASIBLE,
    "AlmostPrimalInfeasible": Outcome.INFEASIBLE,
    "DualInfeasible": Outcome.UNBOUNDED,
    "AlmostDualInfeasible": Outcome.UNBOUNDED,
    "solved": Outcome.SOLVED,
    "infeasible": Outcome.INFEASIBLE,
    "unbounded": Outcome.UNBOUNDED,
}


@attrs.frozen(eq=False)
class Solution:
    """The outcome of a solve, with its last point, slack and multipliers."""

    outcome: Outcome
    x: np.ndarray
    slack: np.ndarray
    dual: np.ndarray

    @property
    def found(self) -> bool:
        return self.outcome is Outcome.SOLVED


def solve(curvature: np.ndarray, cost: np.ndarray, A: Any, b: np.ndarray, cone: Cone) -> Solution:
    """Minimise ½ Σ curvature x² + cost · x subject to b - A x ∈ cone.

    Clarabel is the more robust solver, but an interior-point method places x only to about the square root of
    its tolerance. Steps of SCS from there supply the other digits, and SCS takes over if Clarabel fails.
    """
    steps = np.arange(len(cost) + 1)
    data = {"P": sparse.csc_array((curvature, steps[:-1], steps)), "c": cost, "A": A, "b": b}
    first = _clarabel(data, cone)
    if first.outcome is Outcome.UNBOUNDED:
        return first
    if first.found:
        polished = _scs(data, cone, first)
        return polished if polished.found else first
    second = _scs(data, cone, None)
    return first if second.outcome is Outcome.FAILED else second


def _clarabel(data: dict[str, Any], cone: Cone) -> Solution:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.chordal_decomposition_enable = False, 1, False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
    # "Almost solved" is to mean what "solved" does by default.
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-8
    factors = [
        clarabel.ZeroConeT(cone.zero),
        clarabel.NonnegativeConeT(cone.nonneg),
        *map(clarabel.SecondOrderConeT, cone.soc),
        *map(clarabel.PSDTriangleConeT, cone.psd),
        *(clarabel.ExponentialConeT() for _ in range(cone.exp)),
        *map(clarabel.PowerConeT, cone.power),
    ]
    order = cone.clarabel_order
    A = data["A"][order].sorted_indices() if cone.psd else data["A"]
    result = clarabel.DefaultSolver(data["P"], data["c"], A, data["b"][order], factors, settings).solve()
    slack, dual = np.array([result.s, result.z])[:, np.argsort(order)]
    return Solution(_OUTCOMES.get(str(result.status), Outcome.FAILED), np.array(result.x), slack, dual)


def _scs(data: dict[str, Any], cone: Cone, start: Solution | None) -> Solution:
    solver = scs.SCS(
        data,
        {"z": cone.zero, "l": cone.nonneg, "q": cone.soc, "s": cone.psd, "ep": cone.exp, "p": cone.power},
        verbose=False,
        eps_abs=_TOLERANCE,
        eps_rel=_TOLERANCE,
        max_iters=_POLISH_STEPS if start else _RESCUE_STEPS,
        **_QDLDL,
    )
    result = solver.solve(True, start.x, start.dual, start.slack) if start else solver.solve(False)
    info = result["info"]
    # On degenerate problems SCS stalls just short of its tolerance, yet well ahead of Clarabel.
    close = info["res_pri"] <= 100 * _TOLERANCE and info["res_dual"] <= 100 * _TOLERANCE
    outcome = _OUTCOMES.get(info["status"], Outcome.SOLVED if close else Outcome.FAILED)
    return Solution(outcome, result["x"], result["s"], result["y"])
