"""The short-ranged rest of a particle–mesh sum, by cells, and from further images where it reaches them."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, Scalar

from jaxvortex.summation.algebra import Vector
from jaxvortex.summation.cells import Cells
from jaxvortex.summation.members import any_member
from jaxvortex.summation.mesh.splitting import Splitting
from jaxvortex.summation.methods import Direct, Kernel, Room, Side

SHELLS = 4
"""Of images around the nearest. A rest that reaches further than these makes the sum NaN."""


def rest_sum(
    cells: Cells, splitting: Splitting, width: Scalar, reach: Scalar, period: Array | None, targets: Side, sources: Side
) -> tuple[PyTree[Array], Room | None]:
    def kernel(shift: Array) -> Kernel:
        return Kernel(splitting.rest(width, reach, Vector(*jnp.unstack(shift))), reach, period)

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
        shifts = [boxes for boxes in itertools.product(range(-SHELLS, SHELLS + 1), repeat=3) if any(boxes)]
        total, _ = lax.scan(
            lambda total, boxes: (jax.tree.map(jnp.add, total, from_image(boxes)), None),
            nothing,
            jnp.asarray(np.array(shifts), width.dtype),
        )
        return jax.tree.map(lambda x: jnp.where(reach <= (SHELLS + 0.5) * period.min(), x, jnp.nan), total)

    further = lax.cond(any_member(2 * reach > lax.stop_gradient(period).min()), from_images, lambda: nothing)
    return jax.tree.map(jnp.add, sums, further), room


def rest_integrals(splitting: Splitting, sizes: Float[Array, " n"], width: Scalar, reach: Scalar) -> Float[Array, " n"]:
    """Of each source's rest over all space, by Gauss's rule within its size, and beyond that in ln r."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    rule = jnp.asarray(np.stack([nodes + 1, weights], axis=1) / 2, sizes.dtype)
    edge = lax.stop_gradient(jnp.clip(sizes, width / 1024, reach))
    span = jnp.log(reach / edge)
    potential = jax.vmap(splitting.rest_potential, (0, 0, None))

    @partial(jax.checkpoint, prevent_cse=False)
    def term(node: Array, weight: Array) -> Array:
        inner, outer = edge * node, edge * jnp.exp(span * node)
        within, beyond = (r**2 * potential(r**2, sizes, width) for r in (inner, outer))
        return 4 * np.pi * weight * (edge * within + span * outer * beyond)

    return lax.scan(lambda total, row: (total + term(*row), None), jnp.zeros_like(sizes), rule)[0]
