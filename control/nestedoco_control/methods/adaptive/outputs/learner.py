"""Learn the model of a linear plant that shows only its outputs.

The output's error is a response to past actions, plus an offset that repeats in time, plus noise. Differences
between trials are free of the offset, so they show the response best. The next plan minimises the expected cost,
which includes what the doubt about the response adds to it: so it moves only as far as the data support.
GPC joins in once the noise is seen to last from step to step.
"""

from typing import NamedTuple

import attrs
import numpy as np
import scipy.fft
import scipy.ndimage
import threadpoolctl

from nestedoco.numerics.tracing import stack, take, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.outputs.response_fit import Record, fit_response
from nestedoco_control.methods.adaptive.outputs.response_plan import Forecast, cost_terms
from nestedoco_control.methods.adaptive.outputs.responses import adjoint, filtered, impulse_response, signal, spectrum
from nestedoco_control.modelling.linear_model import LinearModel
from nestedoco_control.modelling.outputs import OutputModel, hidden_size, measured_size
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import backward_pass
from nestedoco_control.planning.trajectory import open_loop, rollout
from nestedoco_control.trials import gpc
from nestedoco_control.trials.game import NominalPlan, Trial
from nestedoco_control.trials.method import Planner, Setup, first_nominal, lq_step, plan_on
from nestedoco_control.trials.open_loop import following

_KEPT, _RECENT = 10, 6  # trials; the most recent are always among the kept
_SAME = 0.005  # a smaller share of J is no gain and no loss
_MOST_FAILURES = 2
_MOST_CAUTION = 6.0
_STANDING_OUT = 2.5  # how many times the power of the noise an offset needs
_WORTH_FEEDBACK = 0.25  # of J
_SOFTNESSES = (0.0, 3.0, 30.0, 300.0)
_GAIN_MARGIN = 1.5
_KNOCK_STEPS = 2000
_WILD = 10.0  # times the accepted cost
_BAND = 15  # frequencies over which power is averaged


class _Run(NamedTuple):
    """A trial, or several along a first axis. Its errors are y − C z, and zero past its steps."""

    actions: Array
    errors: Array
    steps: Array
    cost: Array
    fed_back: Array  # whether GPC was on


class _Memory(NamedTuple):
    runs: _Run  # oldest first; unused ones have no steps
    accepted: _Run  # the trial that the plan starts from
    failures: Array  # in a row
    caution: Array
    spread: Array  # of J, from the noise in the outputs
    wander: Array  # the typical difference in J between repeats, once one was run
    converged: Array
    gpc_failed: Array  # a trial with it went wild


def _kept(runs: _Run, latest: _Run) -> _Run:
    """Make room by dropping an old trial: the one most like its successor, which shows least of the response."""
    changes = np.sum(np.diff(runs.actions, axis=0) ** 2 / (np.sum(runs.actions**2, axis=(0, 1)) + 1e-300), axis=(1, 2))
    dropped = np.argmin(np.where(runs.steps[:-1] > 0, changes, -1)[: _KEPT - _RECENT + 1])
    return _Run(
        *(np.concatenate([np.delete(old, dropped, axis=0), [new]]) for old, new in zip(runs, latest, strict=True))
    )


def _evidence(runs: list[_Run]) -> list[_Run]:
    """The mean of the longest trials, which alone holds the offset; and each trial less an earlier one."""
    most = max(run.steps for run in runs)
    longest = stack([run for run in runs if run.steps >= most - 1])
    evidence = [_Run(longest.actions.mean(axis=0), longest.errors.mean(axis=0), longest.steps.min(), 0.0, False)]
    for k, run in enumerate(runs[1:], 1):
        shared = np.array([min(old.steps, run.steps) for old in runs[:k]])
        old = runs[j := np.flatnonzero(shared == shared.max())[-1]]
        evidence.append(
            _Run(run.actions - old.actions, run.errors - old.errors, shared[j], 0.0, run.fed_back | old.fed_back)
        )
    return evidence


