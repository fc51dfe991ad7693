"""A table of points: where it starts beneath its title and comments, its layout, and its rows."""

import itertools
import re
import unicodedata
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvortex.io.readers.refusals import UNKNOWN
from jaxvortex.io.readers.tables import tokens
from jaxvortex.io.readers.tables.headers import (
    AXES,
    FILAMENTS,
    Header,
    Vocabulary,
    header_in,
    how_to_name,
    is_units_row,
    require_distinct,
    require_one_unit,
    role_of,
)
from jaxvortex.io.text import Line, TextError, lines_of, quoted

MOST_LINES_ABOVE = 10_000
"""The most lines that are searched for a header, not counting blank ones."""


class Layout(NamedTuple):
    header: Header
    separator: str
    body: Iterator[Line]
    """The lines from the first row on."""
    vocabulary: Vocabulary


def table_lines(text: str) -> Iterator[Line]:
    """The lines, with one Unicode form for each accented letter, so that labels can be compared."""
    lines = lines_of(text, tokens.LONGEST_ROW)
    return lines if text.isascii() else (Line(number, unicodedata.normalize("NFC", row)) for number, row in lines)


def opening_lines(text: str) -> list[Line]:
    """The lines, other than comments, up to the first that is mostly numbers and has three. Empty without one."""
    opening = []
    for line in itertools.islice(tokens.content_lines(text), MOST_LINES_ABOVE):
        opening.append(line)
        numeric = [tokens.is_numeric(word) for word in tokens.words(line.text[: tokens.LONGEST_ROW])]
        if sum(numeric) >= max(3, len(numeric) / 2):
            return opening
    return []


def find_layout(lines: Iterator[Line], vocabulary: Vocabulary, given: Header | None = None) -> Layout:
    top, headers = _top(lines, vocabulary)
    written = [header for header, is_comment in headers if not is_comment]
    content = [line for line in top if not tokens.is_blank(line.text) and not tokens.COMMENT.match(line.text)]
    units: list[str] = []
    if written:
        rows = [line for line in content if line.number > (written[-1].line or 0)]
        if rows and is_units_row(tokens.words(rows[0].text)):
            units_line = rows.pop(0)
            units = tokens.split(units_line.text, tokens.separator_of(rows[0])) if rows else []
    else:
        rows = list(itertools.dropwhile(lambda line: not _could_be_row(line), content))
    if not rows:
        raise TextError(None, f"has no rows of numbers. {UNKNOWN}")

    first = rows[0]
    separator = tokens.separator_of(first)
    if given:
        header = given
    else:
        titles = [line for line in content if line.number < first.number]
        header = written[-1] if written else _implied_header(first, separator, headers, titles, vocabulary)
        require_distinct(header)
        require_one_unit(header, units)
    if separator == "\t" and "" in header.names[1:] and not given:  # Runs of tabs that line the columns up
        separator, kept = " ", [k for k, name in enumerate(header.names) if name]
        header = Header(header.line, [header.names[k] for k in kept], [header.roles[k] for k in kept])
    body = itertools.chain((line for line in top if line.number >= first.number), lines)
    return Layout(header, separator, body, vocabulary)


def _top(lines: Iterator[Line], vocabulary: Vocabulary) -> tuple[list[Line], list[tuple[Header, bool]]]:
    """The lines up to the first that is surely a row, and the headers among them with whether each is a comment."""
    top: list[Line] = []
    headers: list[tuple[Header, bool]] = []
    is_under_header = False
    for line in lines:
        if tokens.is_blank(line.text):
            if top and not tokens.is_blank(top[-1].text):
                top.append(line)
            continue
        top.append(line)
        is_comment = bool(tokens.COMMENT.match(line.text))
        if header := header_in(line, vocabulary):
            headers.append((header, is_comment))
            is_under_header = is_under_header or not is_comment
        elif not is_comment:
            numeric = [tokens.is_numeric(word) for word in tokens.words(line.text)]
            if sum(numeric) >= 3 and (all(numeric) or (is_under_header and _could_be_row(line))):
                break
        if len(top) > MOST_LINES_ABOVE:
            break
    return top, headers


def _could_be_row(line: Line) -> bool:
    """Whether a line may be a row. This is lenient, so that a mistyped first row is reported, not taken for a title."""
    numeric = [tokens.is_numeric(word) for word in tokens.words(line.text)]
    return any(numeric[:1]) or sum(numeric) >= 3 or sum(numeric) > len(numeric) / 2


def _implied_header(
    first: Line, separator: str, comments: list[tuple[Header, bool]], titles: list[Line], vocabulary: Vocabulary
) -> Header:
    """The header of a table that has no header line: a comment that fits the rows, or else plain x, y, z."""
    cells = tokens.without_empty_end(tokens.split(first.text, separator))
    width = sum(map(bool, cells)) if separator == "\t" else len(cells)
    above = [header for header, _ in comments if (header.line or 0) < first.number]
    for header in reversed(above):
        if width in (len(header.names), sum(map(bool, header.names))):
            return header
    for header in reversed(above):
        if [role for role in header.roles if role] != list(AXES):
            raise TextError(
                first.number,
                f"there are {width} values, which does not fit the names on line {header.line}. "
                f"{how_to_name(vocabulary)}",
            )
    if titles:
        names = tokens.words(titles[-1].text)
        if len(names) == width or any(role_of(name) in AXES for name in names):
            raise TextError(
                titles[-1].number,
                f"{quoted(titles[-1].text)} looks like a header, but does not name x, y and z. "
                f"{how_to_name(vocabulary)} {UNKNOWN}",
            )
    if width > len(AXES):
        raise unnamed_columns(first, width, vocabulary)
    return Header(None, list(AXES), list(AXES))


