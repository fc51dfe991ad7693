"""`read_airfoil`: the mean line of an airfoil's .dat file."""

import re
from collections.abc import Callable

import numpy as np

from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.text import Line, TextError, lines_of, naming, quoted, read_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_LAYOUT = (
    "List the points from the trailing edge around the nose and back (Selig's layout), or each side from the nose "
    "(Lednicer's)."
)
SLACK = 0.01
"""In chords: how far a side may turn back, or end short of the other."""


def read_airfoil(path: AnyPath) -> Callable[[np.ndarray], np.ndarray]:
    """The mean line of an airfoil in Selig's or in Lednicer's layout, as the `camber` of a `Wing` or a `rotor`.

    It is a function from distances along the chord to heights, both in chords, and lies halfway between the two
    sides. The file may be in any unit. Its x axis is taken for the chord, so that angles count from there.
    """
    with naming(path):
        numbers, points = _points(read_text(path))
        sides = _sides(numbers, points)
    low, chord = points[:, 0].min(), np.ptp(points[:, 0])
    x = np.unique(np.concatenate([side[:, 0] for side in sides]))
    height = np.mean([np.interp(x, np.maximum.accumulate(side[:, 0]), side[:, 1]) for side in sides], axis=0)
    return lambda along: np.interp(along, (x - low) / chord, (height - height[0]) / chord)


def _values(line: Line) -> list[float] | None:
    text = re.sub("[\"']", "", line.text.partition("#")[0]).strip(" \t;,")
    # A comma is a decimal mark if something else parts the numbers.
    is_decimal = "." not in text and re.search(r"[^,\s][\s;]+[^,\s]", text)
    words = re.split(r"[\s;,|]+", text.replace(",", ".") if is_decimal else text) if text else []
    return [float(re.sub("[dD]", "e", word)) for word in words] if all(map(_NUMBER.fullmatch, words)) else None


def _points(text: str) -> tuple[np.ndarray, np.ndarray]:
    """The number of each line that holds a point, and the points. Other text may come before and after them."""
    rows = [(line, values) for line in lines_of(text) if (values := _values(line)) != []]
    found = [k for k, (_, values) in enumerate(rows) if values is not None and len(values) == 2]
    if len(found) < 5:
        raise TextError(None, f"has {len(found)} lines of two numbers, too few for an airfoil. {_LAYOUT}")
    is_broken = found[-1] + 1 < len(rows) and _NUMBER.fullmatch(rows[found[-1] + 1][0].text.split()[0])
    for line, values in rows[found[0] : found[-1] + 1 + bool(is_broken)]:
        if values is None or len(values) != 2 or not np.isfinite(values).all():
            raise TextError(line.number, f"{quoted(line.text.strip())} is not a point. Give x and y, and no more.")
    numbers, points = np.array([rows[k][0].number for k in found]), np.array([rows[k][1] for k in found])
    counts, extent = points[0], np.abs(points[1:]).max()
    if (counts >= 2).all() and (counts % 1 == 0).all() and (counts.min() > extent or counts.sum() == len(found) - 1):
        if counts.sum() != len(found) - 1:
            problem = f"it announces {counts.sum():.0f} points, but {len(found) - 1} follow. Is the file cut short?"
            raise TextError(int(numbers[0]), f"{problem} Correct the two counts.")
        return numbers[1:], points[1:]
    return numbers, points


def _sides(numbers: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """Each from the nose to the trailing edge."""
    x, order = points[:, 0], np.arange(len(points))
    if (chord := np.ptp(x)) <= np.ptp(points[:, 1]):
        raise TextError(None, "holds a shape that is higher than it is long. Give x along the chord, and then y.")
    if x[0] > x.min() + chord / 2:
        rows = [order[x.argmin() :: -1], order[x.argmin() :]]
    elif np.diff(x).min() < -chord / 2:
        rows = np.split(order, [np.diff(x).argmin() + 1])
    else:  # From the nose around the trailing edge, and back.
        rows = [order[: x.argmax() + 1], order[: x.argmax() - 1 : -1]]
    for side in rows:
        for k in np.flatnonzero(np.maximum.accumulate(x[side]) - x[side] > SLACK * chord)[:1]:
            raise TextError(int(numbers[side[k]]), f"x turns back here. {_LAYOUT}")
        if np.ptp(x[side]) < (1 - 2 * SLACK) * chord:
            raise TextError(
                None, f"has a side that covers {np.ptp(x[side]) / chord:.0%} of the chord. Is it cut short? {_LAYOUT}"
            )
    return [points[side] for side in rows]
