"""The methods side by side on a built-in system."""

from collections.abc import Iterator, Sequence

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.checks import InputError
from nestedoco.tracing import Array, Node, to_numpy
from nestedoco_control.learning import Result, learn
from nestedoco_control.methods.base import plan_on
from nestedoco_control.methods.ilc import ILC
from nestedoco_control.methods.named import METHODS
from nestedoco_control.planning import Plan, ilqr
from nestedoco_control.problem import Dynamics
from nestedoco_control.systems.catalogue import System

TUNED_ILC = "ilc-tuned"
COMPARED = ("ilqg", "ilc", TUNED_ILC, *(name for name in METHODS if name not in ("ilqg", "ilc")))
_ILC_STEPS = (0.05, 0.2, 0.5, 0.7, 1.0)


@attrs.frozen(eq=False)
class _Disturbed(Node):
    dynamics: Dynamics
    disturbances: Array

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        return self.dynamics(x, u, t) + jnp.asarray(self.disturbances)[t]


def oracle_plans(system: System, trials: int) -> list[Plan]:
    """Each trial's local optimum on the real plant, with any disturbances of that trial known in advance."""
    problem, plant = system.problem, system.plant
    start = plan_on(problem).policy

    def best(dynamics: Dynamics) -> Plan:
        plan = to_numpy(ilqr(problem.replace(model=dynamics), start=start))
        if not np.isfinite(plan.cost):
            raise InputError(f"the mismatch {system.mismatch} is too large: even the oracle finds no finite plan")
        return plan

    if plant.disturbances is None:
        return [best(plant.dynamics)] * trials
    return [best(_Disturbed(plant.dynamics, w)) for w in plant.disturbances[:trials]]


def run_methods(system: System, trials: int, names: Sequence[str] = COMPARED) -> Iterator[tuple[str, Result]]:
    """Each method's trials. Tuned ILC gets, for free, the step with the lowest typical cost in the later half."""
    by_step: dict[float, Result] = {}

    def ilc(step: float) -> Result:
        if step not in by_step:
            by_step[step] = learn(system.problem, system.plant, trials, ILC(step))
        if by_step[step].status.code == "interrupted":
            raise KeyboardInterrupt
        return by_step[step]

    for name in names:
        if name == TUNED_ILC:
            yield name, min(map(ilc, _ILC_STEPS), key=lambda result: np.median(result.costs[trials // 2 :]))
        else:
            yield name, ilc(system.ilc_step) if name == "ilc" else learn(system.problem, system.plant, trials, name)


def trials_needed(costs: np.ndarray, oracle: np.ndarray, share: float) -> int | None:
    """The number of the first trial whose cost is within `share` of the oracle's, if there is one."""
    near = np.flatnonzero((costs <= (1 + share) * oracle[: len(costs)]) & (oracle[: len(costs)] > 0))
    return int(near[0]) + 1 if near.size else None
