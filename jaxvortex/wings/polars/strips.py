"""The strips of lifting lines: their axes, the wind in their planes, and their loads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.summation import sqrt_or_zero
from jaxvortex.wings.panels import Panels
from jaxvortex.wings.polars.airfoils import Airfoils, Reading

SLOPE_WINDOW = np.radians(2).item()
"""A polar's slope is taken from this far below the angle to this far above it, which passes over its scatter."""


class Wind(NamedTuple):
    """The wind in the plane of each strip's section."""

    along: Float[Array, " strips"]
    """Along the chord, from the nose to the tail."""
    upward: Float[Array, " strips"]

    @property
    def speed(self) -> Float[Array, " strips"]:
        return sqrt_or_zero(self.along**2 + self.upward**2)

    @property
    def angle(self) -> Float[Array, " strips"]:
        return jnp.arctan2(self.upward, jnp.where(self.speed > 0, self.along, 1))


class Strips(NamedTuple):
    """The lifting lines where they are now."""

    airfoils: Airfoils
    ends: Float[Array, "2 strips 3"]
    """The left and the right end of each bound vortex, on the quarter chord."""
    point: Float[Array, "strips 3"]
    """The control point, on the bound vortex."""
    lever: Float[Array, "strips 3"]
    """From there to the point at which the strip feels its surroundings, half a chord behind."""
    back: Float[Array, "strips 3"]
    up: Float[Array, "strips 3"]
    chord: Float[Array, " strips"]

    @classmethod
    def of(cls, panels: Panels, airfoils: Airfoils) -> "Strips":
        ring, ends = airfoils.ring, jnp.stack([panels.front_left, panels.front_right])
        point, normal = panels.between(*ends)[ring], panels.normal[ring]
        ends, chordwise = ends[:, ring], panels.point[ring] - point
        back = unit(chordwise - dot(chordwise, normal)[:, None] * normal)
        return cls(airfoils, ends, point, int(airfoils.feels_curvature) * chordwise, back, normal, panels.chord[ring])

    @property
    def width(self) -> Float[Array, " strips"]:
        """Negative if a positive circulation lifts downward."""
        return dot(jnp.cross(self.back, self.ends[1] - self.ends[0]), self.up)

    @property
    def spanwise(self) -> Float[Array, "strips 3"]:
        """The axis of a nose-up turn."""
        return jnp.cross(self.up, self.back)

    def in_plane(self, velocity: Float[Array, "strips 3"]) -> Wind:
        return Wind(dot(velocity, self.back), dot(velocity, self.up))

    def read(self, wind: Wind, turned: ArrayLike = 0.0) -> Reading:
        return self.airfoils.read(wind.angle + turned, self.airfoils.reynolds(wind.speed, self.chord))

    def around(self, wind: Wind) -> Reading:
        """The readings a `SLOPE_WINDOW` below the angle of attack, at that angle, and as far above it."""
        turns = jnp.array([-SLOPE_WINDOW, 0, SLOPE_WINDOW], self.chord.dtype)
        return jax.vmap(lambda turned: self.read(wind, turned))(turns)

    def drag_and_moment(self, wind: Wind, coefficients: Float[Array, "strips 3"]) -> tuple[Array, Array]:
        scale = wind.speed * self.chord * jnp.abs(self.width) / 2
        _, drag, moment = (scale[:, None] * coefficients).T
        velocity = wind.along[:, None] * self.back + wind.upward[:, None] * self.up
        return drag[:, None] * velocity, (moment * wind.speed * self.chord)[:, None] * self.spanwise

    def second_difference(self) -> Float[Array, "strips strips"]:
        """The matrix of the second derivative along the span. It goes on across a joint, and has no flux at a tip."""
        ends, point, up, back, width = lax.stop_gradient((self.ends, self.point, self.up, self.back, self.width))
        gap = norm(ends[:, None, :, None] - ends[None, :, None, :]).min(axis=(0, 1))
        is_aligned = jnp.minimum(dot(up[:, None], up[None]), dot(back[:, None], back[None])) > 0.7
        touches = gap < jnp.minimum(jnp.abs(width)[:, None], jnp.abs(width)[None]) / 16
        distance = norm(self.point[:, None] - self.point[None]) * jnp.abs(self.width)[:, None]
        identity = np.eye(len(point), dtype=bool)
        weights = jnp.where(touches & is_aligned & ~identity, ratio(jnp.ones_like(distance), distance), 0)
        return weights - jnp.diag(weights.sum(axis=1))
