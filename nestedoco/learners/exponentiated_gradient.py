"""Exponentiated gradient, on simplices (Kivinen and Warmuth, 1997)."""

import math
from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import Feedback, Learner, Setting, State, as_step, bound_terms
from nestedoco.numerics.linalg import ratio
from nestedoco.sets.product import Power
from nestedoco.sets.simplex import Simplex
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array


class Hedge(NamedTuple):
    """Exponential weights along the last axis.

    With K = ln(1/min prior), a_t the spread of round t's losses and S = Σ a_t², the self-tuning step is 2√(K/S).
    Round t then costs at most min(η_{t−1} a_t²/8, a_t), the prior costs K/η_T, and the sum is at most (1 + √K)√S.
    """

    totals: Array
    squares: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Hedge":
        return cls(jnp.zeros(shape), jnp.zeros((*shape[:-1], 1)))

    def after(self, losses: Array) -> "Hedge":
        losses = losses - jnp.min(losses, axis=-1, keepdims=True)  # a common part would only cost precision
        return Hedge(self.totals + losses, self.squares + jnp.max(losses, axis=-1, keepdims=True) ** 2)

    def weights(self, prior: Array, step: Array = None) -> Array:
        if step is None:
            step = 2 * jnp.sqrt(ratio(jnp.abs(jnp.log(jnp.min(prior, axis=-1, keepdims=True))), self.squares))
        return jax.nn.softmax(jnp.log(prior) - step * self.totals)


@attrs.frozen(eq=False)
class ExponentiatedGradient(Learner):
    """Multiplicative weights, on a `Simplex` or a `Power` of them: v ∝ prior · exp(−η_t Σ_{s≤t} g_s).

    The prior is the start. With K = ln(1/min prior), which is ln n from the center, the regret on one simplex is at
    most (1 + √K)·G√(2T) when self-tuning, and K/η + ηG²T/4 with a fixed step. A weight of zero could never grow,
    so a start on the boundary gives way to the uniform prior, at the cost of one more round's regret.

    Args:
        step: η. By default η_t = 2√(K / Σ_{s≤t} (max g_s − min g_s)²), for each simplex apart.
    """

    step: Array = attrs.field(default=None, converter=as_step)

    def check(self, setting: Setting) -> None:
        _rows(setting)

    def init(self, setting: Setting) -> State:
        return State(setting.start, Hedge.empty(_rows(setting).shape))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        prior = _prior(_rows(setting))
        hedge = state.memory.after(feedback.gradient.reshape(prior.shape))
        return State(hedge.weights(prior, self.step).ravel(), hedge)

    def regret_bound(self, setting: Setting, gradient_bound: float, *, distance: float | None = None) -> float:
        T, G, _, _ = bound_terms(setting, gradient_bound, distance)
        start = np.asarray(_rows(setting))
        prior = _prior(start)
        K, first_round = np.abs(np.log(prior.min(axis=1))), G * np.linalg.norm(start - prior)
        if self.step is None:
            return float(first_round + np.linalg.norm(1 + np.sqrt(K)) * G * math.sqrt(2 * T))
        return float(first_round + K.sum() / self.step + self.step * G**2 * T / 4)


def _rows(setting: Setting) -> Array:
    """The start, with a row for each simplex."""
    factor = setting.domain
    while isinstance(factor, Power):
        factor = factor.factor
    if not isinstance(factor, Simplex):
        raise InputError(f"ExponentiatedGradient needs a Simplex or a Power of them, not {type(factor).__name__}")
    return setting.start.reshape(-1, factor.size)


def _prior(start: Array) -> Array:
    library = np if isinstance(start, np.ndarray) else jnp
    return library.where(start.min(axis=1, keepdims=True) > 0, start, 1 / start.shape[1])
