"""`read_polar`: an airfoil's polar, from one file or from one for each Reynolds number."""

import os
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxvortex.base import inputs
from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.readers.aero.polar_tables import LAYOUT, Table, read_tables
from jaxvortex.io.text import Advice, TextError, naming, read_text
from jaxvortex.wings.polars.polar import Polar

REPEATED = 0.02
"""Rows at one angle are averaged if their coefficients agree this well."""
NOTABLE_CUT = np.radians(2.01)
_ADVICE = Advice("export the polar as text, with the angle, cl and cd on each line", "Give one airfoil's polar.")


def read_polar(
    paths: AnyPath | Sequence[AnyPath],
    *,
    unit: Literal["degrees", "radians"] | None = None,
    reynolds: inputs.Numbers | None = None,
) -> Polar:
    """The `Polar` of one airfoil, from AeroDyn of either generation, XFOIL, XFLR5 or a plain table.

    Several files, or several tables in one file, are the same airfoil at several Reynolds numbers. The polar then
    covers the angles that all of them do. Nothing is extended or corrected for rotation.

    Args:
        paths: A file, or a list of files.
        unit: The unit of the angles. It is needed only if neither the file nor the range of its angles tells.
        reynolds: The Reynolds number of each table, in place of what the files say.
    """
    if unit not in (None, "degrees", "radians"):
        raise ValueError(f'unit is {unit!r}. Give "degrees" or "radians".')
    if not (listed := [paths] if isinstance(paths, str | os.PathLike) else list(paths)):
        raise ValueError("paths is empty. Give a file, or one for each Reynolds number.")
    found = []
    for path in listed:
        with naming(path, _ADVICE):
            found += [(path, table.reynolds, _in_order(table, unit)) for table in read_tables(read_text(path))]
    sources, numbers, tables = zip(*found, strict=True)
    if reynolds is not None:
        numbers = tuple(np.ravel(inputs.numbers("reynolds", reynolds, None, "positive")).tolist())
        if len(numbers) != len(tables):
            raise ValueError(f"reynolds has {len(numbers)} values, but there are {len(tables)} tables. Give one each.")
    if len(tables) == 1:
        return Polar(*tables[0].T, reynolds=numbers[0])
    return _merged(sources, numbers, tables)


def _in_order(table: Table, unit: str | None) -> np.ndarray:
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
    for k in np.flatnonzero(np.abs(values - values[first[group]]).max(axis=1) > REPEATED)[:1]:
        raise TextError(
            int(lines[k]), f"line {lines[first[group[k]]]} has this angle too, with other values. Keep one of the two."
        )
    if len(first) < 2:
        raise TextError(None, "has only one angle of attack. Give two or more.")
    means = np.column_stack([np.bincount(group, column) for column in values.T]) / np.bincount(group)[:, None]
    is_open = table.values[:, 0].min() >= 0 > means[0, 0] and means[-1, 0] > np.pi - 0.01
    return np.vstack([means[-1] * [-1, 1, 1, 1], means]) if is_open else means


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


def _merged(paths: Sequence[AnyPath], numbers: Sequence[float | None], tables: Sequence[np.ndarray]) -> Polar:
    for k, number in enumerate(numbers):
        if number is None or number in numbers[:k]:
            fault = "no Reynolds number" if number is None else f"the same Re as one in {paths[numbers.index(number)]}"
            raise ValueError(
                f"{paths[k]} has a table with {fault}. The tables of one polar are one airfoil at several Reynolds "
                "numbers: give those as reynolds=[...], or read each airfoil by itself."
            )
    lows, highs = (np.array([table[end, 0] for table in tables]) for end in (0, -1))
    angle = np.unique(np.concatenate([table[:, 0] for table in tables]))
    angle = angle[np.diff(angle, prepend=-np.inf) > 1e-6]
    if len(angle := angle[(angle >= lows.max()) & (angle <= highs.min())]) < 2:
        raise ValueError(
            f"{paths[int(lows.argmax())]} and {paths[int(highs.argmin())]} share no range of angles. Leave one out."
        )
    if max(lows.max() - np.median(lows), np.median(highs) - highs.min()) > NOTABLE_CUT:
        warnings.warn(
            f"the polar covers only the angles that all its tables have, from {np.degrees(angle[0]):g}° to "
            f"{np.degrees(angle[-1]):g}°. The shortest table is in {paths[int((highs - lows).argmin())]}.",
            stacklevel=3,
        )
    order = np.argsort(np.array(numbers))
    rows = np.array([Polar(*tables[k].T)(angle) for k in order])
    return Polar(angle, *rows.swapaxes(0, 1), reynolds=np.array(numbers)[order])
