"""Check a learner against the protocol and against the bound that it claims."""

import math
from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.numerics.curvature import Dense, Quadratic
from nestedoco.numerics.linalg import norm, ratio
from nestedoco.numerics.points import as_point, flatten
from nestedoco.numerics.tracing import compiled, each, scan
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.product import require_set
from nestedoco.support.checks import InputError, count, number
from nestedoco.support.types import Array, Tree

_TOLERANCE = 1e-7
_DISTANCE = 10.0  # of the comparator, where the set is unbounded


class LearnerReport(NamedTuple):
    """The total regret against each adversary, by name, and the bound that the learner claims."""

    regrets: dict[str, float]
    bound: float


class _Rounds(NamedTuple):
    play: Array
    linear_term: Array
    outside: Array
    pure: Array


def check_learner(
    learner: Learner,
    domain: ConvexSet,
    *,
    rounds: int = 200,
    gradient_bound: float = 1.0,
    seed: int = 0,
    start: Tree = None,
    distance: float | None = None,
    strong_convexity: float = 0.0,
) -> LearnerReport:
    """Play a learner against constant, random, sign-flipping, growing and reacting adversaries.

    A learner that uses values is not held to its bound by the reacting one, which would see its random play.

    Args:
        learner: The learner to check.
        domain: The set to play in.
        rounds: The length of each game. Bounds are loose by a constant factor, so short games catch little.
        gradient_bound: G, on the norm of the gradients.
        seed: For the adversaries' directions.
        start: The first play. By default the set's center.
        distance: How far from the start the comparator may be. By default anywhere, or 10 in an unbounded set.
        strong_convexity: μ. The losses are linear plus ½μ‖v − start‖², and so μ/G²-exp-concave too.

    Raises:
        AssertionError: If a play is not finite or leaves the set, if `update` gives two answers to one question,
            or if the regret exceeds `learner.regret_bound`.

    >>> from nestedoco import Ball, GradientDescent
    >>> report = check_learner(GradientDescent(), Ball([0, 0], 1), rounds=50)
    >>> report.bound, max(report.regrets.values()) < report.bound
    (20.0, True)
    """
    if not isinstance(learner, Learner):
        raise InputError(f"check_learner needs a learner such as GradientDescent(), not {learner!r:.80}")
    require_set(domain, "domain")
    rounds, G = count(rounds, "rounds"), number(gradient_bound, "gradient_bound")
    mu, diameter = number(strong_convexity, "strong_convexity"), float(domain.diameter)
    if (linear_part := G - (mu * diameter if mu else 0.0)) < 0:
        raise InputError(f"gradient_bound must be at least strong_convexity times the diameter, {mu * diameter:g}")
    if start is not None and not domain.contains(start):
        raise InputError("start is outside the set")
    first = flatten(domain.center if start is None else as_point(start, domain.center, "start"))
    setting = Setting(domain, first, rounds)
    if learner.uses_curvature:
        setting = attrs.evolve(setting, zero_curvature=Dense(np.zeros((domain.size, domain.size))))
    learner.check(setting)
    if distance is None and math.isinf(diameter):
        distance = _DISTANCE
    reach = None if distance is None else number(distance, "distance")

    scripts = _scripts(rounds, domain.size, seed)
    reacts = np.array([name == "reacting" for name in scripts])
    games, regrets = _play(learner, setting, np.stack(list(scripts.values())), reacts, linear_part, mu, reach)
    report = LearnerReport(
        dict(zip(scripts, map(float, regrets), strict=True)),
        float(learner.regret_bound(setting, float(G), distance=distance)),
    )
    for name, *game in zip(scripts, *map(np.asarray, games), strict=True):
        bound = math.inf if learner.uses_values and name == "reacting" else report.bound
        if fault := _fault(_Rounds(*game), report.regrets[name], bound, G, diameter):
            raise AssertionError(f"{type(learner).__name__} against the {name} adversary (seed {seed}): {fault}")
    return report


