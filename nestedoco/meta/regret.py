"""Task-averaged regret, against each task's own best parameters."""

import attrs
import numpy as np

from nestedoco.game.episodes import pad, padded_size
from nestedoco.game.games import Episode, LossGame
from nestedoco.learners.base import Setting
from nestedoco.meta.game import Shifted
from nestedoco.meta.learn import MetaResult
from nestedoco.meta.spread import LearnedSpread
from nestedoco.numerics.points import flatten, flatten_rows, unflatten
from nestedoco.numerics.tracing import stack
from nestedoco.regret.hindsight import solve
from nestedoco.sets.ball import Ball
from nestedoco.sets.box import space_of
from nestedoco.support.status import Status
from nestedoco.support.types import Tree


@attrs.frozen(eq=False)
class TaskRegret:
    """How much more each task lost, per example, than its own best parameters would have.

    Attributes:
        by_task: (N,).
        best: Each task's best parameters, (N, ...).
        spread: D*, the farthest that any of them lies from their mean.
        bound: On `average`, of the form D*·G/√T + D·G/√N, with G the largest gradient of the run. It needs a
            convex loss. Infinite for a baseline, for `meta_ridge`, and for learners without such a bound.
        status: That of the search for the best parameters.
    """

    by_task: np.ndarray
    best: Tree
    spread: float
    bound: float
    status: Status

    @property
    def average(self) -> float:
        """The mean of `by_task`."""
        return float(self.by_task.mean())


def task_regret(result: MetaResult, *, radius: float | None = None) -> TaskRegret:
    """Compare a pass over the tasks with each task's own best parameters.

    Args:
        result: From `meta_learn` or `meta_ridge`, with a convex loss.
        radius: Seek them only this near the learned initialisation. Give it where a task has no best parameters,
            as with a logistic loss on separable examples.
    """
    model, lengths = result.model, np.array(list(map(len, result.losses)))
    space, center = space_of(model.initial), flatten(model.initial)
    game = LossGame(Shifted(model.loss), space, space if radius is None else Ball(space.center, radius))
    sizes = np.array([padded_size(int(length), None) for length in lengths])
    best, least, statuses = np.tile(center, (len(lengths), 1)), np.zeros(len(lengths)), []
    for size in np.unique(sizes):  # tasks of like length together, so that one long task does not pad them all
        group = np.flatnonzero(sizes == size)
        episodes = stack([pad(Episode(k, (result._tasks[k],), lengths[k]), size) for k in group])
        found = solve(game, episodes, fixed=best[group], tolerance=1e-7, progress=False)
        best[group] += flatten_rows(found.inner_plays)
        least[group] = found.losses
        statuses.append(found.status)

    spread = float(np.linalg.norm(best - best.mean(axis=0), axis=1).max())
    bound, G = np.inf, result._largest_gradient
    if result._outer is not None and isinstance(model._learner, LearnedSpread):
        start = flatten(result._start)
        distance = float(np.linalg.norm(best.mean(axis=0) - start))
        outer = result._outer.regret_bound(Setting(space, start, len(lengths)), G, distance=distance)
        bound = outer / len(lengths) + model._learner.task_averaged_bound(lengths, G, spread)
    by_task = np.array([losses.mean() for losses in result.losses]) - least
    return TaskRegret(by_task, unflatten(best, model.initial), spread, bound, min(statuses, key=lambda s: s.ok))
