"""`read_airfoil`: the mean line of an outline in Selig's, Lednicer's, AeroDyn's or OpenVSP's layout."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.text import Advice, Line, TextError, lines_of, naming, quoted, read_text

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


def read_airfoil(path: AnyPath) -> Callable[[np.ndarray], np.ndarray]:
    """The mean line of an airfoil, as the `camber` of a `Wing` or a `rotor`.

    The file may be in Selig's or Lednicer's layout, AeroDyn's outline or OpenVSP's .af, and in any unit. Its x axis is
    taken for the chord, so that angles count from there. The result is a function from distances along the chord to
    heights, both in chords, which lies halfway between the two sides.
    """
    with naming(path, _ADVICE):
        lines, points = read_outline(read_text(path))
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


LAYOUTS = (
    "List the points from the trailing edge around the nose and back (Selig's layout), or each side from the nose "
    "(Lednicer's)."
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,8}[!?])|!|//")  # A spreadsheet's #N/A is a broken value.
_AERODYN_COUNT = re.compile(r"""["'\s]*+(@.*?|\d{1,9})["'\s,;|]+NumCoords\b""", re.IGNORECASE)
_OPENVSP_COUNT = re.compile(r"""["'\s]*+(\d{1,9})(?:\.0*)?["'\s,;|]*+(?:[a-z(#!/].*)?""", re.IGNORECASE)
_WORD = re.compile(r"\b(?!nan\b|inf\b)[^\W\d_]{2}", re.IGNORECASE)
_LACKS_X = re.compile(
    r"\s*(?:[+-]?(?:nan|inf|n/a|#[^\s;,]+)[\s;,|]+|[;,|]\s*)[+-]?\d*[.,]?\d+(?:e[+-]?\d+)?\s*", re.IGNORECASE
)
_FEWEST_POINTS = 5


class Outline(NamedTuple):
    lines: np.ndarray
    """The line of the file that each point is on."""
    points: np.ndarray


class _Row(NamedTuple):
    line: Line
    values: list[float] | None
    """None if the line holds anything but numbers."""

    @property
    def is_point(self) -> bool:
        return self.values is not None and len(self.values) == 2


def read_outline(text: str) -> Outline:
    rows = [_Row(line, _numbers(cells)) for line in lines_of(text) if (cells := _cells(line))]
    return _aerodyn(rows) or _openvsp(rows) or _without_counts(_outline(_in_plane(_by_header(rows))))


def _cells(line: Line) -> list[str]:
    text = re.sub("[\"']", "", _uncommented(line)).strip().strip(";,| \t")
    # A comma is a decimal mark if something else separates the numbers.
    is_decimal = "." not in text and re.search(r"[^,\s][\s;|]+[^,\s]", text)
    return re.split(r"[\s;,|]+", text.replace(",", ".") if is_decimal else text) if text else []


def _uncommented(line: Line) -> str:
    return _COMMENT.split(line.text, maxsplit=1)[0]


def _numbers(cells: list[str]) -> list[float] | None:
    return [float(re.sub("[dD]", "e", cell)) for cell in cells] if all(map(_NUMBER.fullmatch, cells)) else None


def _by_header(rows: list[_Row]) -> list[_Row]:
    """Beneath a header that names x and y, take the columns x, y and any z, in that order."""
    for k, row in enumerate(itertools.takewhile(lambda row: not row.is_point, rows[:100])):
        cells = re.split(r"[;,|\t]" if re.search(r"[;,|\t]", row.line.text) else " ", row.line.text.lower())
        names = [re.sub(r"/c\b|[(\[].*|\W", "", cell) for cell in cells]
        names = list(filter(None, names))
        if names.count("x") == names.count("y") == 1:
            picks = [names.index(axis) for axis in "xyz" if axis in names]
            return rows[: k + 1] + [_picked(below, picks, len(names)) for below in rows[k + 1 :]]
    return rows


def _picked(row: _Row, picks: list[int], width: int) -> _Row:
    cells = _cells(row.line)
    return _Row(row.line, _numbers([cells[k] for k in picks])) if len(cells) == width else row


def _in_plane(rows: list[_Row]) -> list[_Row]:
    """CAD programs list an outline in three columns. Drop the column that is constant."""
    triples = np.array([row.values for row in rows if row.values and len(row.values) == 3])
    if len(triples) < _FEWEST_POINTS or any(row.is_point for row in rows):
        return rows
    if len(constant := np.flatnonzero((triples == triples[0]).all(axis=0))) != 1:
        return rows
    return [
        _Row(line, np.delete(values, constant).tolist() if values and len(values) == 3 else values)
        for line, values in rows
    ]


def _outline(rows: list[_Row]) -> Outline:
    """Collect the lines of two numbers. Other text may come before and after them, but not between."""
    found = [k for k, row in enumerate(rows) if row.is_point]
    if len(found) < _FEWEST_POINTS:
        raise TextError(None, f"has {len(found)} lines of two numbers, too few for an airfoil's outline. {LAYOUTS}")
    points, end = np.array([rows[k].values for k in found]), found[-1] + 1
    end += end < len(rows) and _is_broken_point(rows[end].line, points)
    start = found[0] - bool(found[0] and _LACKS_X.fullmatch(rows[found[0] - 1].line.text))
    for row in rows[start:end]:
        if not row.is_point or not np.isfinite(np.array(row.values)).all():
            problem = f"{quoted(row.line.text.strip())} is not a point."
            raise TextError(row.line.number, f"{problem} Give x and y, and no more.")
    return Outline(np.array([rows[k].line.number for k in found]), points)


def _is_broken_point(line: Line, points: np.ndarray) -> bool:
    """Whether the line after the points starts with an x on the chord. A note has words, or no such x."""
    first = _NUMBER.fullmatch(re.split(r"[\s;,|]", line.text.strip())[0])
    if not first or _WORD.search(line.text):
        return False
    x = points[1:, 0]  # The first row may hold counts.
    return bool(x.min() - 0.1 * np.ptp(x) <= float(re.sub("[dD]", "e", first[0])) <= x.max() + 0.1 * np.ptp(x))


def _wrong_count(line: int, announced: int, found: int) -> TextError:
    problem = f"it announces {announced} points, but {found} follow."
    return TextError(line, f"{problem} {'Is the file cut short? ' * (found < announced)}Correct the count.")


def _without_counts(outline: Outline) -> Outline:
    """Drop the first row of Lednicer's layout, which holds the numbers of points on the two sides."""
    lines, points = outline
    counts, found = points[0], len(points) - 1
    if (counts < 2).any() or (counts % 1).any() or (counts.min() <= np.abs(points[1:]).max() and counts.sum() != found):
        return outline
    if counts.sum() != found:
        raise _wrong_count(lines[0], int(counts.sum()), found)
    return Outline(lines[1:], points[1:])


def _aerodyn(rows: list[_Row]) -> Outline | None:
    """NumCoords counts a reference point, which is not on the outline, and the outline. Polar tables may follow."""
    for k, (line, _) in enumerate(rows):
        if not (count := _AERODYN_COUNT.match(line.text)):
            continue
        if count[1].startswith("@"):
            name = count[1][1:].strip("\"' ")
            raise TextError(line.number, f"this polar's outline is in the file {quoted(name)}. Read that file.")
        if not int(count[1]):
            raise TextError(line.number, "NumCoords is 0, so this polar has no outline. Give a file of coordinates.")
        block = list(itertools.takewhile(lambda row: not _WORD.search(_uncommented(row.line)), rows[k + 1 :]))
        lines, points = _outline(block)
        if len(points) < int(count[1]):
            raise _wrong_count(line.number, int(count[1]), len(points))
        return Outline(lines[1:], points[1:])
    return None


def _openvsp(rows: list[_Row]) -> Outline | None:
    """After a title and a name come a flag and each side's count. If the flag is 1, only the upper side is listed."""
    if not any(re.search("airfoil file|sym flag", row.line.text, re.IGNORECASE) for row in rows[:8]):
        return None
    counts = [int(match[1]) if (match := _OPENVSP_COUNT.fullmatch(row.line.text)) else None for row in rows[:10]]
    for k, flag in enumerate(counts):
        sizes = counts[k + 1 : k + (2 if flag else 3)]
        if flag in (0, 1) and sizes and all(size and size > 1 for size in sizes):
            lines, points = _outline(rows[k + 1 + len(sizes) :])
            if len(points) != (announced := sum(size or 0 for size in sizes)):
                raise _wrong_count(rows[k + 1].line.number, announced, len(points))
            return Outline(np.tile(lines, 2), np.vstack([points, points * (1, -1)])) if flag else Outline(lines, points)
    return None
