"""What the trials say of the machine, in an engineer's terms."""

from typing import NamedTuple

import attrs
import numpy as np

from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import take
from nestedoco_control.methods.adaptive.identification.fit import Fit, refined
from nestedoco_control.methods.adaptive.identification.latent import LatentModel
from nestedoco_control.methods.adaptive.identification.regression import FREEDOM, SMALL, posterior_root
from nestedoco_control.methods.adaptive.identification.sensitivity import expansion
from nestedoco_control.modelling.outputs import hidden_size


class Estimate(NamedTuple):
    """Some values, and how well they are known.

    Attributes:
        value: One for each action, measurement or state.
        deviation: Each one's standard deviation under the fitted model; 0 for a value that was only assumed.
    """

    value: np.ndarray
    deviation: np.ndarray

    def __str__(self) -> str:
        parts = (f"{v:.3g} ± {d:.1g}" if d else f"{v:.3g} (assumed)" for v, d in zip(*self, strict=True))
        return ", ".join(parts) or "none"


@attrs.frozen(eq=False)
class Identified:
    """What the adaptive method has found out about the machine. Print it for a table.

    Attributes:
        gain: Each action's effect over its effect in the model: within a step, or for an `output_problem` over the
            whole step response. A machine that is twice as heavy has ½.
        lag: Each actuator's, as the mean number of steps by which a first-order filter holds the action back.
        delay: In steps. A sensor's delay looks the same. On smooth actions, only the sum with the lag is well known.
        sensor_gain: Each measurement's, over the model's. It is fitted only with `measure`.
        sensor_offset: Likewise, in the measurement's units.
        sensor_noise: Each measurement's standard deviation, without outliers.
        process_noise: That of what disturbs each state in a step and does not repeat. It takes two trials to tell.
    """

    gain: Estimate
    lag: Estimate
    delay: Estimate
    sensor_gain: Estimate
    sensor_offset: Estimate
    sensor_noise: Estimate
    process_noise: Estimate

    def __str__(self) -> str:
        return "\n".join(
            f"{field.name.replace('_', ' '):15}{getattr(self, field.name)}" for field in attrs.fields(Identified)
        )


def _root(fit: Fit, name: str) -> np.ndarray:
    """Of the flat parameters' covariance, under the broad prior: a pruned term is not known to be 0.

    A short lag and a short delay are the same thing, so each keeps the other as it was found.
    """
    other = {"lag": {"delay": 0 * fit.prior.delay}, "delay": {"lag": 0 * fit.prior.lag}}.get(name, {})
    variances = np.maximum(fit.variances, flatten(fit.prior._replace(**other))[fit.free])
    return posterior_root(fit.gram, variances) @ np.eye(len(fit.free))[fit.free]


def _responses(fit: Fit, model: LatentModel) -> np.ndarray:
    """To each action along the first trial, in units of the states' changes, (n, du)."""
    problem, hidden, (data, states) = (
        model.problem,
        hidden_size(model.problem),
        take((fit.data, fit.smoothed.states), np.s_[:, :1]),
    )
    local = expansion(model, data, states, states)
    responses = local.by_drive[:, 0] * model.gain
    responses[:, problem.dx : problem.dx + problem.du] = 0
    for t in range(1, len(responses)) if hidden else ():
        responses[t] += local.by_state[t, 0] @ responses[t - 1]
    return (responses[:, : problem.dx] / model.units.change[:, None])[:, hidden:].reshape(-1, problem.du)


def _gain(fit: Fit) -> Estimate:
    model, root = fit.model, _root(fit, "gain")
    rough = _responses(fit, LatentModel.rough(model.problem, model.units, None, None))
    moves = np.vstack([0 * root[0], np.random.default_rng(0).normal(size=(int(FREEDOM**2), len(root))) @ root])
    models = map(model.with_parameters, flatten(model.parameters) + moves)
    gains = np.array([np.sum(_responses(fit, each) * rough, axis=0) for each in models]) / (
        np.sum(rough**2, axis=0) + 1e-300
    )
    return Estimate(gains[0], np.sqrt(np.mean((gains[1:] - gains[0]) ** 2, axis=0)))


def _level(variances: np.ndarray, scales: np.ndarray, information: np.ndarray) -> Estimate:
    """A noise, from its samples along the first two axes. It is known as well as so many independent ones would say."""
    level = np.sqrt(variances * np.mean(np.minimum(scales, FREEDOM), axis=(0, 1), where=information > 0))
    return Estimate(
        np.nan_to_num(level),
        np.nan_to_num(level / np.sqrt(1 + 2 * np.sum((variances * scales * information) ** 2, axis=(0, 1)))),
    )


def report(fit: Fit) -> Identified:
    if not fit.prior.lag.any():  # they were held at zero, which says nothing of how well they are known
        prior = fit.prior._replace(lag=fit.prior.lag + 1, delay=fit.prior.delay + 1)
        fit = refined(Fit.of(fit.data, fit.model, fit.noise, prior), 1, SMALL**2)

    def estimate(name: str, base: float = 0.0, unit: np.ndarray | float = 1.0) -> Estimate:
        deviations = unflatten(np.linalg.norm(_root(fit, name), axis=0), fit.prior)
        return Estimate(base + unit * getattr(fit.model.parameters, name), unit * getattr(deviations, name))

    noise, smoothed, hidden = fit.noise, fit.smoothed, hidden_size(fit.model.problem)
    information = np.diagonal(smoothed.process_information, axis1=2, axis2=3).swapaxes(1, 2)[1:, :, hidden:]
    process = _level(
        noise.random[1, hidden:],
        noise.random_scales.swapaxes(1, 2)[1:, :, hidden:],
        np.where(fit.data.seen[1:, :, None], information + 1e-300, 0),
    )
    sensor = _level(noise.sensor, noise.sensor_scales, smoothed.sensor_information * fit.data.seen[..., None])
    noises = (process, Estimate(*np.zeros((2, 0)))) if hidden else (sensor, process)  # such outputs have only one noise
    calibration = estimate("sensor_gain", 1.0), estimate("sensor_offset", unit=fit.model.units.output)
    return Identified(_gain(fit), estimate("lag"), estimate("delay"), *calibration, *noises)
