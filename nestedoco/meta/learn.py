"""Meta-learning over a stream of tasks, and its baselines."""

from collections.abc import Iterable, Mapping

import attrs
import jax
import numpy as np

from nestedoco.game.games import Game
from nestedoco.game.loop import DivergedError, NestedLoop
from nestedoco.game.results import FINISHED, stopped
from nestedoco.learners.base import Learner
from nestedoco.learners.follow_the_leader import FollowTheLeader
from nestedoco.learners.follow_the_regularised_leader import FollowTheRegularisedLeader
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.meta.game import AveragingGame, MetaGame, Shifted
from nestedoco.meta.losses import LinearLoss, SquaredLoss
from nestedoco.meta.model import Loss, MetaModel, as_task, weighted
from nestedoco.meta.ridge import RidgeEnsemble, RidgeGame
from nestedoco.meta.spread import LearnedSpread
from nestedoco.numerics.points import as_point, flatten, unflatten
from nestedoco.numerics.tracing import float64, snapshot
from nestedoco.sets.box import space_of
from nestedoco.support.checks import InputError, real_tree, require_function
from nestedoco.support.progress import track
from nestedoco.support.status import Status
from nestedoco.support.types import Tree

METHODS = ("nested", "independent", "reptile", "pooled")
_REPTILE_RECENCY = 2  # early solutions start from a poor initialisation, and should fade
MAX_RIDGE_FEATURES = 1000


@attrs.frozen(eq=False)
class MetaResult:
    """A pass over the tasks, in which each example is predicted before it is learned from.

    Attributes:
        losses: For each finished task, the loss on each of its examples.
        predictions: Likewise the predictions of a built-in loss; None for a loss of your own.
        model: What was learned, for new tasks.
        status: "finished", "diverged" or "interrupted".
    """

    losses: tuple[np.ndarray, ...]
    predictions: tuple[np.ndarray, ...] | None
    model: MetaModel
    status: Status
    _tasks: tuple[Tree, ...] = attrs.field(repr=False)
    _start: Tree = attrs.field(repr=False)
    _outer: Learner | None = attrs.field(repr=False)  # None where the reduction's bound does not apply
    _largest_gradient: float = attrs.field(repr=False)

    @property
    def mean_loss(self) -> float:
        """Over all examples."""
        return float(np.concatenate(self.losses).mean())


def _as_tasks(tasks: Iterable[Tree], loss: Loss, method: str) -> list[Tree]:
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if not callable(loss) or isinstance(loss, type):
        raise InputError(f"the loss must be a function loss(parameters, example) or SquaredLoss(), not {loss!r:.80}")
    require_function(loss, "the loss", "parameters", "example")
    if not isinstance(tasks, Iterable) or isinstance(tasks, Mapping) or hasattr(tasks, "columns"):
        raise InputError(f"tasks must be a list with an entry for each task, but its type is {type(tasks).__name__}")
    tasks = [as_task(task, loss, f"task {k}") for k, task in enumerate(tasks)]
    if not tasks:
        raise InputError("there are no tasks")
    forms = [jax.tree.map(lambda leaf: leaf.shape[1:], task) for task in tasks]
    for k, form in enumerate(forms):
        if form != forms[0]:
            raise InputError(f"task {k} has examples of shape {form}, but task 0 has {forms[0]}")
    return tasks


@float64
def _play(
    game: Game,
    learners: tuple[Learner, Learner],
    loss: Loss,
    tasks: list[Tree],
    start: Tree,
    method: str,
    progress: bool | None,
) -> MetaResult:
    loop = NestedLoop(game, *learners, outer_start=start)
    losses, scores, largest, status = [], [], 0.0, FINISHED
    try:
        for task in track(tasks, f"{method} tasks", progress):
            x, data = flatten(loop.x), weighted(task, method == "pooled")
            loop.play_episode(data)
            rounds = loop.last_rounds
            assert rounds is not None
            largest = max(largest, np.linalg.norm(rounds.gradient, axis=1).max() / data[1][0])
            if isinstance(loss, LinearLoss):
                played = x + rounds.play
                scores.append(played[:, 0] + np.sum(played[:, 1:] * task[0], axis=1))
            losses.append(rounds.loss)
    except (DivergedError, KeyboardInterrupt) as error:
        if not losses:
            raise
        status = stopped(error, len(losses), len(tasks))
    initial = unflatten(flatten(loop.x) + np.asarray(loop.inner_state.point), start)
    return MetaResult(
        losses=tuple(losses),
        predictions=tuple(map(loss.link, scores[: len(losses)])) if isinstance(loss, LinearLoss) else None,
        model=MetaModel(loss, initial, learners[1], loop.inner_state),
        status=status,
        tasks=tuple(tasks[: len(losses)]),
        start=start,
        outer=learners[0] if method == "nested" else None,
        largest_gradient=float(largest),
    )


