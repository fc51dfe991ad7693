"""Straight lines as a source, for wings and `cores.Straight`: the exact law of one line, and its sum over many."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar
from numpy.polynomial.legendre import leggauss

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot, norm
from jaxvortex.flow.cores import RosenheadMoore
from jaxvortex.flow.discretisation import Discretisation
from jaxvortex.flow.domains import Domain
from jaxvortex.flow.induction import Induction, rescaled, with_images
from jaxvortex.flow.laws import Law, Pair, curl_law, gradient_law, potential_law, velocity_law
from jaxvortex.flow.sources import FALLOFF, Points, Source
from jaxvortex.state.conversion import gauss_vortons
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Kernel, Side, Vector, nearby_sum, reciprocal, rsqrt_or_zero, sqrt_or_zero

GAUSS_POINTS = 4
"""The number of points that stand for a line in a fast sum. It is even, so none is at the middle, where users probe."""


class Line(NamedTuple):
    """One segment as a pair function sees it, or many in arrays."""

    side: Any
    circulation: Any
    radius: Any
    blur: Any
    """The segment's length, times the distance within which round-off hides whether a point lies on it."""


class Lines(NamedTuple):
    base: Float[Array, "n 3"]
    top: Float[Array, "n 3"]
    circulation: Float[Array, " n"]
    radius: Float[Array, " n"]
    count: ArrayLike  # type: ignore[assignment]

    def with_images(self, domain: Domain) -> "Lines":
        """Each segment is followed by its images, so that the live segments still come first."""
        rest = self.top - self.base, self.radius
        bases, tops = (with_images(domain, Side(end, rest, self.count)) for end in (self.base, self.top))
        if len(bases.points) == len(self.base):
            return self
        (strength, radius), copies = bases.rest, len(bases.points) // len(self.base)
        sense = jnp.sign(lax.stop_gradient(dot(strength, tops.points - bases.points)))
        return Lines(bases.points, tops.points, jnp.repeat(self.circulation, copies) * sense, radius, bases.count)

    def as_sources(self) -> Side:
        side, size = self.top - self.base, jnp.maximum(jnp.abs(self.base), jnp.abs(self.top)).max(axis=1)
        blur = lax.stop_gradient(16 * float(jnp.finfo(side.dtype).eps) * size * norm(side))
        return Side(self.base, Line(side, self.circulation, self.radius, blur), self.count)


def line_velocity(start: Vector, line: Line) -> Vector:
    """4π times the velocity at `start` from the segment's base."""
    end, swirl, core = start - line.side, line.side.cross(start), line.radius**2
    first, second = rsqrt_or_zero(start.dot(start) + core), rsqrt_or_zero(end.dot(end) + core)
    along, across = start.dot(end) + core, swirl.dot(swirl) + core * line.side.dot(line.side)
    both = first * second
    is_beside, is_on = along < 0, (across <= line.blur**2) & (along <= line.blur)
    # The factor is (first + second) · both / (1 + cos). Beside the segment 1 + cos cancels, and sin² takes its place.
    widening = 1 + jnp.where(is_beside, -along, along) * both
    above, below = jnp.where(is_beside, widening, both), jnp.where(is_beside, across * both, widening)
    return swirl * (line.circulation * (first + second) * above * reciprocal(jnp.where(is_on, jnp.inf, below)))


def elbow_velocity(start: Vector, elbow: tuple[Line, Line]) -> Vector:
    """`line_velocity` for two segments in a row, and faster, for a core that is not far thinner than they are long.

    In a sum by this law, every second line must go on from the one before.
    """
    (first, second), middle = elbow, start - elbow[0].side
    before, between, after = (jnp.sqrt(r.dot(r) + first.radius**2) for r in (start, middle, middle - second.side))
    paths = before + between, between + after
    below = [
        end * (path * path - line.side.dot(line.side))
        for end, path, line in zip((before, after), paths, elbow, strict=True)
    ]
    if between.dtype == np.float64:  # One division serves both. In float32 its derivative would leave the range.
        shared = reciprocal(between * below[0] * below[1])
        inverses = shared * below[1], shared * below[0]
    else:
        inverses = reciprocal(between * below[0]), reciprocal(between * below[1])
    one, other = (
        line.side * (2 * line.circulation) * (p * i) for line, p, i in zip(elbow, paths, inverses, strict=True)
    )
    return (one + other).cross(middle)


