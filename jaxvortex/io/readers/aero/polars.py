"""`read_polar`: an airfoil's polar, from one file or from one for each Reynolds number."""

import os
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxvortex.base import inputs
from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.readers.aero.polar_tables import LAYOUT, Table, read_tables
from jaxvortex.io.readers.refusals import reading
from jaxvortex.io.text import Advice, TextError
from jaxvortex.wings.polars.polar import Polar
from jaxvortex.wings.polars.tables import SLACK, on_common_angles

ROUNDED, REPEATED = 5e-4, 0.02
"""Rows at one angle are averaged if their coefficients agree this well: without a warning, and with one."""
OTHER_SWEEP = 0.1
"""The difference in lift by which rows that go over the same angles again seem to be another table."""
NOTABLY_SHORT = np.radians(2.01)
_IF_ONE_AIRFOIL = "If the tables are one airfoil at several Reynolds numbers, give those as reynolds=[...]."
_ADVICE = Advice("export the polar as text, with the angle, cl and cd on each line", "Give one airfoil's polar.")


def read_polar(
    paths: AnyPath | Sequence[AnyPath],
    *,
    unit: Literal["degrees", "radians"] | None = None,
    reynolds: inputs.Numbers | None = None,
    table: int | Sequence[int] | None = None,
) -> Polar:
    """The `Polar` of one airfoil, from AeroDyn of either generation, HAWC2, QBlade, XFOIL, XFLR5 or a plain table.

    Several files, or several tables in one file, are the same airfoil at several Reynolds numbers. Each table
    keeps its own range of angles. Nothing is extended or corrected for rotation.

    Args:
        paths: A file, or a list of files.
        unit: The unit of the angles. It is needed only if neither the file nor the range of its angles tells.
        reynolds: The Reynolds number of each table, in place of what the files say.
        table: The table to take from each file, counted from 0, or a list of tables to blend by Reynolds number. It is
            needed if the tables of a file differ in something else, such as the airfoil or the setting of a flap.
    """
    if unit not in (None, "degrees", "radians"):
        raise ValueError(f'unit is {unit!r}. Give "degrees" or "radians".')
    if not (listed := [paths] if isinstance(paths, str | os.PathLike) else list(paths)):
        raise ValueError("paths is empty. Give a file, or one for each Reynolds number.")
    wanted = None if table is None else np.ravel(table)
    if wanted is not None and (wanted.dtype.kind not in "iu" or not wanted.size or wanted.min() < 0):
        raise ValueError(f"table is {table!r}. Give the number of a table, counted from 0, or a list of such numbers.")
    found = []
    for path in listed:
        with reading(path, _ADVICE) as (text, doubts):
            chosen = _chosen(read_tables(text, doubts), wanted, reynolds is not None, doubts)
            found += [(path, each._replace(values=_in_order(each, unit, doubts))) for each in chosen]
    sources, tables = zip(*found, strict=True)
    numbers = tuple(each.reynolds for each in tables)
    if reynolds is not None:
        numbers = tuple(np.ravel(inputs.numbers("reynolds", reynolds, None, "positive")).tolist())
        if len(numbers) != len(tables):
            raise ValueError(f"reynolds has {len(numbers)} values, but there are {len(tables)} tables. Give one each.")
    if len(tables) == 1:
        return Polar(*tables[0].values.T, reynolds=numbers[0])
    polar = _merged(sources, numbers, tables)
    if wanted is None and len(variants := _variants(tables)) > 1:
        problem = f"the files are blended as one airfoil, but they have {variants[0]} and {variants[1]}."
        warnings.warn(f"{problem} If those differ, read each by itself.", stacklevel=2)
    return polar


def _variants(tables: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(table.variant for table in tables if table.variant))


def _chosen(tables: list[Table], wanted: np.ndarray | None, has_reynolds: bool, doubts: list[TextError]) -> list[Table]:
    """The tables that the caller wants, or all that the file declares if they differ in the Reynolds number alone."""
    traits = (
        [f"table={k} from line {table.lines[0]}", f"Re {table.reynolds:g}" if table.reynolds else "", table.variant]
        for k, table in enumerate(tables[:12])
    )
    choices = "; ".join(", ".join(filter(None, each)) for each in traits) + "; and so on" * (len(tables) > 12)
    if wanted is not None:
        if wanted.max() >= len(tables):
            raise TextError(None, f"has no table {wanted.max()}. Choose from: {choices}.")
        return [tables[k] for k in wanted]
    used = [table for table in tables if not table.is_spare]
    numbers = {table.reynolds for table in used} - {None}
    if len(_variants(used)) > 1:
        raise TextError(None, f"has tables that differ in more than the Reynolds number. Choose one: {choices}.")
    if len(used) > max(len(numbers), 1) and not has_reynolds:
        raise TextError(
            None, f"has tables that no Reynolds number tells apart. Choose one: {choices}. {_IF_ONE_AIRFOIL}"
        )
    if len(used) < len(tables):
        problem = f"NumTabs is {len(used)}, so the tables from here on are left out, as AeroDyn leaves them."
        doubts.append(TextError(tables[len(used)].lines[0], f"{problem} To silence this, choose: {choices}."))
    return used


