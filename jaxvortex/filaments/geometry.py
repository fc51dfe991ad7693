"""The geometry of filaments: their length and curvature, how they coil and link, and how near their strands come."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.base.guards import guarded
from jaxvortex.diagnostics.gathering import in_one_piece
from jaxvortex.diagnostics.shape import loop_labels
from jaxvortex.filaments.curve import REACH, curve_through
from jaxvortex.flow.cores import Singular
from jaxvortex.flow.discretisation import Discretisation
from jaxvortex.flow.domains import Domain
from jaxvortex.flow.flow import Flow, require_flow
from jaxvortex.jax_tools import compiled, require_memory
from jaxvortex.state.links import filaments, previous, returns_to_start
from jaxvortex.state.segments import NO_LINK, Segments, require_segments
from jaxvortex.state.tears import untorn
from jaxvortex.summation import Vector, pair_sum, rsqrt_or_zero
from jaxvortex.surfaces.proximity import signed_distance

PAIRS_AT_ONCE = 2**16


def length(segments: Segments, flow: Flow | None = None) -> Scalar:
    """The length of all filaments: of their polygons or, given a flow with `cores.Thin`, of their smooth curves."""
    require_segments(segments)
    if flow is not None:
        require_flow(flow)
    box = None if flow is None or flow.domain.period is None else flow.domain  # A line has its length in any space.
    return _length(untorn(segments, box), None if flow is None else flow.discretisation)


def curvature(segments: Segments) -> Float[Array, " capacity"]:
    """The curvature of the smooth curve through the nodes, at each segment's base. It is zero in empty slots.

    Within three nodes of a loose end, the circle through the nearest three nodes stands for the curve.
    """
    require_segments(segments)
    return _curvature(untorn(segments))


def writhe(segments: Segments) -> Scalar:
    """Gauss's integral of the smooth curve of each loop with itself, summed over the loops.

    For one of them, pass `segments.select(loop_labels(segments) == k)`.
    """
    segments = _true_loops(segments)
    return _writhe(segments, loop_labels(segments))


def linking_numbers(segments: Segments, loops: int | None = None) -> Int[Array, "loops loops"]:
    """How often each pair of loops is linked, in the order of `loop_labels`, with zeros on the diagonal.

    Each loop counts as its polygon, taken along its vorticity.

    Args:
        loops: The size of the table, by default the number of loops. Under `jit`, and so in `observe`, it must be
            given. Further loops are then left out, and spare rows are zero.
    """
    loop_state, labels = _true_loops(segments), loop_labels(segments)
    if loops is None and inputs.is_traced(labels):
        raise TypeError("the number of loops is not known while tracing. Give linking_numbers(state, loops=2) or so.")
    size = int(np.asarray(labels).max()) + 1 if loops is None else inputs.whole_number("loops", loops, 0)
    require_memory(f"loops is {size:,}", 16 * size**2, "Give the number of loops that you expect")
    return _linking_numbers(loop_state, labels, size)


def _true_loops(segments: Segments) -> Segments:
    require_segments(segments)
    whole = in_one_piece(segments, None)
    passes = _passes_through_a_box(lax.stop_gradient(segments) if inputs.is_traced(segments) else segments)
    return whole.with_coordinates(guarded(passes.any(), _not_a_loop, whole.coordinates, passes))


def _not_a_loop(passes: np.ndarray) -> Exception:
    return ValueError(
        f"writhe and linking_numbers hold for loops, but segment {passes.argmax()} is on a line that closes through a "
        "periodic box. Leave such lines out by segments.select, or use jv.helicity."
    )


@compiled
def _passes_through_a_box(segments: Segments) -> Array:
    loops = filaments(segments)
    return loops.is_closed & ~returns_to_start(loops.total(segments.top - segments.base), loops.total(segments.length))


@compiled
def _length(segments: Segments, discretisation: Discretisation | None) -> Scalar:
    curve = None if discretisation is None else discretisation.curve(segments)
    return (segments.length if curve is None else curve.lengths()).sum()


@compiled
def _curvature(segments: Segments) -> Array:
    curve, side = curve_through(segments), segments.masked(segments.top - segments.base)
    (behind, ahead), has_earlier = curve.neighbours, previous(segments) != NO_LINK
    circle = ratio(2 * norm(jnp.cross(unit(side[behind[0]]), unit(side))), norm(side[behind[0]] + side))
    is_inner = has_earlier & has_earlier[behind[:-1]].all(axis=0) & segments.linked[ahead[:-1]].all(axis=0)
    return jnp.where(
        is_inner, dot(curve.turning, unit(curve.turning)), jnp.where(has_earlier, circle, circle[ahead[1]])
    )


@compiled
def _writhe(segments: Segments, labels: Array) -> Scalar:
    def of_pair(target: tuple[Vector, Vector, Scalar], source: tuple[Vector, Vector, Scalar]) -> Scalar:
        r = target[0] - source[0]
        return jnp.where(target[2] == source[2], target[1].cross(source[1]).dot(r) * rsqrt_or_zero(r.dot(r)) ** 3, 0)

    shape, label = _in_its_own_unit(segments).replace(circulation=1), labels.astype(segments.dtype)
    sources = (curve := curve_through(shape)).as_vortons(4)
    sides = (shape.base, curve.slope, label), (sources.position, sources.strength, jnp.repeat(label, 4))
    along = pair_sum(of_pair, *sides, target_count=shape.count, source_count=sources.count)
    total = jnp.where(labels < 0, 0, curve.integrals(along)).sum() / (4 * np.pi)
    return jnp.where(_passes_through_a_box(segments).any(), jnp.nan, total)  # Within a run, nothing raises.


@compiled
def _linking_numbers(segments: Segments, labels: Array, size: int) -> Array:
    shape = lax.stop_gradient(_in_its_own_unit(segments))

    def of_pair(target: tuple[Vector, Vector], source: tuple[Vector, Vector, Scalar]) -> Scalar:
        """Gauss's integral over two straight segments is the solid angle of the parallelogram of their differences."""
        a, b, c, d = target[0] - source[0], target[0] - source[1], target[1] - source[1], target[1] - source[0]
        return source[2] * (_solid_angle(a, b, c) + _solid_angle(a, c, d))

    def with_loop(label: Array) -> Array:
        loop, sign = shape.select(labels == label), jnp.sign(shape.circulation)
        sides = (shape.base, shape.top), (loop.base, loop.top, jnp.sign(loop.circulation))
        angles = sign * pair_sum(of_pair, *sides, target_count=shape.count, source_count=loop.count)
        row = jnp.where((labels < 0) | (labels == label), size, labels)
        return jnp.zeros(size, shape.dtype).at[row].add(angles, mode="drop")

    return jnp.round(lax.map(with_loop, jnp.arange(size, dtype=jnp.int32)) / (4 * np.pi)).astype(jnp.int32)


