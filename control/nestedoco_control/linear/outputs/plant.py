"""A partially observed system, together with the observer through which a gain stabilises it."""

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.tracing import Node
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.linear.stability import decay_rate, is_stable, observer_gain
from nestedoco_control.modelling.schedules import at


def block(rows: list[list[np.ndarray]]) -> np.ndarray:
    """`np.block` for schedules of matrices, whose two leading axes broadcast."""
    extent = np.broadcast_shapes(*(part.shape[:-2] for row in rows for part in row), (1, 1))
    return np.block([[np.broadcast_to(part, extent + part.shape[-2:]) for part in row] for row in rows])


@attrs.frozen(eq=False)
class Plant(Node):
    """s' = A s + B a + w + noise_input e, with y = C s + e and a = v − gain s − noise_gain e.

    The state s is x, followed by the observer's prediction of it if there is a gain. All fields are schedules. A
    step's data is w followed by e.
    """

    A: Array
    B: Array
    C: Array
    noise_input: Array
    gain: Array
    noise_gain: Array
    start: Array

    def read(self, state: Array, data: Array, t: Array, trial: Array) -> tuple[Array, Array]:
        """The output, and the stabiliser's part of the action."""
        C, gain, noise_gain = (at(schedule, t, trial) for schedule in (self.C, self.gain, self.noise_gain))
        noise = data[-len(C) :]
        return matvec(C, state) + noise, -matvec(gain, state) - matvec(noise_gain, noise)

    def advance(self, state: Array, action: Array, data: Array, t: Array, trial: Array) -> Array:
        A, B, noise_input = (at(schedule, t, trial) for schedule in (self.A, self.B, self.noise_input))
        w, noise = jnp.split(data, [len(data) - noise_input.shape[1]])
        return (matvec(A, state) + matvec(B, action) + matvec(noise_input, noise)).at[: len(w)].add(w)

    def rollout(self, choices: Array, data: Array, trial: Array) -> tuple[Array, Array, Array]:
        """The states, the outputs and the actions of a trial in which the learners make these choices v."""

        def forward(state: Array, step: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
            choice, row, t = step
            output, feedback = self.read(state, row, t, trial)
            return self.advance(state, choice + feedback, row, t, trial), (state, output, choice + feedback)

        return jax.lax.scan(forward, at(self.start, 0, trial), (choices, data, jnp.arange(len(data))))[1]


def plant_of(problem: LinearProblem, sensor: np.ndarray) -> Plant:
    """The system as read through this C, under the stabiliser that was designed for the problem's own C."""
    A, B, C, K = problem.A, problem.B, problem.C, problem.gain
    assert C is not None
    dx, du, dy = problem.dx, problem.du, C.shape[-2]
    if not K.any():
        return Plant(A, B, sensor, np.zeros((1, 1, dx, dy)), K, np.zeros((1, 1, du, dy)), problem.x0)
    # The estimate is prediction + F (y − C prediction), and the action is v − K estimate.
    F = observer_gain(A, C)
    estimate = block([[F @ sensor, np.eye(dx) - F @ C]])
    plant = Plant(
        A=block([[A @ np.eye(dx, 2 * dx)], [A @ estimate]]),
        B=block([[B], [B]]),
        C=block([[sensor, np.zeros((dy, dx))]]),
        noise_input=block([[np.zeros((dx, dy))], [A @ F]]),
        gain=K @ estimate,
        noise_gain=K @ F,
        start=np.tile(problem.x0, 2),
    )
    if not is_stable(closed := plant.A - plant.B @ plant.gain):
        raise InputError(
            f"the stabiliser that suits C fails with the real sensor: the state grows by a factor of "
            f"{decay_rate(closed):.4g} a step. Bring C nearer to true_C"
        )
    return plant
