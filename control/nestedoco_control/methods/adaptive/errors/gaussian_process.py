"""The default error model: a Gaussian process for each state, which needs no tuning."""

import functools
from typing import Any, NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import compiled, take
from nestedoco.support.checks import count
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.errors import kernel
from nestedoco_control.methods.adaptive.errors.base import ErrorFit, ErrorModel, Transitions, in_blocks
from nestedoco_control.methods.adaptive.errors.selection import jolts, most_telling, nearness
from nestedoco_control.modelling.problem import Problem

_CENTRES = 128
_ROUNDING = 1e-11  # relative to a state, a smaller error is no error


class _Units(NamedTuple):
    """Brings values to zero mean and unit size. What has never varied becomes zero."""

    centre: Array
    gain: Array

    @classmethod
    def of(cls, values: np.ndarray) -> "_Units":
        spread = values.std(axis=0)
        varies = spread > 1e-10 * np.abs(values).max()
        return cls(values.mean(axis=0), varies / np.where(varies, spread, 1.0))

    def apply(self, values: Array) -> Array:
        return (values - self.centre) * self.gain


class _Frame(NamedTuple):
    point: _Units  # of (x, u)
    effects: _Units


class _Parameters(NamedTuple):
    frame: _Frame
    jolts: Array
    signals: kernel.Signal  # by layer and state: the first layer acts at every step, the second only at jolts


def _effects(problem: Problem, usual: Array, x: Array, u: Array, t: Array, held: Array) -> Array:
    """What the model says of each state: its change, each action's part in that, and each action's lag's.

    A wrong mass or a weak or slow motor gives an error in proportion to these, however nonlinear they are.
    """
    swapped = jnp.eye(problem.du, dtype=bool)
    variants = jnp.concatenate([u[None], jnp.where(swapped, usual, u), jnp.where(swapped, held, u)])
    after = jax.vmap(problem.advance, (None, 0, None))(x, variants, t)
    effects = (after[0] - after.at[0].set(x)).T
    return jnp.where(jnp.isfinite(effects), effects, 0.0)


def _describe(problem: Problem, frame: _Frame, x: Array, u: Array, t: Array, held: Array) -> tuple[Array, Array]:
    """The inputs of the smooth part, and each state's features for the linear part."""
    point = frame.point.apply(jnp.concatenate([x, u]))
    effects = frame.effects.apply(_effects(problem, frame.point.centre[problem.dx :], x, u, t, held))
    common = jnp.broadcast_to(jnp.append(point, 1.0), (problem.dx, len(point) + 1))
    return jnp.append(point, t / problem.horizon), jnp.concatenate([common, effects], axis=1)


@compiled
def _describe_block(problem: Problem, frame: _Frame, *rows: Array) -> tuple[Array, Array]:
    return jax.vmap(functools.partial(_describe, problem, frame))(*rows)


def _describe_all(problem: Problem, frame: _Frame, *rows: np.ndarray) -> tuple[np.ndarray, ...]:
    return in_blocks(functools.partial(_describe_block, problem, frame), rows, problem.horizon)


def _frame(problem: Problem, data: Transitions) -> _Frame:
    shape = problem.dx, 1 + 2 * problem.du
    raw = _Frame(_Units.of(np.hstack([data.states, data.actions])), _Units(np.zeros(shape), np.ones(shape)))
    return raw._replace(effects=_Units.of(_describe_all(problem, raw, *data[:4])[1][..., -shape[1] :]))


def _bumps(signal: kernel.Signal, inputs: Array) -> tuple[Array, Array]:
    """A signal's smooth part, and its gradient."""
    gaps = signal.centres - inputs[:, None]
    terms = signal.heights * jnp.exp(-jnp.minimum(jnp.sum(signal.rates[:, None] * gaps**2, axis=0) / 2, 100))
    return jnp.sum(terms), signal.rates * jnp.sum(terms * gaps, axis=1)


