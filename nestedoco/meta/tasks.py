"""Check users' tasks."""

from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np

from nestedoco.game.episodes import as_data
from nestedoco.meta.losses import LinearLoss
from nestedoco.support.checks import InputError, real_array, require_function
from nestedoco.support.types import Array, Tree

Loss = Callable[[Tree, Tree], Array]

LARGEST = 1e100  # of a feature or a target, so that sums of their squares stay finite


def length_of(task: Tree) -> int:
    return len(jax.tree.leaves(task)[0])


def as_task(task: Tree, loss: Loss, name: str, *, masks: bool = False) -> Tree:
    """A task's examples as arrays, along their first axis. With `masks`, a masked target becomes NaN."""
    masked = None
    try:
        if isinstance(loss, LinearLoss) and isinstance(task, tuple | list) and len(task) == 2:
            features, targets = task
            if masks and np.ma.is_masked(targets):
                masked, targets = targets.mask.ravel(), targets.filled(0)
            features, targets = real_array(features, "the features"), real_array(targets, "the targets")
            task = (
                features[:, None] if features.ndim == 1 else features,
                targets[:, 0] if targets.shape[1:] == (1,) else targets,
            )
        task = as_data(task, ["examples"])
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if isinstance(loss, LinearLoss):
        loss.check(task, name)
        if (largest := max(np.abs(part).max(initial=0) for part in task)) > LARGEST:
            raise InputError(f"{name} holds a number of size {largest:g}, whose square is too large to work with")
    return task if masked is None else (task[0], np.where(masked, np.nan, task[1]))


def as_tasks(tasks: Iterable[Tree], loss: Loss, *, masks: bool = False) -> list[Tree]:
    if not callable(loss) or isinstance(loss, type):
        raise InputError(f"the loss must be a function loss(parameters, example) or SquaredLoss(), not {loss!r:.80}")
    require_function(loss, "the loss", "parameters", "example")
    if not isinstance(tasks, Iterable) or isinstance(tasks, Mapping) or hasattr(tasks, "columns"):
        raise InputError(f"tasks must be a list with an entry for each task, but its type is {type(tasks).__name__}")
    tasks = [as_task(task, loss, f"task {k}", masks=masks) for k, task in enumerate(tasks)]
    if not tasks:
        raise InputError("there are no tasks")
    forms = [jax.tree.map(lambda leaf: leaf.shape[1:], task) for task in tasks]
    for k, form in enumerate(forms):
        if form != forms[0]:
            raise InputError(f"task {k} has examples of shape {form}, but task 0 has {forms[0]}")
    return tasks
