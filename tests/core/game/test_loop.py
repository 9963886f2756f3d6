import attrs
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
from support.compiling import compilations


def squared(x, y, target):
    return jnp.sum((x + y - target) ** 2)


GAME = no.LossGame(squared, no.Box([-1, -1], [1, 1]), no.Ball([0, 0], 0.5))
DATA = np.random.default_rng(0).normal(size=(4, 6, 2)) + np.array([2.0, 0.0])
STEPS = no.GradientDescent(0.2), no.GradientDescent(lambda t: 0.3 / jnp.sqrt(t))


@attrs.frozen
class NumpyDescent(no.Learner):
    step: float

    def update(self, state, feedback, setting):
        return no.State(setting.project(np.asarray(state.point) - self.step * np.asarray(feedback.gradient)))


def assert_same_run(first, second, tolerance=1e-12):
    for name in ("losses", "outer_plays", "inner_plays", "inner_gradients", "round_losses", "next_outer_play"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=tolerance, rtol=0)


def test_the_loop_follows_the_algorithm_in_float64():
    run, x = no.run(GAME, DATA, *STEPS), np.zeros(2)
    for i, episode in enumerate(DATA):
        y, slopes = np.zeros(2), []
        np.testing.assert_allclose(run.outer_plays[i], x, atol=1e-14)
        for t, target in enumerate(episode):
            np.testing.assert_allclose(run.inner_plays[i, t], y, atol=1e-14)
            slopes.append(2 * (x + y - target))
            y = y - 0.3 / np.sqrt(t + 1) * slopes[-1]
            y *= min(1, 0.5 / np.linalg.norm(y))
        x = np.clip(x - 0.2 * np.mean(slopes, axis=0), -1, 1)
    assert run.status.ok and type(run.losses) is np.ndarray
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("learners", [STEPS, (no.FollowTheLeader(), no.FollowTheLeader(carry_over=True))])
def test_stepping_by_hand_gives_the_same_numbers(learners):
    loop = no.NestedLoop(GAME, *learners)
    for episode in DATA:
        for target in episode:
            expected = np.sum((loop.x + loop.y - target) ** 2)
            assert loop.step(target) == pytest.approx(expected)
        loop.end_episode()
    assert_same_run(loop.result(), no.run(GAME, DATA, *learners), 1e-9)


def test_a_cvxpy_set_runs_on_the_host_with_the_same_numbers():
    game = attrs.evolve(GAME, inner_set=no.CvxpySet(2, lambda v: [cp.norm(v) <= 0.5]))
    assert_same_run(no.run(game, DATA, *STEPS), no.run(GAME, DATA, *STEPS), 1e-7)


def test_a_numpy_learner_runs_on_the_host_with_the_same_numbers():
    on_host = no.run(GAME, DATA, NumpyDescent(0.2), NumpyDescent(0.1))
    assert_same_run(on_host, no.run(GAME, DATA, no.GradientDescent(0.2), no.GradientDescent(0.1)))


def test_points_and_data_may_be_pytrees():
    outer = no.Product({"a": no.Box(-1, 1), "b": no.Box([-1], [1])})
    game = no.LossGame(lambda x, y, d: squared(jnp.append(x["a"], x["b"]), y, d["target"]), outer, GAME.inner_set)
    run, flat = no.run(game, {"target": DATA}, *STEPS), no.run(GAME, DATA, *STEPS)
    np.testing.assert_allclose(np.c_[run.outer_plays["a"], run.outer_plays["b"]], flat.outer_plays)


def test_episodes_may_differ_in_length():
    whole, by_hand = no.NestedLoop(GAME, *STEPS), no.NestedLoop(GAME, *STEPS)
    for episode in DATA[0], DATA[1, :1], DATA[2, :4]:
        whole.play_episode(episode)
        assert np.mean([by_hand.step(target) for target in episode]) == pytest.approx(by_hand.end_episode())
    assert_same_run(whole.result(), by_hand.result())
    assert whole.result().round_losses.count(axis=1).tolist() == [6, 1, 4]


