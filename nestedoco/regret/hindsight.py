"""The best play in hindsight: the least mean loss over one x and each episode's own y, with a certificate."""

import attrs
import jax
import numpy as np

from nestedoco.game.episodes import as_data
from nestedoco.game.games import Episode, Game
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import float64
from nestedoco.regret.hindsight_search import Search
from nestedoco.support.checks import number
from nestedoco.support.status import Status
from nestedoco.support.types import Tree


@attrs.frozen(eq=False)
class Hindsight:
    """The best fixed outer play, with each episode's best fixed inner play.

    Attributes:
        loss: Their mean loss. The true minimum lies between `loss - gap` and `loss`.
        gap: Certified by convexity. Where a set is unbounded, it covers the points whose distance from these
            plays is within ten times their norm, and is infinite unless the search converged.
        losses: Each episode's mean loss, (N,).
        outer_play: The best x.
        inner_plays: Each episode's best y, (N, ...).
        status: "converged", "inaccurate" or "not convex".
    """

    loss: float
    gap: float
    losses: np.ndarray
    outer_play: Tree
    inner_plays: Tree
    status: Status


@float64
def solve(
    game: Game,
    episodes: Episode,
    *,
    x: np.ndarray | None = None,
    ys: np.ndarray | None = None,
    fixed: np.ndarray | None = None,
    tolerance: float,
    progress: bool | None,
) -> Hindsight:
    """Minimise from flat starts x and ys: over both, or over the ys alone, given `fixed` outer plays by episode."""
    x = flatten(game.outer_set.center) if x is None else x
    ys = np.tile(flatten(game.inner_set.center), (len(episodes.length), 1)) if ys is None else ys
    with np.errstate(all="ignore"):  # a trial point may leave the loss's domain; it is then rejected
        search = Search(game, jax.device_put(episodes), x[None], ys, fixed, float(number(tolerance, "tolerance")))
        search.run(progress)
    best, gap = search.best, search.gap
    if gap < -1e-7 * search.scale:
        remedy = "A lower bound that convexity guarantees was broken: the loss is not jointly convex in x and y."
        status, gap = Status(False, "not convex", remedy), np.inf
    elif search.converged:
        status = Status(True, "converged", "The optimum in hindsight is certified to within its gap.")
    else:
        known = "known only to" if search.bounded else "not certified, and may not exist. Nearby plays gain at most"
        remedy = "Smooth any kinks in the loss, bound the sets, or accept a larger tolerance."
        status = Status(False, "inaccurate", f"The optimum in hindsight is {known} {gap:.2g}. {remedy}")
        gap = gap if search.bounded else np.inf
    return Hindsight(
        loss=float(best.losses.mean()),
        gap=max(gap, 0.0),
        losses=best.losses,
        outer_play=unflatten(best.x[0] if fixed is None else fixed, game.outer_set.center),
        inner_plays=unflatten(best.ys, game.inner_set.center),
        status=status,
    )


def hindsight(game: Game, data: Tree, *, tolerance: float = 1e-7, progress: bool | None = None) -> Hindsight:
    """The best x for all episodes, with the best y for each.

    Args:
        game: Its loss must be jointly convex; the gap means nothing otherwise.
        data: As for `run`.
        tolerance: The gap to reach, relative to the size of the loss.
        progress: Whether a long search shows a progress bar. By default it does on a terminal.
    """
    data = as_data(data, ["episodes", "rounds"])
    count, rounds = jax.tree.leaves(data)[0].shape[:2]
    episodes = Episode(np.arange(count), data, np.full(count, rounds))
    return solve(game, episodes, tolerance=tolerance, progress=progress)
