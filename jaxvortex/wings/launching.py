"""`launch`: from wings to the state at which they start."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvortex.base import inputs
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import compiled, read, replaced, require_memory
from jaxvortex.state.vortons import Vortons
from jaxvortex.wings.checks import checked_flow, require_apart
from jaxvortex.wings.flight import Flight
from jaxvortex.wings.limits import warn_of_shapes
from jaxvortex.wings.panels import Panels, TrailingEdge, lattice_of
from jaxvortex.wings.polars.airfoils import Airfoils, checked_viscosity
from jaxvortex.wings.poses import Motions, Path, Poses, checked_motions
from jaxvortex.wings.rotors import Hubs, lone_blades, rotor_numbers
from jaxvortex.wings.systems import systems_of, with_usual_cores
from jaxvortex.wings.wake import Wake
from jaxvortex.wings.wing import Wing, checked_wings

BYTES_PER_NODE = 500.0
"""About what a step holds for each node of the wake: the node, its two segments, and the integrator's stages."""


def launch(
    wings: Wing | list | tuple,
    flow: Flow,
    *,
    motion: Path | Sequence[Path] = None,
    rows: int = 200,
    vortons: bool = True,
    reach: ArrayLike = float("inf"),
    core_radius: ArrayLike | None = None,
    capacity: int | None = None,
    viscosity: ArrayLike | None = None,
) -> Flight:
    """A state for `simulate` and `run`, in which wings start suddenly and shed a row of their wake at each step.

    The wings have no circulation yet, so the loads of the first step hold the kick of the start.

    Args:
        wings: A `Wing`, the blades from `rotor`, or a list of any of these.
        flow: In free space or beside a `Wall`. A gust is an `Unsteady` background. The vortons have its core.
        motion: `Spin(rate)` for rotors, or a JAX function of the time that returns a rotation and a shift, such as
            `lambda t: ((0, pitch(t), 0), (0, 0, heave(t)))`. The wings turn by the first vector, whose length is the
            angle, and then move by the second. A wing turns about the origin, and a rotor about its own centre. A
            list has a motion or None for each wing or rotor, or for each wing or blade.
        rows: How many rows of the wake stay a lattice.
        vortons: Whether older rows become vortons. If not, they are dropped.
        reach: Vortons that are further than this from the trailing edge of every wing are dropped.
        core_radius: The radius with which the lattice moves the wake. By default each wing or rotor has its own:
            half the mean width of its panels, or half its mean chord if that is less. Joined wings share one.
        capacity: The room for vortons; by default enough for a hundred rows.
        viscosity: The kinematic viscosity, which sets the Reynolds numbers of the polars.
    """
    listed = checked_wings(wings)
    flow, motions = checked_flow(flow, dtype := listed[0].chord.dtype), checked_motions(motion, rotor_numbers(listed))
    viscosity = checked_viscosity(viscosity, [wing.polar for wing in listed], dtype)
    lines = inputs.whole_number("rows", rows, 1) + 1
    nodes = lines * sum((wing.panels[1] + 1) * (1 + wing.mirror) for wing in listed)
    require_memory(f"rows is {lines - 1:,}, so the wake has {nodes:,} nodes", BYTES_PER_NODE * nodes, "Give fewer rows")
    started = _start(listed, read(motions, dtype), flow.time, viscosity, lone_blades(listed))
    panels, edge, poses, wake, radius, placed, airfoils, hubs = started
    require_apart(placed)
    warn_of_shapes(placed, airfoils)
    if core_radius is not None:
        radius = inputs.scalar("core_radius", core_radius, "positive", dtype)
        edge = replaced(edge, core=inputs.on_device(np.ones(edge.width, dtype)))
    state = Flight(
        Vortons.empty(dtype, (100 * edge.width if vortons else 1) if capacity is None else capacity),
        wake.replace(count=inputs.known_count(edge.width)).resize(lines * edge.width),
        panels,
        edge,
        poses,
        flow.time,
        radius,
        inputs.scalar("reach", reach, "positive", dtype, infinite=True),
        bool(vortons),
        motions,
        inputs.scalar("row_time", 0.0, dtype=dtype),
        poses.placement,
        airfoils,
        hubs,
    )
    state.require_runnable(flow, None)
    return state


@compiled
def _start(
    wings: tuple[Wing, ...], motions: Motions, time: Array, viscosity: Array | None, lone: tuple[tuple[int, ...], ...]
) -> tuple[Panels, TrailingEdge, Poses, Wake, Array, Panels, Airfoils | None, Hubs | None]:
    hubs = Hubs.of(wings)
    poses = Poses.at(motions, time, hubs)
    panels, edge, airfoils = lattice_of(wings, poses.placement, viscosity, lone)
    placed = poses.placed(panels)
    system = systems_of(placed, edge, rotor_numbers(wings))
    radius, edge = with_usual_cores(panels, edge, system)
    airfoils = None if airfoils is None else replaced(airfoils, system=system)
    return panels, edge, poses, Wake.through(edge.nodes(placed)), radius, placed, airfoils, hubs
