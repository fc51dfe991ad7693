"""The tables in a polar's file: AeroDyn's of both generations, XFOIL's, XFLR5's and plain ones."""

import re
import warnings
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxvortex.io.readers.tables.loose import (
    NUMBER,
    Row,
    counted_rows,
    headings,
    named_columns,
    rows_of,
    table_of,
    without_notes,
)
from jaxvortex.io.text import TextError, quoted

NAMES = {
    "angle": ("alpha", "alfa", "aoa", "angle", "angleofattack", "α"),
    "lift": ("cl", "lift", "liftcoefficient"),
    "drag": ("cd", "drag", "dragcoefficient"),
    "moment": ("cm", "cm25", "cm025", "cmc4", "moment", "momentcoefficient"),
    "reynolds": ("re", "reynolds", "reynoldsnumber"),
}
REQUIRED = "angle", "lift", "drag"
LAYOUT = "Give a table with the angle of attack, cl, cd and perhaps cm on each line."
_REYNOLDS = (
    r'\b(?:re|reynolds(?:[ ,;\t]number)?)[\s"]*[=:,;\t][\s,;"]*(\d[\d.,]*+)'
    r"(?:[\s,;]*(?:e|[x*] ?10\^)[\s,;]*([+-]?\d+))?( ?m(?:illion)?\b)?"
)


class Table(NamedTuple):
    lines: np.ndarray
    values: np.ndarray
    """The angle, lift, drag and moment, in the file's order of rows and its unit of angles."""
    reynolds: float | None
    unit: str | None
    """Either "degrees" or "radians", if the file or its format says."""


def read_tables(text: str) -> list[Table]:
    rows = rows_of(text)
    if any(_key(row) == "numalf" for row in rows):
        return _aerodyn(rows)
    if any(row.numbers and "number of airfoil tables" in " ".join(row.words) for row in rows[:6]):
        return _older_aerodyn(rows)
    return _plain(without_notes(rows, NAMES))


def _key(row: Row) -> str | None:
    return row.words[0] if row.numbers and row.words else None


def _aerodyn(rows: list[Row]) -> list[Table]:
    tables, reynolds, declared = [], None, None
    for k, row in enumerate(rows):
        if _key(row) == "numtabs":
            declared = row
        elif _key(row) == "re":
            reynolds = 1e6 * row.numbers[0] or None
        elif _key(row) == "numalf":
            tables += _tables(*counted_rows(rows, k), reynolds, "degrees")
    return _all_of(tables, declared)


def _older_aerodyn(rows: list[Row]) -> list[Table]:
    start = next(k for k, row in enumerate(rows) if row.numbers and "tables" in row.words)
    tables = []
    for above, table in _runs(rows[start + 1 :]):
        first = next((row for row in above if row.numbers), None)
        reynolds = 1e6 * first.numbers[0] if first is not None and "million" in first.text else None
        tables += _tables([], table, reynolds or None, "degrees")
    return _all_of(tables, rows[start])


def _all_of(tables: list[Table], declared: Row | None) -> list[Table]:
    if declared is not None and declared.numbers[0] != len(tables):
        raise TextError(
            declared.line,
            f"it declares {declared.numbers[0]:g} tables, but there are {len(tables)}. Give each its own rows, whole.",
        )
    return tables


def _plain(rows: list[Row]) -> list[Table]:
    if not (runs := _runs(rows)):
        raise TextError(None, f"has no rows of three numbers. {LAYOUT} An outline is read by jv.read_airfoil.")
    tables: list[Table] = []
    for above, table in runs:
        if tables and _reynolds(above) is None:
            raise TextError(
                above[0].line,
                f"{quoted(above[0].text.strip())} interrupts the table. Mend it, or keep one airfoil to a file.",
            )
        is_xfoil = any(re.search("xfoil|xflr5|calculated polar", row.text) for row in above)
        tables += _tables(above, table, _reynolds(above), "degrees" if is_xfoil else None)
    return tables


