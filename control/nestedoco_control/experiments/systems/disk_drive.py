"""The piezo stage of the IEEJ hard-disk benchmark (Atsumi and Yabui), with the figures of macs-lab/PyHDDBenchmark."""

from typing import Any

import numpy as np
import scipy

from nestedoco.support.checks import InputError, vector_of
from nestedoco_control.modelling.costs import QuadraticCost
from nestedoco_control.modelling.linear_model import LinearModel, sampled
from nestedoco_control.modelling.outputs import output_problem
from nestedoco_control.modelling.problem import Problem

RATE = 50_400.0
SECTORS = 420
_HERTZ = np.array([14800, 21500, 28000, 40200, 42050, 44400, 46500, 100_000])
_RESIDUES = np.array([-0.005, -0.01, -0.1, 0.8, 0.3, -0.25, 0.3, 10])
_DAMPINGS = np.array([0.025, 0.03, 0.05, 0.008, 0.008, 0.01, 0.02, 0.3])


def stage(heat: float = 0.0) -> LinearModel:
    """The sampled stage. A heat of 1 lowers its resonances by 6%, and adds 20% to their damping and 5% to its gain."""
    if not -4 <= heat <= 10:
        raise InputError(f"the drive's mismatch is its heat, from -4 to 10 where 1 is hot, not {heat:g}")
    speeds, dampings = 2 * np.pi * _HERTZ * (1 - 0.06 * heat), _DAMPINGS * (1 + 0.2 * heat)
    shares = _RESIDUES / _HERTZ**2 / np.sum(_RESIDUES / _HERTZ**2) * (1 + 0.05 * heat)  # of the DC gain
    A = scipy.linalg.block_diag(*(w * np.array([[0, 1], [-1, -2 * z]]) for w, z in zip(speeds, dampings, strict=True)))
    return sampled(LinearModel(A, np.kron(speeds, [0, 1]), np.kron(shares, [1, 0])), 1 / RATE)


def synthetic_runout(seed: int = 0) -> np.ndarray:
    """One revolution with a root mean square of 0.5: harmonics of random phase, the low ones strongest."""
    harmonics = np.arange(1, SECTORS // 2)
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, len(harmonics))
    runout = np.cos(2 * np.pi * np.outer(np.arange(SECTORS), harmonics) / SECTORS + phases) @ (0.1 + 1 / harmonics)
    return 0.5 * runout / runout.std()


def problem(reference: Any) -> Problem:
    """Follow the reference from rest, with the cost (y − r)² + 0.01 u²."""
    reference = vector_of(reference, "the reference")
    return output_problem(stage(), QuadraticCost(1, 0.01, reference[:, None]), len(reference))
