"""The outer learner's view of an episode: its loss once the inner play has made its best response."""

import jax
import jax.numpy as jnp

from nestedoco.game.games import Episode, Game
from nestedoco.numerics.curvature import Quadratic
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import while_loop
from nestedoco.sets.newton import damping_weights, metric, newton_step
from nestedoco.support.types import Array, Tree

_NEWTON_STEPS = 8
_HALVINGS = 20


def _best_response(game: Game, x: Tree, y: Tree, episode: Episode) -> Tree:
    """The inner play that is best for the whole episode, roughly, by a few damped Newton steps from y."""
    domain = game.inner_set
    weights, spans = damping_weights(domain)

    def loss(vector: Array) -> Array:
        return game.episode_loss(x, unflatten(vector, y), episode)

    def improve(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        vector, _, steps = carry
        value, gradient = jax.value_and_grad(loss)(vector)
        # Just enough damping to keep the step finite where the loss is flat.
        shift = 1e-6 * jnp.sqrt(jnp.sum(spans * gradient**2)) * weights
        local = metric(game.inner_curvature(x, unflatten(vector, y), episode), shift)
        target = newton_step(domain, vector, gradient, local, accuracy=1e-3)
        step = target.point - vector
        descent, predicted = jnp.sum(gradient * step), jnp.sum((gradient + target.gradient) * step) / 2

        def halve(tried: tuple[Array, Array]) -> tuple[Array, Array]:
            return tried[0] / 2, loss(vector + tried[0] / 2 * step) - value

        length, change = while_loop(
            lambda tried: ~(tried[1] <= 0.1 * tried[0] * descent) & (tried[0] > 0.5**_HALVINGS),
            halve,
            (jnp.array(2.0), jnp.array(jnp.inf)),
        )
        # A loss that did what its quadratic model predicted is at that model's minimum.
        settled = (jnp.abs(change - predicted) <= 1e-3 * jnp.abs(predicted)) | ~(change < 0)
        return jnp.where(change < 0, vector + length * step, vector), settled, steps + 1

    first = (flatten(y), jnp.array(False), 0)
    return unflatten(while_loop(lambda c: ~c[1] & (c[2] < _NEWTON_STEPS), improve, first)[0], y)


def outer_quadratic(game: Game, x: Tree, y: Tree, episode: Episode) -> Quadratic:
    """A model of x ↦ min_y loss(x, y). The curvature holds y fixed, and so errs on the safe side."""
    best = _best_response(game, x, y, episode)
    gradient = flatten(jax.grad(game.episode_loss)(x, best, episode))
    return Quadratic(gradient, game.outer_curvature(x, best, episode))
