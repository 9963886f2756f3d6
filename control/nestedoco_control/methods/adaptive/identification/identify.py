"""From the kept trials to a posterior: their units and distances, and then the rival fits."""

import numpy as np

from nestedoco.numerics.tracing import to_numpy
from nestedoco.support.types import Array, Tree
from nestedoco_control.methods.adaptive.errors.base import ErrorModel
from nestedoco_control.methods.adaptive.errors.gaussian_process import GaussianProcess
from nestedoco_control.methods.adaptive.history import History
from nestedoco_control.methods.adaptive.identification.filter import Data
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, Units
from nestedoco_control.methods.adaptive.identification.noise import Noise
from nestedoco_control.methods.adaptive.identification.posterior import Posterior, distances
from nestedoco_control.methods.adaptive.identification.regression import (
    FREEDOM,
    RESOLUTION,
    SMALL,
)
from nestedoco_control.methods.adaptive.identification.selection import Rivals
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.trajectory import Policy, model_errors, stage_costs
from nestedoco_control.trials.estimation import output_jacobians


def _units(problem: Problem, plan: Policy, states: Array, actions: Array, steps: int, spread: Array) -> Units:
    """From a plan, and a trial that followed it. Medians keep a trial that ran away from setting them.

    What hardly moves in either is sized by the `spread` that a small share of the trial's cost would allow it.
    """

    def typical(rows: Array) -> Array:
        return np.median(np.abs(np.nan_to_num(rows[:steps], posinf=0, neginf=0)), axis=0)

    planned, points = np.hstack([plan.states, plan.actions]), np.hstack([states[:-1], actions])
    costs, errors = to_numpy((stage_costs(problem, states[:-1], actions), model_errors(problem, states, actions)))
    sizes = (
        np.hypot(planned.std(axis=0), typical(points - planned)),
        np.pad(typical(errors), (0, problem.du)),  # a disturbance that is well rejected moves nothing
        spread * np.sqrt(SMALL * (typical(costs) or np.abs(np.nan_to_num(costs)).mean() or 1.0)),
        RESOLUTION * np.abs(planned).max(axis=0),
    )
    size, most = np.max(sizes, axis=0), np.abs(points).max(axis=0)
    state, action = np.split(np.select([size > 0, most > 0], [size, most], 1.0), [problem.dx])
    moves = np.diff(plan.states, axis=0, append=plan.states[-1:])
    change = np.hypot(np.sqrt(np.mean(moves**2, axis=0)), typical(np.diff(states, axis=0) - moves))
    change = np.max([change, typical(errors), SMALL**2 * state], axis=0)
    output = np.sqrt(np.mean(to_numpy(output_jacobians(problem, plan.states)) ** 2, axis=0) @ state**2)
    return Units(planned.mean(axis=0), state, action, change, np.where(output > 0, output, 1.0))


def identify(
    problem: Problem,
    error_model: ErrorModel | None,
    memory: Tree,
    history: History,
    slot: int,
    plan: Policy,
    spread: Array,
    scalable: bool,
) -> tuple[Posterior, Tree]:
    """Fit the trials, most closely the one in this slot, which followed `plan`. Also the error model's memory."""
    steps, last = np.arange(problem.horizon + 1), history.steps[slot]
    seen, actions = (
        (steps[:, None] <= history.steps) & (history.steps > 0),
        history.actions[:, steps.clip(0, steps[-2])],
    )
    data = Data(history.measurements.swapaxes(0, 1), actions.swapaxes(0, 1), seen, history.starts[None] - problem.x0)
    units = _units(problem, plan, history.states[slot], history.actions[slot], last, spread)
    anchor = history.states[slot, :-1], history.actions[slot]
    # Steps count as far from that trial's, and also as far from its plan beyond the usual, in case it ran away.
    strayed, apart = (
        distances(units, history.states, history.actions, to).T for to in ((plan.states, plan.actions), anchor)
    )
    apart += np.maximum(strayed - FREEDOM * np.median(strayed[1 : last + 1, slot]), 0)
    if hidden_size(problem) and isinstance(error_model, GaussianProcess):  # such a plant is linear
        error_model = None
    first = None if error_model is None else error_model._first_parameters(problem)
    model = LatentModel.rough(problem, units, None if first is None else error_model, first)
    rivals = Rivals(data, model, Noise.first(model, data, apart), history.numbers, history.numbers[slot])
    fit, learned = rivals.likeliest(error_model, memory, scalable)
    if error_model is not None and model.parameters.physical.size:
        learned = learned._replace(memory=error_model._with_own(first, fit.model.parameters.physical))
    return Posterior(fit, np.flatnonzero(history.steps >= last)[::-1], anchor, learned.deviation), learned.memory
