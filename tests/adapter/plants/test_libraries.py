"""python-control, SciPy and Gymnasium, against the real packages."""

import itertools

import control
import gymnasium
import numpy as np
import pytest
import scipy.signal

import nestedoco as no
import nestedoco_control as nc
from nestedoco_control.experiments.systems import disk_drive
from support.machines import pendulum

TOP, BOTTOM = [2.0, 1.0], [1.0, 3.0, 5.0]
SAMPLED = control.c2d(control.tf(TOP, BOTTOM), 0.1)


def impulse_response(system, steps):
    states = itertools.accumulate(range(steps - 1), lambda x, _: system.A @ x, initial=system.B)
    return np.array([system.C @ x for x in states])


@pytest.mark.parametrize(
    "system",
    [
        control.tf(TOP, BOTTOM),
        control.ss(control.tf(TOP, BOTTOM)),
        SAMPLED,
        control.tf(SAMPLED.num, SAMPLED.den, True),
        scipy.signal.lti(TOP, BOTTOM),
        scipy.signal.lti(TOP, BOTTOM).to_ss(),
        scipy.signal.lti(TOP, BOTTOM).to_zpk(),
        scipy.signal.lti(TOP, BOTTOM).to_ss().to_discrete(0.1),
        scipy.signal.dlti(SAMPLED.num[0][0], SAMPLED.den[0][0]),
    ],
)
def test_every_form_has_the_same_step_response(system):
    expected = scipy.signal.step((TOP, BOTTOM), T=0.1 * np.arange(31))[1][1:]
    np.testing.assert_allclose(np.cumsum(impulse_response(nc.LinearModel.of(system, 0.1), 30)), expected, atol=1e-10)


def test_several_inputs_and_outputs_keep_their_places():
    system = control.tf(
        [[[1], [0], [3]], [[1, 2], [4], [2]]], [[[1, -0.5], [1], [1, 0]], [[1, 0.1], [1, 0, 0.2], [1]]], 1
    )
    model = nc.LinearModel.of(system)
    np.testing.assert_allclose(
        model.C @ np.linalg.solve(2j * np.eye(len(model.A)) - model.A, model.B) + model.D, system(2j)
    )


def test_a_fast_transfer_function_of_high_order_is_sampled_accurately():
    s, speeds = control.tf("s"), 2 * np.pi * disk_drive._HERTZ
    system = sum(
        k / (s**2 + 2 * z * w * s + w**2)
        for k, z, w in zip(disk_drive._RESIDUES, disk_drive._DAMPINGS, speeds, strict=True)
    )
    model = nc.LinearModel.of(system / system.dcgain(), 1 / disk_drive.RATE)
    np.testing.assert_allclose(impulse_response(model, 100), impulse_response(disk_drive.stage(), 100), atol=1e-7)


def test_a_slow_filter_keeps_its_poles_and_its_gain():
    zeros, poles, gain = scipy.signal.butter(6, 0.001, output="zpk")
    model = nc.LinearModel.of(scipy.signal.dlti(zeros, poles, gain))
    assert np.abs(np.linalg.eigvals(model.A)).max() == pytest.approx(np.abs(poles).max(), abs=1e-9)
    assert model.C @ np.linalg.solve(np.eye(6) - model.A, model.B) + model.D == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("zeros", [[], [0], [-3, 0.5j, -0.5j], [1, 2, 3, 4, 5]])
@pytest.mark.parametrize("poles", [[0, 0, -1, -1 + 2j, -1 - 2j], [0.1, 0.2, 0.3, 0.4, 0.5, 1]])
def test_zeros_poles_and_gain_keep_their_frequency_response(zeros, poles):
    model, z = nc.LinearModel.of(scipy.signal.dlti(zeros, poles, -7)), 0.3 + 1j
    response = model.C @ np.linalg.solve(z * np.eye(len(poles)) - model.A, model.B) + model.D
    assert response.item() == pytest.approx(-7 * np.prod(z - np.array(zeros)) / np.prod(z - np.array(poles)))


@pytest.mark.parametrize("poles", [[1, 1, 1, 1], [0.5] * 8, [1.001], scipy.signal.butter(6, 0.01, output="zpk")[1]])
def test_coefficients_that_fix_their_poles_are_taken(poles):
    assert len(nc.LinearModel.of(control.zpk([], poles, 1, dt=1)).A) == len(poles)


