import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no

N, T = 5, 8
RNG = np.random.default_rng(1)
FEATURES, TARGETS = RNG.normal(size=(N, T, 2)) * [1, 30], RNG.normal(size=(N, T)) + 3
DATA = FEATURES, TARGETS
OUTER, INNER = no.Box([-1, -1], [1, 1]), no.Ball([0, 0], 0.3)

PENALTIES = {
    "squared": (jnp.square, cp.square),
    "logistic": (lambda e: jnp.logaddexp(0, e), cp.logistic),
    "linear": (lambda e: e, lambda e: e),
    "absolute": (jnp.abs, cp.abs),
}
GAMES = {
    name: no.LossGame(lambda x, y, d, penalty=penalty: penalty(d[0] @ (x + y) - d[1]), OUTER, INNER)
    for name, (penalty, _) in PENALTIES.items()
}


def reference(name, plays=None):
    x, ys = cp.Variable(2), cp.Variable((N, 2))
    errors = [FEATURES[i] @ ((x if plays is None else plays[i]) + ys[i]) - TARGETS[i] for i in range(N)]
    objective = cp.sum(PENALTIES[name][1](cp.hstack(errors))) / (N * T)
    return cp.Problem(cp.Minimize(objective), [cp.abs(x) <= 1, cp.norm(ys, axis=1) <= 0.3]).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", ["squared", "logistic", "linear"])
def test_regret_and_its_parts_agree_with_cvxpy(name):
    run = no.run(GAMES[name], DATA)
    regret = no.planning_regret(run)
    assert regret.status.ok and regret.hindsight.gap < 1e-5
    assert regret.average == pytest.approx(run.losses.mean() - reference(name), abs=1e-5)
    assert regret.inner == pytest.approx(run.losses.mean() - reference(name, run.outer_plays), abs=1e-5)
    assert OUTER.contains(regret.hindsight.outer_play) and all(map(INNER.contains, regret.hindsight.inner_plays))
    assert regret.certificate.memory == 0
    if name == "linear":
        assert regret.certificate.total == pytest.approx(regret.average, abs=1e-5)
    else:
        assert regret.upper <= regret.certificate.total


def test_a_loss_with_kinks_is_certified_on_a_ball():
    best = no.hindsight(GAMES["absolute"], DATA)
    assert best.status.ok and best.loss - best.gap - 1e-7 <= reference("absolute") <= best.loss + 1e-7


def test_an_unbounded_set_gives_the_least_squares_fit():
    game = no.LossGame(GAMES["squared"].loss, no.Box([-np.inf] * 2, np.inf), no.Ball([0, 0], 0))
    best = no.hindsight(game, DATA)
    assert best.status.ok
    np.testing.assert_allclose(best.outer_play, np.linalg.lstsq(FEATURES.reshape(-1, 2), TARGETS.ravel())[0], atol=1e-6)


def test_a_minimum_of_zero_is_certified():
    best = no.hindsight(GAMES["squared"], (FEATURES, FEATURES @ [0.5, -0.2]))
    assert best.status.ok and best.loss < 1e-9


def test_a_broken_lower_bound_is_reported():
    game = no.LossGame(lambda x, y, d: d * (x + y) - (x + y) ** 2, no.Box(-1, 1), no.Box(-1, 1))
    assert no.hindsight(game, np.full((2, 2), 0.1)).status.code == "not convex"


def test_the_figure_shows_loss_and_regret():
    regret = no.planning_regret(no.run(GAMES["squared"], DATA))
    _, right = no.plot_regret(regret).axes
    assert right.lines[0].get_ydata()[-1] == pytest.approx(N * regret.average)
