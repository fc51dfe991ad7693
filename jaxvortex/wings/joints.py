"""Joining wings that touch or cross, so that they act as one surface. All shapes are static, so wings may be traced.

The vortices of two sheets must coincide along their joint, or air leaks between them. So each sheet gets the edge of a
strip there, and those edges are laid on one straight line. The normals stay as twist and camber set them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.wings.sheets import (
    Sections,
    Sheet,
    edges_of,
    front_view,
    heights,
    mirrored,
    moved_edges,
    nearest_edge,
    normal_to,
    sheet_of,
)
from jaxvortex.wings.wing import TOUCHING, Wing

SAMPLES = np.linspace(0, 1, 9)
"""The places along a chord at which two sections are compared."""
LEAST_OVERLAP = 1 / 64
"""Two sections that touch share at least this much of the shorter chord. Otherwise one merely follows the other."""
NEAR_END = 0.23
"""If two wings each end on the other within this many chords of the other's end, then their ends are joined."""
SLIDING = 0.1
"""The cost of moving an edge within its own sheet, as a share of the cost of moving it out of that sheet."""


class _Contacts(NamedTuple):
    """For each ordered pair of sheets, four candidates: the first sheet's two ends, and two crossings.

    The last axis of `distance` and `end` is for the first sheet of the pair, and then for the second.
    """

    touches: Bool[Array, "sheets sheets 4"]
    distance: Float[Array, "sheets sheets 4 2"]
    """Along each sheet's span."""
    end: Int[Array, "sheets sheets 4 2"]
    """0 at a sheet's first section, 1 at its last, and −1 between them."""


def _contacts_of(sides: Sequence[tuple[Wing, Sections, bool]], may_touch: Bool[Array, "sheets sheets"]) -> _Contacts:
    """`sides` has each sheet's wing and sections, and whether the sheet is their mirror image."""
    most = max(len(sections.distance) for _, sections, _ in sides)
    sheets = jax.tree.map(lambda *rows: jnp.stack(rows), *(_comparable(*side, most) for side in sides))
    touches, own, other, chord = jax.vmap(jax.vmap(_candidates, (None, 0)), (0, None))(sheets, sheets)
    touches &= may_touch[..., None]

    # Where two ends nearly meet, each may lie on the other sheet. That is one joint, and no strip lies between them.
    span, own_end = sheets.distance[None, :, -1:], np.array([[[0, 1, -1, -1]]], np.int32)
    other_end, to_end = (other > span / 2).astype(np.int32), jnp.minimum(other, span - other)
    is_mutual = jnp.take_along_axis(touches.swapaxes(0, 1), other_end, axis=2) & (to_end <= NEAR_END * chord)
    end = jnp.stack(jnp.broadcast_arrays(own_end, jnp.where(is_mutual, other_end, -1)), axis=-1)
    # Sheets that meet at an end may cross there by a hair, which is no second joint.
    meet = touches[..., :2].any(axis=2)
    return _Contacts(touches & ((own_end >= 0) | ~(meet | meet.T)[..., None]), jnp.stack([own, other], axis=-1), end)


def _comparable(wing: Wing, sections: Sections, is_image: bool, count: int) -> Sections:
    """The sheet with `count` sections, the last one repeated, and its camber at the `SAMPLES`."""
    edge, shape, camber = jnp.split(sections.table, [3, 5], axis=1)
    samples, stations = SAMPLES.astype(camber.dtype), wing.stations.astype(camber.dtype)
    camber = jax.vmap(lambda row: jnp.interp(samples, stations, row))(camber)
    table = jnp.column_stack([mirrored(edge) if is_image else edge, shape, camber])
    rows = np.minimum(np.arange(count), len(table) - 1)
    sense = -sections.sense if is_image else sections.sense
    return Sections(sections.distance[rows], table[rows], sections.is_on_mirror, sense)


def _candidates(first: Sections, second: Sections) -> tuple[Array, Array, Array, Array]:
    """Whether each candidate touches, its distances along both sheets, and the shorter of the two chords there."""
    crosses, crossings = _crossings(first, second)
    own = jnp.concatenate([first.distance[np.array([0, -1])], crossings])
    other = _nearest(second, first.at(own)[:, :3])
    touches, chord = _touch(*lax.stop_gradient((first, own, second, other)))
    return touches & jnp.array([True, True, crosses, crosses]), own, other, chord


