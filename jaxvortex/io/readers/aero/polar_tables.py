"""The tables in a polar's file: AeroDyn's of both generations, HAWC2's, QBlade's, XFOIL's, XFLR5's and plain ones."""

import re
from typing import NamedTuple

import numpy as np

from jaxvortex.io.readers.tables import loose
from jaxvortex.io.readers.tables.loose import Headings, Row
from jaxvortex.io.readers.tables.tokens import number
from jaxvortex.io.text import TextError, quoted

NAMES = {
    "angle": ("alpha", "alfa", "aoa", "angle", "angleofattack", "α"),
    "lift": ("cl", "lift", "liftcoefficient"),
    "drag": ("cd", "drag", "dragcoefficient"),
    "moment": ("cm", "cm25", "cm025", "cmc4", "moment", "momentcoefficient"),
    "reynolds": ("re", "reynolds", "reynoldsnumber"),
}
REQUIRED = "angle", "lift", "drag"
USUAL_ORDER = *REQUIRED, "moment"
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
    variant: str = ""
    """What else the file says to tell its tables apart, such as an airfoil's name or a flap's setting."""
    is_spare: bool = False
    """Whether the table follows all those that the file declares."""


def read_tables(text: str, doubts: list[TextError]) -> list[Table]:
    rows = loose.rows_of(text)
    if any(row.value_of("numalf") is not None for row in rows):
        return _aerodyn(rows, doubts)
    for k, row in enumerate(rows[:6]):
        if row.numbers and "number of airfoil tables" in " ".join(row.words):
            return _older_aerodyn(row, rows[k + 1 :], doubts)
    content = [row for row in rows if row.cells]
    return _hawc2(content) if _is_hawc2(content) else _plain(_parted(loose.without_notes(rows, NAMES)), doubts)


def _aerodyn(rows: list[Row], doubts: list[TextError]) -> list[Table]:
    tables: list[Table] = []
    settings: dict[str, float] = {}
    for k, row in enumerate(rows):
        keys = ("numtabs", "re", "userprop", "ctrl")
        settings |= {key: value for key in keys if (value := row.value_of(key)) is not None}
        if (count := row.value_of("numalf")) is not None:
            reynolds, control = 1e6 * settings.get("re", 0), settings.get("userprop", settings.get("ctrl", 0))
            for table in _tables(
                *loose.counted_rows(rows[k:], count, doubts), reynolds, "degrees", doubts, is_aerodyn=True
            ):
                if count == 1:  # The coefficients hold at every angle.
                    values = np.array([[angle, *table.values[0, 1:]] for angle in (-180, 180)])
                    table = table._replace(lines=table.lines.repeat(2), values=values)
                is_spare = 0 < settings.get("numtabs", 0) <= len(tables)
                tables.append(table._replace(variant=f"UserProp {control:g}", is_spare=is_spare))
    return _all_of(tables, max(settings.get("numtabs", 0), len(tables)))


def _older_aerodyn(declared: Row, rows: list[Row], doubts: list[TextError]) -> list[Table]:
    """The tables follow each other, or stand side by side under lines that have one value for each."""
    count = int(declared.numbers[0])
    abreast = count if rows and count > 1 and len(rows[0].numbers) == count else 1
    tables = []
    for above, run in loose.runs_of(rows, doubts, least_width=max(3, abreast + 1)):
        settings = [row for row in above if row.numbers]
        millions = settings[0].numbers if settings and "million" in settings[0].text.lower() else [0] * abreast
        if abreast == 1:
            control = "".join(f"control {row.numbers[0]:g}" for row in settings[1:2] if "control" in row.words)
            (table,) = _tables([], run, 1e6 * millions[0], "degrees", doubts, is_aerodyn=True)
            tables.append(table._replace(variant=control))
            continue
        values = loose.table_of(run, 3)
        if values.shape[1] - 1 not in (2 * count, 3 * count):
            raise TextError(run[0].line, f"this is not the angle, and cl, cd and perhaps cm of {count} tables.")
        for million, places in zip(millions, np.arange(1, values.shape[1]).reshape(count, -1), strict=False):
            columns = dict(zip(USUAL_ORDER, [0, *places], strict=False))
            tables.append(_table(run, columns, 1e6 * million, "degrees"))
    return _all_of(tables, count)


