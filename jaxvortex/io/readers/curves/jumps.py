"""Finding where a list of points leaves one curve and starts another, when nothing in the file marks it.

A long step alone proves nothing, as one curve may have a straight side that is given by its ends.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxvortex.state.curves import SAME_POINT, ends_on_start, goes_on_evenly, leg_lengths, turn_cosines

_FAR = 4
"""A step is far if it is this many times as long as the two before it and the two after it."""
_CORNER, _DOUBLING_BACK = np.cos(np.radians([40, 100]))
_FEWEST_POINTS = 5


class Jumps(NamedTuple):
    starts: list[int]
    """The first point of every curve but the first."""
    is_sure: bool
    """False if the points could as well be one curve with long straight sides."""


def find_jumps(points: np.ndarray) -> Jumps:
    if len(points) < _FEWEST_POINTS:
        return Jumps([], False)
    far, doubles_back = _far_steps(points)
    has_loops = bool(far) and any(map(looks_closed, np.split(points, far)))
    if far and not has_loops and looks_closed(points):
        far = []
    pieces = itertools.pairwise([0, *far, len(points)])
    near = [start + k for start, end in pieces for k in _after_loops(points[start:end])]
    return Jumps(sorted(far + near), has_loops or bool(near) or (bool(far) and doubles_back))


def looks_closed(points: np.ndarray) -> bool:
    """Whether the end is about one step from the start, or less."""
    legs, gap = leg_lengths(points), np.linalg.norm(points[-1] - points[0])
    return len(points) > 2 and bool(gap <= min(1.5 * max(legs[0], legs[-1]), 0.75 * legs.sum()))


def _far_steps(points: np.ndarray) -> tuple[list[int], bool]:
    """The points at the end of a far step that turns a corner, and whether any such step doubles back."""
    legs = leg_lengths(points)
    beside = np.maximum.reduce([legs[:-4], legs[1:-3], legs[3:-1], legs[4:]])
    k = 2 + np.flatnonzero(legs[2:-2] > _FAR * beside)
    if not len(k):
        return [], False
    k = k[legs[k] > 3 * np.median(legs)]  # A ragged curve has runs of short steps by chance.
    before, step, after = (points[k + i + 1] - points[k + i] for i in (-1, 0, 1))
    sharpest = np.minimum(turn_cosines(before, step), turn_cosines(step, after))
    return (k[sharpest < _CORNER] + 1).tolist(), bool((sharpest < _DOUBLING_BACK).any())


def _after_loops(points: np.ndarray) -> list[int]:
    """The points that follow a whole loop. This finds rings that lie closer together than a far step."""
    starts, repeats_start = [0], []
    while end := _end_of_first_loop(points[starts[-1] :]):
        repeats_start.append(ends_on_start(points[starts[-1] : starts[-1] + end]))
        starts.append(starts[-1] + end)
    if not repeats_start:
        return []
    # One curve may pass near its own start, so a loop that does not end on it counts only if a loop comes last too.
    rest = points[starts[-1] :]
    if len(rest) > 3 and (ends_on_start(rest) or _closes_evenly(rest, np.array([len(rest) - 1]))[0]):
        return starts[1:]
    return starts[1 : 1 + max((i + 1 for i, repeats in enumerate(repeats_start) if repeats), default=0)]


def _end_of_first_loop(points: np.ndarray) -> int | None:
    """The row after the first loop. The search windows double, so the time grows with the loop, not the file."""
    low, first_leg = 2, np.linalg.norm(points[1:2] - points[0])
    while low < len(points) - 1:
        last = np.arange(low, min(2 * low + 64, len(points) - 1))
        gap, before, after = (np.linalg.norm(points[last] - points[k], axis=1) for k in (0, last - 1, last + 1))
        is_end = gap <= SAME_POINT * np.minimum(before, first_leg)
        leaves = (after > 1.05 * np.maximum(gap, before)) & (gap < 2 * before)
        if leaves.any():
            is_end[leaves] |= _closes_evenly(points, last[leaves])
        if is_end.any():
            return int(last[is_end.argmax()]) + 1
        low = last[-1] + 1
    return None


def _closes_evenly(points: np.ndarray, last: np.ndarray) -> np.ndarray:
    closing = points[0] - points[last]
    return goes_on_evenly(points[last] - points[last - 1], closing) & goes_on_evenly(closing, points[1:2] - points[:1])
