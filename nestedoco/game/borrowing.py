"""Use large data where it lies, and notice if its owner changes it before a run's regret reads it again."""

from collections.abc import Callable, Sequence

import attrs
import jax
import numpy as np

from nestedoco.game.episodes import as_data
from nestedoco.game.games import Episode
from nestedoco.support.checks import InputError, real_array
from nestedoco.support.types import Tree

_COPIED_BYTES = 100e6  # a smaller array is copied, so that its owner may reuse it
_ROUNDING = 1e-12  # BLAS may sum in another order with another number of threads


def _is_worth_borrowing(leaf: Tree) -> bool:
    """Whether it is a large array that needs no conversion."""
    return type(leaf) in (np.ndarray, np.memmap) and leaf.dtype == np.float64 and leaf.nbytes > _COPIED_BYTES


def _checksums(leaf: np.ndarray) -> np.ndarray:
    """A weighted sum of each episode of each seed. It is finite only if all of the episode's entries are."""
    weights = np.linspace(1, 2, leaf[0, 0].size) / (2 * leaf[0, 0].size)  # unequal, so that a shuffle shows
    with np.errstate(invalid="ignore"):
        return np.array([seed.reshape(len(seed), -1) @ weights for seed in leaf])


def borrow(data: Tree, axes: Sequence[str]) -> tuple[Tree, dict[int, np.ndarray]]:
    """`as_data` without copies of large arrays, and their checksums by their place among the leaves."""
    data = as_data(data, axes, _is_worth_borrowing)
    leaves = jax.tree.leaves(data)
    sums = {place: _checksums(leaf) for place, leaf in enumerate(leaves) if _is_worth_borrowing(leaf)}
    for place, values in sums.items():
        if not np.isfinite(values).all():
            seed = np.argwhere(~np.isfinite(values))[0, 0]
            real_array(leaves[place][seed], f"the data of seed {seed}")
    return data, sums


@attrs.frozen(eq=False)
class Borrowed:
    """One seed's episodes, and by the place of each borrowed leaf, its checksums when the run was played."""

    episodes: Callable[[], Episode]
    sums: dict[int, np.ndarray]

    def __call__(self) -> Episode:
        episodes = self.episodes()
        leaves = jax.tree.leaves(episodes.data)
        for place, sums in self.sums.items():
            if len(leaf := leaves[place]):
                change = np.abs(_checksums(leaf[None])[0] - sums[: len(leaf)]).max()
                if not change <= _ROUNDING * np.abs(leaf).max():
                    raise InputError(
                        "the data has changed since run_seeds played it. An array of more than "
                        f"{_COPIED_BYTES / 1e6:g} MB is not copied: ask for regret before reusing it, or pass a copy"
                    )
        return episodes