def _runs(rows: list[Row]) -> list[tuple[list[Row], list[Row]]]:
    """Each run of rows of numbers, with the text above it. A run keeps its faulty rows, so that they are reported."""
    kinds, is_in_table = [], False
    for k, row in enumerate(rows):
        is_damaged = any(map(row.is_damaged_like, rows[max(k - 1, 0) : k + 2]))
        is_faulty = bool(row.numbers) and not any(re.match(r"(?!nan|inf)[a-z]{3}", word) for word in row.words)
        is_in_table = (row.is_numeric and len(row.numbers) >= 3) or (is_in_table and (is_faulty or row.is_comment))
        kinds.append(is_in_table or is_damaged)
    runs: list[tuple[list[Row], list[Row]]] = []
    above: list[Row] = []
    for is_table, group in groupby(zip(kinds, rows, strict=True), lambda pair: pair[0]):
        found = [row for _, row in group]
        if is_table:
            runs.append((above, [row for row in found if not row.is_comment]))
        above = found
    return runs


def _reynolds(above: list[Row]) -> float | None:
    text = "\n".join(row.text for row in above)
    if re.search(r"reynolds number +~", text):  # XFOIL can vary it with the lift.
        return None
    if found := re.search(_REYNOLDS, text):
        digits = found[1].rstrip(",")
        digits = digits.replace(",", "" if re.fullmatch(r"[1-9]\d*(,\d{3})+", digits) and not found[2] else ".")
        if re.fullmatch(NUMBER, digits):
            return float(digits) * 10 ** (int(found[2] or 0) + 6 * bool(found[3])) or None
    # CCBlade.jl has a title, the Reynolds number and the Mach number.
    if len(above) == 3 and all(row.is_numeric and len(row.numbers) == 1 for row in above[1:]):
        return above[1].numbers[0] or None
    return None


def _header(above: list[Row], width: int) -> tuple[Row | None, dict[str, int]]:
    """The line that names the columns, and their places. A line with more words than columns is not counted off."""
    header, columns = named_columns(above[-3:], NAMES)
    if header is None or len(headings(header)) <= width:
        return header, columns
    if not set(REQUIRED) <= set(columns):  # A title that speaks of the lift, say.
        return None, {}
    in_order = {role: k for k, role in enumerate(sorted(columns, key=columns.__getitem__))}
    if all(in_order[role] == columns[role] for role in REQUIRED):  # The spare words come last.
        return header, {role: k for role, k in columns.items() if k < width}
    if len(columns) != width:
        raise TextError(header.line, f"it has more names than the {width} columns below. Give each column one name.")
    return header, in_order


def _unknown_names(above: list[Row], width: int) -> Row | None:
    """A line just above the table that has a word for each column, as a header in another language does."""
    for row in above[-2:]:
        if len(cells := headings(row)) == width and all(cell and not cell.isdigit() for cell in cells):
            return row
    return None


def _tables(above: list[Row], rows: list[Row], reynolds: float | None, unit: str | None) -> list[Table]:
    """One table, or one for each value in a column of Reynolds numbers."""
    values, lines = table_of(rows, 3), np.array([row.line for row in rows])
    header, columns = _header(above, values.shape[1])
    if header is None:
        columns = dict(zip(NAMES, range(4 if values.shape[1] == 4 else 3), strict=False))
        if values.shape[1] > 4 and any(row.words for row in above[-2:]):
            raise TextError(rows[0].line, f"no column of this table is named alpha, cl or cd. {LAYOUT}")
        if values.shape[1] > 4:
            warnings.warn(
                f"the polar has {values.shape[1]} columns without names, so only the first three are read. To read a "
                "moment too, put a line above them such as: alpha cl cd cdp cm.",
                stacklevel=6,
            )
        elif unit is None and (unknown := _unknown_names(above, values.shape[1])):
            warnings.warn(
                f"the polar's columns are headed {quoted(unknown.text.strip())}, and are read as "
                f"{' '.join(NAMES[role][0] for role in columns)}. Put those names above them, in their true order.",
                stacklevel=6,
            )
    else:
        if missing := [NAMES[role][0] for role in REQUIRED if role not in columns]:
            raise TextError(header.line, f"no column is named {' or '.join(missing)}. {LAYOUT}")
        stated = "\n".join(row.text for row in above if row.line >= header.line)
        for name, mark in {"degrees": r"(?<![a-z])deg|°", "radians": r"(?<![a-z/])rad(?:ians?)?\b"}.items():
            unit = name if re.search(mark, stated) else unit
    roles = "angle", "lift", "drag", "moment"
    table = np.column_stack([values[:, columns[role]] if role in columns else 0 * values[:, 0] for role in roles])
    if "reynolds" not in columns:
        return [Table(lines, table, reynolds, unit)]
    numbers = values[:, columns["reynolds"]]
    return [Table(lines[numbers == each], table[numbers == each], float(each) or None, unit) for each in set(numbers)]
