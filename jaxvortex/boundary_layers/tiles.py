"""Tiles: the sides of loops while they are in the layer, and the velocity that the Prandtl equations give them."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import FLAG, INDEX, VECTOR, Buffer
from jaxvortex.base.geometry import ratio
from jaxvortex.boundary_layers.plate import Plate
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import compiled
from jaxvortex.summation import Cells, Direct, Kernel, Side, Summation, Vector, nearby_sum, rsqrt_or_zero


class Tiles(Buffer):
    """Flat pieces of vortex sheet. The tiles of a cluster are one loop's sides, and follow each other in the buffer.

    Attributes:
        center: Where a tile is.
        side: Its side of the loop, as a vector in the plane that points along the vorticity.
        on_edge: Whether it was made on the plate's edge, where its twin from the underside cancels it.
        cluster: The number of its cluster, counted from 0 without gaps.
    """

    center: Float[Array, "capacity 3"]
    side: Float[Array, "capacity 3"]
    on_edge: Bool[Array, " capacity"]
    cluster: Int[Array, " capacity"]

    layout: ClassVar = {"center": VECTOR, "side": VECTOR, "on_edge": FLAG, "cluster": INDEX}

    @classmethod
    def empty(cls, capacity: int, dtype: np.dtype) -> Self:
        dtypes: dict[str, Any] = {"f": dtype, "i": np.int32, "b": bool}
        rows: Any = {name: np.zeros((0, *shape), dtypes[kind]) for name, (shape, kind) in cls.layout.items()}
        return cls(inputs.known_count(0), **cls.padded(rows, capacity))

    @property
    def cluster_count(self) -> Int[Array, ""]:
        return jnp.where(self.active, self.cluster + 1, 0).max(axis=-1)

    @property
    def height(self) -> Float[Array, " capacity"]:
        return self.center[:, 2]

    def cluster_mean(self, values: Float[Array, " capacity"]) -> Float[Array, " capacity"]:
        """For each tile, the mean over its cluster."""
        both = self.masked(jnp.stack([values, jnp.ones_like(values)], axis=1))
        return ratio(*jnp.zeros_like(both).at[self.cluster].add(both)[self.cluster].T)

    def keeping(self, kept: Bool[Array, " capacity"]) -> Self:
        """Only the tiles `kept`, with their clusters numbered anew."""
        tiles = self.compacted(kept & self.active, self.capacity)
        is_new = jnp.diff(tiles.cluster, prepend=tiles.cluster[:1]) != 0
        return tiles.replace(cluster=tiles.masked(jnp.cumsum(is_new, dtype=jnp.int32)))

    def extent(self, width: Scalar) -> tuple[Float[Array, " capacity"], Float[Array, " capacity"]]:
        """The sizes along x and y, by the 45° rule: `width` across the axis that the side is nearer to."""
        x, y = jnp.abs(self.side[:, 0]), jnp.abs(self.side[:, 1])
        # At 45°, round-off must not part the two copies of a side that neighbouring loops have.
        is_along_x = y <= x * (1 + float(jnp.finfo(self.dtype).eps) ** 0.5)
        return jnp.where(is_along_x & (x > 0), x, width), jnp.where(is_along_x, width, y)

    def _summary(self) -> list[str]:
        return [f"clusters={self.cluster_count}"]


class _Patch(NamedTuple):
    """A tile or a probe. Lengths in the plane are in units of the tile width, and heights of the layer's thickness."""

    center: Vector
    size_x: Array
    size_y: Array


class _Sheet(NamedTuple):
    patch: _Patch
    jump_x: Array
    """The rise in u across the tile, at its centre: ∫ω_y dz."""
    jump_y: Array
    """The rise in v: −∫ω_x dz."""


def velocity_at_points(tiles: Tiles, plate: Plate, flow: Flow, points: Array) -> Float[Array, "points 3"]:
    """What the tiles add to the velocity in the layer. A point at a tile's own height counts as beneath it."""
    width = jnp.full(len(points), plate.tile_width)
    probes = _patches(plate, points, width, width)
    return _velocity(tiles, plate, flow.summation, probes, level_share=1.0)


@compiled
def velocity_at_tiles(tiles: Tiles, plate: Plate, flow: Flow) -> Float[Array, "capacity 3"]:
    """The velocity that the tiles induce on each other. A tile moves with the mean of that on its two faces."""
    return _velocity(tiles, plate, binned(flow.summation, tiles), None, level_share=0.5)


