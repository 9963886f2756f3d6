"""The derivatives of the filter's innovations in the model's parameters."""

from typing import NamedTuple

import attrs
import jax
import numpy as np

from nestedoco.numerics.linalg import matmul
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import compiled, take
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.identification import filter as kalman
from nestedoco_control.methods.adaptive.identification.filter import Data, Filtered, defined
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, Parameters


class Expansion(NamedTuple):
    """The model at each of the trials' latent states, (T + 1, K, …)."""

    drive: Array
    features: Array
    modelled: Array  # the rough model's next state
    by_state: Array  # the Jacobians of the next latent state
    by_drive: Array
    by_parameters: Array  # in all but the weights
    outputs: Array  # the Jacobian of the predicted output in those
    start: Array  # and of the first state


@compiled
def _expand_trial(model: LatentModel, data: Data, predicted: Array, states: Array) -> Expansion:
    others = model.parameters[:-1]

    def moved(vector: Array) -> LatentModel:
        return attrs.evolve(model, parameters=Parameters._make([*unflatten(vector, others), model.parameters.weights]))

    def at(predicted: Array, state: Array, recent: Array, t: Array, step: Array) -> tuple[Array, ...]:
        def driving(state: Array, vector: Array) -> Array:
            before = (np.arange(len(recent)) > t)[:, None] * (moved(vector).rest - model.rest)  # the start
            return moved(vector).drive(state, recent + before)

        # By the chain rule, so that the user's model is differentiated in as few directions as may be.
        drive, vector = model.drive(state, recent), flatten(others)
        by_state, by_drive = jax.jacfwd(model.driven, (0, 1))(state, drive, step)
        direct = jax.jacfwd(lambda vector: moved(vector).driven(state, drive, step))(vector)
        by_state, by_parameters = (
            own + matmul(by_drive, through)
            for own, through in zip((by_state, direct), jax.jacfwd(driving, (0, 1))(state, vector), strict=True)
        )
        outputs = jax.jacfwd(lambda vector: moved(vector).output(predicted, t))(vector)
        modelled = model.problem.advance(model.split(state)[0], drive, step)
        return drive, model.features(state, drive, step), modelled, by_state, by_drive, by_parameters, outputs

    parts = jax.vmap(at)(
        predicted, states, kalman.recent_actions(model, data.actions), np.arange(len(states)), kalman.model_steps(model)
    )
    start = jax.jacfwd(lambda vector: moved(vector).first_state())(flatten(others))
    return Expansion._make([*(defined(part, data.seen) for part in parts), start])


def expansion(model: LatentModel, data: Data, predicted: Array, states: Array) -> Expansion:
    """For the trials that have data."""
    trials = (take((data, predicted, states), np.s_[:, k]) for k in np.flatnonzero(data.seen[0]))
    parts = [_expand_trial(model, *trial) for trial in trials]
    return Expansion(*(np.stack(part, axis=1) for part in zip(*parts, strict=True)))._replace(
        start=np.asarray(parts[0].start)
    )


def sensitivities(
    model: LatentModel, filtered: Filtered, local: Expansion, free: np.ndarray, drives: np.ndarray
) -> np.ndarray:
    """How the whitened innovations fall with each free parameter, while the filter's gains are held.

    The result is (T + 1, K dy, columns), for the trials that have data. Further columns are for each of some
    `drives`, (T + 1, K, du, n), that might be added to each action's. See the pseudo-linear regression in Ljung,
    "System Identification", section 7.5.
    """
    (_, trials, dy, _), size, dx = local.outputs.shape, model.size, model.problem.dx
    others, channels = np.flatnonzero(free[: local.start.shape[1]]), trials * dy
    rows, columns = np.nonzero(free[local.start.shape[1] :].reshape(model.parameters.weights.shape))
    features = local.features[..., columns] * model.units.change[rows]
    noisy, weights = kalman.noisy_states(model), np.arange(len(others), free.sum())
    steps, outputs = local.by_parameters[..., others], local.outputs[..., others]
    pushes = local.by_drive[..., None].copy()
    pushes[:, :, dx : dx + model.problem.du] = 0  # the actuators' own memory is in the drives already
    A, C = local.by_state, filtered.C[:, :trials]
    whitener, gain = filtered.whitener[:, :channels, :channels], filtered.gain[:, : trials * C.shape[-1], :channels]

    state = np.zeros((trials, size, free.sum() + drives[0, 0].size))
    state[..., : len(others)] = local.start[:, others]
    result = np.empty((len(A), channels, state.shape[-1]))
    for t in range(len(A)):
        seen = C[t] @ state[:, noisy]
        seen[..., : len(others)] += outputs[t]
        result[t] = whitener[t] @ seen.reshape(channels, -1)
        state[:, noisy] -= (gain[t] @ result[t]).reshape(trials, C.shape[-1], -1)
        state = A[t] @ state
        state[..., : len(others)] += steps[t]
        state[:, rows, weights] += features[t]
        state[..., len(others) + len(weights) :] += (pushes[t] * drives[t, :, None]).reshape(trials, size, -1)
    return result
