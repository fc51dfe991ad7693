"""The live segments as one plain list, all of which each turn looks at."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvortex.flow.domains import Domain
from jaxvortex.operators.hairpins.loops import entry, indices
from jaxvortex.operators.hairpins.partners import ASLEEP, DUE, IDLE, Criteria, Profile, nearly_fit, remoteness
from jaxvortex.operators.hairpins.summaries import Choice


class Turn(NamedTuple):
    """What came of one. Without a partner, `fat` is `thin` again."""

    thin: Choice
    fat: Choice
    is_paired: Bool[Array, ""]
    births: Int[Array, ""]
    first_row: Int[Array, ""]
    """Where in the pool the pieces go."""
    profiles: Float[Array, "3 8"]
    status: Int[Array, "3"]
    """Of the pieces, and after them of none."""


class Roster(NamedTuple):
    """The search's `Table` with a place for each row of the pool. A turn has no loop and no branch.

    So a GPU need not wait for the host within it, and it is quick to compile.
    """

    profiles: Float[Array, "8 pool"]
    status: Int[Array, " pool"]

    @staticmethod
    def of(profiles: Array, status: Array, pool_size: int) -> "Roster":
        spare = pool_size - len(status)
        return Roster(jnp.pad(profiles.T, ((0, 0), (0, spare)), constant_values=-1), jnp.pad(status, (0, spare)))

    @property
    def members(self) -> Profile:
        return Profile.unpacked(self.profiles, axis=0)

    def next_turn(self) -> tuple[Choice, Array]:
        turn = _least(jnp.where(self.status == DUE, self.members.fatness, jnp.inf))
        return turn, entry(self.profiles, turn.place, axis=1)

    def partner(self, own: Profile, place: Array, criteria: Criteria, domain: Domain) -> Choice:
        return _least(remoteness(own, self.members, criteria, domain))

    def after(self, turn: Turn, criteria: Criteria, domain: Domain) -> "Roster":
        row, members = indices(len(self.status)), self.members
        is_gone = turn.is_paired & ((row == turn.thin.row) | (row == turn.fat.row))
        pieces = Profile.unpacked(turn.profiles[:, None])
        first, second, third = nearly_fit(Profile.unpacked(self.profiles[None], 1), pieces, criteria, domain)
        status = jnp.where((self.status == ASLEEP) & (first | second | third), DUE, self.status)
        status = jnp.where(turn.thin.precedes(members.fatness, row) & ~is_gone, status, IDLE)
        profiles = jnp.where(is_gone[None], -1, self.profiles)
        return Roster(
            lax.dynamic_update_slice_in_dim(profiles, turn.profiles.T, turn.first_row, 1),
            lax.dynamic_update_slice_in_dim(status, turn.status, turn.first_row, 0),
        )

    def appended(self, pools: tuple[Array, ...], new: tuple[Array, ...], turn: Turn) -> tuple[Array, ...]:
        return tuple(lax.dynamic_update_slice_in_dim(a, b, turn.first_row, 0) for a, b in zip(pools, new, strict=True))

    def alive(self, size: int) -> Array:
        return self.members.fatness[:size] >= 0


def _least(values: Array) -> Choice:
    row = indices(len(values))
    value, row, _ = Choice(values, row, row).least()
    return Choice(value, row, row)
