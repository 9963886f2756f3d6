"""The default error model: a sparse Gaussian process in the state, the action and the time.

Its kernel is the squared exponential, with a length for each input that the marginal likelihood chooses (Rasmussen and
Williams, "Gaussian Processes for Machine Learning", sections 5.4 and 8.3).
"""

from typing import Any, NamedTuple

import attrs
import jax.numpy as jnp
import numpy as np
import scipy

from nestedoco.numerics.linalg import matvec
from nestedoco.support.checks import count
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.errors.base import ErrorFit, ErrorModel, Transitions
from nestedoco_control.modelling.problem import Problem

_CENTRES = 64  # each is a weight to fit for every state
_NOISES = np.logspace(-8, 2, 41)  # the variances that are tried, relative to the signal's


class _Process(NamedTuple):
    rates: Array  # the inverse lengths
    centres: Array  # (centres, inputs)
    whitener: Array  # makes the weights independent under the prior
    weights: Array  # (dx, centres)


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (1 + np.exp(-scipy.spatial.distance.cdist(first, second, "sqeuclidean") / 2)) / 2


def _similarities(process: _Process, x: Array, u: Array, t: Array) -> Array:
    gaps = (jnp.append(jnp.concatenate([x, u]), t) - process.centres) * process.rates
    return (1 + jnp.exp(-jnp.sum(gaps**2, axis=1) / 2)) / 2


def _evidence(logs: np.ndarray, inputs: np.ndarray, errors: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The negative log likelihood of some log rates, its gradient, and the best noise for each state."""
    scaled, size = inputs * np.exp(logs), len(inputs)
    smooth = _kernel(scaled, scaled)
    values, vectors = scipy.linalg.eigh(smooth + inputs @ inputs.T / inputs.shape[1], driver="evd")
    variances, projected = np.maximum(values, 0) + _NOISES[:, None], vectors.T @ errors
    signals = (1 / variances) @ projected**2 / size
    misfits = size * np.log(signals) + np.log(variances).sum(axis=1, keepdims=True)
    best, states = np.argmin(misfits, axis=0), np.arange(errors.shape[1])
    pulls = vectors @ (projected / variances[best].T / np.sqrt(signals[best, states]))
    weights = ((vectors * np.sum(1 / variances[best], axis=0)) @ vectors.T - pulls @ pulls.T) * (smooth - 0.5)
    gradient = np.sum(scaled * (weights @ scaled), axis=0) - weights.sum(axis=1) @ scaled**2
    return misfits[best, states].sum() / 2, gradient, _NOISES[best]


def _spread_out(points: np.ndarray) -> np.ndarray:
    """Centres, each the point that those before it explain least: a pivoted Cholesky factorisation."""
    pivots = scipy.linalg.lapack.dpstrf(_kernel(points, points), tol=0)[1] - 1
    return np.resize(pivots, _CENTRES)


def _as_points(value: Any) -> int:
    return count(value, "points", least=20)


@attrs.frozen(eq=False)
class GaussianProcess(ErrorModel):
    """Learns any smooth error, and ignores the states and actions that it does not depend on.

    Args:
        points: The most steps from which it chooses its centres. A third of them choose its lengths, in a time that
            grows with their cube. `Adaptive` then fits its weights on all steps.
    """

    points: int = attrs.field(default=450, converter=_as_points)

    def fit(self, problem: Problem, data: Transitions, memory: Any) -> ErrorFit:
        # The best trial counts double, since the next plan will be near it.
        chances, rng = 1.0 + data.best, np.random.default_rng(0)
        rows = np.argsort(rng.exponential(size=len(chances)) / chances)[: self.points]
        raw, errors = np.column_stack([data.states, data.actions, data.steps])[rows], data.errors[rows]
        varies = raw.std(axis=0) > _NOISES[0] * np.abs(raw).max(axis=0)
        gains = varies / np.where(varies, raw.std(axis=0), 1.0)
        inputs, few = (raw - raw.mean(axis=0)) * gains, slice(self.points // 3)
        erring = errors[few].std(axis=0) > _NOISES[0] * np.abs(data.states).max(axis=0)
        targets = (errors[few] - errors[few].mean(axis=0))[:, erring] / errors[few].std(axis=0)[erring]
        first = np.full(len(gains), -np.log(len(gains)) / 2)

        def misfit(logs: np.ndarray) -> tuple[float, np.ndarray]:
            """With a standard normal prior, so that a few points cannot rule an input out."""
            value, gradient, _ = _evidence(logs, inputs[few], targets)
            return value + np.sum((logs - first) ** 2) / 2, gradient + logs - first

        logs = scipy.optimize.minimize(
            misfit,
            first,
            jac=True,
            bounds=[(np.log(_NOISES[0]) / 2, np.log(_CENTRES) / 2)] * len(gains),
            options={"maxfun": 2 * _CENTRES, "ftol": 1e-5},
        ).x
        scaled = inputs * np.exp(logs)
        centres = _spread_out(scaled)
        root = np.linalg.cholesky(_kernel(scaled[centres], scaled[centres]) + _NOISES[0] * np.eye(_CENTRES))
        whitener, weights = np.linalg.inv(root), np.zeros((problem.dx, _CENTRES))
        basis = _kernel(scaled, scaled[centres]) @ whitener.T
        for state, noise in zip(np.flatnonzero(erring), _evidence(logs, inputs[few], targets)[2], strict=True):
            weights[state] = np.linalg.solve(basis.T @ basis + noise * np.eye(_CENTRES), basis.T @ errors[:, state])
        rates = gains * np.exp(logs)

        def deviation(states: np.ndarray, actions: np.ndarray, steps: np.ndarray, held: np.ndarray) -> np.ndarray:
            """What the centres leave open. The estimator adds the doubt about their weights."""
            basis = _kernel(np.column_stack([states, actions, steps]) * rates, raw[centres] * rates) @ whitener.T
            return np.sqrt(np.maximum(1 - np.sum(basis**2, axis=1, keepdims=True), 0) * np.mean(errors**2, axis=0))

        return ErrorFit(_Process(rates, raw[centres], whitener, weights), deviation)

    def predict(self, problem: Problem, parameters: _Process, x: Array, u: Array, t: Array, held: Array) -> Array:
        return matvec(parameters.weights @ parameters.whitener, _similarities(parameters, x, u, t))

    def _first_parameters(self, problem: Problem) -> _Process:
        inputs = problem.dx + problem.du + 1
        shapes = (inputs,), (_CENTRES, inputs), (_CENTRES, _CENTRES), (problem.dx, _CENTRES)
        return _Process(*map(np.zeros, shapes))

    def _sizes(self, parameters: _Process) -> tuple[int, int]:
        return _CENTRES, 0

    def _basis(self, problem: Problem, parameters: _Process, x: Array, u: Array, t: Array) -> Array:
        return parameters.whitener @ _similarities(parameters, x, u, t)

    def _term(self, problem: Problem, parameters: _Process, own: Array, weights: Array, *step: Array) -> Array:
        return self.predict(problem, parameters._replace(weights=weights), *step)
