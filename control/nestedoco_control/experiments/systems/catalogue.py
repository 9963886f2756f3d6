"""The built-in systems by name, each with its real plant."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from nestedoco.support.checks import InputError, count, vector_of
from nestedoco_control.experiments.systems import disk_drive, double_integrator, quadrotor, reacher
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.modelling.sizes import as_trials
from nestedoco_control.plants.plants import Simulator

_SHOWN_SECTORS = 60


@attrs.frozen(eq=False)
class System:
    """A built-in problem, with a real plant that differs from its model.

    Attributes:
        problem: The task and the model.
        plant: The real plant.
        mismatch: How they differ.
        ilc_step: The step that the paper's ILC starts from on this system.
        view: What a figure shows of a trajectory: the axes' labels, and a function from states to their values.
    """

    problem: Problem
    plant: Simulator
    mismatch: float | str
    ilc_step: float
    view: tuple[str, str, Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]]


def _size(mismatch: Any) -> float:
    return float(vector_of(mismatch, "the mismatch", 1)[0])


def _double_integrator(mismatch: Any, trials: int, seed: int) -> System:
    plant = Simulator(double_integrator.dynamics, disturbances=double_integrator.disturbances(mismatch, trials, seed))
    view = "step", "position", lambda x: (np.arange(len(x)), x[:, 0])
    return System(double_integrator.general_problem(), plant, mismatch, 1.0, view)


def _quadrotor(mismatch: Any, trials: int, seed: int) -> System:
    plant = Simulator(quadrotor.Quadrotor(_size(mismatch)))
    return System(quadrotor.problem(), plant, _size(mismatch), 0.2, ("x", "y", lambda x: (x[:, 0], x[:, 1])))


def _reacher(period: int) -> Callable[[Any, int, int], System]:
    def make(mismatch: Any, trials: int, seed: int) -> System:
        view = "tip x", "tip y", lambda x: (x[:, 4] + reacher.GOAL[0], x[:, 5] + reacher.GOAL[1])
        return System(
            reacher.problem(), Simulator(reacher.Reacher(_size(mismatch), period)), _size(mismatch), 0.5, view
        )

    return make


def _disk_drive(mismatch: Any, trials: int, seed: int, reference: Any = None) -> System:
    problem = disk_drive.problem(disk_drive.synthetic_runout() if reference is None else reference)
    view = "sector", "position", lambda x: (np.arange(len(x))[:_SHOWN_SECTORS], x[:_SHOWN_SECTORS, -1])
    return System(problem, Simulator(disk_drive.stage(_size(mismatch))), _size(mismatch), 0.2, view)


# Each name's maker, and the mismatches of the paper's experiments; the last is the default.
CATALOGUE: dict[str, tuple[Callable[[Any, int, int], System], tuple[Any, ...]]] = {
    "double-integrator": (_double_integrator, double_integrator.DISTURBANCES),
    "quadrotor": (_quadrotor, (0.1, 0.2, 0.4)),
    "reacher-gravity": (_reacher(1), (30,)),
    "reacher-impulse": (_reacher(20), (25, 50, 100)),
    "disk-drive": (_disk_drive, (1,)),
}


def system(
    name: str, mismatch: float | str | None = None, *, trials: int = 30, seed: int = 0, reference: Any = None
) -> System:
    """A built-in system.

    Args:
        name: "double-integrator", whose mismatch is a "constant", "ramp" or "sinusoid" disturbance; "quadrotor",
            in wind; "reacher-gravity" and "reacher-impulse", under gravity at every step or every twentieth; or
            "disk-drive", which shows only its output, and whose mismatch is its heat.
        mismatch: By default the hardest of the paper's.
        trials: How many trials to draw disturbances for, where they differ by trial.
        seed: For those disturbances.
        reference: The run-out that the disk drive follows, (T,). By default a synthetic one.
    """
    if not isinstance(name, str) or name not in CATALOGUE:
        raise InputError(f"there is no system {name!r}: choose from {', '.join(CATALOGUE)}")
    make, mismatches = CATALOGUE[name]
    if reference is not None:
        if make is not _disk_drive:
            raise InputError(f"{name} follows no reference: only disk-drive does")
        make = functools.partial(_disk_drive, reference=reference)
    return make(mismatches[-1] if mismatch is None else mismatch, as_trials(trials), count(seed, "seed", least=0))
