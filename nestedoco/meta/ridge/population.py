"""The outer learner: it follows the leader of the tasks' marginal likelihood, in their center and their covariance."""

from typing import NamedTuple

import attrs
import jax
import numpy as np
import scipy

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.meta.ridge import variances
from nestedoco.meta.ridge.belief import NOISE_DEGREES, Belief, Shape
from nestedoco.meta.ridge.game import Boundary, Evidence
from nestedoco.meta.ridge.variances import Moments, Structure, as_diagonal
from nestedoco.meta.units import divide
from nestedoco.numerics.points import flatten

_ISOTROPIC = Structure(bias=True, slopes=True)
_POOLED = Structure(bias=False, slopes=False)
_STRUCTURES = {
    "nested": (
        _POOLED,  # for first rows: slopes that are fitted within tasks may say little of differences between them
        Structure(bias=True, slopes=False),
        _ISOTROPIC,
        Structure(bias=True, slopes=True, prior_tasks=1),
        Structure(bias=True, slopes=True, prior_tasks=0.05),  # for tasks that differ in a few directions only
    ),
    "independent": (_ISOTROPIC,),
    "reptile": (_ISOTROPIC,),
    "pooled": (_POOLED,),
}
# The rates of the weights on the candidates: one that has lost 1/rate typical rows' worth more weighs 1/e as much. A
# task's first row is weighed apart. Its errors are independent, while those of later rows come in runs, task by task.
_RATES = np.array([[0.25], [0.03]])
_LEAST_WEIGHT = 0.02  # so that a task's own rows can still speak for any candidate
_WINDOW = 2, 64  # the fewest and the most tasks that are refitted
_WINDOW_WORK = 7e5  # between those, window × outputs × size³: some milliseconds a sweep
_SWEEPS = 3  # of EM after each episode, from the last fit
_RECENCY = 2  # task n weighs about n² in what is never refitted, since early tasks were seen under a poor prior
_FLAT = 1e4  # the shared bias's variance, for a number
_LOG_ODDS = 9.0  # and for a class: chances from 0.3% to 99.7% lie within two standard deviations


class _Memory(NamedTuple):
    window: np.ndarray  # the latest tasks' Gram matrices, the open task's last
    filled: np.ndarray  # how many of those are real
    is_open: np.ndarray  # whether the last one has more rows to come
    open_rows: np.ndarray
    rows: np.ndarray
    retired: np.ndarray  # the sum of older tasks' marginalised Gram matrices
    retired_moments: Moments
    spread: np.ndarray  # Σ
    shared: np.ndarray  # the prior variance of μ's slopes
    losses: np.ndarray  # of each candidate's predictions so far: of first rows, and of others
    solutions: np.ndarray  # the mean of their last parameters
    tasks: np.ndarray


class _Center(NamedTuple):
    mean: np.ndarray
    uncertainty: np.ndarray
    noise: np.ndarray


@attrs.frozen(eq=False)
class Population(Learner):
    """Incremental EM (Neal and Hinton, 1998), with a cost per task that does not grow.

    A window of the latest tasks is refitted after each episode. A task that leaves it is folded into fixed sums. It
    runs on the host, where a window that is not yet full costs less.

    Attributes:
        method: The baselines are restrictions. "pooled" has Σ = 0, "independent" shares only the bias, and "reptile"
            takes the mean of past solutions as μ.
        noisy: Whether there is a noise variance to estimate. Classes have none.
    """

    method: str
    outputs: int
    size: int
    noisy: bool

    @property
    def shape(self) -> Shape:
        return len(_STRUCTURES[self.method]), self.outputs, self.size

    def _blank(self) -> _Memory:
        window = int(np.clip(_WINDOW_WORK / (self.outputs * self.size**3), *_WINDOW))
        shape, zero, gram = self.shape, np.zeros(()), (self.size + 1, self.size + 1)
        square = np.zeros((*shape, self.size))
        return _Memory(
            window=np.zeros((window, 1, self.outputs, *gram)),
            filled=zero,
            is_open=zero,
            open_rows=zero,
            rows=zero,
            retired=np.zeros((*shape[:2], *gram)),
            retired_moments=Moments(zero, square, square, np.zeros(shape)),
            spread=square,
            shared=np.ones((*shape[:2], 1)),
            losses=np.zeros((2, shape[0])),
            solutions=np.zeros(shape),
            tasks=zero,
        )

    def first_play(self) -> np.ndarray:
        """The prior for the first row, before any feature has varied."""
        return self._refit(self._blank(), np.zeros(self.size - 1, bool), np.zeros(self.shape[0])).point

    def init(self, setting: Setting) -> State:
        return State(setting.start, jax.tree.map(jax.numpy.zeros_like, self._blank()))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        assert isinstance(feedback, Evidence)
        memory, evidence = jax.tree.map(np.asarray, (state.memory, feedback))
        if not evidence.rows:  # no row had a target, so the units stay too
            return state
        memory = _converted(_entered(memory if memory.rows else self._blank(), evidence), evidence.boundary)
        return self._refit(memory, evidence.boundary.varying, evidence.posterior.log_weights)

    def _shared(self, memory: _Memory) -> np.ndarray:
        slopes = np.broadcast_to(memory.shared, (*self.shape[:2], self.size - 1))
        return np.concatenate([np.full_like(memory.shared, _FLAT if self.noisy else _LOG_ODDS), slopes], axis=-1)

    def _center(self, memory: _Memory, marginal: np.ndarray, varying: np.ndarray) -> _Center:
        """μ and σ², from the retired tasks and these others."""
        learned = np.r_[True, varying & (self.method != "independent")] & (self.method != "reptile")
        start = memory.solutions * (self.method == "reptile")
        prior = as_diagonal(self._shared(memory) * learned)
        mean, uncertainty, squares = variances.conditioned(start, prior, memory.retired + marginal.sum(axis=0))
        noise = variances.noise_variance(squares, float(memory.rows), 1 + varying.sum())
        return _Center(mean, uncertainty, noise if self.noisy else np.ones_like(noise))

    def _refit(self, memory: _Memory, varying: np.ndarray, log_weights: np.ndarray) -> State:
        grams = memory.window[len(memory.window) - int(memory.filled) :]
        for _ in range(_SWEEPS):
            spread, marginal = memory.spread, variances.marginalised(grams, memory.spread)
            center = self._center(memory, marginal, varying)
            seen = jax.tree.map(np.add, memory.retired_moments, variances.moments(marginal, spread, *center))
            memory = memory._replace(
                spread=variances.fit_spread(seen, _STRUCTURES[self.method], varying, center.noise),
                shared=variances.fit_shared(memory.shared, *center, varying),
            )

        squares, degrees = NOISE_DEGREES * center.noise[:, 0], NOISE_DEGREES + memory.open_rows
        if memory.is_open:  # its rows must count once: in the posterior, and not in the prior as well
            others = self._center(memory, marginal[:-1], varying)
            means, covariances, own = variances.conditioned(others.mean, others.uncertainty + memory.spread, grams[-1])
            belief = Belief(means, covariances, log_weights, 0 * log_weights, squares + own[:, 0], degrees)
            return State(flatten(belief), memory)
        belief = Belief(center.mean, center.uncertainty + memory.spread, *_log_weights(memory), squares, degrees)
        if len(grams) == len(memory.window):
            memory = _retired(memory, marginal[0], variances.moments(marginal[:1], spread, *center))
        return State(flatten(belief), memory)


