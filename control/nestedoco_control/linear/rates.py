"""iGPC's regret against the number of trials and against the horizon, on scalar instances.

The two here have x' = x/2 + a + w from rest and the cost ½(x − r)² + ½a², where r is a fair coin at every step.
Each instance leaves one level with nothing to learn, so that the other's rate shows alone.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

import nestedoco as no
from nestedoco.regret.rates import Tuned, as_sizes, finite_bounds, generators, mean_certificate, tuned
from nestedoco.support.progress import track
from nestedoco_control.linear.bound import SystemConstants, guarantee
from nestedoco_control.linear.game import LinearGame
from nestedoco_control.linear.lower_bound import WorstCase
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.modelling.costs import QuadraticCost

_POLE = 0.5
_STEP = 0.25  # over the root of the number of plays
_SHORT_HORIZON = 10
_TRIALS, _HORIZONS = [64 << k for k in range(7)], [256 << k for k in range(7)]
_WORST_SIZES = [16, 128, 1024]  # the first also serves as the size that does not grow


class Instance(NamedTuple):
    trials: int
    horizon: int
    mean_reference: float  # r is this ± 1
    disturbance: float
    plan_limit: float

    @property
    def lookback(self) -> int:
        return max(1, math.ceil(math.log(self.horizon)))

    @property
    def steps(self) -> tuple[float, float]:
        return self.horizon * _STEP / math.sqrt(self.trials), _STEP / math.sqrt(self.horizon)

    @property
    def lower_bound(self) -> float:
        """None is claimed: on a strongly convex cost, a better learner has a faster rate."""
        return -np.inf

    def draw(self, rngs: list[np.random.Generator]) -> tuple[list[LinearGame], np.ndarray, list[float]]:
        """For each generator, the game, its disturbances and the least cost in hindsight."""
        shape = self.trials, self.horizon
        references = [self.mean_reference + rng.choice([-1.0, 1.0], shape) for rng in rngs]
        disturbances = np.full((len(rngs), *shape, 1), self.disturbance, float)
        return list(map(self.game, references)), disturbances, list(map(self.hindsight_cost, references))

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

    @property
    def upper_bound(self) -> float:
        """The a-priori bound, for gradient descent with `steps` in place of the theory's."""
        (outer_step, inner_step), action = self.steps, self.plan_limit + self.disturbance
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


_Maker: TypeAlias = Callable[[int], Instance | WorstCase]


def regret_rates(
    outer: Tuned = None,
    inner: Tuned = None,
    *,
    trials: Sequence[int] | None = None,
    horizons: Sequence[int] | None = None,
    seeds: int = 32,
    seed: int = 0,
    progress: bool | None = None,
    worst_case: bool = False,
) -> tuple[no.Rate, no.Rate]:
    """iGPC's exact planning regret against the number of trials N, and against the horizon T.

    Args:
        outer: The learner to measure against N, or a function from N to one. By default gradient descent with
            the step 0.25/√N on the summed cost; only then is the a-priori bound reported.
        inner: Likewise against T, with the default step 0.25/√T.
        trials: The values of N. By default 64, 128, …, 4096.
        horizons: The values of T. By default 256, 512, …, 16384.
        seeds: How many draws of the reference to play, all at once.
        seed: For the draws.
        progress: Whether to show a progress bar. By default it does on a terminal.
        worst_case: Play the adversary of the lower bound instead, and report that bound too. The default steps are
            then the theory's, and the default sizes 16, 128 and 1024.
    """
    if worst_case:
        title, defaults, fixed = "worst case", (_WORST_SIZES, _WORST_SIZES), _WORST_SIZES[0]
        makers: tuple[_Maker, _Maker] = (lambda N: WorstCase(N, fixed, 1, 0)), (lambda T: WorstCase(fixed, T, 0, 1))
    else:
        title, defaults, makers = "quadratic cost", (_TRIALS, _HORIZONS), (plan_instance, feedback_instance)
    in_n = as_sizes(defaults[0] if trials is None else trials, "trials")
    in_t = as_sizes(defaults[1] if horizons is None else horizons, "horizons")

    def measure(variable: str, sizes: list[int], make: _Maker, mine: tuple[Tuned, Tuned]) -> no.Rate:
        cases, regrets, certificates = [make(size) for size in sizes], [], []
        for case in track(cases, variable, progress):
            levels = zip(mine, (case.trials, case.horizon), case.steps, strict=True)
            learners = [tuned(given, plays) or no.GradientDescent(step) for given, plays, step in levels]
            games, disturbances, optima = case.draw(generators(seeds, seed))
            runs = no.run_seeds(games, disturbances, *learners, keep_rounds=False)
            certificates.append(mean_certificate(runs))
            regrets.append([run.losses.mean() - best for run, best in zip(runs, optima, strict=True)])
        bounds = {
            "a-priori bound": [case.upper_bound if mine == (None, None) else np.inf for case in cases],
            "certificate": certificates,
            "lower bound": [case.lower_bound for case in cases],
        }
        return no.Rate(variable, np.array(sizes), np.array(regrets), finite_bounds(bounds), title)

    return measure("episodes", in_n, makers[0], (outer, None)), measure("rounds", in_t, makers[1], (None, inner))
