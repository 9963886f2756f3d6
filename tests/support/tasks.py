"""Simulated tasks for meta-learning."""

import numpy as np


def regression_tasks(seed, lengths, spread=0.3, bias_spread=None):
    """Weights scatter by `spread` around (1, −1, 0.5), and the noise's deviation is 0.2."""
    rng, tasks = np.random.default_rng(seed), []
    bias_spread = 3 * spread if bias_spread is None else bias_spread
    for length in lengths:
        features = rng.normal(size=(length, 3))
        weights = np.array([1, -1, 0.5]) + spread * rng.normal(size=3)
        tasks.append((features, features @ weights + bias_spread * rng.normal() + 0.2 * rng.normal(size=length)))
    return tasks
