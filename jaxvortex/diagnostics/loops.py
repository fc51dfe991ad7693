"""Which segments form closed loops."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxvortex.base import inputs
from jaxvortex.jax_tools import compiled
from jaxvortex.state.elements import require_state
from jaxvortex.state.links import filaments
from jaxvortex.state.segments import Segments


def loop_labels(segments: Segments) -> Int[Array, " capacity"]:
    """The number of each segment's loop, from 0 in the order of the buffer; -1 on open filaments and in empty slots.

    A filament that closes through a periodic box is a loop. `segments.select(labels == k)` picks one out.
    """
    require_segments(segments)
    return _labels(segments)


def loop_count(segments: Segments) -> Int[Array, ""]:
    """The number of closed loops."""
    return loop_labels(segments).max() + 1


def require_segments(segments: Segments) -> None:
    require_state(segments, "segments")
    inputs.require_instance("segments", segments, Segments, "jv.filament(...), as only segments have links")


@compiled
def _labels(segments: Segments) -> Array:
    leader, is_closed = filaments(segments)
    leads = is_closed & (leader == jnp.arange(segments.capacity, dtype=jnp.int32))
    return jnp.where(is_closed, jnp.cumsum(leads, dtype=jnp.int32)[leader] - 1, -1)
