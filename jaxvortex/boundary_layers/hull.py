"""The thin layer on a curved surface: its slip and polygons, and the velocity and the motion of its tiles."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Scalar

from jaxvortex.base.buffer import VECTOR
from jaxvortex.base.geometry import dot, norm, ratio, unit
from jaxvortex.boundary_layers.partition import Partition, triangle_partition
from jaxvortex.boundary_layers.plate import Lining
from jaxvortex.boundary_layers.tiles import PROFILES, Tiles, binned, share_above
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import directly, reaction_to
from jaxvortex.state.segments import Segments
from jaxvortex.summation import Kernel, Side, Summation, Vector, nearby_sum
from jaxvortex.surfaces.proximity import footing
from jaxvortex.surfaces.surface import Surface

SAMPLES = (np.ones((3, 3)) + 3 * np.eye(3)) / 6
"""The corners' weights at the three points of each face where the slip is read."""


class Hull(Lining):
    """A closed surface, whose bounds have the sides `size`. `boundary_layer` describes the fields."""

    surface: Surface

    @property
    def reach(self) -> Scalar:
        return self.thickness + self.tile_width

    def distance_beyond(self, points: Float[Array, "n 3"]) -> Float[Array, " n"]:
        low, high = self.surface.bounds
        return jnp.maximum(low[None] - points, points - high[None]).max(axis=1)

    def interface(self) -> Float[Array, "n 3"]:
        return self.surface.centers + self.thickness * self.surface.normals

    def at_samples(self, at_vertices: Float[Array, "n 3"]) -> Float[Array, "samples 3"]:
        """A vector that is given at the vertices, interpolated to the `SAMPLES` of each face."""
        weights = jnp.asarray(SAMPLES, at_vertices.dtype)[None, :, :, None]
        return (weights * at_vertices[self.surface.faces][:, None]).sum(axis=2).reshape(-1, 3)


class SurfaceTiles(Tiles):
    """Tiles beside a curved surface. `lift` is the vector from the surface to each."""

    lift: Float[Array, "capacity 3"]

    layout: ClassVar = Tiles.layout | {"lift": VECTOR}

    @property
    def height(self) -> Float[Array, " capacity"]:
        return norm(self.lift)


class Places(NamedTuple):
    """Points of the layer, and the outer flow there."""

    foot: Float[Array, "n 3"]
    normal: Float[Array, "n 3"]
    """The normal, interpolated so that it varies smoothly from face to face, as the velocity does."""
    height: Float[Array, " n"]
    outer: Float[Array, "n 3"]


class OuterFlow:
    """The flow of the loops and the stream as Prandtl's equations take it: its slip, and what continuity adds."""

    def __init__(self, loops: Segments, surface: Surface, flow: Flow) -> None:
        self.surface, self.normals = surface, unit(surface.at_vertices(surface.normals))
        self.slip = surface.at_vertices(reaction_to(loops, directly(flow)).slip())
        spreading = dot(self.slip[surface.faces], surface.hat_gradients).sum(axis=1)
        self.spreading = surface.at_vertices(spreading[:, None] * surface.normals)

    def at(self, values_there: Any, height: Array) -> Places:
        """`values_there` interpolates what is given at the vertices."""
        foot, normal, slip, spreading = map(
            values_there, (self.surface.vertices, self.normals, self.slip, self.spreading)
        )
        normal = unit(normal)
        return Places(foot, normal, height, _along(slip, normal) - height[:, None] * spreading)

    def beneath(self, points: Array, asked: Array, height: Array) -> Places:
        nearest = footing(self.surface, points, asked)
        return self.at(lambda values: nearest.of(self.surface, values), height)


def slip_polygons(loops: Segments, tiles: SurfaceTiles, hull: Hull, flow: Flow) -> Partition:
    """Steps 1 and 2."""
    surface, on_wall = hull.surface, jnp.zeros(hull.surface.faces.size, tiles.dtype)
    places = OuterFlow(loops, surface, flow).at(hull.at_samples, on_wall)
    slip = layer_velocity(tiles, hull, flow.summation, places).reshape(-1, 3, 3).mean(axis=1)
    return triangle_partition(surface_potential(surface, slip)[surface.faces], surface.corners, hull.levels)


