"""The rough model, with the memory and the corrections that a real machine needs.

An action is delayed, scaled and lagged before it drives the model. The model's step then gets a weighted sum of
features, and an offset that repeats in each trial. The latent state is (x, the lagged actions, further modes that the
actions excite, the actions that are still under way).
"""

from typing import NamedTuple

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.points import unflatten
from nestedoco.numerics.tracing import Node
from nestedoco.support.types import Array, Tree
from nestedoco_control.methods.adaptive.errors.base import ErrorModel
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem

_DELAYED = 12  # past actions that are kept, each a state to plan with. Any one action gets at least a third of them


def longest_delay(problem: Problem) -> int:
    return max(min(_DELAYED // min(problem.du, 3), problem.horizon // 3), 1)


def mode_count(problem: Problem) -> int:
    """Two pairs of poles. A linear plant gets one more for each action, and for each pair of its model's."""
    return 2 + (hidden := hidden_size(problem)) // 2 + bool(hidden) * problem.du


class Units(NamedTuple):
    """Typical sizes, which make every parameter a pure number."""

    centre: Array  # of (x, u)
    state: Array
    action: Array
    change: Array  # of the state in one step
    output: Array


class Modes(NamedTuple):
    decays: Array  # per step
    frequencies: Array  # in radians per step
    inputs: Array  # (modes, du)


class Parameters(NamedTuple):
    """All are zero in the rough model."""

    gain: Array  # the relative error in each actuator's
    lag: Array  # its time constant, in steps
    delay: Array  # in steps; a fraction mixes the two nearest actions
    rest: Array  # the action before the start, less the first guess
    pace: Array  # the relative error in the model's change of each state, as from a wrong mass
    poles: Array  # (2, modes): the changes in their log decays, and in their frequencies over their decays
    sensor_gain: Array
    sensor_offset: Array
    physical: Array  # the error model's own
    weights: Array  # (dx, features): of the modes, of a constant, of x and u, and of the error model's basis


@attrs.frozen(eq=False)
class LatentModel(Node):
    problem: Problem
    units: Units
    parameters: Parameters
    error_model: ErrorModel | None
    fitted: Tree  # the error model's parameters
    modes: Modes
    start: Array
    offsets: Array  # (T, dx)
    erring: Array  # (T,): 1 at the steps at which the error model acts

    @classmethod
    def rough(cls, problem: Problem, units: Units, error_model: ErrorModel | None, fitted: Tree) -> "LatentModel":
        """The problem's own model. Of an error model, it has what `fitted` says."""
        dx, du, dy, count = problem.dx, problem.du, len(units.output), mode_count(problem)
        basis, own = (0, 0) if error_model is None else error_model._sizes(fitted)
        shapes: tuple = du, du, du, du, dx, (2, count), dy, dy, own, (dx, 2 * count + 1 + dx + du + basis)
        modes, offsets = Modes(np.ones(count), np.ones(count), np.zeros((count, du))), np.zeros((problem.horizon, dx))
        return cls(
            problem,
            units,
            Parameters(*map(np.zeros, shapes)),
            error_model,
            fitted,
            modes,
            problem.x0,
            offsets,
            np.ones(problem.horizon),
        )

    def with_parameters(self, vector: np.ndarray) -> "LatentModel":
        """With the nearest that are possible. The vector may have leading axes."""
        p = unflatten(vector, self.parameters)
        lag, delay = p.lag.clip(0, self.problem.horizon), p.delay.clip(0, longest_delay(self.problem))
        return attrs.evolve(self, parameters=p._replace(lag=lag, delay=delay))

    @property
    def size(self) -> int:
        """Of the latent state, without the actions under way."""
        return self.problem.dx + self.problem.du + 2 * len(self.modes.decays)

    @property
    def depth(self) -> int:
        """How many past actions it needs. Rounding keeps that the same for all estimates near a whole delay."""
        return min(round(float(self.parameters.delay.max())) + 1, longest_delay(self.problem))

    @property
    def is_slow(self) -> bool:
        """Whether any actuator is half a step late."""
        return bool(np.max(self.parameters.lag + self.parameters.delay) >= 0.5)

    @property
    def gain(self) -> Array:
        """The actuators'. Trials fix its product with the sensors' far better than either, so that is the parameter."""
        return (1 + self.parameters.gain) / (1 + self.parameters.sensor_gain.mean())

    @property
    def rest(self) -> Array:
        return self.problem.u_init[0] + self.parameters.rest * self.units.action

    def first_state(self, depth: int = 0) -> Array:
        held, modes = self.gain * self.rest, np.zeros(self.parameters.poles.size)
        return jnp.concatenate([self.start, held, modes, jnp.tile(self.rest, depth)])

    def split(self, state: Array) -> list[Array]:
        return jnp.split(state, [self.problem.dx, self.problem.dx + self.problem.du, self.size])

    def recent(self, state: Array, u: Array) -> Array:
        """This step's action, and then the earlier ones."""
        return jnp.concatenate([u, self.split(state)[3]]).reshape(-1, len(u))

    def drive(self, state: Array, recent: Array) -> Array:
        """The action as it reaches the model."""
        p, ages = self.parameters, np.arange(len(recent))[:, None]
        whole = jnp.minimum(jnp.floor(p.delay), len(recent) - 2)
        taps = (ages == whole) * (1 + whole - p.delay) + (ages == whole + 1) * (p.delay - whole)
        return (p.lag * self.split(state)[1] + self.gain * jnp.sum(taps * recent, axis=0)) / (1 + p.lag)

    def _linear_features(self, state: Array, drive: Array) -> Array:
        (x, _, modes, _), units = self.split(state), self.units
        point = (jnp.concatenate([x, drive]) - units.centre) / jnp.concatenate([units.state, units.action])
        return jnp.concatenate([modes, jnp.ones(1), point])

    def features(self, state: Array, drive: Array, t: Array) -> Array:
        x, model = self.split(state)[0], self.error_model
        basis = [] if model is None else [self.erring[t] * model._basis(self.problem, self.fitted, x, drive, t)]
        return jnp.concatenate([self._linear_features(state, drive), *basis])

    def driven(self, state: Array, drive: Array, t: Array) -> Array:
        """The next latent state, without the actions under way."""
        (x, held, modes, _), p = self.split(state), self.parameters
        linear, basis = jnp.split(self.units.change[:, None] * p.weights, [self.size + 1], axis=1)
        after = self.problem.advance(x, drive, t)
        after += p.pace * (after - x) + linear @ self._linear_features(state, drive)
        if self.error_model is not None:
            after += jnp.asarray(self.erring)[t] * jnp.ravel(
                self.error_model._term(self.problem, self.fitted, p.physical, basis, x, drive, t, held)
            )
        (real, imaginary), (decays, frequencies, inputs) = modes.reshape(2, -1), self.modes
        kept, turn = jnp.exp(-decays * jnp.exp(p.poles[0])), frequencies + decays * p.poles[1]
        cosine, sine, push = kept * jnp.cos(turn), kept * jnp.sin(turn), matvec(inputs, drive - self.problem.u_init[0])
        modes = [cosine * real - sine * imaginary + push, sine * real + cosine * imaginary]
        return jnp.concatenate([after + jnp.asarray(self.offsets)[t], drive, *modes])

    def __call__(self, state: Array, u: Array, t: Array) -> Array:
        recent = self.recent(state, u)
        return jnp.concatenate([self.driven(state, self.drive(state, recent), t), recent[:-1].ravel()])

    def output(self, state: Array, t: Array) -> Array:
        p = self.parameters
        return (1 + p.sensor_gain) * self.problem.output(self.split(state)[0], t) + p.sensor_offset * self.units.output
