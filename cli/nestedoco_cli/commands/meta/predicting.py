"""Predict a table from a saved model, for tasks that it knows and new ones."""

import argparse
import logging

import attrs
import numpy as np

import nestedoco as no
from nestedoco.meta.loop import joined
from nestedoco.numerics.tracing import take
from nestedoco.support.progress import track
from nestedoco_cli.commands.meta import figures, scoring
from nestedoco_cli.commands.meta.saved import Examples, TableModel
from nestedoco_cli.commands.meta.scoring import PREDICTIONS, Predicted, predict_rows
from nestedoco_cli.output import Output
from nestedoco_cli.reading.columns.features import Quantity
from nestedoco_cli.reading.task_table import Schema, TaskTable, read_rows
from nestedoco_cli.report import SUMMARY, Report, conclude

_FIGURE = "predictions.png"

_log = logging.getLogger(__name__)


def _schema(saved: Schema, arguments: argparse.Namespace) -> Schema:
    """The model's, with this table's names for the task and the target, and its order of dates."""
    if arguments.ignore or arguments.classes:
        raise no.InputError(
            "--ignore and --classes are for learning: a saved model reads the columns that it learned on"
        )
    columns = tuple(
        attrs.evolve(column, order=arguments.dates or column.order) if isinstance(column, Quantity) else column
        for column in saved.columns
    )
    return Schema(
        arguments.task or saved.task, attrs.evolve(saved.target, name=arguments.target or saved.target.name), columns
    )


def _repeats(examples: Examples, table: TaskTable, rows: np.ndarray) -> np.ndarray:
    """Those rows that are the model's own examples again, if the table has them all, as when rows are appended."""
    waiting: dict[bytes, list[int]] = {}
    for row in rows[::-1]:
        waiting.setdefault(np.r_[table.features[row], table.targets[row]].tobytes(), []).append(row)
    try:
        return np.array([waiting[example.tobytes()].pop() for example in np.column_stack(examples)], int)
    except (KeyError, IndexError):
        return rows[:0]


def predict(arguments: argparse.Namespace) -> Report:
    saved = TableModel.load(arguments.model)
    table = read_rows(arguments.data, _schema(saved.schema, arguments), list(saved.known), bool(arguments.target))
    output = Output(arguments.out, [arguments.data, arguments.model])
    output.claim(PREDICTIONS, _FIGURE, SUMMARY)

    groups, nothing = table.by_task(np.arange(len(table.targets))), (table.features[:0], table.targets[:0])
    repeats = joined(_repeats(saved.known.get(name, nothing), table, rows) for name, rows in groups.items())
    if repeats.size:
        _log.warning(
            f"{repeats.size} rows are those that the model learned from; they are not learned again, or scored"
        )
    fresh = attrs.evolve(
        table, targets=np.where(np.isin(np.arange(len(table.targets)), repeats), np.nan, table.targets)
    )

    parts: list[Predicted] = []
    for name, rows in track(groups.items(), "tasks", None):
        rows = rows if arguments.keep_order else rows[np.argsort(np.isnan(fresh.targets[rows]), kind="stable")]
        parts.append(predict_rows(saved.model, saved.known.get(name, nothing), fresh, rows))
    predicted = joined(parts)
    predicted = take(predicted, np.argsort(predicted.rows))

    is_known = [name in saved.known for name in table.tasks]
    output.table(PREDICTIONS, scoring.columns(table, {"nested": predicted}) | {"known_task": list(map(int, is_known))})
    output.figure(_FIGURE, figures.predictions(table, predicted))
    values, lines = scoring.scores(table, {"nested": predicted})
    values |= {"tasks": len(groups), "new_tasks": len(groups.keys() - saved.known.keys()), "rows": len(is_known)}
    return conclude(
        output, values, ["{tasks} tasks, of which {new_tasks} are new; {rows} rows".format(**values), *lines]
    )
