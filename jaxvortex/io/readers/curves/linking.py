"""The `Curves` that the reader of one format returns, and their joining into open and closed filaments."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxvortex.io.readers.tables.headers import AXES, Header
from jaxvortex.io.text import TextError
from jaxvortex.state.curves import ends_on_start, first_repeat, is_straight
from jaxvortex.state.segments import NO_LINK

Closed = bool | Literal["repeated"] | None


class Options(NamedTuple):
    closed: Closed
    header: Header | None
    header_repeats: bool
    """Whether the header names the values of one point, on a line that has many."""
    decimal: str | None
    split_at_jumps: bool | None
    doubts: list[TextError]
    """Places that a reader could read, though perhaps not as they were meant. Each becomes a warning."""

    def require_no_columns(self, format_name: str) -> None:
        if self.header:
            raise TextError(None, f"is in the {format_name} format, which fixes what its numbers mean. Omit columns.")


class Curves(NamedTuple):
    """The points of a file, filament after filament."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray
    """The line of the file that each point is on."""
    starts: np.ndarray
    """The first point of each filament."""
    closed: np.ndarray | None = None
    """Whether each filament is closed, if the format says so."""
    unused: Sequence[str] = ()
    """The names of the file's other columns."""


def coordinates(points: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(AXES, points.T, strict=True))


def starts_of(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes


SOME_CLOSED = 'end each closed one on its first point, and pass closed="repeated"'


def connected(points: np.ndarray, curves: Curves, closed: Closed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each segment the rows of its base and its top, and the slot of the segment that follows it."""
    starts = curves.starts
    nodes, is_closed = np.diff(starts, append=len(points)), np.zeros(len(starts), bool)
    for k, start in enumerate(starts):
        rows = slice(start, start + nodes[k])
        _require_segments(points[rows], curves, start)
        stated = None if curves.closed is None else bool(curves.closed[k])
        nodes[k], is_closed[k] = _nodes(points[rows].astype(np.float64), curves.lines[start], closed, stated)

    sizes = nodes - ~is_closed
    first_slots = starts_of(sizes)
    last_slots, slots = first_slots + sizes - 1, np.arange(sizes.sum())
    base = slots + np.repeat(starts - first_slots, sizes)
    top, links = base + 1, slots + 1
    top[last_slots[is_closed]] = starts[is_closed]
    links[last_slots] = np.where(is_closed, first_slots, NO_LINK)
    return base, top, links.astype(np.int32)


def _require_segments(points: np.ndarray, curves: Curves, start: int) -> None:
    if len(points) == 1:
        fix = "A blank line ends a filament, so have one after each filament and none inside it."
        fix = fix if curves.closed is None else "Export the file without its single points."
        raise TextError(curves.lines[start], f"this point stands alone. {fix}")
    if (k := first_repeat(points.astype(np.float64))) is not None:
        fix = "If another filament starts here, mark it as one. If not, remove one of the two."
        if any(curves.columns[axis][start + k] != curves.columns[axis][start + k - 1] for axis in "xyz"):
            fix = "To tell them apart, first call jax.config.update('jax_enable_x64', True)."
        raise TextError(
            curves.lines[start + k],
            f"the point equals that on line {curves.lines[start + k - 1]} in {points.dtype}, "
            f"so a segment would have no length. {fix}",
        )


def _nodes(points: np.ndarray, line: int, closed: Closed, stated: bool | None) -> tuple[int, bool]:
    """How many of a filament's points are nodes, and whether it is closed. `stated` is what the file says."""
    if closed is None:
        closed = stated is not False
    elif closed == "repeated":
        closed = stated or ends_on_start(points)
    if not closed:
        return len(points), False
    nodes = len(points) - ends_on_start(points)
    if is_straight(points[:nodes]):
        fix = f"If no filament in the file is closed, pass closed=False. If some are, {SOME_CLOSED}."
        raise TextError(
            line,
            f"the {nodes} points of the filament that starts here lie on a straight line, so it cannot be closed. "
            + ("Make it an open curve in the file." if stated else fix),
        )
    return nodes, True
