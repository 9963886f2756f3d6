"""`learn` on a pendulum that is heavier than its model. All tests share one problem, so that it compiles once.

Each run on a plant that is stepped from Python compiles afresh, so there are few of them.
"""

import math

import attrs
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco.numerics.tracing import Node

T, DT, LOW, HIGH = 30, 0.1, -1.0, 3.5
METHODS = "ilqg", "ilc", "igpc"


@attrs.frozen(eq=False)
class Pendulum(Node):
    weight: float = attrs.field(converter=np.float64)

    def __call__(self, x, u, t):
        return x + DT * jnp.stack([x[1], u[0] - self.weight * jnp.sin(x[0]) - 0.5 * x[1]])


def plain(x, u, t):
    """The real pendulum, in Python that JAX cannot trace."""
    return [x[0] + DT * x[1], x[1] + DT * (float(u[0]) - 3 * math.sin(x[0]) - 0.5 * x[1])]


def final(x):
    return 2 * (x[0] - 1) ** 2


COST = nc.QuadraticCost(np.diag([10, 0.1]), 0.05, x_ref=[1, 0])
PROBLEM = nc.Problem(Pendulum(1.5), COST, [0, 0], T, limits=(LOW, HIGH), terminal_cost=final)
PLANT = nc.Simulator(Pendulum(3))


def mean_cost(states, actions):
    errors = states - [1, 0]
    return (np.sum(errors[:-1] ** 2 @ [10, 0.1]) + 0.05 * np.sum(actions**2) + final(states[-1])) / T


def servo(parameters, x, t):
    return parameters["bias"] - parameters["gain"] @ (x - jnp.array([1, 0]))


SERVO = {"bias": 1.0, "gain": [4.0, 2.0]}


def search(step=0.5, **options):
    return nc.PolicySearch(**{"policy": servo, "parameters": SERVO, "learner": no.GradientDescent(step), **options})


class Rig:
    """A machine with its own state and start. In the trials of `faults`, its eighth step returns or raises those."""

    def __init__(self, faults):
        self.faults, self.resets, self.steps = faults, 0, 0

    def reset(self):
        self.x, self.t, self.resets = [0.1, 0], 0, self.resets + 1
        return self.x

    def step(self, u):
        if self.t == 7 and self.resets in self.faults:
            if (fault := self.faults[self.resets]) is KeyboardInterrupt:
                raise fault
            return fault
        self.x, self.t, self.steps = plain(self.x, u, self.t), self.t + 1, self.steps + 1
        return self.x


@pytest.fixture(scope="module")
def oracle():
    return nc.learn(PROBLEM, PLANT, 1, nc.Oracle(PLANT.dynamics)).costs[0]


def test_a_python_plant_is_called_once_for_each_reported_step():
    calls = []

    def plant(x, u, t):
        assert (type(x), type(u), type(t)) == (np.ndarray, np.ndarray, int)
        calls.append([*x, *u, t])
        return plain(x, u, t)

    result = nc.learn(PROBLEM, plant, 4, "igpc")
    seen = np.reshape(calls, (4, T, 4))
    np.testing.assert_array_equal(seen[..., :2], result.states[:, :-1])
    np.testing.assert_array_equal(seen[..., 2:3], result.actions)
    assert (seen[..., 3] == np.arange(T)).all() and (result.steps == T).all()
    np.testing.assert_allclose(result.costs, list(map(mean_cost, result.states, result.actions)), rtol=1e-12)
    np.testing.assert_allclose(result.actions, nc.learn(PROBLEM, PLANT, 4, "igpc").actions, atol=1e-7)


@pytest.mark.parametrize("method", [*METHODS, nc.Oracle(PLANT.dynamics), search()], ids=[*METHODS, "oracle", "search"])
def test_limits_hold_under_feedback_and_offsets(method):
    actions = nc.learn(PROBLEM, nc.Simulator(Pendulum(3), process_noise=0.3), 6, method).actions
    assert (actions.min(), actions.max()) == (LOW, HIGH)


def test_the_oracle_is_the_best_plan_on_the_plant(oracle):
    assert oracle == pytest.approx(nc.ilqr(attrs.evolve(PROBLEM, model=PLANT.dynamics)).cost, rel=1e-8)


