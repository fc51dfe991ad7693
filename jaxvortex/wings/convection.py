"""How the vortex lattice moves a free wake: its nodes, and the vortons that came of it."""

from jaxtyping import Array, ArrayLike

from jaxvortex.base.demands import Summed
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.laws import gradient_law, velocity_law
from jaxvortex.flow.lines import StraightLines
from jaxvortex.flow.motion import stretched, vortons_in
from jaxvortex.flow.straight import Lines, elbow_velocity, induced_by_lines, speed, speed_and_stretching
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Side
from jaxvortex.wings.wake import VortexLattice


def node_velocity(lattice: VortexLattice, flow: Flow, points: Array, count: ArrayLike) -> Summed:
    """The velocity that the lattice induces at the first `count` points."""
    if _is_fast_sum(lines := lattice.lines(), flow, len(points)):
        return StraightLines(lines).field(velocity_law, flow, points, count)
    return Summed(
        induced_by_lines(speed, (2,), lattice.elbows(), flow, Side(points, None, count), law=elbow_velocity)[0], ()
    )


def vorton_rates(lattice: VortexLattice, flow: Flow, vortons: Vortons) -> Summed:
    """The share of the vortons' rates that is due to the lattice."""
    if _is_fast_sum(lines := lattice.lines(), flow, vortons.capacity):
        velocity, demands = node_velocity(lattice, flow, vortons.position, vortons.count)
        columns, more = StraightLines(lines).field(gradient_law, flow, vortons.position, vortons.count)
        # The transposed form holds only for the velocity that the vortons themselves induce.
        stretching = vortons.masked(stretched("classical", columns, vortons.masked(vortons.strength)))
        return Summed(vortons_in(flow, vortons, vortons.masked(velocity), stretching), demands + more)
    targets = Side(vortons.position, vortons.strength, vortons.count)
    sums = induced_by_lines(speed_and_stretching, (2, 3), lattice.elbows(), flow, targets, law=elbow_velocity)
    return Summed(vortons_in(flow, vortons, *sums), ())


def _is_fast_sum(lines: Lines, flow: Flow, targets: int) -> bool:
    """The direct sum has a cheaper law for lines with cores, and gives velocity and stretching in one pass."""
    return flow.for_sizes(targets, len(lines.base)).summation.interpolates
