"""Problems, plants and methods keep the values that their functions read when they were built."""

import pickle

import attrs
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco_control as nc
from support.compiling import compilations


def test_a_new_problem_sees_a_new_goal_and_compiles_nothing():
    task, gain = {"goal": 1.0}, np.ones((1, 1))
    model = nc.rk4(lambda x, u, t, drag=0.0: gain @ u - drag * x, 1.0, substeps=2)

    def cost(x, u, t):
        return jnp.sum((x - task["goal"]) ** 2) + 1e-9 * jnp.sum(u**2)

    def first_action(problem):
        return nc.ilqr(problem).actions[0, 0]

    old = nc.Problem(model, cost, [0], 3, [0])
    assert first_action(old) == pytest.approx(1)
    task["goal"], gain[0, 0] = 6.0, 2
    with compilations() as events:
        assert first_action(nc.Problem(model, cost, [0], 3, [0])) == pytest.approx(3)
        assert first_action(pickle.loads(pickle.dumps(old))) == first_action(old) == pytest.approx(1)
        assert first_action(attrs.evolve(old, x0=[-1])) == pytest.approx(2)
    assert not events
    assert old.cost(np.zeros(1), np.zeros(1), 0) == 1
    assert old.model(np.ones(1), np.zeros(1), 0, drag=0.1) == pytest.approx(np.exp(-0.1))
    assert (gain @ jnp.ones(1)).dtype == np.float32


def test_plants_and_the_other_problems_are_snapshots():
    task = {"push": 1.0}

    def plant(x, u, t):
        return x + u + task["push"]

    def cost(x, u, t):
        return jnp.sum((x - task["push"]) ** 2)

    def build():
        system = nc.LinearModel(0.5, 1)
        return (
            nc.Simulator(plant),
            nc.Oracle(plant),
            nc.LinearProblem(system, cost, 2),
            nc.output_problem(system, cost, 2),
        )

    problem, zero = nc.Problem(nc.LinearModel(1, 1), nc.QuadraticCost(1, 1), [0], 2), np.zeros(1)
    assert isinstance(problem.model, nc.LinearModel) and isinstance(problem.cost, nc.QuadraticCost)
    old = build()
    task["push"] = 2.0
    for (simulator, oracle, linear, outputs), push in (old, 1), (build(), 2):
        # The one action that matters halves the push, at a cost of (push² / 4 + push² / 4) over two steps.
        assert nc.learn(problem, simulator, 1, method=oracle).costs[0] == pytest.approx(push**2 / 4)
        assert linear.cost(zero, zero, 0) == outputs.stage_cost(jnp.zeros(2), zero, 0) == push**2


def test_a_problem_may_close_over_the_users_tracers():
    def first_action(goal):
        problem = nc.Problem(lambda x, u, t: x + u, lambda x, u, t: jnp.sum((x - goal) ** 2 + u**2), [0], 2, [0])
        return nc.ilqr(problem).actions[0, 0]

    np.testing.assert_allclose(jax.jit(jax.vmap(first_action))(jnp.array([2.0, 4.0])), [1, 2], rtol=1e-3)
