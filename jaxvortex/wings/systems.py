"""Which wings make one lifting system: those that are joined or nearly so, and the blades of one rotor.

The vortices of such wings nearly cancel, so they must have one core, and a lifting line must feel them at one point.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxvortex.base.geometry import dot, norm, ratio
from jaxvortex.wings.panels import Panels, TrailingEdge

NEAR = 0.5
"""A wing whose end is within this many chords of another wing goes on into that wing."""


def systems_of(placed: Panels, edge: TrailingEdge, rotors: tuple[int, ...]) -> Int[Array, " rings"] | None:
    """The first wing of each ring's system, or None if there can be only one. `rotors` has each wing's rotor, or −1."""
    rotor = np.array(rotors)
    linked = np.eye(len(rotor), dtype=bool) | ((rotor[:, None] == rotor[None]) & (rotor[None] >= 0))
    if linked.all():
        return None
    placed = lax.stop_gradient(placed)
    ring = edge.beside
    is_end = (edge.ring < 0) | (jnp.roll(edge.ring, 1) < 0)
    nodes = jnp.where(edge.ring[:, None] < 0, placed.front_right[ring], placed.front_left[ring])
    side, offset = (placed.front_right - placed.front_left)[None], nodes[:, None] - placed.front_left[None]
    gap = norm(offset - jnp.clip(ratio(dot(offset, side), dot(side, side)), 0, 1)[..., None] * side)
    is_near = is_end[:, None] & (gap < NEAR * jnp.minimum(placed.chord[ring, None], placed.chord[None]))
    wing = placed.wing[ring]
    linked = jnp.asarray(linked).at[wing[:, None], placed.wing[None]].max(is_near)
    linked = linked.at[wing[:, None], wing[None]].max(edge.joints(placed))
    linked |= linked.T
    for _ in range((len(rotor) - 2).bit_length()):
        linked = (linked[:, :, None] & linked[None]).any(axis=1)
    return linked.argmax(axis=1).astype(jnp.int32)[placed.wing]


def system_mean(rows: Float[Array, "rings *k"], system: Int[Array, " rings"] | None) -> Float[Array, "rings *k"]:
    """For each ring, the mean of the rows of its system."""
    if system is None:
        return jnp.broadcast_to(rows.mean(axis=0, keepdims=True), rows.shape)
    total, count = (jnp.zeros_like(rows).at[system].add(each)[system] for each in (rows, jnp.ones_like(rows)))
    return total / count


def with_usual_cores(panels: Panels, edge: TrailingEdge, system: Array | None) -> tuple[Scalar, TrailingEdge]:
    """The least default core radius, and the edge with each system's own: half its mean width or chord."""
    width, chord = (system_mean(rows, system) for rows in (norm(panels.front_right - panels.front_left), panels.chord))
    # Square strips are common, and round-off must not pick the side of the derivative there.
    is_square = jnp.abs(width - chord) < 64 * float(jnp.finfo(panels.dtype).eps) * chord
    radius = jnp.where(is_square, (width + chord) / 2, jnp.minimum(width, chord))[edge.beside] / 2
    return (least := radius.min()), TrailingEdge(edge.ring, edge.sheets, radius / least)
