"""Fit one output's error to past actions: a finite impulse response, under a prior that is smooth and decays.

The prior is the diagonal-correlated kernel, K[k, l] = s² exp(−(k + l)/τ − |k − l|/λ). Each record has its own
coloured noise, so one that holds more than the response, such as a repeating disturbance, misleads little. The
kernel's and the noises' parameters maximise the marginal likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
import scipy.linalg
import scipy.optimize

from nestedoco_control.methods.adaptive.outputs.responses import signal, spectrum

_MOST_UNKNOWNS = 360
_MOST_KNOTS, _LEAST_KNOTS = 200, 40
_CHUNK = 32  # knots that are transformed at once
_NOISE_ORDER = 4
_ROUNDS = 3
_FIRST_DOUBT = 0.3  # before any data, the error's response is about this share of the model's
_LEAST_NOISE = 1e-9  # of a record's variance. Without noise the fit would otherwise be singular
_PRIOR_WIDTH = 2.0  # of the kernel's log-parameters


class Record(NamedTuple):
    """Actions from rest, (steps, du), and the error in the output one step after each, (steps,)."""

    actions: np.ndarray
    errors: np.ndarray
    fed_back: bool = False


class Fit(NamedTuple):
    response: np.ndarray  # (lags, du)
    doubt: np.ndarray  # the covariance of its spectrum, (frequencies, du, du)


def settling_lags(response: np.ndarray) -> int:
    """After how many lags all but a thousandth of the response's energy has arrived, in every channel."""
    energy = np.cumsum(response**2, axis=0)
    return int((energy < 0.999 * energy[-1]).sum(axis=0).max()) + 1


