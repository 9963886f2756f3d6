"""Plan by iLQR on the fitted model, no further from the best trial than the posterior supports."""

import attrs
import jax.numpy as jnp
import numpy as np
import scipy.stats

from nestedoco.numerics.tracing import Node, compiled, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.acceptance import SAME, Forecast
from nestedoco_control.methods.adaptive.feedback import Loop, first_adequate
from nestedoco_control.methods.adaptive.game import FilteredPlan, FilterGame
from nestedoco_control.methods.adaptive.identification.posterior import Posterior
from nestedoco_control.methods.adaptive.identification.regression import SIGNIFICANCE
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import backward_pass, linearise
from nestedoco_control.planning.ilqr import Plan, solve
from nestedoco_control.planning.trajectory import Policy, Trajectory, open_loop, rollout
from nestedoco_control.trials.method import lq_step

_PROXIMITIES = np.array([0.0, 0.25, 2.0, 16.0])  # on a quadratic cost, a weight λ shortens the step to 1 / (1 + λ)
_RESTART = 0.05  # the share of J that another local optimum must promise, since its trial may go far worse
_ITERATIONS = np.int32(60)  # of iLQR; the next trial's planning goes on from where they end


@attrs.frozen(eq=False)
class _Proximal(Node):
    """A problem's stage cost, plus a quadratic pull towards a trajectory."""

    problem: Problem
    points: Array
    weights: Array

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        pull = self.weights * (jnp.concatenate([x, u]) - jnp.asarray(self.points)[t]) ** 2
        return self.problem.stage_cost(x, u, t) + jnp.sum(pull) / 2


@compiled
def cost_weights(problem: Problem, states: Array, actions: Array) -> Array:
    """The cost's mean curvature in each state and action: a measure of distance that needs no units."""
    local = linearise(problem, states, actions, cautious=True)
    in_states = jnp.abs(local.cost.xx).mean(axis=0) + jnp.abs(local.final_curvature) / problem.horizon
    in_actions = jnp.abs(local.cost.uu).mean(axis=0)
    return jnp.nan_to_num(jnp.concatenate([jnp.diagonal(in_states), jnp.diagonal(in_actions)]), posinf=0.0)


def _tracking(problem: Problem, states: Array, actions: Array, mend: bool) -> Policy:
    """Feedback on the latent model about a path of the rough one's; or, to `mend` it, a whole LQ step."""
    size = states.shape[1]
    latent = np.hstack([states, np.tile(problem.x0[size:], (len(states), 1))])
    local = to_numpy(linearise(problem, latent, actions))
    for t in range(problem.horizon):  # the rest of the latent state is linear in itself
        shift = latent[t, size:] - problem.x0[size:]
        latent[t + 1, size:] += local.defects[t, size:] + local.A[t, size:, size:] @ shift
    better = to_numpy(backward_pass(linearise(problem, latent, actions), np.float64(0)))
    if not np.isfinite(better.gains).all():
        better = lq_step(problem, latent, actions)[1]
    return Policy(latent[:-1], actions + mend * better.steps, better.gains)


@attrs.frozen(eq=False)
class Search(Node):
    """What stays the same in each trial's planning."""

    game: FilterGame
    first: Plan  # the rough model's
    weights: Array  # of the proximal term
    linear: Array  # whether the rough model is, so that other optima are unlikely

    def _candidates(
        self, problem: Problem, origin: Trajectory, start: Policy, caution: float | None
    ) -> tuple[list[tuple[Trajectory, float]], float]:
        """Paths from the boldest on, with their proximal weights; and the cost of the nearest optimum."""
        dx, least = self.game.problem.dx, caution or 0.0
        weights = np.insert(self.weights, dx, np.zeros(problem.dx - dx))
        points = np.nan_to_num(np.hstack([origin.states[:-1], origin.actions]), posinf=0.0, neginf=0.0)

        def optimum(start: Policy, proximity: float) -> tuple[Trajectory, Policy]:
            pulled = problem.replace(cost=_Proximal(problem, points, proximity * weights))
            policy = to_numpy(solve(pulled, start, _ITERATIONS, np.float64(SAME**2 / 10))).policy
            return to_numpy(rollout(problem, policy)), policy

        candidates: list[tuple[Trajectory, float]] = []
        ladder = [0.0] if caution is None or np.isinf(origin.cost) else least + (1 + least) * _PROXIMITIES[::-1]
        for proximity in ladder:
            path, start = optimum(start, proximity)
            candidates.insert(0, (path, proximity))
        nearby = min(path.cost for path, _ in candidates) if least == 0 else optimum(start, 0.0)[0].cost
        if least == 0 and (np.isinf(nearby) or not self.linear):
            restarts = [_tracking(problem, self.first.states, self.first.actions, mend) for mend in (False, True)]
            paths = (optimum(restart, 0.0)[0] for restart in (*restarts, open_loop(problem, problem.u_init)))
            far = min(paths, key=lambda path: path.cost)
            if np.isinf(nearby) or far.cost < nearby - _RESTART * abs(nearby):
                candidates.insert(0, (far, 0.0))
        return [pair for pair in candidates if np.isfinite(pair[0].cost)], nearby

    def propose(
        self, posterior: Posterior, best: Policy, trial: tuple[Array, Array] | None, caution: float | None, gpc: bool
    ) -> tuple[FilteredPlan, Forecast] | None:
        """The plan of least expected cost, among shorter and longer steps from the best trial, and other optima.

        Without a `caution`, which is the least proximal weight, it is the best plan on the model.
        """
        problem, planned = posterior.problem, (np.vstack([best.states, best.states[-1:]]), best.actions)
        # What was applied may have answered disturbances that will not come again. Then its plan is the better start.
        starts = [_tracking(problem, path[0], path[1], False) for path in (planned, trial) if path is not None]
        origin, start = min(((to_numpy(rollout(problem, s)), s) for s in starts), key=lambda pair: pair[0].cost)
        candidates, nearby = self._candidates(problem, origin, start, caution)
        if not (loops := [(Loop.about(self.game, posterior, path), proximity) for path, proximity in candidates]):
            return None
        design = loops[-1][0].best_design(best.gains, gpc)
        loop, proximity = first_adequate(loops[:1] if caution is None else loops, lambda p: p[0].expected_cost(design))
        plan = loop.plan(design)
        if self.game.problem.measure is None:
            plan = plan._replace(policy=loop.static_policy(best.gains))
        doubtful, noisy = (loop.run(plan, design.weights, draws)[0] for draws in (None, posterior.draws(None)))
        # Medians keep one draw that diverges from excusing every later trial.
        cost, scatter = np.median(noisy), min(SIGNIFICANCE * scipy.stats.median_abs_deviation(noisy), noisy.std())
        expected = cost, scatter, max(np.median(doubtful) - cost, 0)
        reductions = origin.cost - loop.path.cost, origin.cost - min(nearby, loop.path.cost)
        expected = expected if np.isfinite(expected).all() else (loop.path.cost, 0.0, 0.0)
        return plan, Forecast(*np.array([*expected, *reductions, proximity]))
