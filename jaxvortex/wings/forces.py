"""The loads on wings.

A vortex lattice feels Kutta and Joukowski's force on each segment, and the pressure of a changing circulation.
A lifting line feels that force on its bound vortex alone, and the drag and the moment of its polars.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.flow.flow import Flow
from jaxvortex.state.base import Loads, Unpackable
from jaxvortex.wings.polars.strips import Strips, Wind
from jaxvortex.wings.rotors import RotorLoads
from jaxvortex.wings.solving import velocity_of
from jaxvortex.wings.wake import VortexLattice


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


def wing_loads(
    lattice: VortexLattice, strips: Strips | None, flow: Flow, wind: Callable[[Array, Array], Array]
) -> tuple[RingLoads, SpanLoad]:
    """`wind(points, wing)` is the velocity of all but the lattice, relative to the wing that each point lies on."""
    rings, (base, top, circulation) = lattice.panels, lattice.bound()
    fronts = rings.on_front
    points = jnp.concatenate([fronts, ((base + top) / 2)[rings.capacity :]])
    lines = lattice.lines(on_wings=True)
    if strips is not None and len(strips.point) == rings.capacity:  # Lifting lines feel no force on their sides.
        induced = jnp.pad(velocity_of(lines, flow, fronts), ((0, 2 * rings.capacity), (0, 0)))
    else:
        induced = _shared_in_joints(lattice, velocity_of(lines, flow, points))
    outer = wind(points, jnp.tile(rings.wing, 3))
    area = jnp.cross(rings.rear_left - rings.front_right, rings.rear_right - rings.front_left) / 2
    middles = (rings.front_left + rings.front_right + rings.rear_left + rings.rear_right) / 4
    lifting = circulation[:, None] * jnp.cross(outer + induced, top - base)
    force = jnp.concatenate([lifting, rings.growth[:, None] * area]).reshape(4, -1, 3)
    loads = RingLoads(force, jnp.concatenate([points, middles]).reshape(4, -1, 3), jnp.zeros_like(area))
    if strips is None:
        return loads, _along_span(lattice, loads, outer)
    return _with_polars(lattice, strips, loads, outer, strips.in_plane((outer + induced)[strips.airfoils.ring]))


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
    lattice: VortexLattice, strips: Strips, loads: RingLoads, outer: Array, wind: Wind
) -> tuple[RingLoads, SpanLoad]:
    ring, reading = strips.airfoils.ring, strips.read(wind)
    drag, moment = strips.drag_and_moment(wind, reading)
    force = loads.force.at[1:, ring].set(0).at[0, ring].add(drag)
    loads = RingLoads(force, loads.place, loads.moment.at[ring].set(moment))
    span, row = _along_span(lattice, loads, outer), jnp.searchsorted(lattice.edge.strips, ring, method="compare_all")
    width, reynolds = jnp.abs(strips.width), strips.airfoils.reynolds(wind.speed, strips.chord)
    unknown = jnp.full_like(span.cl, jnp.nan)
    return loads, span._replace(
        position=span.position.at[row].set(strips.point),
        force=span.force.at[row].set(loads.force[0, ring] / width[:, None]),
        width=span.width.at[row].set(width),
        cl=span.cl.at[row].set(ratio(2 * jnp.sign(strips.width) * span.circulation[row], strips.chord * wind.speed)),
        cd=span.cd.at[row].set(reading.coefficients[:, 1]),
        angle=unknown.at[row].set(wind.angle),
        reynolds=None if reynolds is None else unknown.at[row].set(reynolds),
    )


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
