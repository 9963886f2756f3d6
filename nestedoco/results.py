"""What a run of the nested loop leaves."""

import attrs
import numpy as np

from nestedoco.games import Episode, Game, Linearisation
from nestedoco.status import Status
from nestedoco.tracing import Tree


@attrs.frozen(eq=False, repr=False)
class Run:
    """The course of a nested game, over N finished episodes.

    Plays and gradients have their set's form, behind the leading axes given here. The arrays by round are
    None if rounds were not kept, and NumPy masked arrays if episodes differ in length.

    Attributes:
        losses: Each episode's mean loss, (N,).
        outer_plays: (N, ...).
        outer_gradients: Of each episode's mean loss, (N, ...).
        next_outer_play: What the outer learner would play now.
        next_inner_play: What the inner learner would start the next episode with.
        round_losses: (N, T).
        inner_plays: (N, T, ...).
        inner_gradients: (N, T, ...).
        records: Whatever the game kept of each episode, (N, ...).
        game: The game that was played.
        status: "finished", "diverged" or "interrupted".
    """

    losses: np.ndarray
    outer_plays: Tree
    outer_gradients: Tree
    next_outer_play: Tree
    next_inner_play: Tree
    round_losses: np.ndarray | None
    inner_plays: Tree
    inner_gradients: Tree
    records: Tree
    game: Game
    status: Status
    _episodes: tuple[Episode, ...]
    _inner: Linearisation
    _exact: Linearisation

    def __repr__(self) -> str:
        return f"Run({len(self.losses)} episodes, mean loss {self.losses.mean():.6g}, {self.status.code})"
