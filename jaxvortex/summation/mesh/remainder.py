"""The short-ranged remainder of a particle–mesh sum: by cells, and directly from any further images in reach."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, Scalar

from jaxvortex.jax_tools import any_member
from jaxvortex.summation.algebra import Vector
from jaxvortex.summation.cells import Cells
from jaxvortex.summation.mesh.splitting import Splitting
from jaxvortex.summation.methods import Direct, Kernel, Room, Side

MOST_IMAGES = 9**3
"""The most images that are summed, which in a cube is four layers. A remainder that reaches more gives NaN."""


def images_within(reach: Any, period: Any) -> Any:
    """How many images along each axis can come within `reach` of a target. NumPy arrays stay in NumPy."""
    return 1 - 2 * ((0.5 - reach / period) // 1)


def remainder_sum(
    cells: Cells, splitting: Splitting, width: Scalar, reach: Scalar, period: Array | None, targets: Side, sources: Side
) -> tuple[PyTree[Array], Room | None]:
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
        total, _ = lax.scan(
            lambda total, boxes: (jax.tree.map(jnp.add, total, from_image(boxes)), None), nothing, shifts
        )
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
