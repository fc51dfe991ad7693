"""Rows of numbers among lines of text, as the files of airfoils, polars and blades have them."""

import itertools
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxvortex.io.readers.tables.tokens import COMMENT, loose_cells, number, split, without_empty_end
from jaxvortex.io.text import TextError, lines_of, quoted

Spellings = Mapping[str, Collection[str]]
"""The names that a header may give to each quantity."""
_AIRFOIL = ("airfoil", "aerofoil", "foil", "profile", "airfoilname")


class Row(NamedTuple):
    """One line that is not blank."""

    line: int
    text: str
    cells: list[str]
    """In lower case, and up to any comment."""
    numbers: list[float]
    """The numbers that the cells begin with."""
    airfoil: str = ""
    """The name in a column of airfoils."""

    @classmethod
    def of(cls, line: int, text: str, cells: list[str], airfoil: str = "") -> "Row":
        values = [*map(number, cells), None]
        return cls(line, text, cells, [value or 0.0 for value in values[: values.index(None)]], airfoil)

    @property
    def words(self) -> list[str]:
        return self.cells[len(self.numbers) :]

    @property
    def is_numeric(self) -> bool:
        return bool(self.numbers) and not self.words

    @property
    def numeric_cells(self) -> int:
        return sum(number(cell) is not None for cell in self.cells)

    @property
    def is_mostly_numbers(self) -> bool:
        return self.numeric_cells >= max(2, len(self.cells) / 2)

    def value_of(self, keyword: str) -> float | None:
        """The number that stands before or after a keyword, as in AeroDyn's files."""
        pair = [re.split("[!%/]", cell)[0] for cell in self.cells[:2]]
        return number(pair[pair[0] == keyword]) if len(pair) == 2 and keyword in pair else None

    def is_damaged_like(self, other: "Row") -> bool:
        """Whether this is a row of the same table as `other`, with one bad cell, and not a title or a note."""
        width = len(other.numbers)
        if not other.is_numeric or not self.words or len(self.cells) > width + 1 or width < 3:
            return False
        return self.numeric_cells >= width - (not re.fullmatch(r"(?!inf)[a-z]{4,}", self.words[0]))


def rows_of(text: str, longest_line: int = 2**14) -> list[Row]:
    """The lines, other than blank ones, empty rows of a spreadsheet and rules. A comment has no cells."""
    lines = (line for line in lines_of(text, longest_line) if re.search(r"[^\s,;\"|=-]", line.text))
    return [Row.of(*line, [cell.lower() for cell in loose_cells(line.text)]) for line in lines]


def table_of(rows: list[Row], least_width: int) -> np.ndarray:
    """The numbers of some rows, which must all be alike."""
    for row in rows:
        if not row.is_numeric or not np.isfinite(row.numbers).all():
            raise TextError(row.line, f"{quoted(row.text.strip())} is not a row of numbers. Mend it, or delete it.")
        if len(row.numbers) != len(rows[0].numbers) or len(row.numbers) < least_width:
            wanted = max(len(rows[0].numbers), least_width)
            raise TextError(row.line, f"it has {len(row.numbers)} numbers, and not {wanted}. Is the file cut short?")
    return np.array([row.numbers for row in rows])


def counted_rows(rows: list[Row], count: float, doubts: list[TextError]) -> tuple[list[Row], list[Row]]:
    """The lines of text after the first row, which declares a count, and then exactly that many rows."""
    start = next((k for k, row in enumerate(rows) if k and (row.numbers or row.is_mostly_numbers)), len(rows))
    table = [row for row in rows[start:] if row.cells]
    if not (1 <= count <= len(table) and count == int(count)):
        raise TextError(rows[0].line, f"it declares {count:g} rows, but {len(table)} follow. Is the file cut short?")
    last = table[int(count) - 1]
    for row in rows[rows.index(last) + 1 :][:1]:  # A comment sets a spare row apart on purpose.
        if row.is_numeric and len(row.numbers) == len(last.numbers):
            problem = f"the rows from here on are left out, because line {rows[0].line} declares only {count:g}."
            doubts.append(TextError(row.line, f"{problem} Correct that count, or delete them."))
    return rows[1:start], table[: int(count)]


def runs_of(rows: list[Row], doubts: list[TextError], least_width: int = 3) -> list[tuple[list[Row], list[Row]]]:
    """Each run of rows of numbers, with the text above it. A run keeps its faulty rows, so that they are reported."""
    kinds, is_in_table = [], False
    for k, row in enumerate(rows):
        is_damaged = any(row.is_damaged_like(r) for r in rows[max(k - 1, 0) : k + 2] if len(r.numbers) >= least_width)
        is_faulty = bool(row.numbers) and not any(re.match(r"(?!nan|inf)[a-z]{3}", word) for word in row.words)
        is_sound = row.is_numeric and len(row.numbers) >= least_width
        is_in_table = is_sound or (is_in_table and (is_faulty or not row.cells))
        kinds.append(is_in_table or is_damaged)
    runs: list[tuple[list[Row], list[Row]]] = []
    above: list[Row] = []
    for is_table, group in itertools.groupby(zip(kinds, rows, strict=True), lambda pair: pair[0]):
        found = [row for _, row in group]
        if is_table:
            runs.append((above, [row for row in found if row.cells]))
        elif runs:
            doubts += left_out(found[:1])
        above = found
    return runs


