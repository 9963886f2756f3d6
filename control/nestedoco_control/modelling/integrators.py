"""Turn continuous-time dynamics ẋ = g(x, u, time) into a model, with the action held over each step."""

from collections.abc import Callable
from typing import Any

import attrs
import jax
import jax.numpy as jnp

from nestedoco.numerics.tracing import Node
from nestedoco.support.checks import InputError, count, number
from nestedoco.support.types import Array
from nestedoco_control.modelling.costs import takes
from nestedoco_control.modelling.problem import Dynamics


@attrs.frozen(eq=False)
class _Integrator(Node):
    rate: Callable[..., Array]
    dt: Array
    substeps: int
    fourth_order: bool

    def __call__(self, x: Array, u: Array, t: Array, **parameters: Array) -> Array:
        h = self.dt / self.substeps

        def substep(k: Array, x: Array) -> Array:
            def derivative(at: Array, share: float) -> Array:
                rate = jnp.asarray(self.rate(at, u, t * self.dt + (k + share) * h, **parameters))
                if rate.size != x.size:
                    raise InputError(f"the dynamics give ẋ of shape {rate.shape}, but the state has shape {x.shape}")
                return rate.reshape(x.shape)

            first = derivative(x, 0)
            if not self.fourth_order:
                return x + h * first
            second = derivative(x + h / 2 * first, 0.5)
            third = derivative(x + h / 2 * second, 0.5)
            return x + h / 6 * (first + 2 * second + 2 * third + derivative(x + h * third, 1))

        x = jnp.asarray(x, float)
        return substep(0, x) if self.substeps == 1 else jax.lax.fori_loop(0, self.substeps, substep, x)


def _integrator(rate: Any, dt: float, substeps: int, fourth_order: bool) -> Dynamics:
    if not callable(rate) or not takes(rate, 3):
        raise InputError(f"the dynamics must be a function g(x, u, time) that returns ẋ, not {rate!r:.80}")
    return _Integrator(rate, number(dt, "dt", positive=True), count(substeps, "substeps"), fourth_order)


def euler(rate: Dynamics, dt: float, *, substeps: int = 1) -> Dynamics:
    """The model f(x, u, t) of explicit Euler steps.

    Args:
        rate: g(x, u, time) → ẋ, in `jax.numpy`. Step t starts at the time t·dt. The model passes on any keywords.
        dt: The length of a step.
        substeps: How many integration steps to take within it.
    """
    return _integrator(rate, dt, substeps, False)


def rk4(rate: Dynamics, dt: float, *, substeps: int = 1) -> Dynamics:
    """The model f(x, u, t) of classical fourth-order Runge–Kutta steps.

    Args:
        rate: g(x, u, time) → ẋ, as for `euler`.
        dt: The length of a step.
        substeps: How many integration steps to take within it.
    """
    return _integrator(rate, dt, substeps, True)
