"""What a fit says of the next trial: the model to plan on, and plants that the trials leave possible."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import Node, stack, take
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.identification.filter import JITTER
from nestedoco_control.methods.adaptive.identification.fit import Fit
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, Parameters, Units
from nestedoco_control.methods.adaptive.identification.noise import Noise
from nestedoco_control.methods.adaptive.identification.regression import (
    FREEDOM,
    RESOLUTION,
    SIGNIFICANCE,
    SMALL,
    posterior_root,
)
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.trajectory import Trajectory

_PAIRS = 4  # of opposite draws, so that what is linear in them cancels


class Draws(NamedTuple):
    """Plants along a first axis, each with the noise of one trial."""

    parameters: Parameters
    start: Array
    offsets: Array
    errors: Array  # of the sensors


def distances(units: Units, states: Array, actions: Array, path: tuple[Array, Array]) -> np.ndarray:
    """The mean squared distance from a path of each step that leads to a state, (..., T + 1)."""
    dx = len(units.state)
    gaps = (states[..., :-1, :dx] - path[0]) / units.state, (actions - path[1]) / units.action
    return np.insert(np.mean(np.concatenate(gaps, axis=-1) ** 2, axis=-1), 0, 0, axis=-1)


def _with_offsets(fit: Fit) -> LatentModel:
    repeating = np.nan_to_num(fit.noise.shared * fit.smoothed.process_score.sum(axis=2))
    return attrs.evolve(fit.model, start=fit.model.start + repeating[0], offsets=repeating[1:])


def _roots(fit: Fit) -> list[np.ndarray]:
    """Of the parameters' covariance given the gains, and given all that multiplies them.

    Drawn together, such terms would cancel only to first order, and give plants that the trials rule out. So would a
    short delay and a lag, since neither can be negative.
    """
    # No pruned term is quite ruled out, least of all by a single trial, along which many terms move alike.
    least = SMALL ** min(fit.data.seen[0].sum() - 1, 2) * flatten(fit.prior._replace(delay=0 * fit.prior.delay))
    variances, model = np.maximum(fit.variances, least[fit.free]), fit.model
    gains, factors = (unflatten(np.ones(len(least)), fit.prior) for _ in range(2))
    gains.gain[:] = factors.pace[:] = factors.weights[:, model.size + 1 - model.problem.du : model.size + 1] = JITTER
    return [posterior_root(fit.gram, variances * flatten(held)[fit.free]) for held in (gains, factors)]


def _standardised(variance: np.ndarray, score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """A smoothed noise at its full size. The smoother's own estimate is smaller than the noise."""
    return score * np.sqrt(np.divide(variance, information, out=np.zeros_like(score), where=information > 0))


@attrs.frozen(eq=False)
class _OfState(Node):
    """A problem's stage cost or terminal cost, as one of the latent state."""

    problem: Problem

    def __call__(self, state: Array, u: Array = None, t: Array = None) -> Array:
        x = state[: self.problem.dx]
        return self.problem.final_cost(x) if u is None else self.problem.stage_cost(x, u, t)


