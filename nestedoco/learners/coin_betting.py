"""Parameter-free learning by betting on the gradients (Orabona and Pál, 2016)."""

import math
from typing import Any, NamedTuple

import attrs
import jax.numpy as jnp
from jax.scipy.special import gammaln

from nestedoco.learners.base import Feedback, Learner, Setting, State, as_scale, bound_terms, tuning
from nestedoco.numerics.linalg import norm, ratio
from nestedoco.support.types import Array


class _Memory(NamedTuple):
    outcomes: Array  # θ
    largest: Array  # h
    rounds: Array
    past_leash: Array  # the unit directions in which the bet was cut back, or zeros
    past_set: Array


def _as_gradient_bound(value: Any) -> Array:
    return tuning(value, "gradient_bound")


@attrs.frozen(eq=False)
class CoinBetting(Learner):
    """Krichevsky–Trofimov betting, which needs no step, no bounded set and no bound on the gradients.

    After t rounds, with h the largest gradient norm so far, θ minus the sum of the gradients and x = θ/h, it plays

        project(start + ε·W·x/(t + 1)),    W = 2^t · Beta((t + 1 + ‖x‖)/2, (t + 1 − ‖x‖)/2) / π

    A gradient enters θ clipped to the h from before it, and without any part that would push the bet further out
    of the set. The regret is at most G·(ε + R√(T·ln(1 + 25T²R²/ε²))), plus the price of not knowing G:

    - GD on a bounded set.
    - G·(ε√T + R + R³/(3ε²)) on an unbounded one. There, play t is kept on a leash of ε√t from the start, since one
      large gradient could otherwise cost without limit.
    - Nothing if `gradient_bound` is given and holds. It then takes the place of G.

    Args:
        scale: ε, a guess at the comparator's distance. By default the set's diameter, or 1 if that is infinite.
        gradient_bound: The first h. It removes the leash, so that the plays can grow exponentially.
    """

    scale: Array = attrs.field(default=None, converter=as_scale)
    gradient_bound: Array = attrs.field(default=None, converter=_as_gradient_bound, kw_only=True)

    def init(self, setting: Setting) -> State:
        nothing, zero = jnp.zeros_like(setting.start), jnp.zeros(())
        largest = zero if self.gradient_bound is None else zero + self.gradient_bound
        return State(setting.start, _Memory(nothing, largest, zero, nothing, nothing))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        past, size = state.memory, norm(feedback.gradient)
        largest, t = jnp.maximum(past.largest, size), past.rounds + 1
        # Before the first gradient nothing is staked, so that one needs no clipping.
        gradient = feedback.gradient * jnp.where(past.largest > 0, ratio(past.largest, largest), 1.0)
        for outward in past.past_set, past.past_leash:
            gradient -= jnp.minimum(jnp.sum(gradient * outward), 0) * outward
        outcomes = past.outcomes - gradient

        diameter = setting.domain.diameter_flat()
        scale = jnp.where(jnp.isinf(diameter), 1.0, diameter) if self.scale is None else self.scale
        leash = jnp.where(jnp.isinf(diameter) & (self.gradient_bound is None), scale * jnp.sqrt(t + 1), jnp.inf)
        lead, direction = ratio(norm(outcomes), largest), ratio(outcomes, norm(outcomes))
        stake = scale * _wealth(t, lead) * lead / (t + 1)
        bet = setting.start + jnp.minimum(stake, leash) * direction
        point = setting.project(bet)
        excess = norm(bet - point)
        outside = excess > 1e-13 * norm(bet)  # a projection's rounding error has no direction
        past_set = jnp.where(outside, ratio(bet - point, excess), 0.0)
        return State(point, _Memory(outcomes, largest, t, jnp.where(stake > leash, direction, 0.0), past_set))

    def regret_bound(self, setting: Setting, gradient_bound: float, *, distance: float | None = None) -> float:
        T, G, R, D = bound_terms(setting, gradient_bound, distance)
        if math.isinf(R) or D == 0:
            return R
        scale = self.scale or (D if math.isfinite(D) else 1.0)
        known = self.gradient_bound or 0.0
        betting = max(G, known) * (scale + R * math.sqrt(T * math.log1p((5 * T * R / scale) ** 2)))
        if known >= G:
            return float(betting)
        if known or math.isfinite(D):
            return float(betting + G * D)
        return float(betting + G * (scale * math.sqrt(T) + R + R**3 / (3 * scale**2)))


def _wealth(t: Array, lead: Array) -> Array:
    """W, the least that a unit of wealth has become after t coins that sum to `lead`."""
    log_beta = gammaln((t + 1 + lead) / 2) + gammaln((t + 1 - lead) / 2) - gammaln(t + 1)
    return jnp.exp(t * math.log(2) + log_beta) / math.pi
