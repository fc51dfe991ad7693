"""Charts: coordinates for the states near a given one, in which the sliding of nodes along a filament does not count.

A displacement has one row for each element, and is measured in units of the state's size.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxvortex.base.buffer import rows_at
from jaxvortex.base.geometry import dot, norm, ratio, spread, unit
from jaxvortex.diagnostics.integrals import live_sources
from jaxvortex.filaments.curve import curve_through
from jaxvortex.flow.domains import Domain
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import Module
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments
from jaxvortex.state.vortons import Vortons

Displacement = Float[Array, "rows freedoms"]
ALIKE = 0.01
"""The relative difference within which two circulations, or two core radii, count as the same."""


class Frame(NamedTuple):
    """A rigid motion: the velocity of the point that is at `pivot`, and the angular velocity."""

    velocity: Float[Array, "3"]
    spin: Float[Array, "3"]
    pivot: Float[Array, "3"]

    def turning(self, vectors: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
        return jnp.cross(self.spin[None], vectors)

    def velocity_at(self, points: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
        return self.velocity[None] + self.turning(points - self.pivot[None])

    def nudged(self, state: Any, time: Scalar) -> Any:
        """`carried`, to the first order in the time."""
        return state.mapped(lambda x: x + time * self.velocity_at(x), lambda _, a: a + time * self.turning(a))

    def carried(self, state: Any, time: Any) -> Any:
        """The state after it has moved with the frame for a time, by Rodrigues' formula for a screw."""
        frame = Frame(self.velocity * time, self.spin * time, self.pivot)
        square = dot(frame.spin, frame.spin)
        angle = jnp.sqrt(jnp.where(is_small := square < 1e-8, 1, square))
        sine = jnp.where(is_small, 1 - square / 6, jnp.sin(angle) / angle)
        versine = jnp.where(is_small, 1 / 2, 2 * (jnp.sin(angle / 2) / angle) ** 2)
        rest = jnp.where(is_small, 1 / 6, (1 - sine) / angle**2)

        def along_arc(step: Array) -> Array:
            return step + frame.turning(versine * step + rest * frame.turning(step))

        return state.mapped(lambda x: x + along_arc(frame.velocity_at(x)), lambda _, a: a + along_arc(frame.turning(a)))


class Chart(Module):
    state: Any
    size: Scalar
    rows: int = eqx.field(static=True)
    """The number of live elements if that is known, and otherwise the capacity."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def displaced(self, displacement: Displacement) -> Any: ...

    @abc.abstractmethod
    def rate(self, state: Any, rates: Any, frame: Frame) -> Displacement:
        """How fast the displacement of a state of this chart changes, as seen from a frame."""

    @abc.abstractmethod
    def offset(self, other: Any, domain: Domain) -> Displacement:
        """The displacement that gives another state, whose elements may have slid along or changed places."""

    def wavelength(self, displacement: Displacement) -> Float[Array, "2"]:
        """The length of a wave along the filaments, in segments and in core radii."""
        return jnp.full(2, jnp.inf, self.size.dtype)

    @property
    def sliding(self) -> int:
        """The number of each element's coordinates whose modes only rearrange the elements."""
        return 0

    @property
    def is_live(self) -> Bool[Array, " unknowns"]:
        return jnp.repeat(self.state.active[: self.rows], self.shape[1])

    def _padded(self, displacement: Displacement) -> Array:
        return self.state.masked(jnp.pad(displacement, ((0, self.state.capacity - self.rows), (0, 0))))

    def _trimmed(self, padded: Array) -> Displacement:
        return self.state.masked(padded)[: self.rows]


