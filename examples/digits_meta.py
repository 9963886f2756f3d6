"""Few-shot learning on scikit-learn's handwritten digits (from the UCI repository, by Alpaydin and Kaynak).

Each task is to tell one low digit from one high digit, from 20 images. The tasks differ, but low digits have enough
in common for a shared initialisation to help on pairs that were never trained on. Needs `pip install scikit-learn`.
"""

import numpy as np
from sklearn.datasets import load_digits

import nestedoco as no

rng = np.random.default_rng(0)
images, digits = load_digits(return_X_y=True)
held_out = rng.random(len(digits)) < 0.3


def draw_task(low: int, high: int, size: int, pool: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = rng.choice(np.flatnonzero(np.isin(digits, [low, high]) & pool), size, replace=False)
    return images[rows], digits[rows] == high


pairs = [(low, high) for low in range(5) for high in range(5, 10)]
new_pairs = [(low, low + 5) for low in range(5)]
old_pairs = [pair for pair in pairs if pair not in new_pairs]
tasks = [draw_task(*old_pairs[k], 20, ~held_out) for k in rng.integers(len(old_pairs), size=200)]
tests = [(draw_task(*pair, 5, ~held_out), draw_task(*pair, 80, held_out)) for pair in new_pairs * 4]

print("method       online log loss  accuracy on new pairs, from 5 images")
for method in "nested", "reptile", "pooled", "independent":
    result = no.meta_learn(no.LogisticLoss(), tasks, method=method)
    right = [(result.model.predict(features, shots) > 0.5) == labels for shots, (features, labels) in tests]
    print(f"{method:12} {result.mean_loss:15.3f}  {np.mean(right):.3f}")
