import numpy as np
import pytest
import scipy.optimize
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from nestedoco_control.methods.adaptive.errors import kernel
from nestedoco_control.methods.adaptive.errors.base import Transitions
from nestedoco_control.methods.adaptive.errors.selection import jolts
from nestedoco_control.methods.adaptive.lag import Lag, fit_lag
from nestedoco_control.methods.adaptive.repeating import repeating_error
from nestedoco_control.methods.adaptive.verdicts import Attempt, Verdicts

STEPS = np.arange(200)


def sample(errors, size=80):
    rng = np.random.default_rng(0)
    steps, trials = np.arange(size) % 40, np.arange(size) // 40
    inputs = np.column_stack([rng.normal(size=(size, 2)), steps / 40])
    return kernel.Sample(inputs, inputs[:, :2], steps, trials, errors(inputs))


def test_the_likelihoods_gradient_matches_finite_differences():
    objective = kernel._Covariance(sample(lambda z: np.sin(z[:, 0]) + z[:, 2])).objective
    logs = kernel.first_guess(3, 2) + np.random.default_rng(1).normal(size=13) + 2
    numeric = scipy.optimize.approx_fprime(logs, lambda logs: objective(logs)[0], 1e-6)
    np.testing.assert_allclose(objective(logs)[1], numeric, rtol=1e-3, atol=1e-3)


def test_the_posterior_is_scikit_learns():
    data, points = sample(lambda z: np.sin(z[:, 0])), np.random.default_rng(1).normal(size=(9, 3))
    logs = np.log([2, 1e-30, 1e-30, 1e-30, 1e-30, 0.01, 1, 1, 1, 0.25, 4, 1e-30, 1e-30])
    posterior = kernel.Posterior(data, [logs])
    peer = GaussianProcessRegressor(2 * kernels.RBF([1, 2, 0.5]), alpha=0.01, optimizer=None)
    mean, deviation = peer.fit(data.inputs, data.errors).predict(points, return_std=True)
    np.testing.assert_allclose(posterior.mean(80, np.linspace(0.5, 1, 80))(points, points[:, :2]), mean, atol=1e-5)
    np.testing.assert_allclose(posterior.variance(points, points[:, :2]), deviation**2, atol=1e-6)


def test_an_input_that_does_not_matter_is_switched_off():
    data = sample(lambda z: np.sin(2 * z[:, 0]))
    posterior = kernel.Posterior(data, kernel.tune(data, kernel.first_guess(3, 2)[None], 40, bold=True))
    far = np.array([[0.3, 30, 0.5]])
    assert posterior.mean(64, np.ones(80))(far, far[:, :2]) == pytest.approx(np.sin(0.6), abs=0.02)


def test_a_steady_load_is_kept_and_a_gust_beside_it_is_not():
    rng = np.random.default_rng(0)
    load = np.sin(STEPS / 40)
    gusts = np.sin(STEPS + rng.uniform(0, 7, (8, 1))) + 0.1 * rng.normal(size=(8, 200))
    assert np.std(repeating_error((load + gusts)[..., None], 7)[:, 0] - load) < 0.1


def test_a_drift_is_followed():
    levels = np.arange(1.0, 9)[:, None, None] * np.ones((200, 1))
    assert 7 < repeating_error(levels, 7).mean() <= 8  # their mean is 4.5


def test_one_trial_of_white_noise_is_not_taken_to_repeat():
    assert repeating_error(np.random.default_rng(0).normal(size=(1, 200, 1)), 0).std() < 0.2


@pytest.mark.parametrize("kept", [0.0, 0.5, 0.83])
def test_a_lag_is_found(kept):
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=(2, 2, 60, 2))
    errors = Lag(kept, np.zeros(2)).along(actions) - actions + states
    assert fit_lag(np.zeros(2), states, actions, errors, np.ones((2, 60), bool)).kept == pytest.approx(kept, abs=1e-3)


def test_only_jolts_that_repeat_are_marked():
    steps, trials = np.tile(STEPS, 3), np.repeat([0, 1, 2], 200)
    errors = (np.sin(steps / 9) + 5 * (steps % 50 == 49) + 5 * (steps == 70 + 5 * trials))[:, None]
    data = Transitions(np.ones_like(errors), errors, steps, errors, trials, errors, trials == 0)
    assert np.flatnonzero(jolts(data, 200)).tolist() == [49, 99, 149, 199]


def test_one_lucky_trial_does_not_stand_for_ever():
    verdicts, step = Verdicts().after_trial(Attempt(1.0), 0.5), Attempt(1.0, gain=0.1)
    verdicts = verdicts.after_trial(step, 1.0).after_trial(step, 1.1)
    assert (verdicts.best, verdicts.failures) == (0, 2)
    verdicts = verdicts.after_trial(Attempt(1.0, repeat=True), 0.9).after_trial(step, 1.05)
    assert (verdicts.best, verdicts.failures) == (4, 0)
