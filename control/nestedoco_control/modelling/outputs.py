"""Linear plants that show only their outputs.

The problem's state is (the model's state z, the output y), and its `measure` reads y. The cost is thus on the plant's
own output, whatever its sensor's gain or offset.
"""

from collections.abc import Callable
from typing import Any

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.tracing import Node, snapshot
from nestedoco.support.checks import InputError, vector_of
from nestedoco.support.types import Array
from nestedoco_control.modelling.costs import QuadraticCost, check_cost, stage_cost
from nestedoco_control.modelling.linear_model import LinearModel, is_system
from nestedoco_control.modelling.problem import Problem, check_constraints
from nestedoco_control.modelling.schedules import as_plan
from nestedoco_control.modelling.sizes import as_horizon, check_trial

_MOST_GROWTH = 2.0  # of a free mode over a trial. Rounding may put an integrator's poles just outside the circle


@attrs.frozen(eq=False)
class OutputModel(Node):
    """The dynamics of the state (z, y)."""

    system: LinearModel

    @property
    def order(self) -> int:
        return len(self.system.A)

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        z = self.system(x[: self.order], u)
        return jnp.concatenate([z, matvec(self.system.C, z) + matvec(self.system.D, u)])


@attrs.frozen(eq=False)
class _Outputs(Node):
    order: int

    def __call__(self, x: Array, t: Array) -> Array:
        return x[self.order :]


@attrs.frozen(eq=False)
class _OfOutputs(Node):
    """A stage cost or a terminal cost of y, as one of (z, y)."""

    cost: Callable[..., Array]
    order: int

    def __call__(self, x: Array, u: Array = None, t: Array = None) -> Array:
        y = x[self.order :]
        return self.cost(y) if u is None else stage_cost(self.cost, y, u, t)


@attrs.frozen(eq=False)
class _OnOutputs(Node):
    """Constraints on y, as those on (z, y)."""

    constraints: Callable[..., Array]
    order: int

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        return self.constraints(x[self.order :], u, t)


def output_problem(
    model: Any,
    cost: Callable[..., Array],
    horizon: int,
    *,
    x0: Any = None,
    u_init: Any = None,
    limits: Any = None,
    terminal_cost: Callable[[Array], Array] | None = None,
    constraints: Callable[[Array, Array, Array], Array] | None = None,
    rate_limits: Any = None,
) -> Problem:
    """A problem for a stable linear plant of which only the outputs y are measured.

    Its state is the model's own state, followed by y. Controllers and logs take y alone.

    Args:
        model: A `LinearModel`, or a discrete-time system of python-control or SciPy. Outputs are read just before
            the action changes, so y[t] = C z[t] + D u[t − 1].
        cost: c(y, u, t) in `jax.numpy`; or a `QuadraticCost`, whose `x_ref` is the reference for y.
        horizon: The number of steps T.
        x0: The model's first state. By default it is at rest.
        u_init: As in `Problem`.
        limits: As in `Problem`.
        terminal_cost: A function of the last y.
        constraints: g(y, u, t) → a vector that must stay <= 0, in `jax.numpy`.
        rate_limits: As in `Problem`.
    """
    system, horizon = LinearModel.of(model), as_horizon(horizon)
    order, du = system.B.shape
    check_trial(horizon, order + len(system.C), du)
    if (radius := np.abs(np.linalg.eigvals(system.A)).max()) > _MOST_GROWTH ** (1 / horizon):
        raise InputError(
            f"the model is unstable: it has a pole of size {radius:.6g}. If it is in continuous time, sample it. "
            "Otherwise close a stabilising loop on the machine and model that, or measure the whole state"
        )
    if isinstance(cost, QuadraticCost) and (size := cost.Q.shape[-1]) != len(system.C):
        raise InputError(f"Q is {size} × {size}, but the number of outputs is {len(system.C)}")
    cost = snapshot(cost)
    check_cost(cost, len(system.C), du, horizon)
    z = np.zeros(order) if x0 is None else vector_of(x0, "x0", order)
    start, guess = np.concatenate([z, system.C @ z]), as_plan(0 if u_init is None else u_init, "u_init", horizon, du)
    final = None if terminal_cost is None else _OfOutputs(terminal_cost, order)
    if constraints is not None:
        check_constraints(constraints := snapshot(constraints), len(system.C), du, horizon)
        constraints = _OnOutputs(constraints, order)
    options = {"measure": _Outputs(order), "constraints": constraints, "rate_limits": rate_limits}
    return Problem(OutputModel(system), _OfOutputs(cost, order), start, horizon, guess, limits, final, **options)


def hidden_size(problem: Problem) -> int:
    """How many of the first entries of an `output_problem`'s state are the model's own; 0 for other problems."""
    model = getattr(problem, "model", None)  # a LinearProblem has none
    return model.order if isinstance(model, OutputModel) else 0


def measured_size(problem: Problem) -> int:
    return getattr(problem, "dy", problem.dx)  # a LinearProblem shows its state


def is_estimated(problem: Problem) -> bool:
    """Whether the cost is on states that are not measured, so that it takes an observer to find them."""
    return problem.measure is not None and not hidden_size(problem)


def on_system(problem: Problem, plant: Any) -> Problem:
    """An output problem with another system, of any order, in the model's place."""
    if not is_system(plant):
        raise InputError(f"a simulated plant that shows only outputs must be a linear system, not {plant!r:.80}")
    system, z = LinearModel.of(plant), problem.x0[: hidden_size(problem)]
    if system.D.shape != (wanted := (measured_size(problem), problem.du)):
        raise InputError(f"the plant's numbers of outputs and actions are {system.D.shape}, but the problem's {wanted}")
    if len(system.A) != len(z):
        if z.any():
            raise InputError("the plant has other states than the model, so both must start at rest: leave out x0")
        z = np.zeros(len(system.A))
    parts = {name: getattr(problem, name) for name in ("cost", "terminal_cost", "constraints")}
    moved = {name: part and attrs.evolve(part, order=len(z)) for name, part in parts.items()}
    start = np.concatenate([z, system.C @ z])
    return problem.replace(model=OutputModel(system), x0=start, measure=_Outputs(len(z)), **moved)
