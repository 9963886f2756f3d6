"""Plan on a corrected model, no further from a known trajectory than the data supports."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node, compiled, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.correction import Corrected
from nestedoco_control.methods.adaptive.errors.base import ErrorFit
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import backward_pass, linearise
from nestedoco_control.planning.ilqr import Plan, solve
from nestedoco_control.planning.trajectory import Policy, Trajectory, rollout

_CAUTIONS = np.array([16.0, 2.0, 0.25, 0.0])  # added in turn to the least caution that the past trials allow
_ITERATIONS, _TOLERANCE = np.int32(30), np.float64(1e-7)
_LEAP = 0.05  # the least share of J for which to leave a local optimum
_WILD = 20.0  # times the cost
_DRAWS = 4  # pairs of opposite errors, for the expected cost


@attrs.frozen(eq=False)
class _Tethered(Node):
    """A problem's stage cost, plus a quadratic pull towards a trajectory."""

    problem: Problem
    points: Array
    weights: Array

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        pull = self.weights * (jnp.concatenate([x, u]) - jnp.asarray(self.points)[t]) ** 2
        return self.problem.stage_cost(x, u, t) + jnp.sum(pull) / 2


class Proposal(NamedTuple):
    path: Trajectory
    caution: float
    gain: float  # that the corrected model promises over the start
    most_gain: float  # of any plan worth trying
    leap: bool


class _Candidate(NamedTuple):
    expected_cost: float
    caution: float
    path: Trajectory
    policy: Policy


@compiled
def cost_weights(problem: Problem, states: Array, actions: Array) -> Array:
    """The cost's mean curvature in each state and action: a measure of distance that needs no units."""
    local = linearise(problem, states, actions, cautious=True)
    in_states = jnp.abs(local.cost.xx).mean(axis=0) + jnp.abs(local.final_curvature) / problem.horizon
    in_actions = jnp.abs(local.cost.uu).mean(axis=0)
    return jnp.nan_to_num(jnp.concatenate([jnp.diagonal(in_states), jnp.diagonal(in_actions)]), posinf=0.0)


def _expected_cost(model: Corrected, policy: Policy, deviation: Callable[..., np.ndarray]) -> float:
    """J under errors as large as the uncertainty along the plan, each of one sign for the whole trial."""
    states, held = np.split(policy.states, [model.problem.dx], axis=1)
    spread = deviation(states, policy.actions, np.arange(len(states)), held)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, spread.shape[1]))
    models = (attrs.evolve(model, offsets=model.offsets + sign * spread) for sign in (*signs, *-signs))
    return float(np.mean([rollout(pushed.as_problem(), policy).cost for pushed in models]))


def best_start(model: Corrected, starts: list[Policy]) -> tuple[Trajectory, Policy]:
    """The policy that does best on the model, with its rollout."""
    paths = ((to_numpy(rollout(model.as_problem(), start)), start) for start in map(model.widen, starts))
    return min(paths, key=lambda pair: pair[0].cost)


def _transplanted(model: Corrected, plan: Plan) -> Policy:
    """The rough model's best policy; or, if that runs wild on the corrected model, an LQ step that mends it."""
    problem, policy = model.as_problem(), model.widen(plan.policy)
    states = np.vstack([policy.states, np.append(plan.states[-1], plan.actions[-1])])
    better = to_numpy(backward_pass(linearise(problem, states, policy.actions), np.float64(0)))
    mended = Policy(policy.states, policy.actions + better.steps, better.gains)
    return mended if _WILD * abs(rollout(problem, mended).cost) < rollout(problem, policy).cost else policy


def propose(
    model: Corrected, fit: ErrorFit, starts: list[Policy], weights: Array, least: float | None, restart: Plan | None
) -> Proposal:
    """The plan of least expected cost, among those that stray from the start's rollout by more and more.

    A caution λ weighs the squared distance against the cost. On a quadratic cost it shortens the step by 1 / (1 + λ).
    """
    problem = model.as_problem()
    origin, start = best_start(model, starts)
    weights = np.insert(weights, model.problem.dx, np.zeros(problem.du))
    points = np.nan_to_num(np.hstack([origin.states[:-1], origin.actions]), posinf=0.0, neginf=0.0)

    def plan(caution: float, start: Policy) -> _Candidate:
        tethered = problem.replace(cost=_Tethered(problem, points, caution * weights))
        policy = to_numpy(solve(tethered, start, _ITERATIONS, _TOLERANCE)).policy
        path = to_numpy(rollout(problem, policy))
        if least is None or fit.deviation is None or np.isinf(path.cost):
            return _Candidate(path.cost, caution, path, policy)
        return _Candidate(_expected_cost(model, policy, fit.deviation), caution, path, policy)

    plans: list[_Candidate] = []
    for caution in [0.0] if least is None or np.isinf(origin.cost) else least + (1 + least) * _CAUTIONS:
        plans.append(plan(caution, plans[-1].policy if plans else start))
        # Longer steps are not tried once uncertainty has clearly begun to outweigh the gain.
        least_expected = min(candidate.expected_cost for candidate in plans)
        if plans[-1].expected_cost > least_expected + 0.1 * abs(origin.cost - least_expected):
            break
    near, lowest = min(plans, key=lambda plan: plan.expected_cost), min(plan.path.cost for plan in plans)
    if restart is not None:
        far = plan(0.0, _transplanted(model, restart))
        # Another local optimum is worth a trial if it is likely better, or if it may be and little is left here.
        surplus = lowest - far.path.cost
        tempting = (
            surplus > 2 * (origin.cost - near.path.cost) and far.expected_cost - origin.cost < abs(origin.cost) / 4
        )
        if np.isinf(lowest) or (surplus > _LEAP * abs(lowest) and (tempting or far.expected_cost < near.expected_cost)):
            return Proposal(far.path, 0.0, origin.cost - far.path.cost, origin.cost - far.path.cost, leap=True)
    return Proposal(near.path, near.caution, origin.cost - near.path.cost, origin.cost - lowest, leap=False)
