"""Units of measurement, as logs and problem files write them."""

import functools
import re
from typing import Any

import numpy as np

from nestedoco import InputError

_SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milliseconds?|millis": 1e-3,
    r"[uµμ]s|[uµμ]secs?|microseconds?|micros": 1e-6,
    r"ns|nanoseconds?": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
}
# What these mean on a test rig. To Pint they are coulombs, farads and a yarn count, or nothing.
_ALIASES = {"C": "degC", "F": "degF", "Nm": "N*m", "mNm": "mN*m", "kNm": "kN*m"}
_LABELLED = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\))")
_WRITTEN = re.compile(r"(?:1/)?(?:(?:[^\W\d]|[°%])+(?:\^-?\d)?[ /*·]?){1,6}")  # Pint would work out any arithmetic


def split_label(label: str) -> tuple[str, str]:
    """The name and the unit in "position [mm]" or "position (mm)". The unit may be empty."""
    found = _LABELLED.fullmatch(label)
    return (found[1], (found[2] or found[3] or "").strip()) if found else (label, "")


def seconds(unit: str) -> float | None:
    """How long a unit of time is, or None if it is not one."""
    return next((length for names, length in _SECONDS.items() if re.fullmatch(names, unit, re.IGNORECASE)), None)


@functools.cache
def _registry() -> Any:
    import pint  # slow to load, and needed only where two units are spelled differently

    return pint.UnitRegistry()


def _parse(unit: str) -> Any:
    unit = re.sub(r"(?i)deg(?:rees?)? ?([cf])$", lambda found: f"deg{found[1].upper()}", _ALIASES.get(unit, unit))
    # Only a prefix needs its case: "Volts" is "volts", but "MV" is not "mV".
    spellings = [unit, unit.lower()] if len(unit) > 2 else [unit, unit.upper()] if len(unit) == 1 else [unit]
    for spelling in spellings if _WRITTEN.fullmatch(unit) else ():
        try:
            return _registry().Unit(spelling)
        except Exception:  # its parser fails in many ways
            continue
    return None


def converted(values: np.ndarray, given: str, wanted: str) -> np.ndarray:
    """The values in another unit. Raises `InputError` if the two are not known to measure the same thing."""
    if given == wanted:
        return values
    units = _parse(given), _parse(wanted)
    for text, unit in zip((given, wanted), units, strict=True):
        if unit is None:
            raise InputError(f"{text!r:.40} is not a known unit")
    # Not dimensions, by which a hertz would be a radian per second, and a degree 1.7%.
    if len({_registry().get_root_units(unit)[1] for unit in units}) > 1:
        raise InputError("they do not measure the same thing")
    result = _registry().Quantity(values, units[0]).to(units[1]).magnitude
    return values if np.allclose(result, values, rtol=1e-12, atol=0, equal_nan=True) else result
