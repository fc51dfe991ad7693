"""One side of a wing: its sections as a function of the distance along its span, and the strips that it is cut into.

Distances along the span are measured in the front view, which is the y–z plane, from the first section.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.wings.wing import TOUCHING, Wing

SHARP_TURN = math.radians(15.5)
"""A section at which the span turns by more than this angle is a corner, and a strip ends there."""
VERTICAL = 1 / 128
"""A wing counts as vertical while its tip leans to the left by less than this share of its span."""
MIDWAY = 0.487
"""Where a strip is divided between its two edges. It is off the middle, where symmetric shapes have their joints."""


class Sections(NamedTuple):
    """One side of a wing, in the wing's own axes."""

    distance: Float[Array, " k"]
    table: Float[Array, "k columns"]
    """The x, y and z of the wing's `spine`, the chord, the twist, and then the heights of the mean line."""
    is_on_mirror: Bool[Array, "2"]
    """Whether the first and the last section are joined to their own mirror images."""
    sense: Scalar
    """1 if the upper side faces x × the direction of the span, and otherwise −1."""

    @classmethod
    def of(cls, wing: Wing) -> "Sections":
        edge, ends, sense = wing.spine, np.array([0, -1]), _sense(wing)
        is_on_mirror = _reaches_mirror(wing, sense) if wing.mirror else jnp.zeros(2, bool)
        edge = edge.at[ends, 1].set(jnp.where(is_on_mirror, 0, edge[ends, 1]))
        distance = jnp.pad(jnp.cumsum(norm(front_view(jnp.diff(edge, axis=0)))), (1, 0))
        return cls(distance, jnp.column_stack([edge, wing.chord, wing.twist, wing.camber]), is_on_mirror, sense)

    @property
    def span(self) -> Scalar:
        return self.distance[-1]

    def at(self, distance: Float[Array, " n"]) -> Float[Array, "n columns"]:
        """Interpolate the rows of the table."""
        passed, length = distance[:, None] - self.distance[None, :-1], jnp.diff(self.distance)[None]
        return self._summed(jnp.where(passed >= length, 1, ratio(jnp.where(passed < 0, 0, passed), length)))

    def mean(self, low: Float[Array, " n"], high: Float[Array, " n"]) -> Float[Array, "n columns"]:
        """Average the rows of the table between two distances. This is exact across a step too."""
        start, end = self.distance[None, :-1], self.distance[None, 1:]
        first, last = (jnp.clip(limit[:, None], start, end) for limit in (low, high))
        within = (last - first) * ratio((first + last) / 2 - start, end - start)
        beyond = jnp.maximum(high[:, None], end) - jnp.maximum(low[:, None], end)
        return self._summed(ratio(within + beyond, (high - low)[:, None]))

    def _summed(self, shares: Float[Array, "n steps"]) -> Float[Array, "n columns"]:
        """The first row, plus a share of each change from one section to the next."""
        return self.table[:1] + (shares[..., None] * jnp.diff(self.table, axis=0)[None]).sum(axis=1)

    def directions(self, before: Array, at: Array, after: Array) -> tuple[Array, Array]:
        """The directions of the span from `before` to `at`, and from there to `after`.

        Beyond an end, the span goes on into its mirror image, or around a ring. At a free end the direction is zero.
        """
        distance, ends = jnp.concatenate([before, at, after]), front_view(self.table[np.array([0, -1]), :3])
        is_ring = ~self.is_on_mirror.any() & (norm(ends[1] - ends[0]) <= TOUCHING * self.table[0, 3])
        inside = jnp.clip(distance, 0, self.span)
        is_mirrored = jnp.where(distance < 0, self.is_on_mirror[0], self.is_on_mirror[1] & (distance > self.span))
        distance = jnp.where(is_mirrored, 2 * inside - distance, jnp.where(is_ring, distance % self.span, inside))
        points = front_view(self._replace(table=self.table[:, :3]).at(distance))
        first, middle, last = jnp.split(jnp.where(is_mirrored[:, None], mirrored(points), points), 3)
        return unit(middle - first), unit(last - middle)

    def corners(self, strips: int) -> Bool[Array, " k"]:
        """Which sections are corners. The turn is judged over a whole strip, so that a short step makes no corner."""
        reach = self.span / strips
        before, after = self.directions(self.distance - reach, self.distance, self.distance + reach)
        is_between = (norm(before) > 0.5) & (norm(after) > 0.5)
        return is_between & (dot(before, after) < math.cos(SHARP_TURN))


