"""The default method on a pendulum with a real machine's faults. The yardstick is iLQR on the whole true state."""

import attrs
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc

STEPS = 60
REFERENCE = 1.2 * np.sin(np.linspace(0, np.pi, STEPS)) ** 2
NOISE = np.array([0.002, 0.02])


def rate(x, u, time, mass=1.0, friction=0.0):
    return jnp.array([x[1], (u[0] - friction * x[1]) / mass - 9.8 * jnp.sin(x[0])])


def cost(x, u, t):
    return 30 * (x[0] - jnp.asarray(REFERENCE)[t]) ** 2 + 0.01 * u[0] ** 2


MODEL = nc.euler(rate, 0.05)
PROBLEM = nc.Problem(MODEL, cost, [0, 0], STEPS, [0], (-30, 30), angles=[0])
ANGLE_ONLY = attrs.evolve(PROBLEM, measure=lambda x, t: x[:1])


def heavy(lag=0.0, delay=0):
    """On the state (angle, speed, torque, the last two actions)."""

    def step(x, u, t):
        actions = jnp.concatenate([u, x[3:]])
        torque = (lag * x[2:3] + jnp.eye(3)[delay] @ actions) / (1 + lag)
        return jnp.concatenate([MODEL(x[:2], torque, t, mass=1.25, friction=0.4), torque, actions[:2]])

    return nc.Problem(step, cost, np.zeros(5), STEPS, [0], (-30, 30))


class Machine:
    def __init__(self, real, sensor):
        self.real, self.sensor, self.rng, self.costs = real, sensor, np.random.default_rng(0), []
        self.advance = jax.jit(lambda x, u, t: (real.advance(x, u, t), cost(x, u, t)))

    def reset(self):
        self.x, self.t = self.real.x0, 0
        self.costs.append(0.0)
        return self.sensor(self.x[:2] + NOISE * self.rng.normal(size=2), self.rng)

    def step(self, u):
        self.x, stage = map(np.array, self.advance(self.x, u, self.t))
        self.t, self.costs[-1] = self.t + 1, self.costs[-1] + stage / STEPS
        return self.sensor(self.x[:2] + NOISE * self.rng.normal(size=2), self.rng)

    @property
    def ratios(self):
        return np.array(self.costs) / nc.ilqr(self.real).cost


def test_gain_lag_delay_and_noise_are_found_and_shown():
    machine = Machine(heavy(lag=1.5, delay=2), lambda y, rng: y)
    result = nc.learn(PROBLEM, machine, 4)
    assert machine.ratios[0] > 3 and machine.ratios[1:].max() < 1.01 and result.status.code == "converged"
    found = result.identified
    for estimate, truth in (found.gain, 0.8), (found.lag, 1.5), (found.delay, 2), (found.sensor_noise, NOISE):
        assert np.all(np.abs(estimate.value - truth) < 4 * estimate.deviation)
        assert np.all(estimate.deviation < 0.15 * np.asarray(truth))
    assert np.abs(result.predictions[-1] - result.measurements[-1, :-1]).max(axis=0) == pytest.approx(3 * NOISE, rel=1)
    assert "delay" in str(found) and len(result.plot().axes) == 6


def test_outliers_and_rounding_are_not_fed_back():
    def spiking(y, rng):
        return np.round(y / NOISE) * NOISE + (rng.random(2) < 0.03) * rng.choice([-1, 1], 2) * [0.5, 5]

    nc.learn(PROBLEM, machine := Machine(heavy(), spiking), 4)
    assert machine.ratios[0] > 1.3 and machine.ratios[1:].max() < 1.02


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1, 0.1), (1.15, 0), (0.85, 0)])
def test_a_sensor_of_the_angle_alone_is_calibrated(gain, offset):
    machine = Machine(heavy(), lambda y, rng: gain * y[:1] + offset)
    result = nc.learn(ANGLE_ONLY, machine, 4)
    assert machine.ratios[2:].max() < 1.01 and result.costs[-1] == pytest.approx(machine.costs[-1], rel=0.02)
    assert (result.states.shape, result.measurements.shape) == ((4, STEPS + 1, 2), (4, STEPS + 1, 1))
    assert result.identified.sensor_gain.value == pytest.approx(gain, abs=0.01)
    assert result.identified.sensor_offset.value == pytest.approx(offset, abs=0.005)


