"""The portable lowering: loops over tiles of pairs, in bounded memory, as far as the live counts reach."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxvortex.summation.pair_function import PairFunction, Role, Row

# The side of a square tile: one that stays in a CPU's cache, and one that gives an accelerator enough to do.
CPU_TILE = 512
ACCELERATOR_TILE = 4096

# XLA's CPU backend vectorised a reduction of several arrays at once up to JAX 0.7, and only single ones since.
_REDUCE_TOGETHER = jax.__version_info__ < (0, 8)


def tiled_sum(
    target_count: Array,
    source_count: Array,
    *operands: Array,
    function: PairFunction,
    sizes: tuple[int, int],
    tile: int,
) -> list[Array]:
    """The primitive's value. Its loops have traced bounds, which is fine: nothing differentiates through them."""
    batch = max(len(array) for array in (target_count, source_count, *operands))
    source_tile = min(tile, sizes[1])
    target_tile = min(max(tile**2 // (batch * source_tile), 8), sizes[0])
    roles = [operand.role for operand in function.operands]
    columns = [list(jnp.unstack(operand, axis=2)) for operand in operands]

    def add_targets(i: Array, totals: list[Array]) -> list[Array]:
        # The last tile slides back to fit. Targets are then written twice, and sources must not count twice.
        first_target = jnp.minimum(i * target_tile, sizes[0] - target_tile)

        def add_sources(j: Array, sums: list[Array]) -> list[Array]:
            first_source = jnp.minimum(j * source_tile, sizes[1] - source_tile)
            windows = {Role.TARGET: (first_target, target_tile), Role.SOURCE: (first_source, source_tile)}
            rows = [
                [lax.dynamic_slice_in_dim(c, *windows[role], axis=1) if role in windows else c for c in row]
                for role, row in zip(roles, columns, strict=True)
            ]
            index = (first_source + jnp.arange(source_tile, dtype=jnp.int32))[None, None]
            live = (index >= j * source_tile) & (index < source_count)
            values = _all_pairs(function, rows, (batch, target_tile, source_tile))
            parts = _sum_last_axis([jnp.where(live, value, 0) for value in values])
            return [total + part for total, part in zip(sums, parts, strict=True)]

        zeros = [jnp.zeros((batch, target_tile), function.dtype)] * len(totals)
        sums = lax.fori_loop(jnp.int32(0), -(-source_count.max() // source_tile), add_sources, zeros)
        return [lax.dynamic_update_slice_in_dim(t, s, first_target, axis=1) for t, s in zip(totals, sums, strict=True)]

    zeros = [jnp.zeros((batch, sizes[0]), function.dtype)] * sum(function.output_widths)
    totals = iter(lax.fori_loop(jnp.int32(0), -(-target_count.max() // target_tile), add_targets, zeros))
    live = jnp.arange(sizes[0], dtype=jnp.int32)[None, :, None] < target_count
    return [jnp.where(live, jnp.stack([next(totals) for _ in range(w)], axis=2), 0) for w in function.output_widths]


def _all_pairs(function: PairFunction, rows: Sequence[Row], shape: tuple[int, int, int]) -> list[Array]:
    """Each scalar output, as an array over members, targets and sources."""
    roles = [operand.role for operand in function.operands]
    rows = [[c[:, 0] for c in row] if role is Role.PARAMETER else row for role, row in zip(roles, rows, strict=True)]
    rows = [[jnp.broadcast_to(c, (shape[0], *c.shape[1:])) for c in row] for row in rows]

    def flat(*pair: Row) -> list[Array]:
        return jax.tree.leaves(function(pair))

    over_sources = jax.vmap(flat, [0 if role is Role.SOURCE else None for role in roles], axis_size=shape[2])
    over_targets = jax.vmap(over_sources, [0 if role is Role.TARGET else None for role in roles], axis_size=shape[1])
    return jax.vmap(over_targets)(*rows)


def _sum_last_axis(values: list[Array]) -> Sequence[Array]:
    if not _REDUCE_TOGETHER:
        return [value.sum(axis=2) for value in values]
    zeros = [jnp.zeros((), value.dtype) for value in values]
    return lax.reduce(values, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (2,))
