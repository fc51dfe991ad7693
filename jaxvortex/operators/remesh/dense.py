"""Remeshing through a grid in memory, which is many times faster than sorting if the vortons' box fits into it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxvortex.base.buffer import rows_at
from jaxvortex.operators.remesh.lattice import LEAST_WEIGHT, M4_PRIME, Contributions, Deposit, Lattice
from jaxvortex.summation.mesh import SLACK, Window, spread

FLAT = Window(((1,),) * 4)


class Box(NamedTuple):
    low: Int[Array, "3"]
    shape: Int[Array, "3"]
    fits: Bool[Array, ""]


def grid_size(lattice: Lattice, capacity: int) -> int:
    """The number of nodes in the grid. Each costs time, used or not. Vortons fill most of a periodic box's nodes."""
    return capacity + capacity // 4 + 2**13 if lattice.is_box else 8 * capacity


def box_around(lattice: Lattice, incoming: Contributions) -> Box:
    low, high = incoming.reach()
    if (period := lattice.period) is not None:
        low, high = jnp.where(period > 0, -1, low), jnp.where(period > 0, period + 1, high)
    nodes = (high.astype(jnp.float32) - low.astype(jnp.float32) + 1).prod()
    is_closed = (low[2] >= -2) | (not lattice.has_wall)  # The box then holds each image behind the wall.
    return Box(low, high - low + 1, (nodes <= 0.999 * grid_size(lattice, len(incoming.cells)) - SLACK) & is_closed)


def dense_deposit(box: Box, lattice: Lattice, incoming: Contributions) -> Deposit:
    capacity, dtype = len(incoming.cells), incoming.fraction.dtype
    nodes, is_kept = grid_size(lattice, capacity), incoming.is_kept[:, None]
    # Round-off must not move a vorton into the next cell, or the set of nodes would differ.
    cells = (lattice.wrapped(incoming.cells) - box.low[None] - 1).astype(dtype)
    place = cells + incoming.fraction
    place = jnp.where(is_kept, place - jnp.where(place < cells + 1, 0, place * float(jnp.finfo(dtype).eps)), 0)
    count = jnp.where(incoming.is_kept, jnp.arange(1, capacity + 1, dtype=jnp.int32), 0).max()

    def spread_by(window: Window, values: Array) -> Array:
        return spread(window, place, count, jnp.where(is_kept, values, 0), box.shape, nodes)

    def slot_of(indices: Array) -> Array:
        x, y, z = jnp.unstack(indices - box.low[None], axis=1)
        return (x * box.shape[1] + y) * box.shape[2] + z

    def indices_of(slot: Array) -> Array:
        column = slot // box.shape[2]
        plane = column // box.shape[1]
        return jnp.stack([plane, column - plane * box.shape[1], slot - column * box.shape[2]], axis=1) + box.low[None]

    slot = jnp.arange(nodes, dtype=jnp.int32)
    strength = spread_by(M4_PRIME, incoming.strength)
    reached = spread_by(FLAT, jnp.pad(incoming.radii, ((0, 0), (0, 1)), constant_values=1))
    radii = spread_by(M4_PRIME.squared(), incoming.radii) + LEAST_WEIGHT * reached[:, :2]
    if lattice.has_wall:
        strength = lattice.reflected(strength, indices_of(slot)[:, 2])
    grid = jnp.concatenate([strength, radii, reached[:, 2:]], axis=1)
    if lattice.has_wall or lattice.period is not None:
        grid = jnp.zeros_like(grid).at[slot_of(lattice.folded(indices_of(slot)))].add(grid, mode="drop")

    is_used = grid[:, 5] > 0
    row = jnp.cumsum(is_used, dtype=jnp.int32) - 1
    slots = jnp.zeros(capacity, jnp.int32).at[jnp.where(is_used, row, capacity)].set(slot, mode="drop")
    row_at = jnp.where(is_used, row, -1)

    def find(wanted: Array) -> Array:
        rows = row_at.at[slot_of(wanted)].get(mode="clip", wrap_negative_indices=False)
        if lattice.is_box:
            return rows
        x, y, z = jnp.unstack((wanted >= box.low[None]) & (wanted < (box.low + box.shape)[None]), axis=1)
        return jnp.where(x & y & z, rows, -1)

    return Deposit(indices_of(slots), row[-1] + 1, rows_at(grid, slots)[:, :5], find)
