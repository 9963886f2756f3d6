"""The column to predict: a number, or a class."""

from collections import Counter

import attrs
import numpy as np

import nestedoco as no
from nestedoco.meta.losses import LinearLoss
from nestedoco_cli.reading import numerals
from nestedoco_cli.reading.columns.features import numbers, words
from nestedoco_cli.reading.tables import Table

MAX_CLASSES = 50
# Spreadsheets and languages rewrite a yes or a no in each other's words.
_ANSWERS = dict.fromkeys(["no", "n", "false", "nein", "falsch", "non", "faux"], 0.0)
_ANSWERS |= dict.fromkeys(["yes", "y", "true", "ja", "wahr", "oui", "vrai"], 1.0)


def _key(label: str, is_pair: bool) -> tuple[float, str]:
    """What the spellings of one class share. It sorts numbers by value, and a no before a yes."""
    if numerals.is_simple(label):
        return float(label), ""
    word = label.casefold()
    return (_ANSWERS[word], "") if is_pair and word in _ANSWERS else (np.inf, word)


@attrs.frozen
class Target:
    """Its `classes` are empty if it is a number. Of two classes, the second is the one whose chance is predicted."""

    name: str
    classes: tuple[str, ...]

    @property
    def loss(self) -> LinearLoss:
        if len(self.classes) > 2:
            return no.SoftmaxLoss(len(self.classes))
        return no.LogisticLoss() if self.classes else no.SquaredLoss()

    def encode(self, table: Table) -> np.ndarray:
        """Numbers, or the classes' numbers. NaN where there is no target."""
        if not table.has(self.name):
            return np.full(len(table), np.nan)
        if not self.classes:
            return numbers(table, self.name)
        cells, is_pair = words(table, self.name), len(self.classes) == 2
        index = {_key(label, is_pair): float(k) for k, label in enumerate(self.classes)}
        codes = {cell: index.get(_key(cell, is_pair), np.nan) for cell in dict.fromkeys(cells)}
        if unknown := [cell for cell, code in codes.items() if np.isnan(code) and not numerals.is_missing(cell)]:
            raise no.InputError(
                f"{table.where(cells.index(unknown[0]), self.name)} holds {unknown[0]!r:.60}, "
                f"but the model's classes are {', '.join(self.classes):.200}"
            )
        return np.array([codes[cell] for cell in cells])


def describe_target(table: Table, name: str, as_classes: bool) -> Target:
    """Text names classes, and so does a column of 0 and 1. Other numbers do only `as_classes`."""
    is_numeric = table.is_numeric(name)
    labels = Counter(cell for cell in words(table, name) if cell and not (is_numeric and numerals.is_missing(cell)))
    answers = {_key(label, True) for label in labels}
    if is_numeric and not as_classes and answers != {(0, ""), (1, "")}:
        return Target(name, ())
    is_pair = len(answers) == 2
    spellings = {_key(label, is_pair): label for label, _ in reversed(labels.most_common())}
    if not 2 <= len(spellings) <= MAX_CLASSES:
        found = "one class" if len(spellings) == 1 else f"{len(spellings)} classes"
        raise no.InputError(f"{table.path}: the target {name!r} has {found}, but needs 2 to {MAX_CLASSES}, or numbers")
    return Target(name, tuple(spellings[key] for key in sorted(spellings)))
