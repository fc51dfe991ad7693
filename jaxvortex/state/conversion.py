"""Segments as vortons, at the points of a Gauss–Legendre rule."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array
from numpy.polynomial.legendre import leggauss

from jaxvortex.base import inputs
from jaxvortex.jax_tools import require_memory
from jaxvortex.state.segments import Segments, require_segments
from jaxvortex.state.vortons import Vortons

MOST_GAUSS_POINTS = 1000
"""Finding a rule takes a time in proportion to the cube of its points."""


def to_vortons(segments: Segments, gauss_points: int = 1, *, capacity: int | None = None) -> Vortons:
    """Vortons that induce the same velocity as the segments do in a `Flow` with these `gauss_points`.

    The vortons keep the total strength, the impulse and the core radii. By default there is a slot for each Gauss
    point of each of the segments' slots.
    """
    require_segments(segments, "jv.filament(...) or jv.Segments(...)")
    n = inputs.whole_number("gauss_points", gauss_points, 1)
    size = 8 * n**2 + 14 * n * segments.capacity * segments.dtype.itemsize
    require_memory(f"gauss_points is {n:,}", size, "Give fewer")
    checked_gauss_points(n)
    vortons = gauss_vortons(segments.base, segments.top, segments.circulation, segments.core_radius, segments.count, n)
    return vortons if capacity is None else vortons.resize(capacity)


def checked_gauss_points(gauss_points: Any) -> int:
    if (n := inputs.whole_number("gauss_points", gauss_points, 1)) > MOST_GAUSS_POINTS:
        raise ValueError(f"gauss_points is {n:,}. Give at most {MOST_GAUSS_POINTS:,}, or use shorter segments.")
    return n


def gauss_vortons(base: Array, top: Array, circulation: Array, radius: Array, count: Any, n: int) -> Vortons:
    """Vortons at n Gauss points on each of the first `count` straight lines."""
    offset, weight = (jnp.asarray(row / 2, base.dtype)[None, :, None] for row in leggauss(n))
    lines = Vortons.from_fields({"count": count})
    middle, side = (lines.masked(array)[:, None] for array in ((base + top) / 2, top - base))
    position, strength = middle + offset * side, weight * (lines.masked(circulation)[:, None, None] * side)
    total = count * n if inputs.is_traced(count) else inputs.known_count(int(count) * n)
    return Vortons.unchecked(position.reshape(-1, 3), strength.reshape(-1, 3), lines.masked(radius).repeat(n), total)
