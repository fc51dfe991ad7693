"""`Tree` itself. A leaf holds as many points as an inner node has proxies, so near and far field are equal tiles."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxvortex.summation.blocks import finite, node_ranges, wrapped
from jaxvortex.summation.cells import sorted_sides, unless_unsound
from jaxvortex.summation.devices import Devices, as_mesh
from jaxvortex.summation.methods import (
    Direct,
    Kernel,
    Room,
    Side,
    Summation,
    checked_capacity,
    checked_tolerance,
    list_capacity,
)
from jaxvortex.summation.pairs import TileList, summed
from jaxvortex.summation.traversal import interactions
from jaxvortex.summation.tree.opening import ORDERS, Opening, node_strengths, sampled_field
from jaxvortex.summation.tree.proxies import proxies, with_thick_boxes

FINEST_IN_FLOAT32 = 1e-5
"""Down to this tolerance the plain part of the sum is done in single precision, which is over twice as fast."""


class Tree(Summation):
    """A fast sum for any core, in time proportional to N. It is built anew for each sum, and is differentiable.

    Args:
        tolerance: The relative L₂ error allowed, at least 1e-6. That of derivatives is up to ten times as much. It
            chooses the algorithm, so it must be a plain number.
        capacity: The length of the interaction list. By default it allows each leaf about 1,000 entries.
        devices: As for `Direct`.
    """

    tolerance: float = eqx.field(static=True)
    capacity: int | None = eqx.field(static=True)

    interpolates: ClassVar[bool] = True

    def __init__(self, tolerance: float = 1e-4, *, capacity: int | None = None, devices: Devices | None = None) -> None:
        self.tolerance = checked_tolerance(tolerance, min(ORDERS))
        self.capacity = checked_capacity(capacity)
        self.devices = as_mesh(devices)

    def __call__(self, kernel: Kernel, targets: Side, sources: Side) -> tuple[PyTree[Array], Room | None]:
        order = ORDERS[max(level for level in ORDERS if level <= self.tolerance * 1.001)]
        if min(len(targets.points), len(sources.points)) <= (block := order**3):
            return Direct(devices=self.devices)(kernel, targets, sources)
        trees = with_thick_boxes(*sorted_sides(targets, sources, kernel.period, block))
        at_targets, at_sources = (
            proxies(tree, wrapped(side.points, kernel.period), order)
            for tree, side in zip(trees, (targets, sources), strict=True)
        )
        weight, size = (array[trees[1].order.ravel()] for array in sources.rest)
        weight = jnp.where(trees[1].is_live.reshape(-1, 1), weight, 0)
        weights = jnp.concatenate([at_sources.gathered(weight), weight])
        sizes = node_ranges(finite(size).reshape(-1, block, 1), trees[1].is_live[:, 0])

        heaviest = jnp.abs(finite(weight)).max()
        heaviest = jnp.where(heaviest > 0, heaviest, 1)
        low = jnp.minimum(trees[0].low[1], trees[1].low[1])
        low, half = finite(low), finite(jnp.maximum(trees[0].high[1], trees[1].high[1]) - low) / 2
        dtype = np.dtype("float32") if self.tolerance >= FINEST_IN_FLOAT32 else weight.dtype
        capacity, can_overflow = list_capacity(self.capacity, *trees)
        opening = Opening(
            kernel,
            (trees[0].leaves, trees[1].leaves),
            sizes,
            node_strengths(finite(weights).reshape(-1, block, 3) / heaviest),
            sampled_field(
                kernel, targets, trees[0], sources._replace(rest=(sources.rest[0] / heaviest, sources.rest[1]))
            ),
            order,
            min(self.tolerance, 0.03),
            list_capacity(None, *trees)[1],
            0.0 if dtype == weight.dtype else float(np.finfo(dtype).eps) / 2 * half.max(),
        )
        nodes, counts = interactions(*trees, *lax.stop_gradient((kernel.reach, kernel.period)), capacity, opening)
        needed = counts.sum(dtype=jnp.int32)
        own_count, plain_count = jnp.unstack(jnp.where(needed > capacity, 0, counts))

        # One size stands for all in an inner node. The derivative with respect to each source's own size goes through
        # the changes, which are zero but whose tangents are not.
        shared = jnp.repeat(finite(sizes[0] + sizes[1])[: trees[1].leaves, 0] / 2, block)
        moments = at_sources._replace(leaves=lax.stop_gradient(at_sources.leaves)).gathered(
            lax.stop_gradient(weight) * size[:, None]
        )
        change = _plus_nothing(jnp.zeros_like(weights), jnp.concatenate([moments, jnp.zeros_like(weight)]))
        own = summed(
            partial(_with_slope_in_size, kernel.function),
            at_targets.points,
            (at_sources.points, weights, jnp.concatenate([shared, size]), change),
            tiles=TileList(nodes, own_count, block),
            devices=self.devices,
        )

        unit = jnp.where(half.max() > 0, half.max() / 32, 1)
        here, there = (((at.points - (low + half)[None]) * (1 / unit)).astype(dtype) for at in (at_targets, at_sources))
        plain = summed(
            kernel.far_field.plain(unit, dtype),
            here,
            (there, (weights * (1 / heaviest)).astype(dtype)),
            tiles=TileList(nodes[::-1], plain_count, block),
            devices=self.devices,
        )
        sums = tuple(
            jax.tree.map(lambda a, b, n=falloff: a + b.astype(a.dtype) * (heaviest / unit**n), *parts)
            for falloff, *parts in zip(kernel.far_field.falloffs, own, plain, strict=True)
        )
        places = len(at_targets.inner)
        passed = at_targets.spread(jax.tree.map(lambda rows: rows[:places], sums))
        sums = jax.tree.map(lambda rows, more: trees[0].unsorted(rows[places:] + more), sums, passed)
        return unless_unsound(sums, trees, Room(needed, capacity), can_overflow)


def _with_slope_in_size(function: Callable[[Any, Any], Any], target: Any, source: Any) -> Any:
    point, weight, size, change = source
    value = function((target, None), (point, (weight, size)))
    target, point, size = lax.stop_gradient((target, point, size))
    _, slope = jax.jvp(lambda s: function((target, None), (point, (change, s))), (size,), (jnp.ones_like(size),))
    return jax.tree.map(_plus_nothing, value, slope)


@jax.custom_jvp
def _plus_nothing(value: Array, term: Array) -> Array:
    """The value, with the derivative of value + term. A plain sum does not pay for the term."""
    return value


@_plus_nothing.defjvp
def _plus_nothing_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _plus_nothing(*primals), tangents[0] + tangents[1]