def _steps(sheet: Sections) -> tuple[Float[Array, "steps 3"], Float[Array, "steps 3"]]:
    """The start and the direction of each straight piece of the front view."""
    points = front_view(sheet.table[:, :3])
    return points[:-1], unit(jnp.diff(points, axis=0))


def _crossings(first: Sections, second: Sections) -> tuple[Array, Float[Array, "2"]]:
    """Whether the front views cross, and the least and the greatest distance along `first` at which they do."""
    (start, direction), (other_start, other_direction) = _steps(first), _steps(second)
    offset, turn = other_start[None] - start[:, None], jnp.cross(direction[:, None], other_direction[None])[..., 0]
    own = ratio(jnp.cross(offset, other_direction[None])[..., 0], turn)
    other = ratio(jnp.cross(offset, direction[:, None])[..., 0], turn)
    slack, hits = TOUCHING * first.table[:, 3].min(), jnp.abs(turn) > TOUCHING
    for along, length in ((own, jnp.diff(first.distance)[:, None]), (other, jnp.diff(second.distance)[None])):
        hits &= (along >= -slack) & (along <= length + slack)
    distance = first.distance[:-1, None] + own
    return hits.any(), jnp.stack([jnp.where(hits, distance, first.span).min(), jnp.where(hits, distance, 0).max()])


