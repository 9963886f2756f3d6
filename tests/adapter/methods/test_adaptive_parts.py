"""The estimator's parts, against dense Gaussian algebra, finite differences and SciPy."""

import attrs
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.stats

import nestedoco_control as nc
from nestedoco.numerics.points import flatten
from nestedoco.numerics.tracing import float64, to_numpy
from nestedoco_control.methods.adaptive.acceptance import Forecast, Progress
from nestedoco_control.methods.adaptive.errors import gaussian_process
from nestedoco_control.methods.adaptive.identification.actuators import first_order
from nestedoco_control.methods.adaptive.identification.filter import Data, smooth
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, Units
from nestedoco_control.methods.adaptive.identification.regression import Prefilter
from nestedoco_control.methods.adaptive.identification.sensitivity import expansion, sensitivities
from nestedoco_control.planning.observer import kalman_gains

A, B, T = np.array([[0.9, 0.2], [-0.3, 0.8]]), np.array([[0.0], [1.0]]), 6
RNG = np.random.default_rng(0)
DATA = Data(
    RNG.normal(size=(T + 1, 2, 1)), RNG.normal(size=(T + 1, 2, 1)), np.ones((T + 1, 2), bool), np.zeros((1, 2, 2))
)
PROCESS, SENSOR = np.tile(0.3 + 0.1 * np.eye(2), (T + 1, 2, 1, 1)), np.full((T + 1, 2, 1), 0.2)


@pytest.fixture(scope="module")
def model():
    problem = nc.Problem(nc.LinearModel(A, B), nc.QuadraticCost(np.eye(2), 1), [0, 0], T, measure=lambda x, t: x[0])
    return LatentModel.rough(problem, Units(np.zeros(3), np.ones(2), np.ones(1), np.ones(2), np.ones(1)), None, None)


def test_the_joint_filter_and_smoother_are_gaussian_conditioning(model):
    filtered, smoothed = smooth(model, DATA, PROCESS, SENSOR)
    powers = [[np.linalg.matrix_power(A, max(t - s, 0)) * (t >= s) for s in range(T + 1)] for t in range(T + 1)]
    lifted = np.kron(np.eye(2), np.block(powers))  # from each trial's noise to its states
    mean = lifted @ np.pad(DATA.actions[:-1] @ B.T, ((1, 0), (0, 0), (0, 0))).swapaxes(0, 1).ravel()
    states = lifted @ np.kron(PROCESS[0, 0], np.eye(2 * T + 2)) @ lifted.T
    outputs, y = states[::2, ::2] + 0.2 * np.eye(2 * T + 2), DATA.measurements.T.ravel()
    likelihood = scipy.stats.multivariate_normal(mean[::2], outputs).logpdf(y)
    assert filtered.misfit == pytest.approx(-2 * likelihood - len(y) * np.log(2 * np.pi))
    expected = mean + states[:, ::2] @ np.linalg.solve(outputs, y - mean[::2])
    np.testing.assert_allclose(smoothed.states[..., :2].swapaxes(0, 1).ravel(), expected, atol=1e-9)
    np.testing.assert_allclose(smoothed.sensor_information.T.ravel(), np.diagonal(np.linalg.inv(outputs)))


@float64
def test_the_sensitivities_match_finite_differences(model):
    model = attrs.evolve(model, parameters=model.parameters._replace(lag=np.ones(1), delay=np.full(1, 1.3)))
    # Only parameters that leave the filter's gains alone: the actuator's, the offset, and the weights of 1 and u.
    free = jax.tree.map(np.zeros_like, model.parameters)
    for part in free.gain, free.lag, free.delay, free.rest, free.sensor_offset, free.weights[:, 4::3]:
        part[:] = 1
    free, filtered = flatten(free) > 0, to_numpy(smooth(model, DATA, PROCESS, SENSOR))[0]
    local = expansion(model, DATA, filtered.predicted, filtered.states)
    ours = sensitivities(model, filtered, local, free, np.zeros((T + 1, 2, 1, 0)))

    def innovations(values):
        moved = model.with_parameters(flatten(model.parameters) + np.eye(len(free))[:, free] @ values)
        return np.ravel(smooth(moved, DATA, PROCESS, SENSOR)[0].innovations)

    expected = scipy.optimize.approx_fprime(np.zeros(free.sum()), innovations)
    np.testing.assert_allclose(-ours.reshape(expected.shape), expected, atol=1e-5)


