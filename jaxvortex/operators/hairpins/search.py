"""The paper's sequential search for hairpins, as one `while_loop`. It takes no part in differentiation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from jaxvortex.flow.domains import Domain
from jaxvortex.operators.hairpins.pieces import Pieces, cancel
from jaxvortex.state.geometry import ratio
from jaxvortex.summation import Vector, pair_sum


class Criteria(NamedTuple):
    largest_section: Scalar
    """A candidate's σ² is below this."""
    distance: Scalar
    beta: Scalar
    min_strength: Scalar


class Pool(NamedTuple):
    """The original segments and then every piece made from them. No row is ever overwritten."""

    pieces: Pieces
    used: Array
    """How many rows are filled. More than there are, if the pool ran out."""
    alive: Array
    origin: Array
    """For a made piece: the rows of its thin and its fat parent, and which of `cancel`'s three pieces it is."""
    generation: Array
    """0 for an original, and one more than its later parent's for a made piece."""
    hairpins: Array


class _Profile(NamedTuple):
    """What the test for a partner needs to know about a segment."""

    center: Vector
    direction: Vector
    length: Array
    sense: Array
    fatness: Array


class _Search(NamedTuple):
    pool: Pool
    profiles: _Profile
    untried: Array
    hopeful: Array
    """False for a segment that is sure to have no partner at present, whose turn can pass without a search."""


def find_hairpins(originals: Pieces, count: Array, criteria: Criteria, domain: Domain) -> Pool:
    """Cancel hairpins, thinnest first. `originals` is padded to the size of the pool."""
    size, eps = len(originals.circulation), float(jnp.finfo(originals.circulation.dtype).eps)
    row = jnp.arange(size, dtype=jnp.int32)
    # Each segment's partner is decided with the exact bounds; these wider ones only say where to look.
    generous = criteria._replace(distance=criteria.distance * 1.01, beta=criteria.beta * 1.01)

    def is_kept(pieces: Pieces) -> Array:
        return (pieces.weight >= criteria.min_strength) & (pieces.weight > 0)

    def is_candidate(pieces: Pieces) -> Array:
        return pieces.core_radius**2 < criteria.largest_section

    def pending(search: _Search) -> Array:
        return search.untried & search.hopeful & search.pool.alive

    def try_thinnest(search: _Search) -> _Search:
        pool, profiles = search.pool, search.profiles
        thin = jnp.argmin(jnp.where(pending(search), profiles.fatness, jnp.inf)).astype(jnp.int32)
        own = _take(profiles, thin)
        had_its_turn = (profiles.fatness < own.fatness) | ((profiles.fatness == own.fatness) & (row <= thin))

        fits, across, along = _fit(own, profiles, criteria, domain)
        fits &= pool.alive & (row != thin)
        # The halves of a split segment are equally near. Round-off must not choose: the one more abreast wins.
        fat = jnp.argmin(jnp.where(fits, across + eps**0.5 * along, jnp.inf)).astype(jnp.int32)
        found = fits[fat]

        made = cancel(pool.pieces.take(thin), pool.pieces.take(fat), domain)
        is_sliver = made.length <= 16 * eps * (own.length + jnp.abs(pool.pieces.base[thin]).max())
        kept = found & is_kept(made) & ~is_sliver
        rows = jnp.where(kept, pool.used + jnp.cumsum(kept, dtype=jnp.int32) - 1, size)

        def append(array: Array, values: Array | bool) -> Array:
            return array.at[rows].set(values, mode="drop")

        hopeful, new_profiles = search.hopeful, _profile(made)
        for k in range(3):
            hopeful |= kept[k] & _fit(profiles, _take(new_profiles, k), generous, domain)[0]
        origin = jnp.stack([jnp.full(3, thin), jnp.full(3, fat), jnp.arange(3, dtype=jnp.int32)], axis=1)
        pool = Pool(
            pieces=jax.tree.map(append, pool.pieces, made),
            used=pool.used + kept.sum(dtype=jnp.int32),
            alive=append(pool.alive & ~(found & ((row == thin) | (row == fat))), True),
            origin=append(pool.origin, origin),
            generation=append(pool.generation, jnp.maximum(pool.generation[thin], pool.generation[fat]) + 1),
            hairpins=pool.hairpins + found.astype(jnp.int32),
        )
        untried = append(search.untried & ~had_its_turn, is_candidate(made))
        return _Search(pool, jax.tree.map(append, profiles, new_profiles), untried, append(hopeful, True))

    alive, profiles = (row < count) & is_kept(originals), _profile(originals)
    untried = alive & is_candidate(originals)
    partners = _count_partners(profiles, jnp.where(untried.any(), count, 0), generous, domain)
    pool = Pool(originals, count, alive, jnp.zeros((size, 3), jnp.int32), jnp.zeros_like(row), jnp.int32(0))
    start = _Search(pool, profiles, untried, partners > 0)
    return lax.while_loop(lambda s: pending(s).any() & (s.pool.used <= size), try_thinnest, start).pool


def _profile(pieces: Pieces) -> _Profile:
    # Radii that differ by round-off alone count as equal, and then the earlier row goes first.
    precision = jnp.finfo(pieces.core_radius.dtype)
    fatness = lax.reduce_precision(pieces.core_radius, precision.nexp, precision.nmant * 2 // 3)
    direction = ratio(pieces.top - pieces.base, pieces.length[:, None])
    return _Profile(
        Vector(*pieces.center.T), Vector(*direction.T), pieces.length, jnp.sign(pieces.circulation), fatness
    )


def _take(profiles: _Profile, index: Array | int) -> _Profile:
    return jax.tree.map(lambda field: field[index], profiles)


def _fit(thin: _Profile, fat: _Profile, criteria: Criteria, domain: Domain) -> tuple[Array, Array, Array]:
    """Whether `fat` may be `thin`'s partner, and the paper's d and q: their distances across and along `fat`."""
    offset = domain.separation(thin.center, fat.center)
    along = offset.dot(fat.direction)
    sideways = offset - fat.direction * along
    across, along = jnp.sqrt(sideways.dot(sideways)), jnp.abs(along)
    opposed = thin.sense * fat.sense * thin.direction.dot(fat.direction) < 0
    near = (across < criteria.distance) & (along < criteria.beta * (thin.length + fat.length))
    return opposed & near & (fat.fatness >= thin.fatness), across, along


def _count_partners(profiles: _Profile, count: Array, criteria: Criteria, domain: Domain) -> Array:
    def is_partner(thin: _Profile, fat: _Profile) -> Array:
        return _fit(thin, fat, criteria, domain)[0].astype(thin.length.dtype)

    return pair_sum(is_partner, profiles, profiles, target_count=count, source_count=count)
