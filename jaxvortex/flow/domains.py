"""Domains: the space that the elements live in."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvortex.state import inputs
from jaxvortex.state.inputs import Numbers
from jaxvortex.summation import Vector


class Domain(eqx.Module):
    """The defaults are those of unbounded space."""

    def separation(self, target: Vector, source: Vector) -> Vector:
        """The vector from a source to a target."""
        return target - source

    def image_near(self, points: Float[Array, "*n 3"], reference: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
        """Of all the positions that are the same place as a point, the one nearest to its reference."""
        return points

    def rescaled(self, unit: Array) -> Self:
        """The same domain for lengths measured in multiples of `unit`."""
        return self


class FreeSpace(Domain):
    """Unbounded fluid."""


class Periodic(Domain):
    """A periodic box, in which each element acts from its nearest image alone, as in Chorin (1982).

    This is not an Ewald sum: the other images are left out, so the result is not the periodic Biot–Savart velocity.
    It suits `cores.Chorin(cutoff)` with a cut-off of at most half the box; any other core is cut off abruptly where
    the nearest image changes. Positions are never wrapped, so filaments stay in one piece.

    Args:
        size: The box's side, or its three sides.
    """

    size: Float[Array, "3"]

    def __init__(self, size: Numbers) -> None:
        sides = inputs.numbers("size", size, None, "positive")
        if sides.shape not in ((), (3,)):
            raise ValueError(f"size has shape {sides.shape}. Give one side, or three.")
        with jax.ensure_compile_time_eval():
            self.size = jnp.broadcast_to(sides, (3,))

    def separation(self, target: Vector, source: Vector) -> Vector:
        sides = jnp.unstack(self.size)
        return Vector(*(d - side * jnp.round(d / side) for d, side in zip(target - source, sides, strict=True)))

    def image_near(self, points: Float[Array, "*n 3"], reference: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
        size = jnp.broadcast_to(self.size.astype(points.dtype), points.shape)
        return points + size * jnp.round((reference - points) / size)

    def rescaled(self, unit: Array) -> Self:
        return eqx.tree_at(lambda box: box.size, self, self.size * (1 / unit))