def _solid_angle(a: Vector, b: Vector, c: Vector) -> Scalar:
    p, q, r = (jnp.sqrt(corner.dot(corner)) for corner in (a, b, c))
    return 2 * jnp.arctan2(a.dot(b.cross(c)), p * q * r + a.dot(b) * r + b.dot(c) * p + c.dot(a) * q)


def _in_its_own_unit(segments: Segments) -> Segments:
    """The segments in units of the longest, so that no power of a length leaves the range of float32."""
    size = lax.stop_gradient(segments.length.max())
    return segments.replace(base=ratio(segments.base, size), top=ratio(segments.top, size))


class Approach(NamedTuple):
    gap: Scalar
    """The distance between the two strands' axes, or infinity if there is no gap."""
    position: Float[Array, "3"]
    """The middle of the gap."""
    slots: Int[Array, "2"]
    """The two segments, the lower slot first, or -1."""


def closest_approach(segments: Segments, flow: Flow | None = None) -> Approach:
    """The least `.gap` between two strands, its `.position`, and the `.slots` of the two segments beside it.

    Two strands may belong to one filament. A gap is a place where their distance is a local minimum, so neighbours
    along a filament do not count, and a round ring alone has an infinite gap. Segments count as straight. Only
    links make neighbours, so unlinked segments that touch have a gap of zero. Given a flow in a periodic box, the
    nearest images count too, but a wall or a body does not. The search goes over all pairs.
    """
    require_segments(segments)
    flow = Flow(Singular()) if flow is None else flow
    require_flow(flow)
    segments.require_suitable(flow)
    return _closest_approach(untorn(segments, flow.domain), flow.domain)


