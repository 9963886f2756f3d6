"""A strongly adaptive learner: the geometric covering of Daniely, Gonen and Shalev-Shwartz (2015)."""

import math
from typing import NamedTuple

import attrs
import jax.numpy as jnp

from nestedoco.learners.base import OPEN_HORIZON, Feedback, Learner, Setting, State, bound_terms, require_bounded
from nestedoco.numerics.linalg import matvec, norm, ratio
from nestedoco.numerics.tracing import each
from nestedoco.support.checks import count
from nestedoco.support.types import Array

_COVERING = math.hypot(1, 1 + math.sqrt(2))  # bounds Σ√(length) / √n over the experts' lives that cover n rounds


class _Memory(NamedTuple):
    experts: Array
    squares: Array  # by expert, since it last restarted: Σ‖g‖², the regret R to it, and the sum C of R's changes' sizes
    regrets: Array
    variations: Array
    largest: Array  # of the gradient norms
    rounds: Array


def potential(regret: Array, variation: Array) -> Array:
    """AdaNormalHedge's Φ(R, C) − 1, where Φ = exp(R₊²/(3C))."""
    return jnp.expm1(ratio(jnp.maximum(regret, 0) ** 2, 3 * variation))


def weight(regret: Array, variation: Array) -> Array:
    return (potential(regret + 1, variation + 1) - potential(regret - 1, variation + 1)) / 2


@attrs.frozen(eq=False)
class StronglyAdaptive(Learner):
    """Low regret on every interval of rounds at once, from K = 1 + ⌈log₂ T⌉ copies of self-tuning gradient descent.

    Copy k forgets its step size and its weight every 2^k rounds. The play is the copies' mean under the weights of
    AdaNormalHedge (Luo and Schapire, 2015), in units of the set's diameter D times the largest gradient so far. On
    every interval of n rounds, the regret against that interval's best point is at most

        GD · (1 + 2.62·(√2 + √(3 ln(1 + 1.5·KT)))·√n)
    """

    def check(self, setting: Setting) -> None:
        require_bounded(self, setting, "bound the set, or use CoinBetting")

    def init(self, setting: Setting) -> State:
        zeros = jnp.zeros(_experts(setting))
        experts = jnp.tile(setting.start, (len(zeros), 1))
        return State(setting.start, _Memory(experts, zeros, zeros, zeros, jnp.zeros(()), jnp.zeros((), int)))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        past, gradient, diameter = state.memory, feedback.gradient, setting.domain.diameter_flat()
        largest, squares = jnp.maximum(past.largest, norm(gradient)), past.squares + jnp.sum(gradient**2)
        latest = ratio(matvec(state.point - past.experts, gradient), largest * diameter)
        # The sums change to the new unit, and this round's part counts as if its gradient were clipped to the old.
        shrink = ratio(past.largest, largest)
        regrets, variations = shrink * (past.regrets + latest), shrink * (past.variations + jnp.abs(latest))
        experts = each(setting.project, past.experts - ratio(diameter, jnp.sqrt(2 * squares))[:, None] * gradient)

        restarts = (past.rounds + 1) % 2 ** jnp.arange(len(experts)) == 0
        squares, regrets, variations = (jnp.where(restarts, 0.0, sums) for sums in (squares, regrets, variations))
        weights = weight(regrets, variations)  # the first copy has always just restarted, so they are not all zero
        point = setting.project(matvec(experts.T, weights / jnp.sum(weights)))  # in the set but for rounding
        return State(point, _Memory(experts, squares, regrets, variations, largest, past.rounds + 1))

    def regret_bound(
        self, setting: Setting, gradient_bound: float, *, distance: float | None = None, length: int | None = None
    ) -> float:
        """See `Learner.regret_bound`. Given a `length`, the bound is for every interval of that many rounds."""
        T, G, _, D = bound_terms(setting, gradient_bound, distance)
        rounds = T if length is None else count(length, "length", most=T)
        weighing = math.sqrt(3 * math.log1p(1.5 * _experts(setting) * T))
        return G * D * (1 + _COVERING * (math.sqrt(2) + weighing) * math.sqrt(rounds)) if math.inf > D else D


def _experts(setting: Setting) -> int:
    return 1 + math.ceil(math.log2(setting.rounds or OPEN_HORIZON))
