"""How often learning breaks a constraint, beside the risk that was accepted: `python -m benchmarks.calibration`."""

import jax.numpy as jnp
import numpy as np
import scipy.stats

import nestedoco as no
import nestedoco_control as nc
from benchmarks.report import Row, print_tables
from nestedoco.support.progress import track
from nestedoco.support.types import Array

_RISKS, _SEEDS, _TRIALS = (0.9, 0.3, 0.03, 0.001), 10, 11


def _rate(x: Array, u: Array, time: Array, mass: float = 1.0, drag: float = 0.0) -> Array:
    return jnp.array([x[1], (u[0] - drag * x[1] * jnp.abs(x[1])) / mass])


_MODEL = nc.euler(_rate, 0.1)
_PROBLEM = nc.Problem(
    _MODEL, nc.QuadraticCost(np.diag([10, 0.1]), 0.1, [2, 0]), [0, 0], 40, constraints=lambda x, u, t: x[1] - 0.8
)


def _plant(seed: int) -> nc.Simulator:
    mass, drag = np.random.default_rng(seed).uniform([0.6, 0], [1.6, 1])
    return nc.Simulator(
        lambda x, u, t: _MODEL(x, u, t, mass=mass, drag=drag), process_noise=[0, 0.01], sensor_noise=0.003, seed=seed
    )


def _row(risk: float) -> Row:
    method = nc.Adaptive(risk=risk)
    results = [nc.learn(_PROBLEM, _plant(seed), _TRIALS, method) for seed in track(range(_SEEDS), f"risk {risk}", None)]
    violations = np.array([result.violations[1:] for result in results])  # the risk has no say in trial 1
    breaches = int(np.sum(violations > 0))
    most = scipy.stats.binomtest(breaches, violations.size, alternative="less").proportion_ci().high
    return {
        "Accepted risk": f"{risk:g}",
        "Trials in breach": f"{breaches} of {violations.size}",
        "Rate at most, with 95% confidence": f"{most:.2f}",
        "Worst breach, m/s": f"{violations.max():.3f}" if breaches else "none",
        "Median J of the last trial": f"{np.median([result.costs[-1] for result in results]):.3f}",
    }


if __name__ == "__main__":
    no.tune_xla()
    print_tables([_row(risk) for risk in _RISKS])
