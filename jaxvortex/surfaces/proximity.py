"""Whether points are inside a surface, and which points of the surface are nearest to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxvortex.base.buffer import rows_at, rows_where
from jaxvortex.base.geometry import dot, norm, ratio
from jaxvortex.jax_tools import save_for_backward
from jaxvortex.summation import Vector
from jaxvortex.summation.pairs import summed
from jaxvortex.surfaces.panels import SIDES, Frame, Panel, Sight, Triangle, by_components, panels_of
from jaxvortex.surfaces.surface import Surface

INSIDE = -3 * np.pi
"""A point is inside if its solid angles sum to less than this. On an edge they sum to about −2π."""
PAIRS_AT_ONCE = 2**18


class Footing(NamedTuple):
    """The nearest place on a surface, for each of some points."""

    face: Int[Array, " n"]
    weights: Float[Array, "n 3"]
    """The barycentric weights of the face's corners."""

    def of(self, surface: Surface, at_vertices: Float[Array, "vertices 3"]) -> Float[Array, "n 3"]:
        return (self.weights[:, :, None] * rows_at(at_vertices, rows_at(surface.faces, self.face))).sum(axis=1)


def is_inside(surface: Surface, points: Float[Array, "n 3"], asked: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """Whether each point is inside. Points that are not `asked` about, or are beyond the bounds, cost nothing."""
    surface, points = lax.stop_gradient((surface, points))
    low, high = surface.bounds
    rows, count = rows_where(asked & ((low[None] < points) & (points < high[None])).all(axis=1))
    targets = Frame.of(surface)(points.at[rows].get(mode="clip"))
    angle = summed(lambda point, panel: Sight(point, panel).solid_angle(), targets, panels_of(surface), count)
    return save_for_backward(jnp.zeros(len(points), bool).at[rows].set(angle < INSIDE, mode="drop"))


def footing(surface: Surface, points: Float[Array, "n 3"], asked: Bool[Array, " n"]) -> Footing:
    """The nearest place on the surface to each point that is `asked` about. The other points cost nothing."""
    points, panels = Frame.of(surface)(points), panels_of(surface)
    face = save_for_backward(_nearest_faces(*lax.stop_gradient((panels, points)), asked))
    # A sum over one source is a single kernel, and so is its derivative. XLA would make a hundred programs of that.
    pairs, one = (points, jax.tree.map(lambda rows: rows_at(rows, face), panels)), jnp.zeros(1, points.dtype)
    return Footing(face, summed(lambda pair, _: Vector(*_on_panel(*pair)[0]), pairs, one))


def signed_distance(surface: Surface, points: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """The distance from each point to the surface, positive in the fluid."""
    everywhere = jnp.ones(len(points), bool)
    place = footing(surface, points, everywhere)
    offset = points - place.of(surface, surface.vertices)
    beside = jnp.where(is_inside(surface, points, everywhere), -norm(offset), norm(offset))
    # Above a face the distance is taken as the height, which has a gradient even where it is zero.
    return jnp.where((place.weights > 0).all(axis=1), dot(offset, surface.normals[place.face]), beside)


def _nearest_faces(panels: Panel, points: Array, asked: Array) -> Array:
    size, (rows, count) = min(max(PAIRS_AT_ONCE // len(panels.slack), 1), len(points)), rows_where(asked)
    to_all = jax.vmap(jax.vmap(lambda point, panel: _on_panel(point, panel)[1], (None, 0)), (0, None))

    def search(chunk: ArrayLike, faces: Array) -> Array:
        own = lax.dynamic_slice_in_dim(rows, jnp.multiply(chunk, size), size)
        squares = to_all(by_components(points.at[own].get(mode="clip")), by_components(panels))
        return faces.at[own].set(lax.argmin(squares, 1, jnp.int32), mode="drop")

    return lax.fori_loop(jnp.int32(0), -(-count // size), search, jnp.zeros(len(points), jnp.int32))


def _on_panel(point: Vector, face: Panel) -> tuple[list[Array], Array]:
    """The corners' weights at the nearest place, and the square of the distance to it."""
    panel = Triangle(face)
    arms = [point - corner for corner in panel.corners]
    beyond = [arm.dot(outward) for arm, outward in zip(arms, panel.outward, strict=True)]
    weights = [-beyond[k - 2] * (panel.lengths[k - 2] / panel.twice_area) for k in range(3)]
    is_above = (beyond[0] <= 0) & (beyond[1] <= 0) & (beyond[2] <= 0)
    square = jnp.where(is_above, arms[0].dot(panel.normal) ** 2, jnp.inf)
    for i, j in SIDES:
        side = panel.corners[j] - panel.corners[i]
        share = jnp.clip(ratio(arms[i].dot(panel.directions[i]), panel.lengths[i]), 0, 1)
        offset = arms[i] - side * share
        is_nearer = ~is_above & (offset.dot(offset) < square)
        on_side = {i: 1 - share, j: share, 3 - i - j: jnp.zeros_like(share)}
        weights = [jnp.where(is_nearer, on_side[k], weights[k]) for k in range(3)]
        square = jnp.where(is_nearer, offset.dot(offset), square)
    return weights, square
