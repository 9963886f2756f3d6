"""Real tables of tasks, from R's packages by way of `pydataset`."""

from typing import NamedTuple


class Source(NamedTuple):
    name: str
    task: str
    target: str
    ignore: tuple[str, ...] = ()


# The defaults were developed on these, and on the schools.
DEVELOPMENT = (
    Source("Cigar", "state", "sales"),
    Source("sleepstudy", "Subject", "Reaction"),
    Source("Grunfeld", "firm", "inv"),
    Source("Produc", "state", "unemp"),
)
YES_OR_NO = Source("VerbAgg", "id", "r2", ignore=("resp",))  # resp is the same answer, in three grades

# Chosen by their descriptions, before any method was run on them. docs/meta.md says what they have influenced since.
HELD_OUT = (
    Source("Gasoline", "country", "lgaspcar"),  # 18 countries' petrol use over 19 years
    Source("Males", "nr", "wage"),  # 545 men's wages over 8 years, with text columns and missing cells
    Source("EmplUK", "firm", "emp"),  # 140 firms' employment over 7 to 9 years, with heavy tails
)
