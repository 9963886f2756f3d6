"""Update rules against closed forms, and what each learner refuses."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special

import nestedoco as no
from nestedoco.numerics.tracing import compiled, scan

GRADIENTS = np.array([[3.0, 4.0], [-1.0, 2.0], [0.5, -2.0]])
TOTALS = np.cumsum(GRADIENTS, axis=0)
PLANE, SQUARE = no.WholeSpace(2), no.Box([-1, -1], [1, 1])


@compiled
def _plays(learner, setting, gradients):
    def step(state, gradient):
        state = learner.update(state, no.Feedback(gradient), setting)
        return state, state.point

    return scan(step, learner.init(setting), gradients)[1]


def plays(learner, domain, gradients=GRADIENTS, rounds=None):
    """The play after each gradient."""
    return _plays(learner, no.Setting(domain, rounds=rounds), np.array(gradients, float))


def test_the_step_for_strongly_convex_losses():
    expected = -np.cumsum(GRADIENTS / [[2], [4], [6]], axis=0)
    assert plays(no.GradientDescent(strong_convexity=2), PLANE) == pytest.approx(expected)


def test_adagrad_scales_each_coordinate():
    expected = -np.cumsum(0.5 * GRADIENTS / np.sqrt(np.cumsum(GRADIENTS**2, axis=0)), axis=0)
    assert plays(no.AdaGrad(0.5), PLANE) == pytest.approx(expected)


def test_adagrad_projects_in_its_own_norm():
    g = GRADIENTS[0]
    multiplier = scipy.optimize.brentq(lambda m: np.linalg.norm(g / (g / 5 + m)) - 1, 0, 10)
    assert plays(no.AdaGrad(5), no.Ball([0, 0], 1))[0] == pytest.approx(-g / (g / 5 + multiplier), abs=1e-5)


def test_the_regularised_leader_projects_lazily():
    assert plays(no.FollowTheRegularisedLeader(0.4), SQUARE) == pytest.approx(np.clip(-0.4 * TOTALS, -1, 1))


def test_optimism_counts_the_last_gradient_twice():
    assert plays(no.OptimisticGradientDescent(0.1), PLANE) == pytest.approx(-0.1 * (TOTALS + GRADIENTS))


def test_optimism_pays_only_for_variation():
    gradients, learner = np.tile([0.6, 0.8], (400, 1)), no.OptimisticGradientDescent()
    regret = np.sum(gradients[1:] * plays(learner, SQUARE, gradients)[:-1]) + 400 * 1.4
    assert regret <= learner.regret_bound(no.Setting(SQUARE, rounds=400), 1, variation=1) == pytest.approx(4)


def test_exponentiated_gradient_is_a_softmax():
    weights = np.exp(-0.3 * TOTALS)
    assert plays(no.ExponentiatedGradient(0.3), no.Simplex(2)) == pytest.approx(weights / weights.sum(1)[:, None])


def test_the_newton_step_minimises_its_model_over_the_set():
    point, products, expected = np.zeros(2), np.zeros((2, 2)), []
    gradients = [[3.0, 4.0], [4.0, 1.0], [4.0, 0.0], [5.0, 0.0], [3.0, -2.0]] * 4
    for g in np.array(gradients):
        scale = 5 * math.sqrt(8)
        products += np.outer(g, g) / (2 * scale)
        root = np.linalg.cholesky(products + 2 * scale / 8 * np.eye(2)).T
        point = scipy.optimize.lsq_linear(root, root @ point - np.linalg.solve(root.T, g), (-1, 1), "bvls").x
        expected.append(point)
    assert plays(no.OnlineNewtonStep(), SQUARE, gradients) == pytest.approx(np.array(expected), abs=1e-5)


def test_coin_betting_stakes_its_wealth_on_fair_coins():
    coins, wealth, bet, expected = [1, 1, -1, 1, 1, 1, -1, 1], 2.0, 0.0, []
    for t, coin in enumerate(coins, 1):
        wealth += coin * bet
        bet = sum(coins[:t]) / (t + 1) * wealth
        expected.append(bet)
    learner = no.CoinBetting(2, gradient_bound=3)
    assert plays(learner, no.WholeSpace(1), -3 * np.c_[coins]).ravel() == pytest.approx(expected)


def test_the_wealth_grows_as_the_coin_betting_bound_assumes():
    t = np.unique(np.geomspace(1, 1e6, 50).round())[:, None]
    lead = t * np.linspace(0, 1, 201)
    log_wealth = t * np.log(2) + scipy.special.betaln((t + 1 + lead) / 2, (t + 1 - lead) / 2) - np.log(np.pi)
    assert np.all(log_wealth >= lead**2 / (2 * t) - np.log(5 * np.sqrt(t)))


def test_coin_betting_is_leashed_while_gradients_are_unknown():
    assert plays(no.CoinBetting(), no.WholeSpace(1), -np.ones((99, 1)))[-1] == pytest.approx(10)


def test_ader_follows_a_comparator_that_the_regularised_leader_loses():
    rounds, line = 8000, no.Box([-1], [1])
    gradients = np.repeat([1.0, -1.0, 1.0, -1.0], rounds // 4)[:, None]

    def regret(learner):
        return np.sum(gradients[1:] * plays(learner, line, gradients, rounds)[:-1]) + rounds

    bound = no.Ader().regret_bound(no.Setting(line, rounds=rounds), 1, path_length=6)
    assert regret(no.Ader()) < bound < regret(no.FollowTheRegularisedLeader())


def test_ader_plays_without_a_horizon():
    assert plays(no.Ader(), SQUARE)[0] == pytest.approx([-1, -1])


def test_optax_sgd_is_gradient_descent():
    optax = pytest.importorskip("optax")
    assert plays(no.Optax(optax.sgd(0.3)), SQUARE) == pytest.approx(plays(no.GradientDescent(0.3), SQUARE))


def test_optax_gets_the_parameters():
    optax = pytest.importorskip("optax")
    steady = [[3.0, -4.0]] * 2  # on which Adam moves by its learning rate
    assert plays(no.Optax(optax.adam(0.1)), SQUARE, steady)[1] == pytest.approx([-0.2, 0.2])
    assert plays(no.Optax(optax.adamw(0.1, weight_decay=1)), SQUARE, steady)[1] == pytest.approx([-0.19, 0.19])


@pytest.mark.parametrize(
    "kind", [no.AdaGrad, no.FollowTheRegularisedLeader, no.OptimisticGradientDescent, no.OnlineNewtonStep, no.Ader]
)
def test_unbounded_sets_are_refused(kind):
    with pytest.raises(no.InputError, match=f"{kind.__name__} .* unbounded"):
        kind().check(no.Setting(PLANE))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: no.ExponentiatedGradient().check(no.Setting(no.Power(SQUARE, 2))), "needs a Simplex .* not Box"),
        (lambda: no.OnlineNewtonStep().check(no.Setting(no.Ball(np.zeros(2001), 1))), "up to 2000 entries"),
        (lambda: no.GradientDescent(0.1, strong_convexity=1), "one or the other"),
        (lambda: no.CoinBetting(0), "scale must be above 0"),
        (lambda: no.Optax("adam"), "needs an optimiser"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(no.InputError, match=message):
        call()
