"""The portable lowering: loops over tiles of pairs, in bounded memory, as far as the live counts reach.

The loops may have traced bounds, since nothing differentiates through them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxvortex.summation.pair_function import PairFunction, Role, Row

CPU_PAIRS, CPU_SOURCES = 2**16, 32
"""The numbers of pairs and of sources in a CPU's tile."""
CPU_UNROLL = 2
"""Tiles of sources in one pass of the loop."""
GPU_PAIRS, GPU_SOURCES = 2**26, 8192
"""The most pairs and sources in a GPU's tile. They bound the memory, in case XLA stores a value for each pair."""
WHOLE, PARTS = 4096, 7
"""On a GPU, a side of up to so many slots stays whole, and no side has more parts."""


class Tiling(NamedTuple):
    tiled_sum: Callable[..., list[Array]]
    """The primitive's value for all pairs."""
    tile_sums: Callable[[PairFunction, Sequence[Row], tuple[int, int, int], Array], Sequence[Array]]
    """The sums of one tile. It takes rows as `_all_pairs` does, the tile's shape, and which sources are live."""
    listed_pairs: int
    """How many pairs of a list of tiles are taken at a time."""
    most_turns: int | None
    """The most turns of a loop whose bound is traced, on a platform where each turn waits for the host."""


def _all_pairs(function: PairFunction, rows: Sequence[Row], members: int, sides: dict[Role, int]) -> list[Array]:
    """Each scalar output, as an array over the members and then the two `sides`, in their order.

    Each scalar of the rows has an axis of members, which may be 1, and one of elements unless it is a parameter.
    """

    def mapped(*pair: Row) -> list[Array]:
        return jax.tree.leaves(function(pair))

    for role, size in reversed(sides.items()):
        mapped = jax.vmap(mapped, [0 if own is role else None for own, _ in function.operands], axis_size=size)
    return jax.vmap(mapped)(*jax.tree.map(lambda c: jnp.broadcast_to(c, (members, *c.shape[1:])), list(rows)))


def _as_outputs(function: PairFunction, totals: Sequence[Array], target_count: Array) -> list[Array]:
    """The primitive's outputs, from each scalar's sums with the targets along the last axis."""
    columns = iter(totals)
    live = lax.broadcasted_iota(jnp.int32, (*totals[0].shape, 1), totals[0].ndim - 1) < target_count
    return [jnp.where(live, jnp.stack([next(columns) for _ in range(w)], -1), 0) for w in function.output_widths]


