"""The prediction-error method: the parameters and noise levels under which the filter's innovations are likeliest.

Gauss-Newton steps in the parameters alternate with steps in the noise. See Ljung, "System Identification", chapter 7.
"""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import to_numpy
from nestedoco_control.methods.adaptive.identification import actuators, regression
from nestedoco_control.methods.adaptive.identification.filter import Data, Filtered, Smoothed, smooth
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, Parameters
from nestedoco_control.methods.adaptive.identification.noise import Noise
from nestedoco_control.methods.adaptive.identification.regression import SMALL, Prefilter, posterior_root
from nestedoco_control.methods.adaptive.identification.sensitivity import expansion, sensitivities

_TRIES = 4  # sweeps over the prior's scales in one step, and halvings of a step that fails


@attrs.frozen(eq=False)
class Fit:
    """A model on some trials, as it is refined."""

    data: Data
    model: LatentModel
    noise: Noise
    prior: Parameters  # the variances before the evidence has a say; zero for the parameters that are held
    variances: np.ndarray  # and after it, of the free ones
    gram: np.ndarray
    filtered: Filtered
    smoothed: Smoothed

    @classmethod
    def of(cls, data: Data, model: LatentModel, noise: Noise, prior: Parameters) -> "Fit":
        variances, passes = flatten(prior)[flatten(prior) > 0], to_numpy(smooth(model, data, *noise.covariances()))
        return cls(data, model, noise, prior, variances, np.diag(0 * variances), *passes)

    def changed(self, **changes: Any) -> "Fit":
        fit = attrs.evolve(self, **changes)
        filtered, smoothed = to_numpy(smooth(fit.model, fit.data, *fit.noise.covariances()))
        return attrs.evolve(fit, filtered=filtered, smoothed=smoothed)

    @property
    def free(self) -> np.ndarray:
        return flatten(self.prior) > 0

    @property
    def values(self) -> np.ndarray:
        return flatten(self.model.parameters)[self.free]

    @property
    def seen(self) -> np.ndarray:
        """By step and channel."""
        return np.repeat(self.data.seen, len(self.noise.sensor), axis=1)

    def at(self, values: np.ndarray) -> "Fit":
        vector = flatten(self.model.parameters)
        vector[self.free] = values
        return self.changed(model=self.model.with_parameters(vector))

    @property
    def groups(self) -> np.ndarray:
        """Which free parameters share a prior variance: each state's basis weights do. Negative where it is fixed."""
        groups = unflatten(np.arange(len(self.free)), self.prior)
        basis = groups.weights[:, self.model.size + 1 :]
        basis[:] = basis[:, :1]
        groups.physical[:] = groups.poles[:] = groups.sensor_gain[:] = -1
        return flatten(groups)[self.free]

    @functools.cached_property
    def residual_misfit(self) -> float:
        """Twice the negative log likelihood, if the residuals may have any colour."""
        misses = self.filtered.misses / np.tile(self.model.units.output, self.data.seen.shape[1])
        return regression.coloured_misfit(misses, self.seen) if np.isfinite(np.sum(misses**4)) else np.inf

    @functools.cached_property
    def misfit(self) -> float:
        """Twice the negative log evidence, by Laplace's approximation."""
        variances = np.maximum(self.variances, (self.values / regression.SIGNIFICANCE) ** 2)
        narrowing = np.diagonal(posterior_root(self.gram, variances)) ** 2 / variances
        return self.residual_misfit + np.sum(self.values**2 / variances - np.log(narrowing))


def _other_actuators(fit: Fit, gram: np.ndarray) -> Fit | None:
    """Start again from other lags and delays, if the search finds better ones. They and the gains come first."""
    size, variances = len(fit.values), np.maximum(fit.variances, flatten(fit.prior)[fit.free])
    others, shift = slice(3 * fit.model.problem.du, size), np.eye(len(gram))
    shift[others, size] = fit.values[others]  # the residuals, as they would be without the other terms
    gram = shift.T @ gram @ shift
    explained = posterior_root(gram[others, others], variances[others]) @ gram[others, size:]
    found = actuators.better(fit.model, gram[size:, size:] - explained.T @ explained)
    if found is None:
        return None
    return attrs.evolve(fit, variances=variances).at(np.concatenate([*found, 0 * fit.values[others]]))


