"""How a finished model meets a new task."""

import abc

import numpy as np

from nestedoco.meta.losses import LinearLoss
from nestedoco.meta.tasks import Loss
from nestedoco.support.checks import InputError
from nestedoco.support.types import Tree


class Adapter(abc.ABC):
    """A way to adapt, kept apart from its state, which is a pytree of arrays and is what a file holds."""

    __slots__ = ()

    @property
    def name(self) -> str:
        """By which a file asks for it."""
        return type(self).__name__

    @abc.abstractmethod
    def blank(self, loss: Loss, initial: Tree) -> Tree:
        """A pytree of the state's structure."""

    @abc.abstractmethod
    def adapt(self, loss: Loss, state: Tree, initial: Tree, task: Tree) -> Tree:
        """The parameters after a task's examples."""

    def scores(self, loss: LinearLoss, state: Tree, initial: Tree, features: np.ndarray, task: Tree) -> np.ndarray:
        """Those of the predictions for rows of features, after the task's examples if it is not None."""
        return loss.score(initial if task is None else self.adapt(loss, state, initial, task), features)

    def interval(self, loss: LinearLoss, state: Tree, features: np.ndarray, task: Tree, level: float) -> np.ndarray:
        raise InputError("this model has no intervals: learn it with meta_ridge, in this release")
