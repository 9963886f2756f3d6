"""What the regrets of a single learner have in common."""

from typing import Any

import attrs
import numpy as np

from nestedoco.game.online import OnlineRun
from nestedoco.support.checks import InputError
from nestedoco.support.status import Status
from nestedoco.support.types import Tree

CERTIFIED = Status(True, "converged", "The comparator is certified to within its gap.")
NOT_CONVEX = Status(False, "not convex", "A lower bound that convexity guarantees was broken: the loss is not convex.")


@attrs.frozen(eq=False)
class OnlineRegret:
    """How much more a learner lost than a comparator, summed over rounds. It can be negative.

    Attributes:
        kind: "static", "dynamic" or "interval".
        curve: The regret after each round, (T,).
        gap: How much more than `total` the best comparator might gain. Where the set is unbounded, it covers the
            same points as that of `Hindsight`.
        comparator: The point that attains `total`; for dynamic regret, one for each round, (T, ...).
        interval: The rounds that `total` covers, as the start and the stop of a slice.
        status: "converged", "inaccurate" or "not convex".
    """

    kind: str
    curve: np.ndarray
    gap: float
    comparator: Tree
    interval: tuple[int, int]
    status: Status

    @property
    def total(self) -> float:
        """The regret, which is the curve's last value. The true one lies between this and `upper`."""
        return float(self.curve[-1])

    @property
    def upper(self) -> float:
        """`total` plus the gap: the figure to hold against an upper bound."""
        return self.total + self.gap


def inaccurate(gap: float, remedy: str = "Bound the set, smooth any kinks, or accept a larger tolerance.") -> Status:
    known = f"known only to {gap:.2g}" if np.isfinite(gap) else "not certified, and may not exist"
    return Status(False, "inaccurate", f"The best comparator is {known}. {remedy}")


def require_online(run: Any, caller: str) -> None:
    if not isinstance(run, OnlineRun):
        raise InputError(f"{caller} needs the result of online, not {run!r:.80}. A nested run has planning_regret")
