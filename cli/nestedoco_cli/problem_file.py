"""Read a problem file."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np

import nestedoco as no
import nestedoco_control as nc
from nestedoco_cli.documents import Section, read_toml
from nestedoco_cli.tables import read_table

MAX_HORIZON = 1_000_000
MAX_MEMORY = 1000

_log = logging.getLogger(__name__)


@attrs.frozen(eq=False)
class LinearStudy:
    """A linear problem with its disturbances, the options that it gives `igpc`, and the files that it came from."""

    problem: nc.LinearProblem
    disturbances: np.ndarray
    options: dict[str, Any]
    sources: tuple[Path, ...]


@contextlib.contextmanager
def blaming(place: object) -> Iterator[None]:
    """Put the file's name before the library's own messages."""
    try:
        yield
    except no.InputError as error:
        raise no.InputError(f"{place}: {error}") from None


def _matrix(section: Section, key: str) -> np.ndarray:
    matrix = section.array(key)
    if matrix.ndim > 2:
        raise section.error(key, f"must be a matrix, a list of rows, but has shape {matrix.shape}")
    return matrix


def _vector(section: Section, key: str, size: int, default: float, *, infinite: bool = False) -> np.ndarray:
    vector = section.array(key, default, infinite)
    if vector.ndim and (vector.size != size or vector.size not in vector.shape):
        raise section.error(key, f"has shape {vector.shape}, but needs a list of {size}")
    return vector.ravel() + np.zeros(size)


def _box(section: Section, size: int) -> no.Box:
    section.allow("lower", "upper")
    lower, upper = (
        _vector(section, key, size, edge, infinite=True) for key, edge in (("lower", -np.inf), ("upper", np.inf))
    )
    try:
        return no.Box(lower, upper)
    except no.InputError as error:
        raise section.error("lower", f"and upper allow no action: {error}") from None


def _linear_problem(file: Section) -> nc.LinearProblem:
    model, cost, trials = (file.section(name) for name in ("model", "cost", "trials"))
    model.allow("A", "B", "x0")
    cost.allow("Q", "R", "x_ref", "u_ref")
    trials.allow("horizon")
    A, B, Q, R = _matrix(model, "A"), _matrix(model, "B"), _matrix(cost, "Q"), _matrix(cost, "R")
    dx, du = (len(matrix) if matrix.ndim else 1 for matrix in (A, R))
    horizon = trials.whole("horizon", least=1, most=MAX_HORIZON)
    with blaming(file.path):
        nc.LinearProblem(0 * A, B, nc.QuadraticCost(Q, R), 1)  # sizes first, so that no vector is blamed for them
    x0, x_ref, u_ref = (
        _vector(model, "x0", dx, 0),
        _vector(cost, "x_ref", dx, 0),
        _vector(cost, "u_ref", du, 0),
    )
    with blaming(file.path):
        return nc.LinearProblem(A, B, nc.QuadraticCost(Q, R, x_ref, u_ref), horizon, x0=x0)


def _disturbances(section: Section, problem: nc.LinearProblem) -> np.ndarray:
    section.allow("file", "columns", "E")
    columns, dx, horizon = section.texts("columns"), problem.dx, problem.horizon
    E = np.eye(dx) if "E" not in section and len(columns) == dx else _matrix(section, "E")
    if E.shape != (dx, len(columns)) and not (E.ndim < 2 and E.size == dx * len(columns) == max(dx, len(columns))):
        raise section.error(
            "E",
            f"has shape {E.shape}, but needs ({dx}, {len(columns)}): a row per state, an entry per column",
        )
    table = read_table(section.file("file"), columns)
    rows = table.matrix(columns)
    trials, left_over = divmod(len(rows), horizon)
    if not trials:
        raise no.InputError(f"{table.path} has {len(rows)} rows, but one trial needs {horizon} (the horizon)")
    if left_over:
        _log.warning(f"{table.path}: the last {left_over} rows do not fill a trial of {horizon}, and are left out")
    return rows[: trials * horizon].reshape(trials, horizon, -1) @ E.reshape(dx, -1).T


def read_linear_study(path: Path) -> LinearStudy:
    file = read_toml(path)
    file.allow("model", "cost", "trials", "disturbance", "plan", "feedback")
    problem, source = _linear_problem(file), file.section("disturbance")
    feedback = file.section("feedback", required=False)
    feedback.allow("memory", "bound")
    options = {
        "plan_set": _box(file.section("plan", required=False), problem.du),
        "memory": feedback.whole("memory", None, least=1, most=MAX_MEMORY),
        "bound": feedback.number("bound", None, least=0),
    }
    return LinearStudy(problem, _disturbances(source, problem), options, (path, source.file("file")))
