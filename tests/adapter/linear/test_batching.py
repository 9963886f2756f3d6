"""A leader that steps once a batch gets the exact mean of the batch's losses."""

import attrs
import jax
import jax.numpy as jnp
import numpy as np

import nestedoco as no
import nestedoco_control as nc
from nestedoco.numerics.tracing import compiled, scan
from nestedoco_control.linear.batching import Batch, BatchedLeader
from nestedoco_control.linear.game import LinearGame
from nestedoco_control.linear.igpc import learners_for

T, DX, DU = 8, 3, 2


@attrs.frozen(eq=False)
class Listener(no.Learner):
    """Stays where it is, and keeps the last model that it was given."""

    uses_curvature = True

    def init(self, setting):
        return no.State(setting.start, no.Quadratic(setting.start, setting.zero_curvature))

    def update(self, state, feedback, setting):
        return no.State(state.point, feedback.quadratic)


@compiled
def listen(game, learner, M, w):
    plan, setting = jnp.ones((T, DU)), no.Setting(game.inner_set, M.ravel(), T)

    def step(carry, w):
        world, _, feedback = game.round(carry[0], plan, M, w, True)
        state = learner.update(carry[1], feedback, setting)
        return (world, state), (feedback.quadratic, feedback.factors.times(M.ravel()), state.memory.leader.memory)

    return scan(step, (game.begin(plan, 0), learner.init(setting)), w)[1]


def test_each_batch_gives_the_mean_of_its_rounds_and_the_last_may_be_short():
    rng = np.random.default_rng(0)
    A, B, K = (0.2 * rng.normal(size=shape) for shape in [(T, DX, DX), (T, DX, DU), (DU, DX)])
    problem = nc.LinearProblem(A, B, nc.QuadraticCost(np.diag([1, 2, 3]), np.eye(DU)), T, gain=K)
    game = LinearGame(problem, no.Box(-np.ones((T, DU)), 1), no.SpectralBall((2, DU, DX), 9), None)
    M = rng.normal(size=(2, DU, DX))
    rounds, products, heard = listen(game, BatchedLeader(Listener(), Batch(3, DX)), M, rng.normal(size=(T, DX)))
    np.testing.assert_allclose(products, rounds.curvature.matrix @ M.ravel(), atol=1e-12)
    for given, got in zip(jax.tree.leaves(rounds), jax.tree.leaves(heard), strict=True):
        for first, last in (0, 2), (3, 5), (6, 7):
            np.testing.assert_allclose(got[last], given[first : last + 1].mean(axis=0), atol=1e-12)
        np.testing.assert_array_equal(got[4], got[2])


def test_only_a_large_m_with_unlimited_lookback_is_batched():
    problem = nc.LinearProblem(0.5, 1, nc.QuadraticCost(1, 1), 20)

    def batch(memory, lookback=None):
        game = LinearGame(problem, no.Box(-np.ones((20, 1)), 1), no.SpectralBall((memory, 1, 1), 1), lookback)
        return learners_for(problem, game, None, None, False)[1].batch

    assert (batch(400), batch(480), batch(480, lookback=5)) == (None, Batch(7, 1), None)
