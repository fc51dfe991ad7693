"""The loads on wings.

A vortex lattice feels Kutta and Joukowski's force on each segment, and the pressure of a changing circulation.
A lifting line feels that force on its bound vortex, and on its sides in a spanwise wind. Its polars add drag and a
moment, and so does a flow that curves.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.state.base import Loads, Unpackable
from jaxvortex.wings.induction import Air, Probes, felt_velocity, has_neighbours, velocity_of
from jaxvortex.wings.polars.strips import Strips
from jaxvortex.wings.rotors import RotorLoads
from jaxvortex.wings.wake import VortexLattice

SLOPE_WINDOW = np.radians(2).item()
"""A polar's slope is taken from this far below the angle to this far above it, which passes over its scatter."""


class SpanLoad(Unpackable):
    """A row for each strip of panels, wing after wing. On a mirrored wing they run from one tip to the other."""

    position: Float[Array, "strips 3"]
    """At the quarter chord."""
    force: Float[Array, "strips 3"]
    """Per unit of span and of density."""
    circulation: Float[Array, " strips"]
    width: Float[Array, " strips"]
    chord: Float[Array, " strips"]
    wing: Int[Array, " strips"]
    """The number of the strip's wing, in the order given."""
    cl: Float[Array, " strips"]
    """The lift coefficient. On a vortex lattice it is the force across the wind that all else gives there."""
    cd: Float[Array, " strips"]
    """The coefficient of profile drag, which is zero without a polar."""
    angle: Float[Array, " strips"] | None = None
    """The angle of attack, with all induction. It is None if no wing has a polar, and NaN on a wing without one."""
    reynolds: Float[Array, " strips"] | None = None
    """As the angle, but it needs a viscosity too."""

    _fields: ClassVar[tuple[str, ...]] = ("position", "force", "circulation", "width", "chord", "wing")


class WingLoads(Loads):
    """The loads on all wings together, in `span` those on each strip, and in `rotors` those on each rotor, if any."""

    span: SpanLoad
    rotors: RotorLoads | None

    _fields: ClassVar[tuple[str, ...]] = ("force", "moment", "span")


class RingLoads(NamedTuple):
    """The forces on each ring's front, left side, right side and area; where they act; and any further moment."""

    force: Float[Array, "4 n 3"]
    place: Float[Array, "4 n 3"]
    moment: Float[Array, "n 3"]

    def about(self, point: Array) -> Loads:
        total = Loads.of(self.force.reshape(-1, 3), self.place.reshape(-1, 3) - point[None])
        return Loads(total.force, total.moment + self.moment.sum(axis=0))


class _Winds(NamedTuple):
    """What each strip of a lifting line meets."""

    front: Float[Array, "strips 3"]
    """The true wind at the bound vortex, which sets the directions of lift and drag."""
    felt: Float[Array, "strips 3"]
    """The wind at which the polar is read."""
    given: Float[Array, "strips 3"]
    """The wind at the bound vortex without any of the wings' induction."""
    shear: Float[Array, "strips 3"]
    """The change of that given wind over the strip's lever."""


def wing_loads(lattice: VortexLattice, strips: Strips | None, air: Air) -> tuple[RingLoads, SpanLoad]:
    rings, (base, top, circulation) = lattice.panels, lattice.bound()
    fronts = rings.on_front
    points = jnp.concatenate([fronts, ((base + top) / 2)[rings.capacity :]])
    lines, flow = lattice.lines(on_wings=True), air.flow
    if strips is not None and len(strips.point) == rings.capacity:  # The sides of lifting lines feel no induction.
        induced = jnp.pad(velocity_of(lines, flow, fronts), ((0, 2 * rings.capacity), (0, 0)))
    else:
        induced = _shared_in_joints(lattice, velocity_of(lines, flow, points))
    given = air.given(points, jnp.tile(rings.wing, 3))
    outer = given + air.far_wake(points)
    area = jnp.cross(rings.rear_left - rings.front_right, rings.rear_right - rings.front_left) / 2
    middles = (rings.front_left + rings.front_right + rings.rear_left + rings.rear_right) / 4
    lifting = circulation[:, None] * jnp.cross(outer + induced, top - base)
    force = jnp.concatenate([lifting, rings.growth[:, None] * area]).reshape(4, -1, 3)
    loads = RingLoads(force, jnp.concatenate([points, middles]).reshape(4, -1, 3), jnp.zeros_like(area))
    if strips is None:
        return loads, _along_span(lattice, loads, outer)
    ring = strips.airfoils.ring
    shear = air.over_chord(strips.point, strips.lever, rings.wing[ring]) - given[ring]
    felt = induced[ring]
    if has_neighbours(strips, flow):
        felt = felt_velocity(lattice, strips, flow, Probes.of(rings, strips).rows(ring))
    winds = _Winds((outer + induced)[ring], outer[ring] + shear + felt, given[ring], shear)
    return _with_polars(lattice, strips, loads, outer, winds)