def meta_learn(
    loss: Loss,
    tasks: Iterable[Tree],
    initial: Tree = None,
    *,
    method: str = "nested",
    scale: float = 1.0,
    outer: Learner | None = None,
    inner: Learner | None = None,
    progress: bool | None = None,
) -> MetaResult:
    """Learn a shared initialisation, and the tasks' spread around it, from gradients alone.

    Args:
        loss: `SquaredLoss()`, `LogisticLoss()`, or a JAX function loss(parameters, example) → scalar.
        tasks: Each an array or a pytree of arrays, with its examples along the first axis. For a built-in loss,
            pairs (features, targets). They may differ in length.
        initial: The first parameters, an array or a pytree. For a built-in loss, zeros by default.
        method: "nested"; or a baseline: "independent" starts every task from `initial`, "reptile" from the mean
            of past tasks' last parameters, and "pooled" keeps one model. All tune their steps in the same way.
        scale: The rough distance from `initial` to good parameters. The bound holds for any value.
        outer: Another learner for the initialisation, for the nested method. It plays on the whole space.
        inner: Another learner for each task's offset. Its gradients are divided by the task's length.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.
    """
    tasks, loss = _as_tasks(tasks, loss, method), snapshot(loss)
    if isinstance(loss, LinearLoss):
        zeros = loss.zeros(tasks[0])
        initial = zeros if initial is None else as_point(initial, zeros, "initial")
    elif initial is None:
        raise InputError("a loss of your own needs its first parameters: give initial")
    if method != "nested" and (outer or inner):
        raise InputError(f"outer and inner are for the nested method, not for {method!r}")
    initial, leader = real_tree(initial, "initial"), FollowTheRegularisedLeader(scale=scale)
    outers = {"nested": outer or leader, "reptile": FollowTheLeader(recency=_REPTILE_RECENCY)}
    learners = outers.get(method, GradientDescent(0)), inner or LearnedSpread(leader, np.bool(method == "pooled"))
    game = (AveragingGame if method == "reptile" else MetaGame)(Shifted(loss), space_of(initial), space_of(initial))
    return _play(game, learners, loss, tasks, initial, method, progress)


def meta_ridge(tasks: Iterable[Tree], *, method: str = "nested", progress: bool | None = None) -> MetaResult:
    """Meta-learn a linear regression by recursive least squares.

    It needs far fewer examples than `meta_learn`, costs time quadratic in the features, and claims no bound.

    Args:
        tasks: Pairs (features, targets). The features should be standardised; the targets may have any scale,
            and should be roughly centered.
        method: As for `meta_learn`, except that "independent" shares the tasks' mean target.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.
    """
    loss = SquaredLoss()
    tasks = _as_tasks(tasks, loss, method)
    if (features := tasks[0][0].shape[1]) > MAX_RIDGE_FEATURES:
        raise InputError(f"there are {features} features, but the limit is {MAX_RIDGE_FEATURES}: use meta_learn")
    start = loss.zeros(tasks[0])
    game = RidgeGame(space_of(start), space_of(start), np.eye(len(METHODS))[METHODS.index(method)])
    outer = FollowTheLeader(recency=_REPTILE_RECENCY * (method == "reptile"))
    return _play(game, (outer, RidgeEnsemble(np.bool(method == "pooled"))), loss, tasks, start, method, progress)
