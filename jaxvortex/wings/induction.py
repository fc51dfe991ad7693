"""The wind that wings feel: at the control points of a lattice, and along the chord of each strip of a lifting line.

A strip feels its own system at the quarter chord, as Prandtl has it. By thin-airfoil theory, the wind of its
surroundings counts with the weight √(x / (c − x)) along the chord, whose centre is at three quarters. Two points about
that centre integrate a cubic exactly, where the centre alone would overstate the lift near a wall by a tenth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvortex.flow.cores import RosenheadMoore
from jaxvortex.flow.domains import Wall
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.induction import rescaled
from jaxvortex.flow.laws import velocity_law
from jaxvortex.flow.lines import Lines, induced_by_lines, line_velocity, speed
from jaxvortex.flow.velocity import directly, fixed_field, with_given_flow
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Kernel, Side, Vector, nearby_sum
from jaxvortex.surfaces.panels import by_components
from jaxvortex.wings.panels import Panels
from jaxvortex.wings.polars.strips import Strips
from jaxvortex.wings.poses import Poses
from jaxvortex.wings.wake import VortexLattice

GIVEN_RULE = ((3 - 5**0.5) / 4, (5 - 5**0.5) / 10), ((3 + 5**0.5) / 4, (5 + 5**0.5) / 10)
"""The places, in levers behind the quarter chord, and the weights of Gauss's rule for a given wind."""
TAIL, TAIL_WEIGHT = 1.5, 2 / 3
"""The rear place and its weight for the wind of another airfoil, whose vortex is spread along its own chord.
The front place is the quarter chord."""


class Air(NamedTuple):
    """All but the lattice, as seen from the wings. `wing` is the wing on which each point lies."""

    flow: Flow
    poses: Poses | None = None
    vortons: Vortons | None = None

    def stream(self, points: Array, wing: Array) -> Float[Array, "n 3"]:
        """The free stream, the background and the wings' own motion."""
        own = jnp.zeros_like(points) if self.poses is None else -self.poses.velocity(points, wing)
        return with_given_flow(own, self.flow, points, None)

    def given(self, points: Array, wing: Array) -> Float[Array, "n 3"]:
        """The `stream` with the flow's fixed elements."""
        if self.flow.fixed is None:
            return self.stream(points, wing)
        return self.stream(points, wing) + fixed_field(velocity_law, directly(self.flow), points).value

    def over_chord(self, points: Array, lever: Array, wing: Array) -> Float[Array, "n 3"]:
        """The `given` wind as strips feel it, whose quarter chords are at the points."""
        (near, _), (far, weight) = GIVEN_RULE
        places = jnp.concatenate([points + near * lever, points + far * lever])
        first, second = jnp.split(self.given(places, jnp.tile(wing, 2)), 2)
        return first + weight * (second - first)

    def far_wake(self, points: Array) -> Float[Array, "n 3"]:
        sources = () if self.vortons is None else self.vortons.sources(self.flow)
        fields = (source.field(velocity_law, directly(self.flow).induction, points).value for source in sources)
        return sum(fields, jnp.zeros_like(points))


class Probes(NamedTuple):
    """Points that feel their own system where they are, and all other lines about a `lever` further on."""

    point: Float[Array, "n 3"]
    lever: Float[Array, "n 3"]
    system: Float[Array, " n"]
    facing: Float[Array, " n"]
    """How squarely each faces a wall. The image of a wing that stands on the wall goes on with that wing's own line."""

    @classmethod
    def of(cls, panels: Panels, strips: Strips | None) -> "Probes":
        """One for each ring."""
        system = None if strips is None else strips.airfoils.system
        point, lever = panels.point, jnp.zeros_like(panels.point)
        if strips is not None:
            point, lever = point.at[(ring := strips.airfoils.ring)].set(strips.point), lever.at[ring].set(strips.lever)
        labels = jnp.zeros_like(panels.chord) if system is None else system.astype(panels.dtype)
        return cls(point, lever, labels, panels.normal[:, 2] ** 2)

    def rows(self, ring: Array) -> "Probes":
        return jax.tree.map(lambda rows: rows[ring], self)


