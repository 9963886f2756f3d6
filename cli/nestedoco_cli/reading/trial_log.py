"""A machine's log of one trial, and how to know it again."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from nestedoco import InputError
from nestedoco_cli.reading import numerals
from nestedoco_cli.reading.sheets import Row, Sheet, name_key, read_sheet
from nestedoco_cli.reading.tables import Table

_STEP = "step"
_SAMPLED_ROWS = 32
_MOST_DIGITS = 9  # a spreadsheet may keep no more of a longer number

_log = logging.getLogger(__name__)


@attrs.frozen(eq=False)
class TrialLog:
    """There is one more measurement than there are actions, or as many."""

    measurements: np.ndarray
    actions: np.ndarray

    def fingerprint(self) -> dict[str, Any]:
        """Some of its rows and its means, with how far rounding may have moved each."""
        rows = np.hstack([self.measurements[: len(self.actions)], self.actions])
        chosen, slack = np.unique(np.linspace(0, len(rows) - 1, _SAMPLED_ROWS).astype(int)), rounding(rows)
        values, slack = (np.vstack([table[chosen], table.mean(axis=0)]) for table in (rows, slack))
        return {"steps": len(rows), "values": values.tolist(), "slack": slack.tolist()}


def same_numbers(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether two fingerprints are of one log, even if it was saved again with fewer digits."""
    if one["steps"] != other["steps"]:
        return False
    return bool((np.abs(np.subtract(one["values"], other["values"])) <= np.maximum(one["slack"], other["slack"])).all())


def rounding(table: np.ndarray) -> np.ndarray:
    """Half a unit in the last place of each entry, going by the decimals and the digits that its column shows."""
    with np.errstate(all="ignore"):
        leading = np.where(table == 0, 0.0, 10 ** np.floor(np.log10(np.abs(table))))
        unit = np.zeros_like(table)
        for first in leading, np.broadcast_to(leading.max(axis=0), table.shape):  # fixed digits; fixed decimals
            for digits in range(_MOST_DIGITS, 0, -1):
                place = first * 10.0 ** (1 - digits)
                units = np.nan_to_num(table / place)
                fits = (np.abs(units - np.round(units)) < 1e-6).all(axis=0) | (digits == _MOST_DIGITS)
                unit = np.maximum(unit, place * fits)
    return 0.501 * unit


def _own_names(sheet: Sheet, names: Sequence[str]) -> list[str]:
    """A lone u1, x1 or y1 may go without its number."""
    header = set(map(name_key, sheet.header.cells))
    short = len(names) == 1 and names[0] in ("u1", "x1", "y1") and names[0] not in header and names[0][0] in header
    return [names[0][0]] if short else list(names)


def _table(path: Path, sheet: Sheet, actions: Sequence[str]) -> tuple[Table, bool]:
    """The table, and whether its last row has no actions. Those cells then hold zeros."""
    keys, width = set(map(name_key, actions)), len(sheet.header.cells)
    places = {k for k, name in enumerate(sheet.header.cells) if name_key(name) in keys}
    for index, (number, cells) in reversed(list(enumerate(sheet.body))):
        cells = cells + [""] * (width - len(cells))
        if any(map(numerals.is_number, cells)) and all(numerals.is_missing(cells[k]) for k in places):
            filled = Row(number, ["0" if k in places else cell for k, cell in enumerate(cells)])
            table = Table(path, sheet._replace(body=[*sheet.body[:index], filled, *sheet.body[index + 1 :]]))
            if len(table) and table.where(len(table) - 1, actions[0]).startswith(f"{sheet.source}: row {number},"):
                return table, True
            break
    return Table(path, sheet), False


def _check_steps(table: Table) -> None:
    """A row that was lost or moved would shift all that follows it."""
    if not table.has(_STEP) or not table.is_numeric(_STEP):
        return
    steps = table.numbers(_STEP)
    first = 1 if steps[0] == 1 else 0
    if (wrong := np.flatnonzero(steps != first + np.arange(len(steps)))).size:
        raise InputError(
            f"{table.where(wrong[0], _STEP)} holds {steps[wrong[0]]:g} where {first + wrong[0]} is due. "
            "A log needs one row for each step of one trial, in order"
        )


def read_log(path: Path, measurements: Sequence[str], actions: Sequence[str], horizon: int) -> TrialLog:
    """Row t holds what was measured at step t, and the action then applied. A last row may hold no action."""
    wanted = [*measurements, *actions]
    sheet = read_sheet(path, [*wanted, *(name[0] for name in wanted if name in ("u1", "x1", "y1"))])
    measurements, actions = _own_names(sheet, measurements), _own_names(sheet, actions)
    bare = Table(path, sheet._replace(body=[]))
    for name in *measurements, *actions:
        bare.find(name)
    table, unanswered = _table(path, sheet, actions)
    measured, applied = table.matrix(measurements), table.matrix(actions)
    if len(table) > horizon + 1:
        raise InputError(
            f"{sheet.source} has {len(table)} rows, but a trial has at most {horizon + 1}: "
            f"{horizon} steps, and the measurement after them. Give one trial at a time"
        )
    if (steps := min(len(table) - unanswered, horizon)) < 1:
        raise InputError(f"{sheet.source} holds no step of a trial below its header")
    _check_steps(table)
    if steps < horizon:
        _log.warning(f"{sheet.source} ends after {steps} of {horizon} steps, so it counts as a failed trial")
    return TrialLog(measured, applied[:steps])
