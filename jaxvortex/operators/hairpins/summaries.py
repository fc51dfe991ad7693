"""A summary of a set of segments: where they are, and whose turn is next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Int

from jaxvortex.flow.domains import Domain
from jaxvortex.operators.hairpins.loops import with_entry
from jaxvortex.operators.hairpins.partners import Criteria, Profile
from jaxvortex.summation import Vector

NO_ROW = 2**31 - 1


class Choice(NamedTuple):
    """The segment with the least of some value. A tie goes to the earliest row of the pool."""

    value: Array
    """The least value, or infinity if there is no segment."""
    row: Array
    place: Array

    @staticmethod
    def none(dtype: DTypeLike) -> "Choice":
        return Choice(jnp.array(jnp.inf, dtype), jnp.int32(NO_ROW), jnp.int32(0))

    def or_else(self, other: "Choice") -> "Choice":
        is_first = (self.value < other.value) | ((self.value == other.value) & (self.row < other.row))
        return Choice(*(lax.select(is_first, a, b) for a, b in zip(self, other, strict=True)))

    def precedes(self, value: Array, row: Array) -> Array:
        return (value > self.value) | ((value == self.value) & (row > self.row))

    def least(self) -> "Choice":
        return lax.reduce(self, Choice.none(self.value.dtype), Choice.or_else, [0])


class Summary(NamedTuple):
    """The summary of one set of segments, or of many in arrays. A set may be a single segment."""

    center: Vector
    half: Vector
    """Half the sides of a box that holds an image of each segment's centre."""
    longest: Array
    """The length of the longest segment. It is negative for an empty set."""
    thinnest_asleep: Array
    thinnest_due: Choice

    def may_hold(self, other: Profile, across: Array, criteria: Criteria, domain: Domain) -> Array:
        """Whether a set may hold a segment within `across` of `other`, and near enough along it. False is certain."""
        offsets = zip(domain.separation(other.center, self.center), self.half, other.center, strict=True)
        gap = Vector(*(jnp.maximum(abs(offset) - half - _slack(x), 0) for offset, half, x in offsets))
        along = criteria.widened.beta * (other.length + self.longest)
        # An infinite segment may make the gap NaN, and must not hide the others.
        return (self.longest >= 0) & ~(gap.dot(gap) > across**2 + along**2)

    def merged(self, anchor: Vector, domain: Domain) -> "Summary":
        """One summary of many sets. Its box holds the images that are nearest to `anchor`."""
        offsets = domain.separation(self.center, anchor)
        halves = [half + _slack(x) + _slack(d) for half, x, d in zip(self.half, self.center, offsets, strict=True)]
        sides = [sign * d - half for sign in (1, -1) for d, half in zip(offsets, halves, strict=True)]
        columns = [jnp.where(self.longest < 0, jnp.inf, x) for x in (*sides, -self.longest, self.thinnest_asleep)]

        def merge(a: tuple[list[Array], Choice], b: tuple[list[Array], Choice]) -> tuple[list[Array], Choice]:
            return [lax.select(y < x, y, x) for x, y in zip(a[0], b[0], strict=True)], a[1].or_else(b[1])

        none = Choice.none(self.longest.dtype)
        least, due = lax.reduce((columns, self.thinnest_due), ([none.value] * len(columns), none), merge, [0])
        low, high = Vector(*least[:3]), -Vector(*least[3:6])
        center = anchor + Vector(*(jnp.where(jnp.isfinite(x), x, 0) for x in (low + high) * 0.5))
        return Summary(center, (high - low) * 0.5, -least[6], least[7], due)


class Summaries(NamedTuple):
    """Many summaries, packed into two arrays."""

    reals: Float[Array, "9 sets"]
    integers: Int[Array, "2 sets"]

    @staticmethod
    def of(summary: Summary) -> "Summaries":
        center, half, longest, asleep, due = summary
        return Summaries(jnp.stack([*center, *half, longest, asleep, due.value]), jnp.stack([due.row, due.place]))

    @property
    def unpacked(self) -> Summary:
        reals = jnp.unstack(self.reals)
        due = Choice(reals[8], *jnp.unstack(self.integers))
        return Summary(Vector(*reals[:3]), Vector(*reals[3:6]), reals[6], reals[7], due)

    def part(self, start: Array, length: int) -> Summary:
        tables = (lax.dynamic_slice_in_dim(own, start, length, axis=1, allow_negative_indices=False) for own in self)
        return Summaries(*tables).unpacked

    def updated(self, index: Array, members: Summary, domain: Domain) -> "Summaries":
        """The summaries, with that of one set made anew about its former centre."""
        anchor = Vector(*(x[0] for x in self.part(index, 1).center))
        new = Summaries.of(members.merged(anchor, domain))
        return Summaries(*(with_entry(table, index, column, axis=1) for table, column in zip(self, new, strict=True)))


def _slack(coordinate: Array) -> Array:
    """A bound on how far round-off can move a point."""
    return 8 * float(jnp.finfo(coordinate.dtype).eps) * abs(coordinate)