def _added(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    return [a + b for a, b in zip(first, second, strict=True)]


def _repeated(turns: int, body: Callable[[Array, list[Array]], list[Array]], totals: list[Array]) -> list[Array]:
    """A loop with a static bound, which a GPU runs without asking the host."""
    if turns == 1:
        return body(jnp.int32(0), totals)
    return lax.fori_loop(0, turns, lambda k, totals: body(jnp.int32(k), totals), totals)


def _cpu_sum(
    target_count: Array, source_count: Array, *operands: Array, function: PairFunction, sizes: tuple[int, int]
) -> list[Array]:
    """Tiles for a CPU that has no C compiler.

    XLA's CPU backend does not vectorise a reduction of several arrays, but does well with sums entry by entry. So
    narrow tiles are added up as they are, and summed over their sources last.
    """
    batch = max(len(array) for array in (target_count, source_count, *operands))
    source_tile = min(CPU_SOURCES, sizes[1])
    target_tile = min(max(CPU_PAIRS // (batch * source_tile), 16), sizes[0])
    unroll = CPU_UNROLL if sizes[1] > 8 * source_tile else 1
    roles = [operand.role for operand in function.operands]
    columns = [list(jnp.unstack(operand, axis=2)) for operand in operands]

    def add_targets(i: Array, totals: list[Array]) -> list[Array]:
        # The last tile slides back to fit. Targets are then written twice, and sources must not count twice.
        first_target = jnp.minimum(i * target_tile, sizes[0] - target_tile)

        def terms(j: Array) -> list[Array]:
            first_source = jnp.minimum(j * source_tile, sizes[1] - source_tile)
            windows = {Role.TARGET: (first_target, target_tile), Role.SOURCE: (first_source, source_tile)}
            rows = [
                [lax.dynamic_slice_in_dim(c, *windows[role], axis=1) if role in windows else c[:, 0] for c in row]
                for role, row in zip(roles, columns, strict=True)
            ]
            index = (first_source + jnp.arange(source_tile, dtype=jnp.int32))[None]
            live = (index >= j * source_tile) & (index < source_count[:, 0])
            return _cpu_terms(function, rows, (batch, target_tile, source_tile), live)

        def add_pass(j: Array, sums: list[Array]) -> list[Array]:
            for k in range(unroll):
                sums = _added(sums, terms(j * unroll + k))
            return sums

        zeros = [jnp.zeros((batch, source_tile, target_tile), function.dtype)] * len(totals)
        sums = lax.fori_loop(jnp.int32(0), -(-source_count.max() // (unroll * source_tile)), add_pass, zeros)
        return [
            lax.dynamic_update_slice_in_dim(total, part.sum(axis=1), first_target, axis=1)
            for total, part in zip(totals, sums, strict=True)
        ]

    zeros = [jnp.zeros((batch, sizes[0]), function.dtype)] * sum(function.output_widths)
    totals = lax.fori_loop(jnp.int32(0), -(-target_count.max() // target_tile), add_targets, zeros)
    return _as_outputs(function, totals, target_count)


def _cpu_terms(function: PairFunction, rows: Sequence[Row], tile: tuple[int, int, int], live: Array) -> list[Array]:
    values = _all_pairs(function, rows, tile[0], {Role.SOURCE: tile[2], Role.TARGET: tile[1]})
    return [jnp.where(live[..., None], value, 0) for value in values]


def _cpu_tile_sums(function: PairFunction, rows: Sequence[Row], tile: tuple[int, int, int], live: Array) -> list[Array]:
    return [term.sum(axis=1) for term in _cpu_terms(function, rows, tile, live)]


CPU = Tiling(_cpu_sum, _cpu_tile_sums, listed_pairs=4 * CPU_PAIRS, most_turns=None)


class _Cut(NamedTuple):
    """How a GPU divides the slots of one side."""

    parts: int
    tiles: int
    """The number of tiles in a part."""
    size: int
    """The number of slots in a tile."""

    @staticmethod
    def of(slots: int, largest_tile: int) -> "_Cut":
        parts = min(-(-slots // WHOLE), PARTS)
        tiles = -(-slots // (parts * largest_tile))
        return _Cut(parts, tiles, -(-slots // (parts * tiles)))

    @property
    def slots(self) -> int:
        return self.parts * self.tiles * self.size

    def live_parts(self, count: Array) -> Array:
        return -(-count.max() // (self.tiles * self.size))


def _gpu_sum(
    target_count: Array, source_count: Array, *operands: Array, function: PairFunction, sizes: tuple[int, int]
) -> list[Array]:
    """Tiles for a GPU or a TPU.

    A loop whose bound is traced sends its condition to the host at each turn. So each side is cut evenly into a few
    parts, and one such loop goes over the live pairs of parts. Within those, a loop with a static bound goes over the
    tiles.
    """
    batch = max(len(array) for array in (target_count, source_count, *operands))
    sources = _Cut.of(sizes[1], GPU_SOURCES)
    targets = _Cut.of(sizes[0], max(GPU_PAIRS // (batch * sources.size), 1))
    cuts, roles = {Role.TARGET: targets, Role.SOURCE: sources}, [operand.role for operand in function.operands]

    def columns_of(operand: Array, role: Role) -> Row:
        if role not in cuts:
            return list(jnp.unstack(operand[:, 0], axis=1))
        return list(jnp.unstack(jnp.pad(operand, ((0, 0), (0, cuts[role].slots - operand.shape[1]), (0, 0))), axis=2))

    columns = list(map(columns_of, operands, roles))
    source_parts = jnp.maximum(sources.live_parts(source_count), 1) if sources.parts > 1 else 1

    def add_parts(k: Array, totals: list[Array]) -> list[Array]:
        def add_tile(n: Array, totals: list[Array]) -> list[Array]:
            first = {
                Role.TARGET: (k // source_parts * targets.tiles + n // sources.tiles) * targets.size,
                Role.SOURCE: (k % source_parts * sources.tiles + n % sources.tiles) * sources.size,
            }

            def window(column: Array, role: Role) -> Array:
                return lax.dynamic_slice_in_dim(column, first[role], cuts[role].size, 1) if role in cuts else column

            rows = [[window(column, role) for column in row] for role, row in zip(roles, columns, strict=True)]
            live = first[Role.SOURCE] + jnp.arange(sources.size, dtype=jnp.int32)[None] < source_count[:, 0]
            sums = _gpu_tile_sums(function, rows, (batch, targets.size, sources.size), live)
            return [
                lax.dynamic_update_slice_in_dim(total, window(total, Role.TARGET) + part, first[Role.TARGET], 1)
                for total, part in zip(totals, sums, strict=True)
            ]

        return _repeated(targets.tiles * sources.tiles, add_tile, totals)

    totals = [jnp.zeros((batch, targets.slots), function.dtype)] * sum(function.output_widths)
    if targets.parts == sources.parts == 1:
        totals = add_parts(jnp.int32(0), totals)
    else:
        totals = lax.fori_loop(jnp.int32(0), targets.live_parts(target_count) * source_parts, add_parts, totals)
    return _as_outputs(function, [total[:, : sizes[0]] for total in totals], target_count)


def _gpu_tile_sums(
    function: PairFunction, rows: Sequence[Row], tile: tuple[int, int, int], live: Array
) -> Sequence[Array]:
    # One reduction of all outputs, so that no pair is written to memory. It must be along the last axis: along another,
    # a GPU needs shared memory for each output, and has too little for six.
    values = _all_pairs(function, rows, tile[0], {Role.TARGET: tile[1], Role.SOURCE: tile[2]})
    terms = [jnp.where(live[:, None], value, 0) for value in values]
    return lax.reduce(terms, [jnp.zeros((), function.dtype)] * len(terms), _added, (2,))


ACCELERATOR = Tiling(_gpu_sum, _gpu_tile_sums, listed_pairs=GPU_PAIRS, most_turns=64)


def listed_sum(
    *arguments: Array, function: PairFunction, sizes: tuple[int, int], block: int, tiling: Tiling
) -> list[Array]:
    """The pair sum over the listed tiles, a chunk of the list at a time. Both sizes are whole numbers of blocks."""
    batch, capacity = max(map(len, arguments)), arguments[2].shape[1]
    chunk = min(max(tiling.listed_pairs // (batch * block**2), 1), capacity)
    chunks_in_turn = 1 if tiling.most_turns is None else -(-capacity // (tiling.most_turns * chunk))
    place = jnp.arange(block, dtype=jnp.int32)

    def one_member(target_count: Array, source_count: Array, tiles: Array, header: Array, *operands: Array) -> Any:
        def add_chunk(k: Array, totals: list[Array]) -> list[Array]:
            number = k * chunk + jnp.arange(chunk, dtype=jnp.int32)
            target, source = tiles.at[number].get(mode="clip").T
            chosen = {Role.TARGET: target, Role.SOURCE: source}
            rows = [
                [c.reshape(-1, block)[chosen[role]] if role in chosen else c for c in jnp.unstack(operand, axis=1)]
                for (role, _), operand in zip(function.operands, operands, strict=True)
            ]
            live = (number < header[0, 0])[:, None] & (source[:, None] * block + place[None] < source_count)
            sums = tiling.tile_sums(function, rows, (chunk, block, block), live)
            return [total.at[target].add(part) for total, part in zip(totals, sums, strict=True)]

        def take_turn(turn: Array, totals: list[Array]) -> list[Array]:
            return _repeated(chunks_in_turn, lambda k, totals: add_chunk(turn * chunks_in_turn + k, totals), totals)

        zeros = [jnp.zeros((sizes[0] // block, block), function.dtype)] * sum(function.output_widths)
        totals = lax.fori_loop(jnp.int32(0), -(-header[0, 0] // (chunk * chunks_in_turn)), take_turn, zeros)
        return _as_outputs(function, [total.ravel() for total in totals], target_count)

    axes = [0 if len(argument) > 1 else None for argument in arguments]
    members = [argument if len(argument) > 1 else argument[0] for argument in arguments]
    return jax.vmap(one_member, axes, axis_size=batch)(*members)
