"""`steady`: wings whose wake trails straight along x."""

from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import Buffer
from jaxvortex.base.demands import Condition, Summed, first_unmet
from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.base.inputs import Numbers
from jaxvortex.base.raising import raise_if
from jaxvortex.base.status import SimulationError, Status, warn_caller
from jaxvortex.flow.domains import Wall
from jaxvortex.flow.flow import Flow, flow_for
from jaxvortex.flow.induction import Induction
from jaxvortex.flow.laws import Law
from jaxvortex.flow.lines import StraightLines
from jaxvortex.flow.sources import Source
from jaxvortex.jax_tools import compiled, replaced
from jaxvortex.state.base import Backdrop
from jaxvortex.state.elements import Compound
from jaxvortex.state.meshes import Mesh
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Vector
from jaxvortex.wings.checks import (
    MORE_PANELS,
    TOO_NEAR,
    checked_flow,
    is_too_near_wall,
    require_airborne,
    require_apart,
    warn_of_swirl,
)
from jaxvortex.wings.export import lattice_backdrop, lattice_mesh
from jaxvortex.wings.forces import WingLoads, wing_loads
from jaxvortex.wings.induction import Air
from jaxvortex.wings.limits import warn_of_shapes, warn_of_tallies
from jaxvortex.wings.panels import Panels, TrailingEdge, lattice_of
from jaxvortex.wings.polars.airfoils import Airfoils, checked_viscosity
from jaxvortex.wings.polars.strips import Strips
from jaxvortex.wings.rotors import Blade
from jaxvortex.wings.sheets import front_view
from jaxvortex.wings.solving import solved
from jaxvortex.wings.systems import system_mean, systems_of, with_usual_cores
from jaxvortex.wings.wake import VortexLattice, Wake
from jaxvortex.wings.wing import Wing, checked_wings

LINES_DRAWN = 3
"""Pictures and files show the endless wake up to this line of its nodes, which is four chords behind the wings."""
CHORDS_BEHIND = (1, 2, 4, 8, 16)
"""Where the wake has lines of nodes, between which its core grows."""
SPANS_BEHIND = 1e4
"""Where the wake ends. What lies beyond would change the downwash by the inverse square of this."""
SAME_WIND = 1e-5
"""The share of the wind by which two flows may differ at the wings and count as one, which covers round-off."""


class SteadyLoads(WingLoads, Compound):
    """The loads on wings in a steady stream. With their lattice they are a state, which can be probed and drawn."""

    induced_drag: Scalar
    about: Float[Array, "3"]
    """The point about which the moment is taken."""
    lattice: VortexLattice
    vortons: Vortons
    """An empty buffer, since the whole wake is in the lattice."""
    status: Int[Array, ""]
    """Zero, or `Status.INVALID` if a lifting line left its polar or did not converge. The loads are then NaN."""
    wind: Float[Array, "n 3"]
    has_wall: bool = eqx.field(static=True)
    """The given wind at the control points, and the domain: by these `loads` knows the flow again."""

    _fields: ClassVar[tuple[str, ...]] = ("force", "moment", "induced_drag", "span")

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    @property
    def elements(self) -> Vortons:
        return self.vortons

    @property
    def buffers(self) -> dict[str, Buffer]:
        return {"capacity": self.vortons}

    def resize(self, capacity: int) -> Self:
        return self.with_elements(self.vortons.resize(capacity))

    def require_suitable(self, flow: Flow) -> None:
        checked_flow(flow, self.dtype)

    def sources(self, flow: Flow) -> tuple[Source, ...]:
        return (_EndlessLines(self.lattice.lines(on_wings=True)),)

    def loads(self, flow: Flow, about: Numbers) -> Self:
        """The loads in the flow that `steady` was given, with the moment about another point."""
        is_another = _is_another_flow(self, inputs.cast_floats(flow_for(self, flow), self.dtype))
        point = inputs.vector("about", about, self.dtype)
        moved = self._replace(moment=self.moment + jnp.cross(self.about - point, self.force), about=point)
        return raise_if(is_another, _another_flow_error, (), moved)

    def require_runnable(self, flow: Flow, key: Any) -> NoReturn:
        raise TypeError("state is the result of jv.steady, which has no time. For a run, give jv.launch(wings, flow).")

    def resolution(self, flow: Flow, dt: float) -> NoReturn:
        self.require_runnable(flow, None)

    def mesh(self) -> Mesh:
        lattice = jax.device_get(self.lattice)
        drawn = lattice.wake.replace(count=np.int32(LINES_DRAWN * lattice.edge.width))
        return lattice_mesh(lattice._replace(wake=drawn), self.vortons)

    def backdrop(self) -> list[Backdrop]:
        return lattice_backdrop(self.mesh())

    def __repr__(self) -> str:
        return f"SteadyLoads({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"