def _is_hawc2(rows: list[Row]) -> bool:
    """The number of sets, the number of airfoils in a set, and then airfoil 1 with its count of rows and thickness."""
    sets, airfoils, first, row = [*(row.numbers for row in rows[:4]), [], [], [], []][:4]
    return bool(sets) and len(airfoils) == 1 and min(len(first), len(row)) >= 3 and first[0] == 1 and first[1] >= 2


def _hawc2(rows: list[Row]) -> list[Table]:
    tables, at, sizes = [], 1, []
    while at < len(rows) and (head := rows[at].numbers):
        if len(head) < 3:
            sizes.append(head[0])
            at += 1
            continue
        run = loose.counted_rows(rows[at:], head[1], [])[1]
        columns = dict(zip(USUAL_ORDER, range(loose.table_of(run, 3).shape[1]), strict=False))
        variant = f"HAWC2's airfoil {head[0]:g} of set {len(sizes)}, {head[2]:g}% thick"
        tables.append(_table(run, columns, _reynolds([rows[at]]), "degrees")._replace(variant=variant))
        at = rows.index(run[-1]) + 1
    return _all_of(tables, sum(sizes))


def _all_of(tables: list[Table], declared: float) -> list[Table]:
    if declared != len(tables) or not tables:
        raise TextError(None, f"declares {declared:g} tables, but has {len(tables)}. Give each its own rows, whole.")
    return tables


def _parted(rows: list[Row]) -> list[Row]:
    """The rows, in which a comment that states another Reynolds number begins another table."""
    parted, stated, has_begun = [], None, False
    for row in rows:
        found = None if row.numbers else _reynolds([row])
        is_heading = has_begun and not row.cells and found not in (None, stated)
        parted.append(row._replace(cells=["heading"]) if is_heading else row)
        stated, has_begun = found or stated, has_begun or len(row.numbers) >= 3
    return parted


def _plain(rows: list[Row], doubts: list[TextError]) -> list[Table]:
    if not (runs := loose.runs_of(rows, doubts)):
        raise TextError(None, f"has no rows of three numbers. {LAYOUT} An outline is read by jv.read_airfoil.")
    tables: list[Table] = []
    headers: list[Row] = []
    for above, run in runs:
        own_headers = [row for row in above if loose.header_of(row, NAMES)]
        if tables and _reynolds(above) is None and not own_headers:
            raise TextError(
                above[0].line,
                f"{quoted(above[0].text.strip())} interrupts the table. Mend it, or keep one airfoil to a file.",
            )
        text = "\n".join(row.text.lower() for row in above)
        unit = "degrees" if re.search("xfoil|xflr5|calculated polar|qblade multi", text) else None
        found = _tables(headers + above, run, _reynolds(above), unit, doubts)  # A header serves until there is another.
        if "qblade" in text and (listed := [row for row in above if row.cells[:1] == ["reynolds"]]):
            numbers = Row.of(0, "", listed[-1].cells[1:]).numbers
            pairs = zip(_all_of(found, len(numbers)), numbers, strict=True)
            found = [table._replace(reynolds=reynolds or None) for table, reynolds in pairs]
        name = re.search(r"calculated polar for:[ \t,;]*(.*[^\s,;])", text)
        tables += [table._replace(variant=f"airfoil {quoted(name[1])}") if name else table for table in found]
        headers = own_headers or headers
    return tables


def _reynolds(above: list[Row]) -> float | None:
    text = "\n".join(row.text.lower() for row in above)
    if re.search(r"reynolds number +~", text):  # XFOIL can vary it with the lift.
        return None
    if found := re.search(_REYNOLDS, text):
        digits = found[1].rstrip(",")
        is_grouped = re.fullmatch(r"[1-9]\d*(,\d{3})+", digits) and not found[2]
        if (value := number(digits.replace(",", "") if is_grouped else digits)) is not None:
            return value * 10 ** (int(found[2] or 0) + 6 * bool(found[3])) or None
    # CCBlade.jl has a title, the Reynolds number and the Mach number.
    if len(above) == 3 and all(row.is_numeric and len(row.numbers) == 1 for row in above[1:]):
        return above[1].numbers[0] or None
    return None


