"""The channels of a log that MATLAB, Simulink or Octave saved as a .mat file."""

import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nestedoco import InputError
from nestedoco_cli.reading.channels import Channel, Clock, short_name, time_unit
from nestedoco_cli.reading.sheets import MAX_CELLS, name_key
from nestedoco_cli.reading.text import read_bytes, suggest

_ADVICE = "Save plain vectors or a struct of them, with save(file, …, '-v7')"


def _numbers(value: Any) -> np.ndarray | None:
    """A vector, or a matrix whose longer side is time, as (samples, columns)."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiub" or value.ndim not in (1, 2):
        return None
    matrix = np.where(np.isfinite(value), value, np.nan).astype(float).reshape(len(value), -1 if value.size else 0)
    return matrix if len(matrix) >= matrix.shape[1] else matrix.T


def _channels(
    struct: dict[str, Any], own_name: str, clocks: tuple[Clock, ...], time: str | None
) -> Iterator[tuple[str, Channel]]:
    """Every column of numbers in a struct and in those within it, each with the nearest time vector of its length."""
    matrices = {name: matrix for name, value in struct.items() if (matrix := _numbers(value)) is not None}
    for name, matrix in matrices.items():
        if matrix.shape[1] == 1 and (name == time or (time is None and time_unit(name) is not None)):
            clocks = (Clock(name, matrix[:, 0], time_unit(name) or ""), *clocks)
    label, unit = (text if isinstance(text := struct.get(key), str) else "" for key in ("label", "unit"))
    for name, matrix in matrices.items():
        # Simulink's "structure with time" calls every signal `values`.
        name = (label or own_name) if name.lower() in ("values", "data") and own_name else name
        own = tuple(clock for clock in clocks if len(clock.times) == len(matrix))
        for k, values in enumerate(matrix.T, 1):
            yield name if matrix.shape[1] == 1 else f"{name}{k}", Channel(values, unit, own)
    for name, value in struct.items():
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from _channels(inner, own_name if name == "signals" else name, clocks, time)


def read_matlab(path: Path, names: Sequence[str], time: str | None) -> tuple[str, list[Channel]]:
    """As `read_channels`. The columns of a matrix y are y1, y2 and so on."""
    import scipy.io  # slow to load, and seldom needed

    data = read_bytes(path)
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{path} is a version 7.3 file, which is not read. {_ADVICE}")
    try:
        with warnings.catch_warnings(action="ignore"):
            size = sum(np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(io.BytesIO(data)))
            variables = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True) if size <= MAX_CELLS else None
    except Exception:  # a damaged file can fail anywhere in the parser
        raise InputError(f"{path} is damaged, or holds a table or another object. {_ADVICE}") from None
    if variables is None:
        raise InputError(f"{path} is larger than the limit of {MAX_CELLS:,} cells")
    found = list(_channels({name: value for name, value in variables.items() if name[:2] != "__"}, "", (), time))
    known = [name for name, _ in found]

    def channel(name: str) -> Channel:
        for spelling in name, short_name(name, names):
            matches = [each for own, each in found if own == spelling]
            matches = matches or [each for own, each in found if name_key(own) == name_key(spelling)]
            if len(matches) > 1:
                raise InputError(f"{path}: {len(matches)} variables match {name!r}. Give each its own name")
            if matches:
                return matches[0]
        hint = suggest(name, known, "vectors") if known else f"Tables and timeseries are not read. {_ADVICE}"
        raise InputError(f"{path} has no vector {name!r}. {hint}")

    if time is not None:
        channel(time)
    return str(path), [channel(name) for name in names]
