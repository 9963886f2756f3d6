"""Signs in a trial that a problem is stated wrongly, or that its method does not suit the machine."""

import numpy as np

from nestedoco.numerics.tracing import to_numpy
from nestedoco_control.methods.adaptive.identification.latent import longest_delay
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.modelling.rotations import undeclared_wraps
from nestedoco_control.planning.trajectory import Policy, model_errors, stage_costs
from nestedoco_control.trials.estimation import states_of
from nestedoco_control.trials.game import Trial, TrialGame

_BADLY = 0.25  # of its plan's cost, by which a trial overran
_LEFT = 0.5  # of the model's squared errors; a wrong gain or mass is hardly helped by a delay


def wrapping(problem: Problem, trial: Trial, measurements: np.ndarray) -> str | None:
    """Advice on measurements that jump by a whole turn."""
    real = np.s_[: trial.steps + 1]
    # Where the states are estimated they follow a jump only by degrees, but declared angles leave no doubt.
    shown = measurements if problem.measure is not None and not problem.angles else trial.states
    entries = [] if hidden_size(problem) else undeclared_wraps(shown[real]).tolist()
    if entries and problem.measure is None:  # in a wild trial, the model foresees such jumps
        errors = to_numpy(model_errors(problem, trial.states, trial.actions))[: trial.steps]
        entries = [entry for entry in entries if np.abs(errors[:, entry]).max() > np.pi]
    if not entries:
        return None
    remedy = (
        f"angles={sorted({*entries, *problem.angles})}"
        if shown is trial.states
        else "angles=[…], the states that are angles"
    )
    return f"The measurement's entries {entries} jump by 2π, which is taken for motion. Give the Problem {remedy}."


def delay(game: TrialGame, plan: Policy, trial: Trial, measurements: np.ndarray) -> str | None:
    """Advice for a method whose GPC trusts the model, if a trial went badly and a delay explains most of it."""
    problem = game.problem
    planned = np.mean(to_numpy(stage_costs(problem, plan.states, plan.actions)))
    if trial.cost - planned < _BADLY * abs(planned):
        return None

    def errors(steps: int) -> np.ndarray:
        actions = np.vstack([np.tile(problem.u_init[0], (steps, 1)), trial.actions])[: problem.horizon]
        states = trial.states if problem.measure is None else states_of(problem, game.observer, measurements, actions)
        return np.sum(to_numpy(model_errors(problem, states, actions))[: trial.steps] ** 2, axis=0)

    sizes = np.sum(np.diff(trial.states, axis=0) ** 2, axis=0) + 1e-300
    shares = np.nan_to_num([np.sum(errors(steps) / sizes) for steps in range(longest_delay(problem) + 1)], nan=np.inf)
    if not shares.min() < _LEFT * shares[0]:
        return None
    return (
        f"The plant answers its actions late, by a delay or a lag of about {np.argmin(shares)} steps. GPC takes that "
        'for a disturbance, and may be unstable. Use the method "adaptive", or put the delay in the model.'
    )
