"""Read a user's table as rows of tasks."""

from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from nestedoco import InputError
from nestedoco_cli.reading.columns.features import Feature, describe, note_look_alikes
from nestedoco_cli.reading.columns.target import Target, describe_target
from nestedoco_cli.reading.tables import Table, read_table

MAX_FEATURES = 300


@attrs.frozen
class Schema:
    """Which columns a model reads, and how."""

    task: str
    target: Target
    columns: tuple[Feature, ...]

    @property
    def feature_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names]


@attrs.frozen(eq=False)
class TaskTable:
    """Each row's task, features and target, in the file's order and units. A missing target is NaN."""

    schema: Schema
    tasks: np.ndarray
    features: np.ndarray
    targets: np.ndarray

    def by_task(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """These rows, grouped, with the tasks in order of appearance."""
        groups: dict[str, list[int]] = {}
        for row in rows:
            groups.setdefault(self.tasks[row], []).append(row)
        return {name: np.array(group) for name, group in groups.items()}


def _encode(table: Table, schema: Schema, known_tasks: Sequence[str] = ()) -> TaskTable:
    tasks = table.texts(schema.task)
    note_look_alikes(table, schema.task, dict.fromkeys([*known_tasks, *tasks]))
    features = np.hstack([np.zeros((len(table), 0)), *(column.encode(table) for column in schema.columns)])
    return TaskTable(schema, np.array(tasks, object), features, schema.target.encode(table))


def read_task_table(
    path: Path, task: str, target: str, ignore: Sequence[str] = (), order: str | None = None, as_classes: bool = False
) -> TaskTable:
    """A table to learn from. Rows with no target have no say in how its columns are encoded."""
    table = read_table(path, [task, target])
    task, target = table.find(task), table.find(target)
    if task == target:
        raise InputError(f"--task and --target both name the column {task!r}")
    outcome = describe_target(table, target, as_classes)
    labelled = np.flatnonzero(~np.isnan(outcome.encode(table)))
    if len(labelled) < 2:
        raise InputError(
            f"{path} has {'one' if len(labelled) else 'no'} row with a target, which is too few to learn from"
        )
    left_out, columns = (task, target, *map(table.find, ignore)), []
    for name in table.names:
        if name not in left_out and (column := describe(table, name, labelled, order)):
            columns.append(column)
        if sum(len(column.feature_names) for column in columns) > MAX_FEATURES:
            raise InputError(f"{path} gives more than {MAX_FEATURES} features, the limit: leave some out with --ignore")
    return _encode(table, Schema(task, outcome, tuple(columns)))


def read_rows(path: Path, schema: Schema, known_tasks: Sequence[str], needs_target: bool) -> TaskTable:
    """A table to predict. It needs the model's task and feature columns, and may have any others."""
    needed = [schema.task, *(column.name for column in schema.columns), *[schema.target.name] * needs_target]
    return _encode(read_table(path, needed), schema, known_tasks)
