"""A cutting-plane model of a sum of convex losses, one per episode, that share x and each have their own y.

Each loss is modelled by the largest of its own cuts. The model is minimised over a box by a primal-dual interior-point
method that stops short, at a well-centered point, where the next cuts are taken: the primal-dual column generation of
Gondzio, González-Brevis and Munari (2013). Its multipliers average the cuts into one, which is a lower bound.
"""

from typing import NamedTuple

import numpy as np

_CUTS_PER_ENTRY = 3  # n + 1 cuts pin down a minimum in n dimensions; the rest spare the search from taking them again
_LEVEL = 0.7  # the share of the gap by which the next point may miss the model's minimum, as in a level method
_TO_BOUNDARY = 0.9  # the share of the way to the boundary that one step may go
_NEWTON_STEPS = 4  # for each round of cuts: a point need not be centered exactly to give good ones
_JITTER = 1e-14  # relative to the diagonal: keeps the Newton system regular where the cuts leave a direction flat
_GROWTH = 10  # of the box, once the model falls across it by this many gaps; along a flat direction it falls by one


class Cut(NamedTuple):
    """The affine function intercept + gradient·point, of the flat point (x, y_1, …, y_N)."""

    intercept: float
    gradient: np.ndarray


class CuttingPlanes:
    """Minimise Σ_i height_i, subject to height_i ≥ each cut of episode i, over the points in a box.

    The box starts within `radii` of `center`, and grows as far as `limits` while its sides hold the minimum back.

    Attributes:
        point: Where the next cuts are wanted: x, of `shared` entries, and then each episode's y.
    """

    def __init__(self, episodes: int, shared: int, center: np.ndarray, radii: np.ndarray, limits: np.ndarray) -> None:
        size = shared + (len(center) - shared) // episodes
        self._shared, self._count, self._free = shared, 0, limits[1] > limits[0]
        self._center, self._limits = center, limits
        self._floor: float  # the best lower bound on the model in the present box
        self._gradients = np.zeros((episodes, _CUTS_PER_ENTRY * (size + 1), size))
        self._intercepts, self._slacks, self._weights = np.zeros((3, *self._gradients.shape[:2]))
        self._heights, self.point = np.zeros(episodes), self._box(radii).mean(axis=0)
        self._resize(radii)

    def add(self, values: np.ndarray, gradients: np.ndarray, at: np.ndarray, best: float) -> Cut:
        """Take in a cut for each episode, move `point`, and return a cut of the sum.

        Args:
            values: Of the cuts at the point `at`, (N,).
            gradients: In each episode's (x, y).
            at: A flat point.
            best: The least sum of the losses so far.
        """
        gradients, full = gradients * self._rows(self._free), self._count == self._slacks.shape[1]
        slots = np.arange(len(values)), self._leverages().argmin(axis=1) if full else self._count
        self._count += not full
        self._gradients[slots] = gradients
        self._intercepts[slots] = values - np.vecdot(gradients, self._rows(at))
        heights = values + np.vecdot(gradients, self._rows(self.point - at))
        if self._count == 1:
            self._heights, self._weights[slots] = heights, 1.0
        if resized := self._floor == -np.inf:
            self._floor = self._least(self._average())

        barrier = _LEVEL * (best - self._floor) / (self._count * len(values) + self._room.size)
        self._slacks[slots] = np.abs(self._heights - heights) + barrier
        self._weights[slots] = barrier / self._slacks[slots]
        if resized:
            self._box_weights = barrier / self._room
        for _ in range(_NEWTON_STEPS if barrier > 0 else 0):
            if self._newton_step(barrier):
                break
        least = self._least(cut := self._average())
        self._floor = np.fmax(self._floor, least)

        can_grow = np.where(cut.gradient > 0, *(self._box(self._radii) != self._limits))
        if (binding := can_grow & (np.abs(cut.gradient) * self._radii > _GROWTH * abs(best - least))).any():
            self._resize(self._radii * np.where(binding, _GROWTH, 2))
        return cut

    def _box(self, radii: np.ndarray) -> np.ndarray:
        return np.clip([self._center - radii, self._center + radii], *self._limits)

    def _resize(self, radii: np.ndarray) -> None:
        low, high = self._box(radii)
        # A coordinate that cannot move has no gradient in any cut, so it stays in the middle of whatever room it gets.
        self._room = np.where(self._free, [self.point - low, high - self.point], 1.0)
        self._radii, self._floor = radii, -np.inf

    def _rows(self, point: np.ndarray) -> np.ndarray:
        """Each episode's (x, y)."""
        x, count = point[: self._shared], len(self._heights)
        return np.hstack([np.broadcast_to(x, (count, len(x))), point[len(x) :].reshape(count, -1)])

    def _total(self, rows: np.ndarray) -> np.ndarray:
        """The adjoint of `_rows`."""
        return np.concatenate([rows[:, : self._shared].sum(axis=0), rows[:, self._shared :].ravel()])

    def _average(self) -> Cut:
        """The cuts, averaged by their multipliers."""
        weights = self._weights / self._weights.sum(axis=1, keepdims=True)
        return Cut(float(np.vdot(weights, self._intercepts)), self._total((weights[:, None] @ self._gradients)[:, 0]))

    def _least(self, cut: Cut) -> float:
        """The cut's minimum over the box."""
        fall = np.maximum(cut.gradient * self._room[0], -cut.gradient * self._room[1]).sum()
        return float(cut.intercept + cut.gradient @ self.point - fall)

    def _leverages(self) -> np.ndarray:
        """How much each cut confines the point, from 0 to 1. The least can be dropped, as in Vaidya (1996).

        Slack is no guide: a distant cut may be all that closes a flat direction.
        """
        rows = (
            np.dstack([self._gradients, np.ones_like(self._slacks)]) * np.sqrt(self._weights / self._slacks)[..., None]
        )
        matrix = rows.mT @ rows
        box = np.pad(self._rows(np.sum(self._box_weights / self._room, axis=0)), ((0, 0), (0, 1)))
        matrix += (box + _JITTER * np.diagonal(matrix, axis1=1, axis2=2))[..., None] * np.eye(box.shape[1])
        return np.vecdot(rows @ np.linalg.inv(matrix), rows)

    def _newton_step(self, barrier: float) -> bool:
        """Step towards multiplier × slack = barrier in every constraint. Returns whether the step was taken whole."""
        arrays = self._gradients, self._intercepts, self._slacks, self._weights
        gradients, intercepts, slacks, weights = (array[:, : self._count] for array in arrays)
        residuals = self._heights[:, None] - intercepts - np.matvec(gradients, self._rows(self.point)) - slacks
        scaling, box_scaling = weights / slacks, self._box_weights / self._room
        # Each episode's weights must sum to 1, which eliminates its height.
        total, targets = scaling.sum(axis=1, keepdims=True), barrier / slacks - scaling * residuals
        rise = (targets.sum(axis=1, keepdims=True) - 1) / total
        targets -= scaling * rise
        mean = (scaling / total)[:, None] @ gradients
        centered = gradients - mean
        descent = barrier / self._room[0] - barrier / self._room[1] - self._total((targets[:, None] @ gradients)[:, 0])
        scaled = centered * np.sqrt(scaling)[..., None]
        move = self._solve(scaled.mT @ scaled, box_scaling.sum(axis=0), descent)

        in_cuts, in_room = np.matvec(centered, self._rows(move)), np.array([move, -move])
        in_slacks, in_weights = rise - in_cuts + residuals, targets + scaling * in_cuts - weights
        in_box_weights = barrier / self._room - box_scaling * in_room - self._box_weights
        primal = _step_length(in_slacks / slacks, in_room / self._room)
        dual = _step_length(in_weights / weights, in_box_weights / self._box_weights)
        self._heights = self._heights + primal * (rise + np.matvec(mean, self._rows(move)))[:, 0]
        self.point, self._room = self.point + primal * move, self._room + primal * in_room
        slacks += primal * in_slacks
        weights += dual * in_weights
        self._box_weights += dual * in_box_weights
        return primal == dual == 1

    def _solve(self, blocks: np.ndarray, diagonal: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve with the episodes' matrices in (x, y), summed, plus a diagonal: by the Schur complement in x."""
        n, count = self._shared, len(blocks)
        diagonal = diagonal + _JITTER * self._total(np.diagonal(blocks, axis1=1, axis2=2))
        own = blocks[:, n:, n:] + diagonal[n:].reshape(count, -1, 1) * np.eye(blocks.shape[1] - n)
        solved = np.linalg.solve(own, np.dstack([blocks[:, n:, :n], right[n:].reshape(count, -1, 1)]))
        taken = (blocks[:, :n, n:] @ solved).sum(axis=0)
        schur = blocks[:, :n, :n].sum(axis=0) + np.diag(diagonal[:n]) - taken[:, :n]
        x = np.linalg.solve(schur, right[:n] - taken[:, n])
        return np.concatenate([x, (solved[..., n] - solved[..., :n] @ x).ravel()])


def _step_length(*relative_changes: np.ndarray) -> float:
    """The share of a step, up to all of it, that keeps positive numbers well above zero."""
    return _TO_BOUNDARY / max(_TO_BOUNDARY, *(-change.min() for change in relative_changes))
