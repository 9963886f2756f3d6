"""Check users' data, and arrange it in episodes."""

from collections.abc import Sequence

import jax
import numpy as np

from nestedoco.checks import InputError, map_arrays, real_array
from nestedoco.games import Episode
from nestedoco.tracing import Array, Tree, stack

BLOCK = 32
"""Episodes of open length are played this many rounds at a time."""


def as_data(data: Tree, axes: Sequence[str] = ()) -> Tree:
    """`data` as NumPy arrays that share the named leading axes. Whole numbers stay whole, for indexing."""

    def convert(leaf: Array) -> np.ndarray:
        numbers = real_array(leaf, "the data")
        return np.array(leaf) if np.asarray(leaf).dtype.kind in "biu" else numbers

    data = map_arrays(convert, data)
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    leading = {shape[: len(axes)] for shape in shapes}
    if len(leading) != 1 or len(sizes := leading.pop()) < len(axes) or 0 in sizes:
        wanted = ", ".join([*axes, "..."])
        raise InputError(f"the data must be arrays that all have the shape ({wanted}), but its shapes are {shapes}")
    return data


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
