"""The acceptance test of a trust-region method, with room for noise (Conn, Gould and Toint, 2000, chapter 6)."""

from typing import NamedTuple

import numpy as np

from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.identification.regression import SIGNIFICANCE, SMALL
from nestedoco_control.methods.adaptive.margins import FIRST_INFLATION

NEGLIGIBLE = 0.005  # a smaller share of J is not worth a trial
SAME = NEGLIGIBLE / 5  # and among options, a smaller one is no difference
_SHRINK = 4.0  # a step that gains less than 1/4 of its prediction gets 4 times as short: the textbook's values
PATIENCE = 2  # trials in a row that must agree, before a failure or a convergence is believed


class Forecast(NamedTuple):
    """What the model says of the next trial."""

    cost: Array
    scatter: Array = np.float64(0)  # of that cost, from noise
    doubt: Array = np.float64(0)  # what the model's uncertainty may add
    reduction: Array = np.float64(0)  # from the best trial's cost
    most_reduction: Array = np.float64(np.inf)  # without a trust region
    proximity: Array = np.float64(0)  # the weight of the proximal term


class Progress(NamedTuple):
    forecast: Forecast
    trials: Array = np.int64(0)
    best: Array = np.int64(-1)  # the number of the last trial that was accepted, if any
    failures: Array = np.int64(0)  # trials since then
    caution: Array = np.float64(0)  # the least proximal weight
    predicted: Array = np.int64(0)  # accepted trials in a row that cost what was forecast
    inflation: Array = np.float64(FIRST_INFLATION)  # of the spread that sets the margins
    baseline: Array = np.int64(-1)  # the number of the last trial that another controller ran, if any
    logged: Array = np.False_  # whether the last trial ran by itself, without the filter and GPC
    scatter: Array = np.float64(np.inf)  # that was forecast for the best trial

    @property
    def margin(self) -> float:
        """The difference between two trials' costs that means nothing."""
        scatter = min(self.forecast.scatter, SIGNIFICANCE * self.scatter)  # a loop that amplifies noise is no excuse
        return NEGLIGIBLE * abs(self.forecast.cost) + SIGNIFICANCE * np.sqrt(2) * scatter

    @property
    def repeating(self) -> bool:
        """Whether the next trial is to repeat the best one."""
        return bool(self.best >= 0 and self.failures >= PATIENCE)

    @property
    def baseline_leads(self) -> bool:
        """Whether the best trial was another controller's."""
        return bool(self.best == self.baseline >= 0)

    @property
    def converged(self) -> bool:
        """Whether the last trials were as forecast and as good as any, and the model sees no better plan."""
        return bool(self.predicted >= PATIENCE and self.forecast.most_reduction <= self.margin)

    def rules_out(self, forecast: Forecast, best: float) -> bool:
        """Whether repeating the best trial, of this cost, is better than a plan with this forecast."""
        if self.baseline_leads and forecast.reduction < -NEGLIGIBLE * abs(forecast.cost):
            return True  # it is known to be safe, so there is no need to retreat from it
        # A model that finds no loop as good as one that has run is at odds with the trials.
        return bool(forecast.cost + min(forecast.reduction, 0) > best + SMALL * abs(best) + SIGNIFICANCE * self.scatter)

    def is_confirmed_by(self, cost: float, best: float) -> bool:
        """Whether it has converged, and a trial of this cost gives no reason to think again."""
        return self.converged and abs(cost - best) <= SAME * min(abs(best), abs(self.forecast.cost))

    def after(self, cost: float, best: float, least: float) -> "Progress":
        """Given the costs of a trial and of the last that was accepted, and the least of the kept trials'."""
        counted, forecast = self._replace(trials=self.trials + 1, predicted=np.int64(0)), self.forecast
        # One trial cannot tell what repeats, so a plan made from it says nothing of how far later ones may go.
        # But whoever gives a baseline would rather be slow than fail again.
        shorter = np.float64(_SHRINK * (1 + forecast.proximity) - 1) * (self.trials > 1 or self.baseline >= 0)
        if np.isinf(cost):  # if even the best trial fails, there is none to return to
            lost = self.best < 0 or self.repeating
            return (
                counted._replace(best=np.int64(-1))
                if lost
                else counted._replace(failures=np.int64(PATIENCE), caution=shorter)
            )
        accepted = counted._replace(best=self.trials, failures=np.int64(0))
        if self.best < 0 or self.repeating:
            return accepted
        if cost > best + self.margin + max(-forecast.reduction, 0):  # a plan may back off from a constraint
            return counted._replace(failures=self.failures + 1, caution=shorter)
        paid = best - cost + self.margin >= min(forecast.reduction / _SHRINK, forecast.reduction)
        caution = np.maximum((1 + self.caution) / _SHRINK - 1, 0) if paid else shorter / 2
        as_forecast = forecast.cost - self.margin <= cost <= min(forecast.cost + forecast.doubt, least) + self.margin
        # A vague forecast proves nothing.
        as_forecast &= max(abs(cost - forecast.cost), cost - least) <= SMALL * abs(forecast.cost)
        return accepted._replace(
            caution=caution, predicted=(self.predicted + 1) * as_forecast, scatter=forecast.scatter
        )
