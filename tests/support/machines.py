"""Small problems, and machines for them in plain NumPy."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.signal

import nestedoco_control as nc
from support.command import EXAMPLES

STEPS = 80
REFERENCE = np.loadtxt(EXAMPLES / "stage.csv", skiprows=1)


def pendulum_model(x, u, t):
    return x + 0.1 * jnp.array([x[1], u[0] - jnp.sin(x[0])])


def pendulum_plant(x, u, t):
    return x + 0.1 * jnp.array([x[1], 0.8 * u[0] - 1.5 * jnp.sin(x[0]) + 0.2])


def pendulum(**changes):
    """The saved fixtures belong to this problem: leave it as it is."""
    settings = {"model": pendulum_model, "cost": nc.QuadraticCost(np.eye(2), 0.1), "x0": [1, 0], "horizon": 12}
    return nc.Problem(**{**settings, "limits": (-2, 2), **changes})


def resonance(speed=10.0, damping=0.5, gain=1.0, zero=np.inf):
    """A second-order system, with a zero at s = `zero`, sampled every 0.02."""
    top = gain * speed**2 * np.array([-1 / zero, 1])
    return nc.LinearModel.of(scipy.signal.lti(np.trim_zeros(top, "f"), [1, 2 * damping * speed, speed**2]), 0.02)


def stage(model=None, reference=REFERENCE, limits=(-2, 2)):
    """The problem of examples/stage.toml. The saved fixtures belong to it too."""
    model, reference = model or resonance(), np.reshape(reference, (len(reference), -1))
    cost = nc.QuadraticCost(np.eye(len(model.C)), 0.001 * np.eye(model.B.shape[1]), reference)
    return nc.output_problem(model, cost, len(reference), limits=limits)


def lifted(system, steps):
    """The matrix from all actions to the outputs y_0 … y_{T−1}."""
    markov = [system.C @ np.linalg.matrix_power(system.A, k) @ system.B for k in range(steps)]
    lags = np.subtract.outer(np.arange(steps), np.arange(steps)).clip(0)
    return np.array([0 * markov[0], *markov])[lags].swapaxes(1, 2).reshape(steps * len(system.C), -1)


def tracking_cost(system, actions, target):
    """J without noise, where the target is the reference less any disturbance."""
    errors = lifted(system, len(target)) @ np.ravel(actions) - np.ravel(target)
    return (errors @ errors + 0.001 * np.sum(actions**2)) / len(target)


def best_tracking(system, target, limit=2.0):
    """The least `tracking_cost`, by dense bounded least squares."""
    G = lifted(system, len(target))
    rows, wanted = np.vstack([G, np.sqrt(0.001) * np.eye(G.shape[1])]), np.r_[np.ravel(target), np.zeros(G.shape[1])]
    return 2 * scipy.optimize.lsq_linear(rows, wanted, (-limit, limit), method="bvls").cost / len(target)


class Rig:
    """A linear plant that shows its outputs with noise, and trips if one passes `trip`."""

    def __init__(self, system, noise=0.0, disturbance=None, trip=np.inf):
        self.system, self.noise, self.disturbance, self.trip = system, noise, disturbance, trip
        self.rng = np.random.default_rng(0)

    def _measure(self):
        y = self.system.C @ self.x + self.noise * self.rng.normal(size=len(self.system.C))
        return y if self.disturbance is None else y + self.disturbance[self.t]

    def reset(self):
        self.x, self.t = np.zeros(len(self.system.A)), 0
        return self._measure()

    def step(self, action):
        self.x, self.t = self.system.A @ self.x + self.system.B @ action, self.t + 1
        return y if np.abs(y := self._measure()).max() <= self.trip else None
