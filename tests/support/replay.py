"""Replay a trial of a `support.linear` case in NumPy."""

import numpy as np

from support.linear import T, window


def replay(case, trial, plan, M):
    """The states and actions under a plan and DAC matrices, which are fixed or given for each step."""
    x, w, states, actions = case.x0, case.w[trial], [], []
    for t, matrices in enumerate(np.broadcast_to(M, (T, *np.shape(M)[-3:]))):
        a = plan[t] + np.einsum("rux,rx->u", matrices, window(w, t)) - case.K[trial, t] @ x
        states.append(x)
        actions.append(a)
        x = case.A[trial, t] @ x + case.B[trial, t] @ a + w[t]
    return np.array(states), np.array(actions)


def mean_cost(case, trial, plan, M):
    """J under the case's quadratic cost."""
    states, actions = replay(case, trial, plan, M)
    errors = states - case.x_ref[trial]
    return (
        np.einsum("ti,tij,tj", errors, case.Q[trial], errors) + np.einsum("ti,tij,tj", actions, case.R[trial], actions)
    ) / T
