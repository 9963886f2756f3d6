"""Fit a linear mixed model to tasks' Gram matrices, by expectation–maximisation (Laird and Ware, 1982).

A task's parameters are μ + b, with b ~ N(0, σ²Σ) and μ ~ N(0, σ²·diag(shared)). Arrays begin with the axes
(candidates, outputs); those by task have the tasks before that.
"""

from typing import NamedTuple

import numpy as np

# What is expected before any data. For a diagonal Σ it is relative to the noise, and counts as one well-measured task.
_TYPICAL_BIAS = 1.0  # the variance of the tasks' biases
_TYPICAL_SLOPES = 0.3  # that of all their slopes together
# A full Σ has too many entries to be drawn to a fitted level, which collapses it onto the first few tasks. Its prior is
# broad, and relative to the target's variance: the bias may explain all of it, and each slope at most an eighth.
_BROAD_BIAS = 1.0
_BROAD_SLOPES = 8
_FIRST_NOISE = 0.5  # of the target's variance
_LEAST_NOISE = 1e-7  # likewise. On noiseless data, rounding errors grow with its inverse squared


class Structure(NamedTuple):
    """A candidate form of Σ.

    Attributes:
        bias: Whether tasks differ in their bias.
        slopes: Whether they differ in their slopes.
        prior_tasks: For a full Σ, how many tasks its inverse-Wishart prior counts as. With None, Σ is diagonal, and all
            slopes have one variance.
    """

    bias: bool
    slopes: bool
    prior_tasks: float | None = None


class Moments(NamedTuple):
    """What tasks say of Σ, as sums over them.

    Attributes:
        squares: Of bbᵀ/σ² at the posterior mean.
        variances: Of b's posterior covariance.
        determined: Of the share of each entry's prior variance that the data removed.
    """

    tasks: np.ndarray
    squares: np.ndarray
    variances: np.ndarray
    determined: np.ndarray


def diagonal_of(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def as_diagonal(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., None] * np.eye(vectors.shape[-1])


def marginalised(grams: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The Gram matrices that are left for the center, once an offset of these covariances is integrated out."""
    size = covariances.shape[-1]
    upper = np.linalg.solve(np.eye(size) + grams[..., :size, :size] @ covariances, grams[..., :size, :])
    corner = grams[..., size, size] - np.vecdot(grams[..., :size, size], np.matvec(covariances, upper[..., size]))
    whole = np.concatenate([upper, np.concatenate([upper[..., size], corner[..., None]], axis=-1)[..., None, :]], -2)
    return (whole + whole.mT) / 2


def _errors(grams: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Features times residuals, and squared residuals, at these parameters."""
    vector = np.concatenate([-means, np.ones_like(means[..., :1])], axis=-1)
    products = np.matvec(grams, vector)
    return products[..., :-1], np.maximum(np.vecdot(products, vector), 0)


def conditioned(means: np.ndarray, covariances: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, ...]:
    """A Gaussian's mean and covariance after the rows of a Gram matrix, and the sum of their squared innovations."""
    posterior = np.linalg.solve(np.eye(means.shape[-1]) + covariances @ gram[..., :-1, :-1], covariances)
    products, squares = _errors(gram, means)
    step = np.matvec(posterior, products)
    return means + step, (posterior + posterior.mT) / 2, np.maximum(squares - np.vecdot(step, products), 0)


def noise_variance(squares: np.ndarray, rows: float, parameters: int) -> np.ndarray:
    """While there are few rows to each parameter, a close fit says nothing of the noise. So its floor falls slowly."""
    return np.maximum(squares / max(rows - 1, 1), _FIRST_NOISE * np.exp(-rows / parameters) + _LEAST_NOISE)


def moments(
    marginal: np.ndarray, spread: np.ndarray, center: np.ndarray, uncertainty: np.ndarray, noise: np.ndarray
) -> Moments:
    """The E-step, from tasks' `marginalised` Gram matrices under Σ = `spread`, and μ's mean and covariance."""
    pulls, information = _errors(marginal, center)[0], marginal[..., :-1, :-1]
    squares = np.moveaxis(pulls, 0, -1) @ np.moveaxis(pulls, 0, -2) / noise[..., None, None]
    removed = spread @ (information - information @ uncertainty @ information).sum(axis=0)
    tasks = np.array(len(marginal), float)
    return Moments(tasks, spread @ squares @ spread, tasks * spread - removed @ spread, diagonal_of(removed))


def _common(squares: np.ndarray, determined: np.ndarray, typical: np.ndarray | float) -> np.ndarray:
    """One variance for all entries, by MacKay's (1992) fixed point, which unlike EM is quick to find one near 0."""
    return (squares.sum(axis=-1, keepdims=True) + typical) / (determined.clip(0).sum(axis=-1, keepdims=True) + 1)


def fit_spread(seen: Moments, structures: tuple[Structure, ...], varying: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The M-step for Σ, under each structure. A feature that has not varied has no slope."""
    fits, count = [], max(varying.sum(), 1)
    for structure, squares, variances, determined, unit in zip(structures, *seen[1:], noise, strict=True):
        if structure.prior_tasks is None:
            own = diagonal_of(squares)
            bias = _common(own[:, :1], determined[:, :1], _TYPICAL_BIAS)
            slopes = _common(own[:, 1:], determined[:, 1:], _TYPICAL_SLOPES / count)
            fit = as_diagonal(np.hstack([structure.bias * bias, structure.slopes * varying * slopes]))
        else:
            prior = as_diagonal(np.r_[_BROAD_BIAS, varying / (_BROAD_SLOPES + count - 1)] / unit[:, None])
            fit = (squares + variances + structure.prior_tasks * prior) / (seen.tasks + structure.prior_tasks)
        fits.append((fit + fit.mT) / 2)  # EM would amplify any asymmetry from rounding
    return np.stack(fits)


def fit_shared(
    shared: np.ndarray, center: np.ndarray, uncertainty: np.ndarray, noise: np.ndarray, varying: np.ndarray
) -> np.ndarray:
    """The M-step for the prior variance of μ's slopes, which is the inverse of a ridge penalty.

    They may always explain the whole target. Otherwise Σ can take over their part, and keep it.
    """
    least = 1 / (max(varying.sum(), 1) * noise[..., None])
    determined = varying * (1 - diagonal_of(uncertainty)[..., 1:] / shared)
    return np.maximum(_common(center[..., 1:] ** 2 / noise[..., None], determined, least), least)
