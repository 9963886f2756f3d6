"""When GPC may act while nothing shows that it pays: if surprises last, and its own actions do not cause them.

An unknown lag or delay echoes each change of the action, and GPC would feed that echo back. Sensor noise does not last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import matmul, matvec, ratio, thin_matmul
from nestedoco.support.types import Array
from nestedoco_control.modelling import dac
from nestedoco_control.trials.gpc import ROUNDING, Tables

_ECHOES = 6  # past actions that may still be acting


class Guard(NamedTuple):
    """Products are weighted by what a push on the state costs."""

    actions: Array  # newest first
    moments: Array  # of the echoes, with themselves and then with the surprises
    shares: Array  # of the action that arrives after each delay
    last: Array  # surprise
    products: Array  # the sums of the surprises' products with the one before, and with themselves

    @classmethod
    def begin(cls, rest: Array, size: int) -> "Guard":
        sums = jnp.zeros((_ECHOES, _ECHOES + 1)), jnp.zeros(_ECHOES), jnp.zeros(size), jnp.zeros(2)
        return cls(jnp.tile(rest, (_ECHOES, 1)), *sums)

    def after(self, now: Tables, u: Array, surprise: Array) -> tuple["Guard", Array]:
        """Take in a step, and say whether GPC may act on its surprise."""
        echoes = matmul(self.actions - u, now.B.T)
        moments = self.moments + matmul(thin_matmul(echoes, now.value_curvature), jnp.vstack([echoes, surprise]).T)
        # Shares are positive and add up to at most 1. One Frank-Wolfe step towards the best single delay keeps up.
        gram, moves = moments[:, :-1], np.eye(_ECHOES + 1, _ECHOES) - self.shares
        slopes, curvatures = (
            matvec(moves, moments[:, -1] - matvec(gram, self.shares)),
            jnp.sum(matmul(moves, gram) * moves, 1),
        )
        lengths = jnp.clip(ratio(slopes, curvatures), 0, 1)
        best = jnp.argmax(lengths * (2 * slopes - lengths * curvatures))
        shares = self.shares + lengths[best] * moves[best]
        explained = jnp.sum(shares * (2 * moments[:, -1] - matvec(gram, shares)))
        products = self.products + matvec(jnp.stack([self.last, surprise]), matvec(now.value_curvature, surprise))
        # Both tests ask what most of the surprises are made of.
        passes = (2 * products[0] >= self.products[1] - ROUNDING * products[1]) & (2 * explained < products[1])
        return Guard(dac.remember(self.actions, u), moments, shares, surprise, products), passes
