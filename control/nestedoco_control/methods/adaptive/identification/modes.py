"""Resonances that the model lacks, found by orthogonal least squares (Chen, Billings and Luo, 1989)."""

import numpy as np
import scipy

from nestedoco_control.methods.adaptive.identification.actuators import first_order
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, Modes
from nestedoco_control.methods.adaptive.identification.regression import RESOLUTION, SMALL

_DAMPINGS = 0.01, 0.05, 0.25, 1.0  # decay over frequency. Each is near enough to the next for Gauss-Newton


def _grid(horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Decays and frequencies, as closely spaced as the resonances are wide. None outlasts a trial by much."""
    poles = []
    for damping in _DAMPINGS:
        frequency = max(np.pi, 1 / damping) / horizon
        while frequency < np.pi:
            poles.append((damping * frequency, frequency))
            frequency *= 1 + damping
    return tuple(np.transpose(poles or [(1.0, 1.0)]))


def find_modes(
    model: LatentModel, drives: np.ndarray, seen: tuple[np.ndarray, ...], known: np.ndarray, errors: np.ndarray
) -> Modes:
    """The modes that best explain some errors beside the `known` features, in rows for the steps and trials `seen`."""
    (decays, frequencies), du, steps = _grid(model.problem.horizon), model.problem.du, seen[0]
    moves, poles = (drives - model.problem.u_init[0]) / model.units.action, np.exp(-decays + 1j * frequencies)
    # At a peak gain of 1, a mode that the actions hardly excite cannot pass for a hum.
    late = np.concatenate([0 * moves[:1], moves[:-1]])
    filtered = [(1 - abs(pole)) * each[seen] for pole, each in zip(poles, first_order(poles, late), strict=True)]

    def contrasts(rows: np.ndarray) -> np.ndarray:
        """Differences between trials count most, since they are free of the error that repeats."""
        means = np.zeros((len(drives), rows.shape[1]), rows.dtype)
        np.add.at(means, steps, rows / np.bincount(steps)[steps, None])
        return rows - (1 - SMALL) * means[steps]

    responses, taken, errors = map(contrasts, (np.hstack(filtered), known, errors))
    pairs, ridge, chosen = (
        np.stack([responses.real, responses.imag]),
        SMALL**4 * np.sum(contrasts(moves[seen]) ** 2),
        [],
    )
    for _ in model.modes.decays:
        basis = scipy.linalg.orth(taken, rcond=RESOLUTION)
        pairs, errors = pairs - basis @ (basis.T @ pairs), errors - basis @ (basis.T @ errors)
        gram, pulls = (
            np.einsum("inc,jnc->cij", pairs, pairs) + (ridge or 1) * np.eye(2),
            (pairs.mT @ errors).swapaxes(0, 1),
        )
        chosen.append(np.argmax(np.sum(pulls * np.linalg.solve(gram, pulls), axis=(1, 2))))
        taken = pairs[..., chosen[-1]].T
    which, actions = np.divmod(chosen, du)
    return Modes(
        decays[which], frequencies[which], (1 - np.abs(poles[which, None])) * np.eye(du)[actions] / model.units.action
    )
