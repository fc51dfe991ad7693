"""Domains: the space that the elements live in."""

from typing import Self

import equinox as eqx
from jaxtyping import Array, Float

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
