"""The Fourier modes of weights at points in a periodic box."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Scalar

from jaxvortex.jax_tools import any_member
from jaxvortex.summation.mesh.fitting import live, live_range
from jaxvortex.summation.mesh.grids import PeriodicGrid, Shape
from jaxvortex.summation.mesh.transfer import spread
from jaxvortex.summation.mesh.windows import b_spline
from jaxvortex.summation.methods import Side

WINDOW = 12
RESOLVED = 0.5 * np.pi
"""The largest wavenumber whose aliases are below 2e-6, in radians per cell."""
SIZES = 24
"""The number of sizes between which the transforms of unequal cores are interpolated."""


def fourier_modes(
    transform: Callable[[Scalar, Scalar], Scalar], sources: Side, period: Float[Array, "3"], cells: Shape
) -> Complex[Array, "3 nx ny half_nz"]:
    """Σ weight · transform(|k|, size) · exp(−ik·x) as `rfftn` lays it out, up to a phase for each wave."""
    dtype, size = period.dtype, sources.rest[1][:, None]
    grid = PeriodicGrid((cells,), WINDOW, jnp.int32(0), period / jnp.array(cells, dtype))
    place, weight = grid.place(live(sources.points, sources)), live(sources.rest[0], sources)
    (least,), (most,) = live_range(size, sources)
    middle, half = (most + least) / 2, jnp.maximum((most - least) / 2, 1e-4 * most)
    # Two nodes serve equal sizes, and still give the derivative with respect to each.
    nodes = jnp.where(half > 1e-4 * most, SIZES, 2).astype(dtype)
    degree = jnp.arange(SIZES, dtype=dtype)
    offset = live(size - middle, sources) / jnp.where(half > 0, half, 1)
    chebyshev = [jnp.ones_like(offset), offset]
    while len(chebyshev) < SIZES:
        chebyshev.append(2 * offset * chebyshev[-1] - chebyshev[-2])
    basis = jnp.concatenate(chebyshev, axis=1)

    def of_node(node: Array) -> Array:
        angle = np.pi * (node + 0.5) / nodes
        terms = jnp.where(
            degree < nodes, jnp.where(degree > 0, 2, 1).astype(dtype) * jnp.cos(degree * angle) / nodes, 0
        )
        share = (basis * terms[None]).sum(axis=1, keepdims=True)
        values = spread(b_spline(WINDOW), place, sources.count, weight * share, grid.shape, grid.nodes)
        sides = [n + WINDOW - 1 for n in cells]
        modes, squares, sharpen = grid.modes(values[: np.prod(sides)].reshape(*sides, 3))
        k = jnp.sqrt(jnp.where(squares == 0, squares[0, 0, 1], squares)).reshape(len(squares), -1)
        factor = lax.map(jax.vmap(lambda k: transform(k, middle + half * jnp.cos(angle))), k).reshape(squares.shape)
        return modes * (factor * jnp.sqrt(sharpen)).astype(modes.dtype)[None]

    nothing = jnp.zeros((3, *cells[:2], cells[2] // 2 + 1), np.result_type(dtype, np.complex64))

    @partial(jax.checkpoint, prevent_cse=False)
    def term(node: Array) -> Array:
        return lax.cond(any_member(node < nodes), lambda: jnp.where(node < nodes, of_node(node), 0), lambda: nothing)

    return lax.scan(lambda total, node: (total + term(node), None), nothing, degree)[0]
