"""What a subcommand has to say."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from nestedoco import Status
from nestedoco_cli.output import Output

SUMMARY = "summary.json"


@attrs.frozen
class Report:
    """The values for `--json`, the text for people, and a status if the work can end unfinished."""

    values: Mapping[str, Any]
    text: str
    status: Status | None = None


def conclude(output: Output, values: Mapping[str, Any], lines: Iterable[str], status: Status | None = None) -> Report:
    """Save the values beside the other results, and end the text with where they all are."""
    if status is not None:
        values = {**values, "status": status.code, "message": status.message}
    output.json(SUMMARY, values)
    wrote = f"Wrote {', '.join(path.name for path in output.written)} in {output.directory}"
    return Report(values, "\n".join([*lines, "", wrote]), status)


def aligned(rows: Iterable[Sequence[object]], *, numbers_right: bool = True) -> list[str]:
    """Rows as lines of aligned columns. Numbers get four significant digits."""
    cells = [[_show(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if k and numbers_right else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    ]


def _show(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e4 <= abs(cell) < 1e7 else f"{cell:.4g}"
    return "-" if cell is None else str(cell)


def numbered(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Table columns from an array with a row per step: u1, u2, … for vectors, K1_1, K1_2, … for matrices."""
    return {
        prefix + "_".join(str(i + 1) for i in index): values[(slice(None), *index)]
        for index in np.ndindex(values.shape[1:])
    }
