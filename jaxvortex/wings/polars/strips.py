"""The strips of lifting lines: their axes, the wind in their planes, and their loads."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxvortex.base.geometry import dot, unit
from jaxvortex.summation import sqrt_or_zero
from jaxvortex.wings.panels import Panels
from jaxvortex.wings.polars.airfoils import Airfoils, Reading

STALL_SPREAD = 0.75
"""The standard deviation, in chords, of the stretch of span that decides a strip's stall."""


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

    def drag_and_moment(self, wind: Wind, coefficients: Float[Array, "strips 3"]) -> tuple[Array, Array]:
        scale = wind.speed * self.chord * jnp.abs(self.width) / 2
        _, drag, moment = (scale[:, None] * coefficients).T
        velocity = wind.along[:, None] * self.back + wind.upward[:, None] * self.up
        return drag[:, None] * velocity, (moment * wind.speed * self.chord)[:, None] * self.spanwise

    def neighbourhood(self) -> Float[Array, "strips strips"]:
        """The weights of a mean along the span about each strip, over the strips of its system that face its way."""
        offset, width = self.point[:, None] - self.point[None], jnp.abs(self.width)
        variance = (STALL_SPREAD * self.chord) ** 2 + (width / 2) ** 2
        facing = jnp.maximum(dot(self.up[:, None], self.up[None]), 0) * jnp.maximum(
            dot(self.back[:, None], self.back[None]), 0
        )
        weights = facing * width[None] * jnp.exp(-dot(offset, offset) / (2 * variance[:, None]))
        if (system := self.airfoils.system) is not None:
            weights = jnp.where(system[self.airfoils.ring, None] == system[self.airfoils.ring][None], weights, 0)
        return weights / weights.sum(axis=1, keepdims=True)
