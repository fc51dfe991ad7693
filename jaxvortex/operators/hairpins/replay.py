"""Exact derivatives of a finished search.

Reverse mode cannot go through a loop of unknown length. But once the pairs are chosen, the pool X solves
X = F(X, originals), where F remakes every piece from its parents, all at once. Its tangent solves a linear system
whose matrix is nilpotent, so as many sweeps as there are generations solve it, or its transpose, exactly.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxvortex.flow.domains import Domain
from jaxvortex.operators.hairpins.pieces import Pieces, cancel
from jaxvortex.operators.hairpins.search import Pool

Linear = Callable[[Pieces], Pieces]


@partial(jax.checkpoint, prevent_cse=False)
def differentiable_pieces(pool: Pool, originals: Pieces, domain: Domain) -> Pieces:
    """`pool.pieces`, as a function of the originals."""
    thin, fat, which = pool.origin.T
    is_made = pool.generation > 0

    def residual(pieces: Pieces) -> Pieces:
        remade = jax.vmap(lambda a, b, k: cancel(a, b, domain).take(k))(pieces.take(thin), pieces.take(fat), which)
        return jax.tree.map(lambda x, new, old: x - jax.vmap(jnp.where)(is_made, new, old), pieces, remade, originals)

    def sweep(matrix: Linear, right: Pieces) -> Pieces:
        def improve(_: int, guess: Pieces) -> Pieces:
            return jax.tree.map(lambda x, b, ax: b + (x - ax), guess, right, matrix(guess))

        return lax.fori_loop(jnp.int32(0), pool.generation.max(), improve, right)

    def solve_tangent(matrix: Linear, right: Pieces) -> Pieces:
        return lax.custom_linear_solve(matrix, right, solve=sweep, transpose_solve=sweep)

    return lax.custom_root(residual, pool.pieces, lambda _, solution: solution, solve_tangent)
