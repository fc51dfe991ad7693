"""The grid of one sum: where it lies, the convolution on it, and in a periodic box the sources' Fourier modes.

Shapes are static, so a sum holds a few of them, and picks one as it runs. All share one flat buffer.
"""

import abc
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int, Scalar

from jaxvortex.jax_tools import any_member
from jaxvortex.summation.mesh.splitting import Smoothing
from jaxvortex.summation.mesh.stencils import b_spline, sharpening, smoothing
from jaxvortex.summation.mesh.transfer import SLACK, spread
from jaxvortex.summation.methods import Side

Shape = tuple[int, ...]
_contract = partial(jnp.tensordot, precision=lax.Precision.HIGHEST)
MODES_WINDOW = 12
RESOLVED = 0.5 * np.pi
"""The largest wavenumber whose aliases are below 2e-6, in radians per cell."""
SIZES = 24
"""The number of sizes between which the transforms of unequal cores are interpolated."""


class Grid(eqx.Module):
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    """The possible shapes, in cells. The windows at the edges need `window` − 1 more nodes along each axis."""
    window: int = eqx.field(static=True)
    choice: Int[Array, ""]
    spacing: Float[Array, "3"]

    @property
    def nodes(self) -> int:
        return max(math.prod(n + self.window - 1 for n in shape) for shape in self.shapes) + SLACK

    @property
    def cells(self) -> Int[Array, "3"]:
        return jnp.array(self.shapes, jnp.int32)[self.choice]

    @property
    def shape(self) -> Int[Array, "3"]:
        return self.cells + self.window - 1

    @abc.abstractmethod
    def place(self, points: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
        """The points' coordinates in cells, along the grid's own axes."""

    def along_own_axes(self, table: Array, directions: list[tuple[int, ...]]) -> list[tuple[Array, ...]]:
        """The channels of each derivative along some of x, y and z, from a table of those along the grid's axes."""
        return [jnp.unstack(columns, axis=1) for columns in jnp.unstack(table, axis=1)]

    @abc.abstractmethod
    def _convolved(self, values: Array, kernel: Smoothing, of_width: Callable[[Callable], Array]) -> Array: ...

    def potential(self, values: Array, kernel: Smoothing, width: Scalar, *, slope: bool = False) -> Array:
        """The potential to be read, from the spread weights. With `slope`, its derivative with respect to the width."""

        def of_width(function: Callable[[Scalar], Array]) -> Array:
            return jax.jvp(function, (width,), (jnp.ones_like(width),))[1] if slope else function(width)

        def on(shape: Shape, flat: Array) -> Array:
            sides = [n + self.window - 1 for n in shape]
            used = math.prod(sides)
            result = self._convolved(flat[:used].reshape(*sides, -1), kernel, of_width)
            return jnp.pad(result.reshape(used, -1), ((0, len(flat) - used), (0, 0)))

        return lax.switch(self.choice, [partial(on, shape) for shape in self.shapes], values)


class OpenGrid(Grid):
    """A grid of cubic cells around some points. Its axes are sorted by their extents, so that few shapes suit all."""

    corner: Float[Array, "3"]
    order: Int[Array, "3"]

    def place(self, points: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
        # A choice between columns, since the transpose of a gather would be a slow scatter.
        x, y, z = jnp.split(points - self.corner[None], 3, axis=1)
        return jnp.where(self.order[None] == 0, x, jnp.where(self.order[None] == 1, y, z)) / self.spacing[None]

    def along_own_axes(self, table: Array, directions: list[tuple[int, ...]]) -> list[tuple[Array, ...]]:
        counts = jnp.array([[axes.count(axis) for axis in range(3)] for axes in directions], jnp.int32)
        column = (counts[:, self.order][:, None] == counts[None]).all(axis=2).argmax(axis=1)
        reordered = table.at[:, column].get(mode="promise_in_bounds", unique_indices=True)
        return super().along_own_axes(reordered, directions)

    def _convolved(self, values: Array, kernel: Smoothing, of_width: Callable[[Callable], Array]) -> Array:
        """Hockney's convolution in a box of twice the size. Its Fourier transforms are products with matrices, which
        skip the empty seven eighths and stay real. At the sizes that fit into memory, FFTs are no faster."""
        sides, step = values.shape[:3], self.spacing[0]
        waves, to_spectrum = zip(*(_transforms(n, self.window, values.dtype) for n in sides), strict=True)
        squares = _outer_sum([jnp.arange(matrix.shape[1], dtype=values.dtype) ** 2 for matrix in to_spectrum])
        samples = of_width(lambda width: kernel.green(squares, width / step) / step)
        spectrum = _expanded(samples, *to_spectrum)

        def convolved(part: tuple[Array, Array]) -> Array:
            x, y, z = (jnp.asarray(pair)[is_odd] for pair, is_odd in zip(waves, part[1], strict=True))
            modes = _expanded(part[0], x, y, z) * spectrum
            return _contract(x.T, _contract(y.T, _contract(modes, z, 1), 1).swapaxes(0, 1), 1)

        # The parts that are even or odd along each axis keep apart, which halves the work.
        parts = jnp.moveaxis(values, 3, 0)
        for axis in (1, 2, 3):
            lower, upper = jnp.split(parts, 2, axis)
            parts = jnp.concatenate([upper + jnp.flip(lower, axis), upper - jnp.flip(lower, axis)])
        parities = np.indices((2, 2, 2, values.shape[3]), np.int32).reshape(4, -1)[2::-1].T
        parts = lax.map(convolved, (parts, parities))
        for axis in (3, 2, 1):
            even, odd = jnp.split(parts, 2)
            parts = jnp.concatenate([jnp.flip(even - odd, axis), even + odd], axis)
        return jnp.moveaxis(parts, 0, 3)


def _expanded(array: Array, x: Any, y: Any, z: Any) -> Array:
    """A matrix applied along each axis. The first two change places while the array is small, as XLA multiplies along
    outer axes without a copy."""
    return _contract(_contract(y, _contract(x, array, 1).swapaxes(0, 1), 1), z.T, 1)


@cache
def _transforms(n: int, window: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The cosines and the sines that change sign over 2n nodes, from the middle of n nodes outwards, and the matrix
    from a kernel's samples to their factors.

    The samples go on beyond the grid, so that the window's smoothing is undone without an error at the edge.
    """
    angle, node, taps = np.pi / n * (np.arange(n)[:, None] + 0.5), np.arange(n)[:, None], sharpening(window)
    half = len(taps) // 2
    sharpen = np.zeros((n, n + half))
    np.add.at(sharpen, (node, np.abs(node + np.arange(-half, half + 1))), taps)
    to_spectrum = np.cos(angle * node.T) * np.where(node.T, 2, 1) / n @ sharpen
    phase = angle * (node.T[:, : n // 2] + 0.5)
    return np.stack([np.cos(phase), np.sin(phase)]).astype(dtype), to_spectrum.astype(dtype)


class PeriodicGrid(Grid):
    """A grid that fills a periodic box. Its potential has a mean of zero."""

    def place(self, points: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
        place, cells = points / self.spacing[None], self.cells.astype(points.dtype)[None]
        return place - cells * jnp.floor(lax.stop_gradient(place) / cells)

    def modes(self, values: Array) -> tuple[Array, Array, Array]:
        """The FFT of each channel, and for each of its modes k² and the factor that undoes the window twice."""
        values, overhang = jnp.moveaxis(values, 3, 0), self.window - 1
        for axis in (1, 2, 3):
            inside, beyond = jnp.split(values, [values.shape[axis] - overhang], axis)
            values = inside + jnp.pad(beyond, [(0, n - m) for n, m in zip(inside.shape, beyond.shape, strict=True)])
        _, nx, ny, nz = values.shape
        angles = [2 * np.pi * turns for turns in (np.fft.fftfreq(nx), np.fft.fftfreq(ny), np.fft.rfftfreq(nz))]
        squares = _outer_sum([(a.astype(values.dtype) / h) ** 2 for a, h in zip(angles, self.spacing, strict=True)])
        x, y, z = (jnp.asarray(1 / smoothing(self.window, angle), values.dtype) for angle in angles)
        return jnp.fft.rfftn(values, axes=(1, 2, 3)), squares, x[:, None, None] * y[None, :, None] * z[None, None, :]

    def _convolved(self, values: Array, kernel: Smoothing, of_width: Callable[[Callable], Array]) -> Array:
        modes, squares, sharpen = self.modes(values)
        is_mean, overhang = squares == 0, self.window - 1
        squares = jnp.where(is_mean, 1, squares)
        factor = of_width(lambda width: kernel.transform(jnp.sqrt(squares), width)) * sharpen / squares
        factor = jnp.where(is_mean, 0, factor * (4 * np.pi / self.spacing.prod()))[None]
        modes = lax.complex(modes.real * factor, modes.imag * factor)
        result = jnp.fft.irfftn(modes, [n - overhang for n in values.shape[:3]], axes=(1, 2, 3))
        return jnp.pad(jnp.moveaxis(result, 0, 3), [(0, overhang)] * 3 + [(0, 0)], mode="wrap")


def _outer_sum(along: list[Array]) -> Array:
    return along[0][:, None, None] + along[1][None, :, None] + along[2][None, None, :]


def fourier_modes(
    transform: Callable[[Scalar, Scalar], Scalar], sources: Side, period: Float[Array, "3"], cells: Shape
) -> Complex[Array, "3 nx ny half_nz"]:
    """Σ weight · transform(|k|, size) · exp(−ik·x) as `rfftn` lays it out, up to a phase for each wave."""
    dtype, size = period.dtype, sources.rest[1][:, None]
    grid = PeriodicGrid((cells,), MODES_WINDOW, jnp.int32(0), period / jnp.array(cells, dtype))
    place, weight = grid.place(sources.masked(sources.points)), sources.masked(sources.rest[0])
    (least,), (most,) = sources.range_of(size)
    middle, half = (most + least) / 2, jnp.maximum((most - least) / 2, 1e-4 * most)
    # Two nodes serve equal sizes, and still give the derivative with respect to each.
    nodes = jnp.where(half > 1e-4 * most, SIZES, 2).astype(dtype)
    degree = jnp.arange(SIZES, dtype=dtype)
    offset = sources.masked(size - middle) / jnp.where(half > 0, half, 1)
    chebyshev = [jnp.ones_like(offset), offset]
    while len(chebyshev) < SIZES:
        chebyshev.append(2 * offset * chebyshev[-1] - chebyshev[-2])
    basis = jnp.concatenate(chebyshev, axis=1)

    def of_node(node: Array) -> Array:
        angle = np.pi * (node + 0.5) / nodes
        terms = jnp.where(degree > 0, 2, 1).astype(dtype) * jnp.cos(degree * angle) / nodes
        share = (basis * jnp.where(degree < nodes, terms, 0)[None]).sum(axis=1, keepdims=True)
        values = spread(b_spline(MODES_WINDOW), place, sources.count, weight * share, grid.shape, grid.nodes)
        sides = [n + MODES_WINDOW - 1 for n in cells]
        modes, squares, sharpen = grid.modes(values[: np.prod(sides)].reshape(*sides, 3))
        k = jnp.sqrt(jnp.where(squares == 0, squares[0, 0, 1], squares)).reshape(len(squares), -1)
        factor = lax.map(jax.vmap(lambda k: transform(k, middle + half * jnp.cos(angle))), k).reshape(squares.shape)
        return modes * (factor * jnp.sqrt(sharpen)).astype(modes.dtype)[None]

    nothing = jnp.zeros((3, *cells[:2], cells[2] // 2 + 1), np.result_type(dtype, np.complex64))

    @partial(jax.checkpoint, prevent_cse=False)
    def term(node: Array) -> Array:
        return lax.cond(any_member(node < nodes), lambda: jnp.where(node < nodes, of_node(node), 0), lambda: nothing)

    return lax.scan(lambda total, node: (total + term(node), None), nothing, degree)[0]
