"""An unbounded lattice, what the vortons bring to it, and what its nodes get."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxvortex.summation.mesh import Window

STENCIL = (-1, 0, 1, 2)
"""Along each axis, from the node at a cell's lower corner."""
M4_PRIME = Window(((0, -0.5, 1, -0.5), (1, 0, -2.5, 1.5), (0, 0.5, 2, -1.5), (0, 0, -0.5, 0.5)))
FLOOR = 1e-6
"""A vorton's say in a node's radius is its weight squared plus this, so that a node with no strength still gets one."""


class Lattice(eqx.Module):
    period: Int[Array, "3"] | None
    has_wall: bool = eqx.field(static=True)
    """If so, node k < 0 along z is the image of node −1 − k."""

    def wrapped(self, indices: Int[Array, "n 3"]) -> Int[Array, "n 3"]:
        return indices if self.period is None else indices % self.period[None]

    def folded(self, indices: Int[Array, "n 3"]) -> Int[Array, "n 3"]:
        """The nodes in the fluid that these stand for. They lie at most two nodes outside it."""
        if self.has_wall:
            return jnp.where(jnp.array([[False, False, True]]) & (indices < 0), -1 - indices, indices)
        if (period := self.period) is not None:
            for _ in range(2):  # Many times faster than a division.
                indices += jnp.where(indices < 0, period[None], jnp.where(indices < period[None], 0, -period[None]))
        return indices

    def reflected(self, strength: Float[Array, "*#n 3"], height: Int[Array, "*n"]) -> Float[Array, "*n 3"]:
        """A strength, or its image for a node behind the wall."""
        if not self.has_wall:
            return strength
        sign = jnp.where(height < 0, -1, 1).astype(strength.dtype)
        return strength * jnp.stack([sign, sign, jnp.ones_like(sign)], axis=-1)


class Cargo(NamedTuple):
    cells: Int[Array, "capacity 3"]
    fraction: Float[Array, "capacity 3"]
    """Of the way through its cell."""
    is_kept: Bool[Array, " capacity"]
    strength: Float[Array, "capacity 3"]
    radii: Float[Array, "capacity 2"]
    """The numerator and the denominator of a mean core radius."""


class Deposit(NamedTuple):
    indices: Int[Array, "capacity 3"]
    """In order."""
    needed: Int[Array, ""]
    """The number of nodes or, if that exceeds the capacity, a lower bound on it."""
    sums: Float[Array, "capacity 5"]
    """Of the strengths and the `radii`."""
    find: Callable[[Int[Array, "n 3"]], Int[Array, " n"]]
    """The row of each of some nodes in the fluid, or −1."""
