"""Rival explanations of the trials, each fitted in turn, and the choice among them by the evidence.

The likelihood has local optima: a gust, a lag, a nonlinear force and a resonance can each pass for the others. So each
gets a fit that begins with it. All begin from the rough model, and no early mistake outlives the trials that caused it.
"""

from typing import Any

import attrs
import numpy as np
import scipy

from nestedoco.numerics.tracing import take
from nestedoco.support.types import Tree
from nestedoco_control.methods.adaptive.errors.base import ErrorFit, ErrorModel, Transitions
from nestedoco_control.methods.adaptive.identification.filter import Data
from nestedoco_control.methods.adaptive.identification.fit import Fit, refined
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, Parameters
from nestedoco_control.methods.adaptive.identification.modes import find_modes
from nestedoco_control.methods.adaptive.identification.noise import Noise
from nestedoco_control.methods.adaptive.identification.regression import RESOLUTION, SIGNIFICANCE, SMALL
from nestedoco_control.methods.adaptive.identification.sensitivity import expansion
from nestedoco_control.modelling.outputs import hidden_size, is_estimated

_STEPS = 3  # of Gauss-Newton under a broad prior; twice as many follow with the evidence. More gain little
_ROWS = 6  # the most states that get a nonlinear term or a mode, since a step's time grows with their square


def _best(*fits: Fit) -> Fit:
    return min(fits, key=lambda fit: fit.misfit)


def _if_better(richer: Fit, plainer: Fit) -> Fit:
    """Lengths and poles were chosen to suit the data, at no cost in evidence. So they must explain a fifth more."""
    return richer if richer.misfit + 2 * SMALL * richer.data.seen.sum() < plainer.misfit else plainer


def _pruned(fit: Fit, leader: Fit | None = None) -> Fit:
    """Refine a fit whose terms have had their chance under a broad prior, unless even then it trails the leader."""
    if leader is not None and fit.residual_misfit > leader.misfit + SMALL * fit.seen.sum():
        return fit
    return refined(fit, 2 * _STEPS, SMALL**2)  # deeper colour than that would hide any slow error


def _is_prompt(fit: Fit) -> bool:
    """Whether it is a fit of disturbances, which allows no lag."""
    return not fit.prior.lag.any()


def _linear_prior(model: LatentModel) -> Parameters:
    """It favours a physical explanation over a mere term of the regression."""
    ones, hidden = Parameters(*map(np.ones_like, model.parameters)), hidden_size(model.problem)
    weights, constant = np.zeros_like(ones.weights), ones.poles.size
    weights[hidden:, constant : model.size + 1] = SMALL**2
    if hidden:  # the output's own past would make the fit far from convex
        weights[:, constant + 1 + hidden : constant + 1 + model.problem.dx] = 0
    shares = {"rest": SMALL, "pace": SMALL * (not hidden), "poles": 0, "sensor_gain": 0}
    shares["sensor_offset"] = is_estimated(model.problem)
    return ones._replace(weights=weights, **{name: share * getattr(ones, name) for name, share in shares.items()})


def _unexplained(fit: Fit) -> np.ndarray:
    """The states with the most process noise, unless it is all but none."""
    left = np.sqrt(fit.noise.shared[1:].mean(axis=0) + fit.noise.usual[1:].mean(axis=(0, 2))) / fit.model.units.change
    return np.argsort(-left)[: min(_ROWS, np.sum(SMALL**-2 * left > max(RESOLUTION / SMALL**4, left.max())))]


def _erring(steps: Transitions, model: LatentModel) -> np.ndarray:
    """The steps for a smooth error model: all; or the impulses, if they hold most of the error and enough data."""
    sizes = np.bincount(steps.steps, np.sum((steps.errors / model.units.change) ** 2, axis=1), model.problem.horizon)
    impulses = SMALL**2 * sizes > np.maximum(
        scipy.ndimage.median_filter(sizes, 2 * _STEPS + 1), RESOLUTION * sizes.mean()
    )
    enough = impulses[steps.steps].sum() > 2 * len(model.units.centre)
    return 1.0 * impulses if enough and sizes[~impulses].sum() < SMALL * sizes.sum() else model.erring


