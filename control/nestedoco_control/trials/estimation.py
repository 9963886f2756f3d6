"""From measurements to the problem's state, on its own model."""

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.tracing import compiled, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.modelling.expansion import limiting
from nestedoco_control.modelling.outputs import hidden_size, is_estimated
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.modelling.rotations import linear_part, nearest
from nestedoco_control.planning.backward_pass import Improvement, LQProblem
from nestedoco_control.planning.observer import input_spread, kalman_gains

# Before any trial, the error of a sensor and of the start are taken as this share of the spread that errors in the
# actions cause. The observer is then a few times faster than the feedback, as the textbook rule has it.
_FIRST_NOISE = 0.1


def unwrapped(problem: Problem, measured: Array, predicted: Array) -> Array:
    """The measurement, with its angles and quaternions taken nearest to the predicted one's."""
    if not (problem.angles or problem.quaternions):
        return measured
    reading = linear_part(lambda x: problem.output(x, np.int64(0)), jnp.asarray(problem.x0))
    return nearest(measured, predicted, problem.angles, problem.quaternions, reading)


def corrected(problem: Problem, observer: Array | None, predicted: Array, measured: Array, t: Array) -> Array:
    """The state at step t. Without an observer's gains, the measurement is taken for the entries that it shows."""
    expected = problem.output(predicted, t)
    measured = unwrapped(problem, measured, jnp.nan_to_num(expected))
    if observer is None:
        return jnp.concatenate([predicted[: hidden_size(problem)], measured])
    return predicted + matvec(jnp.asarray(observer)[t], measured - expected)


@compiled
def states_of(problem: Problem, observer: Array | None, measurements: Array, actions: Array) -> Array:
    """A trial's T + 1 states, from its measurements."""

    def step(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        u, measured, t = inputs
        return (corrected(problem, observer, problem.advance(x, u, t), measured, t + 1),) * 2

    start = corrected(problem, observer, jnp.asarray(problem.x0), measurements[0], jnp.zeros((), int))
    later = jax.lax.scan(step, start, (actions, measurements[1:], jnp.arange(problem.horizon)))[1]
    return jnp.concatenate([start[None], later])


@compiled
def outputs_of(problem: Problem, states: Array) -> Array:
    return jax.vmap(problem.output)(states, jnp.arange(len(states)))


@compiled
def output_jacobians(problem: Problem, states: Array) -> Array:
    return limiting(lambda states: jax.vmap(jax.jacfwd(problem.output))(states, jnp.arange(len(states))), states)


def first_observer(problem: Problem, states: Array, local: LQProblem, better: Improvement) -> Array | None:
    """The gains of an observer about a plan, if the problem needs one, for noise that is not yet known."""
    if not is_estimated(problem):
        return None
    added, variances = to_numpy(input_spread(local.A, local.B, better.gains, better.action_curvature))
    C, start = to_numpy(output_jacobians(problem, states)), np.diag(_FIRST_NOISE**2 * variances)
    sensor = _FIRST_NOISE**2 * np.mean(C**2 @ variances, axis=0)
    process = np.concatenate([[start], added + _FIRST_NOISE**2 * start])
    return np.nan_to_num(to_numpy(kalman_gains(local.A, C, process, np.where(sensor > 0, sensor, 1.0))).gains)
