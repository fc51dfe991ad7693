"""Which segments may cancel which."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from jaxvortex.base.geometry import ratio
from jaxvortex.flow.domains import Domain
from jaxvortex.operators.hairpins.pieces import Pieces
from jaxvortex.summation import Kernel, Side, Summation, Vector, nearby_sum

MARGIN = 1.01
"""The bounds that only say where to look are wider by this factor. The exact bounds then decide on each partner."""
IDLE, ASLEEP, DUE = range(3)
"""A segment's status. IDLE has no turn to come, ASLEEP is known to have no partner at present, and DUE must search."""


class Criteria(NamedTuple):
    largest_section: Scalar
    """A segment is a candidate for removal if its σ² is below this."""
    distance: Scalar
    beta: Scalar
    min_strength: Scalar

    @property
    def widened(self) -> "Criteria":
        return self._replace(distance=self.distance * MARGIN, beta=self.beta * MARGIN)

    def keeps(self, pieces: Pieces) -> Array:
        """With a `min_strength` of zero a segment without circulation stays, as it may carry a gradient."""
        return (pieces.weight >= self.min_strength) & (pieces.length > 0)

    def is_candidate(self, pieces: Pieces) -> Array:
        return pieces.core_radius**2 < self.largest_section


class Profile(NamedTuple):
    """What the test for a partner needs to know about a segment."""

    center: Vector
    direction: Vector
    """The direction of the vorticity."""
    length: Array
    thickness: Array
    """The rounded core radius. It is negative where there is no segment, so that an empty place is nobody's partner."""

    @staticmethod
    def unpacked(table: Array, axis: int = -1) -> "Profile":
        fields = jnp.unstack(table, axis=axis)
        return Profile(Vector(*fields[:3]), Vector(*fields[3:6]), *fields[6:])


def packed_profiles(pieces: Pieces, is_present: Array) -> Array:
    """A row for each piece, for `Profile.unpacked`."""
    # Radii that differ by round-off alone count as equal, and then the earlier row goes first.
    precision = jnp.finfo(pieces.core_radius.dtype)
    thickness = lax.reduce_precision(pieces.core_radius, precision.nexp, precision.nmant * 2 // 3)
    direction = ratio(pieces.top - pieces.base, pieces.length[:, None]) * jnp.sign(pieces.circulation)[:, None]
    return jnp.column_stack([pieces.center, direction, pieces.length, jnp.where(is_present, thickness, -1)])


def partner_distance(thin: Profile, fat: Profile, criteria: Criteria, domain: Domain) -> Array:
    """The paper's d: their distance across `fat`, or infinity if `fat` cannot be the partner of `thin`."""
    fits, across_squared, along = _fit_but_for_distance(thin, fat, criteria, domain)
    across = jnp.sqrt(across_squared)
    # The halves of a split segment are equally near. Round-off must not choose: the one more abreast wins.
    ranked = across + float(jnp.finfo(across.dtype).eps) ** 0.5 * along
    return jnp.where(fits & (across < criteria.distance), ranked, jnp.inf)


def nearly_fit(thin: Profile, fat: Profile, criteria: Criteria, domain: Domain) -> Array:
    """A quick test that holds wherever `partner_distance` is finite, whatever the round-off."""
    fits, across_squared, _ = _fit_but_for_distance(thin, fat, criteria.widened, domain)
    return fits & (across_squared <= criteria.widened.distance**2)


def _fit_but_for_distance(
    thin: Profile, fat: Profile, criteria: Criteria, domain: Domain
) -> tuple[Array, Array, Array]:
    offset = domain.separation(thin.center, fat.center)
    along = offset.dot(fat.direction)
    sideways = offset - fat.direction * along
    is_opposed = thin.direction.dot(fat.direction) < 0
    is_abreast = abs(along) < criteria.beta * (thin.length + fat.length)
    return is_opposed & is_abreast & (fat.thickness >= thin.thickness), sideways.dot(sideways), abs(along)


def may_have_partner(profiles: Array, count: Array, criteria: Criteria, domain: Domain, summation: Summation) -> Array:
    """Which of the first `count` packed profiles may have a partner among them. False is certain."""
    widened, unpacked = criteria.widened, Profile.unpacked(profiles)

    def is_partner(thin: tuple[Vector, Profile], fat: tuple[Vector, Profile]) -> Array:
        return nearly_fit(thin[1], fat[1], criteria, domain).astype(profiles.dtype)

    reach = jnp.hypot(widened.distance, 2 * widened.beta * jnp.where(unpacked.thickness >= 0, unpacked.length, 0).max())
    side = Side(profiles[:, :3], unpacked, count)
    return nearby_sum(summation, Kernel(is_partner, reach, domain.period), side, side) != 0