@attrs.frozen(eq=False)
class Posterior:
    fit: Fit
    trials: np.ndarray  # the slots whose noise may come again
    anchor: tuple[Array, Array]  # the trial near which the model is known best
    deviation: Callable[..., np.ndarray] | None  # the error model's
    _batches: dict[int, list[LatentModel]] = attrs.field(factory=dict, init=False)

    @property
    def noise(self) -> Noise:
        return self.fit.noise

    def shortened(self, problem: Problem) -> "Posterior":
        """For a problem with a shorter horizon. The parameters stay as well known as the whole trials made them."""
        fit, T = self.fit, problem.horizon
        model = attrs.evolve(fit.model, problem=problem, offsets=fit.model.offsets[:T], erring=fit.model.erring[:T])
        by_step = {
            name: getattr(fit.noise, name)[: T + 1] for name in Noise._fields[Noise._fields.index("sensor") + 1 :]
        }
        fit = fit.changed(data=take(fit.data, np.s_[: T + 1]), model=model, noise=fit.noise._replace(**by_step))
        return attrs.evolve(self, fit=fit, anchor=take(self.anchor, np.s_[:T]))

    @property
    def states(self) -> np.ndarray:
        """The problem's, smoothed, (K, T + 1, dx)."""
        return self.fit.smoothed.states[..., : self.fit.model.problem.dx].swapaxes(0, 1)

    @functools.cached_property
    def model(self) -> LatentModel:
        return _with_offsets(self.fit)

    @functools.cached_property
    def problem(self) -> Problem:
        """The task on the latent model, without its constraints."""
        problem, start = self.model.problem, np.array(self.model.first_state(self.model.depth))
        cost = _OfState(problem)
        return problem.replace(
            model=self.model, cost=cost, terminal_cost=cost, x0=start, measure=None, constraints=None
        )

    def _plants(self, batch: int) -> list[LatentModel]:
        """Draws of the parameters, each with the repeating error that it needs."""
        if batch not in self._batches:
            fit, rng = self.fit, np.random.default_rng(batch)
            moves = np.vstack([rng.normal(size=(_PAIRS // 2, len(root))) @ root for root in _roots(fit)])
            self._batches[batch] = [_with_offsets(fit.at(fit.values + move)) for move in (*moves, *-moves)]
        return self._batches[batch]

    @property
    def has_outliers(self) -> np.ndarray:
        """For each sensor, whether it has spiked beyond both its noise and a hundredth of its signal."""
        usual = SIGNIFICANCE**2 * self.noise.sensor + (SMALL**2 * self.model.units.output) ** 2
        return self.noise.sensor * self.noise.sensor_scales.max(axis=(0, 1)) > usual

    def _distant(self, path: Trajectory) -> np.ndarray:
        """The variance of the model's error along a path, beyond what the parameters' covariance gives."""
        model, noise = self.model, self.noise
        variances = (
            noise.distant
            * noise.repeating_scales
            * distances(model.units, path.states, path.actions, self.anchor)[:, None]
        )
        if self.deviation is not None:
            x, held = np.hsplit(path.states, [model.problem.dx, model.problem.dx + model.problem.du])[:2]
            variances[1:] += (
                model.erring[:, None] * self.deviation(x[:-1], held[1:], np.arange(len(x) - 1), held[:-1]) ** 2
            )
        return variances

    def process_variances(self, path: Trajectory) -> np.ndarray:
        """Of the start and of each step's error, beside that of the parameters."""
        shared, information = self.noise.shared, self.fit.smoothed.process_information.sum(axis=(2, 3))
        unknown = shared * np.clip(1 - shared * information, 0, 1)
        return self.noise.by_step(self.noise.random) + unknown + self._distant(path)

    def draws(self, path: Trajectory | None, batch: int = 0) -> Draws:
        """Plants with the recorded trials' own noise, which keeps its colour. With no path, only that differs."""
        noise, smoothed, slots = self.noise, self.fit.smoothed, np.resize(self.trials, _PAIRS)
        information = np.diagonal(smoothed.process_information, axis1=2, axis2=3)
        own = noise.by_step(noise.random)[..., None] * np.minimum(noise.random_scales, FREEDOM)  # but no outliers
        process = _standardised(own, smoothed.process_score, information)
        sensor = noise.sensor * np.minimum(noise.sensor_scales, FREEDOM)
        sensor = _standardised(sensor, smoothed.sensor_score, smoothed.sensor_information)[:, slots].swapaxes(0, 1)
        process, plants = process[..., slots].transpose(2, 0, 1), [self.model] * 2 * _PAIRS
        rng = np.random.default_rng(batch)
        for rows in *process, *sensor:  # the plan was fitted to this noise, but not to it at other times
            rows[1:] = np.roll(rows[1:], rng.integers(len(rows)), axis=0)
        # Even where nothing was ever disturbed, loops must differ by more than rounding.
        process += RESOLUTION * self.model.units.change * rng.normal(size=process.shape)
        if path is not None:  # an error of the model keeps its sign for a good part of a trial
            signs = rng.choice([-1, 1], (_PAIRS, 2 * _PAIRS, process.shape[2]))
            spells = np.arange(process.shape[1]) * 2 * _PAIRS // process.shape[1]
            process, plants = process + signs[:, spells] * np.sqrt(self._distant(path)), self._plants(batch)
        parameters, start, offsets = stack([(plant.parameters, plant.start, plant.offsets) for plant in plants])
        process, sensor = np.concatenate([process, -process]), np.concatenate([sensor, -sensor])
        return Draws(parameters, start + process[:, 0], offsets + process[:, 1:], sensor)
