"""`Body`: the fluid around a closed surface, which sources on its faces keep out."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import norm
from jaxvortex.bodies.influence import Influence, clears_wall, factorised
from jaxvortex.bodies.pressure import pressure_beside_body, pressure_loads
from jaxvortex.bodies.self_test import require_sound
from jaxvortex.bodies.sources import FaceSources
from jaxvortex.flow.domains import AnyElements, Domain, FreeSpace, Wall
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import Loads
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments
from jaxvortex.summation import Summation, Vector
from jaxvortex.surfaces.measures import place_text
from jaxvortex.surfaces.panels import Frame
from jaxvortex.surfaces.proximity import footing, is_inside
from jaxvortex.surfaces.surface import Surface, require_surface


class Body(Domain):
    """The fluid around bodies at rest, along which it slips freely. Inside them, the velocity is zero.

    Each face carries a source, whose field is exact at any distance, and their strengths let no flow through any face.
    The system for them is factorised here, so build one `Body` for a run, and a new one for a new shape. An element
    that a step carries inside is reflected. For a surface without slip, see `NoSlip` and `boundary_layer`.

    A new body tests its mesh in a uniform stream, unless it is made under `jit` or `vmap`. Slivers, thin parts and
    narrow gaps give a `ResolutionWarning` or an error, with their place. The remedy is `Surface.remeshed`.

    Args:
        surface: The closed surface of one body or several.
        within: `FreeSpace()`, or `Wall()` for a body above the ground at z = 0, which it must not touch.
    """

    surface: Surface
    within: Domain = eqx.field(metadata={"omitted_at": FreeSpace()})
    _influence: Influence = eqx.field(metadata={"is_setting": False})

    def __init__(self, surface: Surface, *, within: Domain = FreeSpace()) -> None:
        require_surface(surface)
        inputs.require_instance("within", within, Domain, "jv.Wall()")
        if not isinstance(within, FreeSpace | Wall):
            raise ValueError(
                f"within is a {type(within).__name__}, but a Body can only lie in jv.FreeSpace() or above a jv.Wall(). "
                "For several bodies, give jv.join(first, second) as the surface. In a Periodic box, use jv.NoSlip."
            )
        if within.has_wall:
            _require_above_wall(surface)
        self.surface, self.within = surface, within
        self._influence, is_buried = factorised(surface, within.has_wall)
        if not inputs.is_traced(is_buried) and (rows := np.flatnonzero(is_buried)).size:
            place = place_text(np.asarray(jax.lax.stop_gradient(surface.centers))[rows[0]])
            raise ValueError(
                f"the surface has {rows.size:,} faces inside a body, the first at {place}. Move its parts apart, or "
                "unite them in a mesh editor. If the body is hollow, delete the walls of its cavity."
            )
        require_sound(self)

    @property
    def has_wall(self) -> bool:
        return self.within.has_wall

    def images(self, position: Vector, strength: Vector) -> tuple[tuple[Vector, Vector], ...]:
        return self.within.images(position, strength)

    def reaction(self, velocity: Callable[[Array], Summed], summation: Summation) -> FaceSources:
        return FaceSources(self.surface, self._influence, velocity, summation)

    def finest_length(self) -> Array:
        return jnp.sqrt(self.surface.areas.mean())

    def harmonic(self, values: Float[Array, " m"]) -> Float[Array, " m"]:
        """A field on the faces, plus the harmonic field that cancels its gradient along the normal."""
        return self._influence.solve(self.surface, values)

    def confined(self, state: AnyElements) -> AnyElements:
        surface = inputs.cast_floats(self.surface, state.dtype)
        # A point that the body reflects into the wall is reflected once more.
        above = self.within.confined(state)
        return self.within.confined(above.mapped(lambda points: points + 2 * _way_out(surface, points, state.active)))

    def loads(self, state: Elements, flow: Any, about: inputs.Numbers) -> Loads:
        return pressure_loads(state, flow, about)

    def pressure(self, in_fluid: Callable[[Array], Summed], state: Elements, flow: Any, points: Array) -> Summed:
        return pressure_beside_body(in_fluid, state, flow, points)

    def origin(self, dtype: np.dtype) -> Float[Array, "3"]:
        return self.surface.centers.mean(axis=0).astype(dtype)

    def require_in_fluid(self, state: Elements) -> None:
        self.within.require_in_fluid(state)
        shape = self.surface.vertices, self._influence.vertices
        if self._influence.is_mirrored != self.has_wall:
            raise ValueError("flow.domain.within was changed after the body was factorised. Make a new jv.Body.")
        if inputs.is_traced((state.coordinates, state.count, shape)):
            return
        if not np.array_equal(vertices := np.asarray(shape[0]), shape[1]):
            raise ValueError("the surface of flow.domain was changed after it was factorised. Give jv.Body(surface).")
        points = np.concatenate([state.live(rows) for rows in state.coordinates.points])
        is_near = ((vertices.min(axis=0) < points) & (points < vertices.max(axis=0))).all(axis=1)
        if is_near.any() and (depth := np.asarray(_depths(self.surface, state))).any():
            raise ValueError(
                f"state has {np.count_nonzero(depth):,} elements inside the body, and element {depth.argmax()} is "
                f"{depth.max():.3g} deep. Move them out, or leave them out by state.select."
            )


def _require_above_wall(surface: Surface) -> None:
    if (vertices := inputs.values_of(surface.vertices)) is not None and not clears_wall(vertices):
        raise ValueError(
            f"the surface reaches {place_text(vertices[vertices[:, 2].argmin()])}, so it touches or cuts the wall at "
            "z = 0. Lift it. For a body that stands on the ground, unite it with its mirror image in a mesh editor, "
            "and use that in free space."
        )


def _way_out(surface: Surface, points: Array, asked: Array) -> Array:
    """The vector from each point inside the body to the nearest point of the surface. It is zero for the others."""
    inside = is_inside(surface, points, asked)
    points = jnp.where(inside[:, None], points, surface.vertices[:1])
    return jnp.where(inside[:, None], footing(surface, points, inside).of(surface, surface.vertices) - points, 0)


@compiled
def _depths(surface: Surface, state: Elements) -> Array:
    """The depth of each element that is well inside. A segment with both ends in the fluid may cut through a body."""
    surface = inputs.cast_floats(surface, state.dtype)
    depth = norm(_way_out(surface, state.as_sources()[0], state.active))
    allowed = 0.01 * Frame.of(surface).unit + (state.length / 2 if isinstance(state, Segments) else 0)
    return jnp.where(depth > allowed, depth, 0)
