"""Judging trials by their cost: which is the best, how much of that is luck, and how far the next plan may go."""

from typing import NamedTuple

import numpy as np

from nestedoco.support.types import Array

_SETTLED = 1e-3  # a smaller share of J is not worth a trial
_MARGIN = 2.5  # in scatters; a smaller loss may be luck
_WARY, _MOST_CAUTION = 5.0, 1e6


class Attempt(NamedTuple):
    """The trial under way."""

    cost: Array  # on the corrected model
    gain: Array = np.float64(np.inf)  # that this promises over the best trial
    caution: Array = np.float64(0)
    repeat: Array = np.False_  # of the best trial
    leap: Array = np.False_  # to another local optimum


class Verdicts(NamedTuple):
    trials: Array = np.int64(0)
    sound: Array = np.True_  # whether the last one neither ended early nor ran away
    best: Array = np.int64(-1)  # the number of the trial that plans stay close to, if there is one
    best_cost: Array = np.float64(np.inf)
    failures: Array = np.int64(0)  # trials in a row that did worse than it
    scatter: Array = np.float64(0)  # of J between repeats of one policy
    least_caution: Array = np.float64(0)
    leaps: Array = np.int64(3)  # how many more may fail
    settled: Array = np.int64(0)  # plans in a row that saw nothing to gain

    @property
    def converged(self) -> bool:
        return bool(self.settled >= 2)

    @property
    def may_leap(self) -> bool:
        return bool(self.best < 0 or (self.leaps > 0 and self.least_caution < _WARY and not self.converged))

    def is_confirmed_by(self, cost: float) -> bool:
        """Whether learning has converged, and a trial of this cost gives no reason to think again."""
        return self.converged and self.failures == 0 and abs(cost - self.best_cost) <= _SETTLED * abs(self.best_cost)

    def after_trial(self, attempt: Attempt, cost: float) -> "Verdicts":
        gain = self.best_cost - cost if np.isfinite(cost) else -np.inf
        counted = self._replace(trials=self.trials + 1, sound=np.isfinite(cost))
        accepted = counted._replace(best=self.trials, best_cost=np.float64(cost), failures=np.int64(0))
        if np.isinf(self.best_cost) or (attempt.repeat and np.isinf(cost)):
            return accepted if np.isfinite(cost) else accepted._replace(best=np.int64(-1), settled=np.int64(0))
        if attempt.repeat:  # it replaces the original, so that one lucky trial does not stand for ever
            scatter = max(abs(gain), (abs(gain) + self.scatter) / 2)
            was_luck = abs(gain) > _SETTLED * abs(cost) and self.failures >= 2
            return accepted._replace(scatter=scatter, least_caution=self.least_caution / (16 if was_luck else 1))
        if attempt.leap:
            return (
                accepted if gain > 0 else counted._replace(leaps=self.leaps - (1 if -gain < abs(self.best_cost) else 2))
            )
        margin = _MARGIN * self.scatter + 1e-9 * abs(self.best_cost)
        if gain < -margin:
            caution = np.minimum((3 if np.isfinite(cost) else 8) * (attempt.caution + 1) - 2, _MOST_CAUTION)
            return counted._replace(failures=self.failures + 1, least_caution=caution)
        if attempt.gain < self.scatter:  # as good as a repeat
            accepted = accepted._replace(scatter=0.85 * self.scatter + 0.15 * abs(gain))
        as_promised = gain + margin > 0.25 * attempt.gain
        return accepted._replace(least_caution=self.least_caution / 4 if as_promised else attempt.caution + 0.25)

    def after_plan(self, cost: float, most_gain: float) -> "Verdicts":
        idle = self.best >= 0 and most_gain <= _SETTLED * abs(cost) + self.scatter / 4
        return self._replace(settled=(self.settled + 1) * idle)
