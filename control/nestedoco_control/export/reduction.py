"""Drop the states that cannot change an action: the latent state's padding, and the modes that no trial has shown."""

import numpy as np

from nestedoco.support.types import Array
from nestedoco_control.export.law import Law, Rotations


def _rows(*tables: Array) -> np.ndarray:
    """Which rows are not zero in all of these, (T, rows, columns)."""
    return np.any([table.any(axis=(0, 2)) for table in tables], axis=0)


def _closure(links: np.ndarray, members: np.ndarray) -> np.ndarray:
    while ((grown := members | links[:, members].any(axis=1)) != members).any():
        members = grown
    return members


def _needed(law: Law) -> np.ndarray:
    """The states that are both structurally controllable and structurally observable."""
    links, driven, seen = law.A.any(axis=0), _rows(law.B, law.observer, law.bias[..., None]), [law.gains, law.C]
    if law.perturbation is not None:
        tables = law.perturbation.tables
        links, driven = links | tables.closed_loop.any(axis=0), driven | _rows(tables.B)
        seen += [tables.value_curvature, *tables.answers.swapaxes(0, 1)]
    in_code = (np.arange(len(links)) < law.code.states) | law.drive[:, : len(links)].any(axis=0)
    needed = _closure(links, driven | in_code) & _closure(links.T, _rows(*(table.mT for table in seen)) | in_code)
    needed |= law.state_rotations.quaternions.any(axis=0)  # a quaternion's sign takes all of its entries
    needed[0] |= not needed.any()  # C has no empty arrays
    return np.flatnonzero(needed)


def reduced(law: Law) -> Law:
    """The same law on fewer states."""
    kept = _needed(law)

    def cut(array: Array, *axes: int) -> np.ndarray:
        for axis in axes:
            array = np.take(array, kept, axis)
        return array

    if (perturbation := law.perturbation) is not None:
        tables = perturbation.tables._replace(
            closed_loop=cut(perturbation.tables.closed_loop, 1, 2),
            B=cut(perturbation.tables.B, 1),
            value_curvature=cut(perturbation.tables.value_curvature, 1, 2),
            answers=cut(perturbation.tables.answers, 3),
        )
        perturbation = perturbation._replace(tables=tables)
    return law._replace(
        path=cut(law.path, 1),
        gains=cut(law.gains, 2),
        offsets=cut(law.offsets, 1),
        A=cut(law.A, 1, 2),
        B=cut(law.B, 1),
        drive=np.hstack([cut(law.drive, 1), law.drive[:, law.path.shape[1] :]]),
        readings=law.readings + np.matvec(*(np.delete(part, kept, -1) for part in (law.C, law.path))),
        C=cut(law.C, 2),
        observer=cut(law.observer, 1),
        bias=cut(law.bias, 1),
        state_rotations=Rotations(*(cut(part, -1) for part in law.state_rotations)),
        perturbation=perturbation,
    )