def test_new_numbers_need_no_new_compilation():
    def compiled_for(scale):
        game = no.LossGame(lambda *play: scale * squared(*play), GAME.outer_set, no.Ball([0, 0], scale))
        with compilations() as events:
            no.run(game, scale * DATA, no.GradientDescent(scale))
        return events

    assert compiled_for(2.0) and not compiled_for(3.0)


def test_summaries_alone_give_the_same_losses():
    run = no.run(GAME, DATA, *STEPS, keep_rounds=False)
    assert run.inner_plays is None
    np.testing.assert_allclose(run.losses, no.run(GAME, DATA, *STEPS).losses)


def test_divergence_keeps_the_finished_episodes():
    data = DATA.copy()
    data[2, 3] = 1e200
    run = no.run(GAME, data, *STEPS)
    assert (run.status.ok, run.status.code, len(run.losses)) == (False, "diverged", 2)
    assert "episode 2" in run.status.message


def test_an_interruption_keeps_the_finished_episodes():
    @attrs.frozen
    class Impatient(no.Learner):
        def update(self, state, feedback, setting):
            if state.point[0] > 0.15:
                raise KeyboardInterrupt
            return no.State(state.point + 0.1)

    run = no.run(GAME, DATA, Impatient(), STEPS[1])
    assert (run.status.code, len(run.losses)) == ("interrupted", 2)


def test_a_refused_round_leaves_the_loop_as_it_was():
    loop = no.NestedLoop(GAME, *STEPS)
    loop.step(DATA[0, 0])
    y = loop.y
    with pytest.raises(no.InputError, match="NaN"):
        loop.step([np.nan, 0.0])
    with pytest.raises(no.DivergedError):
        loop.step([1e200, 0.0])
    np.testing.assert_array_equal(loop.y, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: no.run(GAME, DATA[0, 0]), r"\(episodes, rounds, ...\)"),
        (lambda: no.run(GAME, (DATA, DATA[:2])), "its shapes are"),
        (lambda: no.run(GAME, DATA, no.GradientDescent), "outer must be a learner"),
        (lambda: no.run(GAME, DATA, outer_start=[2, 0]), "outer_start is outside"),
        (lambda: no.run(GAME, DATA, inner_start=[0]), "inner_start has shape"),
        (lambda: no.run(attrs.evolve(GAME, outer_set=no.Box([0, 0], np.inf)), DATA), "outer learner.*unbounded"),
        (lambda: no.run(attrs.evolve(GAME, loss=lambda x, y, d: x + y), DATA), "must be a scalar"),
        (lambda: no.run(attrs.evolve(GAME, loss=lambda x, y, d: np.linalg.norm(x + y)), DATA), "jax.numpy"),
        (lambda: no.LossGame(squared, (-1, 1), GAME.inner_set), "outer_set must be a convex set"),
        (lambda: no.NestedLoop(GAME).end_episode(), "no rounds yet"),
        (lambda: no.GradientDescent(-1), "step must be at least 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(no.InputError, match=message):
        call()


def test_sets_work_inside_a_users_own_jit():
    np.testing.assert_allclose(jax.jit(GAME.inner_set.project)(jnp.array([3.0, 4.0])), [0.3, 0.4], rtol=1e-6)


def test_a_users_game_gives_curvature_with_public_names_alone():
    @attrs.frozen(eq=False)
    class Tracking(no.Game):
        outer_set: no.ConvexSet
        inner_set: no.ConvexSet

        def begin(self, x, number):
            return ()

        def round(self, world, x, y, target, curved):
            gradient = 2 * (y - target)
            quadratic = no.Quadratic(gradient, no.Dense(2 * np.eye(2)))
            return world, ((y - target) ** 2).sum(), no.Feedback(gradient, quadratic)

        def end(self, world, x, y, episode):
            return no.Ending(no.Feedback(0 * x))

    game = Tracking(no.Box([0], [0]), no.WholeSpace(2))
    run = no.run(game, np.broadcast_to([3.0, -4.0], (1, 5, 2)), inner=no.FollowTheLeader())
    assert run.losses[0] == pytest.approx(25 / 5)  # the leader is exact after one round
