"""Built-in losses of a linear model. An example is (features, target); parameters are {"bias", "weights"}."""

import abc
from typing import Any

import attrs
import jax.numpy as jnp
import numpy as np
import scipy

from nestedoco.numerics.tracing import Node
from nestedoco.support.checks import InputError, count
from nestedoco.support.types import Array, Tree


def _namespace(array: Array) -> Any:
    """NumPy for finished results, which JAX would compile for anew at each length."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


class LinearLoss(Node, abc.ABC):
    __slots__ = ()

    def __call__(self, parameters: Tree, example: Tree) -> Array:
        """The loss on one example."""
        return self.of_scores(self.score(parameters, example[0]), example[1])

    @abc.abstractmethod
    def of_scores(self, scores: Array, targets: Array) -> Array:
        """The loss on each example, given the model's linear scores."""

    @property
    def score_shape(self) -> tuple[int, ...]:
        return ()

    def score(self, parameters: Tree, features: Array) -> Array:
        return parameters["bias"] + features @ parameters["weights"]

    def link(self, scores: np.ndarray) -> np.ndarray:
        """Predictions, from the model's linear scores."""
        return scores

    def check(self, task: Tree, name: str) -> None:
        shapes = [np.shape(part) for part in task] if isinstance(task, tuple) else []
        if list(map(len, shapes)) != [2, 1]:
            raise InputError(
                f"{name} must be a pair (features, targets), of shapes (examples, features) and (examples,)"
            )

    def zeros(self, task: Tree) -> Tree:
        return {"bias": np.zeros(self.score_shape), "weights": np.zeros((task[0].shape[1], *self.score_shape))}


@attrs.frozen
class SquaredLoss(LinearLoss):
    """(bias + weights·features − target)²."""

    def of_scores(self, scores: Array, targets: Array) -> Array:
        return (scores - targets) ** 2


@attrs.frozen
class LogisticLoss(LinearLoss):
    """The log loss of logistic regression, for targets of 0 and 1. It predicts the probability of a 1."""

    def of_scores(self, scores: Array, targets: Array) -> Array:
        return _namespace(scores).logaddexp(0.0, scores) - targets * scores

    def link(self, scores: np.ndarray) -> np.ndarray:
        return scipy.special.expit(scores)

    def check(self, task: Tree, name: str) -> None:
        super().check(task, name)
        if (outside := (task[1] < 0) | (task[1] > 1)).any():
            raise InputError(f"{name} has the target {task[1][outside][0]}, but the logistic loss needs 0 or 1")


def _as_classes(value: Any) -> int:
    return count(value, "classes", least=2)


@attrs.frozen
class SoftmaxLoss(LinearLoss):
    """The log loss of multinomial regression, for targets of 0, 1, 2, …. It predicts each class's probability.

    Args:
        classes: How many there are. The bias and the weights have them along their last axis.
    """

    classes: int = attrs.field(converter=_as_classes)

    @property
    def score_shape(self) -> tuple[int, ...]:
        return (self.classes,)

    def of_scores(self, scores: Array, targets: Array) -> Array:
        xp = _namespace(scores)
        scores = scores - scores.max(axis=-1, keepdims=True)
        chosen = xp.asarray(targets)[..., None] == np.arange(self.classes)
        return xp.log(xp.exp(scores).sum(axis=-1)) - (scores * chosen).sum(axis=-1)

    def link(self, scores: np.ndarray) -> np.ndarray:
        return scipy.special.softmax(scores, axis=-1)

    def check(self, task: Tree, name: str) -> None:
        super().check(task, name)
        if (outside := ~np.isin(task[1], np.arange(self.classes))).any():
            raise InputError(
                f"{name} has the target {task[1][outside][0]}, but the classes are 0 to {self.classes - 1}"
            )