def binned(summation: Summation, tiles: Tiles) -> Summation:
    """The tiles' reach is so short that binning them pays whatever the loops' sum, once it is worth its compilation."""
    return Cells(devices=summation.devices) if isinstance(summation, Direct) and tiles.capacity > 8192 else summation


def share_above(rise: Array, round_off: float, level_share: float) -> Array:
    """How much of a tile is above a point that lies `rise` higher than it."""
    return jnp.where(rise < -round_off, 1, jnp.where(rise > round_off, 0, level_share))


def _patches(plate: Plate, center: Array, size_x: Array, size_y: Array) -> _Patch:
    x, y, size_x, size_y = (ratio(a, plate.tile_width) for a in (center[:, 0], center[:, 1], size_x, size_y))
    return _Patch(Vector(x, y, ratio(center[:, 2], plate.thickness)), size_x, size_y)


def _velocity(tiles: Tiles, plate: Plate, summation: Summation, probes: _Patch | None, level_share: float) -> Array:
    patches = _patches(plate, tiles.center, *tiles.extent(plate.tile_width))
    # The profiles' integral is the product of the sizes, so a tile holds exactly its side's vorticity.
    density = jnp.where(tiles.on_edge, 0, 1 / (patches.size_x * patches.size_y))
    side = ratio(tiles.side, plate.tile_width)
    sheets = _Sheet(patches, density * side[:, 1], -density * side[:, 0])
    round_off = 256 * float(jnp.finfo(tiles.dtype).eps)

    profile = PROFILES[plate.tile_profile]

    def slope(offset: Array, size: Array, target_size: Array) -> Array:
        """A centred difference over the mean of two sizes. The reciprocal root is much faster than a division."""
        span = (size + target_size) / 2
        return (profile(offset + span / 2, size) - profile(offset - span / 2, size)) * rsqrt_or_zero(span) ** 2

    def prandtl(first: tuple[Vector, _Patch], second: tuple[Vector, _Sheet]) -> Vector:
        (_, target), (_, sheet) = first, second
        source, offset = sheet.patch, target.center - sheet.patch.center
        along_x, along_y = profile(offset.x, source.size_x), profile(offset.y, source.size_y)
        deficit = share_above(offset.z, round_off, level_share) * along_x * along_y
        # Continuity: w is the divergence of the flux that the tile takes away between the wall and the target.
        slope_x = slope(offset.x, source.size_x, target.size_x)
        slope_y = slope(offset.y, source.size_y, target.size_y)
        divergence = sheet.jump_x * slope_x * along_y + sheet.jump_y * along_x * slope_y
        depth = jnp.minimum(target.center.z, source.center.z)
        return Vector(-sheet.jump_x * deficit, -sheet.jump_y * deficit, depth * divergence)

    # The profile ends within the longest size of a tile, and the centred difference looks half of that further one way.
    longest = tiles.masked(jnp.maximum(patches.size_x, patches.size_y), 1).max(initial=1)
    sources = Side(_in_plan(patches), sheets, tiles.count)
    targets = sources._replace(rest=patches) if probes is None else Side(_in_plan(probes), probes, len(probes.size_x))
    total = nearby_sum(summation, Kernel(prandtl, np.hypot(1.5, 1).item() * longest), targets, sources)
    aspect = jnp.stack([jnp.ones_like(plate.thickness)] * 2 + [ratio(plate.thickness, plate.tile_width)])
    return total * (ratio(plate.loop_strength, plate.tile_width) * aspect)[None]


def _in_plan(patches: _Patch) -> Array:
    return jnp.stack([patches.center.x, patches.center.y, jnp.zeros_like(patches.size_x)], axis=1)


def _tent(offset: Array, size: Array) -> Array:
    """The paper's profile, which falls from 1 to 0 over the tile's own size."""
    return jnp.maximum(1 - jnp.abs(offset) * (1 / size), 0)


def _trapezoid(offset: Array, size: Array) -> Array:
    """The tile's own extent, smoothed over one tile width. It is the tent for that size, and the same for a side as
    for its parts together."""
    return jnp.maximum(jnp.minimum((size + 1) / 2 - jnp.abs(offset), jnp.minimum(size, 1)), 0)


PROFILES = {"trapezoid": _trapezoid, "tent": _tent}