def test_ilqg_follows_the_models_plan_and_learns_nothing():
    plan, result = nc.ilqr(PROBLEM), nc.learn(PROBLEM, PLANT, 3, "ilqg")
    wanted = plan.actions - np.einsum("tux,itx->itu", plan.gains, result.states[:, :-1] - plan.states[:-1])
    np.testing.assert_allclose(result.actions, np.clip(wanted, LOW, HIGH), atol=1e-12)
    assert np.ptp(result.costs) == 0 and result.status.code == "finished"


@pytest.mark.parametrize("method", ["ilc", "igpc"])
def test_learning_closes_the_gap_to_the_oracle(method, oracle):
    gaps = nc.learn(PROBLEM, PLANT, 12, method).costs - oracle
    unlearned = nc.learn(PROBLEM, PLANT, 1, "ilqg").costs[0] - oracle
    assert gaps.min() > -1e-9 and gaps[-1] < 0.1 * unlearned


@pytest.mark.parametrize("method", ["ilc", "igpc"])
def test_a_perfect_model_stays_at_its_optimum(method):
    result = nc.learn(PROBLEM, nc.Simulator(PROBLEM.model), 5, method)
    np.testing.assert_allclose(result.costs, nc.ilqr(PROBLEM).cost, rtol=1e-8)


def test_one_lucky_trial_does_not_end_the_search(oracle):
    pushes = np.random.default_rng(0).normal(0, 0.002, (25, T, 2))
    pushes[0, :8, 0] += 0.05  # a shove towards the goal
    costs = nc.learn(PROBLEM, nc.Simulator(Pendulum(3), disturbances=pushes), 25, "ilc").costs
    unlearned = nc.learn(PROBLEM, PLANT, 1, "ilqg").costs[0]
    assert costs[0] < costs[1:].min() and costs[-10:].mean() - oracle < 0.3 * (unlearned - oracle)


@pytest.mark.parametrize("method", ["igpc", search()], ids=["igpc", "search"])
def test_no_action_depends_on_a_coming_disturbance(method):
    pushes = np.random.default_rng(0).normal(0, 0.01, (2, 3, T, 2))
    pushes[1].reshape(-1, 2)[: T + 20] = pushes[0].reshape(-1, 2)[: T + 20]
    one, other = (nc.learn(PROBLEM, nc.Simulator(Pendulum(3), disturbances=w), 3, method).actions for w in pushes)
    assert T + 21 <= np.flatnonzero(one != other)[0] < 2 * T


def test_a_simulators_noise_depends_on_its_seed_alone():
    def costs(trials, seed):
        return nc.learn(PROBLEM, nc.Simulator(Pendulum(3), sensor_noise=[0.01, 0], seed=seed), trials, "ilqg").costs

    assert (costs(2, 1) == costs(3, 1)[:2]).all() and len({*costs(2, 1), *costs(2, 2)}) == 4


@pytest.mark.parametrize("method", ["ilc", search(gpc=False)], ids=["ilc", "search"])
def test_a_machine_learns_through_failed_trials_until_it_is_interrupted(method):
    rig = Rig({1: None, 3: [np.nan, 0], 7: KeyboardInterrupt})
    result = nc.learn(PROBLEM, rig, 10, method)
    assert result.steps.tolist() == [7, T, 7, T, T, T] and (rig.resets, rig.steps) == (7, result.steps.sum() + 7)
    assert (result.states[:, 0] == [0.1, 0]).all() and np.isfinite(result.states).all()
    assert np.isposinf(result.costs[[0, 2]]).all() and result.costs[-1] < result.costs[1] < np.inf
    assert (result.status.ok, result.status.code) == (False, "interrupted")


def test_a_plant_that_always_diverges_is_a_failure():
    result = nc.learn(PROBLEM, nc.Simulator(Pendulum(np.inf)), 2, "igpc")
    assert (result.status.ok, result.status.code) == (False, "failed") and np.isposinf(result.costs).all()
    assert np.isfinite(result.states).all() and np.isfinite(result.actions).all()


