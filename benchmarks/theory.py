"""The theory's experiments over many seeds: `python -m benchmarks.theory [slopes] [hedging] [sensor] [memory]`."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal

import nestedoco as no
import nestedoco_control as nc
from benchmarks.report import Row, print_tables
from nestedoco.regret.regret import certify

SEEDS = range(20)


def _mean(values: Sequence[float], digits: int = 3) -> str:
    return f"{np.mean(values):.{digits}g} ± {np.std(values, ddof=1) / math.sqrt(len(values)):.1g}"


def _slope(sizes: Sequence[float], values: np.ndarray) -> str:
    """Of the log of the mean over seeds, the columns, with a bootstrap's standard error."""
    draws = np.random.default_rng(0).integers(values.shape[1], size=(500, values.shape[1]))
    slopes = np.polyfit(np.log(sizes), np.log(values[:, draws].mean(axis=2)), 1)[0]
    return f"{np.polyfit(np.log(sizes), np.log(values.mean(axis=1)), 1)[0]:.2f} ± {slopes.std():.2f}"


def _linear_run(learner: no.Learner, seed: int, rounds: int, drift: float) -> no.OnlineRun:
    """Linear losses on the unit disc, whose slopes are random signs about (drift, 0)."""
    signs = np.random.default_rng([seed, rounds]).choice([-1.0, 1.0], (rounds, 2))
    return no.online(jnp.dot, no.Ball([0, 0], 1), signs + np.array([drift, 0]), learner)


def _static(run: no.OnlineRun) -> float:
    return run.losses.sum() + np.linalg.norm(run.gradients.sum(axis=0))


