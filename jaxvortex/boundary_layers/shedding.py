"""Step 3: each polygon as a whole number of unit loops, and each of those as a cluster of tiles."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxvortex.base.buffer import MOST_ROWS, rows_needed
from jaxvortex.base.demands import Demand, Outcome
from jaxvortex.boundary_layers.partition import MOST_SIDES, Partition, next_vertex
from jaxvortex.boundary_layers.tiles import Tiles
from jaxvortex.jax_tools import compiled


@compiled
def shed(tiles: Tiles, polygons: Partition, loop_strength: Scalar, key: PRNGKeyArray) -> Outcome:
    """The tiles, followed by new ones on the wall. Every loop runs along its vorticity, so all have one circulation."""
    # Rounding is at random, to have no bias, but by one draw for all, so that neighbours in a band still cancel.
    copies = jnp.floor(lax.stop_gradient(polygons.strength / loop_strength) + jax.random.uniform(key, (), tiles.dtype))
    loops = jnp.clip(jnp.nan_to_num(jnp.abs(copies)), 0, MOST_ROWS // MOST_SIDES).astype(jnp.int32)
    loops = jnp.where(polygons.sides > 0, loops, 0)
    sizes = loops * polygons.sides
    made = rows_needed(sizes)

    number = jnp.arange(tiles.capacity, dtype=jnp.int32) - tiles.count
    polygon = jnp.minimum(jnp.searchsorted(jnp.cumsum(sizes, dtype=jnp.int32), number, side="right"), len(sizes) - 1)
    sides, is_clockwise = jnp.maximum(polygons.sides[polygon], 1), copies[polygon] < 0
    copy, place = jnp.divmod(number - _before(sizes)[polygon], sides)
    place = jnp.where(is_clockwise, sides - 1 - place, place)
    in_space = (0, 0), (0, 3 - polygons.vertices.shape[2])
    start, end = (jnp.pad(polygons.vertices[polygon, k], in_space) for k in (place, next_vertex(place, sides)))
    new = jax.tree.map(jnp.zeros_like, tiles.rows()) | {
        "center": (start + end) / 2,
        "side": jnp.where(is_clockwise[:, None], start - end, end - start),
        "on_edge": polygons.on_edge[polygon, place],
        "cluster": tiles.cluster_count + _before(loops)[polygon] + copy,
    }
    demand = Demand("shedding", "tiles", tiles.count + made, tiles.capacity, "tile_capacity")
    tallies = {"clusters_created": loops.sum(dtype=jnp.int32), "tiles_created": made}
    return Outcome(tiles.extended(new, made), (demand,), tallies)


def _before(counts: Array) -> Array:
    return jnp.cumsum(counts, dtype=jnp.int32) - counts