def _shared_in_joints(lattice: VortexLattice, induced: Float[Array, "segments 3"]) -> Array:
    """Give all the sides in a joint one velocity: the mean of that at the opposite sides of their rings.

    Those sides nearly cancel, but have their middles in different places, each too near the others' vortices.
    """
    rings, edge = lattice.panels, lattice.edge
    front, sides = induced[: rings.capacity], induced[rings.capacity :].reshape(2, -1, 3)
    joints, node = edge.joints(rings), edge.side_nodes(rings)
    is_joined = joints.any(axis=1)[node][..., None]
    length = norm(rings.point - rings.on_front)[None, :, None]
    weighted = jnp.where(is_joined[::-1], 0, length * jnp.pad(sides[::-1], ((0, 0), (0, 0), (0, 1)), constant_values=1))
    at_nodes = jnp.zeros((edge.width, 4), induced.dtype).at[node].add(weighted)
    sums = jnp.where(joints[..., None], at_nodes[None], 0).sum(axis=1)
    return jnp.concatenate([front, *jnp.where(is_joined, ratio(sums[:, :3], sums[:, 3:])[node], sides)])


def _with_polars(
    lattice: VortexLattice, strips: Strips, loads: RingLoads, outer: Array, winds: _Winds
) -> tuple[RingLoads, SpanLoad]:
    ring, wind = strips.airfoils.ring, strips.in_plane(winds.felt)
    turns = jnp.array([-SLOPE_WINDOW, 0, SLOPE_WINDOW], strips.chord.dtype)
    below, coefficients, above = jax.vmap(lambda turned: strips.read(wind, turned).coefficients)(turns)
    drag, moment = strips.drag_and_moment(strips.in_plane(winds.front), coefficients)
    attachment = jnp.clip((above - below)[:, 0] / (4 * np.pi * SLOPE_WINDOW), 0, 1)
    pull, couple = _of_curvature(strips, winds, attachment)
    sides = jnp.pad(_on_sides(lattice, strips, winds.given), ((0, 1), (0, 0), (0, 0)))
    force = loads.force.at[1:, ring].set(sides).at[0, ring].add(drag + pull)
    loads = RingLoads(force, loads.place, loads.moment.at[ring].set(moment + couple))
    span, row = _along_span(lattice, loads, outer), jnp.searchsorted(lattice.edge.strips, ring, method="compare_all")
    width, reynolds = jnp.abs(strips.width), strips.airfoils.reynolds(wind.speed, strips.chord)
    unknown = jnp.full_like(span.cl, jnp.nan)
    return loads, span._replace(
        position=span.position.at[row].set(strips.point),
        force=span.force.at[row].set(loads.force[:, ring].sum(axis=0) / width[:, None]),
        width=span.width.at[row].set(width),
        cl=span.cl.at[row].set(ratio(2 * jnp.sign(strips.width) * span.circulation[row], strips.chord * wind.speed)),
        cd=span.cd.at[row].set(coefficients[:, 1]),
        angle=unknown.at[row].set(wind.angle),
        reynolds=None if reynolds is None else unknown.at[row].set(reynolds),
    )


def _of_curvature(strips: Strips, winds: _Winds, attachment: Float[Array, " strips"]) -> tuple[Array, Array]:
    """The force and the moment from a curved flow, which acts as a camber does while the flow is attached.

    By thin-airfoil theory it moves the circulation π c Δw / 4 back by half a chord, where the upwash is greater by Δw.
    """
    moved = attachment * np.pi / 4 * strips.chord * dot(winds.felt - winds.front, strips.up)
    bound = (moved * jnp.sign(strips.width))[:, None] * (strips.ends[1] - strips.ends[0])
    return jnp.cross(winds.shear, bound), jnp.cross(strips.lever, jnp.cross(winds.front, bound))


def _on_sides(lattice: VortexLattice, strips: Strips, given: Array) -> Float[Array, "2 strips 3"]:
    """The force of the spanwise wind on each strip's two sides. The polar answers for the rest of the wind."""
    base, top, circulation = lattice.bound()
    sides = (circulation[:, None] * (top - base)).reshape(3, -1, 3)[1:, strips.airfoils.ring]
    spanwise = int(strips.airfoils.feels_curvature) * dot(given, strips.spanwise)[:, None] * strips.spanwise
    return jnp.cross(spanwise[None], sides)


def _along_span(lattice: VortexLattice, loads: RingLoads, outer: Array) -> SpanLoad:
    rings, strips = lattice.panels, lattice.edge.strips

    def summed(rows: Array) -> Array:
        return jnp.zeros_like(rows).at[rings.last].add(rows)[strips]

    front = rings.on_front
    nose, wind = (summed(jnp.where(rings.ahead[:, None] < 0, rows, 0)) for rows in (front, outer[: rings.capacity]))
    # Beside a joint the last ring may reach beyond the trailing edge, so that edge is found from the control point.
    tail, chord = (1.5 * rings.point - 0.5 * front)[strips], rings.chord[strips]
    back = unit(tail - nose)
    sideways = jnp.cross(back, (rings.rear_right - rings.rear_left)[strips])
    width, up = norm(sideways), unit(sideways) * jnp.sign(dot(sideways, rings.normal[strips]))[:, None]
    position, force = tail - 0.75 * chord[:, None] * back, summed(loads.force.sum(axis=0)) / width[:, None]
    across = jnp.cross(wind, jnp.cross(up, back))
    lift = ratio(2 * dot(force, unit(across)), chord * dot(across, across))
    return SpanLoad(position, force, rings.circulation[strips], width, chord, rings.wing[strips], lift, 0 * lift)
