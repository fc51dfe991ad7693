"""`pressure`: the pressure anywhere in the fluid."""

from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.diagnostics.integrals import summed_energy
from jaxvortex.diagnostics.total_head import lamb_vectors, outer_head, unless_unknown
from jaxvortex.flow.cores import Core
from jaxvortex.flow.flow import Flow, require_state_and_flow
from jaxvortex.flow.induction import induced
from jaxvortex.flow.laws import potential_law
from jaxvortex.flow.probes import at_probes
from jaxvortex.flow.velocity import velocity_at
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import State
from jaxvortex.state.elements import Elements


def pressure(state: State, flow: Flow, points: Numbers) -> Float[Array, "*points"]:
    """The pressure at `points`, of shape (..., 3), per unit density and above that far away.

    The pressure is that of the unsteady flow of `Vortons` or `Segments`: in free space, beside a `Wall` or a `Body`,
    or in a `Periodic` box with all images, where its mean is zero. On a body it is `surface_pressure`, and inside a
    body or behind a wall it is NaN. A background must have no vorticity, and leaves the constant undetermined.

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
    if flow.domain.period is not None and flow.domain.proportions is None:
        raise ValueError(
            "flow.domain is a Periodic box with the nearest images alone, whose velocity belongs to no pressure. Give "
            'jv.Periodic(size, images="all").'
        )
    found = at_probes(_pressure, elements, flow, points)
    return unless_unknown(found, flow, inputs.points("points", points, elements.dtype).reshape(-1, 3))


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
    if (box := flow.domain.period) is None:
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
    return _total([summed_energy(part, flow) for part in parts] + mutual)


def _total(terms: list[Summed]) -> Summed:
    values, demands = zip(*terms, strict=True)
    return Summed(sum(values[1:], values[0]), sum(demands, ()))


def _suction_of_cores(state: Elements, flow: Flow, points: Array) -> Summed:
    """The fall of pressure from the swirl within each core, which the velocities of the elements do not show.

    The derivative of the vector potential by the core radius has the units of a velocity, and lives in the cores
    alone. Its square is scaled to be exact on the axis of a straight row of elements. Where many elements resolve a
    vortex, the term vanishes with the order of the core.
    """
    change, demands = _total([_potential_by_radius(part, flow, points) for part in _with_fixed(state, flow)])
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
