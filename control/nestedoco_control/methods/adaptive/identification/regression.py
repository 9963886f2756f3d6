"""A Gauss-Newton step as a Bayesian linear regression, with coloured residuals and a prior that the evidence scales.

The latter is automatic relevance determination (MacKay, 1992): a term that the trials do not ask for vanishes.
"""

from typing import NamedTuple

import numpy as np
import scipy

from nestedoco_control.methods.adaptive.identification.filter import JITTER

SIGNIFICANCE = 3.0  # deviations by which anything must stand out from chance
SMALL = 0.1  # an order of magnitude: first guesses at errors are this share of their signals, or its powers
FREEDOM = 4.0  # of Student's t, as Lange, Little and Taylor (1989) recommend
RESOLUTION = 1e-5  # no noise is taken to be less than this share of its signal, or a fit would drown in rounding
_ORDER = 2  # of the residuals' autoregression: the least that describes a hum


class Prefilter(NamedTuple):
    """Makes each channel's residuals white and of unit size: Clarke's generalised least squares (1967).

    Without it, a gust would be learned as a function of the states that it moves.
    """

    coefficients: np.ndarray  # (order, channels)
    weights: np.ndarray  # (steps, channels)

    @classmethod
    def of(cls, residuals: np.ndarray, seen: np.ndarray, white: float, least: np.ndarray | float) -> "Prefilter":
        """At least a share `white` of their power is taken to be white, and no variance to be below the `least`."""
        past = np.stack([np.pad(residuals, ((lag, 0), (0, 0)))[: len(seen)] for lag in range(1, _ORDER + 1)])
        power = np.sum(seen * residuals**2, axis=0) / np.maximum(seen.sum(axis=0), 1)
        coefficients, weights = np.zeros((_ORDER, len(power))), seen / np.sqrt(np.maximum(power, least))
        for _ in range(0 if white == 1 else 2 * _ORDER):  # iteratively reweighted, for Student's t
            floor = white * np.sum((weights * residuals) ** 2, axis=0)
            gram = np.einsum("itc,jtc->cij", past * weights**2, past) + (floor + JITTER)[:, None, None] * np.eye(_ORDER)
            right = np.einsum("itc,tc->ci", past, residuals * weights**2)
            coefficients = np.linalg.solve(gram * (1 + JITTER * np.eye(_ORDER)), right[..., None])[..., 0].T
            left = cls(coefficients, seen)(residuals) ** 2
            total = np.sum(left * weights**2, axis=0) + floor * (1 + np.sum(coefficients**2, axis=0))
            variance = np.maximum(total / (np.sum(weights**2, axis=0) + JITTER), least)
            weights = seen * np.sqrt(np.minimum((FREEDOM + 1) / (FREEDOM * variance + left), 1 / variance))
        return cls(coefficients, weights)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Filter residuals, or regressors with one more axis."""
        shaped, result = (..., *[None] * (values.ndim - 2)), values.copy()
        for lag, coefficient in enumerate(self.coefficients, 1):
            result[lag:] -= coefficient[shaped] * values[:-lag]
        result *= self.weights[shaped]
        return result


def coloured_misfit(residuals: np.ndarray, seen: np.ndarray) -> float:
    """Twice the negative log likelihood of some channels, each an autoregression with Student's t noise."""
    seen = seen & (np.arange(len(seen)) > min(_ORDER, len(seen) - 2))[:, None]
    prefilter = Prefilter.of(residuals, seen, 0.0, RESOLUTION**2)
    precisions = prefilter.weights.max(axis=0) ** 2 + JITTER
    squares = prefilter._replace(weights=seen)(residuals) ** 2 * precisions
    return np.sum((FREEDOM + 1) * np.log1p(squares / FREEDOM) - seen * np.log(precisions))


def posterior_root(gram: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A matrix L such that Lᵀ L is the posterior covariance."""
    root = np.linalg.cholesky(gram + np.diag(JITTER * np.diagonal(gram) + 1 / variances))
    return scipy.linalg.lapack.dtrtri(root, lower=True)[0]


def relevance(values: np.ndarray, variances: np.ndarray, root: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The next prior variances, one for each group. A term must stand out from chance to keep any."""
    determined = np.bincount(groups, np.clip(1 - np.sum(root**2, axis=0) / variances, JITTER, 1))[groups]
    return np.bincount(groups, values**2)[groups] / (determined + (SIGNIFICANCE - 1) * np.minimum(determined, 1))
