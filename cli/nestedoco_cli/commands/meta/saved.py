"""The command's model file: a `MetaModel`, how its table was encoded, and the rows of the tasks that it knows."""

from pathlib import Path

import attrs
import numpy as np

import nestedoco as no
from nestedoco.meta.loop import joined
from nestedoco.meta.model import KIND, from_archive, to_archive
from nestedoco.support.archive import load_archive, save_archive
from nestedoco_cli.reading.columns.features import Category, Quantity
from nestedoco_cli.reading.columns.target import Target
from nestedoco_cli.reading.task_table import Schema

Examples = tuple[np.ndarray, np.ndarray]


@attrs.frozen(eq=False)
class TableModel:
    model: no.MetaModel
    schema: Schema
    known: dict[str, Examples]

    def save(self, path: Path) -> None:
        header, arrays = to_archive(self.model)
        features, targets = joined(self.known.values())
        lengths = {name: len(examples[1]) for name, examples in self.known.items()}
        header |= {"table": attrs.asdict(self.schema), "tasks": lengths}
        save_archive(path, KIND, header, {**arrays, "features": features, "targets": targets})

    @classmethod
    def load(cls, path: Path) -> "TableModel":
        header, arrays = load_archive(path, KIND)
        if "table" not in header:
            raise no.InputError(f"{path} was saved from Python, and names no columns: open it with MetaModel.load")
        try:
            table, cuts = header["table"], np.cumsum(list(header["tasks"].values()))[:-1]
            columns = tuple(
                Category(each["name"], tuple(each["levels"])) if "levels" in each else Quantity(**each)
                for each in table["columns"]
            )
            examples = zip(np.split(arrays["features"], cuts), np.split(arrays["targets"], cuts), strict=True)
            schema = Schema(table["task"], Target(table["target"]["name"], tuple(table["target"]["classes"])), columns)
            return cls(from_archive(path, header, arrays), schema, dict(zip(header["tasks"], examples, strict=True)))
        except (KeyError, TypeError):
            raise no.InputError(f"{path} is damaged: restore it from a copy") from None
