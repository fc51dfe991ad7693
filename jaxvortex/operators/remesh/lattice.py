"""The unbounded lattice of `Remesh`: what vortons bring to it, the sums at its nodes, and diffusion between them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxvortex.base.buffer import rows_at
from jaxvortex.summation.mesh import Window

STENCIL = (-1, 0, 1, 2)
"""The nodes that a vorton reaches along each axis, counted from the lower corner of its cell."""
M4_PRIME = Window(((0, -0.5, 1, -0.5), (1, 0, -2.5, 1.5), (0, 0.5, 2, -1.5), (0, 0, -0.5, 0.5)))
LEAST_WEIGHT = 1e-6
"""Added to a vorton's squared weight in the mean of a node's radius, so that a node of zero weight still gets one."""
STABLE = 2 / 3
"""The largest ν dt/h² at which diffusion is stable."""


class Lattice(eqx.Module):
    period: Int[Array, "3"] | None
    """The nodes in a period, and zero along an axis that has none."""
    has_wall: bool = eqx.field(static=True)
    """With a wall, node k < 0 along z is the image of node −1 − k."""
    is_box: bool = eqx.field(static=True)

    def wrapped(self, indices: Int[Array, "n 3"]) -> Int[Array, "n 3"]:
        if self.period is None:
            return indices
        return jnp.where(self.period[None] > 0, indices % jnp.maximum(self.period, 1)[None], indices)

    def folded(self, indices: Int[Array, "n 3"]) -> Int[Array, "n 3"]:
        """The nodes in the fluid that the given nodes are images of. Those lie at most two nodes outside it."""
        if self.has_wall:
            indices = jnp.where(jnp.array([[False, False, True]]) & (indices < 0), -1 - indices, indices)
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


class Contributions(NamedTuple):
    cells: Int[Array, "capacity 3"]
    fraction: Float[Array, "capacity 3"]
    """The vorton's position within its cell, from 0 to 1."""
    is_kept: Bool[Array, " capacity"]
    strength: Float[Array, "capacity 3"]
    radii: Float[Array, "capacity 2"]
    """The numerator and the denominator of a mean core radius."""

    def reach(self) -> tuple[Int[Array, "3"], Int[Array, "3"]]:
        """The lowest and the highest node that the kept vortons reach, before any wrapping."""
        cells = jnp.where(self.is_kept[:, None], self.cells, self.cells[jnp.argmax(self.is_kept)][None])
        return cells.min(axis=0) + STENCIL[0], cells.max(axis=0) + STENCIL[-1]


class Deposit(NamedTuple):
    indices: Int[Array, "capacity 3"]
    """The nodes, sorted."""
    needed: Int[Array, ""]
    """The number of nodes or, if that exceeds the capacity, a lower bound on it."""
    sums: Float[Array, "capacity 5"]
    """Each node's total of the strengths and of the `radii`."""
    find: Callable[[Int[Array, "n 3"]], Int[Array, " n"]]
    """Gives the row of each of some nodes in the fluid, or −1 for a node that has none."""


def diffusion_factors(number: Scalar) -> tuple[Scalar, Scalar]:
    """The coefficients of the second difference and of its square, for `number` = ν dt/h²."""
    return number, number**2 / 2 - number / 12


def diffused(lattice: Lattice, deposit: Deposit, number: Scalar) -> Float[Array, "capacity 3"]:
    """The strengths after 1 + cδ² + (c²/2 − c/12) δ⁴ along each axis, for c = ν dt/h².

    That is exp(ν dt ∇²) to the fourth order in h and the second in dt. Nothing flows to a node that is not there.
    """
    capacity = len(deposit.indices)
    own = jnp.arange(capacity, dtype=jnp.int32)

    def along_axis(strength: Array, step: Array) -> tuple[Array, None]:
        sides = [deposit.indices + step[None], deposit.indices - step[None]]
        rows = [deposit.find(lattice.folded(side)) for side in sides]
        rows = [jnp.where((row < 0) | (row >= capacity), own, row) for row in rows]

        # In a loop, or XLA would fuse the two differences, and find each neighbour many times over.
        def add_term(carry: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], None]:
            total, values = carry
            above, below = (lattice.reflected(rows_at(values, r), s[:, 2]) for r, s in zip(rows, sides, strict=True))
            difference = (above - values) + (below - values)
            return (total + factor * difference, difference), None

        return lax.scan(add_term, (strength, strength), factors)[0][0], None

    factors = jnp.stack(diffusion_factors(number))
    strength, _ = lax.scan(along_axis, deposit.sums[:, :3], jnp.eye(3, dtype=jnp.int32))
    return jnp.where(number <= STABLE, strength, jnp.nan)
