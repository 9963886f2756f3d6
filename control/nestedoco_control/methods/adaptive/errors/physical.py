"""An error model that fits the named physical parameters of a user's model."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import compiled, snapshot
from nestedoco.support.checks import InputError, real_array
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.errors.base import ErrorFit, ErrorModel, Transitions
from nestedoco_control.modelling.costs import traced_shape
from nestedoco_control.modelling.problem import Problem


def _as_nominal(value: Any) -> dict[str, np.ndarray]:
    if not isinstance(value, Mapping) or not value or not all(isinstance(name, str) for name in value):
        raise InputError(f'nominal must map names to values, as in {{"mass": 1.0}}, not {value!r:.80}')
    return {name: real_array(value[name], f"the parameter {name!r}") for name in sorted(value)}


@attrs.frozen(eq=False)
class PhysicalParameters(ErrorModel):
    """Fits named parameters of the model, such as a mass or a friction. `Controller.estimates` reports them.

    It needs less data than a `GaussianProcess` and extrapolates better, if the model has the right form.

    Args:
        nominal: Each parameter's name and first guess, a number or an array.
        model: f(x, u, t, **parameters) → the next state, in `jax.numpy`. By default the problem's own model,
            which then needs a default value for each parameter.
    """

    nominal: dict[str, Array] = attrs.field(converter=_as_nominal)
    model: Callable[..., Array] | None = attrs.field(default=None, converter=snapshot)

    def first_memory(self, problem: Problem) -> dict[str, Array]:
        with_names = f"the model, with the keywords {', '.join(self.nominal)},"
        traced_shape(
            lambda x, u, p: self.predict(problem, p, x, u, 0, u),
            with_names,
            problem.x0,
            problem.u_init[0],
            self.nominal,
        )
        return self.nominal

    def estimates(self, memory: dict[str, Array]) -> dict[str, Array]:
        return dict(memory)

    def predict(
        self, problem: Problem, parameters: dict[str, Array], x: Array, u: Array, t: Array, held: Array
    ) -> Array:
        model: Callable[..., Array] = self.model or problem.model
        return jnp.reshape(jnp.asarray(model(x, u, t, **parameters)), x.shape) - problem.advance(x, u, t)

    def fit(self, problem: Problem, data: Transitions, memory: dict[str, Array]) -> ErrorFit:
        """Least squares on measured steps. `Adaptive` fits the parameters through its filter instead."""
        predict = functools.partial(_predictions, self, problem, data[:4])
        unit = (
            np.abs(data.errors).mean(axis=0) + np.sqrt(np.finfo(float).eps) * np.abs(data.states).max(axis=0) + 1e-100
        )
        own = scipy.optimize.least_squares(
            lambda own: ((np.asarray(predict(own)) - data.errors) / unit).ravel(),
            np.zeros(self._sizes(memory)[1]),
            loss="soft_l1",
        ).x
        return ErrorFit(parameters := self._with_own(self.nominal, own), memory=parameters)

    def _first_parameters(self, problem: Problem) -> dict[str, Array]:
        return self.nominal

    def _sizes(self, parameters: dict[str, Array]) -> tuple[int, int]:
        return 0, len(flatten(self.nominal))

    def _with_own(self, parameters: dict[str, Array], own: Array) -> dict[str, Array]:
        """Each moves in proportion to its first guess, or else to 1."""
        nominal = flatten(parameters)
        return unflatten(nominal + own * (abs(nominal) + (nominal == 0)), parameters)


@compiled
def _predictions(model: PhysicalParameters, problem: Problem, rows: tuple[Array, ...], own: Array) -> Array:
    return jax.vmap(functools.partial(model._term, problem, model.nominal, own, None))(*rows)
