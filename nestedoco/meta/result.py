"""What a pass over the tasks leaves."""

from collections.abc import Sequence

import attrs
import numpy as np

from nestedoco.learners.base import Learner
from nestedoco.meta.model import MetaModel
from nestedoco.meta.tasks import length_of
from nestedoco.support.checks import InputError
from nestedoco.support.status import Status
from nestedoco.support.types import Tree

METHODS = ("nested", "independent", "reptile", "pooled")


def require_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")


def by_task(rows: np.ndarray, tasks: Sequence[Tree]) -> tuple[np.ndarray, ...]:
    return tuple(np.split(rows, np.cumsum([length_of(task) for task in tasks[:-1]], dtype=int)))


@attrs.frozen(eq=False)
class MetaResult:
    """A pass over the tasks, in which each example is predicted before it is learned from.

    Attributes:
        losses: For each finished task, the loss on each of its examples. NaN where the target was masked.
        predictions: Likewise the predictions of a built-in loss; None for a loss of your own.
        model: What was learned, for new tasks.
        status: "finished", "diverged" or "interrupted".
        intervals: From `meta_ridge` with the squared loss, each task's 90% prediction intervals, (examples, 2).
            They are infinite until two targets have differed. Otherwise None.
    """

    losses: tuple[np.ndarray, ...]
    predictions: tuple[np.ndarray, ...] | None
    model: MetaModel
    status: Status
    _tasks: tuple[Tree, ...] = attrs.field(repr=False)
    _start: Tree = attrs.field(repr=False)
    _outer: Learner | None = attrs.field(repr=False)  # None where the reduction's bound does not apply
    _largest_gradient: float = attrs.field(repr=False)
    intervals: tuple[np.ndarray, ...] | None = attrs.field(default=None, kw_only=True, repr=False)
    _standardised: Tree = attrs.field(default=None, kw_only=True, repr=False)  # the rows as played, and their losses

    @property
    def mean_loss(self) -> float:
        """Over all examples with a target. That includes the very first, which has nothing to be predicted from."""
        return float(np.nanmean(np.concatenate(self.losses)))
