"""Fill the templates with a law, and write controller.h and controller.c."""

import importlib.resources
import string
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nestedoco.numerics.tracing import float64
from nestedoco.sets.newton import damping_weights
from nestedoco.support.archive import FilePath
from nestedoco.support.checks import InputError
from nestedoco.support.files import write_atomically
from nestedoco.support.types import Array
from nestedoco_control.export import literals
from nestedoco_control.export.law import Law, Perturbation
from nestedoco_control.export.reduction import reduced
from nestedoco_control.trials import gpc

HEADER, SOURCE = "controller.h", "controller.c"
_MARK = "/* Written by nestedoco."  # how both begin


class Signals(NamedTuple):
    """The measurements or the actions, as the machine has them."""

    names: Sequence[str]
    units: Sequence[str]
    at_rest: Array  # the operating point, from which the problem's own are deviations

    @classmethod
    def numbered(cls, prefix: str, size: int) -> "Signals":
        return cls([f"{prefix}{k + 1}" for k in range(size)], [""] * size, np.zeros(size))


class Interface(NamedTuple):
    """What a machine knows of its controller."""

    measurements: Signals
    actions: Signals
    period: float | None = None
    time_unit: str = ""


def _absolute(edges: Array, at_rest: Array) -> np.ndarray:
    """Limits as they were typed, which taking the operating point off and adding it again may miss by a last digit."""
    typed = np.vectorize(lambda edge: float(f"{edge:.12g}"))(edges + at_rest)
    return np.where(typed - at_rest == edges, typed, edges + at_rest)


def _tables(law: Law, y_rest: Array, u_rest: Array) -> dict[str, Array]:
    states, readings = law.state_rotations, law.reading_rotations
    return {
        "path": law.path,
        "feedforward": law.feedforward + u_rest,
        "gains": law.gains,
        "lower_limits": _absolute(law.limits[0], u_rest),
        "upper_limits": _absolute(law.limits[1], u_rest),
        "lower_rates": law.rate_limits[0],
        "upper_rates": law.rate_limits[1],
        "next_offsets": law.offsets - law.B @ u_rest,
        "next_by_departure": law.A,
        "next_by_action": law.B,
        "readings": law.readings + y_rest,
        "reading_by_state": law.C,
        "observer": law.observer,
        "gates": law.gates,
        "bias": law.bias,
        "state_periods": states.periods[None],
        "state_quaternions": states.quaternions,
        "reading_periods": readings.periods[None],
        "reading_quaternions": readings.quaternions,
    }


def _code_tables(law: Law, u_rest: Array) -> dict[str, Array]:
    by_state, by_action = np.split(law.drive[None], [-len(u_rest)], axis=2)
    of_model = {"drive_offset": -by_action @ u_rest, "drive_by_state": by_state, "drive_by_action": by_action}
    of_measure = {"sensor_gains": law.sensor_gains[None], "overlooked": law.overlooked}
    return (of_model if law.code.model else {}) | (of_measure if law.code.measure else {})


def _gpc_tables(perturbation: Perturbation, u_rest: Array) -> dict[str, Array]:
    tables, (weights, memory), rest = perturbation
    return {
        "closed_loop": tables.closed_loop,
        "push_by_action": tables.B,
        "action_curvature": tables.action_curvature,
        "value_curvature": tables.value_curvature,
        "answers": tables.answers.reshape(len(tables.answers), -1, tables.answers.shape[-1]),
        "quiet": tables.quiet[:, None],
        "learned_weights": weights[None],
        "learned_gradient": memory.model.slope[None],
        "learned_curvature": memory.model.curvature.matrix,
        **({} if rest is None else {"action_before_start": (rest + u_rest)[None]}),
    }


@float64
def _learner_constants(perturbation: Perturbation) -> dict[str, str]:
    memory = perturbation.learner.memory
    constants = {"bound": gpc.WEIGHTS.upper.max(), "damping_weight": damping_weights(gpc.WEIGHTS)[0][0]}
    constants |= {"damping": memory.damping, "rounds": memory.rounds, "rounding": gpc.ROUNDING}
    return {name: literals.number(value) for name, value in constants.items()}


def _texts(values: Sequence[str]) -> str:
    return f"{{{', '.join(map(literals.text, values))}}}"


def _filled(template: str, values: Mapping[str, object]) -> str:
    text = (importlib.resources.files(__package__) / "templates" / template).read_text("ascii")
    return string.Template(text).substitute(values)


def c_sources(law: Law, trials: int, interface: Interface | None = None) -> dict[str, bytes]:
    """The two files by name, for a law that was learned from this many trials."""
    law = reduced(law)
    (steps, du, states), dy = law.gains.shape, law.readings.shape[1]
    y, u, period, time_unit = interface or Interface(Signals.numbered("y", dy), Signals.numbered("u", du))
    tables, perturbation = _tables(law, y.at_rest, u.at_rest) | _code_tables(law, u.at_rest), law.perturbation
    guarded = perturbation is not None and perturbation.rest is not None
    values: dict[str, object] = {
        "trials": trials,
        "steps": steps,
        "measurements": dy,
        "actions": du,
        "states": states,
        "quaternions": len(law.state_rotations.quaternions),
        "period": literals.number(period or 0),
        "time_unit": literals.text(time_unit),
        "measurement_names": _texts(y.names),
        "measurement_units": _texts(y.units),
        "action_names": _texts(u.names),
        "action_units": _texts(u.units),
        "model": law.code.model,
        "measure": law.code.measure,
        "model_states": law.code.states,
        "has_model": int(law.code.model is not None),
        "has_measure": int(law.code.measure is not None),
        "linearised": int(not law.code.is_exact),
        "gpc": int(perturbation is not None),
        "guard": int(guarded),
        "memory": gpc.MEMORY,
        "fades": gpc.WEIGHTS.size // gpc.MEMORY,
    }
    if perturbation is not None:
        tables |= _gpc_tables(perturbation, u.at_rest)
        values |= _learner_constants(perturbation)
    declarations = "\n".join(literals.table(name, table) for name, table in tables.items())
    values["checksum"] = f"0x{zlib.crc32(f'{values}{declarations}'.encode()):08x}UL"
    gpc_parts = [] if perturbation is None else ["learner.c", *["guard.c"] * guarded, "gpc.c"]
    code = [f"{name}.c" for name in ("model", "measure") if values[name]]
    parts = [_filled(name, values) for name in ("rotations.c", *code, "filter.c", "limits.c", *gpc_parts, "step.c")]
    source = "\n".join([_filled("tables.c", values), declarations, *parts])
    return {HEADER: _filled(HEADER, values).encode("ascii"), SOURCE: source.encode("ascii")}


def require_replaceable(directory: Path) -> None:
    """Firmware may well have a controller.c of its own."""
    for path in directory / HEADER, directory / SOURCE:
        try:
            foreign = path.exists() and not (
                path.is_file() and _MARK.encode().startswith(path.read_bytes()[: len(_MARK)])
            )
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        if foreign:
            raise InputError(f"{path} exists, and is not an earlier export. Move it, or choose another directory")


def write_sources(directory: FilePath, sources: Mapping[str, bytes]) -> None:
    """Write them into a directory, which is made if need be."""
    try:
        directory = Path(directory)
    except TypeError:
        raise InputError(f"the directory must be a path, not {directory!r:.80}") from None
    require_replaceable(directory)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for name, data in sources.items():
            write_atomically(directory / name, data)
    except OSError as error:
        cause = "it is not a directory" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"the controller cannot be written to {directory}: {cause}") from None
