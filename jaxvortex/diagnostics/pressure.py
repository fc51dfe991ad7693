"""The pressure in the fluid, from the total head B = p + u²/2. The pressure on a body follows from B too.

B obeys ∇²B = ∇·(v × ω), where v is the velocity of the vorticity, and has no gradient along the normal of a wall or a
body. So the pressure of an unsteady flow needs no derivative in time.
"""

from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot, norm, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.diagnostics.integrals import summed_energy
from jaxvortex.flow.background import FixedInTime
from jaxvortex.flow.cores import Core
from jaxvortex.flow.domains import FreeSpace
from jaxvortex.flow.flow import Flow, require_state_and_flow
from jaxvortex.flow.induction import induced
from jaxvortex.flow.laws import Pair, potential_law, summing_to
from jaxvortex.flow.motion import summed_rates
from jaxvortex.flow.probes import at_probes
from jaxvortex.flow.velocity import curl, velocity_at
from jaxvortex.jax_tools import compiled, replaced
from jaxvortex.state.base import State
from jaxvortex.state.elements import Elements
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Vector
from jaxvortex.surfaces.measures import place_text

SHEARED = 0.1
"""A background has vorticity if that is over this share of its gradient. The tail of a distant core stays below it."""
PIECES, PATH_TOLERANCE = 8, 1e-3
"""An unsteady background is integrated in this many pieces. One piece fewer may change the result by this share."""


def pressure(state: State, flow: Flow, points: Numbers) -> Float[Array, "*points"]:
    """The pressure at `points`, of shape (..., 3), per unit density and above that far away.

    The pressure is that of the unsteady flow of `Vortons` or `Segments`: in free space, beside a `Wall` or a `Body`,
    or in a `Periodic` domain with all images. In a box of three sides its mean is zero. On a body it is
    `surface_pressure`, and inside a body or behind a wall it is NaN. A background must have no vorticity, and leaves
    the constant undetermined.

    Inside a core that one row of elements stands for, the result is exact on the axis and approximate around it. The
    suction of a `Thin` or `Singular` core is not resolved, so keep the points a segment's length away from one.

    The forces of operators are not included. So the result does not hold near the body of a `NoSlip`. Fixed elements
    must not change in time.
    """
    elements: Any = state.active_part() if isinstance(state, State) else state
    if isinstance(elements, State) and elements is not elements.elements:
        raise TypeError(
            f"pressure is for Vortons and Segments, but the state is a {type(elements).__name__}, whose wings or wall "
            "exert a force on the fluid that it does not know of. For the force on wings, use jv.loads."
        )
    require_state_and_flow(elements, flow)
    if flow.domain.period is not None and flow.domain.proportions is None and flow.domain.row_axis is None:
        raise ValueError(
            "flow.domain is a Periodic box with the nearest images alone, whose velocity belongs to no pressure. Give "
            'jv.Periodic(size, images="all").'
        )
    inputs.require_points_fit(points, _numbers_per_point(flow), elements.dtype)
    found = at_probes(_pressure, elements, flow, points)
    return check_background(found, flow, inputs.points("points", points, elements.dtype).reshape(-1, 3))


def _numbers_per_point(flow: Flow) -> int:
    """What XLA holds for each point, as measured on a CPU for millions of them."""
    numbers = 16 if isinstance(flow.domain, FreeSpace) else 32
    if flow.domain.period is not None or flow.summation.interpolates:
        numbers += 32
    if flow.background is not None:
        numbers += 8 if flow.background.clock is None else 48
    return numbers


