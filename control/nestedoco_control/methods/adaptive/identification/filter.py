"""An extended Kalman filter over all the kept trials at once, and its smoother.

The trials are filtered together because part of their noise is the same: that is the error which repeats. The smoother
is the disturbance smoother of Durbin and Koopman, "Time Series Analysis by State Space Methods", section 4.5.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np

from nestedoco.numerics.tracing import compiled
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, longest_delay
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.trials.estimation import unwrapped

JITTER = 1e-12  # of a diagonal, which keeps a matrix definite in spite of rounding


class Data(NamedTuple):
    """T + 1 steps of K trials."""

    measurements: Array  # (T + 1, K, dy)
    actions: Array  # (T + 1, K, du); the last row is not used
    seen: Array  # (T + 1, K)
    shifts: Array  # (1, K, dx): of each trial's start from the problem's, if it belongs to an earlier task


class Filtered(NamedTuple):
    """By step. Matrices are in the states that noise reaches: every trial's, one after the other."""

    predicted: Array
    states: Array
    A: Array
    C: Array
    innovations: Array  # whitened
    whitener: Array
    gain: Array  # on the whitened innovations
    log_determinant: Array

    @property
    def misses(self) -> np.ndarray:
        """The innovations in the sensors' units."""
        return self.innovations / np.diagonal(self.whitener, axis1=1, axis2=2)

    @property
    def misfit(self) -> float:
        """Twice the negative log likelihood."""
        return np.sum(self.innovations**2) + np.sum(self.log_determinant)


class Smoothed(NamedTuple):
    """Each noise's mean given all the data is its covariance times its score, whose variance is its information."""

    states: Array  # (T + 1, K, size)
    process_score: Array  # (T + 1, dx, K); the first row is the start's
    process_information: Array  # (T + 1, dx, K, K)
    sensor_score: Array  # (T + 1, K, dy)
    sensor_information: Array


def recent_actions(model: LatentModel, actions: Array) -> Array:
    """Each step's action, followed by the earlier ones, (T + 1, K, longest delay + 1, du)."""
    depth = longest_delay(model.problem)
    padded = jnp.concatenate([jnp.broadcast_to(model.rest, (depth, *actions.shape[1:])), actions])
    return jnp.moveaxis(padded[np.arange(len(actions))[:, None] + np.arange(depth, -1, -1)], 1, -2)


def model_steps(model: LatentModel) -> Array:
    return jnp.minimum(jnp.arange(model.problem.horizon + 1), model.problem.horizon - 1)


def noisy_states(model: LatentModel) -> slice:
    """The states that noise reaches. The others follow from the actions, as do a linear plant's unmeasured ones."""
    return slice(hidden_size(model.problem), model.problem.dx)


def _blocks(blocks: Array, matrix: Array) -> Array:
    """The product with a block-diagonal matrix."""
    return (blocks @ matrix.reshape(len(blocks), blocks.shape[-1], -1)).reshape(-1, matrix.shape[-1])


def defined(values: Array, where: Array) -> Array:
    return jnp.where(jnp.isfinite(values) & where.reshape(where.shape + (1,) * (values.ndim - where.ndim)), values, 0)


@compiled
def smooth(model: LatentModel, data: Data, process: Array, sensor: Array) -> tuple[Filtered, Smoothed]:
    """Given each state's noise as a covariance between trials, (T + 1, dx, K, K), and each sensor's variance."""
    trials, noisy = data.seen.shape[1], noisy_states(model)
    size = noisy.stop - noisy.start

    def with_jacobian(function: Callable[..., Array], z: Array, *rest: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (function(z.at[noisy].set(x), *rest),) * 2, has_aux=True)(z[noisy])

    def padded(rows: Array) -> Array:
        return jnp.concatenate([jnp.zeros((noisy.start, *rows.shape[1:])), rows])

    def forward(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple[Filtered, Array]]:
        (z, P), (y, actions, seen, Q, R, t, step) = carry, inputs
        P += ((Q[noisy] * seen * seen[:, None]).transpose(1, 0, 2)[..., None] * np.eye(size)[:, None]).reshape(P.shape)
        C, expected = jax.vmap(lambda z: with_jacobian(model.output, z, t))(z)
        miss = jax.vmap(functools.partial(unwrapped, model.problem))(y, expected) - expected
        CP = _blocks(C := defined(C, seen), P)
        S = _blocks(C, CP.T) + jnp.diag(jnp.where(seen[:, None], R, 1.0).ravel())
        root = jnp.linalg.cholesky(S * (1 + JITTER * np.eye(len(S))))
        whitener = jax.scipy.linalg.solve_triangular(root, np.eye(len(S)), lower=True)
        innovations, gain = whitener @ jnp.where(seen[:, None], miss, 0.0).ravel(), (whitener @ CP).T
        x, P = z.at[:, noisy].add((gain @ innovations).reshape(trials, size)), P - gain @ gain.T
        A, after = jax.vmap(lambda z, u: with_jacobian(model.driven, z, model.drive(z, u), step))(x, actions)
        # Where the model is undefined, or the trial is over, the state stays.
        after, A = jnp.where(seen[:, None] & jnp.isfinite(after), after, x), defined(A[:, noisy], seen)
        later, spread = _blocks(A, _blocks(A, P).T), 2 * jnp.sum(jnp.log(jnp.diagonal(root)))
        return (after, (later + later.T) / 2), (Filtered(z, x, A, C, innovations, whitener, gain, spread), P)

    def backward(carry: tuple[Array, Array], inputs: tuple[Filtered, Array]) -> tuple[tuple, Smoothed]:
        (r, N), (now, P) = carry, inputs
        r, N = _blocks(now.A.mT, r[:, None])[:, 0], _blocks(now.A.mT, _blocks(now.A.mT, N).T)
        states = now.states.at[:, noisy].add((P @ r).reshape(trials, size))
        surprise, NG = now.innovations - r @ now.gain, N @ now.gain
        inner, WC = np.eye(len(surprise)) + now.gain.T @ NG, _blocks(now.C.mT, now.whitener.T)
        half = WC @ (inner @ WC.T / 2 - NG.T)
        r, N = r + WC @ surprise, N + half + half.T
        between = jnp.diagonal(N.reshape(trials, size, trials, size), axis1=1, axis2=3).T
        sensors = surprise @ now.whitener, jnp.sum(now.whitener * (inner @ now.whitener), axis=0)
        process = padded(r.reshape(trials, size).T), padded(between)
        return (r, N), Smoothed(states, *process, *(part.reshape(trials, -1) for part in sensors))

    nothing = jnp.zeros((trials * size,) * 2)
    inputs = (
        data.measurements,
        recent_actions(model, data.actions),
        data.seen,
        process,
        sensor,
        jnp.arange(len(process)),
    )
    first = jnp.tile(model.first_state(), (trials, 1)).at[:, : noisy.stop].add(data.shifts[0])
    passed = jax.lax.scan(forward, (first, nothing), (*inputs, model_steps(model)))[1]
    return passed[0], jax.lax.scan(backward, (nothing[0], nothing), passed, reverse=True)[1]
