"""The live segments in the blocks of a k-d tree, with room for pieces to come and go.

A turn of the search looks only into the groups, and then the blocks, that are within reach.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvortex.flow.domains import Domain
from jaxvortex.operators.hairpins.loops import WORD, any_of, entry, for_each, indices, with_entry
from jaxvortex.operators.hairpins.partners import (
    ASLEEP,
    DUE,
    IDLE,
    MARGIN,
    Criteria,
    Profile,
    nearly_fit,
    partner_distance,
)
from jaxvortex.operators.hairpins.segment_list import Turn
from jaxvortex.operators.hairpins.summaries import NO_ROW, Choice, Summaries, Summary
from jaxvortex.summation import Vector
from jaxvortex.summation.blocks import sort_into_blocks, wrapped

BLOCK, SPARE = 64, 8
"""The number of segments that a block starts with, and the number of its spare places."""


class Bins(NamedTuple):
    """A segment's place is its index in the flattened (blocks, size). A run of blocks, a subtree, forms a group."""

    profiles: Float[Array, "blocks 8 size"]
    rows: Int[Array, "blocks size"]
    """Each segment's row in the pool, or `NO_ROW` for an empty place."""
    status: Int[Array, "blocks size"]
    blocks: Summaries
    groups: Summaries
    spill: Int[Array, ""]
    """The first place that has never been used. Such places take the pieces for which a block has no room."""

    @property
    def size(self) -> int:
        return self.rows.shape[1]

    @property
    def group_size(self) -> int:
        return min(len(self.rows), WORD)

    def block_of(self, place: Array) -> Array:
        return lax.div(place, jnp.int32(self.size))

    def profile_at(self, place: Array) -> Array:
        block, within = self.block_of(place), lax.rem(place, jnp.int32(self.size))
        return lax.dynamic_slice(self.profiles, (block, jnp.int32(0), within), (1, 8, 1)).ravel()

    def spare_place(self, beside: Array) -> Array:
        """An empty place, in the block of the place `beside` if that block has one."""
        block = self.block_of(beside)
        return jnp.where(entry(self.rows, block) == NO_ROW, block * self.size + indices(self.size), self.spill).min()

    def put(self, place: Array, profile: Array, row: Array, status: Array) -> "Bins":
        """Overwrite a place. The summaries are left as they were."""
        block, within = self.block_of(place), lax.rem(place, jnp.int32(self.size))
        return self._replace(
            profiles=lax.dynamic_update_slice(self.profiles, profile[None, :, None], (block, jnp.int32(0), within)),
            rows=lax.dynamic_update_slice(self.rows, row[None, None], (block, within)),
            status=lax.dynamic_update_slice(self.status, status[None, None], (block, within)),
            spill=jnp.maximum(self.spill, place + 1),
        )