def _as_elbows(lines: Lines, domain: Domain) -> Side:
    first, second = (
        Lines._make((*(rows[k::2] for rows in lines[:4]), jnp.asarray(lines.count) // 2))
        .with_images(domain)
        .as_sources()
        for k in (0, 1)
    )
    return first._replace(rest=(first.rest, second.rest))


Velocity = Callable[[Vector], Vector]
Summand = Callable[[Velocity, Vector, Any], tuple[Any, ...]]
"""What is summed. It is given one segment's velocity as a function of position, a target, and what that carries."""


def speed(velocity: Velocity, point: Vector, _: None) -> tuple[Vector]:
    return (velocity(point),)


def speed_and_stretching(velocity: Velocity, point: Vector, strength: Vector) -> tuple[Vector, Vector]:
    return jax.jvp(velocity, (point,), (strength,))


def gradient(velocity: Velocity, point: Vector, _: None) -> tuple[tuple[Vector, ...]]:
    axes = (Vector(*(jnp.full_like(point.x, i == k) for i in range(3))) for k in range(3))
    return (tuple(jax.jvp(velocity, (point,), (axis,))[1] for axis in axes),)


def curl(velocity: Velocity, point: Vector, _: None) -> tuple[Vector]:
    ((dx, dy, dz),) = gradient(velocity, point, None)
    return (Vector(dy.z - dz.y, dz.x - dx.z, dx.y - dy.x),)


SUMMANDS: dict[Law, Summand] = {potential_law: speed, velocity_law: speed, gradient_law: gradient, curl_law: curl}


def induced_by_lines(
    summand: Summand,
    falloffs: tuple[int, ...],
    lines: Lines,
    induction: Induction,
    targets: Side,
    *,
    law: Callable[[Vector, Any], Vector] = line_velocity,
    reach: Scalar | None = None,
) -> tuple[Any, ...]:
    """The exact sum over all pairs, or over the pairs within `reach` of a segment's base."""
    (_, domain, summation), unit = rescaled(
        induction._replace(core=RosenheadMoore()), lines.base, lines.radius, lines.count
    )
    base, top, radius, points, limit = unit.scaled((lines.base, lines.top, lines.radius, targets.points, reach))
    lines, targets = Lines(base, top, lines.circulation, radius, lines.count), targets._replace(points=points)

    def function(target: tuple[Vector, Any], source: tuple[Vector, Line]) -> tuple[Any, ...]:
        def from_image(start: Vector) -> tuple[Any, ...]:
            values = summand(lambda at: law(at, source[1]), start, target[1])
            if limit is None:
                return values
            return jax.tree.map(lambda value: jnp.where(start.dot(start) <= limit**2, value, 0), values)

        return reduce(partial(jax.tree.map, jnp.add), map(from_image, _near_images(domain, target[0], *source)))

    kernel = Kernel(function, jnp.array(jnp.inf) if limit is None else limit, domain.period)
    sources = _as_elbows(lines, domain) if law is elbow_velocity else lines.with_images(domain).as_sources()
    sums = nearby_sum(summation.exact() if limit is None else summation, kernel, targets, sources)
    return unit.totals(sums, falloffs)


def _near_images(domain: Any, target: Vector, base: Vector, line: Line) -> list[Vector]:
    """The vectors to a target from a line's nearest image and, in a row, from the two beside it."""
    if (axis := domain.row_axis) is None:
        return [domain.separation(target, base)]
    start = domain.separation(target, base + line.side * 0.5) + line.side * 0.5
    period = Vector(*(side if k == axis else jnp.zeros_like(side) for k, side in enumerate(jnp.unstack(domain.period))))
    return [start, start - period, start + period]


class StraightLines(Source):
    """Lines with the Rosenhead–Moore core, whatever the flow's core is. Their field is exact at any distance."""

    lines: Lines
    energy_radius: Float[Array, " n"] | None = None
    """The least core radius in the vector potential, since a line without a core has an infinite energy."""

    def as_points(self) -> Vortons:
        return gauss_vortons(*self.lines, GAUSS_POINTS)

    def field(self, law: Law, induction: Induction, points: Array, count: ArrayLike | None = None) -> Summed:
        lines, exact = self.lines, _line_potential if law is potential_law else line_velocity
        if law is potential_law and self.energy_radius is not None:
            lines = lines._replace(radius=jnp.maximum(lines.radius, self.energy_radius))
        induction = inputs.cast_floats(induction._replace(core=RosenheadMoore()), lines.base.dtype)
        induction = induction.for_sizes(len(points), len(lines.base))
        targets = Side(points, None, len(points) if count is None else count)
        summed = SUMMANDS[law], (FALLOFF[law],), lines, induction, targets
        if not induction.summation.interpolates and induction.domain.row_axis is None:
            return Summed(induced_by_lines(*summed, law=exact)[0], ())

        # A fast sum and a row of images know only points. Near a line, the exact law takes their place.
        far, demands = Points(gauss_vortons(*lines, GAUSS_POINTS)).field(law, induction, points, count)
        lengths = 1 + getattr(induction.summation, "tolerance", 1e-6) ** (-1 / (2 * GAUSS_POINTS)) / 2
        of_point = potential_law if law is potential_law else velocity_law
        near = induced_by_lines(*summed, law=_beyond_points(exact, of_point), reach=lengths * _longest(lines))
        return Summed(jax.tree.map(jnp.add, far, near[0]), demands)


class Straight(RosenheadMoore, Discretisation):
    """The Rosenhead–Moore core, integrated exactly along each segment. With a radius of 0 that is the classical law.

    `velocity`, its derivatives and the motion are then those of the polygon, however near. Without a radius, a segment
    does not act on a point that lies on it. Integrals such as `energy` still go by the flow's `gauss_points`.
    """

    acts_as_lines: ClassVar[bool] = True

    def sources(self, state: Elements, gauss_points: int) -> tuple[Source, ...]:
        points = Points(self.quadrature_sources(state, gauss_points))
        if not isinstance(state, Segments):
            return (points,)
        lines = Lines(state.base, state.top, state.circulation, state.core_radius, state.count)
        return (_Polygon(points.elements, StraightLines(lines)),)


class _Polygon(Points):
    """Segments with the exact velocity of straight lines, and the integrals of their Gauss points."""

    exact: StraightLines

    def field(self, law: Law, induction: Induction, points: Array, count: ArrayLike | None = None) -> Summed:
        source = Points(self.elements) if law is potential_law else self.exact
        return source.field(law, induction, points, count)


def _longest(lines: Lines) -> Scalar:
    is_live = jnp.arange(len(lines.base), dtype=jnp.int32) < lines.count
    return jnp.where(is_live, jnp.linalg.norm(lax.stop_gradient(lines.top - lines.base), axis=1), 0).max()


def _line_potential(start: Vector, line: Line) -> Vector:
    """4π times the vector potential at `start` from the line's base."""
    end, core, square = start - line.side, line.radius**2, line.side.dot(line.side)
    path, length = sqrt_or_zero(start.dot(start) + core) + sqrt_or_zero(end.dot(end) + core), sqrt_or_zero(square)
    excess = jnp.where(path > length, path - length, jnp.inf)  # A line without a core does not act on itself.
    return line.side * (line.circulation * rsqrt_or_zero(square) * jnp.log(1 + 2 * length / excess))


def _beyond_points(of_line: Callable[[Vector, Line], Vector], of_point: Law) -> Callable[[Vector, Line], Vector]:
    """The law for what a line induces beyond what its Gauss points do."""

    def law(start: Vector, line: Line) -> Vector:
        def of_gauss_point(place: float, weight: float) -> Vector:
            separation, strength = start - line.side * ((1 + place) / 2), line.side * (line.circulation * (weight / 2))
            return of_point(Pair(RosenheadMoore(), separation, strength, line.radius, None))[0]

        points = map(of_gauss_point, *(row.tolist() for row in leggauss(GAUSS_POINTS)))
        return reduce(Vector.__sub__, points, of_line(start, line))

    return law
