import numpy as np
import pytest

import nestedoco as no
from nestedoco import adversaries

LINEAR = no.LossGame(lambda x, y, g: g @ (x + y), no.Box([0], [0]), no.Box([-1], [1]))


def test_random_signs_force_the_mean_distance_of_a_random_walk():
    options = {"episodes": 8, "rounds": [64, 1024], "gradient_bound": 1, "seeds": 64}
    rate = no.regret_rate(LINEAR, adversaries.random_signs(1), inner=lambda T: no.GradientDescent(T**-0.5), **options)
    assert np.all(np.abs(rate.mean - np.sqrt(2 / (np.pi * rate.sizes))) < 3 * rate.standard_error)
    assert rate.slope == pytest.approx(-0.5, abs=0.05)
    np.testing.assert_allclose(rate.bounds["certificate"], rate.mean, rtol=1e-5)
    # D²/(2η) + ηT/2 per round, for the diameter D = 2.
    np.testing.assert_allclose(rate.bounds["a-priori bound"], 2.5 * rate.sizes**-0.5)
    assert no.plot_rates(rate).axes[0].get_yscale() == "log"


def test_flipping_signs_mislead_the_leader_every_time():
    data = adversaries.flipping_signs(2)(np.random.default_rng(0), 1, 9)[0]
    assert np.all(np.cumsum(data, axis=0)[:-1] * data[1:] < 0)


def test_targets_have_the_stated_spread_and_drift():
    rng = np.random.default_rng(0)
    still = adversaries.noisy_targets(3, spread=0.2, noise=0.5)(rng, 400, 400)
    assert (still.mean(axis=1).std(axis=0).mean(), still.std(axis=1).mean()) == pytest.approx((0.2, 0.5), rel=0.1)
    path = adversaries.drifting_targets(3, spread=0, noise=0)(rng, 400, 1)[:, 0]
    assert np.allclose(np.linalg.norm(path, axis=1), 1) and path.std(axis=0).max() > 0.1


def test_exactly_one_size_must_vary():
    with pytest.raises(no.InputError, match="either episodes or rounds"):
        no.regret_rate(LINEAR, adversaries.random_signs(1), episodes=4, rounds=4)


def test_two_level_signs_change_by_episode_for_x_and_by_round_for_y():
    signs = no.adversaries.two_level_signs(3)(np.random.default_rng(0), 400, 100)
    assert signs.shape == (400, 100, 2, 3) and np.all(signs[:, :, 0] == signs[:, :1, 0])
    gains = np.abs(signs[:, :, 1].mean(axis=1)).mean()
    assert gains == pytest.approx(np.sqrt(2 / np.pi / 100), rel=0.1) and abs(signs[:, 0, 0].mean()) < 0.1
