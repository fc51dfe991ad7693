"""`Reconnect`: rounds of finding contacts and of choosing the arcs to cut at each, until none is left to make."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import rows_where
from jaxvortex.base.demands import Outcome, Summed
from jaxvortex.base.geometry import norm
from jaxvortex.diagnostics.integrals import summed_energy
from jaxvortex.flow.domains import Domain
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import any_member
from jaxvortex.operators.base import Operator, Step
from jaxvortex.operators.rewiring import Wiring, same_circulation
from jaxvortex.state.links import filaments, previous, reversed_where
from jaxvortex.state.segments import NO_LINK, Segments
from jaxvortex.summation import Kernel, Side, Vector, nearby_sum

BLOCK = 128
"""The exact search compares this many segments with as many others at a time."""
FEW = 1024
"""Up to this capacity all segments are searched, since a list of suspects would not repay its compilation."""
SHORTENING = 0.9
"""The bridges must be shorter than this share of the arcs, so that no small motion can reverse a reconnection."""
LONGEST_ARC = 2
"""The longest arc, in reconnection distances. Cutting out such arcs always shortens straight, opposed strands."""


class Reconnect(Operator):
    """Swap the links of opposed segments of equal circulation that come within `distance` of each other.

    That cuts one loop in two, or joins two into one. A swap must shorten the filaments, so the next cannot undo it;
    where segments are shorter than the gap, a few on either side are cut out with them. Loops left with under three
    segments are dropped. Circulations of opposite sign count as equal, and the joined loop takes the positive one.

    A run tallies "reconnections", the swaps: two strands that touch along several segments take several. The distance
    is a threshold, with zero gradient.

    With `cores.Thin` a swap cuts out no more than its two segments, and cuts off no loop of under five. The run also
    tallies the "length_lost" and the "energy_lost" by the curves, which takes two more sums in a step that has a swap.
    """

    distance: Scalar

    acts_on: ClassVar[type] = Segments

    def __init__(self, distance: ArrayLike) -> None:
        self.distance = inputs.scalar("distance", distance, "positive")

    def apply(self, state: Segments, step: Step) -> Outcome:
        # Links can only be swapped between filaments that run along their vorticity.
        is_negative = filaments(state).all(state.circulation < 0)
        forward = reversed_where(state, is_negative)
        wiring, swaps = _reconnected(Wiring.of(forward), *lax.stop_gradient((self.distance, step.flow)))
        result = wiring.applied_to(forward, step.flow.domain)
        result = reversed_where(result, filaments(result).all(is_negative))
        result = result.compacted(wiring.alive, state.capacity)
        is_smooth = step.flow.discretisation.needs_closed_loops
        lost, demands = _losses(state, result, step.flow, swaps) if is_smooth else ({}, ())
        return Outcome(result, demands, {"reconnections": swaps} | lost)


def _losses(before: Segments, after: Segments, flow: Flow, swaps: Array) -> Summed:
    def measures(state: Segments) -> Summed:
        energy, demands = summed_energy(state, flow)
        lengths = state.length if (curve := flow.discretisation.curve(state)) is None else curve.lengths()
        return Summed({"length_lost": lengths.sum(), "energy_lost": energy}, demands)

    def losses() -> Summed:
        both, demands = lax.map(measures, jax.tree.map(lambda *pair: jnp.stack(pair), before, after))
        lost = {name: jnp.where(swaps > 0, pair[0] - pair[1], 0) for name, pair in both.items()}
        return Summed(lost, jax.tree.map(jnp.max, demands))

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(losses))
    return lax.cond(any_member(swaps > 0), losses, lambda: nothing)


class _Round(NamedTuple):
    wiring: Wiring
    suspects: Array
    changed: Array
    swaps: Array
    is_last: Array


def _reconnected(wiring: Wiring, distance: Scalar, flow: Flow) -> tuple[Wiring, Array]:
    capacity = wiring.segments.capacity
    slot = jnp.arange(capacity, dtype=jnp.int32)
    cutting = _cut_segments if flow.discretisation.needs_closed_loops else _cut_arcs

    def reconnect_nearest(last: _Round) -> _Round:
        segments = last.wiring.segments
        partner, gap = _nearest_contacts(segments, last.suspects, last.changed, distance, flow)
        arcs, granted, is_cut = cutting(segments, partner, gap, distance, flow.domain)

        ends_as = slot.at[jnp.where(granted[None], arcs.first, capacity)].set(arcs.last[::-1], mode="drop")
        is_bridge = ends_as != slot
        wiring = last.wiring.rewired(ends_as, is_cut & ~is_bridge, flow.domain)
        swaps = last.swaps + granted.sum(dtype=jnp.int32)
        return _Round(wiring, is_bridge | (partner != NO_LINK), is_bridge, swaps, ~granted.any())

    start = _Round(wiring, wiring.alive, jnp.zeros(capacity, bool), jnp.int32(0), jnp.array(False))
    end = lax.while_loop(lambda last: ~last.is_last, reconnect_nearest, start)
    return end.wiring, end.swaps


class _Profile(NamedTuple):
    center: Any
    half: Any
    """The vector from the centre to the top, in units of the reconnection distance."""
    circulation: Array
    slot: Array
    next: Array


def _nearest_contacts(
    segments: Segments, suspects: Array, changed: Array, distance: Scalar, flow: Flow
) -> tuple[Array, Array]:
    """For each segment, the slot of the nearest segment that touches it, or −1, and the gap between their centres.

    Segments touch if they are close, opposed, and of equal circulation.
    Every contact must be between two `suspects`, or include one of them that has `changed`.
    """
    capacity, dtype = segments.capacity, segments.dtype
    center, half = (segments.base + segments.top) / 2, (segments.top - segments.base) / (2 * distance)
    slot = jnp.arange(capacity, dtype=jnp.int32)
    profiles = _Profile(center, half, segments.circulation, slot.astype(dtype), segments.next.astype(dtype))
    table = jnp.column_stack(profiles)

    def gap(first: _Profile, second: _Profile, reach: float = 1.0) -> Array:
        return _gap(first, second, flow.domain.separation(first.center, second.center) / distance, reach)

    # A pair sum can only count the contacts, but it is fast. Its wider reach makes sure that round-off hides none.
    def count_contact(first: tuple[Vector, _Profile], second: tuple[Vector, _Profile]) -> Array:
        return (gap(first[1], second[1], 1.01) < jnp.inf).astype(dtype)

    targets = sources = Side(center, profiles, segments.count)
    if capacity > FEW:
        listed, count = rows_where(suspects & segments.linked)
        chosen = jax.tree.map(lambda field: field.at[listed].get(mode="clip"), profiles)
        sources = Side(chosen.center, chosen, count)
    kernel = Kernel(count_contact, 1.01 * distance + segments.length.max(), flow.domain.period)
    touched = nearby_sum(flow.summation, kernel, targets, sources)
    listed, count = rows_where(((touched > 0) | changed) & segments.linked)
    size, blocks = min(BLOCK, capacity), -(-count // min(BLOCK, capacity))

    def block(number: Array) -> tuple[Array, Array]:
        place = number * size + jnp.arange(size, dtype=jnp.int32)
        return listed.at[place].get(mode="clip"), place < count

    def compare(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        (rows, row_is_listed), (columns, column_is_listed) = block(k // blocks), block(k % blocks)
        gaps = gap(_profiles_at(table, rows[:, None]), _profiles_at(table, columns[None]))
        gaps = jnp.where(column_is_listed[None], gaps, jnp.inf)
        least = gaps.min(axis=1)
        improved = jnp.where(row_is_listed & (least < best[1][rows]), rows, capacity)
        nearest = columns[jnp.argmin(gaps, axis=1)]
        return best[0].at[improved].set(nearest, mode="drop"), best[1].at[improved].set(least, mode="drop")

    nothing = jnp.full_like(slot, NO_LINK), jnp.full(capacity, jnp.inf, dtype)
    return lax.fori_loop(jnp.int32(0), blocks * blocks, compare, nothing)


def _profiles_at(table: Array, index: Array) -> _Profile:
    """The profiles in some rows of a table of them. One gather for all their fields is one program to compile."""
    columns = jnp.unstack(table.at[index].get(mode="clip"), axis=-1)
    return _Profile(Vector(*columns[:3]), Vector(*columns[3:6]), *columns[6:])


def _gap(first: _Profile, second: _Profile, offset: Vector, reach: float) -> Array:
    """The squared distance between the centres of two segments if they touch, and otherwise infinity."""
    between_centers = offset.dot(offset)
    # Neighbours on a filament always meet at their node, so they go by their centres.
    are_neighbors = (first.next == second.slot) | (second.next == first.slot)
    apart = jnp.where(are_neighbors, between_centers, _closest_approach(first.half, second.half, offset))
    are_opposed = first.half.dot(second.half) < 0
    touch = are_opposed & (apart < reach**2) & same_circulation(first.circulation, second.circulation)
    return jnp.where(touch, between_centers, jnp.inf)


def _closest_approach(a: Vector, b: Vector, offset: Vector) -> Array:
    """The least |offset + s a − t b|² for s and t in [−1, 1]. Neither a nor b is zero where the result is used."""
    aa, ab, bb, a_offset, b_offset = a.dot(a), a.dot(b), b.dot(b), a.dot(offset), b.dot(offset)

    def clipped(numerator: Array, denominator: Array) -> Array:
        return jnp.maximum(jnp.minimum(numerator / jnp.where(denominator > 0, denominator, 1), 1), -1)

    s = clipped(ab * b_offset - bb * a_offset, aa * bb - ab * ab)
    t = clipped(b_offset + s * ab, bb)
    s = clipped(t * ab - a_offset, aa)
    closest = offset + a * s - b * t
    return closest.dot(closest)


class _Arcs(NamedTuple):
    """The two arcs that a reconnection cuts out, each to be replaced by a bridge from its start to the other's end.

    Arrays have a first axis of two, for the segment that proposes the reconnection and for its partner.
    """

    first: Array
    last: Array
    length: Array
    size: Array
    """The number of segments."""


def _cut_arcs(
    segments: Segments, partner: Array, gap: Array, distance: Scalar, domain: Domain
) -> tuple[_Arcs, Array, Array]:
    """The arcs of each segment and its partner, which of those reconnections are made, and the segments cut out."""
    arcs, proposed = _shortening_arcs(segments, partner, distance, domain)
    return arcs, *_without_overlap(segments, arcs, proposed, gap)


def _cut_segments(
    segments: Segments, partner: Array, gap: Array, _distance: Scalar, domain: Domain
) -> tuple[_Arcs, Array, Array]:
    """The results of `_cut_arcs` for thin filaments, which cut out only the two segments.

    The cusp that a swap leaves recedes by its own local term, and is not cut off. So a swap needs two more segments
    on each side to itself, which also keeps it from making a loop of under five.
    """
    arcs, before = _single_segments(segments, partner), previous(segments)
    # By a margin, so that round-off cannot swap to and fro for ever.
    proposed = (partner != NO_LINK) & (_bridge_length(segments, arcs, domain) < 0.9999 * arcs.length.sum(axis=0))
    reached = arcs.first
    for _ in range(4):
        reached = segments.next[reached]
        proposed &= (reached != arcs.first[::-1]).all(axis=0)
    wider = arcs._replace(first=before[before[arcs.first]], size=5 * arcs.size)
    return arcs, _without_overlap(segments, wider, proposed, gap)[0], jnp.zeros_like(proposed)


def _shortening_arcs(segments: Segments, partner: Array, distance: Scalar, domain: Domain) -> tuple[_Arcs, Array]:
    """The shortest arcs around each segment and its partner that bridges would shorten, and whether there are any."""
    before, after, length = previous(segments), segments.next, segments.length

    def grow(carry: tuple[_Arcs, Array, Array]) -> tuple[_Arcs, Array, Array]:
        arcs, found, is_open = carry
        shortened = is_open & (_bridge_length(segments, arcs, domain) < SHORTENING * arcs.length.sum(axis=0))
        first, last = before[arcs.first], after[arcs.last]
        is_shorter = jnp.stack([arcs.length[0] <= arcs.length[1], arcs.length[0] > arcs.length[1]])
        is_blocked = (first == NO_LINK) | (last == NO_LINK) | (first == last) | (first == arcs.last)
        is_blocked |= (first == arcs.last[::-1]) | (last == arcs.first[::-1]) | (arcs.length > LONGEST_ARC * distance)
        for added in (first, last):
            is_blocked |= ~same_circulation(segments.circulation[added], segments.circulation[arcs.first])
        is_open &= ~shortened & ~(is_blocked & is_shorter).any(axis=0)
        grown = _Arcs(first, last, arcs.length + length[first] + length[last], arcs.size + 2)
        arcs = jax.tree.map(lambda new, old: jnp.where(is_open[None] & is_shorter, new, old), grown, arcs)
        return arcs, found | shortened, is_open

    start = _single_segments(segments, partner), jnp.zeros_like(partner, bool), partner != NO_LINK
    return lax.while_loop(lambda carry: carry[2].any(), grow, start)[:2]


def _single_segments(segments: Segments, partner: Array) -> _Arcs:
    pair = jnp.stack([jnp.arange(segments.capacity, dtype=jnp.int32), partner])
    return _Arcs(pair, pair, segments.length[pair], jnp.ones_like(pair))


def _bridge_length(segments: Segments, arcs: _Arcs, domain: Domain) -> Array:
    """The total length of the two bridges."""
    start = segments.base[arcs.first]
    return norm(domain.image_near(segments.top[arcs.last[::-1]], start) - start).sum(axis=0)


def _without_overlap(segments: Segments, arcs: _Arcs, proposed: Array, gap: Array) -> tuple[Array, Array]:
    """The proposals that are granted, and the segments in their arcs. Where arcs overlap, the smallest gap wins."""
    capacity = segments.capacity
    slot = jnp.arange(capacity, dtype=jnp.int32)
    rank = jnp.zeros_like(slot).at[jnp.argsort(gap)].set(slot)
    size = jnp.where(proposed[None], arcs.size, 0)

    def claim(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        owner, here = carry
        claimed = jnp.where(k < size, here, capacity)
        return owner.at[claimed].min(jnp.stack([rank, rank]), mode="drop"), segments.next[here]

    owner, _ = lax.fori_loop(jnp.int32(0), size.max(), claim, (jnp.full_like(slot, capacity), arcs.first))
    owned = jnp.zeros_like(slot).at[owner].add(1, mode="drop")
    granted = proposed & (owned[rank] == size.sum(axis=0, dtype=jnp.int32))
    return granted, jnp.zeros(capacity + 1, bool).at[rank].set(granted)[owner]