class _EndlessLines(StraightLines):
    """A lattice whose wake has no end."""

    def as_points(self) -> NoReturn:
        raise ValueError(
            "the wake of jv.steady has no end, so its impulse and its energy are infinite. For each unit of its length "
            "they follow from .force and .induced_drag. For a finite wake, run jv.launch(wings, flow)."
        )

    def field(self, law: Law, induction: Induction, points: Array, count: ArrayLike | None = None) -> Summed:
        # Every point is near lines of such a length, so a fast sum would save nothing.
        return super().field(law, induction._replace(summation=induction.summation.exact()), points, count)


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

    The wake of a vortex lattice trails along +x, as in AVL, and that of a lifting line climbs with the free stream.
    Neither follows a sideslip. A background and fixed elements add to the wind at the wings.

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
            "turning with jv.launch(blades, flow, motion=jv.Spin(rate)), and run that state."
        )
    flow = checked_flow(flow, dtype := listed[0].chord.dtype)
    if not inputs.is_traced(flow.freestream) and not np.asarray(flow.freestream).any():
        raise ValueError("flow.freestream is zero. Give one such as (1, 0, 0.1), or move the wings with jv.launch.")
    viscosity = checked_viscosity(viscosity, [wing.polar for wing in listed], dtype)
    result, (panels, airfoils, solution) = _steady(listed, flow, inputs.vector("about", about, dtype), viscosity)
    require_airborne(panels, wind := result.wind, flow)
    require_apart(panels)
    warn_of_swirl(wind)
    if is_too_near_wall(panels, flow):
        warn_caller(f"the wings are {TOO_NEAR}, so their loads may be wrong. {MORE_PANELS}.")
    warn_of_shapes(panels, airfoils)
    warn_of_tallies(solution.tallies)
    return raise_if(~result.ok, _error, solution.conditions, result) if throw and solution.conditions else result


def _error(conditions: tuple[Condition, ...]) -> SimulationError:
    broken: Any = first_unmet(conditions)
    return SimulationError(f"{broken.problem}. {broken.remedy}. throw=False returns the result with its status.")


@compiled
def _steady(wings: tuple[Wing, ...], flow: Flow, about: Array, viscosity: Scalar | None) -> tuple[SteadyLoads, Any]:
    shaped, edge, airfoils = lattice_of(wings, viscosity=viscosity)
    system = systems_of(shaped, edge, (-1,) * len(wings))
    airfoils = None if airfoils is None else replaced(airfoils, system=system)
    radius, edge = with_usual_cores(shaped, edge, system)
    panels, heading, is_prandtls = _trailing(shaped, edge, airfoils, flow)
    nodes, ring = edge.nodes(panels), edge.beside
    chord, lines = system_mean(panels.chord, system)[ring], len(CHORDS_BEHIND) + 1
    far = SPANS_BEHIND * (chord + norm(nodes - nodes[:1]).sum() / edge.width)
    distances = jnp.concatenate([*(behind * chord for behind in CHORDS_BEHIND), far])
    wake = Wake.through(
        jnp.tile(nodes, (lines, 1)) + distances[:, None] * jnp.tile(heading[ring], (lines, 1)), distances
    )

    def lattice_with(circulation: Array) -> VortexLattice:
        trailing = wake.replace(circulation=jnp.tile(edge.circulation(circulation), lines))
        return VortexLattice(panels.replace(circulation=circulation), edge, trailing, radius)

    air, strips = Air(flow), None if airfoils is None else Strips.of(panels, airfoils)
    solution = solved(lattice_with, air, strips, panels.circulation)
    rings, span = wing_loads(lattice := lattice_with(solution.circulation), strips, air)
    failed = jnp.array([condition.unmet for condition in solution.conditions], bool).any()
    totals = *rings.about(about), _trefftz_drag(_trace(shaped, lattice, is_prandtls, system), heading, flow)
    force, moment, drag = (total * jnp.where(failed, jnp.nan, 1) for total in totals)
    status = jnp.where(failed, jnp.int32(Status.INVALID), 0)
    own = about, lattice, Vortons.empty(about.dtype), status, _wind(panels, flow), isinstance(flow.domain, Wall)
    return SteadyLoads(force, moment, span, None, drag, *own), lax.stop_gradient((shaped, airfoils, solution))


