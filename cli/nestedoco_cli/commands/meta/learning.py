"""Learn from a table with every method, and save the nested one's model."""

import argparse

import numpy as np

import nestedoco as no
from nestedoco.meta.loop import joined
from nestedoco.meta.result import METHODS
from nestedoco.numerics.tracing import take
from nestedoco.support.progress import track
from nestedoco_cli.commands.meta import figures, scoring
from nestedoco_cli.commands.meta.saved import Examples, TableModel
from nestedoco_cli.commands.meta.scoring import PREDICTIONS, Predicted, predict_rows
from nestedoco_cli.output import Output
from nestedoco_cli.reading.task_table import TaskTable, read_task_table
from nestedoco_cli.report import SUMMARY, Report, conclude

_MODEL, _FIGURE = "model.npz", "meta.png"


def order_of_play(table: TaskTable, seed: int | None) -> dict[str, np.ndarray]:
    """Each task's rows: all, in the file's order; or with a seed, those that have a target, shuffled."""
    if seed is None:
        return table.by_task(np.arange(len(table.targets)))
    groups, rng = table.by_task(np.flatnonzero(~np.isnan(table.targets))), np.random.default_rng(seed)
    names = list(groups)
    return {names[k]: rng.permutation(groups[names[k]]) for k in rng.permutation(len(names))}


def _run(table: TaskTable, plan: dict[str, np.ndarray]) -> tuple[dict[str, no.MetaResult], no.Status | None]:
    """Each method's result. An interruption keeps the finished methods, or else the first one's tasks."""
    tasks = [(table.features[rows], np.ma.masked_invalid(table.targets[rows])) for rows in plan.values()]
    results: dict[str, no.MetaResult] = {}
    for method in METHODS:
        try:
            result = no.meta_ridge(tasks, method=method, loss=table.schema.target.loss)
        except KeyboardInterrupt:
            if not results:
                raise
            return results, no.Status(False, "interrupted", f"Interrupted before any task of the {method} method.")
        if result.status.code == "interrupted":
            return results or {method: result}, result.status
        if not result.status.ok:
            raise no.DivergedError(result.status.message)
        results[method] = result
    return results, None


def _predicted(
    result: no.MetaResult, table: TaskTable, played: np.ndarray, known: dict[str, Examples], left: np.ndarray
) -> Predicted:
    """The rows that were played, and then those `left`, which have no target."""
    assert result.predictions is not None
    intervals = None if result.intervals is None else joined(result.intervals)
    whole = Predicted(played, joined(result.predictions), joined(result.losses), intervals)
    # The first target has nothing to be predicted from, and nor has any row before it.
    parts = [take(whole, slice(np.argmax(~np.isnan(whole.losses)) + 1, None))]
    nothing = table.features[:0], table.targets[:0]
    for name, rows in track(table.by_task(left).items(), "tasks to predict", None):
        parts.append(predict_rows(result.model, known.get(name, nothing), table, rows))
    return joined(parts)


def learn(arguments: argparse.Namespace) -> Report:
    table = read_task_table(
        arguments.data, arguments.task, arguments.target, arguments.ignore, arguments.dates, arguments.classes
    )
    output = Output(arguments.out, [arguments.data])
    output.claim(PREDICTIONS, _FIGURE, _MODEL, SUMMARY)
    seed = None if arguments.keep_order else arguments.seed
    plan = order_of_play(table, seed)
    results, status = _run(table, plan)

    played = np.concatenate(list(plan.values())[: len(results["nested"].losses)])
    learned = played[~np.isnan(table.targets[played])]
    if len(learned) < 2:
        raise KeyboardInterrupt
    known = {name: (table.features[rows], table.targets[rows]) for name, rows in table.by_task(learned).items()}
    TableModel(results["nested"].model, table.schema, known).save(output.directory / _MODEL)
    output.written.append(output.directory / _MODEL)

    # Rows with no target that were not played, or came before every target, are predicted by the finished models.
    left = np.setdiff1d(np.flatnonzero(np.isnan(table.targets)), played[np.argmax(played == learned[0]) :])
    methods = {method: _predicted(result, table, played, known, left) for method, result in results.items()}
    output.table(PREDICTIONS, scoring.columns(table, methods))
    losses = {method: each.losses[~np.isnan(each.losses)] for method, each in methods.items()}
    output.figure(_FIGURE, figures.learning_curves(losses, [len(y) for _, y in known.values()], table.schema.target))

    rows, features = np.union1d(played, left), table.schema.feature_names
    values, lines = scoring.scores(table, methods)
    values |= {"tasks": len(set(table.tasks[rows])), "rows": len(rows), "features": features, "seed": seed}
    return conclude(
        output, values, [f"{values['tasks']} tasks, {len(rows)} rows, {len(features)} features", *lines], status
    )