@compiled
def _closest_approach(segments: Segments, domain: Domain) -> Approach:
    gaps, partners = _local_minima(*lax.stop_gradient((segments, domain)))
    first, exists = jnp.argmin(gaps).astype(jnp.int32), gaps.min() < jnp.inf
    slots = jnp.sort(jnp.stack([first, partners[first]]))
    start, across = _shortest_links(segments, domain, slots[0], slots[1:])
    return Approach(
        jnp.where(exists, norm(across[0]), jnp.inf),
        jnp.where(exists, start[0] + across[0] / 2, 0),
        jnp.where(exists, slots, -1),
    )


def _local_minima(segments: Segments, domain: Domain) -> tuple[Array, Array]:
    """For each segment, the least distance that does not fall on moving along either strand, and the other segment."""
    slot = jnp.arange(segments.capacity, dtype=jnp.int32)
    before, after = (jnp.where(links < 0, slot, links) for links in (previous(segments), segments.next))
    slack = 1 + 64 * float(jnp.finfo(segments.dtype).eps)

    def distances(row: Array) -> tuple[Array, Array]:
        touches = (slot == row) | (slot == before[row]) | (slot == after[row])
        return jnp.where(touches, 0, norm(_shortest_links(segments, domain, row, slot)[1])), touches

    def nearest(row: Array) -> tuple[Array, Array]:
        around, touches = jax.vmap(distances)(jnp.stack([row, before[row], after[row]]))
        own = around[0]
        least = jnp.minimum(around.min(axis=0), jnp.minimum(own[before], own[after]))
        counts = segments.active & segments.active[row] & ~touches[0] & (own <= slack * least)
        gaps = jnp.where(counts, own, jnp.inf)
        return gaps.min(), jnp.argmin(gaps).astype(jnp.int32)

    return lax.map(nearest, slot, batch_size=min(max(PAIRS_AT_ONCE // len(slot), 1), len(slot)))


def _shortest_links(segments: Segments, domain: Domain, row: Array, others: Array) -> tuple[Array, Array]:
    """The point of one segment that is nearest to each of some others, and the vector from there to the other."""
    center, half = (segments.base + segments.top) / 2, (segments.top - segments.base) / 2
    own, a, b = center[row][None], half[row][None], half[others]
    offset = domain.image_near(center[others], own) - own
    size = lax.stop_gradient(segments.length.max())
    u, v, w = (ratio(vector, size) for vector in (a, b, offset))
    uu, uv, vv, uw, vw = dot(u, u), dot(u, v), dot(v, v), dot(u, w), dot(v, w)
    s = jnp.clip(ratio(vv * uw - uv * vw, uu * vv - uv**2), -1, 1)
    t = jnp.clip(ratio(s * uv - vw, vv), -1, 1)
    s = jnp.clip(ratio(t * uv + uw, uu), -1, 1)
    return own + s[:, None] * a, offset + t[:, None] * b - s[:, None] * a


def length_over_gap(state: Segments, flow: Flow) -> float:
    """The most that a segment, moving or fixed, is longer than its distance to a node, or to its own mirror image.

    The Gauss points of a thin filament stand for it only from afar.
    """
    tree, worst = flow.domain.search_tree(state.live(state.base, float)), 0.0
    for is_fixed, strands in enumerate((state, flow.fixed_elements(state.dtype))):
        if not isinstance(strands, Segments):
            continue
        curve = curve_through(strands)
        points = strands.live(curve.at(np.linspace(0, 1, 4 * flow.gauss_points + 1)), float)
        gaps, found = tree.query(points, 2 * REACH + 1)
        if not is_fixed:
            # The local term answers for the nodes whose stencil holds the segment.
            behind, ahead = map(np.asarray, curve.neighbours)
            for own in (*behind[:-1], *ahead, np.asarray(state.next)[ahead[-1]]):
                gaps[found == state.live(own)[:, None, None]] = np.inf
            if flow.domain.has_wall:
                gaps = np.minimum(gaps, 2 * np.abs(points[..., 2:]))
            if (surface := getattr(flow.domain, "surface", None)) is not None:
                heights = compiled(signed_distance)(surface, jnp.asarray(points.reshape(-1, 3), surface.vertices.dtype))
                gaps = np.minimum(gaps, 2 * np.abs(np.asarray(heights)).reshape(*points.shape[:2], 1))
        with np.errstate(divide="ignore"):
            worst = max(worst, (strands.live(strands.length) / gaps.min(axis=(1, 2))).max(initial=0))
    return float(worst)