def test_a_plant_with_another_sample_time_is_refused():
    slow, fast, unknown = (control.ss(0.5, 1, 1, 0, dt) for dt in (0.1, 0.001, True))
    lag, cost = nc.rk4(lambda x, u, time: u - x, 0.1), nc.QuadraticCost(1, 1)
    for problem in nc.Problem(slow, cost, 1, 5), nc.Problem(lag, cost, 1, 5), nc.output_problem(slow, cost, 5):
        nc.Simulator(unknown).check(problem, 1)
        for plant in fast, nc.LinearModel.of(control.ss(-1, 1, 1, 0), 0.001):
            with pytest.raises(no.InputError, match=r"the model's step is dt = 0.1, but the plant's is dt = 0.001"):
                nc.learn(problem, plant)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: nc.LinearModel.of(control.zpk(*scipy.signal.butter(6, 0.001, output="zpk"), dt=1)), "to rounding"),
        (lambda: nc.LinearModel.of(scipy.signal.dlti([], [0.5j], 1)), "conjugate pairs"),
        (lambda: nc.LinearModel.of(scipy.signal.dlti([1, 2], [0.5], 1)), "not causal"),
        (lambda: nc.LinearModel.of(nc.LinearModel.of(SAMPLED), 0.2), "already sampled, every 0.1"),
        (lambda: nc.LinearModel.of(control.ss(0.5, 1, 1, 0, None), 0.1), "dt=None"),
        (lambda: nc.LinearModel.of(SAMPLED, 0.2), "already sampled, every 0.1"),
        (lambda: nc.LinearModel.of(control.tf([1, 0, 0], [1, 1]), 0.1), "not causal"),
        (lambda: nc.LinearModel.of(control.frd([1], [1])), "not a FrequencyResponseData"),
        (lambda: pendulum(model=control.ss(np.eye(2), [[0], [1]], np.eye(2), 0)), "continuous time"),
        (lambda: pendulum(model=scipy.signal.lti(TOP, BOTTOM).to_ss()), "continuous time"),
        (lambda: pendulum(model=SAMPLED), "output_problem"),
        (lambda: pendulum(model=nc.LinearModel(0.5, 1)), "numbers of states and actions"),
    ],
)
def test_a_doubtful_model_is_refused(make, cause):
    with pytest.raises(no.InputError, match=cause):
        make()


def test_a_state_space_model_serves_as_model_and_as_plant():
    system = control.ss([[1, 0.1], [0, 1]], [[0], [0.1]], [[1, 0]], 0, 0.1)
    x, u = np.array([1.0, 2.0]), np.array([3.0])
    np.testing.assert_allclose(pendulum(model=system).model(x, u, 0), system.dynamics(0, x, u), rtol=1e-6)
    result = nc.learn(pendulum(), system, 1, "ilqg")
    expected = control.forced_response(system, inputs=result.actions[0].T, initial_state=[1, 0]).states
    np.testing.assert_allclose(result.states[0, :-1], expected.T, atol=1e-12)


def angle_and_speed(observation):
    return np.array([np.arctan2(-observation[1], -observation[0]), observation[2]])


def test_an_environment_starts_alike_and_ends_when_it_is_over():
    plant = nc.Environment(gymnasium.make("Pendulum-v1"), angle_and_speed, seed=3)
    result = nc.learn(pendulum(limits=plant.limits), plant, 2, "ilqg")
    np.testing.assert_array_equal(*result.states)
    (env := gymnasium.make("Pendulum-v1")).reset(seed=3)
    np.testing.assert_allclose(result.states[0, 1], angle_and_speed(env.step(np.float32(result.actions[0, 0]))[0]))
    short = nc.Environment(gymnasium.make("Pendulum-v1", max_episode_steps=2), seed=None)
    assert not np.array_equal(short.reset(), short.reset())
    assert [short.step(np.zeros(1)) is None for _ in range(3)] == [False, False, True]


class Gusty(gymnasium.Env):
    action_space = observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.own = np.random.default_rng(seed)
        return self.np_random.normal(size=2), {}

    def step(self, action):
        return np.array([self.np_random.normal(), self.own.normal()]), 0.0, False, False, {}


def test_an_environments_noise_is_fresh_in_each_trial_and_repeats_with_the_seed():
    problem = nc.Problem(nc.LinearModel(np.zeros((2, 2)), np.eye(2)), nc.QuadraticCost(np.eye(2), np.eye(2)), [0, 0], 4)
    plant = nc.Environment(gymnasium.Wrapper(Gusty()))
    states, again = (nc.learn(problem, plant, 2, "ilqg").states for _ in range(2))
    np.testing.assert_array_equal(states, again)
    assert (states[0, 0] == states[1, 0]).all() and len(np.unique(states[:, 1:])) == states[:, 1:].size
    (controller := nc.learn(problem, Gusty(), 1, "ilqg").controller).run_trial(Gusty())
    np.testing.assert_array_equal(controller.last_trial.states, states[1])


@pytest.mark.parametrize(
    ("name", "options", "limits", "cause"),
    [
        ("CartPole-v1", {}, None, "continuous"),
        ("Pendulum-v1", {}, (-3, 3), "limits=plant.limits"),
        ("Pendulum-v1", {"max_episode_steps": 5}, (-2, 2), "max_episode_steps=12"),
    ],
)
def test_an_unfit_environment_is_refused(name, options, limits, cause):
    with pytest.raises(no.InputError, match=cause):
        nc.learn(pendulum(limits=limits or (-2, 2)), gymnasium.make(name, **options), 1, "ilqg")
