"""Linked segments from a text file, in whichever format it is."""

from collections.abc import Sequence
from types import EllipsisType
from typing import Literal

import numpy as np

from jaxvortex.base import inputs
from jaxvortex.base.inputs import Numbers
from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.readers import obj
from jaxvortex.io.readers.curves import filament_lines, makegrid, point_table, vect
from jaxvortex.io.readers.curves.linking import Curves, Options, connected
from jaxvortex.io.readers.refusals import checked_column, checked_vectors, missing_column, reading, refuse_other_formats
from jaxvortex.io.readers.tables.headers import AXES, header_from
from jaxvortex.io.text import Advice
from jaxvortex.state.segments import NO_LINK, Segments

# Deleting the lines that are not understood would lose what they say, so the advice is always to export again.
_ADVICE = Advice(
    convert="export it as a plain table, with a header, and with an id column if it has several filaments",
    too_large="Write a table with a line for each point and an id for each filament. If that is too large, write "
    "several, with every filament whole in one of them, and jv.join the parts.",
)


def read_filaments(
    path: AnyPath,
    *,
    circulation: Numbers | None = None,
    core_radius: Numbers | None = None,
    closed: bool | Literal["repeated"] | None = None,
    capacity: int | None = None,
    columns: Sequence[str | EllipsisType | None] | None = None,
    decimal: Literal[".", ","] | None = None,
    split_at_jumps: bool | None = None,
) -> Segments:
    """Linked segments from a text file of up to 256 MiB, whose format is recognised by its content.

    It may be a table with one point on each line, Geomview VECT, OBJ polylines, MAKEGRID coils, blocks that each begin
    with their count, or a file with one filament on each line. In a table, filaments are told apart by an id column,
    or else by blank lines. A header names the columns x, y, z, circulation, core_radius and id, in any order; three
    columns need none. A row's values are those of the segment that starts at its point. Whatever is broken or
    ambiguous raises a ValueError with the line and the cause.

    Args:
        circulation, core_radius: One number, or one for each filament. They take the place of the file's columns.
        closed: By default as the file says, and True for a format that does not say. True closes every filament,
            whether or not it repeats its first point at the end. False leaves all open. "repeated" closes just those
            that repeat it or that the file calls closed.
        capacity: The number of slots, by default that of the segments. Leave room for splitting.
        columns: A name for each column, or None to skip one, in the place of any header. With a last entry of `...`,
            as in ["x", "y", "z", ...], the names repeat along a line that holds a whole filament.
        decimal: The decimal mark, which is needed only if every number that has one looks like 1,234.
        split_at_jumps: For a table whose points jump from one curve to another with nothing to mark it. True starts
            a filament at each jump, and False takes the jumps as segments. By default they are reported.
    """
    is_flag = isinstance(closed, bool | np.bool_ | None)
    if not (is_flag or (isinstance(closed, str) and closed == "repeated")):
        raise ValueError(f'closed is {closed!r}. Give True, False or "repeated".')
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal is {decimal!r}. Give "." or ",".')
    if not isinstance(split_at_jumps, bool | np.bool_ | None):
        raise ValueError(f"split_at_jumps is {split_at_jumps!r}. Give True or False.")
    header = None if columns is None else header_from(columns)
    repeats = columns is not None and columns[-1] is ...

    with reading(path, _ADVICE) as (text, doubts), np.errstate(over="ignore", invalid="ignore"):  # Garbled numbers
        curves = _curves_in(text, Options(closed, header, repeats, decimal, split_at_jumps, doubts))
        points = checked_vectors(curves.columns, AXES, curves.lines)
        base, top, links = connected(points, curves, closed)
        circulations = _per_segment("circulation", circulation, "any", curves, base)
        radii = _per_segment("core_radius", core_radius, "non-negative", curves, base)
    segments = Segments(points[base], points[top], circulations, radii, capacity=capacity)
    return segments.replace(next=np.pad(links, (0, segments.capacity - len(links)), constant_values=NO_LINK))


def _curves_in(text: str, options: Options) -> Curves:
    refuse_other_formats(text)
    for reader in (vect, makegrid, obj, filament_lines):
        if reader.matches(text, options):
            return reader.read(text, options)
    return point_table.read(text, options)


def _per_segment(name: str, given: Numbers | None, sign: inputs.Sign, curves: Curves, rows: np.ndarray) -> Numbers:
    if given is not None:
        values, count = inputs.numbers(name, given, inputs.float_dtype(), sign), len(curves.starts)
        inputs.require_shape(name, values, [(), (count,)], f"one number, or one for each of {count} filaments")
        return values[np.searchsorted(curves.starts, rows, side="right") - 1] if values.ndim else values
    if name not in curves.columns:
        raise missing_column(name, curves.unused)
    return checked_column(curves.columns, name, curves.lines)[rows]
