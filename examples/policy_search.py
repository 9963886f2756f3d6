"""Tune a small neural network that lifts a pendulum, which is twice as heavy as its model and less damped.

The network adds to a weak proportional-derivative law, and starts at zero. Each real trial gives one gradient, taken
through the model with that trial's disturbances held fixed.
"""

import jax.numpy as jnp
import numpy as np

import nestedoco as no
import nestedoco_control as nc

no.tune_xla()  # compiling is most of the time

GOAL = np.array([1.0, 0.0])


def pendulum(weight: float, friction: float):
    return nc.euler(lambda x, u, time: jnp.stack([x[1], u[0] - weight * jnp.sin(x[0]) - friction * x[1]]), dt=0.05)


def policy(parameters, x, t):
    error = x - GOAL
    hidden = jnp.tanh(parameters["in"] @ error + parameters["bias"])
    return parameters["out"] @ hidden - 3 * error[0] - error[1]


cost = nc.QuadraticCost(np.diag([10, 0.1]), 0.02, x_ref=GOAL)
problem = nc.Problem(pendulum(2, 0.5), cost, x0=[0, 0], horizon=80, limits=(-8, 8))
plant = nc.Simulator(pendulum(4, 0.2))

rng = np.random.default_rng(0)
first = {"in": rng.normal(size=(8, 2)), "bias": rng.normal(size=8), "out": np.zeros(8)}

print("J in trial       1      2      5     10     30")
for name, gpc in ("network", False), ("with GPC", True):
    result = nc.learn(problem, plant, 30, nc.PolicySearch(policy, first, no.AdaGrad(0.3), gpc=gpc))
    print(f"{name:11}", *(f"{J:6.3f}" for J in result.costs[[0, 1, 4, 9, 29]]))
print(f"The best possible is {nc.ilqr(nc.Problem(plant.dynamics, cost, [0, 0], 80, limits=(-8, 8))).cost:.3f}.")
