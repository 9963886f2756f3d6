"""Ader: an ensemble over step sizes, for comparators that drift (Zhang, Lu and Zhou, 2018)."""

import math

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import OPEN_HORIZON, Feedback, Learner, Setting, State, bound_terms, require_bounded
from nestedoco.learners.exponentiated_gradient import Hedge
from nestedoco.numerics.linalg import matvec, ratio
from nestedoco.numerics.tracing import each
from nestedoco.support.checks import number


@attrs.frozen(eq=False)
class Ader(Learner):
    """Run gradient descent with many step sizes, and play their mean under exponential weights.

    Expert k < K = 1 + ⌈log₂ √(2T)⌉ takes the step 2^k·D / √(2 Σ_{s≤t} ‖g_s‖²), so the set needs a finite diameter D.
    All see the one gradient at the mean. Against comparators u_t with Σ‖u_{t+1} − u_t‖ ≤ P, the regret is at most

        G√T · [ min_k ((D + 2P)/2^k + 2^k·D)/√2 + (1 + √ln K)·D ]

    which is of the order G√(TD(D + P)), though P is not known to the learner.
    """

    def check(self, setting: Setting) -> None:
        require_bounded(self, setting, "bound the set, or use CoinBetting")

    def init(self, setting: Setting) -> State:
        size = len(_multiples(setting))
        return State(setting.start, (jnp.tile(setting.start, (size, 1)), Hedge.empty((size,)), jnp.zeros(())))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        (experts, hedge, squares), gradient = state.memory, feedback.gradient
        hedge = hedge.after(matvec(experts - state.point, gradient))
        squares = squares + jnp.sum(gradient**2)
        steps = _multiples(setting) * ratio(setting.domain.diameter_flat(), jnp.sqrt(2 * squares))
        experts = each(setting.project, experts - steps[:, None] * gradient)
        weights = hedge.weights(jnp.full(len(steps), 1 / len(steps)))
        # The mean is in the set but for rounding.
        return State(setting.project(matvec(experts.T, weights)), (experts, hedge, squares))

    def regret_bound(
        self, setting: Setting, gradient_bound: float, *, distance: float | None = None, path_length: float = 0.0
    ) -> float:
        """See `Learner.regret_bound`. The comparator may move by `path_length` in all."""
        T, G, _, D = bound_terms(setting, gradient_bound, distance)
        P, multiples = number(path_length, "path_length"), _multiples(setting)
        if math.isinf(D):
            return math.inf
        best_expert = np.min((D + 2 * P) / multiples + multiples * D) / math.sqrt(2)
        return float(G * math.sqrt(T) * (best_expert + (1 + math.sqrt(math.log(len(multiples)))) * D))


def _multiples(setting: Setting) -> np.ndarray:
    """Powers of two, up to the one that suits a comparator which crosses the set in every round."""
    return 2.0 ** np.arange(1 + math.ceil(math.log2(2 * (setting.rounds or OPEN_HORIZON)) / 2))
