"""A Gaussian process for one component of the error, which tells its sources apart by marginal likelihood.

The signal is linear in some features, plus a smooth function of some inputs. Five kinds of nuisance compete with it:
what repeats in time (smooth or rough), what differs by trial (smooth or white), and sensor noise, which enters the
errors of two consecutive steps with opposite signs. Without them, feedback would make any disturbance look like an
effect of the states that it moved.

The hyperparameters are logarithms: of the variances below, of the two smooth nuisances' rates, of each input's rate,
and of each feature's variance. A rate is an inverse squared length. Inputs, features and errors are of unit size.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.linalg import lapack

from nestedoco.numerics.tracing import take
from nestedoco_control.methods.adaptive.errors.selection import RUN

_SMOOTH, _REPEATING, _VARYING, _ROUGH, _SENSOR, _WHITE, _REPEATING_RATE, _VARYING_RATE, _RATES = range(9)
_LEAST, _MOST = -30.0, 8.0
_LEAST_WHITE = -20.0  # keeps the covariance positive definite in float64
_TUNING_SHARE = 0.35
_QUIET = -12.0
_FEW = 6.0  # with this many points, each hyperparameter is held to within about 1 of its first guess
_OCCAM = 0.05  # the price of each variance and rate, in log likelihood per unit of its logarithm


class Sample(NamedTuple):
    inputs: np.ndarray  # the last is the time, as a share of the horizon
    features: np.ndarray
    steps: np.ndarray
    trials: np.ndarray
    errors: np.ndarray


def first_guess(inputs: int, features: int) -> np.ndarray:
    return np.array([-1, -5, -5, -8, -7, -6, 4, 4, *[-3] * (inputs - 1), -6, *[-2] * features], float)


def _prior(logs: np.ndarray, sample: Sample) -> tuple[float, np.ndarray]:
    """The hyperparameters' negative log prior, and its gradient."""
    # It prefers simple explanations, and doubts large or wiggly signals, which would give wild Jacobians.
    signal = np.ones(len(logs))
    signal[_REPEATING:_RATES] = 0
    excess = signal * np.maximum(logs - 1, 0)
    # A few points would be explained too well, and too surely, by some choice of so many hyperparameters.
    change = logs - first_guess(sample.inputs.shape[1], sample.features.shape[1])
    pull = (_FEW / len(sample.errors)) ** 2 * change
    return _OCCAM * signal @ logs + excess @ excess / 2 + pull @ change / 2, _OCCAM * signal + excess + pull


