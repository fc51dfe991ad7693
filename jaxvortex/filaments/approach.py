"""`closest_approach`: the narrowest gap between strands of filaments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import dot, norm, ratio
from jaxvortex.flow.cores import Singular
from jaxvortex.flow.domains import Domain
from jaxvortex.flow.flow import Flow, require_flow
from jaxvortex.jax_tools import compiled
from jaxvortex.state.elements import require_state
from jaxvortex.state.links import previous
from jaxvortex.state.segments import Segments

PAIRS_AT_ONCE = 2**16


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
    require_state(segments, "segments")
    inputs.require_instance("segments", segments, Segments, "jv.filament(...)")
    flow = Flow(Singular()) if flow is None else flow
    require_flow(flow)
    segments.require_suitable(flow)
    return _closest_approach(segments, flow.domain)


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
