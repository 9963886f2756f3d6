"""What meta-learning leaves: a start for new tasks, and a way to move from it."""

from typing import Any

import attrs
import jax
import numpy as np

from nestedoco.learners.base import Learner
from nestedoco.meta import format_1
from nestedoco.meta.adapter import Adapter
from nestedoco.meta.descent.adapter import OUR_LEARNERS, DescentAdapter
from nestedoco.meta.losses import LinearLoss, LogisticLoss, SoftmaxLoss, SquaredLoss
from nestedoco.meta.ridge.adapter import RidgeAdapter
from nestedoco.meta.ridge.intervals import LEVEL
from nestedoco.meta.tasks import Loss, as_task
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import float64, snapshot
from nestedoco.support.archive import FilePath, load_archive, save_archive
from nestedoco.support.checks import InputError, number, real_array, require_function
from nestedoco.support.types import Tree

KIND = "meta-learned model"
_LOSS_NAMES: dict[type, str] = {SquaredLoss: "squared", LogisticLoss: "logistic", SoftmaxLoss: "softmax"}
_ADAPTERS = {
    adapter.name: adapter
    for adapter in (RidgeAdapter(), *map(DescentAdapter, OUR_LEARNERS.values()), *format_1.ADAPTERS)
}


@attrs.frozen(eq=False)
class MetaModel:
    """A learned initialisation, ready for new tasks.

    Attributes:
        loss: loss(parameters, example).
        initial: The parameters that a new task starts from, in the data's units.
    """

    loss: Loss = attrs.field(converter=snapshot)
    initial: Tree
    _learner: Adapter = attrs.field(repr=False)
    _state: Tree = attrs.field(repr=False)

    @float64
    def adapt(self, examples: Tree) -> Tree:
        """The parameters for a new task, from a few of its examples. The model is unchanged."""
        return self._learner.adapt(self.loss, self._state, self.initial, self._task(examples))

    @float64
    def predict(self, features: Any, examples: Tree = None) -> np.ndarray:
        """A built-in loss's predictions for rows of features, after adapting to any `examples` of their task."""
        if not isinstance(self.loss, LinearLoss):
            raise InputError("predict needs a built-in loss; with your own, apply your model to adapt(examples)")
        rows, shape = self._rows(features)
        task = None if examples is None else self._task(examples)
        scores = self._learner.scores(self.loss, self._state, self.initial, rows, task)
        return self.loss.link(scores).reshape(shape + self.loss.score_shape)[()]

    @float64
    def interval(self, features: Any, examples: Tree = None, *, level: float = LEVEL) -> np.ndarray:
        """Prediction intervals around `predict`, (rows, 2). The model must be `meta_ridge`'s, with the squared loss.

        Args:
            features: Rows of them.
            examples: Of their task, if there are any.
            level: The chance that a target falls inside. An interval is infinite if too few errors were seen to tell.
        """
        if not isinstance(self.loss, SquaredLoss):
            raise InputError("intervals need the squared loss")
        if number(level, "level", positive=True) >= 1:
            raise InputError(f"level must be below 1, such as 0.9, not {level}")
        rows, shape = self._rows(features)
        task = None if examples is None else self._task(examples)
        return self._learner.interval(self.loss, self._state, rows, task, level).reshape(*shape, 2)

    def _task(self, examples: Tree) -> Tree:
        task = as_task(examples, self.loss, "the examples")
        if isinstance(self.loss, LinearLoss):
            self._rows(task[0])
        return task

    def _rows(self, features: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        """The features as a matrix, and the shape that their rows came in."""
        features, size = real_array(features, "features"), len(self.initial["weights"])
        features = features[:, None] if features.ndim == 1 and size == 1 else features
        if features.shape[-1:] != (size,):
            raise InputError(f"the features have shape {features.shape}, but the model has {size}")
        return features.reshape(int(np.prod(features.shape[:-1])), size), features.shape[:-1]

    def save(self, path: FilePath) -> None:
        """Write the model atomically, in a versioned file without pickle."""
        save_archive(path, KIND, *to_archive(self))

    @classmethod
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
        return from_archive(path, *load_archive(path, KIND), loss, like, inner)


@float64
def predict_in_turn(model: MetaModel, features: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, Any]:
    """Scores and any intervals of one task's rows, by a model of `meta_ridge`. It learns each target but NaN."""
    forecast = model._state.play(model.loss, features, targets)[1]
    return forecast.score, model._state.bounds(forecast, LEVEL) if isinstance(model.loss, SquaredLoss) else None


def to_archive(model: MetaModel) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A file's header and arrays."""
    header = {
        "loss": _LOSS_NAMES.get(type(model.loss)),
        "learner": model._learner.name,
        "shapes": [np.shape(leaf) for leaf in jax.tree.leaves(model.initial)],
        "from_format_1": isinstance(model._learner, format_1.OldDescent),
    }
    arrays = {f"learner_{k}": leaf for k, leaf in enumerate(jax.tree.leaves(model._state))}
    return header, {"initial": flatten(model.initial), **arrays}


@float64
def from_archive(
    path: FilePath,
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    loss: Loss | None = None,
    like: Tree = None,
    inner: Learner | None = None,
) -> MetaModel:
    """Undo `to_archive`. The last three arguments are those of `MetaModel.load`."""
    shapes = header["shapes"]
    for kind, name in _LOSS_NAMES.items():
        loss = kind(*shapes[0]) if name == header["loss"] else loss  # the bias has an entry for each class
    if loss is None:
        raise InputError(f"{path} was trained with a loss of your own: give it as loss=")
    require_function(loss, "the loss", "parameters", "example")
    if like is None:
        built_in = {"bias": np.zeros(shapes[0]), "weights": np.zeros(shapes[-1])}
        like = built_in if isinstance(loss, LinearLoss) else np.zeros(shapes[0])
    if [list(np.shape(leaf)) for leaf in jax.tree.leaves(like)] != shapes:
        raise InputError(f"{path} holds parameters of shapes {shapes}: give such a pytree as like=")
    if (adapter := _ADAPTERS.get(header["learner"])) is None:
        if inner is None or type(inner).__name__ != header["learner"]:
            raise InputError(f"{path} was trained with the inner learner {header['learner']}: give it as inner=")
        adapter = format_1.OldDescent(inner) if header.get("from_format_1", True) else DescentAdapter(inner)
    loss, initial = snapshot(loss), unflatten(arrays["initial"], like)
    structure: Any = jax.tree.structure(adapter.blank(loss, initial))
    numbers = [arrays[f"learner_{k}"] for k in range(sum(name.startswith("learner_") for name in arrays))]
    if len(numbers) != structure.num_leaves:
        raise InputError(f"{path} does not hold the state of this {adapter.name}: it is damaged, or inner= differs")
    return MetaModel(loss, initial, adapter, structure.unflatten(numbers))
