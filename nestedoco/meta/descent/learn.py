"""Meta-learning from gradients alone, and its baselines."""

from collections.abc import Iterable

import numpy as np

from nestedoco.learners.base import Learner
from nestedoco.learners.follow_the_regularised_leader import FollowTheRegularisedLeader
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.meta.descent.adapter import DescentAdapter, Start, parameters
from nestedoco.meta.descent.game import game_for
from nestedoco.meta.descent.learners import HEAD_STARTS, REPTILE_HEAD_STARTS, Interpolation, LearnedMetric, Pooled
from nestedoco.meta.descent.standardising import Standardised, unchanged
from nestedoco.meta.loop import Rounds, TaskLoop, each_task, joined
from nestedoco.meta.losses import LinearLoss
from nestedoco.meta.model import MetaModel
from nestedoco.meta.result import MetaResult, by_task, require_method
from nestedoco.meta.tasks import Loss, as_tasks, length_of
from nestedoco.numerics.points import as_point, flatten
from nestedoco.numerics.tracing import float64, snapshot, take, to_numpy
from nestedoco.support.checks import InputError, real_tree
from nestedoco.support.types import Tree

_WIDTH_SHARE = 0.5  # of the scale: tasks are expected to lie nearer to each other than to `initial`


def _learners(method: str, scale: float, outer: Learner | None, inner: Learner | None) -> tuple[Learner, Learner]:
    if method != "nested" and (outer or inner):
        raise InputError(f"outer and inner are for the nested method, not for {method!r}")
    leader = FollowTheRegularisedLeader(scale=scale)
    if method == "pooled":
        return GradientDescent(0), Pooled(leader)
    head_starts = REPTILE_HEAD_STARTS if method == "reptile" else HEAD_STARTS
    metric = LearnedMetric(FollowTheRegularisedLeader(scale=_WIDTH_SHARE * leader.scale), head_starts)
    outers = {"nested": outer or leader, "reptile": Interpolation(leader.scale), "independent": GradientDescent(0)}
    return outers[method], inner or metric


def _as_initial(initial: Tree, loss: Loss, task: Tree) -> Tree:
    if isinstance(loss, LinearLoss):
        return loss.zeros(task) if initial is None else as_point(initial, loss.zeros(task), "initial")
    if initial is None:
        raise InputError("a loss of your own needs its first parameters: give initial")
    return real_tree(initial, "initial")


@float64
def meta_learn(
    loss: Loss,
    tasks: Iterable[Tree],
    initial: Tree = None,
    *,
    method: str = "nested",
    scale: float | None = None,
    outer: Learner | None = None,
    inner: Learner | None = None,
    progress: bool | None = None,
) -> MetaResult:
    """Learn a shared initialisation, and how far each parameter differs among tasks, from gradients alone.

    With a built-in loss the data's units do not matter, unless you give `scale`, `outer` or `inner`: those set steps
    in your own units, so the examples are then left as they are.

    Args:
        loss: `SquaredLoss()`, `LogisticLoss()`, `SoftmaxLoss(classes)`, or a JAX function
            loss(parameters, example) → scalar.
        tasks: Each an array or a pytree of arrays, with its examples along the first axis. For a built-in loss,
            pairs (features, targets). They may differ in length.
        initial: The first parameters, an array or a pytree. For a built-in loss, zeros by default.
        method: "nested"; or a baseline: "independent" starts every task from `initial`, "reptile" moves the start
            towards each task's last parameters, and "pooled" keeps one model. All tune their own steps.
        scale: The rough distance from `initial` to good parameters. The bound holds for any value. By default, the
            norm of `initial`, or 1 if that is more.
        outer: Another learner for the initialisation, for the nested method. It plays on the whole space.
        inner: Another learner for each task's offset. Its gradients are divided by the task's length.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.
    """
    require_method(method)
    tasks, loss = as_tasks(tasks, loss), snapshot(loss)
    start = initial = _as_initial(initial, loss, tasks[0])
    examples, stream = tasks, None
    if isinstance(loss, LinearLoss):
        coordinates, whole = unchanged(loss, tasks[0]), joined(tasks)
        if scale is None and outer is None and inner is None:
            stream, start = Standardised(loss, initial, whole), loss.zeros(tasks[0])
        rows = stream.rows if stream else coordinates.rows(loss, whole)
        examples = [take(rows, index) for index in by_task(np.arange(length_of(whole)), tasks)]

    scale = max(1.0, float(np.linalg.norm(flatten(start)))) if scale is None else scale
    learners = _learners(method, scale, outer, inner)
    loop = TaskLoop(game_for(loss, start, method == "reptile"), *learners, start)

    def play(task: int) -> Rounds:
        ones = np.ones(length := length_of(examples[task]))
        return loop.play((examples[task], ones / length if inner else ones), ones > 0)

    played, status = each_task(play, len(tasks), method, progress)
    tasks, (scores, losses, gradient_norms) = tasks[: len(played)], joined(played)
    predictions, final = None, None
    if isinstance(loss, LinearLoss):
        final = stream.after(len(losses)) if stream else coordinates
        features, targets = take(whole, slice(len(losses)))
        scores = stream.raw_scores(loss, features, scores) if stream else scores
        predictions = by_task(loss.link(scores), tasks)
    raw_losses = loss.of_scores(scores, targets) if isinstance(loss, LinearLoss) else losses

    adapter, weight = DescentAdapter(learners[1]), len(tasks) / len(losses) if inner else 1.0
    x, inner_state = to_numpy((loop.outer_state.point, loop.inner_state))
    state = Start(x, None if inner else learners[1], inner_state, np.array(weight), np.array(1), final)
    if status.ok and isinstance(learners[1], LearnedMetric):
        state = state._replace(passes=np.array(adapter.best_passes(loss, state, start, tasks)))
    return MetaResult(
        losses=by_task(raw_losses, tasks),
        predictions=predictions,
        model=MetaModel(loss, parameters(loss, state, start, inner_state.point), adapter, state),
        status=status,
        tasks=tuple(tasks),
        start=start,
        outer=learners[0] if method == "nested" else None,
        largest_gradient=float(gradient_norms.max()),
        standardised=(take(stream.rows, slice(len(losses))), losses) if stream else None,
    )
