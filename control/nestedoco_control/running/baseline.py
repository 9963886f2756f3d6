"""The controller that a machine already has."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import compiled, to_numpy
from nestedoco.support.checks import InputError, vector_of
from nestedoco.support.types import Array
from nestedoco_control.modelling.costs import takes
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.trajectory import Policy
from nestedoco_control.trials.game import Trial

Baseline = Callable[[np.ndarray, int], Any]

_OWN = 0.01  # of the actions' variance, by which a log of our own plan may differ from it


def as_baseline(baseline: Any) -> tuple[Baseline | None, tuple[Any, Any] | None]:
    """The controller, or else its logged run."""
    if isinstance(baseline, tuple | list) and len(baseline) == 2:
        return None, (baseline[0], baseline[1])
    if baseline is None or (callable(baseline) and takes(baseline, 2)):
        return baseline, None
    raise InputError(
        f"baseline must be a function policy(y, t), or a logged run (measurements, actions), not {baseline!r:.80}"
    )


@compiled
def _allowed(problem: Problem, u: Array, t: Array, last: Array) -> Array:
    return problem.clip(u, t, last)


def baseline_action(baseline: Baseline, problem: Problem, measured: np.ndarray, earlier: list[Array]) -> np.ndarray:
    """What it asks for after the `earlier` actions, within the limits. It is never traced, so it may keep a state."""
    t = len(earlier)
    u = vector_of(baseline(measured.copy(), t), f"the baseline's action at step {t}", problem.du)
    return np.array(_allowed(problem, u, np.int64(t), earlier[-1] if t else u))


@compiled
def _asked(problem: Problem, policy: Policy, states: Array, applied: Array) -> Array:
    def at(x: Array, last: Array, t: Array) -> Array:
        return problem.clip(policy(x, t), t, last)

    return jax.vmap(at)(states[:-1], jnp.roll(applied, 1, axis=0), jnp.arange(problem.horizon))


def followed(problem: Problem, policy: Policy, trial: Trial) -> bool:
    """Whether a logged trial followed a policy, with its feedback or without."""
    if not trial.steps:
        return True
    applied, laws = trial.actions[: trial.steps], (to_numpy(_asked(problem, policy, *trial[:2])), policy.actions)
    allowed = _OWN * (applied.var(axis=0) + _OWN * applied.mean(axis=0) ** 2)  # even a constant is logged rounded
    return any((np.mean((law[: trial.steps] - applied) ** 2, axis=0) <= allowed).all() for law in laws)
