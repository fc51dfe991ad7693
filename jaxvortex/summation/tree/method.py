"""The tree code. A leaf has as many points as an inner node has proxies, so near and far field use equal tiles."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxvortex.jax_tools import save_for_backward
from jaxvortex.summation.blocks import Blocks, finite, node_ranges, wrapped
from jaxvortex.summation.cells import sorted_sides, unsorted_sums
from jaxvortex.summation.devices import Devices, as_mesh
from jaxvortex.summation.methods import (
    Kernel,
    Room,
    Side,
    Summation,
    checked_capacity,
    checked_tolerance,
    list_capacity,
)
from jaxvortex.summation.pairs import TileList, summed
from jaxvortex.summation.traversal import MOST_TILES, interactions
from jaxvortex.summation.tree.opening import ORDERS, Opening, node_strengths, sampled_field
from jaxvortex.summation.tree.proxies import Proxies, proxies, with_thick_boxes

FINEST_IN_FLOAT32 = 1e-5
"""Down to this tolerance the singular part of the sum may use single precision, which is over twice as fast."""
MOST_AT_ONCE = 2**17
"""More targets are taken in parts of about so many, one after another, which saves nearly half of the memory."""
COARSEST = 0.03
"""A looser tolerance would save nothing."""


class Tree(Summation):
    """A fast sum for any core, in time proportional to N. It is built anew for each sum, and is differentiable.

    Args:
        tolerance: The relative L₂ error allowed, at least 1e-6. Derivatives may err up to ten times as much. The
            tolerance chooses the algorithm, so it cannot be traced.
        capacity: The length of the interaction list. By default it allows each leaf about 1,000 entries.
        devices: As for `Direct`.
    """

    tolerance: float = eqx.field(static=True)
    capacity: int | None = eqx.field(static=True, metadata={"is_setting": False})

    interpolates: ClassVar[bool] = True

    def __init__(self, tolerance: float = 1e-4, *, capacity: int | None = None, devices: Devices | None = None) -> None:
        self.tolerance = checked_tolerance(tolerance, min(ORDERS))
        self.capacity = checked_capacity(capacity)
        self.devices = as_mesh(devices)

    def __call__(self, kernel: Kernel, targets: Side, sources: Side) -> tuple[PyTree[Array], Room | None]:
        order = ORDERS[max(level for level in ORDERS if level <= self.tolerance * 1.001)]
        if min(len(targets.points), len(sources.points)) <= (block := order**3):
            return self.exact()(kernel, targets, sources)
        trees = with_thick_boxes(*sorted_sides(targets, sources, kernel.period, block))
        at_sources = proxies(trees[1], wrapped(sources.points, kernel.period), order)
        nodes = _Nodes.of(at_sources, trees[1], *sources.rest)
        frame = _Frame.of(trees, np.dtype("float32") if self.tolerance >= FINEST_IN_FLOAT32 else nodes.weights.dtype)
        own_sources = at_sources.points, nodes.weights, nodes.sizes, nodes.changes
        singular_sources = frame(at_sources.points), (nodes.weights * (1 / nodes.largest_weight)).astype(frame.dtype)

        strength = node_strengths(finite(nodes.weights).reshape(-1, block, 3) / nodes.largest_weight)
        field = sampled_field(kernel, targets, trees[0], sources, nodes.largest_weight)
        tolerance = min(self.tolerance, COARSEST)
        lost = 0.0 if frame.dtype == nodes.weights.dtype else 2 * float(np.finfo(frame.dtype).eps)
        opening = Opening(kernel, trees, nodes.size_range, strength, field, order, tolerance, frame.round_off, lost)
        parts = 1 << (max(trees[0].order.size // MOST_AT_ONCE, 1).bit_length() - 1)
        capacity, can_overflow = list_capacity(self.capacity, *trees, parts)
        share = -(-capacity // parts)

        own_sum = partial(summed, partial(_with_slope_in_size, kernel.function), devices=self.devices)
        singular_sum = partial(summed, kernel.far_field.singular(frame.unit, frame.dtype), devices=self.devices)

        def at_leaves_of(part: Blocks) -> tuple[PyTree[Array], Array]:
            limits, accepts = lax.stop_gradient((kernel.reach, kernel.period)), partial(opening, part.leaves)
            listed, counts = save_for_backward(interactions(part, trees[1], *limits, share, accepts))
            own_count, singular_count = jnp.unstack(jnp.where(counts.sum() > share, 0, counts))
            at = proxies(part, wrapped(targets.points, kernel.period), order)
            own = own_sum(at.points, own_sources, tiles=TileList(listed, own_count, block))
            from_the_back = TileList(listed[::-1], singular_count, block)
            singular = singular_sum(frame(at.points), singular_sources, tiles=from_the_back)
            sums = tuple(
                jax.tree.map(
                    lambda a, b, n=falloff: a + b.astype(a.dtype) * (nodes.largest_weight / frame.unit**n), *both
                )
                for falloff, *both in zip(kernel.far_field.falloffs, own, singular, strict=True)
            )
            passed = at.spread(jax.tree.map(lambda rows: rows[: len(at.inner)], sums))
            at_leaves = jax.tree.map(lambda rows, more: rows[len(at.inner) :] + more, sums, passed)
            return at_leaves, counts.sum(dtype=jnp.int32)

        if parts == 1:
            sums, needed = at_leaves_of(trees[0])
        else:
            sums, each = lax.map(lambda k: at_leaves_of(trees[0].part(k, parts)), jnp.arange(parts, dtype=jnp.int32))
            sums = jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), sums)
            needed = parts * jnp.minimum(each.max(), MOST_TILES // parts)
        return unsorted_sums(sums, trees, Room(needed, capacity), can_overflow)


class _Nodes(NamedTuple):
    """The sources, with a row for each place of each node."""

    weights: Array
    sizes: Array
    """One size stands for all the sources of an inner node."""
    changes: Array
    """Values of which only the tangents count. They carry the derivative with respect to each source's own size."""
    size_range: tuple[Array, Array]
    largest_weight: Array

    @classmethod
    def of(cls, at: Proxies, tree: Blocks, weight: Array, size: Array) -> "_Nodes":
        weight, size = jnp.where(tree.is_live.reshape(-1, 1), weight[tree.order.ravel()], 0), size[tree.order.ravel()]
        weights, largest_weight = jnp.concatenate([at.gathered(weight), weight]), jnp.abs(finite(weight)).max()
        least, most = node_ranges(finite(size).reshape(-1, tree.size, 1), tree.is_live[:, 0])
        sizes = jnp.concatenate([jnp.repeat(finite(least + most)[: tree.leaves, 0] / 2, tree.size), size])
        moments = at._replace(leaves=lax.stop_gradient(at.leaves)).gathered(lax.stop_gradient(weight) * size[:, None])
        changes = _with_tangent_of(lax.stop_gradient(weights), jnp.concatenate([moments, jnp.zeros_like(weight)]))
        return cls(weights, sizes, changes, (least, most), jnp.where(largest_weight > 0, largest_weight, 1))


