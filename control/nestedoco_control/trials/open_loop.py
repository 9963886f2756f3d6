"""Plans for plants that show only their outputs."""

import numpy as np

from nestedoco.numerics.tracing import to_numpy
from nestedoco.support.types import Array
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.trajectory import Policy, open_loop, rollout
from nestedoco_control.trials.game import NominalPlan


def following(problem: Problem, nominal: NominalPlan, actions: Array, outputs: Array) -> NominalPlan:
    """The nominal that applies these actions without feedback, and expects these T + 1 outputs."""
    hidden, blind = hidden_size(problem), to_numpy(open_loop(problem, actions))
    modelled = to_numpy(rollout(problem, blind)).states
    states = np.hstack([modelled[:, :hidden], outputs])
    return nominal._replace(policy=Policy(states[:-1], blind.actions, blind.gains), error=(states - modelled)[1:])


def on_measurements(problem: Problem, policy: Policy) -> Policy:
    """The policy for a machine that has only its measurements. The model's own state is foreseen, and folded in."""
    if not (hidden := hidden_size(problem)):
        return policy
    seen = np.arange(problem.dx) >= hidden
    actions = to_numpy(rollout(problem, Policy(policy.states, policy.actions, policy.gains * ~seen))).actions
    return Policy(policy.states[:, hidden:], actions, policy.gains[..., hidden:])
