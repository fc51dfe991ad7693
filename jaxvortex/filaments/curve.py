"""The smooth curve through the nodes of linked segments, of the sixth order however they are spaced.

The polynomial through seven nodes gives the first two derivatives at the middle one, and a quintic joins those at the
two ends of each segment. Unlike a spline it needs no solve, so it is local, and follows any links in one buffer.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial.legendre import leggauss

from jaxvortex.base.buffer import rows_at
from jaxvortex.base.geometry import dot, norm, ratio
from jaxvortex.state.links import previous
from jaxvortex.state.segments import NO_LINK, Segments
from jaxvortex.state.vortons import Vortons

REACH = 3
"""The nodes on each side that shape the curve at a node."""
_QUINTICS = np.array(
    [[0, 0, 0, 10, -15, 6], [0, 1, 0, -6, 8, -3], [0, 0, 0, -4, 7, -3], [0, 0, 1, -3, 3, -1], [0, 0, 0, 1, -2, 1]]
) / np.array([[1], [1], [1], [2], [2]])
"""The quintic Hermite basis, by powers of the place along a segment: for its chord, end slopes and end curvatures."""


class Neighbours(NamedTuple):
    """For each segment, the slots of those before it, and of itself and those after it, the nearest first.

    The last segment of an open filament stands for those beyond it, so the curve goes on straight.
    """

    behind: Int[Array, "reach capacity"]
    ahead: Int[Array, "reach capacity"]

    @classmethod
    def of(cls, segments: Segments) -> "Neighbours":
        slot = jnp.arange(segments.capacity, dtype=jnp.int32)
        before, after = (jnp.where(links == NO_LINK, slot, links) for links in (previous(segments), segments.next))
        behind, ahead = [before], [slot]
        for _ in range(REACH - 1):
            behind, ahead = [*behind, before[behind[-1]]], [*ahead, after[ahead[-1]]]
        return cls(jnp.stack(behind), jnp.stack(ahead))


class Curve(NamedTuple):
    """A curve whose parameter is close to its length. Derivatives are in that parameter, at each segment's base."""

    segments: Segments
    neighbours: Neighbours
    span: Float[Array, " capacity"]
    """The range of the parameter over each segment."""
    weights: Float[Array, "2 stencil capacity"]
    """The weights of the two derivatives at a node, on its differences to the nodes behind and then ahead."""
    slope: Float[Array, "capacity 3"]
    bend: Float[Array, "capacity 3"]

    @property
    def turning(self) -> Float[Array, "capacity 3"]:
        """s′ × s″ in the length along the curve: the curvature times the binormal."""
        return jnp.cross(self.slope, self.bend) / self.speed[:, None] ** 3

    @property
    def speed(self) -> Float[Array, " capacity"]:
        """The length for each unit of the parameter. It is held near 1 at a kink, where the slope may vanish."""
        return jnp.sqrt(jnp.maximum(dot(self.slope, self.slope), 0.81))

    def at_tops(self, at_bases: Array) -> Array:
        return rows_at(at_bases, self.neighbours.ahead[1])

    def at(self, share: ArrayLike, derivative: int = 0, slots: Array | None = None) -> Float[Array, "n points 3"]:
        """The points at some shares of each segment, or of those in `slots`; or their derivative in that share."""
        state, span = self.segments, self.span[:, None]
        side, is_linked = state.top - state.base, state.linked[:, None]
        slope, bend = (jnp.where(is_linked, self.at_tops(a), b) for a, b in ((self.slope, side / span), (self.bend, 0)))
        terms = [side, span * self.slope, span * slope, span**2 * self.bend, span**2 * bend, state.base]
        *terms, base = (state.masked(x) if slots is None else rows_at(x, slots) for x in terms)
        xp = jnp if isinstance(share, jax.Array) else np
        factors = (xp.polyval(xp.asarray(np.polyder(row[::-1], derivative), state.dtype), share) for row in _QUINTICS)
        total = sum(
            xp.atleast_2d(f).astype(state.dtype)[..., None] * x[:, None] for f, x in zip(factors, terms, strict=True)
        )
        return total if derivative else base[:, None] + total  # type: ignore[return-value]

    def as_vortons(self, gauss_points: int) -> Vortons:
        """Singular vortons, at the points of a Gauss–Legendre rule in each segment."""
        state, (share, weight) = self.segments, gauss_rule(gauss_points, self.span.dtype)
        strength = self.at(share, 1) * weight[None, :, None] * state.circulation[:, None, None]
        position, no_radius = self.at(share).reshape(-1, 3), jnp.zeros(state.capacity * gauss_points, state.dtype)
        return Vortons.unchecked(position, strength.reshape(-1, 3), no_radius, state.count * gauss_points)

    def lengths(self) -> Float[Array, " capacity"]:
        share, weight = gauss_rule(4, self.span.dtype)
        return (norm(self.at(share, 1)) * weight[None]).sum(axis=1)

    def integrals(self, at_nodes: Float[Array, " capacity"]) -> Float[Array, " capacity"]:
        """For closed filaments, the integral over each segment of the function with these values at the bases."""
        others = jnp.concatenate([at_nodes[self.neighbours.behind], self.at_tops(at_nodes)[self.neighbours.ahead]])
        slope, bend = (self.weights * (others - at_nodes[None])[None]).sum(axis=1)
        mean = (at_nodes + self.at_tops(at_nodes)) / 2 + self.span * (slope - self.at_tops(slope)) / 10
        return self.segments.masked(self.span * (mean + self.span**2 * (bend + self.at_tops(bend)) / 120))