def test_physical_parameters_are_found_from_outputs():
    method = nc.Adaptive(nc.PhysicalParameters({"mass": 1, "friction": 0}))
    plant = nc.Simulator(lambda x, u, t: MODEL(x, u, t, mass=1.25, friction=0.4), sensor_noise=1e-3)
    estimates = nc.learn(ANGLE_ONLY, plant, 2, method).controller.estimates
    assert estimates == pytest.approx({"mass": 1.25, "friction": 0.4}, rel=0.02)


def test_the_other_methods_learn_from_outputs_too():
    nc.learn(ANGLE_ONLY, machine := Machine(heavy(), lambda y, rng: y[:1]), 5, "ilc")
    assert machine.costs[-1] < machine.costs[0]


def test_a_wrapped_angle_is_unwrapped_if_declared_and_named_if_not(caplog):
    def wrapped(y, rng):
        return np.array([(y[0] - 0.6) % (2 * np.pi) + 0.6, y[1]])

    runs = [nc.learn(PROBLEM, Machine(heavy(), sensor), 2) for sensor in (wrapped, lambda y, rng: y)]
    np.testing.assert_allclose(runs[0].costs, runs[1].costs, rtol=1e-4)
    assert not caplog.text
    undeclared, turning = nc.Controller(attrs.evolve(PROBLEM, angles=()), "ilqg"), runs[0]
    undeclared.learn_from(turning.measurements[0], turning.actions[0])
    assert "angles=[0]" in undeclared.advice and undeclared.advice in caplog.text


def test_a_quaternion_may_change_its_sign():
    def turn(q, u, t):
        return q + 0.05 * u[0] * jnp.array([-q[1], q[0], -q[3], q[2]])

    problem = nc.Problem(turn, nc.QuadraticCost(np.eye(4), 0.1, [0.8, 0.6, 0, 0]), [1, 0, 0, 0], 10, quaternions=[0])
    steady, flipping = nc.learn(problem, turn, 1, "ilqg"), nc.Controller(problem, "ilqg")
    flipping.begin_trial()
    actions = [flipping.act((-1) ** t * q) for t, q in enumerate(steady.states[0, :-1])]
    np.testing.assert_allclose(actions, steady.actions[0], atol=1e-12)
    assert flipping.end_trial() == pytest.approx(steady.costs[0])


def test_units_do_not_matter():
    def costs(state, action):
        def scaled(**wrong):
            return lambda x, u, t: state * MODEL(x / state, u / action, t, **wrong)

        limits = -30 * action, 30 * action
        problem = nc.Problem(scaled(), lambda x, u, t: cost(x / state, u / action, t), [0, 0], STEPS, [0], limits)
        return nc.learn(problem, nc.Simulator(scaled(mass=1.5, friction=1.0), sensor_noise=state * NOISE), 3).costs

    usual = costs(np.ones(2), np.float64(1))
    for state, action in ([1e-9, 1e9], 1e9), ([1e9, 1e9], 1e-9):
        np.testing.assert_allclose(costs(np.array(state), np.float64(action)), usual, rtol=0.005)


def test_igpc_names_a_delay_that_it_cannot_bear():
    status = nc.learn(PROBLEM, Machine(heavy(delay=2), lambda y, rng: y), 2, "igpc").status
    assert not status.ok and "about 2 steps" in status.message and "adaptive" in status.message


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"measure": [0]}, "measure must be a function"),
        ({"measure": lambda x, t: np.sin(x)}, "cannot trace measure"),
        ({"angles": [2]}, "angles must list whole numbers from 0 to 1"),
        ({"angles": [0, 0]}, "twice"),
        ({"quaternions": [0]}, "quaternions must list"),
    ],
)
def test_bad_sensors_are_named(changes, cause):
    with pytest.raises(no.InputError, match=cause):
        attrs.evolve(PROBLEM, **changes)
