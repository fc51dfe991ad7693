"""The wake as a lattice: how it is shed, and how it moves its own nodes and the vortons that came of it.

Its lines of nodes lie behind the trailing edge, the newest first, with rings between them.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.base.buffer import SCALAR, VECTOR, Buffer
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.laws import gradient_law, velocity_law
from jaxvortex.flow.lines import Lines, StraightLines, elbow_velocity, induced_by_lines, speed, speed_and_stretching
from jaxvortex.flow.motion import stretched, vortons_in
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Side
from jaxvortex.wings.panels import Panels, TrailingEdge

SPREAD = 0.05
"""As the wings feel the wake, its core radius is at most this share of the distance that it has travelled. A wing needs
a sharp wake at its own trailing edge, whereas a tail or the next blade may cut through the wake."""
SHORT_STEP = 0.5
"""A step that is shorter than this share of the newest row's time sheds only part of a row."""


class Wake(Buffer):
    """A line has a slot for each node of the trailing edge. The rings before the first line are the wings' last."""

    position: Float[Array, "capacity 3"]
    circulation: Float[Array, " capacity"]
    """The circulation of the ring downstream and to the right of each node. The last line's rings have left it."""
    travelled: Float[Array, " capacity"]

    layout: ClassVar = {"position": VECTOR, "circulation": SCALAR, "travelled": SCALAR}

    @classmethod
    def through(cls, position: Array, travelled: Array | None = None) -> "Wake":
        zeros = jnp.zeros_like(position[:, 0])
        rows = {"position": position, "circulation": zeros, "travelled": zeros if travelled is None else travelled}
        return cls.from_fields(rows | {"count": jnp.int32(len(position))})


