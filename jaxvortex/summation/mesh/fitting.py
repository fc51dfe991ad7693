"""The grid and the width of the smoothing that suit the points of one sum, chosen as the sum runs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxvortex.jax_tools import any_member
from jaxvortex.summation.blocks import wrapped
from jaxvortex.summation.mesh.grids import Grid, OpenGrid, PeriodicGrid
from jaxvortex.summation.mesh.planning import Plan
from jaxvortex.summation.mesh.splitting import Splitting
from jaxvortex.summation.methods import Side

DENSE, SPARSE, SPLIT = 0.5, 0.25, 0.4
"""Widths of the smoothing, over the spacing that the sources would have if they filled their box. The grid's error is
relative to the field at one width from a source, which may dwarf the field at its neighbours. So below DENSE the cells
must be finer. Below SPARSE the grid takes a wider smoothing, of at least SPLIT, and leaves a remainder."""


class Fit(NamedTuple):
    grid: Grid
    width: Scalar
    sizes: Float[Array, "2"]
    """The least and the greatest size of a source."""
    is_whole: Bool[Array, ""]
    """Whether the grid carries the whole function, and leaves no remainder."""


def fitted(plan: Plan, splitting: Splitting, period: Array | None, targets: Side, sources: Side) -> Fit:
    size = sources.rest[1][:, None]
    least, most = (bound[0] for bound in live_range(size, sources))
    if period is None:
        (low, high), (other_low, other_high) = live_range(sources.points, sources), live_range(targets.points, targets)
        own = (high - low).max()
        low, high = jnp.where(
            jnp.greater(targets.count, 0),
            jnp.stack([jnp.minimum(low, other_low), jnp.maximum(high, other_high)]),
            jnp.stack([low, high]),
        )
        order = jnp.argsort(low - high).astype(jnp.int32)
        extent = (high - low)[order]
    else:
        extent = lax.stop_gradient(period)
        own = jnp.cbrt(extent).prod()

    apart = own / jnp.cbrt(_distinct_places(sources, own, period))
    if period is not None:  # No source is further from a neighbour than from its own image.
        apart = jnp.minimum(apart, extent.min())
    middle, spread = (least + most) / 2, max(plan.tolerance / 8, 8 * float(jnp.finfo(size.dtype).eps))
    is_uniform = splitting.is_smoothing & (most - least <= spread * most) & (middle > SPARSE * apart)
    finer = 1.5 / (plan.window - 1)  # The error goes as sparseness^1.5, and as the cell^(window − 1).
    resolving = middle / (plan.resolution * jnp.maximum(DENSE * apart / middle, 1) ** finer)
    split_resolution = plan.resolution * (DENSE / SPARSE) ** finer  # The two parts may cancel; their errors do not.

    # The coarsest cell of each shape, and the coarsest that would do.
    spacings = (extent[None] / jnp.array(plan.shapes, size.dtype)).max(axis=1)
    can_be_whole = is_uniform & (spacings.min() <= resolving)
    enough = jnp.where(can_be_whole, resolving, jnp.maximum(SPLIT * apart, least) / split_resolution)
    is_coarse = any_member(spacings > jnp.maximum(enough, spacings.min()))
    choice = jnp.argmin(is_coarse.at[-1].set(False)).astype(jnp.int32)

    spacing = spacings[choice]
    is_whole = can_be_whole & (spacing <= enough)
    width = jnp.where(is_whole, middle, split_resolution * jnp.maximum(spacing, enough))
    width = jnp.where(width == 0, 1, width)  # All points coincide, and have no size.
    if period is None:
        # Cells that are much finer than needed would only add round-off.
        spacing = jnp.maximum(spacing, width / (1.5 * plan.resolution))
        grid: Grid = OpenGrid(plan.shapes, plan.window, choice, jnp.full(3, spacing), low, order)
    else:
        grid = PeriodicGrid(plan.shapes, plan.window, choice, period / jnp.array(plan.shapes, size.dtype)[choice])
    return Fit(grid, width, jnp.stack([least, most]), is_whole)


def _distinct_places(sources: Side, extent: Scalar, period: Array | None) -> Scalar:
    """Roughly how many sources there are, if those that crowd into one spot count as one."""
    slots, count = len(sources.points), jnp.maximum(sources.count, 1).astype(extent.dtype)
    offset = lax.stop_gradient(wrapped(sources.points - sources.points[:1], period))
    spot = jnp.round(offset * (4 * jnp.cbrt(count) / jnp.where(extent > 0, extent, 1))).astype(jnp.int32)
    hashed = (spot * jnp.array([[73856093, 19349663, 83492791]], jnp.int32)).sum(axis=1, dtype=jnp.int32) % (2 * slots)
    is_taken = jnp.zeros(2 * slots, bool).at[live(hashed[:, None], sources, hashed[0])[:, 0]].set(True)
    return is_taken.sum(dtype=jnp.int32).astype(extent.dtype)


def live(rows: Array, side: Side, fill: Any = 0) -> Array:
    return jnp.where((jnp.arange(len(rows), dtype=jnp.int32) < side.count)[:, None], rows, fill)


def live_range(rows: Array, side: Side) -> tuple[Array, Array]:
    """The least and the greatest of each column over the live rows, or zero if there are none."""
    rows = lax.stop_gradient(live(rows, side, jnp.where(jnp.greater(side.count, 0), rows[:1], 0)))
    return rows.min(axis=0), rows.max(axis=0)
