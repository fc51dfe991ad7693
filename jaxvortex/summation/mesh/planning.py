"""The grid and the width of the smoothing for a particle–mesh sum.

A `Plan` has the static choices: the window, the resolution and a few shapes. A `Fit` picks from it as the sum runs.
"""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxvortex.jax_tools import any_member, require_memory
from jaxvortex.summation.blocks import wrapped
from jaxvortex.summation.mesh.grids import Grid, OpenGrid, PeriodicGrid, Shape
from jaxvortex.summation.mesh.splitting import Smoothing, Splitting
from jaxvortex.summation.mesh.stencils import aliasing
from jaxvortex.summation.methods import Side

WINDOWS = {2e-2: 5, 1e-2: 6, 1e-4: 8, 1e-6: 10}
"""The width of the B-spline, by tolerance."""
FINEST_IN_FLOAT32 = 1e-5
OPEN_SIDE, LONGEST_OPEN_SIDE = 2.2, 256
"""The side of a cube of sources in smoothing widths, over the cube root of their number; and the most cells for it."""
OPEN_SHAPES = ((0.85, 0.85, 0.4), (0.7, 0.7, 0.7), (1.3, 1.3, 0.3), (1.6, 0.8, 0.7), (1.0, 1.0, 1.0))
"""The sides of the open grids over the side of that cube, the cheapest first."""
OVERLAPS = (1.5, 1.25, 1.0)
"""A periodic grid is made for a box full of sources on a lattice, whose size is one of these times its spacing."""
WIDEST_SMOOTHING = 0.6
"""The widest smoothing that a periodic grid may need, over the box's shortest side. Beyond it, the remainder
could reach more images than are summed."""
FEW_CELLS = 40**3
"""Below so many cells, a choice of shapes saves less time than it takes to compile."""
SMALLER_SHAPE_ADVICE = "Give ParticleMesh a smaller shape, which keeps the tolerance and leaves more to the cells"
DENSE, SPARSE, SPLIT = 0.5, 0.25, 0.4
"""Widths of the smoothing, over the spacing that the sources would have if they filled their box. The grid's error is
relative to the field at one width from a source, which may dwarf the field at its neighbours. So below DENSE the cells
must be finer. Below SPARSE the grid takes a wider smoothing, of at least SPLIT, and leaves a remainder."""


class Plan(NamedTuple):
    tolerance: float
    window: int
    resolution: float
    """The least width of the smoothing, in cells."""
    shapes: tuple[Shape, ...]


def planned(
    tolerance: float,
    shape: Shape | None,
    smoothing: Smoothing,
    proportions: tuple[float, ...] | None,
    sources: int,
    dtype: np.dtype,
) -> Plan:
    tolerance = max(tolerance, FINEST_IN_FLOAT32) if dtype == np.float32 else tolerance
    window = WINDOWS[max(level for level in WINDOWS if level <= tolerance * 1.001)]
    tolerance = min(tolerance, 0.1)
    resolution = _resolution(smoothing, window, tolerance)
    if shape is not None:
        # An open grid turns its longest side along the elements' longest.
        shapes = [tuple(max(n, window) for n in (shape if proportions else sorted(shape, reverse=True)))]
    elif proportions is None:
        side = min(max(OPEN_SIDE * resolution * sources ** (1 / 3), 8), LONGEST_OPEN_SIDE)
        shapes = [tuple(math.ceil(side * share) for share in shares) for shares in OPEN_SHAPES]
    else:
        side = 1.001 * resolution * (sources / math.prod(proportions)) ** (1 / 3)
        shapes = [tuple(fast_length(max(side / overlap * share, 12)) for share in proportions) for overlap in OVERLAPS]
    if proportions is None:  # The open grid's transforms halve the nodes.
        shapes = [tuple(n + (n + window - 1) % 2 for n in sides) for sides in shapes]
    else:
        fewest = [resolution * share / (WIDEST_SMOOTHING * min(proportions)) for share in proportions]
        shapes = [
            tuple(n if n >= m else fast_length(m) for n, m in zip(sides, fewest, strict=True)) for sides in shapes
        ]
        if shape is None and min(proportions) < 0.01:
            require_grid_fits(shapes[0], dtype.itemsize, fix="Give the Periodic box sides that differ less")
    shapes = shapes[-1:] if math.prod(shapes[-1]) < FEW_CELLS else list(dict.fromkeys(shapes))
    require_grid_fits(max(shapes, key=math.prod), dtype.itemsize, is_open=proportions is None)
    return Plan(tolerance, window, resolution, tuple(shapes))


@cache
def _resolution(smoothing: Smoothing, window: int, tolerance: float) -> float:
    """The width of the smoothing in cells that keeps the tolerance for random weights, which are the worst case.

    The gradient of their potential has the spectrum transform(k)².
    """
    k, resolutions = np.linspace(0.02, 10, 500), np.arange(0.6, 5, 0.01)
    power = smoothing.transform(k, np.ones(1)) ** 2
    squares = (aliasing(window - 1, k[None] / resolutions[:, None]) ** 2 * power).sum(axis=1) / power.sum()
    return float(resolutions[np.argmax(squares <= (1.3 * tolerance) ** 2)])


def fast_length(least: float) -> int:
    """An even length with no prime factor above 5."""
    return next(n for n in range(math.ceil(min(least, 2**24)), 2**31) if n % 2 == 0 and 30**30 % n == 0)


def require_grid_fits(
    shape: Shape,
    itemsize: int,
    *,
    is_open: bool = False,
    name: str = "the grid's shape",
    fix: str = SMALLER_SHAPE_ADVICE,
) -> None:
    nodes = math.prod(n + max(WINDOWS.values()) for n in shape)
    require_memory(f"{name} is {shape}", nodes * itemsize * (32 if is_open else 16), fix, on_host=False)
    if nodes >= 2**30:
        raise ValueError(f"{name} is {shape}, with more nodes than 32-bit indices allow. {fix}.")


class Fit(NamedTuple):
    grid: Grid
    width: Scalar
    sizes: Float[Array, "2"]
    """The least and the greatest size of a source."""
    is_whole: Bool[Array, ""]
    """Whether the grid carries the whole function, and leaves no remainder."""


def fitted(plan: Plan, splitting: Splitting, period: Array | None, targets: Side, sources: Side) -> Fit:
    size = sources.rest[1][:, None]
    least, most = (bound[0] for bound in sources.range_of(size))
    if period is None:
        (low, high), (other_low, other_high) = sources.range_of(sources.points), targets.range_of(targets.points)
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
    is_taken = jnp.zeros(2 * slots, bool).at[sources.masked(hashed[:, None], hashed[0])[:, 0]].set(True)
    return is_taken.sum(dtype=jnp.int32).astype(extent.dtype)