def _scripts(rounds: int, size: int, seed: int) -> dict[str, np.ndarray]:
    """Each adversary's linear terms, of norm at most 1. The reacting one uses its own only to break ties."""
    noise = np.random.default_rng(seed).normal(size=(rounds, size))
    noise /= np.linalg.norm(noise, axis=1, keepdims=True)
    constant, t = np.tile(noise[0], (rounds, 1)), np.arange(rounds)[:, None]
    return {
        "constant": constant,
        "random": noise,
        "sign-flipping": constant * np.where(t == 0, 0.5, (-1.0) ** t),  # the leader changes in every round
        "growing": (noise + constant) / 2 * 1e-6 ** np.maximum(1 - 2 * t / rounds, 0),  # early scales mislead
        "reacting": constant,
    }


def _same(first: Tree, second: Tree) -> Array:
    def close(a: Array, b: Array) -> Array:
        return jnp.allclose(a, b, rtol=_TOLERANCE, atol=0.0, equal_nan=True)

    return jnp.all(jnp.array(jax.tree.leaves(jax.tree.map(close, first, second))))


@compiled
def _play(
    learner: Learner, setting: Setting, scripts: Array, reacts: Array, size: Array, mu: Array, distance: Array
) -> tuple[_Rounds, Array]:
    def game(script: Array, reacting: Array) -> tuple[_Rounds, Array]:
        def step(state: State, scripted: Array) -> tuple[State, _Rounds]:
            play = jnp.array(state.point)
            offset = play - setting.start
            linear_term = size * jnp.where(reacting, ratio(offset, norm(offset), scripted), scripted)
            gradient = linear_term + mu * offset
            model = Quadratic(gradient, Dense(mu * jnp.eye(len(play)))) if learner.uses_curvature else None
            values = None
            if learner.uses_values:
                offsets = jnp.vstack([play, learner.queries(state, setting)]) - setting.start
                values = jnp.sum(offsets * (linear_term + mu * offsets / 2), axis=1)
            feedback = Feedback(gradient, model, values=values)
            # The copy exposes an update that writes into its arguments.
            rehearsal = jax.tree.map(jnp.array, learner.update(state, feedback, setting))
            state = learner.update(state, feedback, setting)
            outside = norm(play - setting.project(jnp.where(jnp.isfinite(play), play, 0.0)))
            return state, _Rounds(play, linear_term, outside, _same(rehearsal, state))

        played = scan(step, learner.init(setting), script)[1]
        offsets = played.play - setting.start
        loss = jnp.sum(played.linear_term * offsets) + mu * jnp.sum(offsets**2) / 2
        return played, loss - _least_loss(setting, jnp.sum(played.linear_term, axis=0), mu * len(script), distance)

    return each(game, scripts, reacts)


def _least_loss(setting: Setting, linear_term: Array, curvature: Array, distance: Array) -> Array:
    """The least linear_term·d + ½·curvature·‖d‖² over offsets d in the set, or a value attained within `distance`."""
    stride = ratio(1.0, curvature)
    if distance is not None:
        stride = jnp.minimum(ratio(1.0, curvature, jnp.inf), ratio(distance, norm(linear_term)))
    best = setting.project(setting.start - stride * linear_term) - setting.start
    loss = jnp.sum(linear_term * best) + curvature * jnp.sum(best**2) / 2
    if distance is not None:
        return loss
    return jnp.where(
        curvature > 0, loss, -setting.domain.support_flat(-linear_term) - jnp.sum(linear_term * setting.start)
    )


def _fault(game: _Rounds, regret: float, bound: float, gradient_bound: float, diameter: float) -> str | None:
    if (broken := ~np.isfinite(game.play).all(axis=1)).any():
        return f"play {broken.argmax()} is not finite; look for a division by zero, or steps that diverge"
    if not game.pure.all():
        return f"update is impure: two calls in round {game.pure.argmin()} differ; keep all that changes in the state"
    scale = np.abs(game.play).max() + (diameter if math.isfinite(diameter) else 0.0)
    if (outside := game.outside > _TOLERANCE * scale).any():
        t = outside.argmax()
        return f"play {t} is outside the set by {game.outside[t]:.3g}; end update with setting.project"
    if not regret <= bound + _TOLERANCE * gradient_bound * scale * len(game.play):
        return f"the regret {regret:.6g} exceeds the claimed bound {bound:.6g}"
    return None
