"""Print measurements as Markdown tables."""

import itertools
from collections.abc import Iterable

Row = dict[str, str]


def duration(seconds: float) -> str:
    value = float(f"{seconds:.3g}")
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{value * scale:.3g} {unit}"


def print_tables(rows: Iterable[Row]) -> None:
    """Print each row as it comes. A row with other columns starts a new table."""
    for columns, group in itertools.groupby(rows, key=tuple):
        print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
        for row in group:
            print(f"| {' | '.join(row.values())} |", flush=True)