def _gauss_newton(fit: Fit, white: float, search: bool) -> Fit:
    model, values, size = fit.model, fit.values, len(fit.values)
    local = expansion(model, fit.data, fit.filtered.predicted, fit.filtered.states)
    drives = actuators.candidates(model, fit.data.actions, local.drive) if search else local.drive[..., None][..., :0]
    regressors = sensitivities(model, fit.filtered, local, fit.free, drives)
    live, scales = np.s_[:, : regressors.shape[1]], np.diagonal(fit.filtered.whitener, axis1=1, axis2=2)
    residuals = fit.filtered.innovations[live]
    prefilter = Prefilter.of(residuals, fit.seen[live], white, SMALL * min(np.sqrt(white), SMALL))
    rows = prefilter(np.insert(regressors, size, residuals, axis=2)).reshape(residuals.size, -1)
    if not np.isfinite(gram := rows.T @ rows).all():
        return fit
    if search and (other := _other_actuators(fit, gram)) is not None:
        return _gauss_newton(other, white, search=False)

    before, gradient, gram, groups = gram[size, size], gram[size, :size], gram[:size, :size], fit.groups
    members = np.unique(groups, return_inverse=True)[1]
    dormant = SMALL**2 / (np.bincount(members, np.diagonal(gram))[members] + 1)  # from here the data can revive a term
    least = np.maximum(flatten(fit.prior)[fit.free] * (white == 1), dormant)
    bounded = np.flatnonzero(fit.free) // model.problem.du
    variances, held = np.maximum(fit.variances, least), np.zeros(size, bool)
    for sweep in range(_TRIES):
        root = posterior_root(gram, variances)
        step = root.T @ (root @ (gradient - values / variances))
        if sweep < _TRIES - 1:
            wanted = np.maximum(regression.relevance(values + step, variances, root, members), least)
            held |= np.isin(bounded, (1, 2)) & (values + step < 0)  # a lag or a delay cannot be negative
            variances = np.where(held, SMALL**2 * dormant, np.where(groups >= 0, wanted, variances))
    for _ in range(_TRIES):
        # The prior may ask for a worse fit, but not for one much worse than the regression predicts.
        tried, allowed = fit.at(values + step), before + max(step @ gram @ step - 2 * step @ gradient, 0)
        if np.sum(prefilter((tried.filtered.misses * scales)[live]) ** 2) < (1 + SMALL) * allowed + 1:
            return attrs.evolve(tried, variances=variances, gram=gram)
        step /= 2
    return attrs.evolve(fit, gram=gram)


def refined(
    fit: Fit, steps: int, white: float, search: bool = False, shape: Callable[[Noise], Noise] | None = None
) -> Fit:
    """The fit after some steps, or fewer if it settles.

    Args:
        white: The least share of the residuals that is taken to be white. At 1, the prior also stays broad.
        search: Whether each step also looks for quite other lags and delays.
        shape: Restricts the noise.
    """
    fits = [fit]
    for _ in range(steps):
        before, fit = fit, _gauss_newton(fit, white, search)
        noise = fit.noise.updated(fit.smoothed, fit.data.seen, fit.model.units)
        fit = fit.changed(noise=shape(noise) if shape else noise)
        gain = before.filtered.misfit - fit.filtered.misfit
        if not np.isfinite(gain):
            break
        fits.append(fit)
        if abs(gain) + abs(before.misfit - fit.misfit) < regression.SIGNIFICANCE + SMALL**2 * fit.seen.sum():
            break
    # The evidence may fall while terms are pruned. Of fits that are alike in it, the last has the best noise levels.
    least = min(each.misfit for each in fits[1:] or fits) + regression.SIGNIFICANCE**2
    return [each for each in fits if white == 1 or each.misfit <= least][-1]
