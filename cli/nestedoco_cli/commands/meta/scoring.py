"""Predictions of a table's rows, as columns and as scores."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import nestedoco as no
from nestedoco.meta.model import predict_in_turn
from nestedoco_cli.reading.task_table import TaskTable
from nestedoco_cli.report import aligned

PREDICTIONS = "predictions.csv"


class Predicted(NamedTuple):
    """One method's predictions: numbers, chances of the second class, or each class's chance.

    Attributes:
        rows: Of the table.
        losses: NaN for a row that is not scored.
        intervals: For a number, (rows, 2).
    """

    rows: np.ndarray
    values: np.ndarray
    losses: np.ndarray
    intervals: np.ndarray | None

    @property
    def chances(self) -> np.ndarray:
        """For a class, (classes, rows)."""
        return self.values.T if self.values.ndim > 1 else np.array([1 - self.values, self.values])


def predict_rows(
    model: no.MetaModel, examples: tuple[np.ndarray, ...], table: TaskTable, rows: np.ndarray
) -> Predicted:
    """Rows of one task, after its examples. Each is predicted before its target, if it has one, is learned."""
    loss, targets, shown = table.schema.target.loss, table.targets[rows], len(examples[1])
    scores, intervals = predict_in_turn(
        model, np.vstack([examples[0], table.features[rows]]), np.r_[examples[1], targets]
    )
    scores, intervals = scores[shown:], None if intervals is None else intervals[shown:]
    losses = np.where(np.isnan(targets), np.nan, loss.of_scores(scores, np.nan_to_num(targets)))
    return Predicted(rows, loss.link(scores), losses, intervals)


def columns(table: TaskTable, methods: Mapping[str, Predicted]) -> dict[str, Any]:
    """Those of the table of predictions. Intervals and each class's chance are the nested method's."""
    nested, classes = methods["nested"], table.schema.target.classes
    targets: Any = table.targets[nested.rows]
    values = {method: predicted.values for method, predicted in methods.items()}
    if nested.intervals is not None:
        details = dict(
            zip(("lower", "upper"), np.where(np.isfinite(nested.intervals), nested.intervals, np.nan).T, strict=True)
        )
    else:
        details = {f"p({label})": chance for label, chance in zip(classes, nested.chances, strict=True)}
        targets = [None if np.isnan(target) else classes[int(target)] for target in targets]
    if len(classes) > 2:
        values = {method: np.array(classes, object)[chances.argmax(axis=1)] for method, chances in values.items()}
    return {"task": table.tasks[nested.rows], "row": nested.rows + 1, "target": targets, **values, **details}


def _squared_error(predicted: Predicted, targets: np.ndarray) -> float:
    """For classes, Brier's score."""
    scored = ~np.isnan(predicted.losses)
    values, targets = predicted.values[scored], targets[predicted.rows[scored]]
    truth = targets if values.ndim == 1 else np.eye(values.shape[1])[targets.astype(int)]
    return float(np.sum((values - truth) ** 2) / len(values))


def scores(table: TaskTable, methods: Mapping[str, Predicted]) -> tuple[dict[str, Any], list[str]]:
    """Values for the summary, and lines for people."""
    nested, classes = methods["nested"], table.schema.target.classes
    targets, scored = table.targets[nested.rows], ~np.isnan(nested.losses)
    values: dict[str, Any] = {"without_target": int(np.isnan(targets).sum())} | (
        {"classes": classes} if classes else {}
    )
    lines = [f"Predicted {values['without_target']} rows that have no target"] if values["without_target"] else []
    if len(classes) == 2:
        lines.append(f"Predictions are the chance of {classes[1]!r}")
    if not scored.any():
        return values, lines
    values["mse"] = {method: _squared_error(predicted, table.targets) for method, predicted in methods.items()}
    if nested.intervals is None:
        values["log_loss"] = {method: float(np.nanmean(predicted.losses)) for method, predicted in methods.items()}
        rows = [(method, values["log_loss"][method], values["mse"][method]) for method in methods]
        return values, lines + aligned([("method", "log loss", "Brier score"), *rows])
    lines += aligned([("method", "mean squared error"), *values["mse"].items()])
    lower, upper = nested.intervals.T
    if (bounded := scored & np.isfinite(lower)).any():
        values["coverage"] = float(np.mean(((lower <= targets) & (targets <= upper))[bounded]))
        lines.append(f"The nested method's 90% intervals hold {values['coverage']:.1%} of the targets")
    return values, lines