@compiled
def _pressure(state: Elements, flow: Flow, points: Array) -> Summed:
    flow = inputs.cast_floats(flow, state.dtype)
    (lamb, for_rates), origin = lamb_vectors(state, flow), flow.domain.origin(state.dtype)

    def head_gradient(at: Array) -> Summed:
        _, along, demands = jax.linearize(lambda x: outer_head(lamb, flow, x, origin), at, has_aux=True)
        directions = jnp.broadcast_to(jnp.eye(3, dtype=at.dtype)[:, None], (3, *at.shape))
        return Summed(jax.vmap(along, out_axes=1)(directions), demands)

    def in_fluid(at: Array) -> Summed:
        # A body turns the head's gradient aside just as it would a stream.
        reaction = flow.domain.reaction(head_gradient, flow.summation)
        (head, for_head), (speed, for_speed) = outer_head(lamb, flow, at, origin), velocity_at(state, flow, at)
        suction, for_suction = _suction_of_cores(state, flow, at)
        value = head + reaction.potential(at) + (dot(flow.freestream, flow.freestream) - dot(speed, speed)) / 2
        return Summed(value - suction, for_head + for_speed + for_suction + reaction.demands)

    value, demands = flow.domain.pressure(in_fluid, state, flow, points)
    if (box := flow.domain.period) is None or not flow.domain.is_box:
        return Summed(value, for_rates + demands)
    energy, for_energy = _whole_energy(state, flow)
    return Summed(value + energy / box.prod(), for_rates + demands + for_energy)


def _with_fixed(state: Elements, flow: Flow) -> list[Elements]:
    return [part for part in (state, flow.fixed_elements(state.dtype)) if part is not None]


def _whole_energy(state: Elements, flow: Flow) -> Summed:
    """The kinetic energy with that of the fixed elements, which `energy` leaves out."""
    parts = _with_fixed(state, flow)
    pairs = [pair for fixed in parts[1:] for pair in product(state.sources(flow), fixed.sources(flow))]
    mutual = [first.against(second, potential_law, flow.induction) for first, second in pairs]
    return Summed.total([summed_energy(part, flow) for part in parts] + mutual)


def _suction_of_cores(state: Elements, flow: Flow, points: Array) -> Summed:
    """The fall of pressure from the swirl within each core, which the velocities of the elements do not show.

    The derivative of the vector potential by the core radius has the units of a velocity, and lives in the cores
    alone. Its square is scaled to be exact on the axis of a straight row of elements. Where many elements resolve a
    vortex, the term vanishes with the order of the core.
    """
    change, demands = Summed.total([_potential_by_radius(part, flow, points) for part in _with_fixed(state, flow)])
    return Summed(_depth_factor(flow.core, state.dtype) * dot(change, change), demands)


def _potential_by_radius(state: Elements, flow: Flow, points: Array) -> Summed:
    acting = flow.quadrature(state)
    radius = acting.masked(acting.core_radius)

    def potential(radii: Array) -> Summed:
        return induced(potential_law, (1,), acting.replace(core_radius=radii), flow.induction, points)

    _, (change,), demands = jax.jvp(potential, (radius,), ((radius > 0).astype(radius.dtype),), has_aux=True)
    return Summed(change, demands)


def _depth_factor(core: Core, dtype: np.dtype) -> Scalar:
    """For a straight row of elements, ∫u²/r dr over the square of ∂ψ/∂σ on its axis."""
    step, one = 0.25, jnp.ones((), dtype)
    r = jnp.asarray(np.exp(np.arange(-10, 7, step)), dtype)  # The trapezoidal rule in ln r, for both r and z.
    factors = jax.vmap(core.velocity_factor, (0, None))((r[:, None] ** 2 + r[None] ** 2).ravel(), one)
    swirl = r * step * (factors.reshape(len(r), -1) * r[None]).sum(axis=1)
    slopes = jax.vmap(lambda z: jax.jvp(lambda radius: core.green(z * z, radius), (one,), (one,))[1])(r)
    return ratio(step * (swirl**2).sum(), (step * (slopes * r).sum()) ** 2)


def lamb_vectors(state: Elements, flow: Flow) -> Summed:
    """The points that the state acts from, as vortons whose strength is v × a."""
    if isinstance(flow.fixed, FixedInTime):
        raise ValueError(
            "flow.fixed changes in time, which takes a force on the fluid that the pressure does not know of. For the "
            "pressure while those strengths are steady, give the fixed elements themselves."
        )
    rates, demands = summed_rates(state, flow)

    def sources(coordinates: Any) -> tuple[Array, Array]:
        return flow.quadrature(state.with_coordinates(coordinates)).as_sources()

    (position, strength), (speed, _) = jax.jvp(sources, (state.coordinates,), (rates,))
    acting = flow.quadrature(state)
    return Summed(Vortons.unchecked(position, jnp.cross(speed, strength), acting.core_radius, acting.count), demands)


