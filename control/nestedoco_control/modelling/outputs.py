"""Linear plants that show only their outputs.

The model runs beside the plant on the applied actions, and the state is (the model's state z, the measured y). The
output's error y − C z is then the disturbance, and every method applies as it is.
"""

from collections.abc import Callable
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.tracing import Node, compiled, snapshot
from nestedoco.support.checks import InputError, vector_of
from nestedoco.support.types import Array
from nestedoco_control.modelling.costs import QuadraticCost, check_cost, stage_cost
from nestedoco_control.modelling.linear_model import LinearModel, is_system
from nestedoco_control.modelling.problem import Problem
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

    def state(self, z: Array) -> Array:
        return jnp.concatenate([z, matvec(self.system.C, z)])

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        return self.state(self.system(x[: self.order], u))


@attrs.frozen(eq=False)
class _OfOutputs(Node):
    """A stage cost or a terminal cost of y, as one of (z, y)."""

    cost: Callable[..., Array]
    order: int

    def __call__(self, x: Array, u: Array = None, t: Array = None) -> Array:
        y = x[self.order :]
        return self.cost(y) if u is None else stage_cost(self.cost, y, u, t)


def _strictly_causal(model: Any) -> LinearModel:
    system = LinearModel.of(model)
    if system.D.any():
        raise InputError(
            "the output depends on the action of the same step (D is not zero), but it is measured before that "
            "action is chosen. Add the delay of one step, or the actuator's lag"
        )
    return system


def output_problem(
    model: Any,
    cost: Callable[..., Array],
    horizon: int,
    *,
    x0: Any = None,
    u_init: Any = None,
    limits: Any = None,
    terminal_cost: Callable[[Array], Array] | None = None,
) -> Problem:
    """A problem for a stable linear plant of which only the outputs y are measured.

    Its state is the model's own state, followed by y. Controllers and logs take y alone.

    Args:
        model: A `LinearModel`, or a discrete-time system of python-control or SciPy, with D = 0.
        cost: c(y, u, t) in `jax.numpy`; or a `QuadraticCost`, whose `x_ref` is the reference for y.
        horizon: The number of steps T.
        x0: The model's first state. By default it is at rest.
        u_init: As in `Problem`.
        limits: As in `Problem`.
        terminal_cost: A function of the last y.
    """
    system, horizon = _strictly_causal(model), as_horizon(horizon)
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
    return Problem(OutputModel(system), _OfOutputs(cost, order), start, horizon, guess, limits, final)


def hidden_size(problem: Problem) -> int:
    """How many of the first entries of the state are the model's own, and not measured."""
    model = getattr(problem, "model", None)  # a LinearProblem has none
    return model.order if isinstance(model, OutputModel) else 0


def measured_size(problem: Problem) -> int:
    return problem.dx - hidden_size(problem)


def on_system(problem: Problem, plant: Any) -> Problem:
    """An output problem with another system, of any order, in the model's place."""
    if not is_system(plant):
        raise InputError(f"a simulated plant that shows only outputs must be a linear system, not {plant!r:.80}")
    system, z = _strictly_causal(plant), problem.x0[: hidden_size(problem)]
    if system.D.shape != (wanted := (measured_size(problem), problem.du)):
        raise InputError(f"the plant's numbers of outputs and actions are {system.D.shape}, but the problem's {wanted}")
    if len(system.A) != len(z):
        if z.any():
            raise InputError("the plant has other states than the model, so both must start at rest: leave out x0")
        z = np.zeros(len(system.A))
    cost, final = (part and attrs.evolve(part, order=len(z)) for part in (problem.cost, problem.terminal_cost))  # type: ignore[misc]
    start = np.concatenate([z, system.C @ z])
    return problem.replace(model=OutputModel(system), cost=cost, terminal_cost=final, x0=start)


def next_state(problem: Problem, x: Array, u: Array, measured: Array) -> Array:
    """The state after action u in state x, given what was then measured."""
    if not isinstance(problem.model, OutputModel):
        return measured
    return jnp.concatenate([problem.model.system(x[: problem.model.order], u), measured])


def first_state(problem: Problem, measured: Array) -> Array:
    return jnp.concatenate([problem.x0[: hidden_size(problem)], measured])


@compiled
def states_of(problem: Problem, measurements: Array, actions: Array) -> Array:
    """A trial's T + 1 states, from its measurements."""
    start = first_state(problem, measurements[0])
    later = jax.lax.scan(lambda x, step: (next_state(problem, x, *step),) * 2, start, (actions, measurements[1:]))[1]
    return jnp.concatenate([start[None], later])
