"""Small problems, and machines for them in plain NumPy."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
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


def slewing_stage():
    """With rate limits, and limits that narrow half way. A saved fixture belongs to it."""
    limit = np.where(np.arange(STEPS // 2) < 22, 2.0, 0.8)
    cost = nc.QuadraticCost(1, 0.001, REFERENCE[::2, None])
    return nc.output_problem(resonance(), cost, len(limit), limits=(-limit, limit), rate_limits=(-0.3, 0.4))


def sluggish(system, lag=1.5, delay=2):
    """Behind an actuator with a time constant and a delay, both in steps."""
    order, share = len(system.A), 1 / (1 + lag)
    A = scipy.linalg.block_diag(system.A, np.eye(1 + delay, k=1))
    A[order, order : order + 2] = 1 - share, share
    A[:order, order:] = system.B * A[order, order:]
    return nc.LinearModel(A, np.eye(len(A))[-1], np.pad(system.C, ((0, 0), (0, 1 + delay))))


def sensed_pendulum():
    """With sensors of its angle and of its height. A saved fixture belongs to it."""
    return pendulum(horizon=40, measure=lambda x, t: jnp.stack([x[0], -jnp.cos(x[0])]), angles=[0])


class Machine:
    """A plant g(x, u, t), read through `sensor`, with each step's push on its state and error in its reading."""

    def __init__(self, plant, x0, sensor, pushes, errors):
        self.plant, self.x0, self.sensor, self.pushes, self.errors = plant, x0, sensor, pushes, errors

    def reset(self):
        self.states = [np.array(self.x0, float)]
        return self.sensor(self.states[0]) + self.errors[0]

    def step(self, action):
        t = len(self.states) - 1
        self.states.append(np.array(self.plant(self.states[t], action, t)) + self.pushes[t])
        return self.sensor(self.states[-1]) + self.errors[t + 1]


def sluggish_machine(seed, drift=0.02):
    """For `slewing_stage`. Its output drifts, and differently in each trial."""
    system, errors = sluggish(resonance(gain=1.2)), np.random.default_rng(seed).normal(0, drift, 41).cumsum()
    return Machine(lambda x, u, t: system.A @ x + system.B @ u, np.zeros(5), lambda x: system.C @ x, [0] * 40, errors)


def swing(x, u, t):
    """`pendulum_plant` in NumPy."""
    return x + 0.1 * np.array([x[1], 0.8 * u[0] - 1.5 * np.sin(x[0]) + 0.2])


def sensed_machine(seed, gust=0.0):
    """For `sensed_pendulum`: its angle has an offset, and wraps at 0.5."""

    def sensor(x):
        return np.array([(x[0] + 0.1 - 0.5) % (2 * np.pi) + 0.5, -np.cos(x[0])])

    pushes, errors = np.outer(np.arange(40) > 15, [0, gust]), np.random.default_rng(seed).normal(0, 0.001, (41, 2))
    return Machine(swing, [1, 0], sensor, pushes, errors)