class _Frame(NamedTuple):
    """The coordinates of the singular sum, in which all points lie within some tens of units of the origin."""

    center: Array
    unit: Array
    dtype: np.dtype

    @classmethod
    def of(cls, trees: tuple[Blocks, Blocks], dtype: np.dtype) -> "_Frame":
        low, high = jnp.minimum(trees[0].low[1], trees[1].low[1]), jnp.maximum(trees[0].high[1], trees[1].high[1])
        side = finite(high - low).max()
        return cls(finite(low + high) / 2, jnp.where(side > 0, side / 64, 1), dtype)

    @property
    def round_off(self) -> Array:
        """The round-off of a separation in these coordinates."""
        return 16 * self.unit * float(np.finfo(self.dtype).eps)

    def __call__(self, points: Array) -> Array:
        return ((points - self.center[None]) * (1 / self.unit)).astype(self.dtype)


def _with_slope_in_size(function: Callable[[Any, Any], Any], target: Any, source: Any) -> Any:
    point, weight, size, change = source
    value = function((target, None), (point, (weight, size)))
    target, point, size = lax.stop_gradient((target, point, size))
    _, slope = jax.jvp(lambda s: function((target, None), (point, (change, s))), (size,), (jnp.ones_like(size),))
    return jax.tree.map(_with_tangent_of, value, slope)


@jax.custom_jvp
def _with_tangent_of(value: Array, term: Array) -> Array:
    """The value, with the derivative of value + term. A sum without derivatives never computes the term."""
    return value


@_with_tangent_of.defjvp
def _with_tangent_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_tangent_of(*primals), tangents[0] + tangents[1]
