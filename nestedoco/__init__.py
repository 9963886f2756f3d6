"""Nested online convex optimisation."""

from nestedoco.checks import InputError
from nestedoco.sets.ball import Ball
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.box import Box
from nestedoco.sets.product import Power, Product
from nestedoco.sets.spectral import SpectralBall
from nestedoco.status import Status

__all__ = ["Ball", "Box", "ConvexSet", "InputError", "Power", "Product", "SpectralBall", "Status"]
