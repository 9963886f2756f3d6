"""Decide whether a linear system is stable, and find a gain that makes it so."""

import contextlib

import numpy as np
import scipy

from nestedoco.support.checks import InputError
from nestedoco_control.linear.riccati import PlanCurvature

_MARGIN = 1e-7  # an eigenvalue this near the unit circle counts as on it


def decay_rate(A: np.ndarray) -> float:
    """The factor by which the free state shrinks each step, in the long run, in the worst trial.

    For a schedule that changes with the step, this is the worst rate over a half of the trial. It rests on
    eigenvalues, not on norms, so the units of the states do not matter.
    """
    rates = []
    for window in np.array_split(A, min(2, A.shape[1]), axis=1):
        product, log_scale = np.eye(A.shape[-1]), np.zeros(len(A))
        for matrix in window.swapaxes(0, 1):
            product = matrix @ product
            scale = np.maximum(np.abs(product).max(axis=(-2, -1)), 1e-300)
            product, log_scale = product / scale[:, None, None], log_scale + np.log(scale)
        radius = np.abs(np.linalg.eigvals(product)).max(axis=-1)
        rates.append(np.max(radius ** (1 / window.shape[1]) * np.exp(log_scale / window.shape[1])))
    return float(max(rates))


def is_stable(A: np.ndarray) -> bool:
    return decay_rate(A) < 1 - _MARGIN


def definite(weight: np.ndarray, share: float) -> np.ndarray:
    """`weight` with a share of its own diagonal added, and zeros on that diagonal filled in."""
    diagonal = np.diag(weight)
    return weight + share * np.diag(np.where(diagonal > 0, diagonal, diagonal.max() or 1 / share))


def _steady_gain(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    # The cost's own weights come first. They fail where they leave an unstable mode, or an action, free.
    for state_weight, action_weight in (Q, R), (definite(Q, 1e-2), definite(R, 1e-2)):
        try:
            P = scipy.linalg.solve_discrete_are(A, B, state_weight, action_weight)
            K = np.linalg.solve(action_weight + B.T @ P @ B, B.T @ P @ A)
            if is_stable((A - B @ K)[None, None]):
                return K
        except (np.linalg.LinAlgError, ValueError):
            continue
    modes = [mode for mode in np.linalg.eigvals(A) if abs(mode) >= 1 - _MARGIN]
    # The Hautus test: the mode at which [A − λI, B] comes nearest to losing rank.
    stuck = min(modes, key=lambda mode: scipy.linalg.svdvals(np.hstack([A - mode * np.eye(len(A)), B]))[-1])
    raise InputError(
        f"the system cannot be stabilised: A has the eigenvalue {np.real_if_close(stuck):.4g}, which does not "
        "decay, and B cannot move that mode. Check A and B, or leave the mode out of the model"
    )


def _scheduled_gain(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    # The trial is planned as if it ran twice, so that the gains do not fade towards its end.
    steps, (dx, du) = 2 * len(A), B.shape[1:]
    weights = (np.tile(w, (steps, 1, 1)) for w in (definite(Q, 1e-2), np.zeros((du, dx)), definite(R, 1e-2)))
    twice = PlanCurvature(np.concatenate([A, A]), np.concatenate([B, B]), *weights)
    return np.asarray(twice.inverse(np.zeros(steps * du)).K)[: len(A)]


def stabilising_gain(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """A schedule of gains for u = −K x: zero if the system is stable, and otherwise LQR's for Q and R."""
    nothing = np.zeros((1, 1, *B.shape[:-3:-1]))
    if is_stable(A):
        return nothing
    extent = np.broadcast_shapes(A.shape[:2], B.shape[:2])
    A, B = (np.broadcast_to(matrix, extent + matrix.shape[2:]) for matrix in (A, B))
    if extent[1] == 1:
        gains = [
            nothing[0, 0] if is_stable(a[None]) else _steady_gain(a[0], b[0], Q, R) for a, b in zip(A, B, strict=True)
        ]
        return np.array(gains)[:, None]
    K = np.array([_scheduled_gain(a, b, Q, R) for a, b in zip(A, B, strict=True)])
    if not np.isfinite(K).all() or not is_stable(A - B @ K):
        raise InputError(
            "the system cannot be stabilised: its state does not decay under time-varying LQR feedback. "
            "Check that B reaches every growing mode, or give a gain"
        )
    return K


def observer_gain(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """A schedule of steady Kalman gains F, for the estimate prediction + F (y − C prediction).

    They assume a unit disturbance on each state, and sensor noise as large as what one step of it shows.
    """
    A, C = (np.broadcast_to(m, np.broadcast_shapes(A.shape[:2], C.shape[:2]) + m.shape[2:]) for m in (A, C))
    if A.shape[1] > 1:
        raise InputError("with C, a system that needs a gain must not change within a trial: give it in closed loop")

    def steady(A: np.ndarray, C: np.ndarray) -> np.ndarray:
        noise = definite(np.diag(np.sum(C**2, axis=1)), 1e-2)
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            P = scipy.linalg.solve_discrete_are(A.T, C.T, np.eye(len(A)), noise)
            F = np.linalg.solve(noise + C @ P @ C.T, C @ P).T
            if is_stable((A - A @ F @ C)[None, None]):
                return F
        raise InputError(
            "the system cannot be stabilised from its outputs: A has a mode that does not decay, and C does not show "
            "it. Check A and C, or leave the mode out of the model"
        )

    return np.array(list(map(steady, A[:, 0], C[:, 0])))[:, None]


def disturbance_gain(
    A: np.ndarray, B: np.ndarray, K: np.ndarray, Q: np.ndarray, R: np.ndarray, horizon: int
) -> np.ndarray:
    """How strongly the optimal controller, on top of u = −K x, answers a disturbance: a scale for each entry of M.

    It adds the total response of the choices v to one pulse, and the feedforward against a lasting disturbance.
    """
    Q, R = definite(Q, 1e-2), definite(R, 1e-2)
    P = Q
    for _ in range(min(horizon, 1000)):
        best = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + best.T @ R @ best + (A - B @ best).T @ P @ (A - B @ best)
    response, lasting, power = np.zeros_like(K), np.zeros_like(K), np.eye(len(A))
    for _ in range(min(horizon, 1000)):
        response += (K - best) @ power
        lasting += np.linalg.solve(R + B.T @ P @ B, B.T @ power.T @ P)
        power = (A - B @ best) @ power
    # In units of equal cost, one number can serve for all entries.
    units = np.sqrt(np.diag(P) / np.diag(R + B.T @ P @ B)[:, None])
    return units * (np.linalg.norm(response / units, 2) + np.linalg.norm(lasting / units, 2))
