"""Check users' data, and arrange it in episodes."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from nestedoco.game.games import Episode, Game
from nestedoco.numerics.tracing import stack
from nestedoco.support.checks import InputError, real_array, require_room
from nestedoco.support.types import Array, Tree

BLOCK = 32
"""Episodes of open length are played this many rounds at a time."""


def _shape_of_rows(node: Tree) -> tuple[int, ...] | None:
    """The shape of the array that a list of like rows makes. None if it makes none."""
    if not isinstance(node, list | tuple):
        return () if isinstance(node, int | float) else getattr(node, "shape", None)
    if hasattr(node, "_fields") or not node:
        return None
    shapes = set(map(_shape_of_rows, node))
    row = shapes.pop()
    # A tuple of arrays is a pytree, such as (features, targets).
    return None if shapes or row is None or (row and isinstance(node, tuple)) else (len(node), *row)


def as_data(data: Tree, axes: Sequence[str] = (), borrow: Callable[[Array], bool] | None = None) -> Tree:
    """`data` as NumPy arrays that share the named leading axes. Whole numbers stay whole, for indexing.

    A list of arrays of one shape is one array. Tuples and dicts of arrays keep their parts. Those that `borrow` picks
    are neither copied nor searched for NaN.
    """

    def convert(leaf: Array) -> np.ndarray:
        if borrow and borrow(leaf):
            return np.asarray(leaf)
        numbers = real_array(leaf, "the data")
        return np.array(leaf) if np.asarray(leaf).dtype.kind in "biu" else numbers

    data = jax.tree.map(convert, data, is_leaf=lambda node: _shape_of_rows(node) is not None)
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    leading = {shape[: len(axes)] for shape in shapes}
    if len(leading) != 1 or len(sizes := leading.pop()) < len(axes) or 0 in sizes:
        wanted = ", ".join([*axes, "..."])
        raise InputError(f"the data must be arrays that all have the shape ({wanted}), but its shapes are {shapes}")
    return data


def check_run(game: Game, episodes: int, rounds: int, keep_rounds: bool) -> None:
    """Refuse a run whose results would not fit."""
    sizes = game.outer_set.size + game.inner_set.size
    require_room(f"keeping the plays of {episodes:,} episodes", (episodes, sizes), "Play fewer episodes")
    if keep_rounds:
        shape = episodes, rounds, game.inner_set.size
        require_room(f"keeping the plays of {episodes * rounds:,} rounds", shape, "Pass keep_rounds=False")


def pad(episode: Episode, size: int) -> Episode:
    """Repeat the last round, whose loss is known to be finite, up to `size` rounds."""
    if episode.size == size:
        return episode
    index = np.minimum(np.arange(size), episode.length - 1)
    return episode._replace(data=jax.tree.map(lambda leaf: leaf[index], episode.data))


def padded_size(length: int, rounds: int | None) -> int:
    """Episodes are padded to a few sizes, so that each new length needs no compilation."""
    if rounds is None:
        return max(BLOCK, 1 << (length - 1).bit_length())
    if length > rounds:
        raise InputError(f"an episode has at most {rounds} rounds, not {length}")
    return rounds


def together(episodes: Sequence[Episode]) -> Episode:
    """All episodes, padded alike, along a new first axis."""
    size = max(episode.size for episode in episodes)
    return stack([pad(episode, size) for episode in episodes])
