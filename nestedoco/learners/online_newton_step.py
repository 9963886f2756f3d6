"""The online Newton step (Hazan, Agarwal and Kale, 2007)."""

import math
from typing import Any

import attrs
import jax.numpy as jnp

from nestedoco.learners.base import Feedback, Learner, Setting, State, bound_terms, require_bounded, tuning
from nestedoco.numerics.curvature import DENSE_LIMIT, Dense
from nestedoco.numerics.linalg import norm, ratio
from nestedoco.sets.newton import metric, newton_step
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array


def _as_exp_concavity(value: Any) -> Array:
    return tuning(value, "exp_concavity")


@attrs.frozen(eq=False)
class OnlineNewtonStep(Learner):
    """Newton steps in a metric built from the gradients, on a set of finite diameter D in n dimensions.

        v ← argmin_u g·u + ½‖u − v‖²_H,    H = (2m_t/D²) I + Σ_{s≤t} g_s g_sᵀ/(2m_s)

    where m_t = max(1/α, D·max_{s≤t} ‖g_s‖). If exp(−α·loss) is concave for every loss, and only then, the regret is
    at most max(1/α, GD)·(1 + n·ln(max(1, αGD)·(1 + T/(4n)))). A round inverts an n × n matrix.

    Args:
        exp_concavity: α. By default 1/α is left out of m_t, which makes the rule unit-free; no bound is then claimed.
    """

    exp_concavity: Array = attrs.field(default=None, converter=_as_exp_concavity)

    def check(self, setting: Setting) -> None:
        require_bounded(self, setting, "bound the set, or use CoinBetting")
        if (size := setting.domain.size) > DENSE_LIMIT:
            raise InputError(f"OnlineNewtonStep takes points of up to {DENSE_LIMIT} entries, not {size}: use AdaGrad")

    def init(self, setting: Setting) -> State:
        least = 0.0 if self.exp_concavity is None else 1 / self.exp_concavity
        return State(setting.start, (jnp.zeros((len(setting.start),) * 2), jnp.zeros(()) + least))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        gradient, diameter = feedback.gradient, setting.domain.diameter_flat()
        products, scale = state.memory
        scale = jnp.maximum(scale, diameter * norm(gradient))
        products = products + jnp.outer(ratio(gradient, 2 * scale), gradient)
        own_norm = metric(Dense(products), ratio(2 * scale, diameter**2))
        return State(newton_step(setting.domain, state.point, gradient, own_norm).point, (products, scale))

    def regret_bound(self, setting: Setting, gradient_bound: float, *, distance: float | None = None) -> float:
        T, G, _, D = bound_terms(setting, gradient_bound, distance)
        if self.exp_concavity is None or math.isinf(D):
            return math.inf
        n, growth = setting.domain.size, max(1, self.exp_concavity * G * D)
        return float(growth / self.exp_concavity * (1 + n * math.log(growth * (1 + T / (4 * n)))))