def _evaluate(signals: kernel.Signal, inputs: Array, features: Array) -> Array:
    """The signals' values, by layer and state. This is most of the work of planning."""
    fixed = jax.lax.stop_gradient(inputs)

    def smooth(signal: kernel.Signal) -> tuple[Array, Array]:
        # Most states have no error, and most problems no jolts.
        return jax.lax.cond(signal.heights[0] != 0, _bumps, lambda *_: (0.0, 0 * fixed), signal, fixed)

    values, slopes = jax.lax.map(smooth, jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), signals))
    # The tangent plane has the right value and gradient, and is far cheaper to differentiate.
    values += jnp.sum(slopes * (inputs - fixed), axis=-1)
    return values.reshape(2, -1) + jnp.sum(features * signals.slopes, axis=-1)


def _as_points(value: Any) -> int:
    return count(value, "points", least=20)


@attrs.frozen(eq=False)
class GaussianProcess(ErrorModel):
    """Learns any smooth error, with its uncertainty, and ignores the states and actions that it does not depend on.

    Steps at which the error jumps in every trial, as under periodic impulses, get a second process of their own.

    Args:
        points: The most measured steps that one fit uses. Its time grows with their cube.
    """

    points: int = attrs.field(default=450, converter=_as_points)

    def first_memory(self, problem: Problem) -> np.ndarray:
        size = problem.dx + problem.du
        return np.tile(kernel.first_guess(size + 1, size + 2 * problem.du + 2), (2, problem.dx, 1))

    def predict(self, problem: Problem, parameters: _Parameters, x: Array, u: Array, t: Array, held: Array) -> Array:
        always, at_jolts = _evaluate(parameters.signals, *_describe(problem, parameters.frame, x, u, t, held))
        return always + jnp.asarray(parameters.jolts)[t] * at_jolts

    def fit(self, problem: Problem, data: Transitions, memory: np.ndarray) -> ErrorFit:
        frame, jolted, memory = _frame(problem, data), jolts(data, problem.horizon), memory.copy()
        inputs, features = _describe_all(problem, frame, *data[:4])
        shapes = features.shape[-1:], inputs.shape[-1:], (inputs.shape[-1], _CENTRES), (_CENTRES,)
        signals = kernel.Signal(*(np.zeros((2, problem.dx, *shape)) for shape in shapes))
        errors, importance, posteriors = data.errors.copy(), nearness(inputs, data.best), []
        at_jolts = jolted[data.steps]

        for layer, rows in enumerate([np.flatnonzero(~at_jolts), np.flatnonzero(at_jolts)]):
            if not rows.size:
                continue
            rows = rows[most_telling(data.steps[rows], inputs[rows], importance[rows], self.points)]
            sizes = np.sqrt(np.mean(errors[rows] ** 2, axis=0))
            active = np.flatnonzero(sizes > _ROUNDING * np.abs(data.states).max(axis=0) + 1e-100)
            for i in active:
                sample = take(
                    kernel.Sample(inputs, features[:, i], data.steps, data.trials, errors[:, i] / sizes[i]), rows
                )
                # The states of one machine tend to depend on the same inputs, so each may start from another's fit.
                known = memory[layer, [i, *np.roll(active, -np.searchsorted(active, i))[1:][-3:]]]
                candidates = kernel.tune(sample, known, 15 + 90 // (1 + len(active)), bold=data.trials.max() % 2 == 0)
                posterior = kernel.Posterior(sample, candidates)
                memory[layer, i] = posterior.logs
                signal = posterior.mean(_CENTRES, importance[rows] ** 2)
                signal = signal._replace(slopes=sizes[i] * signal.slopes, heights=sizes[i] * signal.heights)
                for whole, part in zip(signals, signal, strict=True):
                    whole[layer, i] = part
                errors[at_jolts, i] -= signal(inputs[at_jolts], features[at_jolts, i])
                posteriors.append((layer, i, sizes[i], posterior))

        def deviation(states: np.ndarray, actions: np.ndarray, steps: np.ndarray, held: np.ndarray) -> np.ndarray:
            inputs, features = _describe_all(problem, frame, states, actions, steps, held)
            variance = np.zeros_like(states)
            for layer, i, size, posterior in posteriors:
                rows = jolted[steps] | (layer == 0)
                variance[rows, i] += size**2 * posterior.variance(inputs[rows], features[rows, i])
            return np.sqrt(variance)

        return ErrorFit(_Parameters(frame, jolted, signals), deviation, memory)
