"""The paper's sequential search for hairpins, as one `while_loop`. It takes no part in differentiation."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxvortex.flow.domains import Domain
from jaxvortex.operators.hairpins.bins import Binned, sort_into_bins
from jaxvortex.operators.hairpins.loops import FEW, as_one_kernel, entry, indices
from jaxvortex.operators.hairpins.partners import (
    ASLEEP,
    DUE,
    IDLE,
    Criteria,
    Profile,
    may_have_partner,
    packed_profiles,
)
from jaxvortex.operators.hairpins.pieces import Pieces, cancel
from jaxvortex.operators.hairpins.segment_list import SegmentList, Turn
from jaxvortex.operators.hairpins.summaries import Choice
from jaxvortex.summation import Summation

Table = SegmentList | Binned
"""The live segments, their turns and their partners. Both kinds make the same choices."""
TURNS_AT_ONCE = 8
"""The turns that a `SegmentList` takes before a GPU asks the host whether to go on. Surplus turns change nothing."""
STRIP = 128
"""The rows that a `SegmentList` takes at a time on a CPU, so that the empty part of the pool costs nothing."""


class Pool(NamedTuple):
    """The original segments and then every piece made from them. No row is ever overwritten."""

    pieces: Pieces
    used: Array
    """The number of filled rows. It exceeds the pool's size if the pool ran out."""
    alive: Array
    origin: Array
    """For a made piece: the rows of its thin and its fat parent, and which of `cancel`'s three pieces it is."""
    generation: Array
    """0 for an original, and one more than its later parent's for a made piece."""
    hairpins: Array


class _Search(NamedTuple):
    """The pool's fields are packed, as each array that a turn writes to costs time."""

    pieces: Array
    lineage: Array
    used: Array
    hairpins: Array
    table: Table
    turn: Choice
    profile: Array
    """The profile of the segment whose turn it is. If the turn itself read it, XLA would copy the whole table."""


@eqx.filter_jit
def find_hairpins(
    originals: Pieces, count: Array, criteria: Criteria, domain: Domain, summation: Summation, capacity: int
) -> Pool:
    """Cancel hairpins, thinnest first. `originals` is padded from the state's `capacity` to the size of the pool."""
    size = len(originals.circulation)
    segments = Pieces(*(field[:capacity] for field in originals))
    profiles, status = _first_turns(segments, count, criteria, domain, summation)
    pieces = jnp.pad(originals.packed, ((0, 3), (0, 0)))  # A turn may write three rows, whether or not they fit.

    def pool(end: _Search) -> Pool:
        made, lineage = Pieces.unpacked(end.pieces[:size]), end.lineage[:size]
        return Pool(made, end.used, end.table.alive(size), lineage[:, :3], lineage[:, 3], end.hairpins)

    def elsewhere() -> Pool:
        return pool(_take_turns(pieces, count, listed(len(pieces)), criteria, domain))

    def on_a_cpu() -> Pool:
        table = listed(STRIP) if capacity <= FEW else Binned(sort_into_bins(profiles, status, count, size, domain))
        return pool(as_one_kernel(_take_turns, pieces, count, table, criteria, domain))

    listed = partial(SegmentList.of, profiles, status, count, len(pieces))
    return lax.platform_dependent(cpu=on_a_cpu, default=elsewhere)


@partial(jax.jit, inline=True)
def _take_turns(pieces: Array, count: Array, table: Table, criteria: Criteria, domain: Domain) -> _Search:
    def goes_on(search: _Search) -> Array:
        return (search.turn.value < jnp.inf) & (search.used <= len(pieces) - 3)

    def take_turn(search: _Search) -> _Search:
        return _take_turn(search, criteria, domain)

    def take_some(search: _Search) -> _Search:
        return lax.fori_loop(0, TURNS_AT_ONCE, lambda _, search: take_turn(search), search)

    start = _Search(pieces, jnp.zeros((len(pieces), 4), jnp.int32), count, jnp.int32(0), table, *table.next_turn())
    has_no_inner_loop = isinstance(table, SegmentList) and table.is_one_strip
    return lax.while_loop(goes_on, take_some if has_no_inner_loop else take_turn, start)


def _take_turn(search: _Search, criteria: Criteria, domain: Domain) -> _Search:
    thin, own, eps = search.turn, Profile.unpacked(search.profile), float(jnp.finfo(search.pieces.dtype).eps)
    fat = search.table.partner(own, thin.place, criteria, domain)
    is_paired = (thin.value < jnp.inf) & (fat.value < jnp.inf)
    fat = Choice(*(lax.select(is_paired, a, b) for a, b in zip(fat, thin, strict=True)))

    parents = [Pieces.unpacked(entry(search.pieces, row)) for row in (thin.row, fat.row)]
    made = cancel(parents[0], parents[1], domain)
    is_sliver = made.length <= 16 * eps * (own.length + jnp.abs(parents[0].base).max())
    kept = is_paired & criteria.keeps(made) & (made.weight > 0) & ~is_sliver
    piece_count, which = kept.sum(dtype=jnp.int32), _true_ones_first(kept)
    kept, packed = indices(3) < piece_count, made.packed
    packed = jnp.where(kept[:, None], jnp.stack([entry(packed, k) for k in which]), 0)
    made = Pieces.unpacked(packed)

    generation = jnp.maximum(entry(search.lineage, thin.row)[3], entry(search.lineage, fat.row)[3]) + 1
    lineage = jnp.stack([jnp.full(3, thin.row), jnp.full(3, fat.row), which, jnp.full(3, generation)], axis=1)
    status = jnp.where(kept & criteria.is_candidate(made), jnp.int32(DUE), IDLE)
    turn = Turn(thin, fat, is_paired, piece_count, search.used, packed_profiles(made, kept), status)

    pools = search.table.appended((search.pieces, search.lineage), (packed, jnp.where(kept[:, None], lineage, 0)), turn)
    table, hairpins = search.table.after(turn, criteria, domain), search.hairpins + is_paired.astype(jnp.int32)
    return _Search(pools[0], pools[1], search.used + piece_count, hairpins, table, *table.next_turn())


def _first_turns(
    segments: Pieces, count: Array, criteria: Criteria, domain: Domain, summation: Summation
) -> tuple[Array, Array]:
    """Each segment's packed profile, and its status."""
    alive = (indices(len(segments.circulation)) < count) & criteria.keeps(segments)
    profiles, is_candidate = packed_profiles(segments, alive), alive & criteria.is_candidate(segments)
    may_pair = may_have_partner(profiles, jnp.where(is_candidate.any(), count, 0), criteria, domain, summation)
    return profiles, jnp.where(is_candidate, jnp.where(may_pair, jnp.int32(DUE), ASLEEP), IDLE)


def _true_ones_first(flags: Array) -> Array:
    """The indices of the true ones among three flags, in order, followed by arbitrary indices."""
    first = jnp.where(flags[0], jnp.int32(0), jnp.where(flags[1], jnp.int32(1), 2))
    return jnp.stack([first, jnp.where(flags[0] & flags[1], jnp.int32(1), 2), jnp.int32(2)])