def _nearest(sheet: Sections, points: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """The distance along the sheet at which its front view comes nearest to each point."""
    start, direction = _steps(sheet)
    offset = front_view(points)[:, None] - start[None]
    along = jnp.clip(dot(offset, direction[None]), 0, jnp.diff(sheet.distance)[None])
    best = norm(offset - along[..., None] * direction[None]).argmin(axis=1, keepdims=True)
    return jnp.take_along_axis(sheet.distance[None, :-1] + along, best, axis=1)[:, 0]


def _touch(first: Sections, own: Array, second: Sections, other: Array) -> tuple[Bool[Array, " n"], Array]:
    """Sections touch if they overlap along x, and meet either before they are twisted and cambered, or afterwards."""
    rows = first.at(own), second.at(other)
    chord, samples = jnp.minimum(rows[0][:, 3], rows[1][:, 3]), SAMPLES.astype(own.dtype)
    lengths = [row[:, 3] * jnp.cos(row[:, 4]) for row in rows]
    front = jnp.maximum(rows[0][:, 0], rows[1][:, 0])
    overlap = jnp.minimum(rows[0][:, 0] + lengths[0], rows[1][:, 0] + lengths[1]) - front
    x = front[:, None] + overlap[:, None] * samples[None]

    lifted, spanwise = [], []
    for sheet, distance, row, length in zip((first, second), (own, other), rows, lengths, strict=True):
        ahead, behind = (sheet.at(distance + sign * TOUCHING * chord)[:, :3] for sign in (1, -1))
        spanwise.append(unit(front_view(ahead - behind)))
        in_chords = ratio(x - row[:, :1], length[:, None])
        height = jax.vmap(jnp.interp, (0, None, 0))(in_chords, samples, heights(row, SAMPLES))
        lifted.append(height[..., None] * sheet.sense * normal_to(spanwise[-1])[:, None])

    flat = front_view(rows[0][:, :3] - rows[1][:, :3])
    apart = flat[:, None] + lifted[0] - lifted[1]
    above, along = dot(apart, normal_to(spanwise[1])[:, None]), other[:, None] + dot(apart, spanwise[1][:, None])
    gaps = above.min(axis=1), -above.max(axis=1), along.min(axis=1) - second.span, -along.max(axis=1)
    gap = jnp.minimum(norm(flat), jnp.stack(gaps).max(axis=0))
    return (gap <= TOUCHING * chord) & (overlap > LEAST_OVERLAP * chord), chord


def sheets_of(wings: Sequence[Wing], share_axes: Bool[Array, "wings wings"]) -> list[tuple[int, Sheet, Array]]:
    """Each sheet with the number of its wing, and the nodes from which its wake leaves."""
    sections = [Sections.of(wing) for wing in wings]
    edges = [edges_of(*pair) for pair in zip(wings, sections, strict=True)]
    halves = [(k, is_image) for k, wing in enumerate(wings) for is_image in (True, False)[not wing.mirror :]]
    if len(wings) == 1:
        sheet = sheet_of(wings[0], sections[0], edges[0])
        return [(0, half, half.surface[-1]) for half in (sheet.mirror_image(), sheet)[not wings[0].mirror :]]

    owner = np.array([k for k, _ in halves])
    may_touch = share_axes[owner][:, owner] & (owner[:, None] != owner[None])
    contacts = _contacts_of([(wings[k], sections[k], is_image) for k, is_image in halves], may_touch)
    sheets, indices, first = [], [], 0
    for k, wing in enumerate(wings):
        own = jax.tree.map(lambda rows, k=k: rows[owner == k], _by_sheet(contacts))
        both, index = jax.vmap(_cut, (None, None, None, 0))(wing, sections[k], edges[k], own)
        for half, is_image in enumerate((True, False)[not wing.mirror :]):
            sheet, strips = jax.tree.map(lambda rows, half=half: rows[half], both), wing.panels[1]
            sheets.append(sheet.mirror_image() if is_image else sheet)
            indices.append(jnp.where(index[half] < 0, -1, first + (strips - index[half] if is_image else index[half])))
            first += strips + 1
    index = jnp.stack(indices)
    pairs = index[..., 0].ravel(), index[..., 1].swapaxes(0, 1).ravel()
    return [(k, *joined) for k, joined in zip(owner.tolist(), _joined(sheets, owner, *pairs), strict=True)]


def _by_sheet(contacts: _Contacts) -> _Contacts:
    """The contacts with each sheet's own on the first axis: as the first of a pair, and then as the second."""
    touches = jnp.stack([contacts.touches] * 2, axis=-1)
    return _Contacts(*(jnp.stack([x[..., 0], x[..., 1].swapaxes(0, 1)], axis=-1) for x in (touches, *contacts[1:])))


def _cut(wing: Wing, sections: Sections, edges: Array, own: _Contacts) -> tuple[Sheet, Int[Array, "sheets 4 2"]]:
    """The sheet with an edge at each of its contacts, and the number of that edge, or −1 where nothing touches."""
    is_inner = own.end < 0
    index = jnp.where(is_inner, nearest_edge(wing, own.distance / sections.span), own.end * wing.panels[1])
    touches = own.touches & (~is_inner | (index > 0))
    edges = moved_edges(edges, index.ravel(), own.distance.ravel(), touches.ravel())
    return sheet_of(wing, sections, edges), jnp.where(touches, index, -1)


def _joined(sheets: list[Sheet], owner: np.ndarray, first: Array, second: Array) -> list[tuple[Sheet, Array]]:
    """Lay the edges `first` and `second` on common lines. Edges are numbered through all the sheets."""
    counts = [len(sheet.distance) for sheet in sheets]
    nose, tail = (jnp.concatenate([sheet.surface[end] for sheet in sheets]) for end in (0, -1))
    end_of = np.concatenate([[k, *[-1] * (n - 2), k] for k, n in zip(owner, counts, strict=True)])
    together, is_joined = _groups(*lax.stop_gradient((nose, tail)), end_of, first, second)
    up = jnp.concatenate([normal_to(jnp.asarray(jnp.gradient(sheet.surface[0], axis=0))) for sheet in sheets])
    bulge = jnp.concatenate([_mean_camber(sheet.surface) for sheet in sheets])
    origin, slope = _common_lines(together, nose + bulge, tail + bulge, up)
    # The wake leaves a joint where its longest section ends. Ahead of that, the vortices must follow the joint.
    last = jnp.where(together, tail[None, :, 0], -jnp.inf).max(axis=1)

    def on_line(x: Array, origin: Array, slope: Array) -> Array:
        return origin[None] + (x - origin[None, :, 0])[..., None] * slope[None]

    result = []
    parts = (jnp.split(rows, np.cumsum(counts)[:-1]) for rows in (is_joined, last, origin, slope))
    for sheet, joins, end, *line in zip(sheets, *parts, strict=True):
        shift = jnp.where(joins[None, :, None], on_line(sheet.surface[..., 0], *line) - sheet.surface, 0)
        surface = sheet.surface + _faded(shift, joins, sheet)
        trailing = jnp.where(joins[:, None], on_line(end[None], *line)[0], surface[-1])
        result.append((sheet._replace(surface=surface), trailing))
    return result


def _mean_camber(surface: Float[Array, "stations edges 3"]) -> Float[Array, "edges 3"]:
    """The mean offset of each edge from its chord line, in the front view."""
    x, chord = surface[..., :1] - surface[:1, :, :1], surface[-1:] - surface[:1]
    offset = surface - surface[:1] - ratio(x, x[-1:]) * chord
    return ratio((jnp.diff(x, axis=0) * (offset[1:] + offset[:-1])).sum(axis=0), 2 * x[-1])


def _groups(nose: Array, tail: Array, end_of: np.ndarray, first: Array, second: Array) -> tuple[Array, Array]:
    """Which edges lie in one joint, as a matrix; and which edges lie in any joint between wings.

    `end_of` has the wing of each edge that ends a sheet, and −1 for the other edges.
    """
    count = len(nose)
    rows = jnp.where((first < 0) | (second < 0), count, first)
    touch = jnp.zeros((count, count), bool).at[rows, second].set(True, mode="drop")
    touch |= touch.T
    # The two halves of a mirrored wing already share their root. Both must follow if either is moved.
    is_twin = norm(tail[:, None] - tail[None]) <= TOUCHING * norm(tail - nose)[:, None]
    linked = touch | (is_twin & (end_of[:, None] == end_of[None]) & (end_of[:, None] >= 0)) | np.eye(count, dtype=bool)
    label = jnp.arange(count)
    for _ in range(4):
        label = jnp.where(linked, label[None], count).min(axis=1)
    together = label[:, None] == label[None]
    return together, (together & touch.any(axis=1)[None]).any(axis=1)


def _common_lines(together: Array, nose: Array, tail: Array, up: Array) -> tuple[Array, Array]:
    """For each edge, a point on its joint and the joint's slope: the line that moves the sheets least."""
    slope, reference = ratio(tail - nose, (tail - nose)[:, :1]), nose[together.argmax(axis=1)]
    offset = nose - reference + (reference - nose)[:, :1] * slope
    weight = up[:, :, None] * up[:, None] + SLIDING * jnp.eye(3, dtype=up.dtype)[None]

    def summed(matrices: Array) -> Array:
        return jnp.where(together[..., None, None], matrices[None], 0).sum(axis=1)

    weighted = (weight[..., None] * jnp.stack([offset, slope], axis=2)[:, None]).sum(axis=2)
    (a, b), (_, d) = jnp.moveaxis(summed(weight)[:, 1:, 1:, None], 0, 2)
    _, y, z = jnp.moveaxis(summed(weighted), 1, 0)
    y, z = (d * y - b * z) / (a * d - b * b), (a * z - b * y) / (a * d - b * b)
    zero = jnp.zeros_like(y[:, 0])
    return reference + jnp.stack([zero, y[:, 0], z[:, 0]], axis=1), jnp.stack([zero + 1, y[:, 1], z[:, 1]], axis=1)


def _faded(shift: Float[Array, "stations edges 3"], is_joined: Bool[Array, " edges"], sheet: Sheet) -> Array:
    """Spread the shift of each joint over the edges within a chord of it, but not past another joint or an end."""
    number, distance = jnp.arange(len(is_joined)), sheet.distance
    left = lax.cummax(jnp.where(is_joined, number, 0))
    right = lax.cummin(jnp.where(is_joined, number, number[-1]), reverse=True)
    chord, room = norm(sheet.surface[-1] - sheet.surface[0]), distance[right] - distance[left]

    def share(joint: Array) -> Array:
        weight = 1 - ratio(jnp.abs(distance - distance[joint]), jnp.minimum(chord[joint], room))
        return jnp.maximum(weight, 0)[None, :, None] * shift[:, joint]

    return jnp.where(is_joined[None, :, None], shift, share(left) + share(right))
