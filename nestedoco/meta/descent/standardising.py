"""Let a first-order learner see a linear model's examples in standard units, without looking ahead."""

from typing import NamedTuple

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.meta.losses import LinearLoss, SquaredLoss
from nestedoco.meta.units import Units, divide, raw_parameters, running_units, with_ones
from nestedoco.numerics.points import flatten
from nestedoco.numerics.tracing import Node, take
from nestedoco.support.types import Array, Tree


class Row(NamedTuple):
    """An example whose score is offset + gain·(design·parameters)."""

    design: Array
    offset: Array
    gain: Array
    target: Array


@attrs.frozen(eq=False)
class RowLoss(Node):
    """A built-in loss, on a `Row`."""

    loss: LinearLoss

    def score(self, vector: Array, row: Row) -> Array:
        return jnp.sum(vector.reshape(len(row.design), -1).T * row.design, axis=-1).reshape(self.loss.score_shape)

    def __call__(self, parameters: Tree, row: Row) -> Array:
        return self.loss.of_scores(row.offset + row.gain * self.score(flatten(parameters), row), row.target)


class Coordinates(NamedTuple):
    """Where the learner plays: its parameters are added to `base`, and apply to standardised features and residuals.

    The units are one set, or have a first axis with those of each row.
    """

    base: Tree
    features: Units
    residuals: Units

    def rows(self, loss: LinearLoss, task: Tree, measure: np.ndarray | None = None) -> Row:
        """The examples. Squared errors are in units of `measure`, by default the residuals' scale."""
        features, targets = task
        design, offsets = with_ones(self.features.standardise(features)), loss.score(self.base, features)
        ones = np.ones(len(targets))
        if not isinstance(loss, SquaredLoss):
            return Row(design, offsets, ones, targets)
        center, scale = self.residuals
        measure = scale if measure is None else measure
        return Row(design, 0 * ones, divide(scale, measure) * ones, divide(targets - offsets - center, measure))

    def raw(self, loss: LinearLoss, vector: np.ndarray) -> Tree:
        """The learner's flat parameters, in the data's units."""
        matrix = vector.reshape(1 + len(self.features.scale), -1)
        change = raw_parameters(matrix, self.features, self.residuals, loss.score_shape)
        return {name: self.base[name] + change[name] for name in change}

    def standard(self, parameters: Tree) -> np.ndarray:
        """Undo `raw`."""
        bias, weights = (parameters[name] - self.base[name] for name in ("bias", "weights"))
        bias = bias + self.features.center @ weights - self.residuals.center
        return flatten([bias, (weights.T * self.features.scale).T]) / self.residuals.scale


def unchanged(loss: LinearLoss, task: Tree) -> Coordinates:
    """The data's own units."""
    size = task[0].shape[1]
    return Coordinates(loss.zeros(task), Units(np.zeros(size), np.ones(size)), Units(np.zeros(()), np.ones(())))


class Standardised:
    """A stream of examples, each in the units known when it is predicted: of its features, and of earlier targets.

    Its error is measured in a scale that includes its own target, so that no early gradient is huge.
    """

    def __init__(self, loss: LinearLoss, base: Tree, stream: Tree) -> None:
        features, targets = stream
        self._after = before = Units(np.zeros(len(targets)), np.ones(len(targets)))
        if isinstance(loss, SquaredLoss):
            self._after = running_units(targets - loss.score(base, features))
            before = Units(*(np.r_[0, part[:-1]] for part in self._after))
        self._coordinates = Coordinates(base, running_units(features), before)
        self.rows = self._coordinates.rows(loss, stream, self._after.scale)

    def raw_scores(self, loss: LinearLoss, features: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The learner's scores for the first rows, in the data's units."""
        center, scale = take(self._coordinates.residuals, slice(len(scores)))
        return loss.score(self._coordinates.base, features) + (center + scale * scores.T).T

    def after(self, rows: int) -> Coordinates:
        """Those for whatever follows so many rows."""
        center, scale = take(self._after, rows - 1)
        features = take(self._coordinates.features, rows - 1)
        return Coordinates(self._coordinates.base, features, Units(center, np.where(scale > 0, scale, 1.0)))
