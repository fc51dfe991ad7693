"""One filament on each line, as x y z x y z and so on. Counts of the lines and of a line's points may lead.

Nothing marks this format, and a wide table or a transposed one looks much the same. So unless the caller or a header
says what the numbers are, they are taken only if they make better curves this way than in the other ways.
"""

import itertools
import re
from array import array

import numpy as np

from jaxvortex.io.readers.curves.linking import Curves, Options, starts_of
from jaxvortex.io.readers.refusals import DAMAGED, UNKNOWN
from jaxvortex.io.readers.tables import tokens
from jaxvortex.io.readers.tables.headers import AXES, FILAMENTS, header_in
from jaxvortex.io.readers.tables.points import MOST_LINES_ABOVE, opening_lines, unnamed_columns
from jaxvortex.io.text import CONVERT, Line, TextError, lines_of
from jaxvortex.state.curves import goes_on_evenly, leg_lengths

_POINT_NAMES = re.compile(r"\W*+(?:x_?[\dn]*+\W++y_?[\dn]*+\W++z_?[\dn]*+\W*+){2,}+", re.IGNORECASE)
_LINES_SAMPLED = 200
_WIDER_THAN_A_TABLE = 24


def matches(text: str, options: Options) -> bool:
    if options.header:
        return options.header_repeats
    opening = opening_lines(text)
    if not opening:
        return False
    cells = _cells(opening[-1], tokens.separator_of(opening[-1]))
    is_counted = len(cells) % 3 == 1 and cells[0] == str(len(cells) // 3)
    if len(cells) < 6 or not (is_counted or len(cells) % 3 == 0):
        return False
    is_in_block = len(opening) > 1 and tokens.lone_count(opening[-2]) is not None
    if len(cells) < _WIDER_THAN_A_TABLE and (is_in_block or not all(map(tokens.is_numeric, cells))):
        return False
    return not any(_is_table_header(line, len(cells)) for line in _above(text, opening[-1]))


def read(text: str, options: Options) -> Curves:
    roles = options.header.roles if options.header else list(AXES)
    if "id" in roles:
        raise ValueError("columns has an id and ends in ..., but each line is then one filament. Leave one out.")
    if not (opening := opening_lines(text)):
        raise TextError(None, f"has no rows of numbers. {UNKNOWN}")
    first = opening[-1]
    separator, width = tokens.separator_of(first), len(roles)
    reader, is_counted = tokens.NumberReader(separator, options.decimal), len(_cells(first, separator)) % width == 1
    values, lines, sizes = array("d"), array("q"), array("q")
    declared = tokens.lone_count(opening[-2]) if len(opening) > 1 else None
    for line in tokens.content_lines(text):
        is_title = line.number < first.number and not all(map(tokens.is_numeric, tokens.words(line.text)))
        if is_title or (declared is not None and line == opening[-2]):
            continue
        cells = _cells(line, separator)
        size, extra = divmod(len(cells), width)
        if extra != is_counted or size < 2 or (is_counted and reader.read(cells[0], line.number, "the count") != size):
            expected = f"{'their count and ' * is_counted}{width} for each of two or more points"
            raise TextError(line.number, f"there are {len(cells):,} values, but a filament has {expected}. {DAMAGED}")
        named = zip(cells[is_counted:], itertools.cycle(roles))
        values.extend(reader.read(cell, line.number, role) for cell, role in named if role)
        lines.append(line.number)
        sizes.append(size)
    reader.require_clear_mark()
    if declared not in (None, len(lines)):
        raise TextError(opening[-2].number, f"the count is {declared:,}, but {len(lines):,} lines follow. {DAMAGED}")

    used = [role for role in roles if role]
    rows, starts = np.asarray(values).reshape(-1, len(used)), starts_of(np.asarray(sizes))
    if not options.header and not any(_POINT_NAMES.fullmatch(line.text) for line in _above(text, first)):
        _require_clear(np.split(rows, starts[1 : _LINES_SAMPLED + 1])[:_LINES_SAMPLED], first, is_counted)
    return Curves(dict(zip(used, rows.T, strict=True)), np.repeat(lines, sizes), starts)


def _cells(line: Line, separator: str) -> list[str]:
    return tokens.without_empty_end(tokens.split(line.text, separator.replace("\t", " ")))


def _above(text: str, row: Line) -> list[Line]:
    lines = itertools.islice(lines_of(text), min(row.number - 1, MOST_LINES_ABOVE))
    return [Line(line.number, line.text[: tokens.LONGEST_ROW]) for line in lines]


def _is_table_header(line: Line, width: int) -> bool:
    if _POINT_NAMES.fullmatch(line.text):
        return False
    comment, header = tokens.COMMENT.match(line.text), header_in(line, FILAMENTS)
    names = header.names if header else tokens.words(line.text[comment.end() if comment else 0 :])
    return width in (len(names), sum(map(bool, names))) or bool(header and not comment)


def _require_clear(curves: list[np.ndarray], first: Line, is_counted: bool) -> None:
    if _could_be_table(curves):
        raise unnamed_columns(first, curves[0].size + is_counted, FILAMENTS)
    if other := _better_reading(curves):
        raise TextError(
            first.number,
            f"each line could be a filament, but the numbers look more like {other}. If so, {CONVERT}. "
            'If each line is a whole filament, as x y z x y z and so on, pass columns=["x", "y", "z", ...].',
        )


def _could_be_table(curves: list[np.ndarray]) -> bool:
    """Whether the lines do not run smoothly and are of one width, except for a last line that may be cut."""
    if max(map(len, curves)) == 2:
        return True
    if len(curves) < 3 or len({len(curve) for curve in curves[:-1]}) > 1 or len(curves[-1]) > len(curves[0]):
        return False
    steps = np.diff(curves[:-1], axis=1)
    return len(curves[0]) < 4 or goes_on_evenly(steps[:, :-1], steps[:, 1:]).mean() < 0.8


def _better_reading(curves: list[np.ndarray]) -> str | None:
    """Another order of the same numbers, if its points follow each other more closely."""
    longest = max(curves, key=len)
    numbers, readings = longest.ravel(), {}
    if len(longest) > 3:
        readings["all the x, then all the y, then all the z"] = numbers.reshape(3, -1).T
        for width in (2, 4, 5, 6, 7):
            if not len(numbers) % width and len(numbers) > 3 * width:
                readings[f"{width} values for each point"] = numbers.reshape(-1, width)
        if len(curves) > 2 and len(curves[0]) == len(curves[1]) == len(curves[2]):
            readings["a line of x, a line of y and a line of z"] = np.stack([curve.ravel() for curve in curves[:3]], 1)
    steps = {name: leg_lengths(points).mean() for name, points in readings.items()}
    if steps and min(steps.values()) < 0.6 * leg_lengths(longest).mean():
        return min(steps, key=steps.__getitem__)
    if np.mean([_has_stray_end(curve) for curve in curves]) >= 0.5:
        return "points with three other values before or after them"
    if len(curves) > 1 and np.mean([_runs_on(*pair) for pair in itertools.pairwise(curves)]) >= 0.5:
        return "curves that run on from line to line"
    return None


def _has_stray_end(curve: np.ndarray) -> bool:
    legs = leg_lengths(curve)
    return len(legs) > 4 and bool(max(legs[0], legs[-1]) > 2 * legs[1:-1].max())


def _runs_on(curve: np.ndarray, following: np.ndarray) -> bool:
    onward, back = following[0] - curve[-1], curve[0] - curve[-1]
    return bool(goes_on_evenly(curve[-1] - curve[-2], onward) and np.linalg.norm(onward) < 0.7 * np.linalg.norm(back))