class FilamentChart(Chart):
    """Each node moves in the plane that is normal to its filament."""

    axes: Float[Array, "capacity 3 3"]
    """Two normals and the tangent at each node."""
    is_material: Bool[Array, ""] | None = None
    """If given, the nodes have a third coordinate, along the filament, which takes part only if this is true.

    The speed of straight segments depends on their lengths. Where no node slides, that gives a run's own modes.
    """

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, 2 if self.is_material is None else 3

    @property
    def sliding(self) -> int:
        return self.shape[1] - 2

    @property
    def _directions(self) -> Float[Array, "capacity freedoms 3"]:
        if self.is_material is None:
            return self.axes[:, :2]
        return self.axes.at[:, 2].multiply(self.is_material.astype(self.axes.dtype))

    def _shifts(self, displacement: Displacement) -> Float[Array, "capacity 3"]:
        return self.size * (self._padded(displacement)[..., None] * self._directions).sum(axis=1)

    def _across(self, vectors: Float[Array, "capacity 3"]) -> Displacement:
        return self._trimmed(dot(self._directions, vectors[:, None])) / self.size

    def displaced(self, displacement: Displacement) -> Segments:
        state, shift = self.state, self._shifts(displacement)
        return state.replace(base=state.base + shift, top=state.top + state.masked(_of_next(state, shift)))

    def rate(self, state: Segments, rates: Any, frame: Frame) -> Displacement:
        # A node is held in its plane by sliding along the displaced filament.
        speed, slope, tangent = rates.base - frame.velocity_at(state.base), curve_through(state).slope, self.axes[:, 2]
        held = speed - slope * ratio(dot(speed, tangent), dot(slope, tangent))[:, None]
        return self._across(held if self.is_material is None else jnp.where(self.is_material, speed, held))

    def offset(self, other: Segments, domain: Domain) -> Displacement:
        curve, tangent = curve_through(other), self.axes[:, 2]
        slots, share = lax.stop_gradient(self._nearest(other, domain))
        nodes = domain.image_near(self.state.base, rows_at(other.base + other.top, slots) / 2)
        for _ in range(3):  # Newton's method for the place where the curve crosses each node's plane.
            place, slope = (curve.at(share[:, None], derivative, slots)[:, 0] for derivative in (0, 1))
            share = jnp.clip(share - ratio(dot(place - nodes, tangent), dot(slope, tangent)), -0.5, 1.5)
        share = share if self.is_material is None else jnp.where(self.is_material, jnp.round(share), share)
        return self._across(curve.at(share[:, None], 0, slots)[:, 0] - nodes)

    def _nearest(self, other: Segments, domain: Domain) -> tuple[Array, Array]:
        """For each node, the nearest segment that could be of its filament, and the share of that segment."""
        own, side = self.state, (other.top - other.base)[None]
        middle, nodes = jnp.broadcast_arrays((other.base + other.top)[None] / 2, own.base[:, None])
        arm = domain.image_near(nodes, middle) - middle
        share = jnp.clip(ratio(dot(arm, side), dot(side, side)), -0.5, 0.5)
        sense = jnp.sign(dot(self.axes[:, None, 2], side))
        may_be = is_alike(own.circulation[:, None] * sense, other.circulation[None]) & other.active[None]
        may_be &= is_alike(own.core_radius[:, None], other.core_radius[None])
        slots = jnp.argmin(jnp.where(may_be, norm(arm - share[..., None] * side), jnp.inf), axis=1).astype(jnp.int32)
        return slots, jnp.take_along_axis(share, slots[:, None], axis=1)[:, 0] + 0.5

    def wavelength(self, displacement: Displacement) -> Float[Array, "2"]:
        state, shift = self.state, self._shifts(displacement.at[:, 2:].set(0))
        change = state.masked(_of_next(state, shift) - shift)
        weights = ratio(dot(shift, shift), (shift**2).sum())
        segments = np.pi / jnp.arcsin(jnp.minimum(jnp.sqrt(ratio((change**2).sum(), (shift**2).sum())) / 2, 1))
        return segments / jnp.stack([weights.sum(), (weights * ratio(state.core_radius, state.length)).sum()])


class VortonChart(Chart):
    """Positions and strengths change, and in the reformulated method so do the core radii."""

    typical_strength: Scalar
    has_radii: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, 6 + self.has_radii

    def _scaled(self, position: Array, strength: Array, radius: Array) -> Array:
        columns = [position / self.size, strength / self.typical_strength, radius[..., None] / self.size]
        return jnp.concatenate(columns[: 2 + self.has_radii], axis=-1)

    def displaced(self, displacement: Displacement) -> Vortons:
        state, rows = self.state, self._padded(displacement)
        return state.replace(
            position=state.position + self.size * rows[:, :3],
            strength=state.strength + self.typical_strength * rows[:, 3:6],
            core_radius=state.core_radius + self.size * rows[:, 6:].sum(axis=1),
        )

    def rate(self, state: Vortons, rates: Any, frame: Frame) -> Displacement:
        speed, growth = (
            rates.position - frame.velocity_at(state.position),
            rates.strength - frame.turning(state.strength),
        )
        return self._trimmed(self._scaled(speed, growth, rates.core_radius))

    def offset(self, other: Vortons, domain: Domain) -> Displacement:
        own = self.state
        theirs, ours = jnp.broadcast_arrays(other.position[None], own.position[:, None])
        strength, radius = (
            other.strength[None] - own.strength[:, None],
            other.core_radius[None] - own.core_radius[:, None],
        )
        pairs = self._scaled(domain.image_near(theirs, ours) - ours, strength, radius)
        distance = (pairs**2).sum(axis=2) + (radius / self.size) ** 2
        slots = jnp.argmin(jnp.where(other.active[None], distance, jnp.inf), axis=1)
        return self._trimmed(jnp.take_along_axis(pairs, slots[:, None, None], axis=1)[:, 0])


def chart_of(state: Elements, flow: Flow, rows: int) -> Chart:
    position, strength = live_sources(state)
    count = state.count.astype(state.dtype)
    extent = state.length if isinstance(state, Segments) else state.masked(state.core_radius)
    # With the elements' own extent, so that a single one has a size.
    size = jnp.sqrt(spread(position, state.active) ** 2 + (extent**2).sum() / (12 * count))
    size = jnp.where(size > 0, size, 1)
    if not isinstance(state, Segments):
        return VortonChart(state, size, rows, norm(strength).sum() / count, flow.formulation == "reformulated")
    tangent = unit(curve_through(state).slope)
    normal = unit(jnp.cross(tangent, jnp.eye(3, dtype=state.dtype)[jnp.argmin(jnp.abs(tangent), axis=1)]))
    return FilamentChart(state, size, rows, jnp.stack([normal, jnp.cross(tangent, normal), tangent], axis=1))


def _of_next(state: Segments, rows: Array) -> Array:
    return rows_at(rows, jnp.maximum(state.next, 0))


def is_alike(first: Array, second: Array) -> Array:
    return jnp.abs(first - second) <= ALIKE * jnp.abs(first)