def sort_into_bins(profiles: Array, status: Array, count: Array, pool_size: int, domain: Domain) -> Bins:
    """Bins for the first `count` packed profiles, which cannot run out of places before the pool does of rows."""
    capacity = len(profiles)
    size, leaves = BLOCK + SPARE, -(-capacity // BLOCK)
    # Pieces take their parents' places, so only a pair that fills three rows needs another. A state that is short by
    # more than a block has more rows to fill, but also leaves blocks empty.
    blocks = leaves + -(-((pool_size - capacity + BLOCK) // 3 + 1) // size)
    group_size = min(blocks, WORD)
    blocks += -blocks % group_size

    centers = wrapped(profiles[:, :3], domain.period)
    tree = sort_into_blocks(centers, count, BLOCK)
    is_present = tree.is_live & (Profile.unpacked(profiles).thickness[tree.order] >= 0)
    padding = (0, blocks - leaves), (0, size - BLOCK)
    rows = jnp.pad(jnp.where(is_present, tree.order, NO_ROW)[:leaves], padding, constant_values=NO_ROW)
    profiles = profiles.at[rows].get(mode="fill", fill_value=-1).swapaxes(1, 2)
    status = status.at[rows].get(mode="fill", fill_value=IDLE)

    anchors = Vector(*centers[tree.order[:, 0].at[indices(blocks)].get(mode="clip")].T)
    merged = jax.vmap(lambda members, anchor: members.merged(anchor, domain))
    of_blocks = merged(jax.vmap(_as_members)(indices(blocks), profiles, rows, status), anchors)
    grouped = jax.tree.map(lambda field: field.reshape(-1, group_size), of_blocks)
    of_groups = merged(grouped, Vector(*(x[:, 0] for x in grouped.center)))
    return Bins(profiles, rows, status, Summaries.of(of_blocks), Summaries.of(of_groups), -(-count // BLOCK) * size)


def _as_members(block: Array, profiles: Array, rows: Array, status: Array) -> Summary:
    """A summary for each place of a block, as a set of one segment."""
    members, size = Profile.unpacked(profiles, axis=0), len(rows)
    asleep, due = (jnp.where(status == wanted, members.thickness, jnp.inf) for wanted in (ASLEEP, DUE))
    half, length = Vector(*jnp.zeros_like(profiles[:3])), jnp.where(rows == NO_ROW, -1, members.length)
    return Summary(members.center, half, length, asleep, Choice(due, rows, block * size + indices(size)))


class Binned(NamedTuple):
    """The search's `Table` for many segments on a CPU. Its work in a turn is slight, but is spread over many loops."""

    bins: Bins

    def next_turn(self) -> tuple[Choice, Array]:
        turn = self.bins.groups.unpacked.thinnest_due.least()
        return turn, self.bins.profile_at(turn.place)

    def partner(self, own: Profile, place: Array, criteria: Criteria, domain: Domain) -> Choice:
        return _nearest_partner(self.bins, own, place, criteria, domain)

    def after(self, turn: Turn, criteria: Criteria, domain: Domain) -> "Binned":
        thin, fat = turn.thin.place, turn.fat.place
        # The pieces take their parents' places first. A place for which none is left is emptied.
        places = jnp.stack([fat, thin, jnp.where(turn.piece_count == 3, self.bins.spare_place(fat), thin)])
        rows = jnp.where(indices(3) < turn.piece_count, turn.first_row + indices(3), NO_ROW)

        def settle(k: Array, bins: Bins) -> Bins:
            return bins.put(*(entry(values, k) for values in (places, turn.profiles, rows, turn.status)))

        changed = jnp.where(turn.is_paired, jnp.maximum(turn.piece_count, 2), 0)
        bins = lax.fori_loop(jnp.int32(0), changed, settle, self.bins)
        return Binned(_refreshed(bins, places, turn.profiles, turn.thin, criteria, domain))

    def appended(self, pools: tuple[Array, ...], new: tuple[Array, ...], turn: Turn) -> tuple[Array, ...]:
        # In a loop, since XLA copies a whole pool that one operation both reads from and writes to.
        def append(k: Array, pools: tuple[Array, ...]) -> tuple[Array, ...]:
            return tuple(with_entry(a, turn.first_row + k, entry(b, k)) for a, b in zip(pools, new, strict=True))

        return lax.fori_loop(jnp.int32(0), turn.piece_count, append, pools)

    def alive(self, size: int) -> Array:
        return jnp.zeros(size, bool).at[self.bins.rows].set(True, mode="drop")


def _nearest_partner(bins: Bins, own: Profile, place: Array, criteria: Criteria, domain: Domain) -> Choice:
    """The partner of the segment in `place`."""
    dtype, home = bins.profiles.dtype, bins.block_of(place)

    def may_be_nearer(sets: Summary, best: Choice) -> Array:
        return sets.may_hold(own, MARGIN * jnp.minimum(best.value, criteria.distance), criteria, domain)

    def visit_block(block: Array, best: Choice) -> Choice:
        distance = partner_distance(own, Profile.unpacked(entry(bins.profiles, block), axis=0), criteria, domain)

        def improved() -> Choice:
            places = block * bins.size + indices(bins.size)
            return best.or_else(Choice(distance, entry(bins.rows, block), places).least())

        # Few blocks hold a rival, and looking for one is vectorised whereas choosing is not.
        return lax.cond(any_of((distance <= best.value) & (distance < jnp.inf)), improved, lambda: best)

    def visit_group(group: Array, best: Choice) -> Choice:
        first = group * bins.group_size
        is_wanted = may_be_nearer(bins.blocks.part(first, bins.group_size), best)
        is_wanted &= first + indices(bins.group_size) != home
        return for_each(is_wanted, lambda k, best: visit_block(first + k, best), best)

    # A partner close to home rules out most of the other blocks.
    best = visit_block(home, Choice.none(dtype))
    return for_each(may_be_nearer(bins.groups.unpacked, best), visit_group, best)


def _refreshed(bins: Bins, changed: Array, made: Array, turn: Choice, criteria: Criteria, domain: Domain) -> Bins:
    """End a turn: wake the segments that may be paired with a piece `made`, and bring the summaries up to date.

    The pieces are packed profiles, and `changed` holds as many places, which include all that were overwritten.
    """
    pieces = [Profile.unpacked(piece) for piece in made]

    def is_stale(sets: Summary, first: Array | int, places_in_each: int) -> Array:
        number = first + indices(len(sets.longest))
        stale = jnp.zeros(len(number), bool)
        for piece, place in zip(pieces, changed, strict=True):
            is_near = sets.may_hold(piece, criteria.widened.distance, criteria, domain)
            stale |= is_near & (sets.thinnest_asleep <= piece.thickness)
            stale |= number == lax.div(place, jnp.int32(places_in_each))
        return stale

    def visit_block(block: Array, all_status: Array, blocks: Summaries) -> tuple[Array, Summaries]:
        profiles, rows, status = (entry(table, block) for table in (bins.profiles, bins.rows, all_status))
        members = Profile.unpacked(profiles, axis=0)
        first, second, third = (nearly_fit(members, piece, criteria, domain) for piece in pieces)
        status = jnp.where((status == ASLEEP) & (first | second | third), DUE, status)
        # No piece is thinner than its parents or in an earlier row, so all before this turn have had theirs.
        is_to_come = turn.precedes(members.thickness, rows)
        all_status = with_entry(all_status, block, jnp.where(is_to_come, status, IDLE))
        return all_status, blocks.updated(block, _as_members(block, profiles, rows, entry(all_status, block)), domain)

    def visit_group(group: Array, tables: tuple[Array, Summaries, Summaries]) -> tuple[Array, Summaries, Summaries]:
        (status, blocks, groups), first = tables, group * bins.group_size
        is_wanted = is_stale(blocks.part(first, bins.group_size), first, bins.size)
        status, blocks = for_each(is_wanted, lambda k, rest: visit_block(first + k, *rest), (status, blocks))
        return status, blocks, groups.updated(group, blocks.part(first, bins.group_size), domain)

    is_wanted = is_stale(bins.groups.unpacked, 0, bins.group_size * bins.size)
    status, blocks, groups = for_each(is_wanted, visit_group, (bins.status, bins.blocks, bins.groups))
    return bins._replace(status=status, blocks=blocks, groups=groups)
