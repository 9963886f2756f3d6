"""GPC on a nonlinear system: disturbance-action feedback, learned within a trial, about a planned trajectory.

GPC is the gradient perturbation controller (Agarwal, Bullins, Hazan, Kakade and Singh, 2019).

Near the plan, an offset o at step t costs ½ oᵀ Q_t o, and moves the later states by s. A disturbance w that then
arrives adds wᵀ P s. Summed over a trial these two terms are all that offsets change in the cost, and each is known
as soon as its step is over. They are the inner loss. Unlike the stage cost, it is not fooled by an offset that
saves effort now and pays for it later.

The offset is Σ_r M_t[r] w_{t−1−r}, with M_t[r] = Σ_j θ[r, j] F_t[j]. Each F_t[j] is the optimal answer to a
disturbance that fades at one rate. The few weights θ have no units, and suit a system that changes along the plan.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.curvature import Dense, Quadratic
from nestedoco.numerics.linalg import inverse, matmul, matvec, thin_matmul
from nestedoco.numerics.tracing import compiled, select
from nestedoco.sets.box import Box
from nestedoco.support.types import Array
from nestedoco_control.modelling import dac
from nestedoco_control.planning.backward_pass import Improvement, LQProblem

MEMORY = 3
_FADES = np.array([0.0, 0.8, 1.0])
_BOUND = 4.0  # on each weight; 1 answers a disturbance in full
_PRIOR_STEPS = 3.0  # how many steps' worth of curvature steadies the first weights of a trial
_QUIET = 1e-14  # a disturbance that costs this share of J is rounding error
ROUNDING = 1e-8  # of the disturbances' energy: a product this small is one of a disturbance with rounding error

WEIGHTS = Box(np.full((MEMORY, len(_FADES)), -_BOUND), _BOUND)
STEADY = np.eye(WEIGHTS.size)[len(_FADES) - 1]  # the flat weights that answer the last disturbance as if it would stay


class Tables(NamedTuple):
    """What GPC needs of a plan, by step."""

    closed_loop: Array
    B: Array
    action_curvature: Array  # Q
    value_curvature: Array  # P
    answers: Array  # F
    quiet: Array


class Memory(NamedTuple):
    recent: Array  # disturbances, newest first
    sensitivity: Array  # of the state to the weights
    energy: Array  # of the disturbances so far


@compiled
def tables(local: LQProblem, better: Improvement, cost: Array, active: Array) -> Tables:
    """The tables about a solved local problem. If not `active` they give no offsets."""
    closed_loop = local.A - jax.vmap(matmul)(local.B, better.gains)

    def backward(later: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        A, B, Q, P = step
        pull = P + _FADES[:, None, None] * later
        return jax.vmap(matmul, (None, 0))(A.T, pull), jax.vmap(matmul, (None, 0))(-matmul(inverse(Q), B.T), pull)

    steps = closed_loop, local.B, better.action_curvature, better.value_curvature
    answers = jax.lax.scan(backward, jnp.zeros((len(_FADES), *local.A.shape[1:])), steps, reverse=True)[1]
    if local.room is not None:  # an action that the plan holds at a limit has nothing to give
        answers *= ((local.room[0] < 0) & (local.room[1] > 0))[:, None, :, None]
    usable = active & jnp.isfinite(answers).all()
    quiet = jnp.full(len(answers), _QUIET * jnp.abs(cost) + 1e-300)
    idle = Tables(0.0, 0.0, 0.0, 0.0, 0.0, quiet=1.0)
    return select(usable, Tables(*steps, answers, quiet), idle)


def begin(dx: int) -> Memory:
    return Memory(jnp.zeros((MEMORY, dx)), jnp.zeros((dx, WEIGHTS.size)), jnp.zeros(()))


def offset_jacobian(now: Tables, memory: Memory) -> Array:
    """The offset for each weight, (du, weights)."""
    products = jnp.sum(now.answers[None] * memory.recent[:, None, None, :], axis=-1)
    return products.reshape(WEIGHTS.size, -1).T


def observe(
    now: Tables, memory: Memory, weights: Array, jacobian: Array, w: Array, t: Array
) -> tuple[Memory, Quadratic]:
    """Take in a step's disturbance, and give that step's loss in the flat weights."""
    sensitivity = thin_matmul(now.closed_loop, memory.sensitivity) + matmul(now.B, jacobian)
    pull, curvature = matvec(now.value_curvature, w), matmul(jacobian.T, matmul(now.action_curvature, jacobian))
    gradient = matvec(curvature, weights) + matvec(sensitivity.T, pull)
    curvature += _PRIOR_STEPS / (t + 1) ** 2 * jnp.mean(jnp.diagonal(curvature)) * jnp.eye(len(weights))
    # Losses are relative to this trial's disturbances, or one wild trial would outweigh all later ones.
    energy = memory.energy + jnp.abs(jnp.sum(w * pull)) + now.quiet
    scale = (t + 1) / energy
    # Follow-the-leader has no scale, so without a floor it would fit the rounding errors of an exact model.
    loss = Quadratic(scale * gradient, Dense(scale * curvature + ROUNDING * jnp.eye(len(weights))))
    return Memory(dac.remember(memory.recent, w), sensitivity, energy), loss
