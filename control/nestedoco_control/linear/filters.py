"""Long memory with few parameters: the feedback reads a few filters of the past, in place of its last few steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from nestedoco.support.checks import InputError, number, real_array
from nestedoco.support.checks import count as whole_number
from nestedoco.support.types import Array
from nestedoco_control.modelling.sizes import MAX_MEMORY

_MAX_LENGTH = 5000  # its Hankel matrix takes 200 MB
_ROUNDOFF = 1e-14  # an eigenvalue this far below the largest has lost its eigenvector to rounding


def spectral_filters(count: int, length: int, *, decay_rate: float = 1.0) -> np.ndarray:
    """Filters for `igpc` that together come close to every decay (1, α, α², …) with α from 0 to ρ, (count, length).

    They are the leading eigenvectors of the Hankel matrix H_ij = ρ^(i+j−1) / (i + j − 1), each times the fourth root
    of its eigenvalue, as in Brahmbhatt, Buzaglo, Druchyna and Hazan (2025), arXiv:2504.03952. The eigenvalues fall
    geometrically, so a few filters serve however slow the decay. They do not suit a response that oscillates.

    Args:
        count: The number of filters, and so of matrices to learn.
        length: How many steps back they reach.
        decay_rate: ρ, the slowest decay to cover.

    >>> spectral_filters(3, 100).shape
    (3, 100)
    """
    length = whole_number(length, "length", most=_MAX_LENGTH)
    count = whole_number(count, "count", most=length)
    if (rate := number(decay_rate, "decay_rate", positive=True)) > 1:
        raise InputError(f"decay_rate must be at most 1, not {rate:g}")
    powers = np.arange(1, 2 * length)
    entries = rate**powers / powers
    hankel = scipy.linalg.hankel(entries[:length], entries[length - 1 :])
    values, vectors = scipy.linalg.eigh(hankel, subset_by_index=(length - count, length - 1))
    if (usable := np.sum(values > _ROUNDOFF * values[-1])) < count:
        raise InputError(f"{usable} filters already cover these decays to round-off: lower count from {count}")
    return (vectors * np.copysign(values**0.25, vectors[0])).T[::-1].copy()


def as_filters(value: Any, horizon: int) -> np.ndarray:
    filters = real_array(value, "filters")
    if filters.ndim != 2 or not filters.size or len(filters) > MAX_MEMORY:
        raise InputError(
            f"filters has shape {filters.shape}, but needs up to {MAX_MEMORY} rows, each with a weight for every lag"
        )
    return filters[:, :horizon]


def filtered(filters: Array, signal: Array) -> Array:
    """Σ_r filters[k, r] signal[t − r], for each step t and each filter k, (T, filters, entries)."""
    size = len(signal) + filters.shape[1]
    spectra = jnp.fft.rfft(filters.T, size, axis=0)[:, :, None] * jnp.fft.rfft(signal, size, axis=0)[:, None]
    return jnp.fft.irfft(spectra, size, axis=0)[: len(signal)]
