"""`read_airfoil`: the mean line of an outline in Selig's, Lednicer's, AeroDyn's or OpenVSP's layout."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.readers.refusals import reading
from jaxvortex.io.readers.tables.loose import Headings, Row, rows_of
from jaxvortex.io.text import LONGEST_LINE, Advice, TextError, quoted

SLACK = 0.01
"""The share of the chord by which a side may turn back. A side may end short of the other by twice as much."""
COARSEST_STEP = 0.1
"""The share of the chord by which a side may end short, if it lacks only the other side's last point."""
TALLEST = 1.5
"""Height over length. A blade's root is round, and a taller shape has its columns the wrong way round."""
_ADVICE = Advice(
    convert="export the outline as text, with x and y on each line",
    too_large="Give a file with the outline of one airfoil.",
)
LAYOUTS = (
    "List the points from the trailing edge around the nose and back (Selig's layout), or each side from the nose "
    "(Lednicer's)."
)
_AXES = {axis: (axis, f"{axis}c") for axis in "xyz"}
_WORD = re.compile(r"\b(?!nan\b|inf\b)[^\W\d_]{2}", re.IGNORECASE)
_FEWEST_POINTS = 5


class Outline(NamedTuple):
    lines: np.ndarray
    """The line of the file that each point is on."""
    points: np.ndarray


def read_airfoil(path: AnyPath) -> Callable[[np.ndarray], np.ndarray]:
    """The mean line of an airfoil, as the `camber` of a `Wing` or a `rotor`.

    The file may be in Selig's or Lednicer's layout, AeroDyn's outline or OpenVSP's .af, and in any unit. Its x axis is
    taken for the chord, so that angles count from there. The result is a function from distances along the chord to
    heights, both in chords, which lies halfway between the two sides.
    """
    with reading(path, _ADVICE) as (text, _):
        lines, points = _outline_in(text)
        sides = _sides(lines, points)
    nose = points[points[:, 0].argmin()]
    x, height = _mean_line([(side - nose) / np.ptp(points[:, 0]) for side in sides])
    return lambda along: np.interp(along, x, height - height[0])