def test_policy_search_follows_the_gradient_of_the_real_cost_on_a_perfect_model():
    def cost(bias, *gain):
        states, actions = [np.zeros(2)], []
        for t in range(T):
            actions.append(np.clip([bias - gain @ (states[-1] - [1, 0])], LOW, HIGH))
            states.append(np.array(plain(states[-1], actions[-1], t)))
        return mean_cost(np.array(states), np.array(actions))

    start = np.array([1.0, 4.0, 2.0])
    slope = np.array([cost(*start + nudge) - cost(*start - nudge) for nudge in 1e-6 * np.eye(3)]) / 2e-6
    result = nc.learn(attrs.evolve(PROBLEM, model=PLANT.dynamics), PLANT, 1, search(0.1))
    assert result.actions.max() == HIGH and result.costs[0] == pytest.approx(cost(*start), rel=1e-10)
    np.testing.assert_allclose([result.policy["bias"], *result.policy["gain"]], start - 0.1 * slope, atol=1e-8)


@pytest.mark.parametrize("gpc", [False, True])
def test_policy_search_comes_near_the_oracle_on_a_mismatched_plant(gpc, oracle):
    costs = nc.learn(PROBLEM, PLANT, 20, search(gpc=gpc)).costs
    assert oracle < costs[-1] < min(costs[1], 1.04 * oracle)


def test_gpc_helps_a_weak_base_policy_in_every_trial(oracle):
    alone, helped = (nc.learn(PROBLEM, PLANT, 6, search(0, gpc=gpc)).costs - oracle for gpc in (False, True))
    assert (helped < alone / 4).all()


def test_policy_search_takes_another_learner_and_keeps_to_its_domain():
    domain = no.Box({"bias": 0.0, "gain": [0.0, 0.0]}, {"bias": 1.2, "gain": [9.0, 9.0]})
    result = nc.learn(PROBLEM, PLANT, 10, search(learner=no.AdaGrad(), domain=domain, gpc=False))
    assert result.costs[-1] < result.costs[0] and result.policy["bias"] == 1.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": plain}, "the problem must be a Problem"),
        ({"problem": attrs.evolve(PROBLEM, model=Pendulum(np.nan))}, "no plan was found on the model"),
        ({"trials": 0}, "trials must be a whole number"),
        ({"method": "magic"}, "method must be one of"),
        ({"method": nc.ILC}, r"an object such as ILC\(\)"),
        ({"plant": lambda x, u: x}, "the plant must be a function"),
        ({"plant": lambda x, u, t: [1, 2, 3]}, r"has shape \(3,\)"),
        ({"plant": nc.Simulator(plain)}, "JAX cannot trace"),
        ({"plant": nc.Simulator(Pendulum(3), sensor_noise=[1, 2, 3])}, "sensor_noise has shape"),
        ({"plant": nc.Simulator(Pendulum(3), disturbances=np.zeros((1, T, 2)))}, r"needs \(2, 30, 2\)"),
        ({"method": search(policy=lambda x, t: 0)}, r"the policy must be a function π\(parameters, x, t\)"),
        ({"method": search(policy=lambda p, x, t: x)}, r"the policy returns shape \(2,\)"),
        ({"method": search(policy=lambda p, x, t: np.tanh(p["bias"]))}, "cannot trace the policy"),
        ({"method": search(policy=lambda p, x, t: x @ np.ones(3))}, "the policy fails on a state of size 2: "),
        ({"method": search(parameters={**SERVO, "bias": np.nan})}, "parameters holds NaN"),
        ({"method": search(learner=no.DampedNewton())}, "DampedNewton needs curvature"),
        ({"method": search(learner=no.GradientDescent())}, "give it a step"),
        ({"method": search(learner="adam")}, "must be a learner"),
        ({"method": search(domain=(0, 1))}, "domain must be"),
        ({"method": search(domain=no.Ball([0, 0], 1))}, "parameters has shape"),
        ({"method": search(domain=no.Ball(SERVO | {"bias": 5.0}, 1))}, "the parameters are outside the domain"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(no.InputError, match=message):
        nc.learn(**{"problem": PROBLEM, "plant": PLANT, "trials": 2, "method": "ilc", **changes})


@pytest.mark.parametrize("step", [0, 1.5, "long"])
@pytest.mark.parametrize("method", [nc.ILC, nc.IGPC])
def test_a_bad_step_is_named(method, step):
    with pytest.raises(no.InputError, match="step "):
        method(step)
