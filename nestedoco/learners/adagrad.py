"""Diagonal AdaGrad (Duchi, Hazan and Singer, 2011)."""

import math

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import Feedback, Learner, Setting, State, as_step, bound_terms, require_bounded
from nestedoco.numerics.curvature import Diagonal
from nestedoco.numerics.linalg import ratio
from nestedoco.numerics.tracing import compiled, cond
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.newton import metric, newton_step
from nestedoco.support.types import Array


@attrs.frozen(eq=False)
class AdaGrad(Learner):
    """Gradient descent with a step for each coordinate, projected in the norm that those steps define.

        v ← argmin_u g·u + ½ Σ_i (u_i − v_i)² √S_i / η_i,    S_i = Σ_{s≤t} g_{s,i}²

    With w_i the set's width along coordinate i, the regret is at most Σ_i (w_i²/(2η_i) + η_i) √S_i. By default that
    is at most √2·‖w‖G√T, and far less where gradients are sparse or ill-scaled. It suits boxes best: on other
    sets ‖w‖ exceeds the diameter, and the projection is iterative.

    Args:
        step: η, for every coordinate. By default η_i = w_i/√2, which needs a bounded set.
    """

    step: Array = attrs.field(default=None, converter=as_step)

    def check(self, setting: Setting) -> None:
        if self.step is None:
            require_bounded(self, setting, "give it a step, bound the set, or use CoinBetting")

    def init(self, setting: Setting) -> State:
        return State(setting.start, jnp.zeros_like(setting.start))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        domain = setting.domain
        steps = domain.widths_flat() / math.sqrt(2) if self.step is None else self.step
        gradient = jnp.where(steps > 0, feedback.gradient, 0.0)  # where the set is flat, nothing can be gained
        squares = state.memory + gradient**2
        weights = ratio(jnp.sqrt(squares), steps)
        point = cond(
            jnp.all(domain.pool_flat(weights) == weights),  # then the Euclidean projection is the right one
            lambda: setting.project(state.point - ratio(gradient, weights)),
            lambda: newton_step(domain, state.point, gradient, metric(Diagonal(weights))).point,
        )
        return State(point, squares)

    def regret_bound(self, setting: Setting, gradient_bound: float, *, distance: float | None = None) -> float:
        T, G, _, D = bound_terms(setting, gradient_bound, distance)
        if math.isinf(D):
            return math.inf
        widths = np.asarray(_widths(setting.domain))
        factors = math.sqrt(2) * widths if self.step is None else widths**2 / (2 * self.step) + self.step
        return math.hypot(*factors) * G * math.sqrt(T)


@compiled
def _widths(domain: ConvexSet) -> Array:
    return domain.widths_flat()
