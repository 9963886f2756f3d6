"""Set up the outer and the inner learner of a game."""

from typing import Any

import attrs

from nestedoco.game.games import Game, zero_curvature
from nestedoco.learners.base import Learner, Setting
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.numerics.points import as_point, flatten
from nestedoco.numerics.tracing import Node
from nestedoco.sets.base import ConvexSet
from nestedoco.support.checks import InputError
from nestedoco.support.types import Tree


@attrs.frozen(eq=False)
class Level(Node):
    """A learner in its setting."""

    learner: Learner
    setting: Setting


def _level(name: str, learner: Any, domain: ConvexSet, start: Tree, rounds: int | None, zero: Any) -> Level:
    learner = GradientDescent() if learner is None else learner
    if not isinstance(learner, Learner):
        raise InputError(f"{name} must be a learner such as GradientDescent(), not {learner!r:.80}")
    if start is not None:
        start = as_point(start, domain.center, f"{name}_start")
        if not domain.contains(start):
            raise InputError(f"{name}_start is outside its set; the set's project method gives a point inside")
    vector = flatten(domain.center if start is None else start)
    setting = Setting(domain, vector, rounds, zero() if learner.uses_curvature else None)
    try:
        learner.check(setting)
    except InputError as error:
        raise InputError(f"the {name} learner: {error}") from None
    return Level(learner, setting)


def levels(
    game: Game,
    outer: Learner | None,
    inner: Learner | None,
    outer_start: Tree,
    inner_start: Tree,
    episodes: int | None,
    rounds: int | None,
) -> tuple[Level, Level]:
    """The outer and the inner level, with defaults filled in and everything checked."""
    if not isinstance(game, Game):
        raise InputError(f"the game must be a Game such as LossGame(loss, outer_set, inner_set), not {game!r:.80}")
    return (
        _level("outer", outer, game.outer_set, outer_start, episodes, game.zero_outer_curvature),
        _level("inner", inner, game.inner_set, inner_start, rounds, lambda: zero_curvature(game.inner_set.size)),
    )
