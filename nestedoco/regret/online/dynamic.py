"""Regret against a comparator that moves."""

import jax
import numpy as np

from nestedoco.game.online import OnlineRun
from nestedoco.numerics.points import as_point, flatten_rows, unflatten
from nestedoco.numerics.tracing import float64, stack
from nestedoco.regret import hindsight_kernels as kernels
from nestedoco.regret.online.result import OnlineRegret, require_online
from nestedoco.regret.online.windows import losses_at
from nestedoco.support.checks import InputError, number
from nestedoco.support.status import Status
from nestedoco.support.types import Tree

_GIVEN = Status(True, "converged", "The comparators were given, so the regret is exact.")
_OUTSIDE = 1e-6  # how far a comparator may be from the set, relative to the largest entry: a solver's error


def _as_rows(comparators: Tree, run: OnlineRun) -> np.ndarray:
    domain = run._game.inner_set
    is_tree = not jax.tree_util.treedef_is_leaf(jax.tree.structure(domain.center))
    if is_tree and isinstance(comparators, list) and len(comparators) == len(run.losses):
        comparators = stack([as_point(point, domain.center, "each comparator") for point in comparators])
    try:
        rows = flatten_rows(as_point(comparators, run.plays, "comparators"))
    except InputError as error:
        raise InputError(str(error).replace("the set's points have", "one for each round would have")) from None
    nearest = np.asarray(kernels.project(domain, rows))
    distances = np.linalg.norm(rows - nearest, axis=1)
    if (outside := distances > _OUTSIDE * np.abs([nearest, flatten_rows(run.plays)]).max()).any():
        raise InputError(f"comparator {outside.argmax()} is outside the set, by {distances[outside.argmax()]:.3g}")
    return rows


@float64
def dynamic_regret(
    run: OnlineRun,
    comparators: Tree = None,
    *,
    path_length: float | None = None,
    tolerance: float = 1e-6,
    progress: bool | None = None,
) -> OnlineRegret:
    """Regret against a sequence of points u_t in the set: a given one, or the best with Σ‖u_{t+1} − u_t‖ ≤ P.

    The whole curve is against that one sequence.

    Args:
        run: From `online`.
        comparators: A point for each round, in the form of `run.plays`.
        path_length: P, in place of `comparators`. It may be infinite. The loss must be convex.
        tolerance: The best sequence's gap, relative to the size of the loss.
        progress: Whether a long search shows a progress bar. By default it does on a terminal.
    """
    require_online(run, "dynamic_regret")
    if (comparators is None) == (path_length is None):
        raise InputError("dynamic_regret needs either comparators or a path_length, and not both")
    if path_length is None:
        rows, gap, status = _as_rows(comparators, run), 0.0, _GIVEN
    else:
        from nestedoco.regret.online.path import best_path  # cvxpy takes a second to import

        budget = np.inf if np.array_equal(path_length, np.inf) else float(number(path_length, "path_length"))
        rows, gap, status = best_path(run, budget, float(number(tolerance, "tolerance")), progress)
    losses = losses_at(run, rows)[0]
    if not np.isfinite(losses).all():
        raise InputError(f"the loss is not finite at comparator {np.isfinite(losses).argmin()}")
    points = unflatten(rows, run._game.inner_set.center)
    return OnlineRegret("dynamic", np.cumsum(run.losses - losses), gap, points, (0, len(rows)), status)