def _power(signals: np.ndarray) -> np.ndarray:
    return scipy.ndimage.uniform_filter1d(scipy.fft.dct(signals, axis=-2, norm="ortho") ** 2, _BAND, axis=-2).clip(0)


def _offset(residuals: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What repeats in whole trials' residuals, and the power of what does not, by frequency.

    A trial counts as far as it agrees with `own`, the accepted one's: the plant may have changed since.
    """
    if len(residuals) > 1:
        noise = np.median(_power(np.diff(residuals[-_RECENT:], axis=0)), axis=0) / 2
    else:  # nothing is yet known to repeat, but what stands out from a level floor is no sensor's noise
        noise = np.median(_power(own), axis=0) + np.zeros_like(own)
    level = noise.mean(axis=0) + 1e-300
    weights = level / np.maximum(np.mean((residuals - own) ** 2, axis=1) - level, level)
    mean = np.einsum("rty,ry->ty", residuals, weights / weights.sum(axis=0))
    trusted = 1 - np.minimum(_STANDING_OUT * noise / weights.sum(axis=0) / (_power(mean) + 1e-300), 1) ** 2
    return scipy.fft.idct(trusted * scipy.fft.dct(mean, axis=0, norm="ortho"), axis=0, norm="ortho"), noise


def _lasting_cost(noise: np.ndarray, weights: np.ndarray) -> float:
    """What the noise adds to J, as far as it lasts from one step to the next. Feedback can answer no more."""
    return float(np.cos(np.linspace(0, np.pi, len(noise))) @ noise @ weights / (2 * len(noise)))


def _settles(system: LinearModel, learned: np.ndarray, gain: np.ndarray, answer: np.ndarray) -> bool:
    """Whether a knock dies away under u = answer·w − gain·z.

    GPC acts through the given model, and takes the error that its own offsets cause for a disturbance. With a
    delay or a zero that the model lacks, that loop is unstable.
    """
    steps = min(len(learned), _KNOCK_STEPS)
    z, w, actions = np.zeros(len(system.A)), np.ones(len(system.C)), np.zeros((steps, len(gain)))
    for t in range(steps):
        actions[t] = answer @ w - gain @ z
        z, w = system.A @ z + system.B @ actions[t], np.einsum("kyu,ku->y", learned[: t + 1], actions[t::-1])
    return bool(np.sum(actions[steps // 2 :] ** 2) < 0.1 * np.sum(actions[: steps // 2] ** 2))


def _without_feedback(course: NominalPlan) -> NominalPlan:
    return course._replace(tables=course.tables._replace(answers=np.zeros_like(course.tables.answers)))


def _judge(memory: _Memory, run: _Run) -> _Memory:
    accepted, previous = memory.accepted, take(memory.runs, -1)
    better = run.cost < accepted.cost + max(_SAME * abs(accepted.cost), 4 * memory.spread, 2 * memory.wander)
    if memory.failures >= _MOST_FAILURES and np.isfinite(run.cost + accepted.cost):  # it was a repeat
        memory = memory._replace(accepted=run, failures=np.int64(0))
        if np.sum((run.errors - previous.errors) ** 2) < 0.1 * np.sum((run.errors - accepted.errors) ** 2):
            # It sides with the trial that failed: the plant has changed, and the older trials would mislead.
            runs = memory.runs._replace(steps=memory.runs.steps * (np.arange(_KEPT) == _KEPT - 1))
            return memory._replace(runs=runs, caution=np.float64(0), gpc_failed=np.False_)
        return memory._replace(wander=(memory.wander + abs(run.cost - accepted.cost)) / 2)
    if better:
        return memory._replace(accepted=run, failures=np.int64(0), caution=np.maximum(memory.caution - 1, 0))
    if memory.converged:  # the plan has hardly moved, so it is not to blame
        return memory._replace(failures=np.int64(_MOST_FAILURES))
    return memory._replace(failures=memory.failures + 1, caution=np.minimum(memory.caution + 1.5, _MOST_CAUTION))


@attrs.frozen(eq=False)
class OutputLearner(Planner):
    """A trial that is worse than the accepted one raises the caution. After two, the accepted one is repeated."""

    problem: Problem
    with_gpc: Array
    falls_back: Array = np.True_

    def first_setup(self) -> Setup:
        plan = plan_on(self.problem)
        course, outputs = first_nominal(self.problem, plan, with_gpc=False), plan.states[:, hidden_size(self.problem) :]
        return self.set_up(self.problem, following(self.problem, course, plan.actions, outputs))

    def first_memory(self, course: NominalPlan) -> _Memory:
        errors = np.zeros((self.problem.horizon + 1, measured_size(self.problem)))
        blank = _Run(
            np.asarray(self.problem.clip(self.problem.u_init)), errors, np.int64(0), np.float64(np.inf), np.False_
        )
        runs = _Run(*(np.stack([part] * _KEPT) for part in blank))
        return _Memory(runs, blank, np.int64(0), np.float64(0), np.float64(0), np.float64(0), np.False_, np.False_)

    def has_converged(self, memory: _Memory) -> bool:
        return bool(memory.converged)

    @property
    def _model(self) -> OutputModel:
        assert isinstance(self.problem.model, OutputModel)
        return self.problem.model

    def _as_run(self, course: NominalPlan, trial: Trial) -> _Run:
        z, y = np.hsplit(trial.states, [self._model.order])
        errors = np.where(np.arange(len(y))[:, None] <= trial.steps, y - z @ self._model.system.C.T, 0.0)
        usable = np.isfinite(np.sum(errors**4) + np.sum(trial.actions**4))
        steps, cost = (trial.steps, trial.cost) if usable else (np.int64(0), np.float64(np.inf))
        return _Run(trial.actions, errors, steps, cost, course.tables.answers.any())

    def _fit(self, runs: list[_Run], modelled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spectrum of the error's response, (frequencies, dy, du), and each output's doubt about it."""
        evidence = _evidence(runs)
        # An action may reach an output that the model keeps it from, about as far as their other channels suggest.
        norms = np.linalg.norm(modelled, axis=0)
        norms += 0.3 * np.outer(norms.max(axis=1), norms.max(axis=0)) / (norms.max() or 1.0)
        fits = [
            fit_response(
                [Record(run.actions[: run.steps], run.errors[1 : run.steps + 1, k], run.fed_back) for run in evidence],
                modelled[:, k],
                np.where(sizes > 0, sizes, norms.max() or 1.0),
            )
            for k, sizes in enumerate(norms)
        ]
        transfer = np.stack([spectrum(fit.response, self.problem.horizon) for fit in fits], axis=1)
        return transfer, np.stack([fit.doubt for fit in fits], axis=1)

    def _repeat(self, accepted: _Run, runs: list[_Run], learned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs that the accepted actions should give again, and the power of the noise about them."""

        def residual(run: _Run) -> np.ndarray:
            # If the last output was not measured, it is taken to be as far off as the one before.
            rows = np.minimum(np.arange(self.problem.horizon), run.steps - 1)
            return (run.errors[1:] - filtered(learned, run.actions))[rows]

        modelled = to_numpy(rollout(self.problem, to_numpy(open_loop(self.problem, accepted.actions))))
        outputs = modelled.states[:, self._model.order :]
        outputs[1:] += filtered(learned, accepted.actions)
        if np.isinf(accepted.cost):
            return outputs, np.zeros_like(outputs[1:])
        whole = [run for run in runs if np.isfinite(run.cost)] or [accepted]
        offset, noise = _offset(np.array([residual(run) for run in whole]), residual(accepted))
        return outputs + np.vstack([accepted.errors[:1], offset]), noise

    def replan(self, course: NominalPlan, memory: _Memory, trial: Trial) -> tuple[NominalPlan, _Memory]:
        problem, latest = self.problem, self._as_run(course, trial)
        if latest.fed_back and latest.cost > _WILD * abs(memory.accepted.cost):
            memory = memory._replace(gpc_failed=np.True_)
        judged = self.falls_back or np.isinf(latest.cost)
        memory = _judge(memory, latest) if judged else memory._replace(accepted=latest)
        if latest.steps:
            memory = memory._replace(runs=_kept(memory.runs, latest))
        if not (runs := [take(memory.runs, k) for k in np.flatnonzero(memory.runs.steps)]):
            return course, memory
        accepted, modelled = memory.accepted, impulse_response(self._model.system, problem.horizon)
        with threadpoolctl.threadpool_limits(1, "blas"):  # at these sizes, threads only get in each other's way
            learned, doubt = self._fit(runs, modelled)
        outputs, noise = self._repeat(accepted, runs, learned)
        transfer, terms = spectrum(modelled, problem.horizon) + learned, cost_terms(problem, outputs, accepted.actions)

        # Caution prices a change by its effect on the outputs, and at all frequencies by the mean of that.
        curvature, restraint = np.mean(np.asarray(terms.xx), axis=0), 0.05 * (4**memory.caution - 1)
        weights, effect = np.abs(np.diagonal(curvature)), adjoint(transfer) @ curvature @ transfer
        penalty = np.einsum("y,fyab->fab", weights, doubt) + restraint * (effect + effect.real.mean(axis=0))
        forecast = Forecast(problem, accepted.actions, outputs, transfer, penalty)
        repeating = memory.failures >= _MOST_FAILURES and np.isfinite(accepted.cost)
        actions = accepted.actions if repeating else forecast.best_actions()

        slopes = scipy.fft.dct(np.asarray(terms.x)[1:], axis=0, norm="ortho")
        spread = np.sqrt(np.sum(slopes**2 * noise + (weights * noise) ** 2 / 2)) / problem.horizon
        promise = (1 + restraint) * (forecast.cost_of(accepted.actions) - forecast.cost_of(actions))
        converged = len(runs) > 1 and not memory.failures and promise <= _SAME * abs(accepted.cost)
        memory = memory._replace(spread=spread, converged=np.bool(converged))
        course = _without_feedback(following(problem, course, actions, forecast.outputs_of(actions)))
        wanted = len(runs) > 1 and _lasting_cost(noise, weights) > _WORTH_FEEDBACK * abs(accepted.cost)
        if self.with_gpc and not memory.gpc_failed and (accepted.fed_back if repeating else wanted):
            course = self._with_feedback(course, signal(learned, problem.horizon), accepted.cost)
        return course, memory

    def _with_feedback(self, course: NominalPlan, learned: np.ndarray, cost: float) -> NominalPlan:
        """The course with the firmest GPC whose loop should be stable on the plant as it was learned, if any."""
        policy, middle, order = course.policy, self.problem.horizon // 2, self._model.order
        local, firmest = lq_step(self.problem, np.vstack([policy.states, policy.states[-1]]), policy.actions)
        for softness in _SOFTNESSES:  # dearer actions make for a slower loop
            dearer = local.cost._replace(uu=local.cost.uu + softness * firmest.action_curvature)
            better = to_numpy(backward_pass(local._replace(cost=dearer, defects=0 * local.defects), np.float64(0)))
            tables = to_numpy(gpc.tables(local, better, cost, np.True_))
            gain, answer = better.gains[middle, :, :order], tables.answers[middle, -1, :, order:]
            if _settles(self._model.system, learned, gain, _GAIN_MARGIN * answer):
                return course._replace(policy=attrs.evolve(policy, gains=better.gains), tables=tables)
        return course