def velocity_of(lines: Lines, flow: Flow, points: Array) -> Float[Array, "n 3"]:
    """The velocity at points on the wings. These are few, and their loads need it exactly, so the sum is direct."""
    return induced_by_lines(speed, (2,), lines, flow.induction, Side(points, None, len(points)))[0]


def has_neighbours(strips: Strips | None, flow: Flow) -> bool:
    """Whether a lifting line may feel the lines of another system, or images."""
    return strips is not None and (strips.airfoils.system is not None or isinstance(flow.domain, Wall))


def felt_velocity(lattice: VortexLattice, strips: Strips | None, flow: Flow, probes: Probes) -> Float[Array, "n 3"]:
    """What the lattice and its images induce at the probes."""
    lines = lattice.lines(on_wings=True)
    if not has_neighbours(strips, flow):
        return velocity_of(lines, flow, probes.point)
    assert strips is not None
    (_, _, summation), unit = rescaled(
        flow.induction._replace(core=RosenheadMoore()), lines.base, lines.radius, lines.count
    )
    base, top, radius, point, lever = unit.scaled((lines.base, lines.top, lines.radius, *probes[:2]))
    lines = lines._replace(base=base, top=top, radius=radius)
    sources = _labelled(lines, lattice.of_each_line(Probes.of(lattice.panels, strips).system), flow)
    kernel = Kernel(lambda *pair: (_felt(*pair),), jnp.array(jnp.inf), flow.domain.period)
    targets = Side(point, (lever, *probes[2:]), len(point))
    return unit.totals(nearby_sum(summation.exact(), kernel, targets, sources), (2,))[0]


def _labelled(lines: Lines, system: Array, flow: Flow) -> Side:
    """The lines and their images, each with its system. For an image that is −1 − system."""
    sources = lines.with_images(flow.domain).as_sources()
    labels = jnp.stack([system, -1 - system], axis=1).ravel() if isinstance(flow.domain, Wall) else system
    return sources._replace(rest=(sources.rest, labels))


def _felt(target: tuple[Vector, Any], source: tuple[Vector, Any]) -> Vector:
    (point, (lever, system, facing)), (base, (line, label)) = target, source
    share = jnp.where(label == system, 0, jnp.where(label == -1 - system, facing, 1))
    front, tail = (line_velocity(start, line) for start in (point - base, point - base + lever * TAIL))
    return front + (tail - front) * (TAIL_WEIGHT * share)


def influence_matrix(
    lattice_with: Callable[[Array], VortexLattice],
    strips: Strips | None,
    flow: Flow,
    probes_of_rings: Probes,
    rings: Array,
    directions: Array,
) -> Float[Array, "m n"]:
    """The velocity along a direction at the probes of some rings, for a unit circulation of each ring.

    It has no derivative.
    """
    system, probes = probes_of_rings.system, probes_of_rings.rows(rings)

    def sources(circulation: Array) -> Side:
        lattice = lattice_with(circulation)
        return _labelled(lattice.lines(on_wings=True), lattice.of_each_line(system), flow)

    def of_one(target: tuple[Vector, Any, Vector], source: tuple[Vector, Any]) -> Array:
        base, (line, label) = source
        line = line._replace(circulation=1 / (4 * np.pi))
        if has_neighbours(strips, flow):
            return _felt(target[:2], (base, (line, label))).dot(target[2])
        return line_velocity(target[0] - base, line).dot(target[2])

    nothing = jnp.zeros_like(system)
    _, onto_rings = jax.vjp(lambda given: sources(given).rest[0].circulation, nothing)
    sides = (probes.point, probes[1:], directions), sources(nothing)[:2]
    by_segment = jax.vmap(jax.vmap(of_one, (None, 0)), (0, None))(*by_components(lax.stop_gradient(sides)))
    return lax.stop_gradient(jax.vmap(onto_rings)(by_segment)[0])
