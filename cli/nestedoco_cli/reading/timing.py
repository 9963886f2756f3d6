"""Put a channel's samples on the steps of a trial, by its clock."""

from typing import NamedTuple

import numpy as np

from nestedoco import InputError
from nestedoco_cli.reading.channels import STEPS, Channel, Clock
from nestedoco_cli.reading.sheets import MAX_ROWS
from nestedoco_cli.reading.units import seconds

_SAME_PERIOD = 0.05  # a loop that is timed in software runs this much slow, and a learner sees only another machine
_NOTED = 0.01
_REGULAR = 0.7  # of a clock's ticks are about one period long, even if it jitters or loses some
_SPANNED = 8  # rows, over which jitter averages out


class Timed(NamedTuple):
    """A clock's rows in order of time, with each one's time in steps."""

    rows: np.ndarray
    times: np.ndarray
    interval: float  # from row to row, in steps

    @property
    def is_faster(self) -> bool:
        return self.interval < 1 - _SAME_PERIOD


def _interval(times: np.ndarray) -> float:
    span = max(1, min(_SPANNED, len(times) // _SPANNED))
    short, long = np.median(np.diff(times)), np.median(times[span:] - times[:-span]) / span
    # Lost rows lengthen most long spans, and jitter spoils the short ones.
    is_steady = np.mean(np.abs(np.diff(times) - short) <= _NOTED * short) > 0.5
    return float(short if is_steady and abs(long / short - 1) > _NOTED and np.diff(times).max() > 1.9 * short else long)


def ticks(clock: Clock) -> bool:
    """Whether it tells rows apart. A PLC's sequence step does not, and nor does a time in whole seconds."""
    times = clock.times[np.isfinite(clock.times)]
    if len(times) < 2 or np.mean(np.diff(times) != 0) < _REGULAR:
        return False
    moves = np.diff(np.unique(times))
    if clock.unit == STEPS:
        return bool(np.median(moves) == 1)
    return bool(max(np.mean(np.diff(times) > 0), np.mean(np.abs(moves / np.median(moves) - 1) < 0.5)) >= _REGULAR)


def _step_length(clock: Clock, times: np.ndarray, period: float | None, unit: str, horizon: int) -> float:
    """One step, in the clock's own unit."""
    interval = _interval(times)
    if clock.unit == STEPS:
        return 1.0
    if period is None:
        return interval
    if not unit and abs(interval / period - 1) <= _SAME_PERIOD:
        return period
    period *= seconds(unit) or 1.0
    if length := seconds(clock.unit):
        return period / length
    # Without a unit, take the one in which the log is about as long as a trial.
    lengths = [period / each for each in (seconds(unit) or 1.0, 1.0, 1e-3, 1e-6, 1e-9)] + [1.0] * (interval == 1)
    return min(lengths, key=lambda length: abs(np.log(interval * len(times) / (length * horizon))))


def timed(clock: Clock, values: np.ndarray, period: float | None, unit: str, horizon: int, notes: list[str]) -> Timed:
    """The clock in steps of `period`, which is in `unit`. Raises `InputError` if its rows cannot be a trial's."""
    rows = np.flatnonzero(np.isfinite(clock.times))
    if (np.diff(clock.times[rows]) < 0).any():
        notes.append(f"its rows are out of order, and were sorted by {clock.name!r}")
    times, firsts = np.unique(clock.times[rows], return_index=True)
    if repeats := len(rows) - len(times):
        twins = values[rows[firsts[np.searchsorted(times, clock.times[rows])]]]
        if np.sum(np.abs(twins - values[rows]) > 0) > (1 - _REGULAR) * len(times):
            raise InputError(f"{clock.name!r} starts again, so it holds several trials. Give one trial at a time")
        notes.append(f"{repeats} of its rows repeat the {clock.name!r} of another, and were left out")
    rows, length = rows[firsts], _step_length(clock, times, period, unit, horizon)
    # A time that lies far from all others is a false one, and would stretch the record.
    near = np.abs(times - np.median(times)) <= 2 * max(len(times) * _interval(times), horizon * length)
    result = Timed(rows[near], times[near] / length, _interval(times) / length)
    if period is not None and abs(result.interval - 1) > _NOTED:
        spacing = (
            f"its rows are {result.interval * period:.3g} {unit or 's'} apart, but a step is {period:g} {unit or 's'}"
        )
        if abs(result.interval - 1) <= _SAME_PERIOD:
            notes.append(f"{spacing}. Each was taken for one step")
        elif len(times) - horizon in (0, 1):
            raise InputError(
                f"{spacing}, and it has a row for each step. Either the machine ran the plan at the wrong "
                f"period, or {clock.name!r} is wrong"
            )
        elif not result.is_faster:
            raise InputError(f"{spacing}. Log at least one row for each step")
        else:
            notes.append(f"{spacing}, so it was resampled")
    return result


def switching_phase(actions: list[tuple[Channel, Timed]]) -> float | None:
    """Where in a step the actions change, if they are logged often enough to show it."""
    moments, weights = [], []
    for channel, clock in actions:
        if clock.interval <= 0.5:
            changes = np.nan_to_num(np.diff(channel.values[clock.rows]))
            changes = np.minimum(np.abs(changes), np.quantile(np.abs(changes), 1 - clock.interval / 10)) ** 2
            moments.append(clock.times[1:])
            weights.append(changes / (changes.sum() or 1.0))
    if not moments:
        return None
    mean = np.concatenate(weights) @ np.exp(2j * np.pi * np.concatenate(moments)) / len(moments)
    return float(np.angle(mean) / (2 * np.pi)) if abs(mean) > 0.5 else None


def _steps_of(times: np.ndarray, interval: float) -> np.ndarray:
    """Each row's step: by its time, which bears jitter, or by the time since the last row, which bears drift."""
    phase = np.angle(np.exp(2j * np.pi * times).sum()) / (2 * np.pi)
    by_time = np.round(times - phase)
    by_interval = np.round(times[0]) + np.r_[0, np.cumsum(np.round(np.diff(times) / interval))]
    return min(by_interval, by_time, key=lambda steps: np.sum(np.diff(steps) != 1)).astype(int)


def on_steps(channel: Channel, clock: Timed, origin: float, is_action: bool) -> np.ndarray:
    """A value for each step from the time `origin` on, or NaN."""
    times, values = clock.times - origin, channel.values[clock.rows]
    if times[-1] > MAX_ROWS:
        raise InputError("its channels' times are too far apart to be of one trial")
    if not clock.is_faster:
        steps = _steps_of(times, clock.interval)
        result = np.full(max(steps.max() + 1, 0), np.nan)
        result[steps[steps >= 0][::-1]] = values[steps >= 0][::-1]
        return result
    times, values = np.round(times[np.isfinite(values)], 6), values[np.isfinite(values)]
    if not len(times):
        return np.zeros(0)
    grid = np.arange(max(int(times[-1]) + 1, 0))
    if is_action:  # it is held for the step, and has settled by the middle
        nearest = np.round(np.interp(grid + 0.5 - 1e-3, times, np.arange(len(times)))).astype(int)
        return np.where(np.floor(times[nearest]) == grid, values[nearest], np.nan)
    nearest = np.round(np.interp(grid, times, np.arange(len(times)))).astype(int)
    return np.where(np.abs(times[nearest] - grid) <= 0.5, np.interp(grid, times, values), np.nan)
