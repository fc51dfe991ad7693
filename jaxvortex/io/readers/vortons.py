"""Vortons from a table of particles, from VTKHDF, or from a file of FLOWVPM.jl."""

from typing import Any

import numpy as np

from jaxvortex.base.inputs import Numbers
from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.hdf5 import UnsuitableError, is_hdf5, is_ours, opened, read_array, stored_dataset
from jaxvortex.io.readers.refusals import (
    checked_column,
    checked_vectors,
    listed_as_unused,
    missing_column,
    reading,
    refuse_other_formats,
)
from jaxvortex.io.readers.tables.headers import AXES, PARTICLES, STRENGTHS
from jaxvortex.io.readers.tables.points import find_layout, read_table, table_lines
from jaxvortex.io.readers.vtkhdf import NO_RADII, Particles, read_particles, read_rows
from jaxvortex.io.text import Advice, TextError, quoted
from jaxvortex.state.vortons import Vortons

_ADVICE = Advice(
    convert="export it as a plain table, with a header and one particle on each line",
    too_large="Write one particle on each line. If the table is too large, write several, and jv.join the parts.",
)


def read_vortons(path: AnyPath, *, core_radius: Numbers | None = None, capacity: int | None = None) -> Vortons:
    """Vortons from a table, from a file of `write_vtk`, or from one of FLOWVPM.jl. The content tells which it is.

    A table has one particle on each line, under a header that names x, y, z, strength_x, strength_y, strength_z and
    core_radius, in any order. A strength is vorticity times volume. Of a series from `write_vtk`, the last step is
    read, without any points that are not vortons. Whatever is broken or ambiguous raises a ValueError with the place
    and the cause.

    Args:
        core_radius: One number, or one for each particle. It takes the place of the file's own.
        capacity: The number of slots, by default that of the particles.
    """
    position, strength, radius = _particles_in(path, needs_radius=core_radius is None)
    return Vortons(position, strength, radius if core_radius is None else core_radius, capacity=capacity)


def _particles_in(path: AnyPath, needs_radius: bool) -> Particles:
    if not is_hdf5(path):
        with reading(path, _ADVICE) as (text, doubts):
            refuse_other_formats(text)
            return _table(text, needs_radius, doubts)
    with opened(path) as file:
        if "VTKHDF" in file:
            return read_particles(file, needs_radius)
        if all(name in file for name in ("np", "X", "Gamma")):
            return _flowvpm(file, needs_radius)
        if is_ours(file):
            raise UnsuitableError("is a saved state. Read it with jv.load.")
        raise UnsuitableError(
            "is an HDF5 file with neither the group VTKHDF nor FLOWVPM's datasets np, X and Gamma. "
            "Read its arrays with h5py, and pass them to jv.Vortons."
        )


def _table(text: str, needs_radius: bool, doubts: list[TextError]) -> Particles:
    layout = find_layout(table_lines(text), PARTICLES)
    header = layout.header
    if not set(STRENGTHS) <= set(header.roles):
        raise TextError(
            None,
            f"has no columns {', '.join(STRENGTHS)}. Add them under those names. A strength is the vorticity times "
            f"the particle's volume, so do not just rename a vorticity.{listed_as_unused(header.unused)}",
        )
    if needs_radius and "core_radius" not in header.roles:
        raise missing_column("core_radius", header.unused)

    table = read_table(layout)
    for k, runs in table.runs.items():
        for row, _ in runs[1:2]:
            raise TextError(
                table.lines[row],
                f"the column {quoted(header.names[k])} changes here, as if the table held several times. "
                "If so, give each a file of its own. If all the particles exist at once, rename the column.",
            )
    position, strength = (checked_vectors(table.columns, names, table.lines) for names in (AXES, STRENGTHS))
    radius = checked_column(table.columns, "core_radius", table.lines) if needs_radius else NO_RADII
    # ParaView's table of an export lists all points, and those that are not vortons have zeros in every field.
    stated = table.columns.get("core_radius", np.zeros(len(strength)))
    if stated.any() and (is_empty := (stated == 0) & ~strength.any(axis=1)).any():
        where = f"is read, but {is_empty.sum():,} rows, from line {table.lines[is_empty][0]} on,"
        fix = "If they are other points, such as a wing's nodes, drop them by vortons.select(vortons.core_radius > 0)."
        doubts.append(TextError(None, f"{where} have neither strength nor core radius. {fix}"))
    return position, strength, radius


def _flowvpm(file: Any, needs_radius: bool) -> Particles:
    """What FLOWVPM.jl's `save` writes. Julia stores its 3 × np matrices by columns, so here they are (np, 3)."""
    count = int(read_array(file, "np", (), "iu"))
    position, strength = (read_rows(stored_dataset(file, name, (count, 3), "fiu")) for name in ("X", "Gamma"))
    radius = read_rows(stored_dataset(file, "sigma", (count,), "fiu")) if needs_radius else NO_RADII
    if count == 1 and not (position.any() or strength.any()):  # FLOWVPM writes one dummy particle for an empty field.
        return position[:0], strength[:0], radius[:0]
    return position, strength, radius
