"""Linear iGPC on a system with 50 states and 10 actions."""

from functools import partial

from benchmarks.growth import Growth, linear

_LARGE = partial(linear, sizes=(50, 10))

CASES = [
    Growth("iGPC, 50 × 10, `memory=1`", partial(_LARGE, memory=1), [(5, 100)]),
    Growth("iGPC, 50 × 10", _LARGE, [(5, 100)]),
]
