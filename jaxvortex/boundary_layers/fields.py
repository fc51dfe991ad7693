"""What the tiles add to a measurement: the velocity inside the layer, its gradient, and their vorticity."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvortex.base.geometry import norm, unit
from jaxvortex.boundary_layers.hull import Hull, OuterFlow, SurfaceTiles, layer_velocity
from jaxvortex.boundary_layers.plate import Lining, Plate
from jaxvortex.boundary_layers.tiles import Tiles, velocity_at_points
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import ThinLayer
from jaxvortex.state.segments import Segments
from jaxvortex.state.vortons import Vortons
from jaxvortex.surfaces.proximity import is_inside

HEIGHTS = 16
"""The number of heights at which an integral over the layer samples it."""


class Location(NamedTuple):
    is_inside: Bool[Array, " n"]
    normal: Float[Array, "n 3"]
    height: Float[Array, " n"]


class TileLayer(ThinLayer):
    tiles: Tiles
    lining: Lining

    keeps_outer: ClassVar[bool]
    """Whether the layer's velocity is added to the outer one. Otherwise it takes the outer one's place."""

    @abc.abstractmethod
    def located(self, flow: Flow, points: Array) -> Location: ...

    @abc.abstractmethod
    def own_velocity(self, flow: Flow, points: Array, where: Location) -> Array:
        """The layer's velocity above the feet of the points, at the heights in `where`."""

    @abc.abstractmethod
    def wall_cells(self) -> tuple[Array, Array, Array]:
        """Points that cover the wall, their normals, and the area that each stands for."""

    def as_points(self) -> Vortons:
        tiles = self.tiles
        strength = jnp.where(tiles.on_edge[:, None], 0, self.lining.loop_strength * tiles.side)
        return Vortons.unchecked(tiles.center, strength, jnp.zeros_like(tiles.height), tiles.count)

    def velocity(self, outer: Array, flow: Flow, points: Array) -> Array:
        where = self.located(flow, points)
        own = self.own_velocity(flow, points, where)
        return jnp.where(where.is_inside[:, None], outer + own if self.keeps_outer else own, outer)

    def gradient(self, outer: Array, flow: Flow, points: Array) -> Array:
        """Each tile is a sheet with a jump across it, so the derivatives are differences."""
        is_within, normal, height = self.located(flow, points)
        width, thickness = self.lining.tile_width, self.lining.thickness
        first = unit(jnp.cross(normal, jnp.eye(3, dtype=normal.dtype)[jnp.abs(normal).argmin(axis=1)]))
        tangents = jnp.stack([first, jnp.cross(normal, first)])
        low, high = jnp.maximum(height - thickness / 8, 0), jnp.minimum(height + thickness / 8, thickness)

        shifts = jnp.concatenate([tangents * (width / 2), jnp.zeros_like(normal)[None]])
        probes = jnp.concatenate([points[None] + shifts, points[None] - shifts]).reshape(-1, 3)
        heights = jnp.concatenate([height, height, high, height, height, low])
        speeds = self.own_velocity(flow, probes, Location(jnp.tile(is_within, 6), jnp.tile(normal, (6, 1)), heights))
        ahead, behind = speeds.reshape(2, 3, -1, 3)
        directions = jnp.concatenate([tangents / width, (normal / jnp.where(is_within, high - low, 1)[:, None])[None]])
        own = ((ahead - behind)[..., None] * directions[:, :, None]).sum(axis=0)
        return jnp.where(is_within[:, None, None], outer + own if self.keeps_outer else own, outer)

    def cells(self) -> tuple[Array, Array]:
        (feet, normals, areas), depth = self.wall_cells(), self.lining.thickness / HEIGHTS
        heights = (jnp.arange(HEIGHTS, dtype=feet.dtype) + 0.5) * depth
        return (feet[None] + heights[:, None, None] * normals[None]).reshape(-1, 3), jnp.tile(areas * depth, HEIGHTS)


class PlateLayer(TileLayer):
    """Beneath the plate lies the mirror image of the flow above it."""

    lining: Plate

    keeps_outer: ClassVar[bool] = True

    def located(self, flow: Flow, points: Array) -> Location:
        normal = jnp.zeros_like(points).at[:, 2].set(jnp.where(points[:, 2] < 0, -1, 1))
        return Location(jnp.abs(points[:, 2]) <= self.lining.thickness, normal, jnp.abs(points[:, 2]))

    def own_velocity(self, flow: Flow, points: Array, where: Location) -> Array:
        above = velocity_at_points(self.tiles, self.lining, flow, points.at[:, 2].set(where.height))
        return above.at[:, 2].multiply(where.normal[:, 2])

    def wall_cells(self) -> tuple[Array, Array, Array]:
        # The cells cover the tiles, which may reach beyond the plate.
        tiles, counts = self.tiles, [4 * n + 16 for n in self.lining.mesh]
        reach = 1.5 * jnp.maximum(tiles.masked(jnp.abs(tiles.side)).max(), self.lining.tile_width)
        centers = tiles.masked(tiles.center[:, :2])
        low, high = centers.min(axis=0) - reach, centers.max(axis=0) + reach
        shares = jnp.asarray((np.indices(counts).reshape(2, -1).T + 0.5) / counts, tiles.dtype)
        feet = jnp.pad(low[None] + shares * (high - low)[None], ((0, 0), (0, 1)))
        return feet, jnp.zeros_like(feet).at[:, 2].set(1), jnp.full(len(feet), (high - low).prod() / len(feet))


class HullLayer(TileLayer):
    tiles: SurfaceTiles
    lining: Hull
    loops: Segments

    keeps_outer: ClassVar[bool] = False

    def located(self, flow: Flow, points: Array) -> Location:
        hull, everywhere = self.lining, jnp.ones(len(points), bool)
        is_near = (hull.distance_beyond(points) <= hull.thickness) & ~is_inside(hull.surface, points, everywhere)
        feet = OuterFlow(self.loops, hull.surface, flow).beneath(points, is_near, jnp.zeros_like(points[:, 0]))
        # On the surface itself, round-off must not lift a point above the tiles that have just been made.
        height, round_off = norm(points - feet.foot), 64 * float(jnp.finfo(points.dtype).eps)
        height = jnp.where(height < round_off * jnp.abs(points).max(axis=1), 0, height)
        return Location(is_near & (height <= hull.thickness), feet.normal, height)

    def own_velocity(self, flow: Flow, points: Array, where: Location) -> Array:
        places = OuterFlow(self.loops, self.lining.surface, flow).beneath(points, where.is_inside, where.height)
        return layer_velocity(self.tiles, self.lining, flow.summation, places)

    def wall_cells(self) -> tuple[Array, Array, Array]:
        surface = self.lining.surface
        feet = self.lining.at_samples(surface.vertices)
        return feet, jnp.repeat(surface.normals, 3, axis=0), jnp.repeat(surface.areas / 3, 3)
