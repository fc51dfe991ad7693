"""Integrals over all the vorticity. Each element counts as its strength a at its position or midpoint x.

With `cores.Thin` they are integrals along the smooth curve.
"""

from collections.abc import Callable
from itertools import combinations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot, ratio, unit
from jaxvortex.flow.cores import RosenheadMoore
from jaxvortex.flow.flow import Flow, flow_for, require_finite_vorticity, require_state_and_flow
from jaxvortex.flow.laws import Law, blob_law, potential_law, velocity_law
from jaxvortex.flow.motion import summed_rates
from jaxvortex.flow.velocity import field_at, reaction_to, velocity_at
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import State
from jaxvortex.state.elements import Elements, elements_of, require_state
from jaxvortex.state.lattice import relative_sizes


def energy(state: State, flow: Flow) -> Scalar:
    """The kinetic energy per unit density, (1/8π) ΣΣ aᵢ·aⱼ G(r), with the core's own smoothed G ≈ 1/r.

    The terms i = j are included, except for singular elements, where they are infinite. The free stream is not.
    Beside a `Wall`, j runs over the images too, which gives the energy of the fluid above it. With all images of
    a `Periodic` box, it is the energy in one box. Around a `Body`, it is that of the fluid outside.

    The lattice of wings counts with the core radius that moves their wake, as it would otherwise have an infinite
    energy. The tiles of a `BoundaryLayer` add the energy of their velocity, integrated over the layer.
    """
    return summed_energy(state, flow_for(state, flow)).checked()


def enstrophy(state: Elements, flow: Flow) -> Scalar:
    """∫|ω|² dV, without a factor ½, as ΣΣ aᵢ·aⱼ ζ(r), where ζ is a unit strength spread over its core.

    The core enters once, as in `energy`, which therefore falls at ν × enstrophy as the strengths diffuse.
    """
    require_state_and_flow(state, flow)
    require_finite_vorticity("enstrophy", state, flow)
    return _over_all_pairs(blob_law, state, flow).checked()


def helicity(state: Elements, flow: Flow) -> Scalar:
    """Σ a·u, where u is the velocity that the elements and any images induce, without the free stream.

    Two thin loops add 2Γ₁Γ₂ times their linking number, and each its own Γ² times its writhe.
    """
    require_state_and_flow(state, flow)
    return _over_all_pairs(velocity_law, state, flow).checked()


def impulse(state: State, flow: Flow | None = None) -> Float[Array, "3"]:
    """The linear impulse per unit density, ½ Σ x × a. For a ring it is πR²Γ along the normal.

    Segments count as their polygon or, given a flow with `cores.Thin`, as their smooth curve. Wings count with their
    lattice and their wake, and a `BoundaryLayer` with its tiles. If vortex lines are left open, the strengths do not
    sum to zero, and the impulse depends on the origin.
    """
    if flow is None:
        require_state(elements_of(state))
    return _impulse(state, Flow(RosenheadMoore()) if flow is None else flow_for(state, flow))


def centroid(state: Elements) -> Float[Array, "3"]:
    """The mean position, weighted by |a|. The origin for a state without strength."""
    require_state(state)
    return _centroid(state)


def ring_speed(state: Elements, flow: Flow) -> Scalar:
    """The rate at which the centroid moves along the ring's axis, free stream included.

    The axis is the direction of the impulse about the centroid. Without such an impulse the speed is zero.
    """
    require_state_and_flow(state, flow)
    return _ring_speed(state, flow).checked()


@compiled
def _impulse(state: State, flow: Flow) -> Array:
    parts = [part for part in (*state.sources(flow), state.thin_layer()) if part is not None]
    return jnp.stack([jnp.cross(*live_sources(part.as_points())).sum(axis=0) for part in parts]).sum(axis=0) / 2


@compiled
def _centroid(state: Elements) -> Array:
    return weighted_mean(state, live_sources(state)[0])


@jax.jit
def live_sources(state: Elements) -> tuple[Array, Array]:
    position, strength = state.as_sources()
    return state.masked(position), state.masked(strength)


def weighted_mean(state: Elements, rows: Array) -> Array:
    weight = relative_sizes(live_sources(state)[1])
    return ratio((weight[:, None] * rows).sum(axis=0), weight.sum())


def ring_axis(state: Elements) -> Array:
    """The direction of the impulse about the centroid. About the origin it would depend on where a cut ring lies."""
    position, strength = live_sources(state)
    return unit(jnp.cross(position - _centroid(state)[None], strength).sum(axis=0))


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
    drift, demands = rate_of(centroid, state, flow)
    return Summed(dot(drift, ring_axis(state)), demands)
