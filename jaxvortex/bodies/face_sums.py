"""The field of the sources on a body's faces, by any summation."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxvortex.base.demands import Summed
from jaxvortex.flow.cores import Gaussian
from jaxvortex.flow.domains import FreeSpace
from jaxvortex.flow.induction import Induction, induced
from jaxvortex.flow.laws import Law, Pair, summing_to
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Kernel, Side, Summation, Vector, nearby_sum
from jaxvortex.summation.mesh import Potential
from jaxvortex.surfaces.panels import Frame, Sight, Triangle, by_components, panels_of
from jaxvortex.surfaces.proximity import INSIDE
from jaxvortex.surfaces.surface import Surface

POINTS_PER_FACE = 3
"""In a fast sum a face acts from the points halfway between its centre and its corners, a rule of degree two."""
POINT_RADIUS = 0.25
"""The radius of those points' Gaussian cores, in longest edges. It keeps their field finite on the face itself."""


class FaceLaw(NamedTuple):
    """One field, for a whole face and for a point source. A point's flux is the x component of its strength."""

    of_face: Callable[[Sight], tuple[Any, ...]]
    of_point: Law
    falloffs: tuple[int, ...]

    def with_law(self, other: "FaceLaw") -> "FaceLaw":
        return FaceLaw(
            lambda sight: self.of_face(sight) + other.of_face(sight),
            self.of_point + other.of_point,
            self.falloffs + other.falloffs,
        )


def _downhill(psi: Potential, *axes: int) -> Vector:
    """−∇ψₓ, or its derivative along an axis."""
    return Vector(*(-psi.derivative(axis, *axes).x for axis in range(3)))


@summing_to(lambda psi: (_downhill(psi),))
def _point_velocity(pair: Pair) -> tuple[Vector]:
    return (pair.separation * (pair.strength.x * pair.core.velocity_factor(pair.distance_squared, pair.radius)),)


@summing_to(lambda psi: (tuple(_downhill(psi, axis) for axis in range(3)),))
def _point_gradient(pair: Pair) -> tuple[tuple[Vector, ...]]:
    """The columns of ∇u: ∂u/∂xⱼ = q (f eⱼ + g rⱼ r), where ∇f = g r."""
    square, r = pair.distance_squared, pair.separation
    factor, slope = jax.jvp(
        lambda x: pair.strength.x * pair.core.velocity_factor(x, pair.radius), (square,), (jnp.full_like(square, 2),)
    )
    return (tuple(r * (slope * along) + axis * factor for along, axis in zip(r, _axes(), strict=True)),)


def _axes() -> list[Vector]:
    rows: Any = np.eye(3).tolist()
    return [Vector(*row) for row in rows]


VELOCITY = FaceLaw(lambda sight: (sight.velocity(),), _point_velocity, (2,))
GRADIENT = FaceLaw(lambda sight: (tuple(map(sight.velocity_change, _axes())),), _point_gradient, (3,))


class FaceSums(NamedTuple):
    """Sums over faces with a source density each. Results are in the surface's `Frame`, whose unit is its size."""

    surface: Surface
    density: Float[Array, " m"]

    def exact(
        self, law: Callable[[Sight, Any], Any], summation: Summation, targets: Side
    ) -> tuple[Any, Bool[Array, " n"]]:
        """The law's sum over all faces, and whether each target is inside the surface."""

        def function(target: tuple[Vector, Any], source: tuple[Vector, Any]) -> Any:
            sight, density = Sight(target[0], source[1][0]), source[1][1]
            return jax.tree.map(lambda x: x * density, law(sight, target[1])), sight.solid_angle()

        (total, angle), _ = summation.exact()(Kernel(function, jnp.array(jnp.inf)), *self._sides(targets))
        return total, angle < INSIDE

    def fast(self, law: FaceLaw, summation: Any, points: Array, count: ArrayLike) -> Summed:
        """The law's sum by a fast method, in which each face acts as three points. Near a face the field is exact."""
        targets, faces = self._sides(Side(points, None, count))
        panels, _ = faces.rest
        triangles = Triangle(by_components(panels))
        longest = lax.stop_gradient(jnp.stack(triangles.lengths).max())
        # The rule's relative error is about (0.2 × edge / distance)³.
        radius, reach = POINT_RADIUS * longest, (1.5 + 0.2 * summation.tolerance ** (-1 / 3)) * longest

        position = jnp.concatenate([(corner + faces.points) / 2 for corner in panels.corners])
        flux = jnp.tile(self.density * triangles.twice_area / (2 * POINTS_PER_FACE), POINTS_PER_FACE)
        rows = {"position": position, "strength": jnp.pad(flux[:, None], ((0, 0), (0, 2)))}
        sources = Vortons.from_fields(
            rows | {"core_radius": jnp.full_like(flux, radius), "count": jnp.int32(len(flux))}
        )
        core = Gaussian()
        induction = Induction(core, FreeSpace(), summation)
        far, demands = induced(law.of_point, law.falloffs, sources, induction, targets.points, count=count)

        def beyond_points(target: tuple[Vector, Any], source: tuple[Vector, Any]) -> Any:
            (center, (panel, density)), offset = source, target[0] - source[0]
            sight = Sight(target[0], panel)
            share = Vector(*[sight.panel.twice_area / (2 * POINTS_PER_FACE)] * 3)
            pairs = (Pair(core, offset - (corner - center) * 0.5, share, radius, None) for corner in panel.corners)
            rest = reduce(_minus, map(law.of_point, pairs), law.of_face(sight))
            return jax.tree.map(lambda x: jnp.where(offset.dot(offset) > reach**2, 0, x * density), rest)

        near = nearby_sum(summation, Kernel(beyond_points, reach), targets, faces)
        return Summed(jax.tree.map(jnp.add, far, near), demands)

    def _sides(self, targets: Side) -> tuple[Side, Side]:
        frame, rest = Frame.of(self.surface), (panels_of(self.surface), self.density / (4 * np.pi))
        return targets._replace(points=frame(targets.points)), Side(
            frame(self.surface.centers), rest, len(self.density)
        )


def _minus(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.subtract, first, second)
