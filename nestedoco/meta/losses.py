"""Built-in losses of a linear model. An example is (features, target); parameters are {"bias", "weights"}."""

import abc

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array, Tree


class LinearLoss(Node, abc.ABC):
    __slots__ = ()

    @abc.abstractmethod
    def __call__(self, parameters: Tree, example: Tree) -> Array:
        """The loss on one example."""

    def score(self, parameters: Tree, features: Array) -> Array:
        return parameters["bias"] + jnp.sum(features * parameters["weights"], axis=-1)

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
        return {"bias": np.zeros(()), "weights": np.zeros(task[0].shape[1])}


@attrs.frozen
class SquaredLoss(LinearLoss):
    """(bias + weights·features − target)²."""

    def __call__(self, parameters: Tree, example: Tree) -> Array:
        return (self.score(parameters, example[0]) - example[1]) ** 2


@attrs.frozen
class LogisticLoss(LinearLoss):
    """The log loss of logistic regression, for targets of 0 and 1. It predicts the probability of a 1."""

    def __call__(self, parameters: Tree, example: Tree) -> Array:
        score = self.score(parameters, example[0])
        return jnp.logaddexp(0.0, score) - example[1] * score

    def link(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0.0, -scores))

    def check(self, task: Tree, name: str) -> None:
        super().check(task, name)
        if (outside := (task[1] < 0) | (task[1] > 1)).any():
            raise InputError(f"{name} has the target {task[1][outside][0]}, but the logistic loss needs 0 or 1")
