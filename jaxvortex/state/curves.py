"""Linked segments through given points, and questions about the shape of such a curve."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvortex.base import inputs
from jaxvortex.base.geometry import norm
from jaxvortex.base.inputs import Numbers
from jaxvortex.jax_tools import require_memory
from jaxvortex.state.segments import NO_LINK, Segments

SAME_POINT = 1e-3
"""A last point repeats the first if the gap is below this share of the segments beside it, as sin 2π is not quite 0."""


def filament(
    points: Numbers,
    circulation: Numbers,
    core_radius: Numbers,
    *,
    closed: bool = True,
    period: Numbers | None = None,
    capacity: int | None = None,
) -> Segments:
    """Linked segments through `points`, of shape (n, 3), with the vorticity in their order for positive circulation.

    A closed filament returns to its first point, whether or not that is repeated at the end, and no repeated point
    makes a segment. `circulation` and `core_radius` are one number each, or one per segment. With a `period`, such as
    (0, 0, 1), the filament closes through a `Periodic` box, on its first point moved by that vector.

    Under `jit` or `vmap` the number of segments cannot depend on traced points. A repeated first point then becomes
    a node in the middle of the last segment.
    """
    nodes = inputs.vectors("points", points, inputs.float_dtype(points))
    if period is not None and not closed:
        raise ValueError("period says how a filament closes, but closed is False. Leave one of the two out.")
    shift = None if period is None else inputs.vector("period", period, nodes.dtype)
    fewest, kind = (2, "an open") if not closed else (3, "a closed") if period is None else (1, "a periodic")
    if len(nodes) < fewest:
        raise ValueError(f"points has {len(nodes)} rows, too few for {kind} filament. Give at least {fewest}.")
    if (known := inputs.values_of((nodes, shift), float)) is None:
        nodes = _without_empty_segment(nodes, shift) if closed and len(nodes) > fewest else nodes
    elif not (is_node := _checked_nodes(*known, closed=closed)).all():
        nodes = inputs.namespace(nodes).asarray(nodes)[is_node]
        circulation, core_radius = (_of_segments(values, is_node, closed) for values in (circulation, core_radius))
    return linked(nodes, circulation, core_radius, closed=closed, shift=shift, capacity=capacity)


def linked(
    nodes: Array,
    circulation: Numbers,
    core_radius: Numbers,
    *,
    closed: bool = True,
    shift: Array | None = None,
    capacity: int | None = None,
) -> Segments:
    """`filament`, for nodes that are known to be sound."""
    xp = inputs.namespace(nodes, shift)
    nodes = xp.asarray(nodes)
    if closed:
        nodes = xp.concatenate([nodes, nodes[:1] if shift is None else nodes[:1] + xp.asarray(shift)[None]])
    segments = Segments(nodes[:-1], nodes[1:], circulation, core_radius, capacity=capacity)
    links = np.full(segments.capacity, NO_LINK, np.int32)
    links[: len(nodes) - 1] = np.append(np.arange(1, len(nodes) - 1), 0 if closed else NO_LINK)
    return segments.replace(next=links)


def _checked_nodes(points: np.ndarray, shift: np.ndarray | None, *, closed: bool) -> np.ndarray:
    """Which points are nodes. The others would start a segment of no length."""
    is_node = np.append(leg_lengths(points) > 0, True)
    distinct = points[is_node]
    if shift is None and (len(distinct) < 2 or (closed and is_straight(distinct))):
        raise ValueError(
            "points lie on a straight line, so closing the filament would lay it on itself. Pass closed=False, or a "
            "period for a line through a periodic box."
            if len(distinct) > 1
            else "points are all the same, so the filament would have no length. Give distinct ones."
        )
    is_node[-1] = not (closed and len(distinct) > 1 and ends_on_start(distinct, 0 if shift is None else shift))
    return is_node


def _of_segments(values: Numbers, is_node: np.ndarray, closed: bool) -> Numbers:
    """Drop the values of the segments that are left out, if there is one value for each segment."""
    array, is_kept = inputs.namespace(values).asarray(values), is_node if closed else is_node[:-1]
    return array[is_kept] if array.shape == is_kept.shape else values


@jax.jit
def _without_empty_segment(nodes: Array, shift: Array | None) -> Array:
    end = nodes[0] if shift is None else nodes[0] + shift
    gap, first, last = norm(jnp.stack([end - nodes[-1], nodes[1] - nodes[0], nodes[-1] - nodes[-2]]))
    repeats = gap <= SAME_POINT * jnp.minimum(first, last)
    return jnp.concatenate([nodes[:-1], jnp.where(repeats, (nodes[-2] + end) / 2, nodes[-1])[None]])


def subdivide(points: Numbers, max_length: float) -> Float[np.ndarray, "points 3"]:
    """The path through `points`, with each leg cut into the fewest equal parts no longer than `max_length`."""
    if inputs.is_traced((points, max_length)):
        raise TypeError("points and max_length fix the number of nodes, so they cannot be traced. Subdivide first.")
    corners = np.asarray(inputs.vectors("points", points, inputs.float_dtype(points)))
    limit = np.asarray(inputs.scalar("max_length", max_length, "positive"))
    # A leg that is a whole multiple of the limit must not gain a part from round-off.
    parts = np.ceil(np.linalg.norm(np.diff(corners, axis=0), axis=1) / limit * (1 - 64 * np.finfo(corners.dtype).eps))
    request = f"max_length is {limit:g}, so there would be {parts.sum():,.0f} points"
    require_memory(request, 6 * float(parts.sum()) * corners.itemsize, "Give a larger max_length")
    legs = [np.linspace(a, b, int(n), endpoint=False) for a, b, n in zip(corners, corners[1:], parts, strict=False)]
    return np.concatenate([*legs, corners[-1:]], dtype=corners.dtype)


# The shape of one curve, given as an (n, 3) array of at least two points in float64


def leg_lengths(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[1:] - points[:-1], axis=1)


def first_repeat(points: np.ndarray) -> int | None:
    """The first point that equals the one before it."""
    repeats = np.flatnonzero(leg_lengths(points) == 0)
    return int(repeats[0]) + 1 if len(repeats) else None


def ends_on_start(points: np.ndarray, period: np.ndarray | int = 0) -> bool:
    steps = [points[-1] - points[0] - period, points[1] - points[0], points[-1] - points[-2]]
    gap, first, last = np.linalg.norm(steps, axis=1)
    return bool(gap <= SAME_POINT * min(first, last))


def is_straight(points: np.ndarray) -> bool:
    """Whether the points lie on a straight line, which would lie on itself if it were closed."""
    reach = points - points[0]
    distance = np.linalg.norm(reach, axis=1)
    return bool(np.abs(np.cross(reach, reach[distance.argmax()])).max() <= 1e-6 * distance.max() ** 2)


def turn_cosines(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The cosines of the angles between pairs of steps, or -1 where either step has no length."""
    lengths = np.linalg.norm(before, axis=-1) * np.linalg.norm(after, axis=-1)
    return np.divide((before * after).sum(axis=-1), lengths, out=np.full(lengths.shape, -1.0), where=lengths > 0)


def goes_on_evenly(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether one step follows another as on a resolved curve: with a right angle at most, and of a like length."""
    first, second = np.linalg.norm(before, axis=-1), np.linalg.norm(after, axis=-1)
    return (turn_cosines(before, after) > -0.01) & (first < 2 * second) & (second < 2 * first)
