"""How a target bears on a linear score. Each example comes down to a Gaussian observation of that score."""

from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from nestedoco.meta.ridge.belief import Belief
from nestedoco.numerics.tracing import Node
from nestedoco.support.types import Array


class Scores(NamedTuple):
    """Each candidate's belief about one example's scores, (candidates, outputs)."""

    means: Array
    variances: Array


class Forecast(NamedTuple):
    """The score of the prediction, (outputs,), and for a number the scale of its error."""

    score: Array
    deviation: Array


class Observation(NamedTuple):
    """An example as the factor exp(−½·precision·s² + shift·s − ½·square) in each output's score s.

    Attributes:
        losses: Of each candidate's prediction.
        log_likelihoods: Of the target, under each candidate.
        squares: What the example adds to each candidate's estimate of the noise.
    """

    precision: Array
    shift: Array
    square: Array
    losses: Array
    log_likelihoods: Array
    squares: Array


def _mixed(belief: Belief, scores: Scores) -> Scores:
    """The mixture's mean and variance."""
    weights = jax.nn.softmax(belief.predictive_log_weights)[:, None]
    mean = jnp.sum(weights * scores.means, axis=0)
    return Scores(mean, jnp.sum(weights * (scores.variances + (scores.means - mean) ** 2), axis=0))


@attrs.frozen
class Normal(Node):
    """A number with normal noise, whose variance may differ by task. The forecast is then Student's t."""

    def forecast(self, belief: Belief, scores: Scores) -> Forecast:
        noise = (belief.squares / belief.degrees)[:, None]
        mean, variance = _mixed(belief, Scores(scores.means, noise * (1 + scores.variances)))
        return Forecast(mean, jnp.sqrt(variance[0]))

    def observe(self, belief: Belief, scores: Scores, target: Array) -> Observation:
        widening = 1 + scores.variances[:, 0]
        squares = (target - scores.means[:, 0]) ** 2 / widening
        density = -(jnp.log(widening * belief.squares) + (belief.degrees + 1) * jnp.log1p(squares / belief.squares)) / 2
        return Observation(jnp.ones(1), target[None], target[None] ** 2, squares * widening, density, squares)


def _moderated(scores: Scores) -> tuple[Array, Array]:
    """Log probabilities averaged over the scores' uncertainty, and the factor by which that flattens each score.

    This is MacKay's (1992) probit approximation, with each class set against the mean of the others. A single output
    is set against a class whose score is 0.
    """
    means, variances = scores
    if means.shape[-1] == 1:
        means, variances = (jnp.concatenate([jnp.zeros_like(part), part], axis=-1) for part in scores)
    others = (jnp.sum(variances, axis=-1, keepdims=True) - variances) / (means.shape[-1] - 1)
    factors = jax.lax.rsqrt(1 + np.pi / 8 * (variances + others))
    return jax.nn.log_softmax(factors * (means - jnp.mean(means, axis=-1, keepdims=True))), factors


@attrs.frozen
class Categorical(Node):
    """A class, by assumed-density filtering: it is observed as the Gaussian that moves the belief alike."""

    def forecast(self, belief: Belief, scores: Scores) -> Forecast:
        logs = logsumexp(belief.predictive_log_weights[:, None] + _moderated(scores)[0], axis=0)
        return Forecast(logs[1:] - logs[0] if scores.means.shape[1] == 1 else logs, jnp.zeros(()))

    def observe(self, belief: Belief, scores: Scores, target: Array) -> Observation:
        outputs = scores.means.shape[1]
        shares = jnp.stack([1 - target, target]) if outputs == 1 else jnp.arange(outputs) == target
        mean, variance = mixed = _mixed(belief, scores)
        logs, factors = _moderated(mixed)
        chances = jnp.exp(logs)
        gradient = (factors * (shares - chances))[-outputs:]
        curvature = (factors**2 * chances * (1 - chances))[-outputs:]
        precision = curvature / (1 - curvature * variance)  # the product is under 2/π
        shift = precision * mean + gradient * (1 + precision * variance)
        log_likelihoods = jnp.sum(shares * _moderated(scores)[0], axis=-1)
        return Observation(
            precision, shift, jnp.zeros(outputs), -log_likelihoods, log_likelihoods, jnp.ones_like(belief.squares)
        )
