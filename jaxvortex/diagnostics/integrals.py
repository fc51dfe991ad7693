"""Integrals over all the vorticity. Each element counts as its strength a at its position or midpoint x.

With `cores.Thin` they are integrals along the smooth curve.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot, ratio, unit
from jaxvortex.base.guards import guarded
from jaxvortex.diagnostics.gathering import in_one_piece
from jaxvortex.flow.cores import RosenheadMoore
from jaxvortex.flow.domains import Domain
from jaxvortex.flow.flow import Flow, flow_for, measurable, measurable_elements, require_finite_vorticity, require_flow
from jaxvortex.flow.laws import Law, blob_law, potential_law, velocity_law
from jaxvortex.flow.motion import summed_rates
from jaxvortex.flow.velocity import field_at, reaction_to, velocity_at
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import State
from jaxvortex.state.elements import Elements, elements_of
from jaxvortex.state.gaps import sides_of
from jaxvortex.state.lattice import relative_sizes
from jaxvortex.state.segments import Segments
from jaxvortex.summation import Vector


def energy(state: State, flow: Flow) -> Scalar:
    """The kinetic energy per unit density, (1/8π) ΣΣ aᵢ·aⱼ G(r), with the core's own smoothed G ≈ 1/r.

    The terms i = j are included, except for singular elements, where they are infinite. The free stream is not.
    Beside a `Wall`, j runs over the images too, which gives the energy of the fluid above it. With all images of
    a `Periodic` domain, it is the energy in one period. Along one axis that is infinite, and an error, if there is a
    net circulation and no wall. Around a `Body`, it is the energy of the fluid outside.

    The lattice of wings counts with the core radius that moves their wake, as it would otherwise have an infinite
    energy. The tiles of a `BoundaryLayer` add the energy of their velocity, integrated over the layer.
    """
    flow = flow_for(state, flow)
    total = summed_energy(state := measurable(state, flow), flow).checked()
    if flow.domain.row_axis is None:
        return total
    is_infinite = _has_net_strength(state.elements, flow)
    return guarded(is_infinite, _infinite_energy, jnp.where(is_infinite, jnp.inf, total))


def enstrophy(state: Elements, flow: Flow) -> Scalar:
    """∫|ω|² dV, without a factor ½, as ΣΣ aᵢ·aⱼ ζ(r), where ζ is a unit strength spread over its core.

    The core enters once, as in `energy`, which therefore falls at ν × enstrophy as the strengths diffuse.
    """
    state = measurable_elements(state, flow)
    require_finite_vorticity("enstrophy", state, flow)
    return _over_all_pairs(blob_law, state, flow).checked()


def helicity(state: Elements, flow: Flow) -> Scalar:
    """Σ a·u, where u is the velocity that the elements and any images induce, without the free stream.

    Two thin loops add 2Γ₁Γ₂ times their linking number, and each its own Γ² times its writhe.
    """
    return _over_all_pairs(velocity_law, measurable_elements(state, flow), flow).checked()


def impulse(state: State, flow: Flow | None = None) -> Float[Array, "3"]:
    """The linear impulse per unit density, ½ Σ x × a. For a ring it is πR²Γ along the normal.

    Segments count as their polygon or, given a flow with `cores.Thin`, as their smooth curve. Wings count with their
    lattice and their wake, and a `BoundaryLayer` with its tiles. If vortex lines are left open, the strengths do not
    sum to zero, and the impulse depends on the origin.

    For lines that close through a period, it is the impulse of one period, wherever they are cut: Γ b L for a pair.
    """
    given = Flow(RosenheadMoore()) if flow is None else flow_for(state, flow)
    elements = in_one_piece(elements_of(state), flow)
    return _impulse(state if elements is state.elements else state.with_elements(elements), given)


def centroid(state: Elements, flow: Flow | None = None) -> Float[Array, "3"]:
    """The mean position, weighted by |a|. The origin for a state without strength.

    Given a periodic flow, vortons on both sides of the box's faces count as one piece. Segments follow their links.
    """
    return mean_position(in_one_piece(state, flow))


def ring_speed(state: Elements, flow: Flow) -> Scalar:
    """The rate at which the centroid moves along the ring's axis, free stream included.

    The axis is the direction of the impulse about the centroid. Without such an impulse the speed is zero.
    """
    require_flow(flow)
    return _ring_speed(in_one_piece(state, flow), flow).checked()


@compiled
def _has_net_strength(state: Elements, flow: Flow) -> Array:
    """Whether the row's velocity falls off as 1/distance. Vortons get a margin, as their sum drifts in a run."""
    strength = Vector(*live_sources(state)[1].T)
    net = sum(jnp.stack([*image]).sum(axis=1) for _, image in flow.domain.images(strength, strength))
    margin = 256 * float(jnp.finfo(state.dtype).eps) if isinstance(state, Segments) else 3e-3
    return (jnp.abs(net).max() > margin * jnp.abs(jnp.stack([*strength])).sum()) & jnp.isinf(flow.core.reach)


