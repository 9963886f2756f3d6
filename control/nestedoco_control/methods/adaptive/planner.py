"""Plan by iLQR on the fitted model, no further from the best trial than the posterior supports."""

import attrs
import numpy as np

from nestedoco.numerics.tracing import Node, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.acceptance import Forecast
from nestedoco_control.methods.adaptive.back_off import BackOff, Candidate
from nestedoco_control.methods.adaptive.feedback import Loop, first_adequate
from nestedoco_control.methods.adaptive.game import FilteredPlan, FilterGame
from nestedoco_control.methods.adaptive.identification.posterior import Posterior
from nestedoco_control.methods.adaptive.identification.regression import SIGNIFICANCE
from nestedoco_control.methods.adaptive.margins import Tightening
from nestedoco_control.methods.adaptive.trust_region import TrustRegion
from nestedoco_control.modelling.outputs import is_estimated
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import backward_pass, linearise
from nestedoco_control.planning.ilqr import Plan
from nestedoco_control.planning.trajectory import Policy, Trajectory, open_loop, rollout
from nestedoco_control.trials.method import lq_step

_PROXIMITIES = np.array([0.0, 0.25, 2.0, 16.0])  # on a quadratic cost, a weight λ shortens the step to 1 / (1 + λ)
_RESTART = 0.05  # the share of J that another local optimum must promise, since its trial may go far worse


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

    def _paths(
        self, region: TrustRegion, start: Policy, caution: float | None
    ) -> tuple[list[tuple[Trajectory, float]], float]:
        """From the boldest on, with their proximal weights; and the cost of the nearest optimum."""
        task, least = region.task, caution or 0.0
        paths: list[tuple[Trajectory, float]] = []
        ladder = [0.0] if caution is None or np.isinf(region.origin.cost) else least + (1 + least) * _PROXIMITIES[::-1]
        for proximity in ladder:
            path, start = region.optimum(start, proximity)
            paths.insert(0, (path, proximity))
        nearby = min(path.cost for path, _ in paths) if least == 0 else region.optimum(start, 0.0)[0].cost
        if least == 0 and (np.isinf(nearby) or not self.linear):
            restarts = [_tracking(task, self.first.states, self.first.actions, mend) for mend in (False, True)]
            others = (region.optimum(restart, 0.0)[0] for restart in (*restarts, open_loop(task, task.u_init)))
            far = min(others, key=lambda path: path.cost)
            if np.isinf(nearby) or far.cost < nearby - _RESTART * abs(nearby):
                paths.insert(0, (far, 0.0))
        return [pair for pair in paths if np.isfinite(pair[0].cost)], nearby

    def propose(
        self,
        posterior: Posterior,
        best: Policy,
        trial: tuple[Array, Array] | None,
        caution: float | None,
        tightening: Tightening,
        gpc: bool,
        logged: bool,
    ) -> tuple[FilteredPlan, Forecast] | None:
        """The plan of least expected cost, among shorter and longer steps from the best trial, and other optima.

        Without a `caution`, which is the least proximal weight, it is the best plan on the model.
        There is none if the model offers nothing but to repeat the best trial.
        If trials are `logged`, the machine runs the static policy, so the margins are for that.
        """
        task, planned = posterior.problem, (np.vstack([best.states, best.states[-1:]]), best.actions)
        # What was applied may have answered disturbances that will not come again. Then its plan is the better start.
        starts = [_tracking(task, path[0], path[1], False) for path in (planned, trial) if path is not None]
        origin, start = min(((to_numpy(rollout(task, s)), s) for s in starts), key=lambda pair: pair[0].cost)
        paths, nearby = self._paths(
            region := TrustRegion(task, self.game.problem, origin, self.weights), start, caution
        )
        if not (candidates := [Candidate(Loop.about(self.game, posterior, path), weight) for path, weight in paths]):
            return None
        design = candidates[-1].loop.best_design(best.gains, gpc)
        problem, static = self.game.problem, None
        if problem.constraints is not None and logged and not is_estimated(problem):
            static = candidates[-1].loop.static_design(best.gains)
        candidates = candidates[:1] if caution is None else candidates
        if problem.constraints is not None:
            candidates = BackOff(region, static or design, tightening).safest(candidates)
        loop, proximity, exposure, price = first_adequate(candidates, lambda each: each.loop.expected_cost(design))
        plan = loop.plan(design)
        if exposure is not None:
            if exposure.risk > 1 / 2 and trial is not None:  # the best trial, at least, is known to be safe
                return None
            plan = plan._replace(margins=np.nan_to_num(exposure.margins))
        if problem.measure is None:
            plan = plan._replace(policy=loop.plan(static or loop.static_design(best.gains)).policy)
        doubtful, noisy = (loop.run(plan, design.weights, draws).costs for draws in (None, posterior.draws(None)))
        # Medians keep one draw that diverges from excusing every later trial.
        cost = np.median(noisy)
        scatter = min(SIGNIFICANCE * np.median(np.abs(noisy - cost)), noisy.std())
        expected = cost, scatter, max(np.median(doubtful) - cost, 0)
        reductions = origin.cost - loop.path.cost, origin.cost - min(nearby + price, loop.path.cost)
        expected = expected if np.isfinite(expected).all() else (loop.path.cost, 0.0, 0.0)
        return plan, Forecast(*np.array([*expected, *reductions, proximity]))
