"""The nested loop over many seeds at once."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco import steps
from nestedoco.checks import InputError
from nestedoco.episodes import as_data
from nestedoco.games import Episode, Game
from nestedoco.learners.base import Learner, State
from nestedoco.levels import Level, levels
from nestedoco.results import FINISHED, Run, collect, diverged
from nestedoco.tracing import Array, Tree, combine, compiled, each, float64, partition, scan, stack, take, to_numpy


@compiled
def _play_all(games: Game, outer: Level, inner: Level, data: Tree, keep: bool) -> Tree:
    episodes, rounds = jax.tree.leaves(data)[0].shape[1:3]
    arrays, skeleton = partition(games)

    def one_seed(arrays: list[Array], data: Tree) -> Tree:
        game = combine(arrays, skeleton)

        def step(states: tuple[State, State], inputs: tuple[Array, Tree]) -> Tree:
            episode = Episode(*inputs, jnp.array(rounds))
            position, played = steps.play_rounds(game, inner, states[0].point, states[1], episode, False, keep)
            *after, summary = steps.end_episode(game, outer, inner, states[0], position, episode)
            return tuple(after), (summary, played)

        (last_outer, last_inner), record = scan(
            step, (steps.init(outer), steps.init(inner)), (jnp.arange(episodes), data)
        )
        return (last_outer.point, last_inner.point), *record

    return each(one_seed, arrays, data)


def _episodes(data: Tree, number: int, rounds: int) -> Episode:
    return Episode(np.arange(number), take(data, slice(number)), np.full(number, rounds))


@float64
def run_seeds(
    game: Game | Sequence[Game],
    data: Tree,
    outer: Learner | None = None,
    inner: Learner | None = None,
    *,
    outer_start: Tree = None,
    inner_start: Tree = None,
    keep_rounds: bool = True,
) -> list[Run]:
    """`run` for many draws of the data at once, in one vectorised program.

    A seed that diverges keeps its finite episodes, and the others go on. The other arguments are those of `run`.

    Args:
        game: One game for all seeds, or one for each. They may differ only in numbers, and not in their sets.
        data: An array or a pytree of arrays, each of shape (seeds, episodes, rounds, ...).
    """
    data = as_data(data, ["seeds", "episodes", "rounds"])
    seeds, episodes, rounds = jax.tree.leaves(data)[0].shape[:3]
    games = list(game) if isinstance(game, Sequence) else [game] * seeds
    if len(games) != seeds:
        raise InputError(f"there are {len(games)} games, but the data has {seeds} seeds")
    both = levels(games[0], outer, inner, outer_start, inner_start, episodes, rounds)
    arrays, skeletons = zip(*map(partition, games), strict=True)
    sets = [partition((game.outer_set, game.inner_set))[0] for game in games]
    if len(set(skeletons)) > 1 or not all(all(map(np.array_equal, sets[0], others)) for others in sets):
        raise InputError("the seeds' games may differ only in their numbers, and must have the same sets")
    played = to_numpy(_play_all(combine(stack(list(arrays)), skeletons[0]), *both, data, keep_rounds))

    runs = []
    for seed, seeds_game in enumerate(games):
        next_plays, summary, by_round = take(played, seed)
        following = np.concatenate([summary.play[1:], next_plays[0][None]])
        finite = np.isfinite(summary.loss) & np.isfinite(following).all(axis=1)
        good, status = episodes, FINISHED
        if not finite.all():
            good = int(np.argmin(finite))
            next_plays, status = (summary.play[good], both[1].setting.start), diverged(good)
        kept, data_of_seed = take((summary, by_round), slice(good)), partial(_episodes, take(data, seed), good, rounds)
        runs.append(collect(seeds_game, data_of_seed, kept[0], kept[1], next_plays, status))
    return runs
