"""iGPC's regret against the number of trials and against the horizon, on two scalar instances.

Both have x' = x/2 + a + w from rest and the cost ½(x − r)² + ½a², where r is a fair coin at every step. Each
instance leaves one level with nothing to learn, so that the other's rate shows alone.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

import nestedoco as no
from nestedoco.regret.rates import Tuned, as_sizes, finite_bounds, generators, mean_certificate, tuned
from nestedoco.support.progress import track
from nestedoco_control.linear.bound import SystemConstants, guarantee
from nestedoco_control.linear.game import LinearGame
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.modelling.costs import QuadraticCost

_POLE = 0.5
_STEP = 0.25  # over the root of the number of plays
_SHORT_HORIZON = 10


class Instance(NamedTuple):
    trials: int
    horizon: int
    mean_reference: float  # r is this ± 1
    disturbance: float
    plan_limit: float

    @property
    def lookback(self) -> int:
        return max(1, math.ceil(math.log(self.horizon)))

    def game(self, reference: np.ndarray) -> LinearGame:
        problem = LinearProblem(_POLE, 1, QuadraticCost(0.5, 0.5, reference[..., None]), self.horizon, gain=0)
        plans = no.Box(np.full((self.horizon, 1), -self.plan_limit), self.plan_limit)
        return LinearGame(problem, plans, no.SpectralBall((1, 1, 1), 1), self.lookback)

    def hindsight_cost(self, reference: np.ndarray) -> float:
        """Exact, since with one level idle the comparator is a small bounded least-squares fit to the mean of r."""
        import scipy
        import scipy.optimize  # these two take a second to import

        def states(pushes: np.ndarray) -> np.ndarray:
            return scipy.signal.lfilter([0, 1], [1, -_POLE], pushes, axis=0)

        pushes = np.full(self.horizon, self.disturbance)
        actions = np.eye(self.horizon) if self.plan_limit else np.r_[0, pushes[1:]][:, None]
        wanted = np.r_[reference.mean(axis=0) - states(pushes), np.zeros(self.horizon)]
        fit = scipy.optimize.lsq_linear(np.vstack([states(actions), actions]), wanted, (-1, 1), method="bvls")
        return float(fit.cost / self.horizon + reference.var(axis=0).mean() / 2)

    def bound(self, outer_step: float, inner_step: float) -> float:
        """The a-priori bound, for gradient descent with these steps in place of the theory's."""
        action = self.plan_limit + self.disturbance
        constants = SystemConstants(
            decay_rate=_POLE,
            input_gain=1,
            disturbance_radius=self.disturbance,
            plan_radius=self.plan_limit,
            plan_distance=self.plan_limit,
            memory=1,
            dac_radius=1,
            dx=1,
            du=1,
            smoothness=1,
            state_slope=(action + self.disturbance) / (1 - _POLE) + self.mean_reference + 1,
            action_slope=action,
        )
        best = guarantee(constants, self.trials, self.horizon, lookback=self.lookback)
        # Each part has the form a/η + bη, and is least at the theory's step.
        parts = (best.outer, outer_step, best.outer_step), (best.inner, inner_step, best.inner_step)
        return best.truncation + sum(part * (step / ideal + ideal / step) / 2 for part, step, ideal in parts if part)


def plan_instance(trials: int) -> Instance:
    return Instance(trials, _SHORT_HORIZON, mean_reference=1, disturbance=0, plan_limit=1)


def feedback_instance(horizon: int) -> Instance:
    return Instance(1, horizon, mean_reference=0, disturbance=1, plan_limit=0)


def regret_rates(
    outer: Tuned = None,
    inner: Tuned = None,
    *,
    trials: Sequence[int] = (64, 128, 256, 512, 1024, 2048, 4096),
    horizons: Sequence[int] = (256, 512, 1024, 2048, 4096, 8192, 16384),
    seeds: int = 32,
    seed: int = 0,
    progress: bool | None = None,
) -> tuple[no.Rate, no.Rate]:
    """iGPC's exact planning regret against the number of trials N, and against the horizon T.

    Args:
        outer: The learner to measure against N, or a function from N to one. By default gradient descent with
            the step 0.25/√N on the summed cost; only then is the a-priori bound reported.
        inner: Likewise against T, with the default step 0.25/√T.
        trials: The values of N.
        horizons: The values of T.
        seeds: How many draws of the reference to play, all at once.
        seed: For the draws.
        progress: Whether to show a progress bar. By default it does on a terminal.
    """

    def measure(variable: str, sizes: list[int], make: Callable[[int], Instance], mine: tuple[Tuned, Tuned]) -> no.Rate:
        regrets, certificates, bounds = [], [], []
        for case in track([make(size) for size in sizes], variable, progress):
            shape = case.trials, case.horizon
            steps = case.horizon * _STEP / math.sqrt(case.trials), _STEP / math.sqrt(case.horizon)
            learners = [
                tuned(given, n) or no.GradientDescent(s) for given, n, s in zip(mine, shape, steps, strict=True)
            ]
            references = [case.mean_reference + rng.choice([-1.0, 1.0], shape) for rng in generators(seeds, seed)]
            disturbances = np.full((seeds, *shape, 1), case.disturbance, float)
            runs = no.run_seeds(list(map(case.game, references)), disturbances, *learners, keep_rounds=False)
            certificates.append(mean_certificate(runs))
            regrets.append(
                [run.losses.mean() - case.hindsight_cost(r) for run, r in zip(runs, references, strict=True)]
            )
            bounds.append(case.bound(*steps) if mine == (None, None) else np.inf)
        shown = finite_bounds({"a-priori bound": bounds, "certificate": certificates})
        return no.Rate(variable, np.array(sizes), np.array(regrets), shown)

    in_n, in_t = as_sizes(trials, "trials"), as_sizes(horizons, "horizons")
    return measure("episodes", in_n, plan_instance, (outer, None)), measure(
        "rounds", in_t, feedback_instance, (None, inner)
    )