def _knots(response: np.ndarray) -> np.ndarray:
    """The lags that are fitted: every early one, then ever fewer as far as the model's response reaches."""
    horizon, du = response.shape
    count = min(horizon, int(np.clip(_MOST_UNKNOWNS // du, _LEAST_KNOTS, _MOST_KNOTS)))
    span = int(np.clip(2 * settling_lags(response), count, horizon))
    stretch = np.maximum(np.linspace(-0.5, 1, count), 0) ** 2
    return np.arange(count) + np.floor((span - count) * stretch).astype(int)


@attrs.frozen(eq=False)
class _Basis:
    """Responses that are linear between knots."""

    knots: np.ndarray
    horizon: int

    def response(self, values: np.ndarray) -> np.ndarray:
        """From values at the knots, along the first axis."""
        place = np.interp(np.arange(self.knots[-1] + 1), self.knots, np.arange(len(self.knots)))
        below = place.astype(int)
        share = (place - below).reshape(-1, *[1] * (values.ndim - 1))
        return (1 - share) * values[below] + share * values[np.minimum(below + 1, len(values) - 1)]

    def regressors(self, actions: np.ndarray) -> np.ndarray:
        """The output that each knot's value causes, (steps, du × knots)."""
        (steps, du), count = actions.shape, len(self.knots)
        if self.knots[-1] < count:
            padded = np.pad(actions, ((count - 1, 0), (0, 0)))
            return np.lib.stride_tricks.sliding_window_view(padded, count, axis=0)[..., ::-1].reshape(steps, -1)
        columns, given = np.empty((steps, du, count)), spectrum(actions, self.horizon)[..., None]
        for k in range(0, count, _CHUNK):
            hats = spectrum(self.response(np.eye(count)[:, k : k + _CHUNK]), self.horizon)
            columns[..., k : k + _CHUNK] = signal(given * hats[:, None], self.horizon)[:steps]
        return columns.reshape(steps, -1)

    def doubt(self, root: np.ndarray, du: int) -> np.ndarray:
        """The covariance at each frequency, from a square root of that of the knots' values."""
        by_knot = root.reshape(du, len(self.knots), -1).swapaxes(0, 1)
        spectra = (
            spectrum(self.response(by_knot[..., k : k + _CHUNK]), self.horizon) for k in range(0, len(root), _CHUNK)
        )
        return np.asarray(sum(np.einsum("fak,fbk->fab", part.conj(), part) for part in spectra))


def _whitened(record: Record, residuals: np.ndarray) -> Record:
    """The record, through the filter that makes these residuals white."""
    order = min(_NOISE_ORDER, len(residuals) // 10)
    lagged = np.array([residuals[k:] @ residuals[: len(residuals) - k] for k in range(order + 1)])
    if not order or not lagged[0] > 0:
        return record
    taps = np.r_[1, -np.linalg.solve(scipy.linalg.toeplitz(lagged[:-1]) + 1e-6 * lagged[0] * np.eye(order), lagged[1:])]
    actions = np.apply_along_axis(np.convolve, 0, record.actions, taps)
    return Record(actions[: len(residuals)], np.convolve(record.errors, taps)[: len(residuals)])


def _kernel_root(knots: np.ndarray, sizes: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The kernel as D R D: the diagonal of D, then the tridiagonal inverse of R, and R's log-determinant."""
    size, decay, length = np.exp(logs)
    envelope = np.exp(-knots / decay)
    envelope *= size / np.sqrt(np.sum(envelope**2 * np.diff(knots, prepend=-1)))
    links = np.tile(np.r_[0, np.exp(-np.diff(knots) / length)], len(sizes))  # a zero parts one action from the next
    fresh = 1 - links**2
    precision = np.diag(1 / fresh + np.roll(links**2 / fresh, -1))
    index = np.arange(1, len(links))
    precision[index, index - 1] = precision[index - 1, index] = -(links / fresh)[1:]
    return np.outer(sizes, envelope).ravel(), precision, float(np.sum(np.log(fresh)))


def _posterior(
    gram: np.ndarray, knots: np.ndarray, sizes: np.ndarray, logs: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Twice the negative log marginal likelihood, the mean, and the factors L and D of the covariance D L⁻ᵀ L⁻¹ D.

    `gram` is that of the regressors with the errors as a last column, in units of the noise.
    """
    scale, precision, log_determinant = _kernel_root(knots, sizes, logs)
    matrix = gram[:-1, :-1] * scale * scale[:, None] + precision
    matrix[np.diag_indices(len(scale))] *= 1 + 1e-12
    factor = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
    explained = scipy.linalg.solve_triangular(factor, scale * gram[:-1, -1], lower=True, check_finite=False)
    mean = scale * scipy.linalg.solve_triangular(factor.T, explained, check_finite=False)
    return 2 * np.sum(np.log(np.diagonal(factor))) + log_determinant - explained @ explained, mean, factor, scale


def _gram(basis: _Basis, record: Record) -> np.ndarray:
    columns = np.column_stack([basis.regressors(record.actions), record.errors])
    return columns.T @ columns


def fit_response(records: Sequence[Record], modelled: np.ndarray, sizes: np.ndarray) -> Fit:
    """The posterior of the error's response.

    Args:
        records: The evidence.
        modelled: The model's own response over the horizon, (T, du), which sets the time scale.
        sizes: The norm of a typical response to each action, (du,).
    """
    horizon, du = modelled.shape
    basis = _Basis(knots := _knots(modelled), horizon)
    slowness = np.sum(modelled**2) / (np.sum(np.diff(modelled, axis=0, prepend=0) ** 2) or 1.0)
    centre = np.log([_FIRST_DOUBT, 2 + settling_lags(modelled) / 3, 0.5 + np.sqrt(slowness)])
    # Under feedback the actions follow the noise, and would seem to cause it. Whitening from the start prevents that.
    logs, white = centre, [_whitened(record, record.errors) if record.fed_back else record for record in records]
    noises = np.array([0.01 * np.mean(record.errors**2) for record in white])
    least = np.array([_LEAST_NOISE * np.mean(r.errors**2 + r.actions**2 @ sizes**2) + 1e-300 for r in records])

    for round_ in range(_ROUNDS):
        grams = np.array([_gram(basis, record) for record in white]).reshape(-1, *[len(knots) * du + 1] * 2)
        for _ in range(4):  # expectation-maximisation for the noises
            _, mean, factor, scale = _posterior(np.tensordot(1 / (noises + least), grams, 1), knots, sizes, logs)
            root = scale[:, None] * scipy.linalg.solve_triangular(factor, np.eye(len(scale)), lower=True).T
            moments = np.outer(misfit := np.r_[mean, -1], misfit) + np.pad(root @ root.T, (0, 1))
            noises = np.maximum(np.tensordot(grams, moments), 0) / [len(record.errors) for record in records]
        gram = np.tensordot(1 / (noises + least), grams, 1)
        logs = _likeliest(gram, knots, sizes, centre, logs)
        _, mean, factor, scale = _posterior(gram, knots, sizes, logs)
        response = basis.response(mean.reshape(du, -1).T)
        if round_ < _ROUNDS - 1:
            white = [_whitened(record, record.errors - _answer(response, record.actions)) for record in records]
    root = scale[:, None] * scipy.linalg.solve_triangular(factor, np.eye(len(scale)), lower=True).T
    return Fit(response, basis.doubt(root, du))


def _answer(response: np.ndarray, actions: np.ndarray) -> np.ndarray:
    steps = len(actions)
    return signal(np.sum(spectrum(response[:steps], steps) * spectrum(actions, steps), axis=1), steps)


def _likeliest(
    gram: np.ndarray, knots: np.ndarray, sizes: np.ndarray, centre: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The kernel's log-parameters. Their own wide prior decides where the data are silent."""

    def surprise(logs: np.ndarray) -> float:
        try:
            return _posterior(gram, knots, sizes, logs)[0] + np.sum((logs - centre) ** 2) / _PRIOR_WIDTH**2
        except np.linalg.LinAlgError:
            return np.inf

    options = {"initial_simplex": start + np.eye(4, 3), "maxfev": 30, "xatol": 0.2, "fatol": 0.5}
    bounds = list(zip(centre - 7, centre + 7, strict=True))
    return scipy.optimize.minimize(surprise, start, method="Nelder-Mead", bounds=bounds, options=options).x
