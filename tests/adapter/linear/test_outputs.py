"""Partial observation and filters, against plain loops and cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco.numerics.tracing import compiled
from nestedoco.regret.regret import certify
from nestedoco_control.linear.stability import observer_gain
from support.command import nestedoco

N, T, L, LIMIT, GAMMA, EFFORT = 4, 12, 2, 0.5, 0.3, 0.1
A, B, X0, TARGET = np.array([[0.7, 0.3], [-0.1, 0.6]]), np.array([[0.2], [1.0]]), np.array([1, -1.0]), np.array([1, 0])
C, WRONG = np.array([[1, 0.5], [0, 2.0]]), np.array([[1.3, 0.2], [0.1, 1.5]])
W, NOISE = np.random.default_rng(0).normal(0.2, 0.3, (2, N, T, 2))


def learn(sensor, w=W, **options):
    problem = nc.LinearProblem(A, B, nc.QuadraticCost(np.eye(2), EFFORT, TARGET), T, x0=X0, C=sensor)
    return nc.igpc(problem, w, plan_set=no.Box(-LIMIT, LIMIT), memory=L, bound=GAMMA, keep_rounds=False, **options)


def outputs(sensor, actions, w, noise):
    x, seen = X0, []
    for action, push, error in zip(actions, w, noise, strict=True):
        seen.append(sensor @ x + error)
        x = A @ x + B @ action + push
    return np.array(seen)


def cvxpy_hindsight(sensor, noise):
    plan, total = cp.Variable((T, 1)), 0
    constraints = [cp.abs(plan) <= LIMIT]
    for w, e in zip(W, noise, strict=True):
        nature, M, x = outputs(sensor, np.zeros((T, 1)), w, e), cp.Variable((L, 2)), cp.Variable((T, 2))
        a = plan + sum(np.eye(T, k=-r) @ nature @ M[r : r + 1].T for r in range(L))
        constraints += [x[0] == X0, x[1:] == (x @ A.T + a @ B.T + w)[:-1], cp.norm(M, axis=1) <= GAMMA]
        total += cp.sum_squares(x @ sensor.T + (e - TARGET)) + EFFORT * cp.sum_squares(a)
    return cp.Problem(cp.Minimize(total / (N * T)), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("modelled", "real", "noise"),
    [(np.eye(2), None, None), (C, None, NOISE), (C, WRONG, NOISE)],
    ids=["identity", "noisy", "mismatched"],
)
def test_costs_are_the_real_ones_and_the_comparator_agrees_with_cvxpy(modelled, real, noise):
    result = learn(modelled, noise=noise, true_C=real)
    sensor, noise = modelled if real is None else real, 0 * NOISE if noise is None else noise
    seen = np.array([outputs(sensor, *trial) for trial in zip(result.actions, W, noise, strict=True)])
    np.testing.assert_allclose(result.outputs, seen, atol=1e-12)
    stage_costs = np.sum((seen - TARGET) ** 2, axis=2) + EFFORT * result.actions[..., 0] ** 2
    np.testing.assert_allclose(result.costs, stage_costs.mean(axis=1))
    regret = no.planning_regret(result.run)
    assert regret.status.ok and regret.hindsight.gap < 1e-6 and regret.upper <= regret.certificate.total
    assert regret.hindsight.loss == pytest.approx(cvxpy_hindsight(sensor, noise), rel=1e-6)


def test_the_learners_see_only_the_outputs():
    first = learn(C, noise=NOISE, true_C=WRONG)
    # Another world, with no disturbance and the modelled sensor, whose noise makes up the same readings.
    calm = np.array([outputs(C, actions, 0 * W[0], 0 * W[0]) for actions in first.actions])
    second = learn(C, 0 * W, noise=first.outputs - calm)
    np.testing.assert_allclose(second.actions, first.actions, atol=1e-6)
    assert not np.allclose(second.run.outer_gradients, first.run.outer_gradients)  # the certificate's are the true ones


@pytest.fixture
def file(tmp_path):
    rows = np.concatenate([W, NOISE], axis=2).reshape(-1, 4)
    np.savetxt(tmp_path / "w.csv", rows, delimiter=",", header="w1,w2,e1,e2", comments="")
    (tmp_path / "p.toml").write_text(
        f"[model]\nA = {A.tolist()}\nB = {B.tolist()}\nC = {C.tolist()}\nx0 = {X0.tolist()}\n"
        f"[cost]\nQ = [[1, 0], [0, 1]]\nR = {EFFORT}\ny_ref = {TARGET.tolist()}\n[trials]\nhorizon = {T}\n"
        '[disturbance]\nfile = "w.csv"\ncolumns = ["w1", "w2"]\nnoise = ["e1", "e2"]\n'
        f"[plan]\nlower = {-LIMIT}\nupper = {LIMIT}\n[feedback]\nmemory = {L}\nbound = {GAMMA}\n"
    )
    return tmp_path / "p.toml"


def test_the_command_reads_a_sensor(file):
    values = nestedoco("run", file, "--json", "--out", file.parent / "out").json
    np.testing.assert_allclose(values["costs"], learn(C, noise=NOISE).costs)
    assert values["hindsight_cost"] == pytest.approx(cvxpy_hindsight(C, NOISE), rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"e1", ', "", "each of the 2 rows of C"),
        ("x0 =", "D = [1, 0]\nx0 =", "D must be zero"),
        ("y_ref", "x_ref", "y_ref"),
    ],
)
def test_the_command_names_a_bad_sensor(file, old, new, message):
    file.write_text(file.read_text().replace(old, new))
    assert message in nestedoco("run", file).refusal


UNSTABLE, POSITION = np.array([[1, 1], [0, 1.0]]), np.array([[1, 0.0]])
FILTERS = nc.spectral_filters(L, 5)
DESCENT = {"outer": no.GradientDescent(0.1), "inner": no.GradientDescent(1e-3), "first_plan": 0}


def test_a_stabilised_system_with_filters_follows_a_plain_loop():
    problem = nc.LinearProblem(UNSTABLE, B, lambda y, a, t: y @ y + a @ a, T, x0=X0, C=POSITION)
    K, F = problem.gain[0, 0], observer_gain(problem.A, problem.C)[0, 0]

    def trial(choices, w, noise):
        x, predicted, rows = X0, X0, []
        for choice, push, error in zip(choices, w, noise, strict=True):
            y = POSITION @ x + error
            estimate = predicted + F @ (y - POSITION @ predicted)
            rows.append([*y, *(a := choice - K @ estimate)])
            x, predicted = UNSTABLE @ x + B @ a + push, UNSTABLE @ estimate + B @ a
        return np.array(rows)

    w, e = W[-1], NOISE[-1, :, :1]
    run = nc.igpc(problem, W, noise=NOISE[..., :1], filters=FILTERS, lookback=T - 1, **DESCENT).run
    features = np.transpose([np.convolve(trial(np.zeros((T, 1)), w, e)[:, 0], row)[:T] for row in FILTERS])
    plan, Ms = run.outer_plays[-1], run.inner_plays[-1, :, :, 0, 0]

    def costs(M):
        return np.sum(trial(plan + np.sum(features * M, axis=1, keepdims=True), w, e) ** 2, axis=1)

    np.testing.assert_allclose(run.round_losses[-1], costs(Ms))
    by_differences = [[(costs(M + d) - costs(M - d))[t] / 2 for d in np.eye(L)] for t, M in enumerate(Ms)]
    np.testing.assert_allclose(run.inner_gradients[-1, :, :, 0, 0], by_differences, atol=1e-9)

    @compiled
    def losses(game, M, episode):
        def step(world, row):
            return game.round(world, plan, 0 * M, row, False)[0], game.inner_loss(world, jnp.array(plan), M, row)

        plan = jnp.asarray(run.outer_plays[-1])
        return game.episode_loss(plan, M, episode), jax.lax.scan(step, game.begin(plan, 0), episode.data)[1]

    mean, by_step = losses(run.game, run.inner_plays[-1, -1], no.Episode(np.int64(0), np.hstack([w, e]), np.int64(T)))
    np.testing.assert_allclose([mean, *by_step], [costs(Ms[-1]).mean(), *costs(Ms[-1])])


def test_filters_on_the_state_give_the_stated_offsets_and_certificate():
    slopes = np.array([1.0, -2.0])
    problem = nc.LinearProblem(A, B, lambda x, a, t: slopes @ x, T)
    result = nc.igpc(problem, W, plan_set=no.Box(0, 0), bound=GAMMA, filters=FILTERS, **DESCENT)
    features = np.einsum("kr,rts,isx->itkx", FILTERS, [np.eye(T, k=-1 - r) for r in range(5)], W)
    offsets = np.einsum("itkux,itkx->itu", result.run.inner_plays, features)
    np.testing.assert_allclose(result.actions, offsets, atol=1e-14)
    effects = np.array(
        [sum(slopes @ np.linalg.matrix_power(A, k) @ B[:, 0] for k in range(T - 1 - t)) for t in range(T)]
    )
    best = -GAMMA * np.linalg.norm(np.einsum("t,itkx->ikx", effects, features), axis=2).sum()
    assert certify(result.run).total == pytest.approx((np.sum(offsets[..., 0] @ effects) - best) / (N * T))


def test_few_spectral_filters_cover_slow_decays_that_as_many_lags_miss():
    filters, decays = nc.spectral_filters(10, 400), np.array([0, 0.5, 0.9, 0.99]) ** np.arange(400)[:, None]
    missed = np.sqrt(np.linalg.lstsq(filters.T, decays)[1]) / np.linalg.norm(decays, axis=0)
    assert missed.max() < 0.01 and np.linalg.norm(decays[10:, -1]) > 0.9 * np.linalg.norm(decays[:, -1])
    hankel, first = (
        0.9 ** (powers := np.add.outer(*[np.arange(30)] * 2) + 1) / powers,
        nc.spectral_filters(1, 30, decay_rate=0.9)[0],
    )
    np.testing.assert_allclose(hankel @ first, np.sum(first**2) ** 2 * first)


def positioned(sensor=POSITION):
    return nc.LinearProblem(UNSTABLE, B, nc.QuadraticCost(1, 1), T, C=sensor)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: positioned([1, 0, 0]), r"C has shape \(3,\)"),
        (lambda: positioned(np.eye(2)), "weighs the outputs, of which there are 2"),
        (lambda: nc.igpc(positioned([0, 1]), W), "C does not show it"),
        (lambda: nc.igpc(positioned(), W, true_C=[-1, 0]), "fails with the real sensor"),
        (lambda: nc.igpc(positioned(), W, noise=NOISE), "noise has shape"),
        (lambda: nc.igpc(positioned(), W, noise=NOISE[1:, :, 0]), "for 3 trials, but there are 4"),
        (lambda: learn(None, noise=NOISE), "give LinearProblem a C"),
        (lambda: learn(C, filters=FILTERS), "take the place of memory"),
        (lambda: nc.spectral_filters(50, 60), "lower count"),
        (
            lambda: nc.guarantee(
                nc.check_assumptions(positioned(), W, plan_set=None, memory=1, bound=1).constants, N, T
            ),
            "status",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(no.InputError, match=message):
        call()
