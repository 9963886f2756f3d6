"""The least J on a true plant. None of the library's planning or learning is used, so no error is shared with it."""

import attrs
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

from benchmarks.field.case import Case
from nestedoco.support.types import Array

_ITERATIONS, _TOLERANCE = 200, 1e-6
_STIFFNESSES = 30.0, 300.0, 3000.0


def riccati(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, start: np.ndarray, horizon: int) -> float:
    """The J of finite-horizon LQR, with no terminal cost."""
    P = np.zeros_like(Q)
    for _ in range(horizon):
        P = Q + A.T @ P @ (A - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
    return float(start @ P @ start / horizon)


def gauss_newton(case: Case, guess: np.ndarray | None = None, difference: float = 1e-7) -> float:
    """A local minimum of J, by Gauss-Newton with finite differences on the plant.

    Each step is solved backwards in time and applied with feedback, as open-loop shooting fails on an unstable plant.

    Args:
        case: The task and the plant.
        guess: The actions to start from, (T, du). By default the problem's.
        difference: The size of the finite differences.
    """
    return _descend(case, np.asarray(case.problem.u_init if guess is None else guess), difference)[0]


def within_constraints(case: Case, guess: np.ndarray | None = None, difference: float = 1e-7) -> float:
    """The same, with ever stiffer penalties on the constraints. The last still gives a little, so J errs low."""
    actions = np.asarray(case.problem.u_init if guess is None else guess)
    for stiffness in _STIFFNESSES:

        def residual(x: Array, u: Array, t: Array, stiffness: float = stiffness) -> Array:
            return jnp.r_[case.residual(x, u, t), stiffness * jnp.maximum(case.problem.constraint_values(x, u, t), 0)]

        cost, actions = _descend(attrs.evolve(case, residual=residual), actions, difference)
    return cost


def _descend(case: Case, actions: np.ndarray, difference: float) -> tuple[float, np.ndarray]:
    (horizon, du), n = actions.shape, len(case.plant.start)
    states, actions = _roll_out(case, np.zeros((horizon, n)), actions, np.zeros((horizon, du, n)))
    cost = case.cost(states, actions)
    for _ in range(_ITERATIONS):
        steps, gains = _sweep(case, states, actions, difference)
        for length in 0.5 ** np.arange(16):
            trial = _roll_out(case, states, actions + length * steps, gains)
            if (lower := case.cost(*trial)) < cost:
                break
        if not lower < cost * (1 - _TOLERANCE):
            return cost, actions
        (states, actions), cost = trial, lower
    raise RuntimeError(f"the oracle has not converged in {_ITERATIONS} iterations")


def _roll_out(case: Case, states: np.ndarray, actions: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states and actions on the plant, under feedback about a trajectory."""
    state, visited, applied = case.plant.start, np.empty_like(states), np.empty_like(actions)
    for t, gain in enumerate(gains):
        visited[t], applied[t] = state, np.clip(actions[t] + gain @ (state - states[t]), *case.problem.limits)
        state = case.plant.step(state, applied[t])
    return visited, applied


def _plant_jacobian(case: Case, state: np.ndarray, action: np.ndarray, difference: float) -> np.ndarray:
    """[B A]. An action at its upper limit is differenced downwards, since the plant may clip it."""
    point, du = np.r_[action, state], len(action)
    sizes = difference * np.r_[np.where(action + difference > case.problem.limits[1], -1, 1), np.ones_like(state)]
    moved = np.array([case.plant.step(z[du:], z[:du]) for z in point + np.diag(sizes)])
    return (moved - case.plant.step(state, action)).T / sizes


def _linear_residuals(case: Case, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """For each step, the matrix that takes (δu, δx, 1) to the residual."""

    def expand(x: jax.Array, u: jax.Array, t: jax.Array) -> tuple[jax.Array, ...]:
        def residual(u: jax.Array, x: jax.Array) -> jax.Array:
            return case.residual(x[: case.problem.dx], u, t)

        return *jax.jacfwd(residual, (0, 1))(u, x), residual(u, x)[:, None]

    with jax.enable_x64(True):
        return np.concatenate(jax.vmap(expand)(states, actions, np.arange(len(actions))), axis=-1)


def _sweep(case: Case, states: np.ndarray, actions: np.ndarray, difference: float) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Newton step in the actions and its feedback gains, by a square-root Riccati recursion."""
    (horizon, du), n, (low, high) = actions.shape, states.shape[1], case.problem.limits
    residuals, steps, gains = (
        _linear_residuals(case, states, actions),
        np.zeros_like(actions),
        np.zeros((horizon, du, n)),
    )
    root = np.zeros((n + 1, n + 1))  # the cost to go is |root (δx, 1)|²
    for t in reversed(range(horizon)):
        future = np.c_[root[:, :n] @ _plant_jacobian(case, states[t], actions[t], difference), root[:, n]]
        R = np.linalg.qr(np.r_[residuals[t], future], mode="r")
        fit = lsq_linear(R[:du, :du], -R[:du, -1], (low - actions[t], high - actions[t]), method="bvls")
        steps[t], free = fit.x, np.flatnonzero(fit.active_mask == 0)
        gains[t, free] = -np.linalg.pinv(R[:du, free]) @ R[:du, du:-1]
        root = R[:, du:] + R[:, :du] @ np.c_[gains[t], steps[t]]
    return steps, gains
