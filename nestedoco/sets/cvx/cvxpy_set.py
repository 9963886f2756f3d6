"""Sets stated by cvxpy constraints."""

import copy
import functools
import math
import threading
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedoco.sets.base import ConvexSet
from nestedoco.support.checks import InputError, dimensions
from nestedoco.support.types import Array

if TYPE_CHECKING:
    from nestedoco.sets.cvx.conic import ConicSet

# cvxpy keeps values in its variables, and numbers its objects with a global counter.
_CVXPY_LOCK = threading.RLock()


class CvxpySet(ConvexSet):
    """Any convex set that cvxpy constraints can state.

    A point of the set comes back unchanged. Other projections are accurate to 1e-8 of the set's size or
    better; at worst 1e-6, right beside the boundary of an exponential cone. Far out on a curved, unbounded set, the
    point's distance takes the place of that size. They run on the host, so a loop that uses this set is not
    compiled: prefer a built-in set where one fits. The center is the point nearest to the origin. The diameter is
    an upper bound, exact for boxes, simplices, l1 balls, and ellipsoids stated by one norm or quadratic form.

    Args:
        shape: The shape of a point: a whole number or a tuple, which may be ().
        constraints: A function from the cvxpy variable to a list of constraints, which may bring in other
            variables. It is called once, and any parameters keep the values they have then.

    Raises:
        InputError: If the set is empty, or the constraints are not convex by cvxpy's rules (DCP).

    >>> import cvxpy as cp
    >>> simplex = CvxpySet(3, lambda v: [v >= 0, cp.sum(v) == 1])
    >>> simplex.project([1, 0.5, -1]).round(8) + 0
    array([0.75, 0.25, 0.  ])
    """

    def __init__(self, shape: int | tuple[int, ...], constraints: Callable[[Any], Any]) -> None:
        import cvxpy as cp

        self.shape = dimensions(shape)
        with _CVXPY_LOCK:
            variable = cp.Variable(self.shape, name="v")
            stated = _state(constraints, variable)
            self._conic = _compile(stated, variable)
            lifted = len(self._conic.anchor) > self.size
            # A copy, so that later changes to the caller's arrays and parameters do not reach it.
            self._variable, self._tests = copy.deepcopy((variable, _tests(stated) if lifted else []))
        self._center = self.project_flat(np.zeros(self.size)).reshape(self.shape)

    def __repr__(self) -> str:
        return f"CvxpySet(shape={self.shape})"

    @property
    def center(self) -> np.ndarray:
        return self._center.copy()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def project_flat(self, vector: Array) -> Array:
        point = np.asarray(vector, dtype=np.float64)
        if not np.isfinite(point).all():
            # A learner has diverged, and its driver finds that out from the NaN.
            return np.full(self.size, np.nan)
        with np.errstate(all="ignore"):
            inside = self._conic.plainly_contains(point) or self._passes_tests(point)
            return point if inside else self._conic.project(point)

    def support_flat(self, direction: Array) -> Array:
        direction = np.asarray(direction, dtype=np.float64)
        return np.float64(self._conic.support(direction) if np.isfinite(direction).all() else np.nan)

    def widths_flat(self) -> Array:
        return self._widths.copy()

    def diameter_flat(self) -> Array:
        return np.float64(self._diameter)

    @functools.cached_property
    def _diameter(self) -> float:
        diagonal = math.hypot(*self._widths)
        return min(diagonal, self._conic.diameter_bound()) if 0 < diagonal < math.inf else diagonal

    @functools.cached_property
    def _widths(self) -> np.ndarray:
        axes = (np.eye(1, self.size, k)[0] for k in range(self.size))
        return np.maximum([self._conic.support(axis) + self._conic.support(-axis) for axis in axes], 0.0)

    def _passes_tests(self, point: np.ndarray) -> bool:
        if not self._tests:
            return False
        with _CVXPY_LOCK:
            self._variable.save_value(point.reshape(self.shape))
            try:
                return all(map(_passes, self._tests))
            except ValueError:  # Some atoms refuse a point outside their domain.
                return False


def _state(constraints: Any, variable: Any) -> list[Any]:
    """Call the user's function, and check that what it returns describes a convex set."""
    import cvxpy as cp

    if not callable(constraints):
        raise InputError(f"constraints must be a function such as lambda v: [v >= 0], not {constraints!r:.80}")
    try:
        result = constraints(variable)
    except Exception as error:
        raise InputError(f"the constraints failed on a variable of shape {variable.shape}: {error}") from error
    stated = list(result) if isinstance(result, list | tuple) else [result]
    for item in stated:
        if not isinstance(item, cp.Constraint):
            raise InputError(f"the function must return a list of cvxpy constraints, but gave {item!r:.80}")
        if isinstance(item, cp.FiniteSet) or cp.Problem(cp.Minimize(0), [item]).is_mixed_integer():
            raise InputError(f"the constraint {item!s:.80} is not convex: it has integer or boolean variables")
        if not item.is_dcp():
            raise InputError(f"the constraint {item!s:.80} is not convex by cvxpy's rules (DCP)")
        if any(parameter.value is None for parameter in item.parameters()):
            raise InputError(f"the constraint {item!s:.80} has a parameter with no value")
    if stated and not any(other is variable for item in stated for other in item.variables()):
        raise InputError("none of the constraints involves the variable that the function was given")
    return stated


def _compile(constraints: list[Any], variable: Any) -> "ConicSet":
    import cvxpy as cp

    from nestedoco.sets.cvx.cones import Cone
    from nestedoco.sets.cvx.conic import ConicSet

    # The objective numbers the variable's entries in C order, which shows the column that each one gets.
    labels = np.arange(1.0, variable.size + 1)
    objective = cp.Minimize(labels @ cp.vec(variable, order="C"))
    # cvxpy refuses to give SCS a problem without constraints.
    problem = cp.Problem(objective, constraints or [variable <= np.inf])
    try:
        with warnings.catch_warnings(action="ignore"):
            data = problem.get_problem_data(cp.SCS, ignore_dpp=True)[0]
    except (ValueError, NotImplementedError, cp.SolverError) as error:
        raise InputError(f"cvxpy cannot use the constraints: {error}") from error
    dims = data["dims"]
    cone = Cone(dims.zero, dims.nonneg, list(dims.soc), list(dims.psd), dims.exp, list(dims.p3d))
    return ConicSet(data["A"], data["b"], cone, np.argsort(data["c"])[-variable.size :])


def _tests(constraints: list[Any]) -> list[Any]:
    """Constraints whose values show a point to be in the set; none, if it takes a solver to tell."""
    import cvxpy as cp

    # An atom has a value outside its domain too, as 1 / v has at -1.
    domains = [bound for item in constraints for side in item.args for bound in side.domain]
    plain = (cp.constraints.Inequality, cp.constraints.Equality, cp.Zero, cp.NonNeg, cp.PSD, cp.SOC)
    tests = domains + constraints
    alone = len({variable.id for item in tests for variable in item.variables()}) == 1
    return tests if alone and all(isinstance(item, plain) for item in tests) else []


def _passes(constraint: Any) -> bool:
    residual = np.asarray(constraint.residual)
    if not residual.any():
        return True
    # An equation can hold only up to rounding.
    return bool(np.isfinite(residual).all() and (residual <= 1e-14 * abs(constraint.args[0].value)).all())