def left_out(rows: list[Row]) -> list[TextError]:
    """A warning for each line beside a table that is taken for text, but may be what is left of a row."""
    problem = "is not a whole row of numbers, so it is left out. Mend it, or delete it."
    return [
        TextError(row.line, f"{quoted(row.text.strip())} {problem}")
        for row in rows
        if (row.numbers and row.words) or row.is_mostly_numbers
        if not re.search(r"\b(?:re|reynolds|mach|table)\b", row.text, re.IGNORECASE)
    ]


class Headings(NamedTuple):
    """A line, read as the names of columns."""

    row: Row
    separator: str | None
    """None if only spaces part the names."""
    names: list[str]
    """Without their units or any marks."""
    roles: list[str | None]

    @classmethod
    def of(cls, row: Row, spellings: Spellings) -> "Headings":
        text = row.text[comment.end() if (comment := COMMENT.match(row.text)) else 0 :].lower()
        text = re.sub(r"\[[^\]]*\]|\([^)]*\)", "", text).strip(" \t|")
        text = re.sub(r"\b(top|bot) +(?=xtr)|(?<=angle) +of +attack|(?<=\w) +coeff\w*", r"\1", text)
        roles = {name: role for role, names in spellings.items() for name in names}

        def parted(separator: str | None, pattern: str) -> Headings:
            cells = re.split(pattern, text)
            names = [re.sub(r"[\W_]|(?<=.)(?:deg|rad)(?:rees|ians)?\W*$", "", cell) for cell in cells]
            return cls(row, separator, without_empty_end(names), [roles.get(name) for name in without_empty_end(names)])

        separator = next((mark for mark in ";,\t|" if mark in text), None)
        if separator in (";", ","):
            return parted(separator, "[,;]")
        ways = [parted(separator, r"\s*[\t|]\s*")] if separator else []
        return max([*ways, parted(None, r"[\s|]+")], key=lambda way: len(way.columns))

    @property
    def columns(self) -> dict[str, int]:
        """The first place of each role."""
        return {role: self.roles.index(role) for role in self.roles if role}


def header_of(row: Row, spellings: Spellings) -> Headings | None:
    """The line as a header, if it names two quantities or more, and is not a long sentence."""
    if row.numbers or len((found := Headings.of(row, spellings)).columns) < 2:
        return None
    return found if len(found.names) <= max(8 * len(found.columns), 2 * sum(map(bool, found.roles))) else None


def stated_unit(rows: list[Row]) -> str | None:
    """The unit of angles that a header and the lines beneath it name."""
    marks = {"radians": r"(?<![a-z/])rad(?:ians?)?\b", "degrees": r"(?<![a-z])deg|°"}
    return next((unit for unit in marks for row in rows if re.search(marks[unit], row.text.lower())), None)


def last_header(rows: list[Row], spellings: Spellings) -> Headings | None:
    return next(filter(None, (header_of(row, spellings) for row in reversed(rows))), None)


def without_notes(rows: list[Row], spellings: Spellings) -> list[Row]:
    """The rows, with no text left in the columns for which a header above them has other names."""
    header, airfoil, tidied = None, "", []
    for row in rows:
        if (found := header_of(row, spellings)) and len(found.columns) >= 3:
            header = found
        elif header and row.cells and (cells := _cells_under(header, row)):
            width = max(k + 1 for k, role in enumerate(header.roles) if role)
            label = next((k for k, name in enumerate(header.names) if name in _AIRFOIL), len(cells))
            if label < len(header.names) <= len(cells):
                airfoil, cells[label] = cells[label] or airfoil, "text"
            named = zip(cells[:width], header.roles, strict=False)
            head = [cell if role or number(cell) is not None else "0" for cell, role in named]
            tail = list(itertools.takewhile(lambda cell: number(cell) is not None, cells[width:]))
            ends_in_notes = width + len(tail) < len(header.names)
            row = Row.of(row.line, row.text, head + (tail if ends_in_notes else cells[width:]), airfoil)
        tidied.append(row)
    return tidied


def _cells_under(header: Headings, row: Row) -> list[str] | None:
    """The cells of a row in which all named columns but one hold numbers. Between separators, text may have spaces."""
    cut = without_empty_end(split(row.text.strip(" \t|"), header.separator)) if header.separator else []
    for cells in ([cut] if len(cut) <= len(header.names) else []) + [row.cells]:
        named = [cell for cell, role in zip(cells, header.roles, strict=False) if role]
        is_whole = len(named) == sum(map(bool, header.roles)) and (cells is not cut or all(named))
        if is_whole and sum(number(cell) is None for cell in named) <= (0 if row.is_numeric else 1):
            return [cell.lower() for cell in cells]
    return None
