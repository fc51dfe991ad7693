"""The linear system on a body's faces, H = 1 − Ω/4π, where Ω[i, j] is face j's solid angle from the centre of face i.

The transpose of H gives the sources' flux through each face, which converges an order faster than the velocity at each
centre would (Tausch, Wang & White 2001). H itself is Green's identity for a harmonic field, and gives the pressure.
Above a wall, a face and its mirror image share one unknown, and their solid angles add.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Bool, Float

from jaxvortex.jax_tools import compiled, save_for_backward
from jaxvortex.summation.pairs import summed
from jaxvortex.surfaces.panels import Frame, Panel, Sight, by_components, panels_of
from jaxvortex.surfaces.proximity import is_inside
from jaxvortex.surfaces.repair import WELD
from jaxvortex.surfaces.surface import Surface

MOST_FACTORED = 6000
"""With more faces the inverse would take gigabytes and minutes. So each solve iterates, and stores no matrix."""


class Influence(eqx.Module):
    """The inverse of a surface's system. It carries no derivative: derivatives come from the system itself."""

    vertices: Float[Array, "n 3"]
    """The vertices for which the inverse was computed."""
    inverse: Float[Array, "m m"] | None
    is_mirrored: bool = eqx.field(static=True, default=False)

    @property
    def copies(self) -> int:
        return 2 if self.is_mirrored else 1

    def with_image(self, surface: Surface) -> Surface:
        """The faces that act: the surface's own, and then their mirror images if there is a wall."""
        if not self.is_mirrored:
            return surface
        vertices = jnp.concatenate([surface.vertices, surface.vertices.at[:, 2].multiply(-1)])
        faces = jnp.concatenate([surface.faces, surface.faces[:, ::-1] + len(surface.vertices)])
        return Surface.unchecked(vertices, faces)

    def seen_from_centers(self, surface: Surface) -> tuple[Float[Array, "m 3"], Panel]:
        """The centres of the surface's own faces and all faces that act, in one frame."""
        acting = self.with_image(surface)
        return Frame.of(acting)(surface.centers), panels_of(acting)

    def solve(self, surface: Surface, right: Float[Array, " m"], *, transposed: bool = False) -> Float[Array, " m"]:
        """The solution is NaN if the surface has been changed since or cuts the wall, or if the iteration fails."""
        centers, panels = self.seen_from_centers(surface)

        def by(transposed: bool) -> Callable[[object, Array], Array]:
            if self.inverse is None:
                return lambda _, b: _iterated(partial(_product, transposed, *lax.stop_gradient((centers, panels))), b)
            inverse = lax.stop_gradient(self.inverse)
            return lambda _, b: jnp.tensordot(inverse, b, (int(not transposed), 0), precision=lax.Precision.HIGHEST)

        product = partial(_product, transposed, centers, panels)
        solution = save_for_backward(lax.custom_linear_solve(product, right, by(transposed), by(not transposed)))
        is_valid = (surface.vertices == self.vertices).all() & (not self.is_mirrored or clears_wall(self.vertices))
        return solution * jnp.where(is_valid, 1, jnp.nan).astype(right.dtype)


def clears_wall(vertices: Any) -> Any:
    """Whether all vertices are above z = 0 by more than the distance within which vertices are welded."""
    return vertices[:, 2].min() > WELD * (vertices.max(axis=0) - vertices.min(axis=0)).max()


@compiled
def factorised(surface: Surface, is_mirrored: bool) -> tuple[Influence, Bool[Array, " m"]]:
    """The surface's system, and which of its faces lie inside a body."""
    surface = lax.stop_gradient(surface)
    unfactored = Influence(surface.vertices, None, is_mirrored)
    if (faces := len(surface.faces)) > MOST_FACTORED:
        return unfactored, is_inside(surface, surface.centers, jnp.ones(faces, bool))
    angle = jax.vmap(jax.vmap(lambda center, panel: Sight(center, panel).solid_angle(), (None, 0)), (0, None))
    shares = angle(*by_components(unfactored.seen_from_centers(surface))) / (4 * np.pi)
    shares = shares.reshape(faces, -1, faces).sum(axis=1)
    inverse = jnp.linalg.inv(jnp.eye(faces, dtype=shares.dtype) - shares)
    return Influence(surface.vertices, inverse, is_mirrored), shares.sum(axis=1) < -0.5


def _product(transposed: bool, centers: Array, panels: Panel, values: Array) -> Array:
    copies = len(panels.slack) // len(centers)
    if transposed:
        sources = centers, values
        each = summed(lambda panel, source: Sight(source[0], panel).solid_angle() * source[1], panels, sources)
        total = each.reshape(copies, -1).sum(axis=0)
    else:
        faces = panels, jnp.tile(values, copies)
        total = summed(lambda center, face: Sight(center, face[0]).solid_angle() * face[1], centers, faces)
    return values - total / (4 * np.pi)


def _iterated(product: Callable[[Array], Array], right: Array) -> Array:
    tolerance, size = float(jnp.finfo(right.dtype).eps) ** (2 / 3), jnp.abs(right).max()
    scaled = right / jnp.where(size > 0, size, 1)
    solution, _ = gmres(product, scaled, tol=tolerance, restart=60, maxiter=10, solve_method="incremental")
    is_solved = jnp.linalg.norm(product(solution) - scaled) <= 30 * tolerance * jnp.linalg.norm(scaled)
    return jnp.where(is_solved, solution * size, jnp.nan)
