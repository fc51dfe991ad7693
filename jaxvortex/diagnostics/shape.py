"""The shape of a state: its loops, a ring's radius and waves, and the order among its strengths."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.diagnostics.gathering import in_one_piece
from jaxvortex.diagnostics.integrals import live_sources, mean_position, ring_axis, weighted_mean
from jaxvortex.flow.domains import Domain
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import compiled, require_memory
from jaxvortex.state.elements import Elements, require_state
from jaxvortex.state.links import filaments
from jaxvortex.state.segments import Segments, require_segments
from jaxvortex.state.tears import of_untorn
from jaxvortex.summation import sqrt_or_zero


def ring_radius(state: Elements, flow: Flow | None = None) -> Scalar:
    """The root-mean-square distance, weighted by strength, from the ring's axis.

    The axis passes through the centroid, along the impulse about the centroid. A flow tells of a periodic box, as for
    `centroid`.
    """
    return _ring_radius(in_one_piece(state, flow), None if flow is None else flow.domain)


@compiled
def _ring_radius(state: Elements, domain: Domain | None) -> Scalar:
    outward, _ = _about_axis(state, domain)
    return sqrt_or_zero(weighted_mean(state, dot(outward, outward)[:, None])[0])


def ring_modes(state: Elements, highest: int, flow: Flow | None = None) -> Float[Array, " modes"]:
    """The amplitude of the waves on a ring: entry m is for m wavelengths around it, from 0 to `highest`.

    A ring displaced by ε cos mθ, radially or axially, has ε in entry m, for small ε. Entries 0 and 1 are zero, since
    those modes only resize, shift or tilt the ring. A flow tells of a periodic box, as for `centroid`.
    """
    state = in_one_piece(state, flow)
    highest = inputs.whole_number("highest", highest, 0)
    # The sums hold the sine and the cosine of every mode at every slot, each times two tilts.
    size = 4 * (highest + 1) * (state.capacity + 1) * state.dtype.itemsize
    request = f"highest is {highest:,}, for a state with {state.capacity:,} slots"
    require_memory(request, size, "Give a smaller highest", on_host=False)
    return _ring_modes(state, highest, None if flow is None else flow.domain)


@compiled
def _ring_modes(state: Elements, highest: int, domain: Domain | None) -> Array:
    wavenumber = jnp.arange(highest + 1, dtype=state.dtype)
    outward, axis = _about_axis(state, domain)
    strength, radial = live_sources(state)[1], unit(outward)
    around = jnp.cross(axis, radial)
    sine, cosine = dot(radial[:1], -around), dot(radial[:1], radial)
    phase = wavenumber[:, None] * jnp.arctan2(sine, jnp.where((sine == 0) & (cosine == 0), 1, cosine))[None]

    # A wave tilts the vorticity out of the ring's direction, by m ε / R.
    tilts = [dot(strength, direction)[None] for direction in (radial, axis)]
    scale = ratio(2 * _ring_radius(state, domain), dot(strength, around).sum())
    parts = [scale * (wave(phase) * tilt).sum(axis=1) for wave in (jnp.cos, jnp.sin) for tilt in tilts]
    return jnp.where(wavenumber < 2, 0, ratio(sqrt_or_zero((jnp.stack(parts) ** 2).sum(axis=0)), wavenumber))


@of_untorn
def strength_spread(state: Elements) -> Scalar:
    """(largest − smallest) / mean of the live elements' |a|. It stays at round-off while a ring keeps its symmetry."""
    require_state(state)
    size = norm(live_sources(state)[1])
    smallest = state.masked(size, jnp.inf).min(initial=lax.stop_gradient(size.max()))
    return ratio((size.max() - smallest) * state.count.astype(state.dtype), size.sum())


@of_untorn
def mean_cosine(state: Elements) -> Scalar:
    """The cosine of the angle between two elements' strengths, averaged over all pairs that have a strength."""
    require_state(state)
    direction = unit(live_sources(state)[1])
    total, n = direction.sum(axis=0), (dot(direction, direction) > 0).sum(dtype=state.dtype)
    return ratio(dot(total, total) - n, n * (n - 1))


def _about_axis(state: Elements, domain: Domain | None) -> tuple[Array, Array]:
    """Each element's offset from the ring's axis, and that axis as one row."""
    axis = ring_axis(state, domain)[None]
    offset = live_sources(state)[0] - mean_position(state)[None]
    return offset - dot(offset, axis)[:, None] * axis, axis


def loop_labels(segments: Segments) -> Int[Array, " capacity"]:
    """The number of each segment's loop, from 0 in the order of the buffer; -1 on open filaments and in empty slots.

    A filament that closes through a periodic box is a loop. `segments.select(labels == k)` picks one out.
    """
    require_segments(segments)
    return _labels(segments)


def loop_count(segments: Segments) -> Int[Array, ""]:
    """The number of closed loops."""
    return loop_labels(segments).max() + 1


@compiled
def _labels(segments: Segments) -> Array:
    leader, is_closed = filaments(segments)
    leads = is_closed & (leader == jnp.arange(segments.capacity, dtype=jnp.int32))
    return jnp.where(is_closed, jnp.cumsum(leads, dtype=jnp.int32)[leader] - 1, -1)
