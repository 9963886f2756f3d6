"""The Kalman filter about a trajectory: the dual of the backward pass (Kalman, 1960)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nestedoco.numerics.linalg import inverse, matmul
from nestedoco.numerics.tracing import compiled
from nestedoco.support.types import Array


class Observer(NamedTuple):
    """The estimate at step t is the prediction, plus gains[t] times the innovation."""

    gains: Array  # (T + 1, dx, dy)
    deviations: Array  # of the innovations, (T + 1, dy)


@compiled
def kalman_gains(A: Array, C: Array, process: Array, sensor: Array) -> Observer:
    """Given T Jacobians of the model and T + 1 of the output.

    `process` has the covariances of the start and of each step's noise, and `sensor` each output's variance.
    """

    def step(before: Array, inputs: tuple[Array, ...]) -> tuple[Array, Observer]:
        A, C, process = inputs
        predicted = matmul(matmul(A, before), A.T) + process
        seen = matmul(C, predicted)
        innovation = matmul(seen, C.T) + jnp.diag(sensor)
        gain = matmul(seen.T, inverse(innovation))
        kept = jnp.eye(len(A)) - matmul(gain, C)
        # Joseph's form stays positive where the sensors are far more precise than the model.
        after = matmul(matmul(kept, predicted), kept.T) + matmul(gain * sensor, gain.T)
        return after, Observer(gain, jnp.sqrt(jnp.diagonal(innovation)))

    return jax.lax.scan(step, jnp.zeros(A.shape[1:]), (jnp.concatenate([A[:1], A]), C, process))[1]


@compiled
def input_spread(A: Array, B: Array, gains: Array, action_curvature: Array) -> tuple[Array, Array]:
    """The covariance that noise on the actions adds to each next state, and the mean variance that it sustains.

    The noise costs 1 for each action and step, and the gains hold against it. That sizes states in any units.
    """

    def step(covariance: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        A, B, gain, curvature = inputs
        closed, added = A - matmul(B, gain), 2 * matmul(matmul(B, inverse(curvature)), B.T)
        covariance = matmul(matmul(closed, covariance), closed.T) + added
        return covariance, (added, jnp.diagonal(covariance))

    added, variances = jax.lax.scan(step, jnp.zeros(A.shape[1:]), (A, B, gains, action_curvature))[1]
    return added, variances.mean(axis=0)
