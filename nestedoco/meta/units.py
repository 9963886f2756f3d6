"""Standardise a stream by what it has shown so far."""

from typing import NamedTuple

import numpy as np

from nestedoco.support.types import Tree


class Units(NamedTuple):
    """A center and a scale for each column. A column that has not varied has scale 0, and standardises to 0."""

    center: np.ndarray
    scale: np.ndarray

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return divide(values - self.center, self.scale)


def divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, or 0 where bottom is 0."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)


def running_units(values: np.ndarray) -> Units:
    """The units after each row, from it and the rows before it.

    The scale is Σd²/Σ|d|, over each row's deviation d from the mean before it. That is 1.25 standard deviations of a
    normal column, but about ½ for any column of 0 and 1, so that a rare category is not blown up.
    """
    shifted = values - values[0]  # exactly 0 for as long as a column is constant
    means = (np.cumsum(shifted, axis=0).T / np.arange(1, len(values) + 1)).T
    deviations = np.abs(shifted - np.concatenate([means[:1], means[:-1]]))
    return Units(values[0] + means, divide(np.cumsum(deviations**2, axis=0), np.cumsum(deviations, axis=0)))


def with_ones(features: np.ndarray) -> np.ndarray:
    """Rows of a design matrix, whose first column is the bias's."""
    return np.column_stack([np.ones(len(features)), features])


def raw_parameters(matrix: np.ndarray, features: Units, target: Units, shape: tuple[int, ...]) -> Tree:
    """A linear model's parameters in the data's units, from standardised ones of shape (1 + features, outputs)."""
    weights = divide(target.scale * matrix[1:], features.scale[:, None])
    bias = target.center + target.scale * matrix[0] - features.center @ weights
    return {"bias": bias.reshape(shape), "weights": weights.reshape(len(weights), *shape)}
