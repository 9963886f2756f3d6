"""The compiled pieces of the hindsight problem: values, gradients, metrics, steps and gaps.

Each level's plays are rows of flat vectors: one row for x, and one per episode for y.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from nestedoco.game.games import Episode, Game
from nestedoco.numerics import linalg
from nestedoco.numerics.curvature import Curvature
from nestedoco.numerics.points import unflatten
from nestedoco.numerics.tracing import compiled, cond, each, scan
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.newton import Metric, Step, metric, newton_step
from nestedoco.support.types import Array, Tree


def _on_rows(game: Game, method: Callable[..., Tree]) -> Callable[[Array, Array, Episode], Tree]:
    return lambda x, y, episode: method(
        unflatten(x, game.outer_set.center), unflatten(y, game.inner_set.center), episode
    )


@compiled
def evaluate(game: Game, episodes: Episode, xs: Array, ys: Array) -> tuple[Array, Array, Array]:
    """Each episode's loss at its own row of xs and of ys, and its gradients in both."""
    # One episode at a time stays in the cache, and is several times faster than all at once.
    one = jax.value_and_grad(_on_rows(game, game.episode_loss), (0, 1))
    losses, (in_xs, in_ys) = each(one, xs, ys, episodes, batch=1)
    return losses, in_xs, in_ys


@compiled
def curvatures(game: Game, episodes: Episode, xs: Array, ys: Array) -> tuple[Curvature, Curvature]:
    """The diagonal blocks of the Hessian of the mean loss in x, and of each episode's loss in its y."""
    inner = each(_on_rows(game, game.inner_curvature), xs, ys, episodes, batch=1)

    def add(total: Curvature, row: tuple[Array, Array, Episode]) -> tuple[Curvature, None]:
        more = _on_rows(game, game.outer_curvature)(*row)
        return jax.tree.map(jnp.add, total, more), None

    outer = scan(add, game.zero_outer_curvature(), (xs, ys, episodes))[0]
    return jax.tree.map(lambda leaf: leaf[None] / len(ys), outer), inner


@compiled
def gaps(domain: ConvexSet, plays: Array, gradients: Array, reach: Array) -> Array:
    """For each row, how far a convex function with that gradient can fall below its value at that play.

    In an unbounded set, only the points in an ellipsoid around the play count, whose semi-axes are `reach`.
    """

    def bounded(play: Array, gradient: Array) -> Array:
        return jnp.sum(gradient * play) + domain.support_flat(-gradient)

    def within_reach(play: Array, gradient: Array) -> Array:
        # What the projection removes from a step is normal to the set, and so cannot help any comparator.
        size = linalg.ratio(jnp.min(reach), linalg.norm(gradient))
        step = play - domain.project_flat(play - size * gradient)
        return jnp.sum(gradient * step) + linalg.ratio(linalg.norm(reach * step), size)

    unbounded = jnp.isinf(domain.diameter_flat())
    return cond(unbounded, lambda: each(within_reach, plays, gradients), lambda: each(bounded, plays, gradients))


@compiled
def metrics(domain: ConvexSet, reach: Array, curvature: Curvature, gap: Array) -> Metric:
    """Each row's metric. It is damped in proportion to the gap, which keeps steps finite where losses are flat."""
    widths = domain.widths_flat()
    widths = jnp.where(jnp.isinf(widths), reach, widths)
    shift = linalg.ratio(1e-3 * gap / len(widths), widths**2)
    return jax.vmap(metric, (0, None))(curvature, shift)


@compiled
def step(domain: ConvexSet, metrics: Metric, plays: Array, gradients: Array, normals: Array) -> Step:
    """A projected gradient step of each row, in its metric."""

    def one(local: Metric, play: Array, gradient: Array, normal: Array) -> Step:
        return newton_step(domain, play, gradient, local, normal=normal, accuracy=1e-3, sweeps=20)

    return each(one, metrics, plays, gradients, normals, batch=1)  # so that each row stops when it is done


@compiled
def project(domain: ConvexSet, plays: Array) -> Array:
    return each(domain.project_flat, plays)


@compiled
def supporting_planes(domain: ConvexSet, plays: Array, outwards: Array) -> tuple[Array, Array]:
    """For each row, an outward normal n of the set, about that direction's unit vector, and max n·(v − play) in it.

    A short direction is mostly round-off. Projecting from far along it gives a normal that is true all the same.
    """

    def plane(play: Array, outward: Array) -> tuple[Array, Array]:
        length = linalg.norm(outward)
        far = play + linalg.ratio(length + linalg.norm(play), length) * outward
        nearest = domain.project_flat(far)
        normal = linalg.ratio(far - nearest, linalg.norm(far - play))
        return normal, jnp.sum(normal * (nearest - play))

    return each(plane, plays, outwards)


@compiled
def bounding_box(domain: ConvexSet) -> tuple[Array, Array]:
    """The least and the largest value of each coordinate."""

    def ends(k: Array) -> tuple[Array, Array]:
        axis = (jnp.arange(domain.size) == k).astype(float)
        return -domain.support_flat(-axis), domain.support_flat(axis)

    return each(ends, jnp.arange(domain.size))