def _mean_walk(steps: int) -> float:
    """E|S| / n, for the sum S of n fair signs."""
    return math.comb(steps - 1, (steps - 1) // 2) / 2 ** (steps - 1)


def slopes() -> Iterator[Row]:
    short, long = (100, 400, 1600), (1000, 10_000, 100_000)
    cases: list[tuple[str, Callable[[int], no.Learner], Callable[[no.OnlineRun], float], float, tuple, float]] = [
        ("static", lambda _: no.GradientDescent(), _static, 0, long, 0.5),
        ("static", lambda seed: no.TwoPointBandit(seed=seed), _static, 1, long, 0.5),
        ("static", lambda seed: no.OnePointBandit(seed=seed), _static, 1, (10**4, 10**5, 10**6), 0.75),
        ("interval", lambda _: no.StronglyAdaptive(), lambda run: no.interval_regret(run).upper, 0, short, 0.5),
        ("dynamic, P = 4", lambda _: no.Ader(), lambda run: no.dynamic_regret(run, path_length=4).upper, 0, short, 0.5),
    ]
    for kind, make, regret, drift, sizes, theory in cases:
        values = np.array([[regret(_linear_run(make(seed), seed, T, drift)) for seed in SEEDS] for T in sizes])
        name, span = type(make(0)).__name__, f"{sizes[0]} … {sizes[-1]}"
        yield {"Learner": name, "Regret": kind, "T": span, "Slope": _slope(sizes, values), "Theory": str(theory)}

    game = no.LossGame(lambda x, y, g: g[0] * x + g[1] * y, no.Box(-1, 1), no.Box(-1, 1))
    for N, T in (16, 16), (16, 256), (256, 16), (256, 256):
        signs = [no.adversaries.two_level_signs(1)(np.random.default_rng(seed), N, T) for seed in range(200)]
        regrets = [certify(run).total for run in no.run_seeds(game, np.array(signs), keep_rounds=False)]  # exact here
        exact, lower = _mean_walk(N) + _mean_walk(T), (N**-0.5 + T**-0.5) / math.sqrt(3)
        yield {"N, T": f"{N}, {T}", "200 seeds": _mean(regrets), "Exact": f"{exact:.3f}", "Bound": f"{lower:.3f}"}


def hedging() -> Iterator[Row]:
    """x' = x/4 + a + w with the cost x, where w = ±1 alternates by trial. The certificate is then the regret."""
    sets = {"plan_set": no.Box(0, 0), "memory": 1, "bound": 1, "first_plan": 0}
    for T in 2500, 10_000:
        problem, w = nc.LinearProblem(0.25, 1, lambda x, a, t: x, T), np.resize([1.0, -1.0], (40, 1)) * np.ones(T)
        bound = nc.guarantee(nc.check_assumptions(problem, w, **sets, cost_bounds=(0, 1, 0)).constants, 40, T)
        inners = {"Unhedged": no.FollowTheLeader(recency=3, carry_over=1), "Default": None}
        runs = {name: nc.igpc(problem, w, **sets, inner=inner).run for name, inner in inners.items()}
        regrets = {name: f"{certify(run).total:.3f}" for name, run in runs.items()}
        yield {"T": str(T), **regrets, "Bound": f"{bound.default_bound:.3f}"}


def sensor() -> Iterator[Row]:
    """The true C is off by a share ε of its length. Each seed draws a direction, and plays it with both signs."""
    N, T, C = 20, 60, np.array([1.0, 0.0])
    cost = nc.QuadraticCost(1, 0.1, np.sin(np.arange(T) / 6))
    problem = nc.LinearProblem([[0.8, 0.3], [0, 0.6]], [0.2, 1], cost, T, C=C)

    def regret(seed: int, error: float, bound: float | None) -> float:
        rng = np.random.default_rng(seed)
        angle, noise = rng.uniform(0, np.pi), rng.normal(0, 0.02, (N, T))
        w = rng.normal(0, 0.1, (N, 1, 2)) + rng.normal(0, 0.05, (N, T, 2))
        true_C = C + error * np.array([np.cos(angle), np.sin(angle)])
        run = nc.igpc(problem, w, bound=bound, noise=noise, true_C=true_C, keep_rounds=False).run
        best = no.hindsight(run.game, np.dstack([w, noise]))
        return run.losses.mean() - best.loss + best.gap if run.status.ok else np.inf

    for error in 0, 0.05, 0.1, 0.2, 0.4, 0.8:
        row = {"ε": str(error)}
        for name, bound in ("Default box", None), ("γ = 0.3", 0.3):
            regrets = [regret(seed, signed, bound) for seed in SEEDS for signed in {-error, error}]
            row |= {f"{name}, mean": f"{np.mean(regrets):.3g}", f"{name}, median": f"{np.median(regrets):.3g}"}
        yield row


def memory() -> Iterator[Row]:
    """x' = ρx + (1 − ρ)a + w under white noise, with the cost x² + a²/10. Costs are shares of LQR's."""
    N, T, L, effort = 5, 2000, 4, 0.1
    classes = {"DAC": {"memory": L}, "Spectral": {"filters": nc.spectral_filters(L, 500)}}
    for pole in 0.5, 0.9, 0.97, 0.99, 0.997:
        B = 1 - pole
        P = scipy.linalg.solve_discrete_are(pole, B, 1, effort).item()
        K = pole * B * P / (effort + B**2 * P)
        draws = [np.random.default_rng(seed).normal(size=(N, T)) for seed in SEEDS]
        lqr = [(1 + effort * K**2) * np.mean(scipy.signal.lfilter([0, 1], [1, B * K - pole], w) ** 2) for w in draws]
        problem, row = nc.LinearProblem(pole, B, nc.QuadraticCost(1, effort), T), {"ρ": str(pole)}
        no_plan = {"plan_set": no.Box(0, 0), "first_plan": 0, "outer": no.GradientDescent(0), "keep_rounds": False}
        for name, options in classes.items():
            runs = [nc.igpc(problem, w, **options, **no_plan).run for w in draws]
            best = [no.hindsight(run.game, w[..., None]).loss for run, w in zip(runs, draws, strict=True)]
            row[f"{name}, learned"] = _mean(np.divide([run.losses.mean() for run in runs], lqr))
            row[f"{name}, in hindsight"] = _mean(np.divide(best, lqr))
        yield row


if __name__ == "__main__":
    no.tune_xla()
    experiments = {experiment.__name__: experiment for experiment in (slopes, hedging, sensor, memory)}
    if unknown := set(sys.argv[1:]) - set(experiments):
        sys.exit(f"there is no experiment {unknown.pop()!r}: choose from {', '.join(experiments)}")
    for name in sys.argv[1:] or experiments:
        print_tables(experiments[name]())
