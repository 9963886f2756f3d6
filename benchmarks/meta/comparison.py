"""The command beside mixed models, on the same rows in the same order."""

import contextlib
import csv
import io
import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nestedoco as no
from benchmarks.contest import DisagreementError
from benchmarks.meta import mixed
from benchmarks.meta.tables import Source
from benchmarks.report import Row
from nestedoco_cli.commands.meta.learning import order_of_play
from nestedoco_cli.main import main
from nestedoco_cli.reading.task_table import read_task_table

_MOST_SLOPES = 10  # with more, maximising the likelihood over random slopes takes hours
_SHOTS = 2


class Case(NamedTuple):
    source: Source
    path: Path
    seed: int

    def tasks(self, *, standardised: bool = True) -> list[mixed.Task]:
        """As the command plays them. The mixed models get a column of ones, and the whole table's scales."""
        table = read_task_table(self.path, *self.source[1:])
        design = table.features
        if standardised:
            design = np.column_stack([np.ones(len(design)), (design - design.mean(axis=0)) / design.std(axis=0)])
        return [(design[rows], table.targets[rows]) for rows in order_of_play(table, self.seed).values()]

    def run(self, out: Path) -> tuple[dict, np.ndarray, float]:
        """The command's summary, its nested predictions from the second row on, and its CPU time."""
        source, start = self.source, time.process_time()
        arguments = [self.path, "--task", source.task, "--target", source.target, "--seed", self.seed, "--out", out]
        with contextlib.redirect_stdout(io.StringIO()):
            if main(["meta", *map(str, arguments), *(f"--ignore={name}" for name in source.ignore)]):
                raise DisagreementError(f"the command failed on {source.name}")
        seconds = time.process_time() - start
        with (out / "predictions.csv").open(encoding="utf-8-sig") as file:
            predictions = [float(row["nested"]) for row in csv.DictReader(file) if row["target"]]
        return json.loads((out / "summary.json").read_text()), np.array(predictions), seconds


def _targets(tasks: list[mixed.Task], skipped: int = 0) -> np.ndarray:
    return np.concatenate([targets[skipped:] for _, targets in tasks])


def regression(case: Case, out: Path) -> Row:
    tasks, (summary, ours, seconds) = case.tasks(), case.run(out)
    targets = _targets(tasks[mixed.FIRST_SCORED :])
    structures = list(mixed.STRUCTURES)[: None if tasks[0][0].shape[1] <= _MOST_SLOPES else 1]
    theirs = {name: mixed.online(tasks, name) for name in structures} | {"with priors": mixed.online_with_priors(tasks)}
    errors = {name: np.mean((np.concatenate(parts) - targets) ** 2) for name, parts in theirs.items()}
    error = np.mean((ours[-len(targets) :] - targets) ** 2)
    return {
        "Table": case.source.name,
        "nested": f"{error:.4g}",
        **{name: f"{errors[name]:.4g}" if name in errors else "-" for name in (*mixed.STRUCTURES, "with priors")},
        "Ratio to the best": f"{error / min(errors.values()):.3f}",
        "Coverage": f"{summary['coverage']:.1%}",
        "CPU": f"{seconds:.1f} s",
    }


def _log_loss(chances: np.ndarray, targets: np.ndarray) -> str:
    return f"{-np.mean(np.log(np.where(targets, chances, 1 - chances))):.3f}"


def yes_or_no(case: Case, out: Path) -> Iterator[Row]:
    """Online; and after two rows of each of the last third of the tasks, with the others learned."""
    tasks, raw = case.tasks(), case.tasks(standardised=False)
    targets, cut = _targets(tasks[mixed.FIRST_SCORED :]), 2 * len(tasks) // 3
    yield {
        case.source.name: "Online",
        "meta_ridge": _log_loss(case.run(out)[1][-len(targets) :], targets),
        "meta_learn": _log_loss(
            np.concatenate(no.meta_learn(no.LogisticLoss(), raw).predictions)[-len(targets) :], targets
        ),
        "Random intercept": _log_loss(np.concatenate(mixed.online_logistic(tasks)), targets),
    }
    row, targets, fit = (
        {case.source.name: "After two rows"},
        _targets(tasks[cut:], _SHOTS),
        mixed.fit_logistic(tasks[:cut]),
    )
    for learn in no.meta_ridge, no.meta_learn:
        model = learn(tasks=raw[:cut], loss=no.LogisticLoss()).model
        chances = [model.predict(x[_SHOTS:], (x[:_SHOTS], y[:_SHOTS])) for x, y in raw[cut:]]
        row[learn.__name__] = _log_loss(np.concatenate(chances), targets)
    chances = [mixed.predict_logistic(fit, task, _SHOTS)[_SHOTS:] for task in tasks[cut:]]
    yield row | {"Random intercept": _log_loss(np.concatenate(chances), targets)}


def _agreeing(name: str, ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> Row:
    if not (difference := np.abs(ours - theirs).max() / np.abs(theirs).max()) < tolerance:
        raise DisagreementError(f"the mixed model with {name} differs from statsmodels by {difference:.1e}")
    return {"Mixed model": name, "Difference from statsmodels": f"{difference:.0e}"}


def check_baselines(numbers: Case, answers: Case) -> Iterator[Row]:
    """Fits to whole tables. A linear one's last row of each task is predicted from that task's others, too."""
    from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM
    from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

    def stacked(tasks: list[mixed.Task]) -> tuple[np.ndarray, ...]:
        groups = np.repeat(np.arange(len(tasks)), [len(targets) for _, targets in tasks])
        return _targets(tasks), np.concatenate([design for design, _ in tasks]), groups

    tasks = numbers.tasks()
    shorter, size = [(design[:-1], targets[:-1]) for design, targets in tasks], tasks[0][0].shape[1]
    targets, design, groups = stacked(shorter)
    for name in mixed.STRUCTURES:
        random = 1 if name == "intercept" else size
        diagonal = MixedLMParams.from_components(np.ones(size), np.eye(size))
        with warnings.catch_warnings(action="ignore"):
            fit = MixedLM(targets, design, groups, design[:, :random]).fit(free=diagonal if name == "slopes" else None)
        rows, model = [task[0][-1] for task in tasks], mixed.fit(shorter, name)
        theirs = [row @ fit.fe_params + row[:random] @ np.asarray(fit.random_effects[k]) for k, row in enumerate(rows)]
        yield _agreeing(name, np.array([mixed.predict(model, task)[-1] for task in tasks]), np.array(theirs), 1e-3)

    tasks = [(design[:, :2], targets) for design, targets in answers.tasks()]
    targets, design, groups = stacked(tasks)
    fit = BinomialBayesMixedGLM(targets, design, np.eye(len(tasks))[groups], np.zeros(len(tasks), int)).fit_vb()
    # Theirs is a variational approximation.
    yield _agreeing("logistic intercept", mixed.fit_logistic(tasks), np.r_[fit.fe_mean, np.exp(fit.vcp_mean)], 0.05)
