"""How a pair function splits into a smooth part and a short-ranged remainder, for a particle–mesh sum.

The function is made of derivatives of a potential, Σ weight · G(r, size), where G ≈ 1/r. The mesh carries the potential
of a smooth kernel of one width for all sources, and the cells sum the difference.
"""

import abc
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, Scalar

from jaxvortex.jax_tools import any_member
from jaxvortex.summation.algebra import Vector
from jaxvortex.summation.cells import Cells
from jaxvortex.summation.methods import Direct, Kernel, Room, Side

MOST_IMAGES = 9**3
"""The most images that are summed, which in a cube is four layers. A remainder that reaches more gives NaN."""


class Smoothing(Hashable, Protocol):
    """The smooth kernel that the grid carries. It holds no arrays."""

    def green(self, distance_squared: Any, radius: Any) -> Any:
        """The kernel's smoothed 1/r."""

    def transform(self, k: Any, radius: Any) -> Any:
        """The kernel's Fourier transform over 4π/k². NumPy arrays stay in NumPy."""


class Potential(NamedTuple):
    """The smooth potential at the targets."""

    derivative: Callable[..., Vector]
    """Gives the derivative along some axes, as in derivative(0, 2), or the value for no axes."""
    mean_source: Vector
    """The mean of −∇² of the potential, which a periodic one has to leave out."""
    carried: Any = None
    """What the target carries, if it is a single one."""


class Splitting(eqx.Module):
    smoothing: Smoothing = eqx.field(static=True)
    is_smoothing: bool = eqx.field(static=True)
    """Whether G is the smoothing itself, so that sources whose size is the grid's width leave no remainder."""
    orders: tuple[int, ...] = eqx.field(static=True)
    """The orders of the derivatives that the function is made of."""
    proportions: tuple[float, ...] | None = eqx.field(static=True)
    """The ratios of the sides of a box whose every image acts, as far as they are known. None for open space."""
    share: Scalar
    """The share of the smoothing that the grid carries: 1, or 0 for a G of finite reach, which the cells sum alone."""

    @abc.abstractmethod
    def of_potential(self, potential: Potential) -> PyTree[Array]:
        """The smooth part of the sums."""

    @abc.abstractmethod
    def remainder(self, width: Scalar, reach: Scalar, shift: Vector) -> Callable[[Any, Any], Any]:
        """The pair function of the remainder, cut off at `reach`, for sources `shift` beyond the nearest image."""

    @abc.abstractmethod
    def remainder_potential(self, distance_squared: Scalar, size: Scalar, width: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def reach(self, sizes: Float[Array, "2"], width: Scalar, tolerance: float) -> Scalar:
        """The distance beyond which the remainder may be left out, for the least and the greatest size."""


def images_within(reach: Any, period: Any) -> Any:
    """How many images along each axis can come within `reach` of a target. NumPy arrays stay in NumPy."""
    return 1 - 2 * ((0.5 - reach / period) // 1)


def remainder_sum(
    cells: Cells, splitting: Splitting, width: Scalar, reach: Scalar, period: Array | None, targets: Side, sources: Side
) -> tuple[PyTree[Array], Room | None]:
    """The remainder by cells, and directly from any further images in reach."""

    def kernel(shift: Array) -> Kernel:
        return Kernel(splitting.remainder(width, reach, Vector(*jnp.unstack(shift))), reach, period)

    sums, room = cells(kernel(jnp.zeros(3, width.dtype)), targets, sources)
    if period is None:
        return sums, room

    nothing = jax.tree.map(jnp.zeros_like, sums)

    @partial(jax.checkpoint, prevent_cse=False)
    def from_image(boxes: Array) -> PyTree[Array]:
        gap = lax.stop_gradient(jnp.maximum(jnp.abs(boxes) - 0.5, 0) * period)
        direct = partial(Direct(devices=cells.devices), kernel(boxes * period), targets, sources)
        return lax.cond(any_member((gap**2).sum() < reach**2), lambda: direct()[0], lambda: nothing)

    def from_images() -> PyTree[Array]:
        # The loop has a fixed length, which a flat or a long box spends along its short sides.
        counts = images_within(*lax.stop_gradient((reach, period)))
        nx, ny, _ = jnp.unstack(jnp.clip(counts, 1, MOST_IMAGES).astype(jnp.int32))
        number = jnp.arange(1, MOST_IMAGES, dtype=jnp.int32)
        index = jnp.stack([number % nx, number // nx % ny, number // (nx * ny)], axis=1)
        shifts = jnp.where(index % 2 == 1, (index + 1) // 2, -index // 2).astype(width.dtype)  # 0, 1, −1, 2, −2, ...
        total, _ = lax.scan(lambda sums, boxes: (jax.tree.map(jnp.add, sums, from_image(boxes)), None), nothing, shifts)
        return jax.tree.map(lambda x: jnp.where(counts.prod() <= MOST_IMAGES, x, jnp.nan), total)

    further = lax.cond(any_member(2 * reach > lax.stop_gradient(period).min()), from_images, lambda: nothing)
    return jax.tree.map(jnp.add, sums, further), room


def remainder_integrals(
    splitting: Splitting, sizes: Float[Array, " n"], width: Scalar, reach: Scalar
) -> Float[Array, " n"]:
    """Each source's remainder integrated over all space, by Gauss's rule in r within its size and in ln r beyond."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    rule = jnp.asarray(np.stack([nodes + 1, weights], axis=1) / 2, sizes.dtype)
    edge = lax.stop_gradient(jnp.clip(sizes, width / 1024, reach))
    span = jnp.log(reach / edge)
    potential = jax.vmap(splitting.remainder_potential, (0, 0, None))

    @partial(jax.checkpoint, prevent_cse=False)
    def term(node: Array, weight: Array) -> Array:
        inner, outer = edge * node, edge * jnp.exp(span * node)
        within, beyond = (r**2 * potential(r**2, sizes, width) for r in (inner, outer))
        return 4 * np.pi * weight * (edge * within + span * outer * beyond)

    return lax.scan(lambda total, row: (total + term(*row), None), jnp.zeros_like(sizes), rule)[0]
