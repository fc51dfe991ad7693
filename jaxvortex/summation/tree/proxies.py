"""Chebyshev proxy points in a tree's inner nodes, and interpolation between a node's points and its ancestors'.

Each node has a block of order³ points: a leaf its own, and any other node the grid of proxies in its box. Interpolation
is one more pair sum, of Lagrange's polynomials, so it stores none of them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar
from numpy.polynomial import chebyshev

from jaxvortex.summation.algebra import Vector
from jaxvortex.summation.blocks import Blocks
from jaxvortex.summation.pairs import TileList, summed

GENERATIONS = 3
"""The number of ancestors that a leaf interpolates with. The last of them interpolates with all the others. One level
at a time would need less arithmetic, but a pass over all nodes for each level."""
THINNEST = 0.05
"""A box is at least this share of its longest side thick, or derivatives out of a flat sheet would be lost."""


class Proxies(NamedTuple):
    inner: Float[Array, "places 3"]
    """The proxy point in each place of each inner node."""
    scale: Float[Array, "places 3"]
    """For each proxy, the inverse of the half sides of its box."""
    leaves: Float[Array, "places 3"]
    """The points themselves."""
    live: Array
    """The number of leaves that hold any point."""
    order: int

    @property
    def points(self) -> Float[Array, "2*places 3"]:
        return jnp.concatenate([self.inner, self.leaves])

    def gathered(self, at_leaves: Float[Array, "places 3"]) -> Float[Array, "places 3"]:
        """Weights for the inner nodes, such that their proxies act from afar as their points do."""

        def share(proxy: Any, source: tuple[Vector, Vector]) -> Vector:
            return source[1] * _lagrange(self.order, source[0], *proxy)

        (lower, upper), few = self._tiles(), len(self.inner) >> (GENERATIONS - 1)
        weights = summed(share, self._proxies(), (self.leaves, at_leaves), tiles=lower)
        if upper is None:
            return weights
        return weights.at[:few].add(summed(share, self._proxies(few), (self.inner[:few], weights[:few]), tiles=upper))

    def spread(self, at_inner: PyTree[Array]) -> PyTree[Array]:
        """At each point of a leaf, the values of all its ancestors, interpolated."""

        def share(point: Vector, source: Any) -> Any:
            return jax.tree.map(partial(jnp.multiply, _lagrange(self.order, point, *source[0])), source[1])

        (lower, upper), few = self._tiles(downward=True), len(self.inner) >> (GENERATIONS - 1)
        if upper is not None:
            sources = self._proxies(few), jax.tree.map(lambda rows: rows[:few], at_inner)
            passed = summed(share, self.inner[:few], sources, tiles=upper)
            at_inner = jax.tree.map(lambda rows, more: rows.at[:few].add(more), at_inner, passed)
        return summed(share, self.leaves, (self._proxies(), at_inner), tiles=lower)

    def _proxies(self, places: int | None = None) -> tuple[Array, Array, Array]:
        nodes = len(self.inner[:places]) // self.order**3
        grid = jnp.tile(jnp.asarray(_grid(self.order), self.inner.dtype), (nodes, 1))
        return self.inner[:places], self.scale[:places], grid

    def _tiles(self, *, downward: bool = False) -> tuple[TileList, TileList | None]:
        """The tiles of the leaves with their nearest ancestors, and of the last of those with all of theirs."""
        leaves = len(self.leaves) // self.order**3
        depth = leaves.bit_length() - 1

        def with_ancestors(first: int, offset: int, generations: int, live: Array) -> TileList:
            node = jnp.arange(first, 2 * first, dtype=jnp.int32)[:, None]
            ancestor = node >> jnp.arange(1, generations + 1, dtype=jnp.int32)[None]
            pair = ancestor, jnp.broadcast_to(node - offset, ancestor.shape)
            tiles = jnp.stack(pair[::-1] if downward else pair, 2).reshape(-1, 2)
            return TileList(tiles, live * generations, self.order**3)

        lower = with_ancestors(leaves, leaves, min(GENERATIONS, depth), self.live)
        if depth <= GENERATIONS:
            return lower, None
        return lower, with_ancestors(leaves >> GENERATIONS, 0, depth - GENERATIONS, -(-self.live >> GENERATIONS))


def _grid(order: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[chebyshev.chebpts1(order)] * 3, indexing="ij"), axis=3).reshape(-1, 3)


def _lagrange(order: int, point: Vector, proxy: Vector, scale: Vector, node: Vector) -> Scalar:
    """A proxy's polynomial. Along each axis it is Tₙ(x) / (x − node), by synthetic division, over its value there."""
    powers: list[Any] = chebyshev.cheb2poly([0] * order + [1]).tolist()
    value, norm = [], []
    for x, own, inverse, root in zip(point, proxy, scale, node, strict=True):
        local, coefficient = (x - own) * inverse + root, powers[-1]
        here = there = coefficient
        for power in powers[-2:0:-1]:
            coefficient = coefficient * root + power
            here, there = here * local + coefficient, there * root + coefficient
        value.append(here)
        norm.append(there)
    return value[0] * value[1] * (value[2] / (norm[0] * norm[1] * norm[2]))


def with_thick_boxes(targets: Blocks, sources: Blocks) -> tuple[Blocks, Blocks]:
    """Both trees, with the boxes of their inner nodes widened for interpolation."""
    extent = (jnp.maximum(targets.high[1], sources.high[1]) - jnp.minimum(targets.low[1], sources.low[1])).max()
    extent = jnp.where(extent > 0, extent, 1)
    return _thickened(targets, extent), _thickened(sources, extent)


def _thickened(blocks: Blocks, extent: Array) -> Blocks:
    is_inner = (jnp.arange(2 * blocks.leaves) < blocks.leaves)[:, None] & (blocks.low <= blocks.high)
    sides = jnp.where(is_inner, blocks.high - blocks.low, 0)
    # Coincident points need a box too, and one that their coordinates can resolve.
    eps = float(jnp.finfo(sides.dtype).eps)
    least = jnp.maximum(eps**0.5 * extent, 64 * eps * jnp.where(is_inner, jnp.abs(blocks.low), 0).max(1, keepdims=True))
    least = jnp.maximum(THINNEST * sides.max(axis=1, keepdims=True), least)
    margin = jnp.where(is_inner, jnp.maximum(least - sides, 0) / 2, 0)
    return blocks._replace(low=blocks.low - margin, high=blocks.high + margin)


def proxies(blocks: Blocks, points: Float[Array, "points 3"], order: int) -> Proxies:
    """The proxies of a tree. They are fixed, so derivatives with respect to `points` are those of the interpolant."""
    low, high = blocks.low[: blocks.leaves, None], blocks.high[: blocks.leaves, None]
    is_used = low < high
    center, half = jnp.where(is_used, (low + high) / 2, 0), jnp.where(is_used, (high - low) / 2, 1)
    inner = center + half * jnp.asarray(_grid(order), points.dtype)[None]
    scale, live = jnp.broadcast_to(1 / half, inner.shape), jnp.where(blocks.is_finite, -(-blocks.count // order**3), 0)
    return Proxies(inner.reshape(-1, 3), scale.reshape(-1, 3), points[blocks.order.ravel()], live, order)
