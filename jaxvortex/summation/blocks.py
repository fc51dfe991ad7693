"""Points sorted into compact blocks of equal size: the leaves of a k-d tree of static shape.

The leaves are filled in order, so all but the last live one are full. Nodes are numbered as in a heap: the root is 1,
the children of n are 2n and 2n + 1, and leaf k is node `leaves` + k. Nothing here has a derivative.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvortex.summation.algebra import whole_periods


class Blocks(NamedTuple):
    order: Int[Array, "leaves size"]
    """The point in each place. The places beyond the live points repeat the last of them."""
    place: Int[Array, " points"]
    """Where each live point is in the flattened order."""
    count: Int[Array, ""]  # type: ignore[assignment]
    is_finite: Bool[Array, ""]
    """Whether all live points are finite. If not, the blocks are empty."""
    low: Float[Array, "nodes 3"]
    high: Float[Array, "nodes 3"]
    """The corners of each node's box. For an empty node, low is above high."""

    @property
    def leaves(self) -> int:
        return self.order.shape[0]

    @property
    def size(self) -> int:
        return self.order.shape[1]

    @property
    def is_live(self) -> Bool[Array, "leaves size"]:
        return jnp.arange(self.order.size, dtype=jnp.int32).reshape(self.order.shape) < self.count

    def part(self, number: Array, parts: int) -> "Blocks":
        """One of `parts` equal subtrees, as a tree of its own. It does not support `unsorted`."""
        leaves = self.leaves // parts
        node = np.maximum(np.arange(2 * leaves, dtype=np.int32), 1)
        first = (1 << np.log2(node).astype(np.int32)).astype(np.int32)  # Of each node's level.
        whole = (parts + number - 1) * first + node
        count = jnp.clip(self.count - number * leaves * self.size, 0, leaves * self.size)
        order = self.order.reshape(parts, leaves, self.size)[number]
        return self._replace(order=order, count=count, low=self.low[whole], high=self.high[whole])

    def unsorted(self, values: Array) -> Array:
        """Values with a row for each place, as a row for each point. The rows beyond the live points are zero."""
        is_live = jnp.arange(len(self.place), dtype=jnp.int32) < self.count
        return jnp.where(is_live.reshape(-1, *[1] * (values.ndim - 1)), values[self.place], 0)


@partial(jax.jit, static_argnames="size")
def sort_into_blocks(points: Float[Array, "points 3"], count: Int[Array, ""], size: int) -> Blocks:
    """Halve the first `count` points along their longest extent, again and again, down to blocks of `size`."""
    is_finite = (jnp.isfinite(points).all(axis=1) | (jnp.arange(len(points), dtype=jnp.int32) >= count)).all()
    points = finite(points)
    depth = (-(-len(points) // size) - 1).bit_length()
    index = jnp.arange(size << depth, dtype=jnp.int32)
    is_live = index < count

    def cut_level(level: Array, order: Array) -> Array:
        return _sorted_along_longest(points, order, count, level, size)

    # The levels at which all live points fit into the first child need no sorting.
    first_level = (count <= jnp.array([size << k for k in range(depth)], jnp.int32)).sum(dtype=jnp.int32)
    order = jnp.minimum(index, len(points) - 1)
    order = lax.fori_loop(first_level, jnp.int32(depth), cut_level, order) if depth else order
    place = jnp.zeros(len(points), jnp.int32).at[jnp.where(is_live, order, len(points))].set(index, mode="drop")
    order = _filled(order, count).reshape(-1, size)
    return Blocks(order, place, count, is_finite, *node_ranges(points[order], is_live[::size] & is_finite))


def _filled(order: Array, count: Array) -> Array:
    return jnp.where(jnp.arange(len(order), dtype=jnp.int32) < count, order, order[jnp.maximum(count - 1, 0)])


def finite(values: Array) -> Array:
    values = lax.stop_gradient(values)
    return jnp.where(jnp.isfinite(values), values, 0)


def node_ranges(values: Float[Array, "leaves size k"], is_occupied: Bool[Array, " leaves"]) -> tuple[Array, Array]:
    """The least and the greatest of each column in each node."""
    extremes = jnp.concatenate([values.min(axis=1), -values.max(axis=1)], axis=1)
    leaves = jnp.where(is_occupied[:, None], extremes, jnp.inf)

    def pass_up(_: Array, parents: Array) -> Array:
        nodes = jnp.concatenate([parents, leaves])
        return jnp.minimum(nodes[0::2], nodes[1::2])

    parents = lax.fori_loop(0, len(values).bit_length() - 1, pass_up, jnp.full_like(leaves, jnp.inf))
    least, negated = jnp.split(jnp.concatenate([parents, leaves]), 2, axis=1)
    return least, -negated


def _sorted_along_longest(points: Array, order: Array, count: Array, level: Array, size: int) -> Array:
    """The order with each node of one level sorted along its longest side. Dead places stay at the end."""
    leaves, index = len(order) // size, jnp.arange(len(order), dtype=jnp.int32)
    depth, rows = leaves.bit_length() - 1, _filled(order, count).reshape(leaves, size)
    low, high = node_ranges(points.at[rows].get(mode="promise_in_bounds"), index[::size] < count)
    node = (leaves + jnp.arange(leaves, dtype=jnp.int32)) >> (depth - level)
    axis = jnp.argmax(high - low, axis=1)[node]
    start, extent = low[node, axis][:, None], (high - low)[node, axis][:, None]
    along = (points.at[rows, axis[:, None]].get(mode="promise_in_bounds") - start) / jnp.where(extent > 0, extent, 1)

    # One integer holds both the coordinate and the place, as XLA sorts one array several times faster than two.
    # Rounding the coordinate only blurs the cut: the boxes are measured afterwards.
    word = np.dtype(jax.dtypes.canonicalize_dtype(np.uint64))
    place_bits = (len(order) - 1).bit_length()
    steps = (1 << min(8 * word.itemsize - place_bits, 22)) - 2
    key = jnp.where(index < count, along.ravel() * steps, steps + 1).astype(word)
    packed = (key << place_bits) | index.astype(word)
    sorts = [lambda x, k=k: lax.sort(x.reshape(1 << k, -1), is_stable=False).ravel() for k in range(depth)]
    return order[(lax.switch(level, sorts, packed) & ((1 << place_bits) - 1)).astype(jnp.int32)]


def wrapped(points: Array, period: Array | None) -> Array:
    """The points moved into one periodic box, so that neighbours through its faces are sorted together."""
    return points if period is None else points - whole_periods(points, period, jnp.floor)