def unnamed_columns(row: Line, width: int, vocabulary: Vocabulary) -> TextError:
    fix = how_to_name(vocabulary)
    if vocabulary is FILAMENTS and width >= 6:
        fix += ' If each line is a whole filament, as x y z x y z and so on, pass columns=["x", "y", "z", ...].'
    return TextError(row.number, f"there are {width} values, and no header says which is which. {fix}")


Runs = list[tuple[int, str]]
"""Each row at which a column changes, with its new label."""
_LABELS = ("id", "time")


class Table(NamedTuple):
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    """The line of the file that each row is on."""
    after_blank: np.ndarray
    """The first row, and those that follow a blank line."""
    runs: dict[int, Runs]
    """The runs of each column of labels, and of each unused column that might hold ids under another name."""
    header: Header


def read_table(layout: Layout, decimal: str | None = None, is_header_given: bool = False) -> Table:
    header, reader = layout.header, tokens.NumberReader(layout.separator, decimal)
    numeric = {role: k for k, role in enumerate(header.roles) if role and role not in _LABELS}
    values = {role: array("d") for role in numeric}
    has_ids, has_filaments = "id" in header.roles, layout.vocabulary is FILAMENTS
    may_hide_ids = has_filaments and not has_ids and not is_header_given
    runs: dict[int, Runs] = {
        k: [] for k, role in enumerate(header.roles) if role in _LABELS or (may_hide_ids and not role)
    }
    lines, after_blank, is_new = array("q"), array("q"), True
    for line in layout.body:
        if tokens.is_blank(line.text):
            is_new = True
        elif not _is_skipped(line, layout, is_new or has_ids, is_header_given):
            cells = _cells(line, layout)
            for role, k in numeric.items():
                values[role].append(reader.read(cells[k], line.number, role))
            if runs:
                _note_labels(runs, cells, len(lines), header)
            if is_new:
                after_blank.append(len(lines))
            lines.append(line.number)
            is_new = False
    reader.require_clear_mark(has_decimal_option=has_filaments)
    if not lines:
        raise TextError(None, f"has no rows of numbers. {UNKNOWN}")
    columns = {role: np.asarray(column) for role, column in values.items()}
    return Table(columns, np.asarray(lines), np.asarray(after_blank), runs, header)


def _note_labels(runs: dict[int, Runs], cells: list[str], row: int, header: Header) -> None:
    for k, found in list(runs.items()):
        label = re.sub(r"(?<=\d)[.,]0*$", "", cells[k])  # A spreadsheet may write 1 as 1.0.
        if found and found[-1][1] == label:
            continue
        if found and found[-1][0] == row - 1 and not header.roles[k]:
            del runs[k]  # A filament has several points, so this column holds no ids and can be forgotten.
        found.append((row, label))


def _is_skipped(line: Line, layout: Layout, is_between_filaments: bool, is_header_given: bool) -> bool:
    """Whether to skip a line: a comment, or a header that is repeated where two files were joined end to end."""
    is_comment, roles = bool(tokens.COMMENT.match(line.text)), layout.header.roles
    again = header_in(line, layout.vocabulary) if re.search("[xX]|:0", line.text) else None
    if again is None or (is_comment and len(again.roles) != len(roles)):
        return is_comment
    if again.roles != roles and not is_header_given:
        raise TextError(line.number, "this header differs from the columns above. Read the tables from two files.")
    if layout.vocabulary is not FILAMENTS:
        fix = "Read the tables from two files, and jv.join them if they are of the same time."
        raise TextError(line.number, f"the header comes again. {fix}")
    if not is_between_filaments:
        fix = "If a filament starts here, put a blank line before it. If the same one goes on, remove the header."
        raise TextError(line.number, f"the header comes again. {fix}")
    return True


def _cells(line: Line, layout: Layout) -> list[str]:
    width, cells = len(layout.header.roles), tokens.split(line.text, layout.separator)
    if len(cells) >= width and not any(cells[width:]):
        return cells
    if layout.separator == "\t" and len(spaced := tokens.split(line.text, " ")) == width:
        return spaced
    count = len(tokens.without_empty_end(cells))
    fix = f"If it is a point, give it a value in each. {UNKNOWN}"
    if count > width and layout.separator == ",":
        fix = f"If they have decimal commas, separate them with semicolons. {UNKNOWN}"
    elif count < width <= len(tokens.words(line.text)):
        fix = f"If it is a point, use the same separator on every row. {UNKNOWN}"
    names = ", ".join(name or "unnamed" for name in layout.header.names)
    raise TextError(line.number, f"{quoted(line.text)} fills {count} columns, but there are {width} ({names}). {fix}")