def gauss_rule(points: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of the Gauss–Legendre rule from 0 to 1."""
    place, weight = leggauss(points)
    return ((place + 1) / 2).astype(dtype), (weight / 2).astype(dtype)


@jax.jit
def curve_through(segments: Segments, neighbours: Neighbours | None = None) -> Curve:
    behind, ahead = neighbours = Neighbours.of(segments) if neighbours is None else neighbours
    side = segments.masked(segments.top - segments.base)
    span = _spans(side, behind[0], ahead[1])

    # Sums of sides, not differences of nodes, so that a filament may close through a periodic box.
    both = jnp.column_stack([side, span])
    back, forth = (list(jnp.unstack(both.at[slots].get(mode="promise_in_bounds"))) for slots in (behind, ahead))
    offsets = jnp.stack([s * reduce(jnp.add, x[: k + 1]) for s, x in ((-1, back), (1, forth)) for k in range(REACH)])
    weights = _stencil_weights(offsets[..., 3])
    slope, bend = (weights[..., None] * offsets[None, ..., :3]).sum(axis=1)
    return Curve(segments, neighbours, span, weights, slope, bend)


def _spans(side: Array, before: Array, after: Array) -> Array:
    """The arc of a circle over each chord. With the chord itself for a parameter, the order would be four at most."""
    square, earlier = dot(side, side), rows_at(side, before)
    swirl, across = jnp.cross(earlier, side), earlier + side
    curvature = 4 * ratio(ratio(ratio(dot(swirl, swirl), square), dot(earlier, earlier)), dot(across, across))
    angle = jnp.minimum(square * (curvature + rows_at(curvature, after)) / 2, 4)  # Both are squares.
    return jnp.sqrt(jnp.where(square > 0, square, 1)) * (1 + angle * (1 / 24 + angle * (3 / 640)))


def _stencil_weights(places: Float[Array, "stencil capacity"]) -> Float[Array, "2 stencil capacity"]:
    """The first two derivatives at 0 of Lagrange's polynomials for these places and 0."""
    inverse = 1 / places
    others = [jnp.roll(inverse, shift, axis=0) for shift in range(1, 2 * REACH)]
    first = inverse / reduce(jnp.multiply, (1 - places * other for other in others))
    return jnp.stack([first, -2 * first * reduce(jnp.add, others)])