def _log_weights(memory: _Memory) -> tuple[np.ndarray, np.ndarray]:
    """A belief's `log_weights` and `opening`: exponential weights on the losses, in units of the best mean loss."""
    rows = np.array([[memory.tasks], [memory.rows - memory.tasks]])
    excess = rows * divide(memory.losses, memory.losses.min(axis=1, keepdims=True))
    first, later = np.log(scipy.special.softmax(-_RATES * excess, axis=1) + _LEAST_WEIGHT)
    return later, first - later


def _entered(memory: _Memory, evidence: Evidence) -> _Memory:
    """With an episode's rows, as more of the open task or as a new one."""
    if not memory.is_open:
        window = np.concatenate([memory.window[1:], np.zeros_like(memory.window[:1])])
        memory = memory._replace(window=window, filled=memory.filled + 1, is_open=np.ones(()))
    window = np.concatenate([memory.window[:-1], memory.window[-1:] + evidence.gram])
    memory = memory._replace(
        window=window,
        losses=memory.losses + evidence.losses,
        rows=memory.rows + evidence.rows,
        open_rows=memory.open_rows + evidence.rows,
    )
    if not evidence.boundary.ends_task:
        return memory
    tasks = memory.tasks + 1
    share = (_RECENCY + 1) / (_RECENCY + tasks)
    return memory._replace(
        is_open=np.zeros(()),
        open_rows=np.zeros(()),
        solutions=memory.solutions + share * (evidence.posterior.means - memory.solutions),
        tasks=tasks,
    )


def _retired(memory: _Memory, marginal: np.ndarray, moments: Moments) -> _Memory:
    """Without the window's oldest task, which goes into the fixed sums."""
    kept = (1 - 1 / memory.tasks) ** _RECENCY
    sums = jax.tree.map(lambda old, new: kept * old + new, memory.retired_moments, moments)
    return memory._replace(filled=memory.filled - 1, retired=memory.retired + marginal, retired_moments=sums)


def _converted(memory: _Memory, boundary: Boundary) -> _Memory:
    """In the next episode's units. Σ is only the next sweep's start, and stays: its prior is in standard units."""
    rows = np.diag(np.r_[1, boundary.ratios])  # takes (1, features, target) to the new units
    rows[1:, 0] = boundary.shifts
    parameters = np.linalg.inv(rows[:-1, :-1]).T

    def covariance(matrices: np.ndarray) -> np.ndarray:
        return parameters @ matrices @ parameters.T

    moments = memory.retired_moments
    return memory._replace(
        window=rows @ memory.window @ rows.T,
        retired=rows @ memory.retired @ rows.T,
        retired_moments=moments._replace(squares=covariance(moments.squares), variances=covariance(moments.variances)),
        losses=memory.losses * boundary.ratios[-1] ** 2,
        solutions=(rows[-1, -1] * memory.solutions + rows[-1, :-1]) @ parameters.T,
    )