def _header(above: list[Row], width: int) -> Headings | None:
    """The line that names the columns. One that is far above them must fit, and spare words are not counted off."""
    for distance, row in enumerate(reversed(above)):
        if not (header := loose.header_of(row, NAMES)):
            continue
        columns, is_whole = header.columns, set(REQUIRED) <= set(header.columns)
        if (is_whole and len(header.names) == width) or (distance < 3 and len(header.names) <= width):
            return header
        if distance >= 3 or not is_whole:  # A title that speaks of the lift, say.
            continue
        is_first = all(list(columns).index(role) == columns[role] for role in REQUIRED)
        if is_first or (header.separator and not any(header.roles[width:])):  # The spare words come last.
            return header._replace(roles=header.roles[:width])
        if len(columns) != width:
            raise TextError(row.line, f"it has more names than the {width} columns below. Give each column one name.")
        return header._replace(roles=list(columns))
    return None


def _unnamed_columns(above: list[Row], first: Row, unit: str | None, doubts: list[TextError]) -> dict[str, int]:
    roles = USUAL_ORDER if (width := len(first.numbers)) == 4 else REQUIRED
    if width > 4 and any(row.words for row in above[-2:]):
        raise TextError(first.line, f"no column of this table is named alpha, cl or cd. {LAYOUT}")
    if width > 4:
        fix = "To read a moment too, put a line above them such as: alpha cl cd cdp cm."
        doubts.append(TextError(None, f"has {width} columns without names, so only the first three are read. {fix}"))
    doubts += loose.left_out([row for row in above[-1:] if row.is_mostly_numbers])
    for row in above[-2:] if unit is None else []:  # A header in another language has a word for each column.
        if len(names := Headings.of(row, NAMES).names) == width and all(name and not name.isdigit() for name in names):
            read_as = " ".join(NAMES[role][0] for role in roles)
            problem = f"the columns are headed {quoted(row.text.strip())}, and are read as {read_as}."
            doubts.append(TextError(row.line, f"{problem} Put those names above them, in their true order."))
    return {role: k for k, role in enumerate(roles)}


def _named_columns(header: Headings, doubts: list[TextError]) -> list[dict[str, int]]:
    """The columns of each table. Several tables may stand side by side, and share their angles."""
    places = {role: [k for k, other in enumerate(header.roles) if other == role] for role in header.columns}
    if missing := [NAMES[role][0] for role in REQUIRED if role not in places]:
        raise TextError(header.row.line, f"no column is named {' or '.join(missing)}. {LAYOUT}")
    count = max(len(places["lift"]), len(places["drag"]))
    if len(places["angle"]) == 1:
        places["angle"] *= count
    if all(len(found) == count for found in places.values()):
        return [{role: found[k] for role, found in places.items()} for k in range(count)]
    if count > 1:
        problem = "some names repeat, but not all, so only the first column of each name is read."
        doubts.append(TextError(header.row.line, f"{problem} Rename the columns that are not wanted."))
    return [header.columns]


def _tables(
    above: list[Row],
    rows: list[Row],
    reynolds: float | None,
    unit: str | None,
    doubts: list[TextError],
    is_aerodyn: bool = False,
) -> list[Table]:
    """A table for each group of columns, and for each value in a column of airfoils or of Reynolds numbers."""
    width = loose.table_of(rows, 3).shape[1]
    if header := _header(above, width):
        groups, beneath = _named_columns(header, doubts), above[above.index(header.row) :]
        doubts += loose.left_out(beneath[1:])
        unit = loose.stated_unit(beneath) or unit
    elif is_aerodyn and width == 5:  # The last column is the least pressure coefficient.
        groups = [{role: k for k, role in enumerate(USUAL_ORDER)}]
    else:
        groups = [_unnamed_columns(above, rows[0], unit, doubts)]
    tables = []
    for columns in groups:
        stated = reynolds if len(groups) == 1 else None
        parts: dict[tuple[str, float | None], list[Row]] = {}
        for row in rows:
            key = row.airfoil, row.numbers[columns["reynolds"]] if "reynolds" in columns else stated
            parts.setdefault(key, []).append(row)
        tables += [_table(part, columns, key[1], unit) for key, part in parts.items()]
    return tables


def _table(rows: list[Row], columns: dict[str, int], reynolds: float | None, unit: str | None) -> Table:
    values = np.array([[row.numbers[columns[role]] if role in columns else 0 for role in USUAL_ORDER] for row in rows])
    variant = rows[0].airfoil and f"airfoil {quoted(rows[0].airfoil)}"
    return Table(np.array([row.line for row in rows]), values, reynolds or None, unit, variant)
