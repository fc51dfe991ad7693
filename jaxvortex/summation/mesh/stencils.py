"""The weights with which a point meets the nodes around it, and the two lowerings of a transfer: XLA, and C."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from math import comb, factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import Polynomial, polynomial

from jaxvortex.summation.simd.printer import preamble

Order = tuple[int, ...]
"""How often the window is differentiated along x, y and z."""
NODES_AT_ONCE = 2**22
"""Plain XLA writes out each point's stencil, so it takes the points in chunks."""


@dataclass(frozen=True)
class Window:
    """Along one axis, a point at x shares a value between the nodes ⌊x⌋, ⌊x⌋ + 1, ..., by polynomials in x − ⌊x⌋."""

    coefficients: tuple[tuple[float, ...], ...]
    """The coefficients of each node's polynomial, from the constant term up."""

    @property
    def width(self) -> int:
        return len(self.coefficients)

    def derivative(self, order: int) -> np.ndarray:
        """The coefficients of a derivative, by power and node, padded to the window's own number."""
        table = np.array(self.coefficients).T
        derived = polynomial.polyder(table, order)
        return np.pad(derived, ((0, len(table) - len(derived)), (0, 0)))

    def squared(self) -> "Window":
        return Window(tuple(tuple(np.convolve(row, row).tolist()) for row in self.coefficients))


@cache
def b_spline(width: int) -> Window:
    """The B-spline window. The zeros of its transform, sinc(kh/2π)^width, keep long waves free of aliases."""

    def piece(start: int) -> tuple[float, ...]:
        terms = [(-1) ** j * comb(width, j) * Polynomial([start - j, 1]) ** (width - 1) for j in range(start + 1)]
        return tuple((sum(terms[1:], terms[0]).coef / factorial(width - 1)).tolist())

    return Window(tuple(piece(start) for start in reversed(range(width))))


def smoothing(width: int, angle: np.ndarray) -> np.ndarray:
    """The factor on a wave of `angle` radians per node, from spreading and then reading with a B-spline."""
    return np.sinc(angle / (2 * np.pi)) ** (2 * width)


def aliasing(width: int, angle: np.ndarray) -> np.ndarray:
    """The size of a wave's strongest alias over its own. A wave that is too short for the grid counts as 1."""
    angle = np.minimum(angle, np.pi)
    return (angle / (2 * np.pi - angle)) ** width


@cache
def sharpening(width: int) -> np.ndarray:
    """The taps of a short, even filter that undoes `smoothing`, with an error well below the aliasing."""
    angle, offset = np.linspace(0, np.pi, 400), np.arange(2 * width + 1)
    weight = 1 / (aliasing(width, angle) + 1e-10)
    response = np.cos(np.outer(angle, offset)) * np.where(offset, 2, 1) * smoothing(width, angle)[:, None]
    taps = np.linalg.lstsq(response * weight[:, None], weight, rcond=1e-18)[0]
    return np.concatenate([taps[:0:-1], taps])


class Stencil(NamedTuple):
    window: Window
    orders: tuple[Order, ...]
    channels: int
    """The number of values at a node, at most 4."""
    nodes: int
    """The length of the grid's buffer."""
    spreads: bool
    """Whether values go from the points to the grid. Otherwise they are read from the grid, which is the transpose."""

    @property
    def levels(self) -> int:
        return 1 + max(map(max, self.orders))


def in_xla(count: Array, shape: Array, place: Array, given: Array, *, stencil: Stencil) -> Array:
    arguments = count, shape, place, given
    (members,) = jnp.broadcast_shapes(*(array.shape[:1] for array in arguments))
    each = (jnp.broadcast_to(array, (members, *array.shape[1:])) for array in arguments)
    return jax.vmap(lambda count, shape, *rest: _for_member(stencil, count[0, 0], shape[0], *rest))(*each)


def _for_member(stencil: Stencil, count: Array, shape: Array, place: Array, given: Array) -> Array:
    points, width, levels = len(place), stencil.window.width, stencil.levels
    chunks = -(-points * width**3 // NODES_AT_ONCE)
    is_live = (jnp.arange(points, dtype=jnp.int32) < count)[:, None]
    table = jnp.asarray(np.stack([stencil.window.derivative(level) for level in range(levels)], 1), place.dtype)
    orders = tuple(np.array(stencil.orders, np.int32).T)

    def chunked(rows: Array) -> Array:
        return jnp.pad(jnp.where(is_live, rows, 0), ((0, -points % chunks), (0, 0))).reshape(chunks, -1, rows.shape[1])

    def located(place: Array) -> tuple[Array, Array]:
        """Each point's nodes, and its weights by axis, derivative and node."""
        cell = jnp.clip(jnp.floor(jnp.nan_to_num(place)), 0, shape[None] - width)
        weights = jnp.zeros((len(place), 3, levels, width), place.dtype)
        for coefficient in table[::-1]:
            weights = weights * (place - cell)[:, :, None, None] + coefficient[None, None]
        along_axes = cell.astype(jnp.int32)[..., None] + jnp.arange(width, dtype=jnp.int32)[None, None]
        x, y, z = jnp.unstack(along_axes, axis=1)
        _, rows, columns = jnp.unstack(shape.astype(jnp.int32))
        return (x[:, :, None, None] * rows + y[:, None, :, None]) * columns + z[:, None, None, :], weights

    def spread(grid: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        nodes, weights = located(chunk[0])
        values = chunk[1].reshape(len(nodes), -1, stencil.channels)
        values = jnp.zeros((len(nodes), *[levels] * 3, stencil.channels), grid.dtype).at[:, *orders].set(values)
        return grid.at[nodes].add(_contracted(values, weights), mode="drop"), None

    def read(place: Array) -> Array:
        nodes, weights = located(place)
        return _contracted(given.at[nodes].get(mode="clip"), weights.swapaxes(2, 3))[:, *orders]

    if stencil.spreads:
        empty = jnp.zeros((stencil.nodes, stencil.channels), place.dtype)
        return lax.scan(spread, empty, (chunked(place), chunked(given)))[0]
    return jnp.where(is_live, lax.map(read, chunked(place)).reshape(-1, len(orders[0]) * stencil.channels)[:points], 0)


def _contracted(cubes: Array, matrices: Array) -> Array:
    """Each point's cube times its matrix along each axis. These are too small for a library's products."""
    for axis in range(3):
        matrix = matrices[:, axis, :, None, None, :, None]
        cubes = (cubes[:, :, :, :, None] * matrix).sum(axis=1)
    return cubes


def in_c(stencil: Stencil, dtype: np.dtype) -> str:
    """The source of a library that the pair sums' handler can run."""
    window, channels, levels = stencil.window, stencil.channels, stencil.levels
    tables = np.stack([window.derivative(level) for level in range(levels)])
    settings = {
        "REAL_BYTES": dtype.itemsize,
        "SPREADS": int(stencil.spreads),
        "WIDTH": window.width,
        "TERMS": tables.shape[1],
        "CHANNELS": channels,
        "LEVELS": levels,
        "ORDERS": len(stencil.orders),
        "ORDER_LIST": stencil.orders,
        "USED": f"{sum({1 << (dx * levels + dy) for dx, dy, _ in stencil.orders})}ULL",
        "COEFFICIENTS": np.repeat(tables, channels, axis=2)[:, :, None],
        "CHANNEL_MASKS": np.tile(np.eye(channels), window.width)[:, None],
    }
    return "\n".join([*preamble(settings), (files(__package__) / "stencil.h").read_text(encoding="utf-8")])