def front_view(vectors: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    return jnp.where(np.arange(3).reshape((1,) * (vectors.ndim - 1) + (3,)) == 0, 0, vectors)


def mirrored(vectors: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    return jnp.where(np.arange(3).reshape((1,) * (vectors.ndim - 1) + (3,)) == 1, -vectors, vectors)


def normal_to(spanwise: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    """The unit vector along x × `spanwise`."""
    return unit(jnp.stack([jnp.zeros_like(spanwise[..., 0]), -spanwise[..., 2], spanwise[..., 1]], axis=-1))


def heights(table: Float[Array, "n columns"], stations: np.ndarray) -> Float[Array, "n stations"]:
    """How far twist and camber lift each station of some sections above their leading edges."""
    chord, twist, camber = table[:, 3:4], table[:, 4:5], table[:, 5:]
    return chord * (camber * jnp.cos(twist) - stations[None].astype(table.dtype) * jnp.sin(twist))


def _sense(wing: Wing) -> Scalar:
    """Twist is nose up whichever way the sections are listed. A vertical fin takes the sense of a right wing."""
    edge = wing.spine
    runs_left = edge[-1, 1] - edge[0, 1] < -VERTICAL * norm(front_view(jnp.diff(edge, axis=0))).sum()
    if wing.mirror:  # A fin on the right side keeps its sense as it leans inward.
        runs_left &= edge[:, 1].sum() < 0
    return jnp.where(runs_left, -1, 1).astype(edge.dtype)


def _reaches_mirror(wing: Wing, sense: Scalar) -> Bool[Array, "2"]:
    """Whether each end touches the plane y = 0, with its leading edge or with any part of its mean line."""
    edge, ends = wing.leading_edge, np.array([0, -1])
    table = jnp.column_stack([edge, wing.chord, wing.twist, wing.camber])[ends]
    up = sense * normal_to(jnp.diff(edge, axis=0)[ends])
    y = table[:, 1:2] + jnp.pad(heights(table, wing.stations), ((0, 0), (1, 0))) * up[:, 1:2]
    return (jnp.sign(edge[:, 1].sum()) * y).min(axis=1) <= TOUCHING * table[:, 3]


class Sheet(NamedTuple):
    """A wing, or one half of a mirrored wing, in strips from left to right."""

    surface: Float[Array, "stations edges 3"]
    """The mean surface, at the wing's `stations` on each edge of a strip."""
    distance: Float[Array, " edges"]
    """Along the span. It rises from left to right."""
    station: Float[Array, " strips"]
    """The place of the control points, as a share of the way from the left edge to the right."""
    normal: Float[Array, "along strips 3"]
    """At the control points."""
    chord: Float[Array, " strips"]

    def mirror_image(self) -> "Sheet":
        surface, normal = mirrored(self.surface[:, ::-1]), mirrored(self.normal[:, ::-1])
        return Sheet(surface, -self.distance[::-1], 1 - self.station[::-1], normal, self.chord[::-1])


def between(points: Float[Array, "n edges 3"], station: Float[Array, " strips"]) -> Float[Array, "n strips 3"]:
    return points[:, :-1] + station[None, :, None] * jnp.diff(points, axis=1)


def nearest_edge(wing: Wing, share: Float[Array, "*n"]) -> Int[Array, "*n"]:
    """The inner edge of a strip that is nearest to each share of the span. A single strip has none, and gives 0."""
    edges = wing.cuts[::2]
    limits = (edges[:-1] + MIDWAY * np.diff(edges)).astype(share.dtype)
    return jnp.minimum(jnp.maximum(jnp.searchsorted(limits, share, method="compare_all"), 1), len(limits) - 1)


def moved_edges(edges: Float[Array, " edges"], index: Array, distance: Array, moves: Bool[Array, " n"]) -> Array:
    """Move the inner edge `index` to each `distance`, wherever `moves` is set."""
    number = np.arange(len(edges), dtype=index.dtype)[:, None]
    is_chosen = moves[None] & (index[None] == number) & (number > 0) & (number < len(edges) - 1)
    return jnp.where(is_chosen.any(axis=1), jnp.where(is_chosen, distance[None], 0).max(axis=1), edges)


def edges_of(wing: Wing, sections: Sections) -> Float[Array, " edges"]:
    """The distances of the strips' edges: as the wing's spacing has them, but with one on each corner."""
    edges = wing.cuts[::2].astype(sections.span.dtype) * sections.span
    if len(sections.distance) == 2:
        return edges
    inner = sections.distance[1:-1]
    return moved_edges(edges, nearest_edge(wing, inner / sections.span), inner, sections.corners(wing.panels[1])[1:-1])


def sheet_of(wing: Wing, sections: Sections, edges: Float[Array, " edges"]) -> Sheet:
    cuts, stations = wing.cuts, (wing.stations - wing.pivot).astype(edges.dtype)
    station = jnp.asarray((cuts[1::2] - cuts[:-1:2]) / np.diff(cuts[::2]), edges.dtype)
    crowding, rows = _crowding(wing, sections), sections.at(edges)
    if len(sections.distance) > 2:
        rows += crowding * (_averaged(sections, edges, rows) - rows)
    surface = rows[None, :, :3] + rows[None, :, 3:4] * _mean_line(rows, _up(sections, edges, stations), stations)

    # The slope at the control point itself, not the panel's mean, which would need many panels to follow a camber.
    slope = unit(between(surface[4::4] - surface[2::4], station))
    # The edges do not tell a strip's slope if it holds several sections, or if an edge leans to meet another strip.
    inside = sections.mean(edges[:-1], edges[1:]) + (station[:, None] - 0.5) * jnp.diff(rows, axis=0)
    line = _mean_line(inside, sections.sense * normal_to(jnp.diff(rows[:, :3], axis=0)), stations)
    slope += jnp.where(sections.corners(wing.panels[1]).any(), 1, crowding) * (unit(line[4::4] - line[2::4]) - slope)
    # A lifting line's sections are square to its bound vortex, whereas a lattice's normals are those of its surface.
    normal = sections.sense * unit(jnp.cross(slope, jnp.diff(surface[3 if wing.polar is None else 1 :: 4], axis=1)))
    # A lattice has the chord that its panels span, whereas a lifting line can follow the sections within a strip.
    chord = norm(between(surface[-1:] - surface[:1], station))[0] if wing.polar is None else inside[:, 3]
    return Sheet(surface, edges, station, normal, chord)


def _crowding(wing: Wing, sections: Sections) -> Scalar:
    """0 if the sections are at least a strip apart, rising to 1 where two are within half a strip."""
    edges = wing.cuts[::2].astype(sections.span.dtype)
    in_strips = jnp.interp(sections.distance / sections.span, edges, np.arange(len(edges), dtype=edges.dtype))
    return jnp.clip(2 - 2 * jnp.diff(in_strips).min(), 0, 1)


def _averaged(sections: Sections, edges: Array, rows: Array) -> Float[Array, "edges columns"]:
    """Each inner edge takes the mean over half a strip on either side, so that no step falls between two edges."""
    inner, widths = edges[1:-1], jnp.diff(edges)
    reach = jnp.minimum(widths[:-1], widths[1:]) / 2
    return rows.at[1:-1].set(sections.mean(inner - reach, inner + reach)).at[:, 1:3].set(rows[:, 1:3])


def _up(sections: Sections, edges: Array, stations: np.ndarray) -> Float[Array, "edges 3"]:
    """The direction in which camber lifts each edge, which halves the angle between the strips beside it.

    At a corner this direction turns over twice the surface's height at least, so that narrow strips do not fold.
    """
    least = 2 * jnp.abs(heights(sections.table, stations)).max()
    widths = jnp.pad(jnp.maximum(jnp.diff(edges), least), 1, "edge")
    before, after = sections.directions(edges - widths[:-1], edges, edges + widths[1:])
    return sections.sense * normal_to(before + after)


def _mean_line(rows: Array, up: Array, stations: np.ndarray) -> Float[Array, "stations n 3"]:
    """The points of some sections, in chords from the spine."""
    twist, camber, back = rows[:, 4:5], rows[:, 5:], jnp.eye(1, 3, dtype=rows.dtype)
    along, above = jnp.cos(twist) * back - jnp.sin(twist) * up, jnp.sin(twist) * back + jnp.cos(twist) * up
    return stations[:, None, None] * along[None] + camber.T[..., None] * above[None]
