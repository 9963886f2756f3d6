"""The pure steps of the nested loop. Every driver is made of these."""

from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp

from nestedoco.game.best_response import outer_quadratic
from nestedoco.game.games import Episode, Game, Linearisation
from nestedoco.game.levels import Level, require_inside
from nestedoco.learners.base import Feedback, State
from nestedoco.numerics.points import unflatten
from nestedoco.numerics.tracing import compiled, cond, each, scan
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array, Tree


class Position(NamedTuple):
    """All that changes within an episode."""

    world: Tree
    inner: State
    sums: Linearisation
    loss: Array
    outside: Array  # whether the inner learner has left its set


class Round(NamedTuple):
    loss: Array
    play: Array
    gradient: Array


class Summary(NamedTuple):
    loss: Array
    play: Array
    gradient: Array
    inner: Linearisation
    exact: Linearisation
    record: Tree
    outside: tuple[Array, ...] = ()  # whether the outer and the inner learner left their sets, next plays included


@compiled
def init(level: Level) -> State:
    return level.learner.init(level.setting)


@compiled
def is_outside(level: Level, state: State) -> Array:
    return level.is_outside(state.point)


def first_states(outer: Level, inner: Level) -> tuple[State, State]:
    """Both learners' first states, whose plays must be in their sets."""
    states = init(outer), init(inner)
    require_inside(*map(is_outside, (outer, inner), states))
    return states


@compiled
def restart(level: Level, state: State) -> State:
    return level.learner.restart(state, level.setting)


@compiled
def update(level: Level, state: State, feedback: Feedback) -> State:
    return level.learner.update(state, feedback, level.setting)


@compiled
def begin_episode(game: Game, x: Array, inner: State, number: Array) -> Position:
    world = game.begin(unflatten(x, game.outer_set.center), number)
    sums = Linearisation(jnp.zeros(()), jnp.zeros_like(inner.point))
    return Position(world, inner, sums, jnp.zeros(()), jnp.array(False))


@compiled
def _suffer(game: Game, x: Tree, position: Position, data: Tree, curved: bool) -> tuple[Position, Array, Feedback]:
    world, inner, sums, total, outside = position
    world, loss, feedback = game.round(world, x, unflatten(inner.point, game.inner_set.center), data, curved)
    sums = Linearisation(sums.product + jnp.sum(feedback.gradient * inner.point), sums.gradient + feedback.gradient)
    return Position(world, inner, sums, total + loss, outside), loss, feedback


@compiled
def _inner_values(game: Game, inner: Level, x: Tree, position: Position, data: Tree) -> Array:
    def loss(y: Array) -> Array:
        return game.inner_loss(position.world, x, unflatten(y, game.inner_set.center), data)

    return each(loss, jnp.vstack([position.inner.point, inner.learner.queries(position.inner, inner.setting)]))


@compiled
def play_round(game: Game, inner: Level, x: Array, position: Position, data: Tree) -> tuple[Position, Round]:
    return play_round_with(game, inner, unflatten(x, game.outer_set.center), position, data)


def play_round_with(game: Game, inner: Level, x: Tree, position: Position, data: Tree) -> tuple[Position, Round]:
    """Given the outer play in its own form. Cutting a large one out of its vector takes longer than a round."""
    values = _inner_values(game, inner, x, position, data) if inner.learner.uses_values else None
    position, loss, feedback = _suffer(game, x, position, data, inner.learner.uses_curvature)
    if values is not None:
        feedback = attrs.evolve(feedback, values=values)
    played = Round(loss, position.inner.point, feedback.gradient)
    state = update(inner, position.inner, feedback)
    return position._replace(inner=state, outside=position.outside | is_outside(inner, state)), played


@compiled
def play_block(
    game: Game, inner: Level, x: Array, position: Position, data: Tree, length: Array | None, keep: bool
) -> tuple[Position, Round | None]:
    """The rounds along the data's first axis: all of them, or the first `length`."""

    def step(position: Position, inputs: tuple[Array, Tree]) -> tuple[Position, Round | None]:
        def play() -> tuple[Position, Round]:
            return play_round(game, inner, x, position, inputs[1])

        def skip() -> tuple[Position, Round]:
            return position, Round(jnp.zeros(()), position.inner.point, jnp.zeros_like(position.inner.point))

        after, played = play() if length is None else cond(inputs[0] < length, play, skip)
        return after, played if keep else None

    return scan(step, position, (jnp.arange(len(jax.tree.leaves(data)[0])), data))


@compiled
def play_rounds(
    game: Game, inner: Level, x: Array, state: State, episode: Episode, padded: bool, keep: bool
) -> tuple[Position, Round | None]:
    """A whole episode's rounds, from the inner learner's first state."""
    start = begin_episode(game, x, state, episode.number)
    return play_block(game, inner, x, start, episode.data, episode.length if padded else None, keep)


@compiled
def _close(game: Game, x: Array, position: Position, episode: Episode) -> tuple[Feedback, Summary]:
    plays = unflatten(x, game.outer_set.center), unflatten(position.inner.point, game.inner_set.center)
    feedback, record, exact, exact_outer = game.end(position.world, *plays, episode)
    means = Linearisation(*(total / episode.length for total in position.sums))
    gradient = feedback.gradient if exact_outer is None else exact_outer
    return feedback, Summary(position.loss / episode.length, x, gradient, means, exact or means, record)


@compiled
def _quadratic(game: Game, x: Array, y: Array, episode: Episode) -> Tree:
    return outer_quadratic(game, unflatten(x, game.outer_set.center), unflatten(y, game.inner_set.center), episode)


def _replayed_losses(game: Game, inner: Level, xs: Array, first: State | None, episode: Episode) -> Array:
    """The episode's mean loss under each of these outer plays, with the inner learner answering each afresh."""
    if not len(xs):
        return jnp.zeros(0)
    if first is None:
        raise InputError("the outer learner asks for the loss at a second point, but a real trial cannot be replayed")
    return each(lambda x: play_rounds(game, inner, x, first, episode, True, False)[0].loss, xs) / episode.length


@compiled
def end_episode(
    game: Game,
    outer: Level,
    inner: Level,
    state: State,
    position: Position,
    episode: Episode,
    first: State | None = None,
) -> tuple[State, State, Summary]:
    """Both learners' states for the next episode, and a summary of this one.

    The episode can be replayed for the outer learner's queries if the inner learner's `first` state is given.
    """
    feedback, summary = _close(game, state.point, position, episode)
    if outer.learner.uses_values:
        others = _replayed_losses(game, inner, outer.learner.queries(state, outer.setting), first, episode)
        feedback = attrs.evolve(feedback, values=jnp.append(summary.loss, others))
    if outer.learner.uses_curvature and feedback.quadratic is None:
        feedback = attrs.evolve(feedback, quadratic=_quadratic(game, state.point, position.inner.point, episode))
    after, fresh = update(outer, state, feedback), restart(inner, position.inner)
    outside = is_outside(outer, after), position.outside | is_outside(inner, fresh)
    return after, fresh, summary._replace(outside=outside)
