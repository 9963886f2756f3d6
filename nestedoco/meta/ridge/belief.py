"""What both levels play: a mixture of Gaussians over one task's parameters."""

import math
from typing import NamedTuple

from nestedoco.support.types import Array

Shape = tuple[int, int, int]  # candidates, outputs, 1 + features

NOISE_DEGREES = 6.0  # the tasks' common noise level counts as this many of a task's own rows


class Belief(NamedTuple):
    """One Gaussian for each candidate covariance of the tasks.

    Attributes:
        means: (candidates, outputs, size).
        covariances: (candidates, outputs, size, size), relative to the noise's variance.
        log_weights: (candidates,), up to a constant.
        opening: (candidates,). It is added to those until the task's first target is seen, and is then 0.
        squares: (candidates,). With `degrees`, an inverse gamma over the task's own noise variance.
        degrees: Of freedom.
    """

    means: Array
    covariances: Array
    log_weights: Array
    opening: Array
    squares: Array
    degrees: Array

    @property
    def predictive_log_weights(self) -> Array:
        return self.log_weights + self.opening


def _shapes(shape: Shape) -> list[tuple[int, ...]]:
    return [shape, (*shape, shape[-1]), shape[:1], shape[:1], shape[:1], ()]


def size_of(shape: Shape) -> int:
    return sum(map(math.prod, _shapes(shape)))


def as_belief(vector: Array, shape: Shape) -> Belief:
    parts, start = [], 0
    for part in _shapes(shape):
        parts.append(vector[start : (start := start + math.prod(part))].reshape(part))
    return Belief(*parts)
