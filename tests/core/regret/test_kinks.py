"""Absolute, hinge and norm losses, with cvxpy as the judge."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
from nestedoco.regret import hindsight_search

N, T, D = 6, 20, 4
KINDS = dict(zip(["absolute", "hinge", "norm"], np.eye(3), strict=True))


def loss(x, y, data):
    """A mixture of the three, so that they share one compilation."""
    a, b, mixture = data
    fit = a @ (x + y)
    norms = jnp.linalg.norm(x + y - b * a) + jnp.linalg.norm(y) / 4
    return mixture @ jnp.array([jnp.abs(fit - b), jnp.maximum(0, 1 - jnp.sign(b) * fit), norms])


def draw(rng, mixture, size=1.0):
    a = rng.normal(size=(N, T, D))
    b = size * np.matvec(a, rng.normal(size=D) + 0.3 * rng.normal(size=(N, D))) + 0.5 * rng.normal(size=(N, T))
    return a, b, np.tile(mixture, (N, T, 1))


def game(outer, inner):
    return no.LossGame(loss, *(no.Box(np.full(D, -edge), edge) for edge in (outer, inner)))


def optimum(data, outer, inner):
    a, b, mixture = data[0].reshape(-1, D), data[1].ravel(), data[2][0, 0]
    x, ys = cp.Variable((1, D)), cp.Variable((N, D))
    plays = np.ones((N * T, 1)) @ x + np.repeat(np.eye(N), T, axis=0) @ ys
    fit = cp.sum(cp.multiply(a, plays), axis=1)
    norms = cp.mean(cp.norm(plays - b[:, None] * a, axis=1)) + cp.mean(cp.norm(ys, axis=1)) / 4
    terms = cp.mean(cp.abs(fit - b)), cp.mean(cp.pos(1 - cp.multiply(np.sign(b), fit))), norms
    bounds = [cp.abs(v) <= edge for v, edge in ((x, outer), (ys, inner)) if edge < np.inf]
    return cp.Problem(cp.Minimize(mixture @ cp.hstack(terms)), bounds).solve(cp.CLARABEL)


def play(rules, data, step=0.05):
    return no.run(rules, data, no.GradientDescent(step), no.GradientDescent(step))


@pytest.mark.parametrize("edge", [0.3, 1000, np.inf])
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_agrees_with_cvxpy(kind, edge):
    data = draw(np.random.default_rng(0), KINDS[kind])
    best = no.hindsight(game(edge, edge), data)
    assert best.status.ok and best.loss == pytest.approx(optimum(data, edge, edge), abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_certificate_is_never_below_the_regret(seed):
    rng = np.random.default_rng(seed)
    data = draw(rng, rng.dirichlet(np.full(3, 0.3)), size=10 ** rng.uniform(-1, 2))
    edges = rng.choice([0, 0.3, 1000, np.inf, np.inf], 2)
    run = play(game(*edges), data, step=10 ** rng.uniform(-4, 0))
    regret = no.planning_regret(run, tolerance=10 ** rng.uniform(-7, -1))  # a rough comparator must be allowed for
    true = run.losses.mean() - optimum(data, *edges)
    assert regret.average - 1e-6 <= true <= min(regret.upper, regret.certificate.total) + 1e-6


def test_a_feature_in_tiny_units_is_not_overlooked():
    a, b, mixture = draw(np.random.default_rng(0), KINDS["absolute"])
    best = no.hindsight(game(np.inf, 0), (a * [1, 1, 1, 1e-9], b, mixture))
    assert best.status.ok and best.loss == pytest.approx(optimum((a, b, mixture), np.inf, 0), abs=1e-6)


def test_a_search_that_stops_short_on_an_unbounded_set_certifies_nothing(monkeypatch):
    monkeypatch.setattr(hindsight_search, "_CUT_ROUNDS", 0)
    run = play(game(np.inf, 0), draw(np.random.default_rng(0), KINDS["absolute"]))
    regret = no.planning_regret(run)
    assert regret.status.code == "inaccurate" and regret.upper == regret.certificate.total == np.inf


def test_a_learner_leaves_the_kink_of_a_norm():
    rules = no.LossGame(
        lambda x, y, d: jnp.linalg.norm(y) + 2 * jnp.linalg.norm(y - d), no.Box(0, 0), no.Ball([0, 0], 1)
    )
    run = no.run(rules, np.full((1, 400, 2), 0.5))
    np.testing.assert_allclose(run.inner_plays[0, -50:].mean(axis=0), 0.5, atol=0.1)
