"""Rows of numbers among lines of text, as the files of polars and blades have them."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxvortex.io.text import TextError, lines_of, quoted

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?"
LONGEST_LINE = 2**14
_COMMENT = r"[!#%]|//"
_SPREADSHEET_ERROR = r"#(?:n/a|(?:div/0|value|ref|num|null)!|name\?)"


class Row(NamedTuple):
    """One line that is not blank, in lower case."""

    line: int
    text: str
    numbers: list[float]
    """The numbers that the line begins with."""
    words: list[str]
    """The other cells, up to any comment."""

    @property
    def is_comment(self) -> bool:
        return not self.numbers and not self.words

    @property
    def is_numeric(self) -> bool:
        return bool(self.numbers) and not self.words

    def is_damaged_like(self, other: "Row") -> bool:
        """Whether this is a row of the same table as `other`, with one bad cell, and not a title or a note."""
        width, numeric = len(other.numbers), len(self.numbers) + sum(bool(re.fullmatch(NUMBER, w)) for w in self.words)
        if not other.is_numeric or not self.words or len(self.numbers) + len(self.words) > width + 1 or width < 3:
            return False
        return numeric >= width - (not re.fullmatch(r"(?!inf)[a-z]{4,}", self.words[0]))


def rows_of(text: str) -> list[Row]:
    rows = []
    for number, line in lines_of(re.sub(_SPREADSHEET_ERROR, "nan", text.lower()), LONGEST_LINE):
        if re.search(r"[^\s,;\"|=-]", line):  # Not a blank line, an empty row of a spreadsheet, or a rule.
            cells = _cells(re.split(_COMMENT, line, maxsplit=1)[0])
            count = next((k for k, cell in enumerate(cells) if not re.fullmatch(NUMBER, cell)), len(cells))
            rows.append(Row(number, line, [float(cell.replace("d", "e")) for cell in cells[:count]], cells[count:]))
    return rows


def _cells(line: str) -> list[str]:
    """A comma between digits is a decimal point if something else parts the cells. An empty cell stays as a word."""
    line = re.sub(r'"(-?\d+),(\d+(?:e[+-]?\d+)?)"', r"\1.\2", line).replace('"', "").strip(" \t|").rstrip(" \t,;")
    if "." not in line and re.search(r"\d(?:\s*[;\t]\s*| +)[-+\d]", line) and not re.search(r",[^\d]", line):
        line = line.replace(",", ".")
    return re.split(r"\s*[,;|]\s*|\s+", line) if line else []


def table_of(rows: list[Row], least_width: int) -> np.ndarray:
    """The numbers of some rows, which must all be alike."""
    for row in rows:
        if not row.is_numeric or not np.isfinite(row.numbers).all():
            raise TextError(row.line, f"{quoted(row.text.strip())} is not a row of numbers. Mend it, or delete it.")
        if len(row.numbers) != len(rows[0].numbers) or len(row.numbers) < least_width:
            wanted = max(len(rows[0].numbers), least_width)
            raise TextError(row.line, f"it has {len(row.numbers)} numbers, and not {wanted}. Is the file cut short?")
    return np.array([row.numbers for row in rows])


def counted_rows(rows: list[Row], at: int) -> tuple[list[Row], list[Row]]:
    """The lines of text after a line that declares a count, and then exactly that many rows."""
    count, later = rows[at].numbers[0], rows[at + 1 :]
    start = next((k for k, row in enumerate(later) if row.numbers), len(later))
    table = [row for row in later[start:] if not row.is_comment]
    if not (2 <= count <= len(table) and count == int(count)):
        raise TextError(rows[at].line, f"it declares {count:g} rows, but {len(table)} follow. Is the file cut short?")
    return later[:start], table[: int(count)]


def headings(row: Row) -> list[str]:
    """The names in a line, without their units or any marks."""
    line = re.sub(r"\[[^\]]*\]|\([^)]*\)", "", re.sub(rf"^[\s\"]*(?:{_COMMENT})+", "", row.text))
    if not re.search(r"[,;]", line):
        line = re.sub(r"\b(top|bot) +(?=xtr)|(?<=angle) +of +attack|(?<=\w) +coeff\w*", r"\1", line)
    cells = re.split(r"[,;]" if re.search(r"[,;]", line) else r"\s+", line.strip(" \t|").replace("|", " "))
    return [re.sub(r"[\W_]|(?<=.)(?:deg|rad)(?:rees|ians)?\W*$", "", cell) for cell in cells]


def named_columns(above: Iterable[Row], names: Mapping[str, Collection[str]]) -> tuple[Row | None, dict[str, int]]:
    """The last line that names two of the columns or more, and their places."""
    for row in reversed(list(above)):
        cells = headings(row)
        found = {role: k for k, cell in reversed(list(enumerate(cells))) for role in names if cell in names[role]}
        if len(found) >= 2 and len(found) >= len(cells) / 8 and not row.numbers:
            return row, found
    return None, {}


def without_notes(rows: list[Row], names: Mapping[str, Collection[str]]) -> list[Row]:
    """The rows without any columns of text that the header lists after the named ones, such as an airfoil's name."""
    start = next((k for k, row in enumerate(rows) if len(row.numbers) >= 3), 0)
    header, columns = named_columns(rows[max(start - 3, 0) : start], names)
    if header is None:
        return rows
    widths = range(max(columns.values()) + 1, len(headings(header)))
    return rows[:start] + [row._replace(words=[]) if len(row.numbers) in widths else row for row in rows[start:]]