def _infinite_energy(_: Any) -> Exception:
    return ValueError(
        "the energy of a period is infinite, because the strengths do not sum to zero, as for lines with a net "
        "circulation. Add a line of the opposite circulation, or give jv.Periodic(size, within=jv.Wall())."
    )


@compiled
def _impulse(state: State, flow: Flow) -> Array:
    parts = [part for part in (*state.sources(flow), state.thin_layer()) if part is not None]
    sources = (live_sources(part.as_points()) for part in parts)
    moments = (_twice_impulse(position, strength, flow.domain) for position, strength in sources)
    return sum(moments, _of_cuts(state.elements, jnp.zeros(3, state.elements.dtype), flow.domain)) / 2


def _twice_impulse(position: Array, strength: Array, domain: Domain | None) -> Array:
    """Σ x × a. Along a single periodic axis, its part that holds the place on that axis is integrated by parts."""
    if not _has_one_period(domain):
        return jnp.cross(position, strength).sum(axis=0)
    is_along = jnp.isfinite(sides_of(domain))[None]
    return jnp.cross(jnp.where(is_along, 0, position), jnp.where(is_along, 2 * strength, strength)).sum(axis=0)


def _of_cuts(state: Elements, origin: Array, domain: Domain | None) -> Array:
    """What the links through a box add to Σ x × a, so that it does not depend on where a line is cut."""
    if not isinstance(state, Segments) or _has_one_period(domain):
        return jnp.zeros_like(origin)
    periods = state.gaps.vector * state.masked(state.circulation)[:, None]
    return jnp.cross(state.masked(state.top - origin[None]), periods).sum(axis=0)


def _has_one_period(domain: Domain | None) -> bool:
    return domain is not None and domain.period is not None and not domain.is_box


@compiled
def mean_position(state: Elements) -> Array:
    return weighted_mean(state, live_sources(state)[0])


@jax.jit
def live_sources(state: Elements) -> tuple[Array, Array]:
    position, strength = state.as_sources()
    return state.masked(position), state.masked(strength)


def weighted_mean(state: Elements, rows: Array) -> Array:
    weight = relative_sizes(live_sources(state)[1])
    return ratio((weight[:, None] * rows).sum(axis=0), weight.sum())


def ring_axis(state: Elements, domain: Domain | None) -> Array:
    """The direction of the impulse about the centroid. About the origin it would depend on where a cut ring lies."""
    (position, strength), center = live_sources(state), mean_position(state)
    return unit(_twice_impulse(position - center[None], strength, domain) + _of_cuts(state, center, domain))


@compiled
def rate_of(measure: Callable[[Elements], Array], state: Elements, flow: Flow) -> Summed:
    """The time derivative of a measurement, as the state follows the flow."""
    slope, demands = summed_rates(state, flow)
    return Summed(jax.jvp(lambda c: measure(state.with_coordinates(c)), (state.coordinates,), (slope,))[1], demands)


@compiled
def _over_all_pairs(law: Law, state: State, flow: Flow) -> Summed:
    """The integral of the vorticity times the field that the law gives, which is symmetric between two sources."""
    sources = state.sources(flow)
    own = [source.on_itself(law, flow.induction) for source in sources]
    mutual = [first.against(second, law, flow.induction) for first, second in combinations(sources, 2)]
    values, demands = zip(*own, *mutual, strict=True)
    return Summed(sum(values[: len(own)]) + 2 * sum(values[len(own) :]), sum(demands, ()))


@compiled
def summed_energy(state: State, flow: Flow) -> Summed:
    twice, demands = _over_all_pairs(potential_law, state, flow)
    still = Flow(flow.core, domain=flow.domain, gauss_points=flow.gauss_points, summation=flow.summation)
    reaction = reaction_to(state, still)
    total = twice / 2 + reaction.energy(lambda at: field_at(potential_law, state, still, at))
    demands += reaction.demands
    if (layer := state.thin_layer()) is None:
        return Summed(total, demands)
    points, volumes = layer.cells()
    outer, more = velocity_at(state.elements, still, points)
    inner = layer.velocity(outer, inputs.cast_floats(still, points.dtype), points)
    return Summed(total + (volumes * (dot(inner, inner) - dot(outer, outer))).sum() / 2, demands + more)


@compiled
def _ring_speed(state: Elements, flow: Flow) -> Summed:
    drift, demands = rate_of(mean_position, state, flow)
    return Summed(dot(drift, ring_axis(state, flow.domain)), demands)
