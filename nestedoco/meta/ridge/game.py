"""Bayesian regression as a nested game: x is the prior for a task, and x + y its posterior so far."""

from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp

from nestedoco.game.games import Ending, Episode
from nestedoco.learners.base import Feedback
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.meta.loop import ForecastingGame
from nestedoco.meta.ridge.belief import NOISE_DEGREES, Belief, Shape, as_belief, size_of
from nestedoco.meta.ridge.likelihoods import Categorical, Forecast, Normal, Scores
from nestedoco.numerics.points import flatten
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.whole_space import WholeSpace
from nestedoco.support.types import Array, Tree

BAYES_RULE = GradientDescent(1.0)
"""The inner learner. The game's gradient is the natural one, so a unit step along it is a Kalman update."""


class Boundary(NamedTuple):
    """What lies between an episode and the next.

    Attributes:
        ends_task: Whether the next episode is another task's.
        ratios: Of each feature and then the target: a standardised value z is next `ratios`·z + `shifts`.
        varying: Whether each feature will have varied by then.
    """

    ends_task: Array
    ratios: Array
    shifts: Array
    varying: Array


@attrs.frozen(eq=False, kw_only=True)
class Evidence(Feedback):
    """An episode's loss in full.

    Attributes:
        gram: For each output, the weighted sum of vvᵀ over the rows v = (1, features, target).
        losses: (2, candidates): the sums of each candidate's, on a task's first row and on its others.
    """

    gram: Array
    losses: Array
    rows: Array
    posterior: Belief
    boundary: Boundary


class _Sums(NamedTuple):
    gram: Array
    losses: Array


@attrs.frozen(eq=False)
class RidgeGame(ForecastingGame):
    """A round's data is a row of the design matrix and its target, both standardised."""

    likelihood: Normal | Categorical
    shape: Shape
    outer_set: ConvexSet = attrs.field(init=False)
    inner_set: ConvexSet = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        for name in "outer_set", "inner_set":
            object.__setattr__(self, name, WholeSpace(size_of(self.shape)))

    def _scores(self, x: Array, y: Array, design: Array) -> tuple[Belief, Scores, Array]:
        belief = as_belief(x + y, self.shape)
        pulls = jnp.sum(belief.covariances * design, axis=-1)
        variances = jnp.maximum(jnp.sum(pulls * design, axis=-1), 0)
        return belief, Scores(jnp.sum(belief.means * design, axis=-1), variances), pulls

    def forecast(self, x: Array, y: Array, data: Tree) -> Forecast:
        return self.likelihood.forecast(*self._scores(x, y, data[0])[:2])

    def begin(self, x: Tree, number: Array) -> _Sums:
        candidates, outputs, size = self.shape
        return _Sums(jnp.zeros((outputs, size + 1, size + 1)), jnp.zeros((2, candidates)))

    def round(self, world: _Sums, x: Tree, y: Tree, data: Tree, curved: bool) -> tuple[_Sums, Array, Feedback]:
        design, target = data
        belief, scores, pulls = self._scores(x, y, design)
        seen = self.likelihood.observe(belief, scores, target)
        gains = pulls / (1 + seen.precision * scores.variances)[..., None]
        loss = -jax.nn.logsumexp(jax.nn.log_softmax(belief.log_weights) + seen.log_likelihoods)
        gradient = Belief(
            gains * (seen.precision * scores.means - seen.shift)[..., None],
            (seen.precision[:, None] * gains)[..., None] * pulls[..., None, :],
            -(seen.log_likelihoods + loss),
            belief.opening,
            -seen.squares,
            -jnp.ones(()),
        )
        is_first = belief.degrees == NOISE_DEGREES
        row, last = jnp.append(design, 0.0), jnp.arange(len(design) + 1) == len(design)
        terms = jnp.outer(row, row), jnp.outer(row, last) + jnp.outer(last, row), jnp.outer(last, last)
        gram = sum(weight[:, None, None] * term for weight, term in zip(seen[:3], terms, strict=True))
        return (
            _Sums(world.gram + gram, world.losses + jnp.outer(jnp.array([is_first, ~is_first]), seen.losses)),
            loss,
            Feedback(flatten(gradient)),
        )

    def end(self, world: _Sums, x: Tree, y: Tree, episode: Episode) -> Ending:
        posterior, rows = as_belief(x + y, self.shape), as_belief(y, self.shape).degrees
        return Ending(Evidence(-y, **world._asdict(), rows=rows, posterior=posterior, boundary=episode.data))

    def needs_data(self, curved: bool) -> bool:
        return False