def test_the_kalman_gain_settles_at_scipys():
    C, Q, R = np.array([[1.0, 0]]), np.diag([0.1, 0.3]), np.array([0.2])
    gains = kalman_gains(np.tile(A, (60, 1, 1)), np.tile(C, (61, 1, 1)), np.tile(Q, (61, 1, 1)), R).gains
    P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, np.diag(R))
    np.testing.assert_allclose(gains[-1], P @ C.T / (P[0, 0] + R), rtol=1e-9)


def test_the_prefilter_finds_the_colour_in_spite_of_spikes():
    white = np.random.default_rng(1).normal(size=(4000, 1))
    white[::100] *= 50
    prefilter = Prefilter.of(scipy.signal.lfilter([1], [1, -1.5, 0.7], white, axis=0), white != 0, 0.0, 0.0)
    np.testing.assert_allclose(prefilter.coefficients[:, 0], [1.5, -0.7], atol=0.02)


def test_the_evidences_gradient_matches_finite_differences():
    inputs = np.random.default_rng(2).normal(size=(30, 3))
    errors = np.sin(inputs[:, :2]) + 0.1 * np.random.default_rng(3).normal(size=(30, 2))
    expected = scipy.optimize.approx_fprime(np.zeros(3), lambda at: gaussian_process._evidence(at, inputs, errors)[0])
    np.testing.assert_allclose(gaussian_process._evidence(np.zeros(3), inputs, errors)[1], expected, rtol=1e-3)


@float64
def test_the_error_models_fit_and_predict_by_themselves(model):
    x, u = np.split(np.random.default_rng(4).normal(size=(200, 3)), [2], axis=1)
    errors, zeros = np.column_stack([0 * u, 0.7 * np.sin(x[:, 0])]), np.zeros(200, int)
    data = nc.Transitions(x, u, zeros, u, zeros, errors, zeros == 0)
    physical = nc.PhysicalParameters({"pull": 0.0}, lambda x, u, t, pull: A @ x + B @ (u + pull * jax.numpy.sin(x[0])))
    for learner in nc.GaussianProcess(), physical:
        fit = learner.fit(model.problem, data, learner.first_memory(model.problem))
        predicted = learner.predict(model.problem, fit.parameters, np.array([0.5, 1]), u[0], 0, u[0])
        np.testing.assert_allclose(predicted, [0, 0.7 * np.sin(0.5)], atol=1e-3)


def test_convergence_needs_trials_that_are_as_forecast_and_as_good_as_the_best():
    def after(*trials):
        progress = Progress(Forecast(np.float64(1), most_reduction=np.float64(0)), np.int64(3), np.int64(2))
        for cost, least in trials:
            progress = progress.after(cost, cost, least)
        return progress

    assert after((1, 1), (1, 1)).converged and not after((1, 1)).converged
    assert not after((0.9, 1), (0.9, 0.9)).converged
    assert not after((1, 0.9), (1, 0.9)).converged


def test_a_vague_forecast_is_no_evidence_of_convergence():
    progress = Progress(Forecast(np.float64(1), doubt=np.float64(5)), np.int64(3), np.int64(2))
    assert [progress.after(cost, 2.0, cost).predicted for cost in (1.05, 1.3)] == [1, 0]


def test_one_lucky_trial_does_not_stand_for_ever():
    progress = Progress(Forecast(np.float64(1)), np.int64(3), np.int64(2)).after(1.0, 0.5, 0.5).after(1.0, 0.5, 0.5)
    assert progress.repeating and progress.caution > 0 and progress.after(1.0, 0.5, 0.5).best == 5


def test_a_plan_that_is_forecast_to_be_far_worse_than_the_best_trial_is_not_run():
    progress = Progress(Forecast(1.0), trials=3, best=2, scatter=0.1)
    assert [progress.rules_out(Forecast(cost), best=1.0) for cost in (1.3, 20.0)] == [False, True]
    assert not progress.rules_out(Forecast(2.0, reduction=-1.0), best=1.0), "it retreats from a constraint"
    assert progress._replace(baseline=2).rules_out(Forecast(2.0, reduction=-1.0), best=1.0)


def test_a_loop_that_amplifies_noise_does_not_excuse_its_own_cost():
    progress = Progress(Forecast(2.4, scatter=0.7, most_reduction=0), trials=3, best=2, predicted=1, scatter=0.001)
    after = progress.after(2.6, best=2.0, least=2.0)
    assert (after.best, after.failures, after.converged) == (2, 1, False)


def test_first_order_filters_are_scipys():
    inputs, poles = np.random.default_rng(0).normal(size=(30, 2, 3)), np.array([0, 0.9, 0.5 + 0.7j])
    expected = [scipy.signal.lfilter([1], [1, -pole], inputs, axis=0) for pole in poles]
    assert np.allclose(first_order(poles, inputs), expected)
