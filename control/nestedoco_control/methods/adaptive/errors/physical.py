"""An error model that fits the named physical parameters of a user's model."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import compiled, snapshot
from nestedoco.support.checks import InputError, real_array
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.errors.base import ErrorFit, ErrorModel, Transitions, in_blocks
from nestedoco_control.modelling.costs import traced_shape
from nestedoco_control.modelling.problem import Problem

_PRIOR = 3.0  # a parameter's deviation before any trial, in its own size; it only settles what the data leaves open
_REWEIGHTINGS = 4


def _as_nominal(value: Any) -> dict[str, np.ndarray]:
    if not isinstance(value, Mapping) or not value or not all(isinstance(name, str) for name in value):
        raise InputError(f'nominal must map names to values, as in {{"mass": 1.0}}, not {value!r:.80}')
    return {name: real_array(value[name], f"the parameter {name!r}") for name in sorted(value)}


@compiled
def _with_jacobian(model: "PhysicalParameters", problem: Problem, vector: Array, *rows: Array) -> tuple[Array, Array]:
    def predict(vector: Array) -> Array:
        parameters = unflatten(vector, model.nominal)
        return jax.vmap(lambda *row: model.predict(problem, parameters, *row))(*rows)

    return predict(vector), jax.jacfwd(predict)(vector)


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
        nominal, vector = flatten(self.nominal), flatten(memory)
        sizes = np.where(nominal != 0, np.abs(nominal), 1.0)

        def evaluate(vector: np.ndarray, *rows: np.ndarray) -> tuple[np.ndarray, ...]:
            return in_blocks(lambda *block: _with_jacobian(self, problem, vector, *block), rows, problem.horizon)

        def residuals(vector: np.ndarray) -> np.ndarray:
            misfit = (evaluate(vector, *data[:4])[0] - data.errors) / noise
            return np.concatenate([misfit.ravel(), (vector - nominal) / (_PRIOR * sizes)])

        def jacobian(vector: np.ndarray) -> np.ndarray:
            slopes = evaluate(vector, *data[:4])[1] / noise[:, None]
            return np.nan_to_num(
                np.vstack([slopes.reshape(-1, len(vector)), np.diag(1 / (_PRIOR * sizes))]), posinf=0, neginf=0
            )

        # Each state is weighted by how well it is fitted, and the soft loss keeps impulses from bending the fit.
        for _ in range(_REWEIGHTINGS):
            misfit = evaluate(vector, *data[:4])[0] - data.errors
            if not np.isfinite(misfit).all():  # the estimates do not hold where the last trial went
                vector, misfit = nominal, data.errors
            noise = np.abs(misfit).mean(axis=0) + 1e-8 * np.abs(data.states).max(axis=0) + 1e-100
            if np.isfinite(residuals(vector)).all():
                vector = scipy.optimize.least_squares(
                    residuals, vector, jacobian, x_scale=sizes, loss="soft_l1", max_nfev=15
                ).x
        scaled = jacobian(vector) * sizes
        covariance = sizes[:, None] * np.linalg.pinv(scaled.T @ scaled, hermitian=True) * sizes

        def deviation(*rows: np.ndarray) -> np.ndarray:
            slopes = evaluate(vector, *rows)[1]
            return np.sqrt(np.maximum(np.sum((slopes @ covariance) * slopes, axis=-1), 0))

        parameters = unflatten(vector, self.nominal)
        return ErrorFit(parameters, deviation, parameters)
