"""iLQR on Crocoddyl's built-in unicycle, beside Crocoddyl's FDDP."""

import jax.numpy as jnp
import numpy as np

import nestedoco_control as nc
from benchmarks.contest import Contest
from benchmarks.workers import Call, Side
from nestedoco.support.types import Array

HORIZON, START, DT = 200, np.array([-1.0, -1.0, 1.0]), 0.1
STATE_WEIGHT, ACTION_WEIGHT = 10.0, 1.0


def unicycle(x: Array, u: Array, t: Array) -> Array:
    return x + DT * jnp.stack([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])


def cost(x: Array, u: Array, t: Array) -> Array:
    return (jnp.sum((STATE_WEIGHT * x) ** 2) + jnp.sum((ACTION_WEIGHT * u) ** 2)) / 2


def ours() -> Call:
    problem = nc.Problem(unicycle, cost, START, HORIZON, np.zeros(2))
    return lambda: HORIZON * nc.ilqr(problem).cost


def crocoddyl_fddp() -> Call:
    import crocoddyl

    running, terminal = crocoddyl.ActionModelUnicycle(), crocoddyl.ActionModelUnicycle()
    running.costWeights, terminal.costWeights = np.array([STATE_WEIGHT, ACTION_WEIGHT]), np.zeros(2)
    problem = crocoddyl.ShootingProblem(START, [running] * HORIZON, terminal)
    problem.nthreads = 1  # threads only slow down a model this small
    solver = crocoddyl.SolverFDDP(problem)
    # The same first guess as ours, in Crocoddyl's own containers so that no conversion is timed.
    actions = solver.us.copy()
    states = problem.rollout(actions)

    def solve() -> float:
        solver.solve(states, actions, 100, True)
        return solver.cost

    return solve


CASES = [
    Contest("iLQR, with `tune_xla`", Side(ours), Side(crocoddyl_fddp), tolerance=1e-8),
    Contest("iLQR, without", Side(ours, tuned=False), Side(crocoddyl_fddp), tolerance=1e-8),
]