@attrs.frozen(eq=False)
class Rivals:
    data: Data
    model: LatentModel  # the rough one
    noise: Noise
    numbers: np.ndarray  # of the trials
    best: int

    def _transitions(self, fit: Fit, model: LatentModel) -> tuple[Transitions, np.ndarray, np.ndarray]:
        """A fit's smoothed steps, with a model's drive and features at them."""
        states, dx, du = fit.smoothed.states, model.problem.dx, model.problem.du
        drive, features, modelled, *_ = expansion(model, self.data, states, states)
        slots, steps = np.nonzero(self.data.seen[1:].T)
        now, errors, trials = (
            states[steps, slots],
            states[steps + 1, slots, :dx] - modelled[steps, slots],
            self.numbers[slots],
        )
        rows = now[:, :dx], drive[steps, slots], steps, now[:, dx : dx + du], trials, errors, trials == self.best
        return Transitions(*rows), drive, features[steps, slots]

    def _disturbed(self, model: LatentModel, prior: Parameters) -> Fit:
        """Prompt actuators and exact sensors, under disturbances of any colour."""
        exact = (RESOLUTION * model.units.output) ** 2
        noise = self.noise.stationary()._replace(sensor=np.maximum(SMALL**4 * self.noise.sensor, exact))
        fit = Fit.of(self.data, model, noise, prior._replace(lag=0 * prior.lag, delay=0 * prior.lag))
        return refined(fit, 2 * _STEPS, (RESOLUTION / SMALL) ** 2, shape=Noise.stationary)

    def _behind_actuators(self, source: Fit) -> LatentModel:
        """The rough model, with the lags and delays that the source found."""
        found = source.model.parameters
        return attrs.evolve(self.model, parameters=self.model.parameters._replace(lag=found.lag, delay=found.delay))

    def _resonant(self, source: Fit, rows: np.ndarray) -> Fit:
        """Modes that the model lacks, behind the source's actuators."""
        model, prior = self._behind_actuators(source), _linear_prior(self.model)
        steps, drive, features = self._transitions(source, model)
        seen, errors = (steps.steps, np.unique(steps.trials, return_inverse=True)[1]), steps.errors / model.units.change
        modes = find_modes(model, drive, seen, features[:, prior.weights[-1] > 0], errors[:, rows])
        prior.weights[rows, : prior.poles.size], prior.poles[:] = 1.0, SMALL
        # A linear plant's gain is in its output's weights already.
        prior = prior._replace(
            lag=source.prior.lag, delay=source.prior.delay, gain=prior.gain * (not hidden_size(model.problem))
        )
        return refined(Fit.of(self.data, attrs.evolve(model, modes=modes), self.noise, prior), _STEPS, 1.0)

    def _with_error_model(
        self, source: Fit, model: LatentModel, rows: np.ndarray, error_model: ErrorModel, memory: Tree
    ) -> tuple[LatentModel, Parameters, ErrorFit]:
        """A model whose error model is fitted to the source's smoothed steps, and its prior."""
        steps, prior = self._transitions(source, model)[0], _linear_prior(model)
        weights, basis = np.zeros_like(prior.weights), np.s_[rows, model.size + 1 :]
        erring = _erring(steps, model) if weights[basis].size else model.erring
        learned = error_model.fit(model.problem, take(steps, erring[steps.steps] > 0), memory)
        if weights[basis].size:
            weights[basis] = (learned.parameters.weights / model.units.change[:, None])[rows]
            prior.weights[basis] = SMALL**2 + np.mean(weights[basis] ** 2, axis=1, keepdims=True)
        parameters = model.parameters._replace(weights=weights, pace=0 * prior.pace)
        changes = {"error_model": error_model, "fitted": learned.parameters, "parameters": parameters, "erring": erring}
        return attrs.evolve(model, **changes), prior, learned

    def _nonlinear(self, source: Fit, leader: Fit, *how: Any) -> tuple[Fit, ErrorFit]:
        """The error model; fitted again if the actuators then prove slow, or under gusts if it does not win."""
        model, prior, learned = prompt = self._with_error_model(source, self.model, *how)
        fit = refined(Fit.of(self.data, model, self.noise, prior), _STEPS - 1, 1.0, search=True)
        if fit.model.is_slow:
            model, prior, learned = self._with_error_model(fit, fit.model, *how)
            fit = refined(Fit.of(self.data, model, self.noise, prior), _STEPS - 1, 1.0)
        fit = _pruned(fit)
        if _if_better(fit, leader) is leader and _is_prompt(leader):
            gusty = self._disturbed(*prompt[:2])
            return (gusty, prompt[2]) if gusty.misfit < fit.misfit else (fit, learned)
        return fit, learned

    def _calibrated(self, source: Fit, leader: Fit) -> Fit:
        """Sensors of another gain. Process noise could pass for that, so it must explain the trials without any."""

        def without_noise(variance: float) -> Fit:
            prior = source.prior._replace(sensor_gain=np.full(len(self.noise.sensor), variance))
            # Without process noise the fit is far from convex, so it starts from one that has some.
            start = refined(Fit.of(self.data, self._behind_actuators(source), self.noise, prior), _STEPS, 1.0).model
            fit = refined(Fit.of(self.data, start, self.noise.in_sensors(), prior), _STEPS, 1.0, shape=Noise.in_sensors)
            return refined(fit, 2 * _STEPS, SMALL**2, shape=Noise.in_sensors)

        misfit = (fit := without_noise(SMALL)).misfit
        return (
            fit
            if misfit < leader.misfit + SIGNIFICANCE**2 and misfit + SIGNIFICANCE**2 < without_noise(0.0).misfit
            else leader
        )

    def likeliest(self, error_model: ErrorModel | None, memory: Tree, scalable: bool) -> tuple[Fit, ErrorFit]:
        """The fit of greatest evidence. In a `scalable` problem, nothing tells a sensor's gain from an actuator's."""
        problem, learned = self.model.problem, ErrorFit((), memory=memory)
        disturbed = self._disturbed(self.model, _linear_prior(self.model))
        linear = _pruned(
            refined(Fit.of(self.data, self.model, self.noise, _linear_prior(self.model)), _STEPS, 1.0, search=True)
        )
        fit = _best(disturbed, linear)
        source = fit if is_estimated(problem) else disturbed  # estimated states are only as good as their fit
        own, rows = self.model.error_model is None, _unexplained(fit)  # a user's own error model is always used
        if error_model is not None and not self.model.parameters.physical.size and (own or rows.size):
            nonlinear, learned = self._nonlinear(source, fit, rows, error_model, memory)
            fit = nonlinear if own else _if_better(nonlinear, fit)
            learned = learned if fit is nonlinear else learned._replace(deviation=None)
        leader = fit
        if hidden := hidden_size(problem):
            sources = [disturbed, linear] if linear.model.is_slow else [disturbed]
            # A model of high order has many poles to move, which takes a further step for each.
            fits = (
                refined(self._resonant(each, np.arange(hidden, problem.dx)), hidden // 2 - 2, 1.0) for each in sources
            )
            fit = _best(fit, *map(_pruned, fits))
        elif (rows := _unexplained(fit)).size:
            fit = _if_better(_pruned(self._resonant(source, rows), fit), fit)
        if is_estimated(problem) and not scalable:
            fit = self._calibrated(linear, fit)
        learned = learned if fit is leader else learned._replace(deviation=None)
        if _is_prompt(fit) and not fit.prior.poles.any():  # now its noise may have outliers too
            fit = fit.changed(noise=fit.noise._replace(distant=fit.noise.random[1]))
            for _ in range(_STEPS):
                fit = fit.changed(noise=fit.noise.updated(fit.smoothed, self.data.seen, fit.model.units))
        return fit, learned
