"""Meta-learning of a linear model, with the tasks' covariance."""

from collections.abc import Iterable

import numpy as np

from nestedoco.meta.loop import TaskLoop, each_task, joined
from nestedoco.meta.losses import LinearLoss, SquaredLoss
from nestedoco.meta.model import MetaModel
from nestedoco.meta.result import MetaResult, by_task, require_method
from nestedoco.meta.ridge import intervals
from nestedoco.meta.ridge.adapter import Prior, RidgeAdapter, game_for, raw_forecast, standardised
from nestedoco.meta.ridge.belief import as_belief
from nestedoco.meta.ridge.episodes import Stream
from nestedoco.meta.ridge.game import BAYES_RULE
from nestedoco.meta.ridge.likelihoods import Forecast
from nestedoco.meta.ridge.population import Population
from nestedoco.meta.tasks import as_tasks, length_of
from nestedoco.numerics.tracing import float64
from nestedoco.support.checks import InputError
from nestedoco.support.types import Tree

MAX_FEATURES = 1000


@float64
def meta_ridge(
    tasks: Iterable[Tree], *, method: str = "nested", progress: bool | None = None, loss: LinearLoss | None = None
) -> MetaResult:
    """Meta-learn a linear model: the tasks' center, and the covariance of their parameters around it.

    This is an online mixed model. It needs far fewer examples than `meta_learn`, and costs time quadratic in the
    features for each example, and cubic for each task. The data's units do not matter.

    Args:
        tasks: Pairs (features, targets). Targets may be a NumPy masked array: a masked one is predicted, not learned.
        method: As for `meta_learn`, except that "independent" shares the tasks' mean target.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.
        loss: `SquaredLoss()`, the default, `LogisticLoss()` or `SoftmaxLoss(classes)`.
    """
    loss = SquaredLoss() if loss is None else loss
    require_method(method)
    if not isinstance(loss, LinearLoss):
        raise InputError(f"meta_ridge needs a built-in loss such as LogisticLoss(), not {loss!r:.80}: use meta_learn")
    tasks = as_tasks(tasks, loss, masks=True)
    features, targets = joined(tasks)
    outputs, noisy = int(np.prod(loss.score_shape)), isinstance(loss, SquaredLoss)
    if features.shape[1] > (most := int(MAX_FEATURES / np.sqrt(outputs))):
        raise InputError(f"there are {features.shape[1]} features, but the limit is {most}: use meta_learn")
    if np.isnan(targets).all():
        raise InputError("every target is masked, so there is nothing to learn from")

    stream, population = Stream(features, targets, noisy), Population(method, outputs, 1 + features.shape[1], noisy)
    loop = TaskLoop(game_for(loss, population.shape), population, BAYES_RULE, population.first_play())
    starts = np.cumsum([0, *map(length_of, tasks)])
    prior, played = loop.outer_state.point, 0

    def play(task: int) -> Forecast:
        nonlocal prior, played
        forecasts = []
        for rows, frame, boundary in stream.episodes(*starts[task : task + 2]):
            data = standardised(features[rows], targets[rows], frame)
            forecasts.append(raw_forecast(loop.play(data, stream.learned[rows], boundary).forecasts, frame, loss))
        prior, played = loop.outer_state.point, starts[task + 1]
        return joined(forecasts)

    forecasts, status = each_task(play, len(tasks), method, progress)
    tasks, (scores, deviations) = tasks[: len(forecasts)], joined(forecasts)
    targets, bounds, errors = targets[: len(scores)], None, np.zeros(0)
    if noisy:
        scores[: np.argmax(stream.learned) + 1] = 0  # these were centered on the first target, which they cannot know
        errors = np.where(np.isfinite(deviations), np.abs(targets - scores) / deviations, np.nan)
        bounds = scores[:, None] + np.outer(intervals.running_reach(errors) * deviations, [-1, 1])
    belief = as_belief(np.array(prior), population.shape)
    state = Prior(belief, stream.frame(played), intervals.latest(errors[~np.isnan(errors)]))
    return MetaResult(
        losses=by_task(np.where(np.isnan(targets), np.nan, loss.of_scores(scores, np.nan_to_num(targets))), tasks),
        predictions=by_task(loss.link(scores), tasks),
        model=MetaModel(loss, state.parameters(belief, loss), RidgeAdapter(), state),
        status=status,
        tasks=tuple(tasks),
        start=loss.zeros(tasks[0]),
        outer=None,
        largest_gradient=np.inf,
        intervals=None if bounds is None else by_task(bounds, tasks),
    )