class VortexLattice(NamedTuple):
    """The wings where they are, with their wake."""

    panels: Panels
    edge: TrailingEdge
    wake: Wake
    core_radius: Scalar
    """The least of the cores."""

    @property
    def node_cores(self) -> Float[Array, " nodes"]:
        return self.core_radius * (
            jnp.ones(self.edge.width, self.wake.dtype) if self.edge.core is None else self.edge.core
        )

    @property
    def cores(self) -> Float[Array, " lines"]:
        """The core radius with which each of the `lines` moves the wake."""
        of_strips = jnp.zeros_like(self.panels.chord).at[self.edge.beside].set(self.node_cores)
        return self.of_each_line(of_strips[self.panels.last])

    def of_each_line(self, of_rings: Array) -> Float[Array, " lines"]:
        """For each of the `lines`, the value of the ring that it belongs to or trails from."""
        free = jnp.tile(jnp.repeat(of_rings[self.edge.beside], 2), self.wake.capacity // self.edge.width)
        return jnp.concatenate([jnp.tile(of_rings, 3), free])

    def bound(self) -> tuple[Array, Array, Array]:
        """The base, top and circulation of each ring's front, then of its left side, and then of its right."""
        rings, own = self.panels, self.panels.circulation
        return (
            jnp.concatenate([rings.front_left, rings.front_left, rings.front_right]),
            jnp.concatenate([rings.front_right, rings.rear_left, rings.rear_right]),
            jnp.concatenate([own - jnp.where(rings.ahead < 0, 0, own[rings.ahead]), -own, own]),
        )

    def lines(self, *, on_wings: bool = False) -> Lines:
        """All segments, with the cores that move the wake, or those that the wings feel.

        The segments are sides of closed rings, and none lies on the trailing edge: Kelvin's and Kutta's conditions.
        Each node of the wake has the segment that leads to it, and the segment to its right.
        """
        wake, bound = self.wake, self.bound()

        def ahead(first: Array, rows: Array) -> Array:
            return jnp.concatenate([first, rows[: -self.edge.width]])

        def with_free(of_wings: Array, trailing: Array, shed: Array) -> Array:
            return jnp.concatenate([of_wings, jnp.stack([trailing, shed], axis=1).reshape(-1, *shed.shape[1:])])

        before = ahead(self.edge.circulation(self.panels.circulation), wake.circulation)
        radius = self.cores
        if on_wings:
            grown = SPREAD * ahead(jnp.zeros(self.edge.width, before.dtype), wake.travelled)
            radius = jnp.minimum(radius, with_free(jnp.zeros_like(bound[2]), grown, grown))
        return Lines(
            with_free(bound[0], ahead(self.edge.nodes(self.panels), wake.position), wake.position),
            with_free(bound[1], wake.position, jnp.roll(wake.position, -1, axis=0)),
            with_free(bound[2], jnp.roll(before, 1) - before, wake.circulation - before),
            radius,
            len(bound[2]) + 2 * wake.count,
        )

    def elbows(self) -> Lines:
        """`lines` in pairs that share a node, as the wake's do already. Each bound segment gets an empty partner."""
        lines, bound = self.lines(), 3 * self.panels.capacity
        partners = lines.top, lines.top, jnp.zeros_like(lines.circulation), lines.radius

        def paired(own: Array, partner: Array) -> Array:
            pairs = jnp.stack([own[:bound], partner[:bound]], axis=1)
            return jnp.concatenate([pairs.reshape(-1, *own.shape[1:]), own[bound:]])

        return Lines._make((*map(paired, lines[:4], partners), lines.count + bound))


def row_share(dt: Scalar, row_time: Scalar) -> Scalar:
    """The share of a row that a step sheds. It falls to zero with the step, so that a sliver changes nothing."""
    return jnp.where(dt < SHORT_STEP * row_time, ratio(dt, SHORT_STEP * row_time), 1)


def with_new_line(moved: VortexLattice, drift: Array, share: Scalar) -> tuple[Wake, Vortons]:
    """The wake after a step in which the air passed the trailing edge by `drift`, and the row that no longer fits.

    The new line lies a quarter of the way along the drift, as the vortex of a panel does, and the other lines each move
    back by one slot. With a `share` below 1 they move by that part of a slot, so the wake is interpolated.
    """
    wake, edge, width = moved.wake, moved.edge, moved.edge.width
    is_full, slot = wake.count == wake.capacity, jnp.arange(wake.capacity + width, dtype=jnp.int32)

    def shifted(new: Array, old: Array, is_held: Array) -> Array:
        whole = jnp.concatenate([new, old])
        return whole + (1 - share) * (whole[jnp.where(is_held, slot, slot + width)] - whole)

    is_last = slot >= wake.count
    position = shifted(edge.nodes(moved.panels) + drift / 4, wake.position, is_last)
    travelled = wake.travelled + jnp.tile(norm(drift), wake.capacity // width)
    travelled = shifted(jnp.zeros_like(drift[:, 0]), travelled, is_last)
    # While the lattice grows, the starting vortex stays whole on its last line.
    is_held = slot >= wake.count - jnp.where(is_full, 0, width)
    circulation = shifted(edge.circulation(moved.panels.circulation), wake.circulation, is_held)

    ends, (ahead, own, behind) = position[-2 * width :].reshape(2, -1, 3), circulation[-3 * width :].reshape(3, -1)
    # A vorton stands between two lines, and takes half of each. The lattice keeps the other half of the front one.
    kept = jnp.where(is_full, own + share * (ahead - own) / 2, own)
    vortons = _as_vortons(ends, own, jnp.stack([own - kept, behind - own]), edge, moved.node_cores)
    circulation = jnp.concatenate([circulation[: -2 * width], kept])
    rows = {"position": position[:-width], "circulation": circulation, "travelled": travelled[:-width]}
    count = jnp.minimum(wake.count + width, wake.capacity)
    return wake.repacked(rows, count), vortons.replace(count=jnp.where(is_full, vortons.count, 0))


def _as_vortons(ends: Array, ring: Array, across: Array, edge: TrailingEdge, least_radius: Array) -> Vortons:
    """A vorton for each trailing segment of a row, with half of the segments `across` its `ends` on either side."""
    sides = jnp.where(edge.ring[None, :, None] < 0, 0, jnp.roll(ends, -1, axis=1) - ends)
    shed, width, along = (across[..., None] * sides).sum(axis=0), norm(sides.mean(axis=0)), ends[1] - ends[0]
    spacing = jnp.maximum(norm(along), jnp.maximum(width, jnp.roll(width, 1)))
    strength = (jnp.roll(ring, 1) - ring)[:, None] * along + (shed + jnp.roll(shed, 1, axis=0)) / 2
    return Vortons.unchecked(ends.mean(axis=0), strength, jnp.maximum(spacing, least_radius))


def node_velocity(lattice: VortexLattice, flow: Flow, points: Array, count: ArrayLike) -> Summed:
    """The velocity that the lattice induces at the first `count` points."""
    if _is_fast_sum(lines := lattice.lines(), flow, len(points)):
        return StraightLines(lines).field(velocity_law, flow.induction, points, count)
    targets = Side(points, None, count)
    return Summed(induced_by_lines(speed, (2,), lattice.elbows(), flow.induction, targets, law=elbow_velocity)[0], ())


def vorton_rates(lattice: VortexLattice, flow: Flow, vortons: Vortons) -> Summed:
    """The share of the vortons' rates that is due to the lattice."""
    if _is_fast_sum(lines := lattice.lines(), flow, vortons.capacity):
        velocity, demands = node_velocity(lattice, flow, vortons.position, vortons.count)
        columns, more = StraightLines(lines).field(gradient_law, flow.induction, vortons.position, vortons.count)
        # The transposed form holds only for the velocity that the vortons themselves induce.
        stretching = vortons.masked(stretched("classical", columns, vortons.masked(vortons.strength)))
        return Summed(vortons_in(flow, vortons, vortons.masked(velocity), stretching), demands + more)
    targets = Side(vortons.position, vortons.strength, vortons.count)
    sums = induced_by_lines(speed_and_stretching, (2, 3), lattice.elbows(), flow.induction, targets, law=elbow_velocity)
    return Summed(vortons_in(flow, vortons, *sums), ())


def _is_fast_sum(lines: Lines, flow: Flow, targets: int) -> bool:
    """The direct sum has a cheaper law for lines with cores, and gives velocity and stretching in one pass."""
    return flow.for_sizes(targets, len(lines.base)).summation.interpolates
