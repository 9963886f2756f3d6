"""The adaptive method on our own plants: `python -m benchmarks.adaptive [paper] [noise] [repeating] [plants]`."""

import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import jax
import numpy as np

import nestedoco as no
import nestedoco_control as nc
from benchmarks.plants import CASES, Case
from nestedoco_control.experiments.comparison import oracle_plans

_TRIALS = 12
VARIANTS = {
    "adaptive": nc.Adaptive(),
    "iGPC": nc.IGPC(),
}


def _row(cells: Iterable[Any]) -> None:
    print("|", " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def _header(*names: str) -> None:
    print()
    _row(names)
    _row(["---"] * len(names))


def _settling(ratios: np.ndarray) -> str:
    """The trial from which all are within 2% of the oracle; or the best ratio to it."""
    outside = np.flatnonzero(~(ratios <= 1.02))
    if not outside.size or outside[-1] + 1 < len(ratios):
        return str(outside[-1] + 2 if outside.size else 1)
    return f"never ({ratios.min():.3g})"


def _timed(problem: nc.Problem, plant: nc.Simulator, trials: int, method: Any) -> tuple[np.ndarray, float]:
    """The costs, and the longest time that a trial and its planning took, the first apart."""
    controller, times = nc.Controller(problem, method), []
    for _ in range(trials):
        began = time.perf_counter()
        controller.run_trial(plant)
        times.append(time.perf_counter() - began)
    return np.array(controller.costs), max(times[1:])


def paper() -> None:
    cases = [("quadrotor", wind) for wind in (0.1, 0.2, 0.4)] + [("reacher-gravity", 30)]
    _header("System", *VARIANTS, "Slowest replanning, s")
    for name, mismatch in cases + [("reacher-impulse", size) for size in (25, 50, 100)]:
        system = nc.system(name, mismatch)
        oracle = oracle_plans(system, 1)[0].cost
        runs = [_timed(system.problem, system.plant, _TRIALS, method) for method in VARIANTS.values()]
        _row([f"{name} {mismatch}", *(_settling(costs / oracle) for costs, _ in runs), f"{runs[0][1]:.2f}"])


def _gusts(size: float, seed: int) -> np.ndarray:
    """Pushes on the quadrotor's two velocities, of period 25, with new phases in each trial."""
    phases, pushes = np.random.default_rng(seed).uniform(0, 2 * np.pi, (_TRIALS, 1, 2)), np.zeros((_TRIALS, 100, 6))
    pushes[..., 3:5] = size * np.sin(2 * np.pi * np.arange(100)[:, None] / 25 + phases)
    return pushes


def noise() -> None:
    windy = nc.system("quadrotor", 0.4)
    plants: dict[str, Callable[[int], dict[str, Any]]] = {
        "process noise 0.003, sensor noise 0.01": lambda seed: {
            "process_noise": 0.003,
            "sensor_noise": 0.01,
            "seed": seed,
        },
        "gusts of 0.05": lambda seed: {"disturbances": _gusts(0.05, seed)},
        "gusts of 0.15": lambda seed: {"disturbances": _gusts(0.15, seed)},
    }
    _header("Quadrotor 0.4, with", "oracle's policy", "adaptive", "no GPC", "iGPC")
    methods = nc.Oracle(windy.plant.dynamics), nc.Adaptive(), nc.Adaptive(gpc=False), nc.IGPC()
    for name, options in plants.items():
        plant = attrs.evolve(windy.plant, **options(0))
        _row([name, *(float(nc.learn(windy.problem, plant, _TRIALS, m).costs[4:].mean()) for m in methods)])


def repeating() -> None:
    _header("Double integrator", "adaptive", "iGPC")
    for kind in "constant", "ramp", "sinusoid":
        system = nc.system("double-integrator", kind)
        _row([kind, *(float(nc.learn(system.problem, system.plant, 30, m).costs.mean()) for m in ("adaptive", "igpc"))])


class _Machine:
    """A case's real plant, which shows only the problem's states."""

    def __init__(self, case: Case) -> None:
        self._case, self._advance = case, jax.jit(case.dynamics)

    def reset(self) -> np.ndarray:
        self._state, self._t = np.append(self._case.problem.x0, self._case.hidden), 0
        return self._case.problem.x0

    def step(self, action: np.ndarray) -> np.ndarray:
        self._state, self._t = np.asarray(self._advance(self._state, action, self._t)), self._t + 1
        return self._state[: self._case.problem.dx]


def _oracle(case: Case) -> float:
    """iLQR on the real plant, hidden states included, from the model's best policy and from its first guess."""
    problem, extra = case.problem, (0, len(case.hidden))
    real = attrs.evolve(
        problem,
        model=case.dynamics,
        cost=lambda x, u, t: problem.cost(x[: problem.dx], u, t),
        x0=np.append(problem.x0, case.hidden),
    )
    plan = nc.ilqr(problem)
    start = nc.Policy(
        np.pad(plan.states[:-1], ((0, 0), extra)), plan.actions, np.pad(plan.gains, ((0, 0), (0, 0), extra))
    )
    return float(min(nc.ilqr(real, start=start).cost, nc.ilqr(real).cost))


def plants() -> None:
    _header("Plant", "Trial 1", "Trial 3", f"Trial {_TRIALS}", "Worst later", "Within 2% from")
    for name, make in CASES.items():
        case = make()
        ratios = nc.learn(case.problem, _Machine(case), _TRIALS).costs / _oracle(case)
        _row([name, *ratios[[0, 2, -1]], ratios[1:].max(), _settling(ratios)])


if __name__ == "__main__":
    no.tune_xla()
    parts = {part.__name__: part for part in (paper, noise, repeating, plants)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"there is no part {unknown.pop()!r}: choose from {', '.join(parts)}")
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
