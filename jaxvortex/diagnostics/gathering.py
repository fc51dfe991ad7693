"""A state in one piece: each element of a periodic flow in the image where it is nearest to the others."""

from typing import Any, TypeVar, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxvortex.base import inputs
from jaxvortex.base.buffer import rows_at
from jaxvortex.flow.flow import Flow, measurable_elements
from jaxvortex.jax_tools import compiled
from jaxvortex.state.elements import Elements, require_state
from jaxvortex.state.lattice import relative_sizes
from jaxvortex.state.links import filaments
from jaxvortex.state.segments import Segments
from jaxvortex.state.tears import untorn
from jaxvortex.summation import whole_periods

AnyElements = TypeVar("AnyElements", bound=Elements)
WEAK = 0.1
"""Vortons below this share of the strongest, such as a viscous tail, do not decide where the box is cut."""


def in_one_piece(state: AnyElements, flow: Flow | None) -> AnyElements:
    """The state for a measurement of its shape, after the checks of both arguments."""
    require_state(state)
    state = untorn(state) if flow is None else measurable_elements(state, flow)
    box = None if flow is None else flow.domain.period
    if not isinstance(state, Segments):
        return state if box is None else _gathered(state, box)
    may_have_periods = flow is None or box is not None
    known = state.known_gaps() if may_have_periods else None
    is_whole = not may_have_periods or (known is not None and not known.vector.any())
    return cast(AnyElements, state if is_whole else _along_links(state, box))


@compiled
def _along_links(segments: Segments, box: Any) -> Segments:
    """Each segment goes on from the one before it. A line through the box keeps one gap, before its lowest slot."""
    fixed = lax.stop_gradient(segments)
    slot, periods = jnp.arange(fixed.capacity, dtype=jnp.int32), fixed.gaps.vector

    def shifts() -> Array:
        leader, is_closed = filaments(fixed)
        goes_on = fixed.linked & ~(is_closed & (fixed.next == leader))

        def look_twice_as_far(_: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
            reached, total = seen
            return reached[reached], total + rows_at(total, reached)

        start = jnp.where(goes_on, fixed.next, slot), jnp.where(goes_on[:, None], periods, 0)
        _, to_the_end = lax.fori_loop(0, fixed.capacity.bit_length(), look_twice_as_far, start)
        return rows_at(to_the_end, leader) - to_the_end

    shift = lax.cond(periods.any(), shifts, lambda: jnp.zeros_like(periods))
    shift = shift if box is None else whole_periods(shift, box)
    return segments.mapped(lambda points: points + shift)


@compiled
def _gathered(state: AnyElements, box: Float[Array, "3"]) -> AnyElements:
    position, strength, sides = lax.stop_gradient((*state.as_sources(), inputs.cast_floats(box, state.dtype)))
    weight = relative_sizes(state.masked(strength))
    is_strong, strongest = (state.active & (weight >= WEAK * weight.max()))[:, None], weight.argmax()
    cut, is_better = _best_cuts(jnp.where(is_strong, position, position[strongest][None]), sides)
    shift = jnp.where(is_better[None], whole_periods(position - cut[None], box, jnp.floor), 0)
    return state.mapped(lambda points: points - state.masked(shift - shift[strongest][None]))


def _best_cuts(points: Float[Array, "n 3"], sides: Float[Array, "3"]) -> tuple[Float[Array, "3"], Bool[Array, "3"]]:
    """For each axis, the middle of the widest empty slab, and whether that is much wider than the one outside them."""
    sides = jnp.where(is_periodic := jnp.isfinite(sides), sides, 1)[None]
    ordered = jnp.sort(points % sides, axis=0)
    slabs = jnp.diff(ordered, axis=0, append=ordered[:1] + sides)
    middle = jnp.take_along_axis(ordered + slabs / 2, slabs.argmax(axis=0)[None], axis=0)[0]
    return middle, is_periodic & (slabs.max(axis=0) > 2 * (sides[0] - jnp.ptp(points, axis=0)))
