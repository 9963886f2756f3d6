"""Pytrees as flat vectors."""

import jax
import numpy as np
import pytest

from nestedoco.numerics import xla
from nestedoco.numerics.points import flatten, unflatten


@pytest.mark.parametrize("scalars", [1, 8, 9, 70])
def test_runs_of_scalars_keep_their_order(monkeypatch, scalars):
    monkeypatch.setattr(xla, "tuned", False)
    like = [0.0] * scalars + [np.zeros((2, 2)), np.zeros(0), np.zeros((1, 1)), 0.0]
    vector = np.arange(scalars + 6.0)
    np.testing.assert_array_equal(jax.jit(lambda v: flatten(unflatten(v, like)))(vector), vector)