def _in_order(table: Table, unit: str | None, doubts: list[TextError]) -> np.ndarray:
    """The rows in radians, from −π to π, with each angle once."""
    lines, values = table.lines, table.values.copy()
    for k in np.flatnonzero((np.abs(values[:, 1:]) > 10).any(axis=1) | (values[:, 2] < -0.05))[:1]:
        raise TextError(int(lines[k]), f"these are not the coefficients of an airfoil. {LAYOUT}")
    if _unit_of(table, unit) == "degrees":
        values[:, 0] = np.radians(values[:, 0])
    if np.ptp(values[:, 0]) > 2 * np.pi + 0.02:
        raise TextError(None, f"has angles that span more than a full turn. {LAYOUT}")
    values[values[:, 0] > np.pi + 0.01, 0] -= 2 * np.pi
    _, first, group = np.unique(values[:, 0].round(9), return_index=True, return_inverse=True)
    differences = np.abs(values - values[first[group]]).max(axis=1)
    if differences[k := differences.argmax()] > ROUNDED:
        problem = f"line {lines[first[group[k]]]} has this angle too, with values that differ by {differences[k]:.2g}."
        if differences[k] > REPEATED:
            fix = "Where an extension was joined on, keep the row of the original table. Give each table a header."
            raise TextError(int(lines[k]), f"{problem} {fix}")
        doubts.append(TextError(int(lines[k]), f"{problem} Their mean is read. To silence this, keep one of the two."))
    doubts += _of_second_sweep(lines, values)
    if len(first) < 2:
        raise TextError(None, "has only one angle of attack. Give two or more.")
    means = np.column_stack([np.bincount(group, column) for column in values.T]) / np.bincount(group)[:, None]
    is_open = table.values[:, 0].min() >= 0 > means[0, 0] and means[-1, 0] > np.pi - 0.01
    return np.vstack([means[-1] * [-1, 1, 1, 1], means]) if is_open else means


def _of_second_sweep(lines: np.ndarray, values: np.ndarray) -> list[TextError]:
    """A doubt if the angles turn back, and the rows then lie off the curve of the others, as another table's do."""
    steps, start = np.sign(np.diff(values[:, 0])), 0
    for end in range(2, len(values)):
        if end > start + 1 and steps[end - 1] != steps[start]:
            start = end
        if start:
            angle, lift = values[np.argsort(values[:start, 0]), :2].T
            gap = np.abs(values[end, 1] - np.interp(values[end, 0], angle, lift, left=np.nan, right=np.nan))
            if gap > OTHER_SWEEP:
                problem = (
                    f"the angles are gone over again, with a lift that differs by {gap:.2g}, but are read as one table."
                )
                return [TextError(int(lines[end]), f"{problem} Give each table a header, or sort the rows.")]
    return []


def _unit_of(table: Table, given: str | None) -> str:
    low, high = table.values[:, 0].min(), table.values[:, 0].max()
    evident = "degrees" if max(-low, high) > 2 * np.pi + 0.01 else table.unit
    if None not in (evident, given) and evident != given:
        raise TextError(None, f"has its angles in {evident}, but unit is {given!r}. Leave unit out.")
    is_a_turn = abs(high - low - 2 * np.pi) < 0.01 and min(abs(low), abs(low + np.pi)) < 0.01
    if (unit := evident or given or ("radians" if is_a_turn else None)) is None:
        raise TextError(
            None,
            f'has angles from {low:g} to {high:g}, and does not say their unit. Give unit="degrees" or unit="radians".',
        )
    return unit


def _merged(paths: Sequence[AnyPath], numbers: Sequence[float | None], tables: Sequence[Table]) -> Polar:
    for k, number in enumerate(numbers):
        if number is None or number in numbers[:k]:
            fault = "no Reynolds number" if number is None else f"the same Re as one in {paths[numbers.index(number)]}"
            raise ValueError(f"{paths[k]} has a table with {fault}. {_IF_ONE_AIRFOIL} If not, read each by itself.")
    ends, order = np.array([table.values[[0, -1], 0] for table in tables]), np.argsort(np.array(numbers))
    shortfall = ((np.median(ends, axis=0) - ends) * [[-1, 1]]).max(axis=1)
    if shortfall[k := int(shortfall.argmax())] > NOTABLY_SHORT:
        (low, high), usual = np.degrees(ends[k]), np.degrees(np.median(ends, axis=0))
        warnings.warn(
            f"{paths[k]} has a table from {low:g}° to {high:g}° only, though most reach from {usual[0]:g}° to "
            f"{usual[1]:g}°. Each table keeps its own range, and polar.extended() takes its ends for the stall. If "
            "this one ends before the stall, leave it out.",
            stacklevel=3,
        )
    angle, columns = on_common_angles([(tables[k].values[:, 0], tables[k].values.T[1:]) for k in order])
    covered = ends[order] if np.ptp(ends, axis=0).max() > SLACK else None
    return Polar(angle, *columns, reynolds=np.array(numbers)[order], covered=covered)
