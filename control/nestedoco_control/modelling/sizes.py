"""Limits on the size of a control problem, checked before anything of that size is allocated."""

from typing import Any

from nestedoco.support.checks import InputError, count, require_room

MAX_HORIZON = 1_000_000
MAX_TRIALS = 100_000
MAX_DIMENSION = 2000
MAX_MEMORY = 1000


def as_horizon(value: Any) -> int:
    return count(value, "horizon", most=MAX_HORIZON)


def as_trials(value: Any) -> int:
    return count(value, "trials", most=MAX_TRIALS)


def check_dimension(size: int, noun: str) -> None:
    if size > MAX_DIMENSION:
        raise InputError(f"there are {size:,} {noun}, but the limit is {MAX_DIMENSION:,}")


def check_trial(horizon: int, dx: int, du: int) -> None:
    check_dimension(dx, "states")
    check_dimension(du, "actions")
    require_room(
        f"planning {horizon:,} steps of {dx:,} states and {du:,} actions",
        (horizon, dx + du, dx + du),
        "Shorten the horizon, or reduce the model",
    )


def check_record(trials: int, horizon: int, dx: int, du: int) -> None:
    """For the states and actions of all trials."""
    require_room(
        f"a record of {as_trials(trials):,} trials of {horizon:,} steps", (trials, horizon, dx + du), "Run fewer trials"
    )
