"""The nested loop over many seeds at once."""

from collections.abc import Sequence
from functools import partial

import attrs
import jax
import numpy as np

from nestedoco.game import steps
from nestedoco.game.blocks import Played, play_episodes, run_of, split
from nestedoco.game.borrowing import Borrowed, borrow
from nestedoco.game.episodes import check_run
from nestedoco.game.games import Game
from nestedoco.game.levels import Level, levels
from nestedoco.game.results import Run
from nestedoco.learners.base import Learner
from nestedoco.numerics.snapshots import Call, with_calls
from nestedoco.numerics.tracing import combine, compiled, each, float64, partition, stack, take, to_numpy
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array, Tree

# JAX copies and transposes each block of the data, which takes longer than playing it unless it stays in the cache.
_BLOCK = 2**18  # entries
_FEWEST_SEEDS = 32  # in a block, however long the episodes: they share the cost of starting each operation


@compiled
def _play_block(
    game: Game, own: dict[int, Array], outer: Level, inner: Level, states: Tree, numbers: Array, data: Tree, keep: bool
) -> Tree:
    """Of the game's arrays, each seed has its `own` at those places, and shares the rest."""
    shared, skeleton = partition(game)

    def one_seed(own: dict[int, Array], states: Tree, data: Tree) -> Tree:
        arrays = [own.get(place, array) for place, array in enumerate(shared)]
        return play_episodes(combine(arrays, skeleton), outer, inner, states, numbers, data, keep)

    return each(one_seed, own, states, data)


def _play_all(
    games: Sequence[Game], outer: Level, inner: Level, data: Tree, keep: bool, calls: Sequence[Call]
) -> Played:
    arrays, skeletons = zip(*(partition(game, calls) for game in games), strict=True)
    sets = [partition((game.outer_set, game.inner_set))[0] for game in games]
    if len(set(skeletons)) > 1 or not all(all(map(np.array_equal, sets[0], others)) for others in sets):
        raise InputError("the seeds' games may differ only in their numbers, and must have the same sets")
    by_place = enumerate(zip(*arrays, strict=True))
    own = {place: np.stack(values) for place, values in by_place if any(value is not values[0] for value in values)}
    game = combine(arrays[0], skeletons[0])
    seeds, episodes = jax.tree.leaves(data)[0].shape[:2]
    entries = sum(leaf[0, 0].size for leaf in jax.tree.leaves(data))
    groups, first = split(seeds, max(_BLOCK // entries, _FEWEST_SEEDS)), to_numpy(steps.first_states(outer, inner))

    def play_group(group: np.ndarray) -> Played:
        states, blocks = stack([first] * len(group)), []
        for numbers in split(episodes, _BLOCK // (entries * len(group))):
            block = take(data, np.ix_(group, numbers))
            states, played = _play_block(game, take(own, group), outer, inner, states, numbers, block, keep)
            blocks.append(to_numpy(played))
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, :episodes], *blocks)

    return jax.tree.map(lambda *parts: np.concatenate(parts)[:seeds], *map(play_group, groups))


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

    A seed that diverges keeps its finite episodes, and the others go on.

    Args:
        game: One game for all seeds, or one for each. They may differ only in numbers, and not in their sets.
        data: An array or a pytree of arrays, each of shape (seeds, episodes, rounds, ...). A float64 array
            of more than 100 MB is not copied, and a run's regret is refused once that array has been changed.
        outer: The learner that plays x. By default, self-tuning gradient descent.
        inner: The learner that plays y. The same default.
        outer_start: The first x of every seed. By default, the center of its set.
        inner_start: The first y of each episode, unless the learner carries its own over.
        keep_rounds: Whether to keep every round's play, gradient and loss, or summaries only.
    """
    data, sums = borrow(data, ["seeds", "episodes", "rounds"])
    seeds, episodes, rounds = jax.tree.leaves(data)[0].shape[:3]
    games = list(game) if isinstance(game, Sequence) else [game] * seeds
    if len(games) != seeds:
        raise InputError(f"there are {len(games)} games, but the data has {seeds} seeds")
    both = levels(games[0], outer, inner, outer_start, inner_start, episodes, rounds)
    check_run(games[0], seeds * episodes, rounds, keep_rounds)
    played = with_calls(partial(_play_all, games, *both, data, keep_rounds))
    starts = both[0].setting.start, both[1].setting.start
    runs = [run_of(games[seed], take(data, seed), take(played, seed), starts) for seed in range(seeds)]
    return [attrs.evolve(run, episodes=Borrowed(run._episodes, take(sums, seed))) for seed, run in enumerate(runs)]
