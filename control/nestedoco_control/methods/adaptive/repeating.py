"""The part of the remaining error that will come again at the same step of the next trial."""

import numpy as np
import scipy.fft
import scipy.ndimage

_BAND = 7  # neighbouring frequencies that are judged together
_SIGNIFICANCE = 2.5  # how far the mean's power must exceed what chance would give it
_RECENCY = 0.4  # the weight of a pair of consecutive trials, relative to the next pair


def _power(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean power by frequency and state, smoothed over a band."""
    power = np.sum(weights[:, None] * spectra**2, axis=0) / weights.sum(axis=0)
    return scipy.ndimage.convolve1d(power, np.ones(_BAND) / _BAND, axis=0) + 1e-300


def repeating_error(residuals: np.ndarray, best: int) -> np.ndarray:
    """Forecast the residual of a trial near the `best` one, from past trials' in their order, (trials, T, dx).

    Each band of frequencies is judged apart, so that a steady load is kept while a gust beside it is not. The forecast
    is the mean over the trials, as far as it stands out from their spread; but where consecutive trials agree with
    each other better than with that, as under a drift, it follows the best trial.
    """
    spectra = scipy.fft.dct(residuals, axis=1, norm="ortho")
    trials, horizon, _ = spectra.shape
    energy = np.mean(spectra**2, axis=1) + 1e-300
    weights = np.minimum(energy[best] / energy, 1.0) + 1e-100  # a wild trial says little about those near the best
    mean = np.sum(weights[:, None] * spectra, axis=0) / weights.sum(axis=0)
    strength = _power(mean[None], weights[:1])
    if trials == 1:  # nothing to compare with, but what is as strong at high frequencies as at low is likely noise
        return scipy.fft.idct(
            np.maximum(1 - _SIGNIFICANCE * np.median(strength[horizon // 2 :], axis=0) / strength, 0) * mean,
            axis=0,
            norm="ortho",
        )

    count = weights.sum(axis=0) ** 2 / np.sum(weights**2, axis=0)
    spread = _power(spectra - mean, weights) * count / np.maximum(count - 1, 1e-9)
    kept = np.maximum(1 - _SIGNIFICANCE * spread / (count * strength), 0)
    pairs = np.minimum(weights[1:], weights[:-1]) * _RECENCY ** np.arange(trials - 1)[::-1, None]
    follow = np.maximum(1 - _power(np.diff(spectra, axis=0), pairs) / (spread + (1 - kept) ** 2 * strength), 0)
    return scipy.fft.idct(kept * mean + follow * (spectra[best] - kept * mean), axis=0, norm="ortho")