def _gaussian(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    exponent = left @ right.T
    exponent -= np.sum(left**2, axis=1)[:, None] / 2
    exponent -= np.sum(right**2, axis=1) / 2
    return np.exp(np.clip(exponent, -100, 0, out=exponent), out=exponent)  # denormal numbers are slow


class _Covariance:
    """The covariance of a sample's errors, as a function of the hyperparameters."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.split = sample, _RATES + sample.inputs.shape[1]
        # The nuisances depend only on the lag and on whether the trial is the same, so they come from short tables.
        lags = np.abs(sample.steps[:, None] - sample.steps)
        self.lags = np.arange(lags.max() + 1)
        self.index = lags + len(self.lags) * (sample.trials[:, None] == sample.trials)
        self.squares = (self.lags * np.ptp(sample.inputs[:, -1]) / max(lags.max(), 1)) ** 2 / 2

    def nuisances(self, values: np.ndarray) -> np.ndarray:
        """Each one's table, then the smooth ones' derivatives in their log rates."""
        repeating, varying = (
            np.exp(-np.minimum(values[k] * self.squares, 100)) for k in (_REPEATING_RATE, _VARYING_RATE)
        )
        same, none = 1.0 * (self.lags == 0), 0.0 * self.lags
        shapes = [[repeating] * 2, [none, varying], [same] * 2, [none, 2 * same - (self.lags == 1)], [none, same]]
        tables = values[_REPEATING:_REPEATING_RATE, None, None] * np.array(shapes)
        slopes = -tables[:2] * values[_REPEATING_RATE:_RATES, None, None] * self.squares
        return np.concatenate([tables, slopes]).reshape(_RATES - 1, -1)

    def factor(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower Cholesky factor, and the smooth signal's share of the covariance."""
        scaled, features = self.sample.inputs * np.sqrt(values[_RATES : self.split]), self.sample.features
        smooth = values[_SMOOTH] * _gaussian(scaled, scaled)
        total = smooth + (features * values[self.split :]) @ features.T
        total += self.nuisances(values)[:_WHITE].sum(axis=0)[self.index]
        for jitter in np.logspace(-12, 0, 7):  # rounding may leave it indefinite
            total.flat[:: len(total) + 1] *= 1 + jitter
            root, failed = lapack.dpotrf(total.T, lower=True)
            if not failed:
                break
        return root, smooth

    def objective(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log posterior of the hyperparameters, and its gradient."""
        values, (inputs, features, _, _, errors) = np.exp(logs), self.sample
        root, smooth = self.factor(values)
        weights = lapack.dpotrs(root, errors, lower=True)[0]
        value = errors @ weights / 2 + np.log(np.diagonal(root)).sum()
        half = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        slope = half + half.T - np.outer(weights, weights)  # twice the derivative in the covariance
        slope.flat[:: len(slope) + 1] -= np.diagonal(half)
        smooth *= slope
        sums = smooth.sum(axis=1)
        in_nuisances = self.nuisances(values) @ np.bincount(self.index.ravel(), slope.ravel(), 2 * len(self.lags))
        in_rates = values[_RATES : self.split] * (np.sum(inputs * (smooth @ inputs), axis=0) - sums @ inputs**2)
        in_features = values[self.split :] * np.sum(features * (slope @ features), axis=0)
        gradient = np.concatenate([[sums.sum()], in_nuisances, in_rates, in_features]) / 2
        penalty, pull = _prior(logs, self.sample)
        return value + penalty, gradient + pull


def _descend(covariance: _Covariance, start: np.ndarray, evaluations: int) -> np.ndarray:
    low, high = np.full(len(start), _LEAST), np.full(len(start), _MOST)
    low[_WHITE], low[_REPEATING_RATE:_RATES], high[_REPEATING_RATE:_RATES] = _LEAST_WHITE, -4, 14
    # A source that an earlier fit switched off starts where it is about to matter, or it could never come back.
    start = np.clip(np.maximum(start, min(start[[_WHITE, _SENSOR]].max() - 4, -8)), low, high)
    found = scipy.optimize.minimize(
        covariance.objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(low, high),
        options={"maxfun": evaluations, "maxcor": 20, "ftol": 1e-4, "gtol": 0.1, "maxls": 8},
    )
    return found.x


def tune(sample: Sample, known: np.ndarray, evaluations: int, bold: bool) -> list[np.ndarray]:
    """Two local optima of the hyperparameters, sought from the best row of `known` and afresh; then its first row.

    If `bold`, the fresh search starts from the view that all is signal. The searches see a part of the sample.
    """
    size = int(_TUNING_SHARE * max(len(sample.steps), 400))
    # Noise shows in long runs of consecutive steps. Without it, more runs and shorter ones say more about the signal.
    quiet = known[0, [_WHITE, _SENSOR]].max() < _QUIET and len(sample.steps) > size
    covariance = _Covariance(take(sample, np.argsort(quiet & (sample.steps % RUN >= 2), kind="stable")[:size]))
    fresh = first_guess(sample.inputs.shape[1], sample.features.shape[1])
    if bold:
        fresh[_REPEATING:_WHITE], fresh[_RATES : covariance.split - 1], fresh[covariance.split :] = _LEAST, -2, -5
    earlier = min(known, key=lambda logs: covariance.objective(logs)[0])
    return [_descend(covariance, earlier, evaluations), _descend(covariance, fresh, evaluations), known[0].copy()]


class Signal(NamedTuple):
    """The function features·slopes + Σ_k heights[k] exp(−Σ rates (inputs − centres[:, k])² / 2)."""

    slopes: np.ndarray
    rates: np.ndarray
    centres: np.ndarray
    heights: np.ndarray

    def __call__(self, inputs: np.ndarray, features: np.ndarray) -> np.ndarray:
        scale = np.sqrt(self.rates)
        return features @ self.slopes + _gaussian(inputs * scale, self.centres.T * scale) @ self.heights


class Posterior:
    """The signal, given a sample and whichever of some hyperparameters makes it likeliest.

    Attributes:
        logs: Those hyperparameters.
    """

    def __init__(self, sample: Sample, candidates: list[np.ndarray]) -> None:
        covariance, least = _Covariance(sample), np.inf
        for logs in candidates:
            root, smooth = covariance.factor(np.exp(logs))
            weights = lapack.dpotrs(root, sample.errors, lower=True)[0]
            misfit = sample.errors @ weights / 2 + np.log(np.diagonal(root)).sum() + _prior(logs, sample)[0]
            if misfit < least or logs is candidates[0]:
                least, self.logs, self._root, self._smooth, self._weights = misfit, logs, root, smooth, weights
        self._sample, values = sample, np.exp(self.logs)
        self._height, self._rates, self._variances = values[_SMOOTH], *np.split(values, [_RATES, covariance.split])[1:]

    def mean(self, size: int, importance: np.ndarray) -> Signal:
        """The posterior mean on only `size` centres, for fast planning. It is most exact at the important points."""
        inputs, features, weights = self._sample.inputs, self._sample.features, self._weights
        weighted = importance[:, None] * self._smooth * importance
        factor, order, rank, _ = lapack.dpstrf(weighted, tol=1e-12 * weighted.max(), lower=True)
        order, rank = order - 1, min(rank, size)
        basis = np.tril(factor[:, :rank])
        fitted = scipy.linalg.lstsq(basis, (importance * (self._smooth @ weights))[order], lapack_driver="gelsy")[0]
        centres, heights = np.zeros((inputs.shape[1], size)), np.zeros(size)
        centres[:, :rank] = inputs[order[:rank]].T
        heights[:rank] = self._height * scipy.linalg.solve_triangular(basis[:rank], fitted, lower=True, trans="T")
        heights[:rank] *= importance[order[:rank]]
        return Signal(self._variances * (weights @ features), self._rates, centres, heights)

    def variance(self, inputs: np.ndarray, features: np.ndarray) -> np.ndarray:
        scale = np.sqrt(self._rates)
        cross = self._height * _gaussian(inputs * scale, self._sample.inputs * scale)
        cross += (features * self._variances) @ self._sample.features.T
        known = scipy.linalg.solve_triangular(self._root, cross.T, lower=True, check_finite=False)
        return np.maximum(self._height + features**2 @ self._variances - np.sum(known**2, axis=0), 0)