@compiled
def _wind(panels: Panels, flow: Flow) -> Float[Array, "n 3"]:
    return lax.stop_gradient(Air(flow).given(panels.point, panels.wing))


@compiled
def _is_another_flow(result: SteadyLoads, flow: Flow) -> Bool[Array, ""]:
    change, size = (norm(rows).max() for rows in (_wind(result.lattice.panels, flow) - result.wind, result.wind))
    return (change > SAME_WIND * size) | (isinstance(flow.domain, Wall) != result.has_wall)


def _another_flow_error(_: Any) -> ValueError:
    return ValueError(
        "flow is not the one that jv.steady was given: its wind at the wings or its domain differs. For the loads in "
        "this flow, call jv.steady(wings, flow) again."
    )


def _trailing(panels: Panels, edge: TrailingEdge, airfoils: Airfoils | None, flow: Flow) -> tuple[Panels, Array, Array]:
    """The panels as they are solved, the direction of each ring's wake, and whether its system is all lifting lines.

    The sides and the wake of such a system follow the stream, so that the downwash is square to it, as Prandtl has it.
    They do not follow the stream along the span, and neither do those of a lattice. A side in a joint stays there.
    """
    downstream = jnp.eye(1, 3, dtype=panels.dtype)
    is_line = jnp.zeros(panels.capacity, bool)
    if airfoils is None:
        return panels, jnp.tile(downstream, (panels.capacity, 1)), is_line
    is_prandtls = system_mean((~is_line.at[airfoils.ring].set(True)).astype(panels.dtype), airfoils.system) == 0
    stream, across = unit(flow.freestream)[None], front_view(panels.front_right - panels.front_left)
    slip = system_mean(dot(stream, unit(across))[:, None] * across, airfoils.system)
    heading = unit(stream - slip / system_mean(norm(across), airfoils.system)[:, None])
    heading = jnp.where(is_prandtls[:, None], heading, downstream)
    is_free = (is_prandtls[None] & ~edge.joined_sides(panels))[..., None]
    front, rear = jnp.stack([panels.front_left, panels.front_right]), jnp.stack([panels.rear_left, panels.rear_right])
    left, right = jnp.where(is_free, front + norm(rear - front)[..., None] * heading[None], rear)
    return panels.replace(rear_left=left, rear_right=right), heading, is_prandtls


def _trace(shaped: Panels, lattice: VortexLattice, is_prandtls: Array, system: Array | None) -> VortexLattice:
    """The lattice with its rear where the wake starts. Lifting lines keep their shape, at their mean trailing edge."""
    rings = lattice.panels
    shift = system_mean(shaped.rear_left + shaped.rear_right - rings.front_left - rings.front_right, system) / 2
    left = jnp.where(is_prandtls[:, None], rings.front_left + shift, rings.rear_left)
    right = jnp.where(is_prandtls[:, None], rings.front_right + shift, rings.rear_right)
    return lattice._replace(panels=rings.replace(rear_left=left, rear_right=right))


def _trefftz_drag(lattice: VortexLattice, heading: Array, flow: Flow) -> Scalar:
    """Far behind, the wake is a row of endless vortices. Half their downwash acts on each strip's circulation.

    Two wakes with different headings are taken where the rear one starts.
    """
    rings, edge, strips = lattice.panels, lattice.edge, lattice.edge.strips
    left, right, nodes, ring = rings.rear_left, rings.rear_right, edge.nodes(rings), edge.circulation(rings.circulation)
    legs = Vector(*nodes.T), Vector(*((jnp.roll(ring, 1) - ring)[:, None] * heading[edge.beside]).T)
    images = flow.domain.images(*legs)
    position, strength = (jnp.concatenate([jnp.stack([*v], 1) for v in part]) for part in zip(*images, strict=True))
    theirs, own = jnp.tile(heading[edge.beside], (len(images), 1))[None], heading[strips]
    offset = rings.between(left, right)[strips, None] - position[None]
    along = jnp.where(dot(offset, theirs + own[:, None])[..., None] > 0, theirs, own[:, None])
    offset -= dot(offset, along)[..., None] * along
    side, station = jnp.cross(own, (right - left)[strips]), rings.station[strips]
    # Another wing's vortex may pass through a strip. It gets a core, too small to touch that strip's neighbours.
    nearest = jnp.minimum(station, 1 - station) ** 2 * dot(side, side) / 2
    square = jnp.maximum(dot(offset, offset), nearest[:, None])
    downwash = ratio(jnp.cross(strength[None], offset), square[..., None]).sum(axis=1) / (2 * np.pi)
    return -(rings.circulation[strips] * dot(downwash, side)).sum() / 2
