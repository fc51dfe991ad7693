"""The walk down two trees at once, which lists the pairs of nodes that are to be summed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvortex.summation.algebra import whole_periods
from jaxvortex.summation.blocks import Blocks

CHUNK = 1024
"""The least number of pairs of nodes that are judged at a time. Large trees take more, so that a GPU seldom waits."""
MOST_TILES = 2**30
"""The count of tiles stops here, so that it fits 32 bits. Every list is shorter."""


class Boxes(NamedTuple):
    """Pairs of boxes, for a target's node and a source's."""

    offset: Float[Array, "pairs 3"]
    """The distances between their centres along each axis, to the nearest image if there is a period."""
    target_half: Float[Array, "pairs 3"]
    source_half: Float[Array, "pairs 3"]

    @property
    def nearest(self) -> Float[Array, " pairs"]:
        return length(jnp.maximum(self.offset - self.target_half - self.source_half, 0))

    @property
    def span(self) -> Float[Array, "pairs 3"]:
        """The greatest distances between their points along each axis."""
        return self.offset + self.target_half + self.source_half


def length(vectors: Array) -> Array:
    return jnp.sqrt(vectors[:, 0] ** 2 + vectors[:, 1] ** 2 + vectors[:, 2] ** 2)


Judge = Callable[[Boxes, Array, Array], tuple[Bool[Array, " pairs"], Bool[Array, " pairs"]]]


def interactions(
    targets: Blocks, sources: Blocks, reach: Array, period: Array | None, capacity: int, accepts: Judge | None = None
) -> tuple[Int[Array, "capacity 2"], Int[Array, "2"]]:
    """Pairs of nodes that hold each pair of points within `reach` exactly once.

    A pair is listed if both are leaves, or if the first result of accepts(boxes, target nodes, source nodes) is true.
    Its second result puts the pair at the back of the list. The counts at the front and at the back are returned too,
    and may exceed the capacity.
    """
    chunk = min(max(CHUNK, targets.leaves + sources.leaves), targets.leaves * sources.leaves)
    depth = targets.leaves.bit_length() + sources.leaves.bit_length()
    (target_center, target_half), (source_center, source_half) = _boxes(targets), _boxes(sources)

    def judge(walk: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        stack, height, listed, count = walk
        floor = jnp.maximum(height - chunk, 0)
        pairs = lax.dynamic_slice_in_dim(stack, floor, chunk)
        target, source = pairs.T
        offset = target_center[target] - source_center[source]
        if period is not None:
            offset -= whole_periods(offset, period)
        boxes = Boxes(jnp.abs(offset), target_half[target], source_half[source])

        target_size, source_size = boxes.target_half.max(axis=1), boxes.source_half.max(axis=1)
        is_open = (floor + jnp.arange(chunk, dtype=jnp.int32) < height) & (target_size >= 0) & (source_size >= 0)
        is_open &= boxes.nearest <= reach + _round_off(reach, target_center[target], boxes)
        target_is_leaf, source_is_leaf = target >= targets.leaves, source >= sources.leaves
        is_done = target_is_leaf & source_is_leaf
        is_back = jnp.zeros_like(is_done)
        if accepts is not None:
            is_accepted, is_back = accepts(boxes, target, source)
            is_done |= is_accepted
        is_listed = is_open & is_done
        front, back = (
            n + jnp.cumsum(is_listed & side, dtype=jnp.int32)
            for n, side in zip(count, (~is_back, is_back), strict=True)
        )
        row = jnp.where(is_listed, jnp.where(is_back, jnp.maximum(capacity - back, 0), front - 1), capacity)
        listed, count = listed.at[row].set(pairs, mode="drop"), jnp.stack([front[-1], back[-1]])

        splits_target = source_is_leaf | (~target_is_leaf & (target_size >= source_size))
        split = jnp.stack([splits_target, ~splits_target], axis=1).astype(jnp.int32)
        children = jnp.stack([pairs << split, (pairs << split) + split], axis=1).reshape(-1, 2)
        return *_appended(stack, floor, children, jnp.repeat(is_open & ~is_done, 2)), listed, count

    # The deepest pairs are taken first, so each level leaves at most one chunk's children on the stack.
    stack = jnp.ones((2 * chunk * depth, 2), jnp.int32)
    start = stack, jnp.int32(1), jnp.zeros((capacity, 2), jnp.int32), jnp.zeros(2, jnp.int32)
    return lax.while_loop(lambda walk: (walk[1] > 0) & (walk[3].sum() < MOST_TILES), judge, start)[2:]


def _boxes(blocks: Blocks) -> tuple[Array, Array]:
    """Centres and half sides, which are negative for an empty node."""
    is_empty = blocks.low > blocks.high
    center = jnp.where(is_empty, 0, (blocks.low + blocks.high) / 2)
    return center, jnp.where(is_empty, -1, (blocks.high - blocks.low) / 2)


def _round_off(reach: Array, center: Array, boxes: Boxes) -> Array:
    """A margin on the reach, so that the pair function itself decides on a pair at the very limit."""
    return 64 * float(jnp.finfo(center.dtype).eps) * (reach + (jnp.abs(center) + boxes.span).max(axis=1))


def _appended(rows: Array, count: Array, new: Array, which: Array) -> tuple[Array, Array]:
    ends = count + jnp.cumsum(which, dtype=jnp.int32)
    return rows.at[jnp.where(which, ends - 1, len(rows))].set(new, mode="drop"), ends[-1]
