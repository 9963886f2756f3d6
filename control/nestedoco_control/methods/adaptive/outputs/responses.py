"""Impulse responses, (lags, outputs, actions). Entry k is the effect of an action on the outputs k + 1 steps later."""

import numpy as np
import scipy.fft

from nestedoco_control.modelling.linear_model import LinearModel


def impulse_response(system: LinearModel, lags: int) -> np.ndarray:
    response, reached = np.empty((lags, *system.D.shape)), system.B
    for k in range(lags):
        response[k], reached = system.C @ reached, system.A @ reached
    return response


def spectrum(signal: np.ndarray, horizon: int) -> np.ndarray:
    """The Fourier transform along the first axis, padded so that a product is a convolution over the horizon."""
    return scipy.fft.rfft(signal, _padded(horizon), axis=0)


def signal(spectrum: np.ndarray, horizon: int) -> np.ndarray:
    return scipy.fft.irfft(spectrum, _padded(horizon), axis=0)[:horizon]


def _padded(horizon: int) -> int:
    return 2 * scipy.fft.next_fast_len(horizon, real=True)


def filtered(transfer: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The answer from rest to inputs (T, m), of the filter whose `spectrum` is (frequencies, n, m)."""
    return signal(np.einsum("fnm,fm->fn", transfer, spectrum(inputs, len(inputs))), len(inputs))


def adjoint(transfer: np.ndarray) -> np.ndarray:
    """The filter that is its transpose: it runs backwards in time."""
    return transfer.conj().swapaxes(1, 2)
