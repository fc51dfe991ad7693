"""The one tokeniser of all tables: what a comment is, how a line is cut into cells, and what a number is."""

import csv
import math
import re
from collections.abc import Iterator
from contextlib import suppress

from jaxvortex.io.readers.refusals import UNKNOWN
from jaxvortex.io.text import Line, TextError, lines_of, quoted

SEPARATORS = (";", "|", ",", "\t", " ")
LONGEST_ROW = 2**16
"""The most characters in a line of a table. So many are also enough to tell the format of a longer line."""

# A spreadsheet's #N/A or #REF! is a broken value, and must not vanish as a comment.
_HASH = r"#(?!(?i:N/A)|NV\b|[A-Z/0]{3,8}[!?])"
COMMENT = re.compile(rf'\s*"?(?:{_HASH}|[%!]|//)[#%!/]*')
# A mark may touch a number, but a bare 5% is a share.
_REMARK = re.compile(rf"{_HASH}|\s(?:[%!]|//)|(?<=[\d.,;])(?<!/0)(?:!|//|%(?=\s*+[^\W\d]))")
# Where a cell may hold spaces, "ring #2" is a label. So there a remark has to follow a number.
_REMARK_AFTER_NUMBER = re.compile(rf"(?<=[\d.])[,;]?(?:\s*{_HASH}|\s+(?:[%!]|//))")
_BLANK = re.compile(r'[\s,;|"]*')
# Fortran writes D or Q for E, and no letter at all before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))(?:[eEdDqQ]([+-]?[0-9]+)|([+-][0-9]{3}))?")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,[0-9]+(?:[eEdDqQ][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def is_blank(text: str) -> bool:
    return bool(_BLANK.fullmatch(text))


def is_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def number(cell: str) -> float | None:
    """The value of a cell, with either decimal mark. None for anything but a number."""
    match = _NUMBER.fullmatch(cell)
    if not match or (match[3] and "." not in cell):
        return None
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


def whole_number(cell: str) -> int | None:
    """A count or an index, which may be written as 12.0 or 1.2e+01. None for anything else."""
    if len(cell) < 19 and cell.isascii() and cell.isdigit():
        return int(cell)
    value = number(cell)
    return int(value) if value is not None and value.is_integer() and not _GROUPED.fullmatch(cell) else None


def lone_count(line: Line) -> int | None:
    """The whole number that is all there is on a line, if there is one."""
    cells = words(line.text)
    return whole_number(cells[0]) if len(cells) == 1 else None


def content_lines(text: str) -> Iterator[Line]:
    """The lines that are neither blank nor comments."""
    return (line for line in lines_of(text) if not is_blank(line.text) and not COMMENT.match(line.text))


def loose_cells(text: str) -> list[str]:
    """The cells of a line whose separator is not known. A comma is a decimal mark if something else parts them."""
    text = "" if COMMENT.match(text) else _REMARK.split(text, maxsplit=1)[0]
    if '"' in text:
        text = re.sub(f'"({_DECIMAL_COMMA.pattern})"', lambda cell: cell[1].replace(",", "."), text).replace('"', "")
    text = text.strip().strip(" \t|").rstrip(" \t,;")
    cells = re.split(r"\s*+[;|]\s*+|\s+", text) if ";" in text or "|" in text else text.split()
    if "," in text and (len(cells) == 1 or not _has_decimal_commas(cells)):
        cells = re.split(r"\s*+[,;|]\s*+|\s+", text)
    return [cell.strip("'") for cell in cells] if "'" in text else cells


def _has_decimal_commas(cells: list[str]) -> bool:
    marked = [cell for cell in cells if re.search(r"\d,|,[-+.]?\d", cell) or ("." in cell and is_numeric(cell))]
    return bool(marked) and all(map(_DECIMAL_COMMA.fullmatch, marked))


def words(text: str) -> list[str]:
    return [cell for cell in loose_cells(text) if cell]


def split(text: str, separator: str) -> list[str]:
    text = (_REMARK if separator == " " else _REMARK_AFTER_NUMBER).split(text, maxsplit=1)[0]
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', text)] if '"' in text else text.split()
    if '"' in text:
        with suppress(csv.Error):  # A quote that is never closed stays in its cell, which is then not a number.
            return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
    return [cell.strip() for cell in text.split(separator)]


def without_empty_end(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def separator_of(row: Line) -> str:
    """The first separator that finds three numbers in the row. Failing that, the one that finds most, for the error."""
    start = row.text[:LONGEST_ROW]
    return max(SEPARATORS, key=lambda separator: min(sum(map(is_numeric, split(start, separator))), 3))


class NumberReader:
    """Reads the numbers of one file, which must agree on their decimal mark."""

    def __init__(self, separator: str, decimal: str | None) -> None:
        self._decimal = decimal
        self._usual_mark = "," if separator == ";" else "."
        self._first: tuple[str, int, str] | None = None
        self._could_be_thousands = decimal is None

    def read(self, cell: str, line: int, name: str) -> float:
        if (value := number(cell)) is None:
            raise TextError(line, _why_not_a_number(cell, name))
        if mark := "." if "." in cell else "," if "," in cell else None:
            self._note_mark(mark, cell, line, name)
        if math.isinf(value):
            raise TextError(line, f"{name} is {quoted(cell)}, which is too large for a floating-point number.")
        return value

    def _note_mark(self, mark: str, cell: str, line: int, name: str) -> None:
        if self._decimal not in (None, mark):
            raise TextError(line, f"{name} is {quoted(cell)}, but decimal is {self._decimal!r}. Use no other mark.")
        first_mark, first_line, first_cell = self._first = self._first or (mark, line, cell)
        if mark != first_mark:
            raise TextError(
                line,
                f"{name} is {quoted(cell)}, but line {first_line} has {quoted(first_cell)}. "
                "Use one decimal mark throughout, and none for thousands.",
            )
        self._could_be_thousands = self._could_be_thousands and bool(_GROUPED.fullmatch(cell))

    def require_clear_mark(self, has_decimal_option: bool = True) -> None:
        """Raise if the whole file leaves its mark ambiguous, as in 1,234 between tabs or 1.234 between semicolons."""
        if self._first and self._could_be_thousands and self._first[0] != self._usual_mark:
            mark, line, cell = self._first
            fix = f"pass decimal={mark!r}" if has_decimal_option else "add a zero to the end of this number"
            raise TextError(
                line,
                f"the {mark!r} in {cell!r} could mark decimals or thousands, and no other number shows which. "
                f"If it marks decimals, {fix}. If it marks thousands, take all such marks out.",
            )


def _why_not_a_number(cell: str, name: str) -> str:
    if not cell:
        return f"{name} is empty. Fill it in on every row."
    if cell.lower() == "nan":
        return f"{name} is {quoted(cell)}. Give a finite number, or if such rows are separators, make them blank lines."
    if not (re.search(r"\d", cell) or is_numeric(cell)):
        return f"{name} is {quoted(cell)}, which is not a number. {UNKNOWN}"
    return f"{name} is {quoted(cell)}. Give a finite number, with no unit or thousands mark."
