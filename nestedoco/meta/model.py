"""What meta-learning leaves: a start for new tasks, and a learner that knows how far to move from it."""

from collections.abc import Callable
from typing import Any

import attrs
import jax
import numpy as np

from nestedoco.game.episodes import as_data
from nestedoco.game.games import Game
from nestedoco.game.loop import NestedLoop
from nestedoco.learners.base import Learner, State
from nestedoco.learners.follow_the_regularised_leader import FollowTheRegularisedLeader
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.meta.game import MetaGame, Shifted
from nestedoco.meta.losses import LinearLoss, LogisticLoss, SquaredLoss
from nestedoco.meta.ridge import RidgeEnsemble, RidgeGame
from nestedoco.meta.spread import LearnedSpread
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import float64, snapshot
from nestedoco.sets.box import space_of
from nestedoco.support.archive import FilePath, load_archive, save_archive
from nestedoco.support.checks import InputError, real_array, require_function
from nestedoco.support.types import Array, Tree

Loss = Callable[[Tree, Tree], Array]

_KIND = "meta-learned model"
_LOSSES = {"squared": SquaredLoss(), "logistic": LogisticLoss()}


def as_task(task: Tree, loss: Loss, name: str) -> Tree:
    """A task's examples as arrays, along their first axis."""
    try:
        if isinstance(loss, LinearLoss) and isinstance(task, tuple | list) and len(task) == 2:
            features, targets = real_array(task[0], "the features"), real_array(task[1], "the targets")
            task = (
                features[:, None] if features.ndim == 1 else features,
                targets[:, 0] if targets.shape[1:] == (1,) else targets,
            )
        task = as_data(task, ["examples"])
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if isinstance(loss, LinearLoss):
        loss.check(task, name)
    return task


def weighted(task: Tree, persistent: bool) -> Tree:
    """A task as a game's data. Each task weighs the same, unless all are pooled into one."""
    length = len(jax.tree.leaves(task)[0])
    return task, np.full(length, 1.0 if persistent else 1 / length)


@attrs.frozen(eq=False)
class MetaModel:
    """A learned initialisation, ready for new tasks.

    Attributes:
        loss: loss(parameters, example).
        initial: The parameters that a new task starts from.
    """

    loss: Loss = attrs.field(converter=snapshot)
    initial: Tree
    _learner: Learner = attrs.field(repr=False)
    _state: State = attrs.field(repr=False)

    def _game(self) -> Game:
        space = space_of(self.initial)
        if isinstance(self._learner, RidgeEnsemble):
            return RidgeGame(space, space, np.eye(4)[3])
        return MetaGame(Shifted(self.loss), space, space)

    @float64
    def adapt(self, examples: Tree) -> Tree:
        """The parameters for a new task, after one pass over a few of its examples. The model is unchanged."""
        task = as_task(examples, self.loss, "the examples")
        if isinstance(self.loss, LinearLoss):
            self._check_features(task[0])
        x = unflatten(flatten(self.initial) - self._state.point, self.initial)
        loop = NestedLoop(self._game(), GradientDescent(0), self._learner, outer_start=x)
        loop.inner_state = self._state
        data = weighted(task, bool(getattr(self._learner, "persistent", False)))
        for example in zip(*jax.tree.leaves(data), strict=True):
            loop.step(jax.tree.unflatten(jax.tree.structure(data), example))
        return jax.tree.map(np.add, loop.x, loop.y)

    def predict(self, features: Any, examples: Tree = None) -> np.ndarray:
        """A built-in loss's predictions for rows of features, after adapting to any `examples` of their task."""
        if not isinstance(self.loss, LinearLoss):
            raise InputError("predict needs a built-in loss; with your own, apply your model to adapt(examples)")
        features = real_array(features, "features")
        features = features[:, None] if features.ndim == 1 and self.initial["weights"].size == 1 else features
        self._check_features(features)
        parameters = self.initial if examples is None else self.adapt(examples)
        return self.loss.link(parameters["bias"] + features @ parameters["weights"])

    def _check_features(self, features: np.ndarray) -> None:
        if features.shape[-1:] != self.initial["weights"].shape:
            raise InputError(
                f"the features have shape {features.shape}, but the model has {self.initial['weights'].size}"
            )

    def save(self, path: FilePath) -> None:
        """Write the model atomically, in a versioned file without pickle."""
        header = {
            "loss": next((name for name, loss in _LOSSES.items() if loss == self.loss), None),
            "learner": type(self._learner).__name__,
            "shapes": [np.shape(leaf) for leaf in jax.tree.leaves(self.initial)],
        }
        numbers = jax.tree.leaves((self._learner if header["learner"] in _LEARNERS else None, self._state))
        arrays = {f"learner_{k}": leaf for k, leaf in enumerate(numbers)}
        save_archive(path, _KIND, header, {"initial": flatten(self.initial), **arrays})

    @classmethod
    @float64
    def load(
        cls, path: FilePath, *, loss: Loss | None = None, like: Tree = None, inner: Learner | None = None
    ) -> "MetaModel":
        """Read a saved model. Code is not saved, so what was your own must be given again.

        Args:
            path: The file.
            loss: The loss, unless it was a built-in one.
            like: Parameters of the model's form, unless the loss was a built-in one or they are one array.
            inner: The inner learner, unless it was the default.
        """
        header, arrays = load_archive(path, _KIND)
        loss, initial = _LOSSES.get(header["loss"], loss), arrays.pop("initial")
        if loss is None:
            raise InputError(f"{path} was trained with a loss of your own: give it as loss=")
        require_function(loss, "the loss", "parameters", "example")
        if like is None:
            built_in = {"bias": 0.0, "weights": initial[1:]}
            like = built_in if isinstance(loss, LinearLoss) else np.zeros(header["shapes"][0])
        if [list(np.shape(leaf)) for leaf in jax.tree.leaves(like)] != header["shapes"]:
            raise InputError(f"{path} holds parameters of shapes {header['shapes']}: give such a pytree as like=")
        known = _LEARNERS.get(header["learner"])
        if known is None and type(inner).__name__ != header["learner"]:
            raise InputError(f"{path} was trained with the inner learner {header['learner']}: give it as inner=")
        model = cls(loss, unflatten(initial, like), known or inner, State(initial))  # type: ignore[arg-type]
        blank = NestedLoop(model._game(), GradientDescent(0), model._learner).inner_state
        numbers = [arrays[f"learner_{k}"] for k in range(len(arrays))]
        learner, state = jax.tree.unflatten(jax.tree.structure((known, blank)), numbers)
        return attrs.evolve(model, learner=learner or model._learner, state=state)


_LEARNERS: dict[str, Learner] = {
    "LearnedSpread": LearnedSpread(FollowTheRegularisedLeader(scale=1), np.False_),
    "RidgeEnsemble": RidgeEnsemble(np.False_),
}
