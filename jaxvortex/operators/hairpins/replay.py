"""Exact derivatives of a finished search.

Reverse mode cannot go through a loop of unknown length. But once the pairs are chosen, the pool X solves
X = F(X, originals), where F remakes every piece from its parents, all at once. Its tangent solves a linear system
whose matrix is nilpotent, so as many sweeps as there are generations solve it, or its transpose, exactly.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxvortex.flow.domains import Domain
from jaxvortex.operators.hairpins.pieces import Pieces, cancel
from jaxvortex.operators.hairpins.search import Pool

Linear = Callable[[Array], Array]


def differentiable_pieces(pool: Pool, originals: Pieces, domain: Domain) -> Pieces:
    """`pool.pieces`, as a function of the originals."""
    thin, fat, which = pool.origin.T
    is_made = pool.generation > 0

    def remake(thin: Array, fat: Array, which: Array) -> Array:
        return cancel(Pieces.unpacked(thin), Pieces.unpacked(fat), domain).packed[which]

    def residual(table: Array) -> Array:
        return table - jnp.where(is_made[:, None], jax.vmap(remake)(table[thin], table[fat], which), originals.packed)

    def sweep(matrix: Linear, right: Array) -> Array:
        return lax.fori_loop(jnp.int32(0), pool.generation.max(), lambda _, x: right + (x - matrix(x)), right)

    def solve_tangent(matrix: Linear, right: Array) -> Array:
        return lax.custom_linear_solve(matrix, right, solve=sweep, transpose_solve=sweep)

    # One array for all fields, since JAX cannot transpose a linear solve in which only some leaves have tangents.
    return Pieces.unpacked(lax.custom_root(residual, pool.pieces.packed, lambda _, solution: solution, solve_tangent))
