"""The static choices of a particle–mesh sum: its window, its resolution and the shapes of its grid."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxvortex.jax_tools import require_memory
from jaxvortex.summation.mesh.grids import Shape
from jaxvortex.summation.mesh.splitting import Smoothing
from jaxvortex.summation.mesh.windows import aliasing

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
