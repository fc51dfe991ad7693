"""`Flight`: the state of wings that shed a free wake."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import Buffer, fields_of
from jaxvortex.base.demands import Condition, Demand, Outcome, Summed
from jaxvortex.base.geometry import dot, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.flow.flow import Flow, flow_for
from jaxvortex.flow.lines import StraightLines
from jaxvortex.flow.sources import Source
from jaxvortex.flow.velocity import velocity, velocity_at
from jaxvortex.jax_tools import compiled, read
from jaxvortex.operators.base import Step
from jaxvortex.state.base import Backdrop, Measure, Motion, Record, State
from jaxvortex.state.elements import Compound
from jaxvortex.state.meshes import Mesh
from jaxvortex.state.vortons import Vortons, moving_points
from jaxvortex.wings.checks import (
    MORE_PANELS,
    TOO_NEAR,
    checked_flow,
    is_too_near_wall,
    require_airborne,
    wall_conditions,
)
from jaxvortex.wings.export import excused_from_old_checkpoint, lattice_backdrop, lattice_mesh, restored_parts
from jaxvortex.wings.forces import WingLoads, wing_loads
from jaxvortex.wings.induction import Air
from jaxvortex.wings.limits import haste_tallies, warn_of_older_method, warn_of_tallies
from jaxvortex.wings.panels import Panels, TrailingEdge
from jaxvortex.wings.polars.airfoils import Airfoils
from jaxvortex.wings.polars.strips import Strips
from jaxvortex.wings.poses import Motions, Path, Poses, checked_motions
from jaxvortex.wings.rotors import Hubs
from jaxvortex.wings.solving import solved
from jaxvortex.wings.wake import VortexLattice, Wake, node_velocity, row_share, vorton_rates, with_new_line
from jaxvortex.wings.watching import measures, motion_measures, step_measures

SAME_MOTION = "Give start=state.time, and a motion that goes on from where the wings are"
FINITE_MOTION = "Check it with jax.jvp. The length of a vector, such as a rotation vector, has no derivative at zero"


@State.savable
class Flight(Compound):
    """Wings, the lattice of their near wake, and the vortons of their far wake. `launch` makes one.

    Attributes:
        vortons: The far wake. Operators act on these vortons.
        wake: The near wake, whose `.position` has one line of nodes after another, from the trailing edge.
        time: The time by which the wings move and an `Unsteady` background is read. A run keeps it up to date.
    """

    vortons: Vortons
    wake: Wake
    panels: Panels
    """The panels as they were given. `lattice` has them where they are now."""
    edge: TrailingEdge
    poses: Poses
    time: Scalar
    core_radius: Scalar
    reach: Scalar
    makes_vortons: bool = eqx.field(static=True)
    motions: Motions | None
    """None if the functions were lost in a file."""
    row_time: Scalar = eqx.field(metadata={"is_setting": False})
    """The time that the newest row of the wake spans, or 0 before the first step."""
    solved_placement: Float[Array, "motions 3 4"] = eqx.field(metadata={"is_setting": False})
    """Where the wings were when they last shed a row. A run that starts at another time may put them elsewhere."""
    airfoils: Airfoils | None = eqx.field(metadata={"omitted_at": None})
    hubs: Hubs | None = eqx.field(metadata={"is_setting": False})

    @property
    def lattice(self) -> VortexLattice:
        return VortexLattice(self.poses.placed(self.panels), self.edge, self.wake, self.core_radius)

    def with_motion(self, motion: Path | Sequence[Path]) -> Self:
        """The state with its function of time again, which a file cannot hold. `motion` is as for `launch`."""
        rotors = (-1,) * len(self.poses.rate) if self.hubs is None else self.hubs.rotor
        state = dataclasses.replace(self, motions=checked_motions(motion, rotors))
        fits = eqx.filter_eval_shape(state.at_time, self.time).poses.rate.shape == self.poses.rate.shape
        if not fits or (not inputs.is_traced(state) and _would_jump(state, self.time)):
            raise ValueError(
                f"motion does not put the wings where they are at t = {self.time:g}. Give the one that they "
                "were launched with, or one that goes on from it."
            )
        return state

    def resize(self, capacity: int) -> Self:
        """Change the room for vortons."""
        return self.with_elements(self.vortons.resize(capacity))

    def velocity(self, flow: Flow, points: Numbers) -> Float[Array, "*points 3"]:
        return velocity(self, flow, points)

    def loads(self, flow: Flow, about: Numbers) -> WingLoads:
        return _loads(self, self._checked(flow), inputs.vector("about", about, self.dtype))

    def _checked(self, flow: Flow) -> Flow:
        return inputs.cast_floats(flow_for(self, flow), self.dtype)

    def require_suitable(self, flow: Flow) -> None:
        checked_flow(flow, self.dtype)

    def sources(self, flow: Flow) -> tuple[Source, ...]:
        lattice = self.lattice
        return *self.vortons.sources(flow), StraightLines(lattice.lines(on_wings=True), lattice.cores)

    def resolution(self, flow: Flow, dt: float) -> dict[str, Measure]:
        return measures(_lattice(self).panels, self.poses, self._checked(flow), dt)

    def own_time(self) -> Scalar:
        return self.time

    def _air(self, flow: Flow) -> Air:
        return Air(flow.at(self.time), self.poses, self.vortons)

    def _strips(self, panels: Panels) -> Strips | None:
        return None if self.airfoils is None else Strips.of(panels, self.airfoils)

    def at_time(self, time: Scalar) -> Self:
        assert self.motions is not None
        poses = Poses.at(self.motions, time, self.hubs, (self.poses.placement, self.time))
        return dataclasses.replace(self, time=time, poses=poses)

    # What a run asks

    @property
    def elements(self) -> Vortons:
        return self.vortons

    @property
    def buffers(self) -> dict[str, Buffer]:
        return {"capacity": self.vortons, "rows": self.wake, "panels": self.panels}

    def require_runnable(self, flow: Flow, key: PRNGKeyArray | None) -> None:
        if self.motions is None:
            raise ValueError("these wings move, but a file cannot hold the function. Give state.with_motion(motion).")
        start, flow = flow.time, self._checked(flow)
        if inputs.is_traced((self, flow, start)):
            return
        if (time := np.asarray(start, self.dtype)) != np.asarray(self.time) and _would_jump(self, time):
            raise ValueError(
                f"the run starts at t = {time:g}, but these moving wings are where they are at t = {self.time:g}. "
                "Give start=state.time, or launch them in flow.at(start)."
            )
        panels, stream = _in_the_stream(self, flow)
        has_blades_and_polars = self.hubs is not None and self.airfoils is not None
        require_airborne(panels, stream, flow, has_blades_and_polars and _may_meet_any_wind(self))
        if is_too_near_wall(panels, flow):
            raise ValueError(f"the wings are {TOO_NEAR}. {MORE_PANELS}.")

    def motion(self, of_elements: Motion, flow: Flow) -> Motion:
        """The circulations keep their values through a step, while the wings, the nodes and the vortons move."""

        def at(y: tuple[Any, Array]) -> Flight:
            moved = self.vortons.with_coordinates(y[0]), self.wake.replace(position=y[1])
            return dataclasses.replace(self, vortons=moved[0], wake=moved[1])

        def derivative(y: tuple[Any, Array], time: Scalar | None) -> Summed:
            now = at(y) if time is None else at(y).at_time(time)
            lattice, vortons, wake = now.lattice, now.vortons, now.wake
            own, demands = of_elements.derivative(y[0], now.time)
            added, for_vortons = vorton_rates(lattice, flow, vortons)
            outer, for_outer = velocity_at(vortons, flow.at(now.time), wake.position, wake.count)
            inner, for_inner = node_velocity(lattice, flow, wake.position, wake.count)
            slope = jax.tree.map(jnp.add, own, added), wake.masked(outer + inner)
            return Summed(slope, demands + for_vortons + for_outer + for_inner)

        def state_at(y: tuple[Any, Array]) -> Flight:
            nodes = flow.domain.confined(Vortons(y[1], jnp.zeros_like(y[1]))).position
            return at((y[0], nodes)).with_elements(of_elements.state_at(y[0]))

        return Motion((of_elements.start, self.wake.position), derivative, lambda slope: slope[0], state_at)

    def step_limiters(self, flow: Flow) -> Summed:
        """The air that passes the wings."""
        panels, stream = _in_the_stream(self, flow)
        return Summed(moving_points(panels.point, stream), ())

    def step_measures(self, flow: Flow, dt: Scalar) -> dict[str, Measure]:
        assert self.motions is not None
        found = step_measures(self.lattice.panels, self.poses, flow, dt)
        if all(motion is None for motion in self.motions):
            return found
        times = self.time + dt * np.array([0, 0.5, 1], self.dtype)
        samples = jax.vmap(lambda time: self.at_time(time).poses)(times)
        return found | motion_measures(self.panels, self.hubs, samples, times, flow)

    def finest_length(self) -> Scalar:
        return self.core_radius

    def after_motion(self, moved: Self, step: Step) -> Outcome:
        """Shed a row, let the oldest go, and find the new circulations."""
        before, after, width = self.lattice, moved.lattice, self.edge.width
        drift = (moved.wake.position - self.wake.position)[:width]
        drift -= self.edge.nodes(after.panels) - self.edge.nodes(before.panels)
        share = row_share(step.dt, self.row_time)
        wake, oldest = with_new_line(after, drift, share)
        row_time = share * step.dt + (1 - share) * self.row_time
        state = dataclasses.replace(moved, wake=wake, row_time=row_time, solved_placement=moved.poses.placement)
        has_jumped = self.poses.is_elsewhere(self.solved_placement, self.panels)
        is_undefined = ~jnp.isfinite(jnp.stack([self.poses.rate, moved.poses.rate, moved.poses.placement])).all()
        demands: list[Demand] = [
            Condition.fails_if(is_undefined, "the motion or its derivative by the time is not finite", FINITE_MOTION),
            Condition.fails_if(has_jumped, "the wings jump from where their wake starts", SAME_MOTION),
            *wall_conditions(after.panels, step.flow),
        ]
        if self.makes_vortons:
            vortons, needed = _gathered(moved.vortons, oldest, self.edge.nodes(after.panels), self.reach)
            state = state.with_elements(vortons)
            demands.append(Demand("the wake", "vortons", needed, vortons.capacity))

        def lattice_with(circulation: Array) -> VortexLattice:
            newest = Wake.through(wake.position[:width])
            return after._replace(panels=after.panels.replace(circulation=circulation), wake=newest)

        old, air, strips = self.panels.circulation, state._air(step.flow), self._strips(after.panels)
        shed = lattice_with(jnp.zeros_like(old))._replace(wake=wake)
        new, conditions, tallies = solved(lattice_with, air, strips, old, shed)
        if strips is not None:
            airs = self._air(step.flow), air
            tallies |= haste_tallies((before.panels, after.panels), airs, strips, new, step.dt)
        growth = (new - old) * ratio(share, step.dt) + (1 - share) * self.panels.growth
        panels = self.panels.replace(circulation=new, growth=growth)
        return Outcome(dataclasses.replace(state, panels=panels), (*demands, *conditions), tallies)

    def warn_of(self, tallies: dict[str, Array]) -> None:
        warn_of_tallies(tallies)
        warn_of_older_method(self.airfoils)

    # Files and pictures

    def stored(self) -> dict[str, Any]:
        sizes = self.edge.width, self.edge.sheets, self.poses.rate.shape[-3]
        flags = self.makes_vortons, self.motions is None or any(motion is not None for motion in self.motions)
        names = "vortons", "wake", "panels", "time", "core_radius", "reach", "row_time"
        fields = {name: getattr(self, name) for name in names}
        parts = {"airfoils": self.airfoils, "hubs": self.hubs}
        fields |= {name: part.stored() for name, part in parts.items() if part is not None}
        fields |= {} if self.edge.core is None else {"cores": self.edge.core}
        return fields | fields_of(self.poses) | {"edge": self.edge.ring, "sizes": np.array([*sizes, *flags])}

    @classmethod
    def restored(cls, record: Record) -> Self:
        return cls(**restored_parts(record))

    def sampled(self, flow: Flow, time: float) -> dict[str, Array]:
        panels, stream = _in_the_stream(self.at_time(self.time + time), self._checked(flow))
        later = {f"the place of the wings at t = {time}": panels.point, f"their wind at t = {time}": stream}
        # Unlike other capacities, the wake's is part of the physics.
        return later | {"rows": inputs.known_count(self.wake.capacity // self.edge.width - 1)}

    def excused_settings(self, saved: Self, settings: dict[str, str]) -> tuple[str, ...]:
        is_older = isinstance(saved, Flight) and saved.edge.core is None
        return excused_from_old_checkpoint(self, saved, settings) if is_older else ()

    def resumed(self, saved: Self) -> Self:
        return dataclasses.replace(saved, motions=self.motions, hubs=self.hubs)

    def mesh(self) -> Mesh:
        return lattice_mesh(jax.device_get(_lattice(self)), self.vortons)

    def backdrop(self) -> list[Backdrop]:
        return lattice_backdrop(self.mesh())

    def __repr__(self) -> str:
        if not eqx.is_array(self.time) or self.time.ndim or inputs.is_traced(self):
            return f"Flight(vortons={self.vortons!r})"
        rows = int(self.wake.count) // self.edge.width - 1
        return f"Flight(time={self.time:.6g}, panels={self.panels.capacity}, rows={rows}, vortons={self.vortons!r})"


def _gathered(vortons: Vortons, new: Vortons, nodes: Array, reach: Scalar) -> tuple[Vortons, Array]:
    """The old and the new vortons within reach of any node, and their number, which may exceed the capacity."""
    rows = {name: jnp.concatenate([array, getattr(new, name)]) for name, array in vortons.rows().items()}
    offset = rows["position"][:, None] - nodes[None]
    # A vorton that is not finite stays, so that the run fails.
    stays = jnp.concatenate([vortons.active, new.active]) & ~(dot(offset, offset) > reach**2).all(axis=1)
    both = Vortons.unchecked(**rows, count=vortons.count)
    return both.compacted(stays, vortons.capacity), stays.sum(dtype=jnp.int32)


def _would_jump(state: Flight, time: Any) -> bool:
    is_elsewhere = _is_elsewhere(read(state, state.dtype), time)
    return not inputs.is_traced(is_elsewhere) and bool(is_elsewhere)


@compiled
def _is_elsewhere(state: Flight, time: Scalar) -> Array:
    return state.at_time(time).poses.is_elsewhere(state.poses.placement, state.panels)


@compiled
def _lattice(state: Flight) -> VortexLattice:
    return state.lattice


@compiled
def _in_the_stream(state: Flight, flow: Flow) -> tuple[Panels, Array]:
    panels = state.lattice.panels
    return panels, state._air(flow).stream(panels.point, panels.wing)


@compiled
def _may_meet_any_wind(state: Flight) -> Array:
    """The rings of blades with polars, unless they turn backwards. A parked rotor meets the air from any side."""
    assert state.hubs is not None
    assert state.airfoils is not None
    _, axis, spin = state.hubs.moved(state.poses)
    is_forward = (state.hubs.has & (state.hubs.sense * dot(spin, axis) >= 0)[:, None]).any(axis=0)
    return jnp.zeros(state.panels.capacity, bool).at[state.airfoils.ring].set(True) & is_forward[state.panels.wing]


@compiled
def _loads(state: Flight, flow: Flow, about: Array) -> WingLoads:
    lattice = state.lattice
    rings, span = wing_loads(lattice, state._strips(lattice.panels), state._air(flow))
    rotors = None if state.hubs is None else state.hubs.loads(state.poses, lattice.panels.wing, *rings)
    force, moment = rings.about(about)
    return WingLoads(force, moment, span, rotors)
