"""Apply what `meta_ridge` has learned to one more task."""

from typing import NamedTuple

import attrs
import numpy as np
import scipy

from nestedoco.meta.adapter import Adapter
from nestedoco.meta.loop import joined, play_alone
from nestedoco.meta.losses import LinearLoss, SquaredLoss
from nestedoco.meta.ridge import intervals
from nestedoco.meta.ridge.belief import Belief, Shape, as_belief
from nestedoco.meta.ridge.episodes import Frame
from nestedoco.meta.ridge.game import BAYES_RULE, RidgeGame
from nestedoco.meta.ridge.likelihoods import Categorical, Forecast, Normal
from nestedoco.meta.tasks import Loss
from nestedoco.meta.units import Units, raw_parameters, with_ones
from nestedoco.numerics.points import flatten
from nestedoco.numerics.tracing import take
from nestedoco.support.types import Tree


def game_for(loss: Loss, shape: Shape) -> RidgeGame:
    return RidgeGame(Normal() if isinstance(loss, SquaredLoss) else Categorical(), shape)


def standardised(features: np.ndarray, targets: np.ndarray, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Rows as the game's data."""
    rows = frame.units.standardise(np.column_stack([features, targets]))
    return with_ones(rows[:, :-1]), np.nan_to_num(rows[:, -1])


def raw_forecast(forecast: Forecast, frame: Frame, loss: LinearLoss) -> Forecast:
    """In the target's units. Until the target has varied, nothing is known of its errors."""
    center, scale = take(frame.units, -1)
    deviations = scale * forecast.deviation if frame.varying[-1] else np.full_like(forecast.deviation, np.inf)
    return Forecast((center + scale * forecast.score).reshape(-1, *loss.score_shape), deviations)


class Prior(NamedTuple):
    """All that a new task needs: the belief that it starts from, that belief's units, and the latest errors."""

    belief: Belief
    frame: Frame
    errors: np.ndarray

    def parameters(self, belief: Belief, loss: LinearLoss) -> Tree:
        """A belief's mean, in the data's units."""
        mean = np.tensordot(scipy.special.softmax(belief.predictive_log_weights), belief.means, 1)
        units = self.frame.units
        return raw_parameters(mean.T, take(units, slice(-1)), take(units, -1), loss.score_shape)

    def play(self, loss: LinearLoss, features: np.ndarray, targets: np.ndarray) -> tuple[Belief, Forecast]:
        """Predict a task's rows in turn, and learn from each whose target is not NaN."""
        x, shape, data = flatten(self.belief), self.belief.means.shape, standardised(features, targets, self.frame)
        y, rounds = play_alone(game_for(loss, shape), BAYES_RULE, x, None, data, ~np.isnan(targets))
        return as_belief(x + y, shape), raw_forecast(rounds.forecasts, self.frame, loss)

    def bounds(self, forecast: Forecast, level: float) -> np.ndarray:
        return forecast.score[:, None] + np.outer(intervals.reach(self.errors, level) * forecast.deviation, [-1, 1])


@attrs.frozen
class RidgeAdapter(Adapter):
    """Its state is a `Prior`."""

    def blank(self, loss: Loss, initial: Tree) -> Prior:
        nothing = np.zeros(())
        return Prior(Belief(*[nothing] * len(Belief._fields)), Frame(Units(nothing, nothing), nothing), nothing)

    def adapt(self, loss: Loss, state: Prior, initial: Tree, task: Tree) -> Tree:
        assert isinstance(loss, LinearLoss)
        return state.parameters(state.play(loss, *task)[0], loss)

    def scores(self, loss: LinearLoss, state: Prior, initial: Tree, features: np.ndarray, task: Tree) -> np.ndarray:
        return self._forecast(loss, state, features, task).score

    def interval(self, loss: LinearLoss, state: Prior, features: np.ndarray, task: Tree, level: float) -> np.ndarray:
        return state.bounds(self._forecast(loss, state, features, task), level)

    def _forecast(self, loss: LinearLoss, state: Prior, features: np.ndarray, task: Tree) -> Forecast:
        asked = features, np.full(len(features), np.nan)
        if task is None and not len(features):
            return Forecast(np.zeros((0, *loss.score_shape)), np.zeros(0))
        forecast = state.play(loss, *(asked if task is None else joined([task, asked])))[1]
        return take(forecast, slice(len(forecast.score) - len(features), None))