def outer_head(lamb: Vortons, flow: Flow, points: Float[Array, "n 3"], origin: Float[Array, "3"]) -> Summed:
    """The head above that of the free stream, before any body's reaction. A background's is zero at the origin."""
    # A Lamb vector is not mirrored as vorticity is. So its image's share is taken as its own at the mirrored point.
    places = [jnp.stack([*place], axis=1) for place, _ in flow.domain.images(Vector(*points.T), Vector(*points.T))]
    unmirrored = replaced(
        flow, domain=FreeSpace() if flow.domain.period is None else replaced(flow.domain, within=FreeSpace())
    )
    (heads,), demands = induced(_head_law, (2,), lamb, unmirrored.induction, jnp.concatenate(places))
    head = heads[:, 0].reshape(len(places), -1).sum(axis=0)
    is_unsteady = flow.background is not None and flow.background.clock is not None
    return Summed(head - _potential_rate(flow, points, origin)[0] if is_unsteady else head, demands)


def check_background(result: Any, flow: Flow, points: Float[Array, "n 3"]) -> Any:
    """The result, unless the background's pressure at the points is not known. That is an error, or NaN if traced."""
    if flow.background is None:
        return result
    is_sheared, is_rough = _background_faults(flow, points)
    if inputs.is_traced((is_sheared, is_rough)):
        return jax.tree.map(lambda value: jnp.where(is_sheared | is_rough, jnp.nan, value), result)
    if is_sheared:
        raise ValueError(
            "the flow's background has vorticity, so Bernoulli's law does not give its pressure. Give a background "
            "without vorticity, or make that vorticity part of the state."
        )
    if is_rough:
        raise ValueError(
            "the flow's unsteady background is singular, or has many waves, on a straight line to a point from "
            f"{place_text(np.asarray(flow.domain.origin(points.dtype)))}, where its potential is taken as zero. Its "
            "pressure is an integral along that line. Shift the coordinates so that the line is short and clear."
        )
    return result


@compiled
def _background_faults(flow: Any, points: Array) -> tuple[Array, Array]:
    """Whether the background has vorticity at the points, and whether the integral for its ∂φ/∂t is unresolved."""
    gradient = jax.lax.stop_gradient(flow.background.gradient(points))
    is_sheared = norm(curl(gradient)).max(initial=0) > SHEARED * jnp.abs(gradient).max(initial=0)
    if flow.background.clock is None:
        return is_sheared, jnp.zeros((), bool)
    origin = flow.domain.origin(points.dtype)
    (fine, size), (coarse, _) = (_potential_rate(flow, points, origin, pieces) for pieces in (PIECES, PIECES - 1))
    return is_sheared, ~(jnp.abs(fine - coarse) <= PATH_TOLERANCE * size).all()


@summing_to(lambda psi: (Vector(*[-(psi.derivative(0).x + psi.derivative(1).y + psi.derivative(2).z)] * 3),))
def _head_law(pair: Pair) -> tuple[Vector]:
    """B = −∇·ψ, in each component of a vector, since the fast sums take only vectors."""
    head = pair.strength.dot(pair.separation) * pair.core.velocity_factor(pair.distance_squared, pair.radius)
    return (Vector(head, head, head),)


def _potential_rate(flow: Any, points: Array, origin: Array, pieces: int = PIECES) -> tuple[Array, Array]:
    """∂φ/∂t of the background, along straight lines from the origin, and the size of the terms that sum to it."""
    nodes, weights = (jnp.asarray(row, points.dtype) for row in np.polynomial.legendre.leggauss(12))
    paths, time = (points - origin[None])[None] / pieces, flow.background.time

    def over_piece(number: Array) -> Array:
        along = (origin[None, None] + (number + (nodes[:, None, None] + 1) / 2) * paths).reshape(-1, 3)
        _, change = jax.jvp(lambda time: flow.at(time).background.velocity(along), (time,), (jnp.ones_like(time),))
        change = weights[:, None, None] / 2 * change.reshape(len(nodes), -1, 3)
        return jnp.stack([dot(change, paths), norm(change) * norm(paths)]).sum(axis=1)

    rate, size = jax.lax.map(over_piece, jnp.arange(pieces, dtype=points.dtype)).sum(axis=0)
    return rate, size
