"""Real tables of tasks, from R's packages by way of `pydataset`."""

from typing import NamedTuple


class Source(NamedTuple):
    name: str
    task: str
    target: str
    ignore: tuple[str, ...] = ()


# Chosen by their descriptions, before any method was run on them. No default may be tuned on these.
HELD_OUT = (
    Source("Gasoline", "country", "lgaspcar"),  # 18 countries' petrol use over 19 years
    Source("Males", "nr", "wage"),  # 545 men's wages over 8 years, with text columns and missing cells
    Source("EmplUK", "firm", "emp"),  # 140 firms' employment over 7 to 9 years, with heavy tails
)