def surface_potential(surface: Surface, slip: Float[Array, "m 3"]) -> Float[Array, " n"]:
    """Γ = −∫u·dr at the vertices: linear on each face, with the gradient that is nearest to −slip in least squares."""
    size = surface.areas.sum()
    hats, shares = surface.hat_gradients * jnp.sqrt(size), ratio(surface.areas, size)[:, None]

    def gathered(at_corners: Array) -> Array:
        return jnp.zeros(len(surface.vertices), slip.dtype).at[surface.faces].add(shares * at_corners)

    def stiffness(potential: Array) -> Array:
        at_corners = potential[surface.faces]
        # The small second term settles each body's free constant.
        return gathered(dot(hats, (at_corners[:, :, None] * hats).sum(axis=1, keepdims=True)) + 1e-4 * at_corners)

    scale, diagonal = jnp.abs(slip).max(), gathered(dot(hats, hats))
    right, tolerance = -gathered(dot(hats, ratio(slip, scale)[:, None])), float(jnp.finfo(slip.dtype).eps) ** 0.6
    return cg(stiffness, right, tol=tolerance, M=lambda x: x / diagonal)[0] * scale * jnp.sqrt(size)


def moved(tiles: SurfaceTiles, loops: Segments, hull: Hull, flow: Flow, dt: Scalar, walk: Array) -> SurfaceTiles:
    """Step 5. A tile's foot stays on the surface, and its side is turned into the plane there, at the same length."""
    outer = OuterFlow(loops, hull.surface, flow)
    places = outer.beneath(tiles.center - tiles.lift, tiles.active, tiles.height)
    speed = layer_velocity(tiles, hull, binned(flow.summation, tiles), places, of_tiles=True)
    height = jnp.abs(places.height + dt * dot(speed, places.normal) + walk)
    foot, normal, *_ = outer.beneath(places.foot + dt * _along(speed, places.normal), tiles.active, height)
    lift, side = height[:, None] * normal, unit(_along(tiles.side, normal)) * norm(tiles.side)[:, None]
    return tiles.replace(center=tiles.masked(foot + lift), side=tiles.masked(side), lift=tiles.masked(lift))


def layer_velocity(
    tiles: SurfaceTiles, hull: Hull, summation: Summation, places: Places, *, of_tiles: bool = False
) -> Float[Array, "n 3"]:
    """The tiles' velocity in the tangent plane of each place. Unlike on a plate, each tile lies along its own side."""
    width, round_off = hull.tile_width, 256 * float(jnp.finfo(tiles.dtype).eps)
    along_side, across_side = PROFILES["trapezoid"], PROFILES["tent"]

    def prandtl(target: tuple[Vector, Any], source: tuple[Vector, Any]) -> Vector:
        (normal, height), (direction, length, lift, level) = target[1], source[1]
        offset, upstream, one = target[0] - source[0], normal.cross(direction), jnp.ones_like(length)
        is_beside = (jnp.abs(offset.dot(normal)) < 1) & (lift.dot(normal) >= 0)  # And not on the body's other side.
        along, across = jnp.where(is_beside, along_side(offset.dot(direction), length), 0), offset.dot(upstream)
        deficit = across_side(across, one) * share_above(height - level, round_off, 0.5 if of_tiles else 1.0)
        slope = across_side(across + 0.5, one) - across_side(across - 0.5, one)
        return (upstream * deficit - normal * (jnp.minimum(height, level) * slope)) * along

    middle = hull.surface.vertices.mean(axis=0, keepdims=True)
    length, lift = ratio(norm(tiles.side), width), ratio(tiles.lift, width)
    sources = Side(
        ratio(tiles.center - tiles.lift - middle, width), (unit(tiles.side), length, lift, norm(lift)), tiles.count
    )
    rest = places.normal, ratio(places.height, width)
    # A tile's own place is taken from the sources, so that it is exactly level with itself, and is sorted once.
    targets = (
        sources._replace(rest=(places.normal, norm(lift)))
        if of_tiles
        else Side(ratio(places.foot - middle, width), rest, len(places.foot))
    )
    reach = jnp.sqrt((tiles.masked(length).max() + 1) ** 2 / 4 + 1.5**2 + 1)
    return places.outer + nearby_sum(summation, Kernel(prandtl, reach), targets, sources) * ratio(
        hull.loop_strength, width
    )


def _along(vectors: Array, normals: Array) -> Array:
    return vectors - dot(vectors, normals)[:, None] * normals
