"""Standard adversaries that fix their data in advance.

Each function returns an adversary: a function (rng, episodes, rounds) → data of shape (episodes, rounds, ...).
Use the data as the gradient of a linear loss, or as the target of a curved one. An adversary that reacts to the
plays steps a `NestedLoop` by hand.
"""

from collections.abc import Callable

import numpy as np

from nestedoco.support.checks import count, number

__all__ = ["drifting_targets", "flipping_signs", "noisy_targets", "random_signs", "two_level_signs"]

Adversary = Callable[[np.random.Generator, int, int], np.ndarray]


def random_signs(size: int, *, by_episode: bool = False) -> Adversary:
    """Independent ±1 entries, fresh each round or each episode.

    As gradients they force regret of order 1/√T, or 1/√N if `by_episode`, on every learner alike, a broken one
    included. They show the lower bound, and cannot rank learners.

    Args:
        size: The number of entries in a round's data.
        by_episode: Whether one draw serves all the rounds of an episode.
    """
    size = count(size, "size")

    def draw(rng: np.random.Generator, episodes: int, rounds: int) -> np.ndarray:
        return rng.choice([-1.0, 1.0], (episodes, 1 if by_episode else rounds, size)) + np.zeros((rounds, 1))

    return draw


def two_level_signs(size: int) -> Adversary:
    """Signs g[0] that are fresh each episode, beside signs g[1] that are fresh each round: g is (2, size).

    With the loss g[0]·x + g[1]·y and both sets [−1, 1]^size, every pair of learners has an expected average planning
    regret of at least size·(1/√N + 1/√T)/√3.

    Args:
        size: The number of entries in x, and in y.
    """
    levels = random_signs(size, by_episode=True), random_signs(size)

    def draw(rng: np.random.Generator, episodes: int, rounds: int) -> np.ndarray:
        return np.stack([level(rng, episodes, rounds) for level in levels], axis=2)

    return draw


def flipping_signs(size: int, *, by_episode: bool = False) -> Adversary:
    """The sequence ½, −1, 1, −1, …, over rounds or episodes, under which following the leader loses every time.

    Args:
        size: The number of entries in a round's data. Each gets a random sign of its own.
        by_episode: Whether the sequence runs over episodes.
    """
    size = count(size, "size")

    def draw(rng: np.random.Generator, episodes: int, rounds: int) -> np.ndarray:
        index = np.indices((episodes, rounds))[0 if by_episode else 1]
        return np.where(index == 0, 0.5, (-1.0) ** index)[..., None] * rng.choice([-1.0, 1.0], size)

    return draw


def noisy_targets(size: int, *, spread: float = 0.3, noise: float = 0.3) -> Adversary:
    """A random unit vector, plus Gaussian offsets by episode and by round.

    Args:
        size: The number of entries in a round's data.
        spread: The deviation of each episode's offset.
        noise: The deviation of each round's offset.
    """
    return drifting_targets(size, speed=0.0, spread=spread, noise=noise)


def drifting_targets(size: int, *, speed: float = 0.05, spread: float = 0.3, noise: float = 0.3) -> Adversary:
    """`noisy_targets` whose unit vector wanders.

    Args:
        size: The number of entries in a round's data.
        speed: The deviation of its Gaussian step from episode to episode.
        spread: The deviation of each episode's offset.
        noise: The deviation of each round's offset.
    """
    size = count(size, "size")
    scales = number(speed, "speed"), number(spread, "spread"), number(noise, "noise")

    def draw(rng: np.random.Generator, episodes: int, rounds: int) -> np.ndarray:
        start = rng.normal(size=size)
        path = start / np.linalg.norm(start) + np.cumsum(rng.normal(0, scales[0], (episodes, 1, size)), axis=0)
        path /= np.linalg.norm(path, axis=-1, keepdims=True)
        return path + rng.normal(0, scales[1], path.shape) + rng.normal(0, scales[2], (episodes, rounds, size))

    return draw
