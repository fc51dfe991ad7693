"""The total head B = p + u²/2, from which both the pressure in the fluid and that on a body follow.

B obeys ∇²B = ∇·(v × ω), where v is the velocity of the vorticity, and has no gradient along the normal of a wall or a
body. So the pressure of an unsteady flow needs no derivative in time.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot, norm
from jaxvortex.flow.background import FixedInTime
from jaxvortex.flow.domains import FreeSpace
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.induction import induced
from jaxvortex.flow.laws import Pair, summing_to
from jaxvortex.flow.motion import summed_rates
from jaxvortex.flow.velocity import curl
from jaxvortex.jax_tools import compiled
from jaxvortex.state.elements import Elements
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Vector
from jaxvortex.surfaces.measures import place_text

SHEARED = 0.1
"""A background has vorticity if that is over this share of its gradient. The tail of a distant core stays below it."""
PIECES, PATH_TOLERANCE = 8, 1e-3
"""An unsteady background is integrated in this many pieces. One piece fewer may change the result by this share."""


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
    rows = {"position": position, "strength": jnp.cross(speed, strength), "core_radius": acting.core_radius}
    return Summed(Vortons.from_fields(rows | {"count": acting.count}), demands)


def outer_head(lamb: Vortons, flow: Flow, points: Float[Array, "n 3"], origin: Float[Array, "3"]) -> Summed:
    """The head above that of the free stream, before any body's reaction. A background's is zero at the origin."""
    # A Lamb vector is not mirrored as vorticity is. So its image's share is taken as its own at the mirrored point.
    places = [jnp.stack([*place], axis=1) for place, _ in flow.domain.images(Vector(*points.T), Vector(*points.T))]
    unmirrored = flow if flow.domain.period is not None else eqx.tree_at(lambda old: old.domain, flow, FreeSpace())
    (heads,), demands = induced(_head_law, (2,), lamb, unmirrored.induction, jnp.concatenate(places))
    head = heads[:, 0].reshape(len(places), -1).sum(axis=0)
    is_unsteady = flow.background is not None and flow.background.clock is not None
    return Summed(head - _potential_rate(flow, points, origin)[0] if is_unsteady else head, demands)


def unless_unknown(result: Any, flow: Flow, points: Float[Array, "n 3"]) -> Any:
    """The result, unless the background's pressure at the points is not known. That is an error, or NaN if traced."""
    if flow.background is None:
        return result
    is_sheared, is_rough = _doubts(flow, points)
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
def _doubts(flow: Any, points: Array) -> tuple[Array, Array]:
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
