"""`steady`: wings whose wake trails straight along x."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Condition, first_unmet
from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.base.inputs import Numbers
from jaxvortex.base.raising import raise_if
from jaxvortex.base.status import SimulationError, Status, warn_caller
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import directly, velocity_at
from jaxvortex.jax_tools import compiled
from jaxvortex.summation import Vector
from jaxvortex.wings.checks import (
    MORE_PANELS,
    TOO_NEAR,
    checked_flow,
    is_too_near_wall,
    require_airborne,
    require_apart,
    warn_of_sweep,
    warn_of_swirl,
)
from jaxvortex.wings.forces import wing_loads
from jaxvortex.wings.panels import Panels, TrailingEdge, lattice_of
from jaxvortex.wings.polars.airfoils import Airfoils, checked_viscosity
from jaxvortex.wings.polars.solving import control_points, solved, warn_of_reynolds
from jaxvortex.wings.polars.strips import Strips
from jaxvortex.wings.rotors import Blade
from jaxvortex.wings.solution import SteadyLoads, no_vortons
from jaxvortex.wings.wake import VortexLattice, Wake, usual_core_radius
from jaxvortex.wings.wing import Wing, checked_wings

CHORDS_BEHIND = (1, 2, 4, 8, 16)
"""Where the wake has lines of nodes, between which its core grows."""
SPANS_BEHIND = 1e4
"""Where the wake ends. What lies beyond would change the downwash by the inverse square of this."""


def steady(
    wings: Wing | list | tuple,
    flow: Flow,
    *,
    about: Numbers = (0, 0, 0),
    viscosity: ArrayLike | None = None,
    throw: bool = True,
) -> SteadyLoads:
    """The loads on one wing or several at rest in the flow's stream, in free space or beside a `Wall`.

    The loads are per unit density: the `.force`, the `.moment` about a point, the `.induced_drag` from the Trefftz
    plane, and in `.span` each strip's `.position`, `.force` per unit span, `.circulation`, `.width`, `.chord`, `.wing`,
    `.cl`, `.cd`, `.angle` and `.reynolds`. The result is also a state that cannot be run: `velocity`, the pictures and
    `write_vtk` take it.

    The wake of a vortex lattice trails along +x, as in AVL, and that of a lifting line along the free stream. A
    background and fixed elements add to the wind at the wings.

    Args:
        about: The point about which the moment is taken.
        viscosity: The kinematic viscosity, which sets the Reynolds numbers of the polars.
        throw: Whether a lifting line that leaves its polar, or does not converge, raises a `SimulationError`. If not,
            the result has a `.status` and is not `.ok`, and its force and moment are NaN.
    """
    listed = checked_wings(wings)
    if any(isinstance(wing, Blade) for wing in listed):
        raise ValueError(
            "wings holds the blades of a rotor, but steady trails a straight wake, where theirs is a helix. Set them "
            "turning with jv.launch(blades, flow, motion=...), and run that state."
        )
    flow = checked_flow(flow, dtype := listed[0].chord.dtype)
    if not inputs.is_traced(flow.freestream) and not np.asarray(flow.freestream).any():
        raise ValueError("flow.freestream is zero. Give one such as (1, 0, 0.1), or move the wings with jv.launch.")
    viscosity = checked_viscosity(viscosity, [wing.polar for wing in listed], dtype)
    result, (panels, wind, airfoils, solution) = _steady(listed, flow, inputs.vector("about", about, dtype), viscosity)
    require_airborne(panels, wind, flow)
    require_apart(panels)
    warn_of_swirl(wind)
    if is_too_near_wall(panels, flow):
        warn_caller(f"the wings are {TOO_NEAR}, so their loads may be wrong. {MORE_PANELS}.")
    warn_of_sweep(panels, airfoils)
    warn_of_reynolds(solution.tallies)
    return raise_if(~result.ok, _error, solution.conditions, result) if throw and solution.conditions else result


def _error(conditions: tuple[Condition, ...]) -> SimulationError:
    broken: Any = first_unmet(conditions)
    return SimulationError(f"{broken.problem}. {broken.remedy}. throw=False returns the result with its status.")


@compiled
def _steady(wings: tuple[Wing, ...], flow: Flow, about: Array, viscosity: Scalar | None) -> tuple[SteadyLoads, Any]:
    shaped, edge, airfoils = lattice_of(wings, viscosity=viscosity)
    panels, direction = _trailing(shaped, edge, airfoils, flow)
    nodes, chord = edge.nodes(panels), panels.chord.mean()
    far = SPANS_BEHIND * (chord + norm(nodes - nodes[:1]).sum() / edge.width)
    distances = jnp.repeat(jnp.append(chord * jnp.array(CHORDS_BEHIND, chord.dtype), far), edge.width)
    lines = len(CHORDS_BEHIND) + 1
    wake = Wake.through(jnp.tile(nodes, (lines, 1)) + distances[:, None] * jnp.tile(direction, (lines, 1)), distances)

    def lattice_with(circulation: Array) -> VortexLattice:
        trailing = wake.replace(circulation=jnp.tile(edge.circulation(circulation), lines))
        return VortexLattice(panels.replace(circulation=circulation), edge, trailing, usual_core_radius(panels))

    def wind(points: Array, _wing: Array) -> Array:
        return velocity_at(no_vortons(about.dtype), directly(flow), points).value

    strips = None if airfoils is None else Strips.of(panels, airfoils)
    at_points = wind(control_points(panels, strips), panels.wing)
    solution = solved(lattice_with, flow, at_points, strips, panels.circulation)
    rings, span = wing_loads(lattice := lattice_with(solution.circulation), strips, flow, wind)
    failed = jnp.array([condition.unmet for condition in solution.conditions], bool).any()
    totals = *rings.about(about), _trefftz_drag(_seen_from_behind(lattice, airfoils), flow)
    force, moment, drag = (total * jnp.where(failed, jnp.nan, 1) for total in totals)
    status = jnp.where(failed, jnp.int32(Status.INVALID), 0)
    result = SteadyLoads(force, moment, span, None, drag, about, lattice, no_vortons(about.dtype), status)
    return result, lax.stop_gradient((shaped, at_points, airfoils, solution))


def _trailing(panels: Panels, edge: TrailingEdge, airfoils: Airfoils | None, flow: Flow) -> tuple[Panels, Array]:
    """The panels with the sides of lifting lines along the stream, and the direction of the wake from each node.

    Only so is the downwash square to the stream, as Prandtl has it. A side in a joint stays on that joint.
    """
    downstream = jnp.eye(1, 3, dtype=panels.dtype)
    if airfoils is None:
        return panels, jnp.tile(downstream, (edge.width, 1))
    stream = unit(flow.freestream)[None]
    is_line = jnp.zeros(panels.capacity, bool).at[airfoils.ring].set(True)
    is_free = (is_line[None] & ~edge.joined_sides(panels))[..., None]
    front, rear = jnp.stack([panels.front_left, panels.front_right]), jnp.stack([panels.rear_left, panels.rear_right])
    left, right = jnp.where(is_free, front + norm(rear - front)[..., None] * stream[None], rear)
    directions = jnp.where(is_free, stream[None], downstream[None])
    along = edge.nodes(panels.replace(rear_left=directions[0], rear_right=directions[1]))
    return panels.replace(rear_left=left, rear_right=right), along


def _seen_from_behind(lattice: VortexLattice, airfoils: Airfoils | None) -> VortexLattice:
    """The lattice with the wake of each lifting line leaving from that line itself, so that its trace is flat."""
    if airfoils is None:
        return lattice
    rings, ring = lattice.panels, airfoils.ring
    left, right = (
        rear.at[ring].set(front[ring])
        for front, rear in ((rings.front_left, rings.rear_left), (rings.front_right, rings.rear_right))
    )
    return lattice._replace(panels=rings.replace(rear_left=left, rear_right=right))


def _trefftz_drag(lattice: VortexLattice, flow: Flow) -> Scalar:
    """Far behind, the wake is a row of endless vortices. Half their downwash acts on each strip's circulation."""
    rings, edge, downstream = lattice.panels, lattice.edge, jnp.eye(1, 3, dtype=flow.freestream.dtype)

    def across(vectors: Array) -> Array:
        return vectors * (1 - downstream)

    strips, ring = edge.strips, edge.circulation(rings.circulation)
    legs = Vector(*across(edge.nodes(rings)).T), Vector(*((jnp.roll(ring, 1) - ring)[:, None] * downstream).T)
    images = flow.domain.images(*legs)
    position, strength = (jnp.concatenate([jnp.stack([*v], 1) for v in part]) for part in zip(*images, strict=True))
    side, station = across((rings.rear_right - rings.rear_left)[strips]), rings.station[strips]
    offset = across(rings.between(rings.rear_left, rings.rear_right)[strips])[:, None] - position[None]
    # Another wing's vortex may pass through a strip. It gets a core, too small to touch that strip's neighbours.
    nearest = jnp.minimum(station, 1 - station) ** 2 * dot(side, side) / 2
    square = jnp.maximum(dot(offset, offset), nearest[:, None])
    downwash = ratio(jnp.cross(strength[None], offset), square[..., None]).sum(axis=1) / (2 * np.pi)
    return (rings.circulation[strips] * dot(jnp.cross(downwash, side), downstream)).sum() / 2
