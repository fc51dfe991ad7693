"""The pressure on a body, and the force and the moment that it makes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot, norm, unit
from jaxvortex.base.inputs import Numbers
from jaxvortex.diagnostics.pressure import check_background, lamb_vectors, outer_head
from jaxvortex.flow.flow import Flow, flow_for, measurable, measurable_elements
from jaxvortex.flow.velocity import reaction_to
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import Loads, State
from jaxvortex.state.elements import Elements
from jaxvortex.surfaces.proximity import footing, is_inside
from jaxvortex.surfaces.surface import Surface

ON_SURFACE = 0.25
"""A point inside the body counts as on its surface up to this depth, in face widths, as facets cut through a curve."""


def surface_pressure(state: Elements, flow: Flow) -> Float[Array, " faces"]:
    """The pressure at the centre of each face of the flow's `Body`, per unit density, above that far away.

    It includes the unsteady part, from the motion of the elements and from an `Unsteady` background. A background
    must have no vorticity, and leaves the pressure's constant undetermined. The state may be `Vortons([], [])`.
    """
    state = state.active_part() if isinstance(state, State) else state  # type: ignore[assignment]
    if isinstance(state, State) and state.thin_layer() is not None:
        raise TypeError(
            "surface_pressure is that of a flow that slips, and knows nothing of the tiles of a boundary layer. For "
            "the pressure on a body without slip there is no function; jv.NoSlip gives its force and moment."
        )
    state = measurable_elements(state, flow)
    if not hasattr(flow.domain, "surface"):
        raise ValueError(
            f"flow.domain is {type(flow.domain).__name__}, which has no body. Give domain=jv.Body(surface)."
        )
    return check_background(_pressure(state, flow).checked(), flow, flow.domain.surface.centers)


def loads(state: State, flow: Flow, *, about: Numbers = (0, 0, 0)) -> Loads:
    """The `.force` and the `.moment` of the pressure on all of the flow's `Body`, per unit density.

    They include the infinite suction at sharp edges, much of which a sum of `surface_pressure` over the faces misses.
    For a state from `launch` they act on all its wings, and include the unsteady part. `.span` then has each strip's.
    """
    flow = flow_for(state, flow)
    return measurable(state, flow).loads(flow, about)


def pressure_loads(state: Elements, flow: Flow, about: Numbers) -> Loads:
    found = _loads(state, flow, inputs.vector("about", about, state.dtype)).checked()
    return check_background(found, flow, flow.domain.surface.centers)  # type: ignore[attr-defined]


def pressure_beside_body(in_fluid: Callable[[Array], Summed], state: Elements, flow: Any, points: Array) -> Summed:
    """Within a face's width of the surface the velocity has a ripple, so the pressure is interpolated there."""
    surface, everywhere = flow.domain.surface, jnp.ones(len(points), bool)
    place, inside = footing(surface, points, everywhere), is_inside(surface, points, everywhere)
    foot, face = place.of(surface, surface.vertices), place.face
    widths = surface.at_vertices(jnp.sqrt(surface.areas)[:, None])
    width, normal = place.of(surface, widths)[:, 0], unit(place.of(surface, surface.at_vertices(surface.normals)))
    share = norm(points - foot) / width
    is_near = inside | (share < 1)
    outward = jnp.where((inside | (share < ON_SURFACE))[:, None], normal, unit(points - foot))
    beyond, demands = in_fluid(jnp.where(is_near[:, None], foot + width[:, None] * outward, points))

    on_faces, more = _pressure(state, flow)
    at_corners = surface.at_vertices(on_faces[:, None])[surface.faces[face], 0]
    on_surface = on_faces[face] + ((place.weights - 1 / 3) * at_corners).sum(axis=1)
    value = jnp.where(is_near, on_surface + jnp.where(inside, 0, share) * (beyond - on_surface), beyond)
    is_in_fluid = flow.domain.within.holds(points) & ~(inside & (share > ON_SURFACE))
    return Summed(jnp.where(is_in_fluid, value, jnp.nan), demands + more)


@compiled
def _loads(state: Elements, flow: Any, about: Array) -> Summed:
    """The integral of the pressure, head − u²/2. The head is finite at a sharp edge, so its sum converges quickly."""
    flow = inputs.cast_floats(flow, state.dtype)
    (head, demands), reaction, surface = _head(state, flow), reaction_to(state, flow), flow.domain.surface
    slip, outer = reaction.slip(), reaction.outer_on_faces
    suction = _suction(surface, slip, outer)
    found = Loads.of(suction - (head * surface.areas)[:, None] * surface.normals, surface.centers - about[None])
    if flow.domain.has_wall:
        # The image's sources do pull on the body. By symmetry, they neither drag it along the wall nor yaw it.
        middle = flow.domain.origin(state.dtype)
        pull = _suction(surface, slip, outer + reaction.image_velocity()) - suction
        force, moment = Loads.of(pull, surface.centers - middle[None])
        force, moment = force.at[:2].set(0), moment.at[2].set(0)
        found = Loads(found.force + force, found.moment + moment + jnp.cross(middle - about, force))
    return Summed(found, demands + reaction.demands)


def _suction(surface: Surface, slip: Array, outer: Array) -> Array:
    """Forces on the faces that add up to the force and the moment of the suction u²/2, even with sharp edges.

    The suction is the stress u²n/2 − (u·n)u, since no fluid crosses a face. It is infinite at a sharp edge, where faces
    miss much of it. But the stress of the body's own flow, u − outer, is just as infinite, and adds up to no force or
    moment, because sources cannot push themselves (Lagally's theorem). Once it is subtracted, no u² is left.
    """
    along_normal = dot(slip - outer / 2, outer)[:, None] * surface.normals
    return surface.areas[:, None] * (along_normal - dot(outer, surface.normals)[:, None] * (slip - outer))


@compiled
def _pressure(state: Elements, flow: Any) -> Summed:
    flow = inputs.cast_floats(flow, state.dtype)
    (head, demands), reaction = _head(state, flow), reaction_to(state, flow)
    slip = reaction.slip()
    return Summed(head + (dot(flow.freestream, flow.freestream) - dot(slip, slip)) / 2, demands + reaction.demands)


def _head(state: Elements, flow: Any) -> Summed:
    """The total head p + u²/2 on each face, above that of the free stream."""
    lamb, for_rates = lamb_vectors(state, flow)
    head, for_head = outer_head(lamb, flow, flow.domain.surface.centers, flow.domain.origin(state.dtype))
    return Summed(flow.domain.harmonic(head), for_rates + for_head)
