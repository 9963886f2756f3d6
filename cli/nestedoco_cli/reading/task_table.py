"""Read a user's table as a stream of regression tasks."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import attrs
import numpy as np

from nestedoco import InputError
from nestedoco_cli.reading.sheets import name_key
from nestedoco_cli.reading.tables import Table, read_table

MAX_FEATURES = 300
MAX_LEVELS = 50  # of a text column; rarer ones share the column's base level
_LARGEST_TARGET = 1e100

_log = logging.getLogger(__name__)


@attrs.frozen(eq=False)
class TaskTable:
    """Standardised features and raw targets, with each task's rows in the order of play."""

    feature_names: list[str]
    features: np.ndarray
    targets: np.ndarray
    rows_by_task: dict[str, np.ndarray]


def _note_look_alikes(table: Table, name: str, values: Iterable[str]) -> None:
    """They may be one value typed in two ways, or two codes, so they are neither merged nor passed over."""
    spellings: dict[str, str] = {}
    for value in values:
        if (first := spellings.setdefault(name_key(value).rstrip("."), value)) != value:
            _log.warning(
                f"{table.path}: {first!r:.60} and {value!r:.60} count as different values of the column {name!r}. "
                "If they are one, spell them alike"
            )
            return


def _encode(table: Table, name: str) -> dict[str, np.ndarray]:
    """A column as features. Only features are looked at here, so no target leaks into a prediction."""
    if not any(table.texts(name, allow_empty=True)):
        _log.warning(f"{table.path}: the column {name!r} is empty, and is left out")
        return {}
    if table.is_numeric(name):
        try:
            values = table.numbers(name)
        except InputError as error:
            raise InputError(f"{error}. To do without the column, pass it to --ignore") from None
        if values.min() == values.max():
            return {}
        values = values / np.abs(values).max()  # so that no square overflows
        return {name: (values - values.mean()) / values.std()}
    cells = np.array(table.texts(name, allow_empty=True), object)
    counts = Counter(cells)
    _note_look_alikes(table, name, counts)
    levels = [level for level, times in counts.most_common(MAX_LEVELS) if 1 < times < len(cells)]
    if len(levels) < len(counts) > 1:
        left = len(counts) - len(levels)
        _log.warning(f"{table.path}: {left} rare values of the text column {name!r} are not told apart")
    # Scaled as one column, so that a rare level is not blown up and many levels do not outweigh a number.
    indicators = np.array([cells == level for level in levels], float).reshape(len(levels), len(cells))
    indicators -= indicators.mean(axis=1, keepdims=True)
    return {
        f"{name}={level}": row / np.sqrt(indicators.var(axis=1).max())
        for level, row in zip(levels, indicators, strict=True)
    }


def read_task_table(path: Path, task: str, target: str, ignore: Sequence[str], seed: int | None) -> TaskTable:
    """Rows and tasks are shuffled by `seed`, or kept in the file's order if it is None."""
    table = read_table(path, [task, target])
    task, target = table.find(task), table.find(target)
    if task == target:
        raise InputError(f"--task and --target both name the column {task!r}")
    targets, names = table.numbers(target), table.texts(task)
    if (huge := np.flatnonzero(np.abs(targets) > _LARGEST_TARGET)).size:
        raise InputError(
            f"{table.where(huge[0], target)} holds {targets[huge[0]]:g}, whose square is too large to work with. "
            "If it stands for a missing value, delete the row"
        )
    if len(targets) < 2:
        raise InputError(f"{path} has one row, so there is nothing to predict it from")
    columns: dict[str, np.ndarray] = {}
    for name in table.names:
        if name not in (task, target, *map(table.find, ignore)):
            columns |= _encode(table, name)
        if len(columns) > MAX_FEATURES:
            raise InputError(f"{path} gives more than {MAX_FEATURES} features, the limit: leave some out with --ignore")

    groups: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        groups.setdefault(name, []).append(row)
    _note_look_alikes(table, task, groups)
    rows_by_task = {name: np.array(rows) for name, rows in groups.items()}
    if seed is not None:
        rng, labels = np.random.default_rng(seed), list(groups)
        rows_by_task = {labels[k]: rng.permutation(groups[labels[k]]) for k in rng.permutation(len(labels))}
    features = np.array(list(columns.values())).reshape(len(columns), len(targets)).T
    return TaskTable(list(columns), features, targets, rows_by_task)