def _sides(lines: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """Split the outline into its two sides, each from the nose to the trailing edge."""
    x, order = points[:, 0], np.arange(len(points))
    if TALLEST * (chord := np.ptp(x)) <= np.ptp(points[:, 1]):
        raise TextError(None, "holds a shape that is higher than it is long. Give x along the chord, and then y.")
    if x[0] > x.min() + chord / 2:
        rows = [order[x.argmin() :: -1], order[x.argmin() :]]
    elif np.diff(x).min() < -chord / 2:
        rows = np.split(order, [np.diff(x).argmin() + 1])
    else:  # From the nose around the trailing edge, and back.
        rows = [order[: x.argmax() + 1], order[: x.argmax() - 1 : -1]]
    for side, other in (rows, rows[::-1]):
        for k in np.flatnonzero(np.maximum.accumulate(x[side]) - x[side] > SLACK * chord)[:1]:
            raise TextError(int(lines[side[k]]), f"x turns back here. {LAYOUTS}")
        covered = np.ptp(x[side]) / chord if len(side) else 0
        lacks_one_point = covered and np.unique(x[other][x[other] > x[side].max()]).size == 1
        if covered < 1 - (COARSEST_STEP if lacks_one_point else 2 * SLACK):
            raise TextError(None, f"has a side that covers {covered:.0%} of the chord. Is it cut short? {LAYOUTS}")
    return [points[side] for side in rows]


def _mean_line(sides: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Distances and heights halfway between two sides, which are in chords from the nose.

    Where only one side goes on, the mean line runs straight on. Holding the other side's last height would add a flap.
    """
    sides = [_without_base(side if side[0, 0] == 0 else np.vstack([(0, 0), side])) for side in sides]
    end = min(side[:, 0].max() for side in sides)
    x = np.unique(np.minimum(np.concatenate([side[:, 0] for side in sides]), end))
    height = np.mean([np.interp(x, np.maximum.accumulate(side[:, 0]), side[:, 1]) for side in sides], axis=0)
    if end == 1:
        return x, height
    run = max(1 - end, 2 * SLACK)
    slope = (height[-1] - np.interp(end - run, x, height)) / run
    return np.append(x, 1), np.append(height, height[-1] + slope * (1 - end))


def _without_base(side: np.ndarray) -> np.ndarray:
    """Drop the nearly upright steps that close a blunt trailing edge, which may all be listed with one side."""
    forward, across = np.diff(side, axis=0).T
    on_base = (np.abs(across) >= 3 * forward) & (side[:-1, 0] > 1 - SLACK)
    return side[: np.flatnonzero(~on_base)[-1] + 2]


def _outline_in(text: str) -> Outline:
    rows = [_filled(row) for row in rows_of(text, LONGEST_LINE)]
    content = [row for row in rows if row.cells]
    return _aerodyn(content) or _openvsp(content) or _without_counts(_outline(_in_plane(_by_header(rows))))


def _filled(row: Row) -> Row:
    """The row without the empty cells that a spreadsheet has beside a table, unless one stands for a lost value."""
    cells = [cell for cell in row.cells if cell]
    return Row.of(row.line, row.text, cells) if 1 < len(cells) < len(row.cells) else row


def _is_point(row: Row) -> bool:
    return row.is_numeric and len(row.numbers) == 2


def _by_header(rows: list[Row]) -> list[Row]:
    """The rows that are not comments. Beneath a header that names x and y, take x, y and any z, in that order."""
    for k, row in enumerate(itertools.takewhile(lambda row: not _is_point(row), rows[:100])):
        header = Headings.of(row, _AXES)
        roles = [role for name, role in zip(header.names, header.roles, strict=True) if name]
        if roles.count("x") == roles.count("y") == 1:
            picks = [roles.index(axis) for axis in _AXES if axis in roles]
            rows = [_picked(below, picks, len(roles)) for below in rows[k + 1 :]]
            break
    return [row for row in rows if row.cells]


def _picked(row: Row, picks: list[int], width: int) -> Row:
    return Row.of(row.line, row.text, [row.cells[k] for k in picks]) if len(row.cells) == width else row


def _in_plane(rows: list[Row]) -> list[Row]:
    """CAD programs list an outline in three columns. Drop the column that is constant."""
    triples = np.array([row.numbers for row in rows if row.is_numeric and len(row.numbers) == 3])
    if len(triples) < _FEWEST_POINTS or any(map(_is_point, rows)):
        return rows
    varying = np.flatnonzero((triples != triples[0]).any(axis=0)).tolist()
    return [_picked(row, varying, 3) if row.is_numeric else row for row in rows] if len(varying) == 2 else rows


def _outline(rows: list[Row]) -> Outline:
    """Collect the lines of two numbers. Other text may come before and after them, but not between."""
    found = [k for k, row in enumerate(rows) if _is_point(row)]
    if len(found) < _FEWEST_POINTS:
        raise TextError(None, f"has {len(found)} lines of two numbers, too few for an airfoil's outline. {LAYOUTS}")
    points, start, end = np.array([rows[k].numbers for k in found]), found[0], found[-1] + 1
    start -= start > 0 and _lacks_a_value(rows[start - 1])
    end += end < len(rows) and _is_broken_point(rows[end], points)
    for row in rows[start:end]:
        if not _is_point(row) or not np.isfinite(row.numbers).all():
            raise TextError(row.line, f"{quoted(row.text.strip())} is not a point. Give x and y, and no more.")
    return Outline(np.array([rows[k].line for k in found]), points)


def _lacks_a_value(row: Row) -> bool:
    """Whether a row has numbers, and an empty cell or a spreadsheet's error where the others would be."""
    holes = sum(bool(re.fullmatch(r"[+-]?(nan|inf|n/a|#.+)?", cell)) for cell in row.cells)
    return 0 < holes < holes + row.numeric_cells == len(row.cells) <= 3


def _is_broken_point(row: Row, points: np.ndarray) -> bool:
    """Whether the line after the points starts with an x on the chord. A note has words, or no such x."""
    x = points[1:, 0]  # The first row may hold counts.
    is_on_chord = bool(row.numbers) and x.min() - 0.1 * np.ptp(x) <= row.numbers[0] <= x.max() + 0.1 * np.ptp(x)
    return bool(is_on_chord) and not _WORD.search(row.text)


def _wrong_count(line: int, announced: float, found: int) -> TextError:
    problem = f"it announces {announced:g} points, but {found} follow."
    return TextError(line, f"{problem} {'Is the file cut short? ' * (found < announced)}Correct the count.")


def _without_counts(outline: Outline) -> Outline:
    """Drop the first row of Lednicer's layout, which holds the numbers of points on the two sides."""
    lines, points = outline
    counts, found = points[0], len(points) - 1
    if (counts < 2).any() or (counts % 1).any() or (counts.min() <= np.abs(points[1:]).max() and counts.sum() != found):
        return outline
    if counts.sum() != found:
        raise _wrong_count(lines[0], float(counts.sum()), found)
    return Outline(lines[1:], points[1:])


def _aerodyn(rows: list[Row]) -> Outline | None:
    """NumCoords counts a reference point, which is not on the outline, and the outline. Polar tables may follow."""
    for k, row in enumerate(rows):
        if name := re.match(r"""(?i)["'\s]*+@["']*+(.*?)["'\s,;|]++NumCoords\b""", row.text):
            raise TextError(row.line, f"this polar's outline is in the file {quoted(name[1])}. Read that file.")
        if (count := row.value_of("numcoords")) is None:
            continue
        if not count:
            raise TextError(row.line, "NumCoords is 0, so this polar has no outline. Give a file of coordinates.")
        block = itertools.takewhile(lambda row: not _WORD.search(" ".join(row.cells)), rows[k + 1 :])
        lines, points = _outline(list(block))
        if len(points) < count:
            raise _wrong_count(row.line, count, len(points))
        return Outline(lines[1:], points[1:])
    return None


def _openvsp(rows: list[Row]) -> Outline | None:
    """After a title and a name come a flag and each side's count. If the flag is 1, only the upper side is listed."""
    if not any(re.search("airfoil file|sym flag", row.text, re.IGNORECASE) for row in rows[:8]):
        return None
    counts = [row.numbers[0] if len(row.numbers) == 1 else -1 for row in rows[:10]]
    for k, flag in enumerate(counts):
        sizes = counts[k + 1 : k + (2 if flag else 3)]
        if flag in (0, 1) and sizes and min(sizes) > 1:
            lines, points = _outline(rows[k + 1 + len(sizes) :])
            if len(points) != sum(sizes):
                raise _wrong_count(rows[k + 1].line, sum(sizes), len(points))
            return Outline(np.tile(lines, 2), np.vstack([points, points * (1, -1)])) if flag else Outline(lines, points)
    return None
