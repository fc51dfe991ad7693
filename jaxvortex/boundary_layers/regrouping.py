"""Step 7: clusters of tiles as closed loops again."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxvortex.base.demands import Demand, Outcome
from jaxvortex.base.geometry import norm
from jaxvortex.boundary_layers.plate import Lining
from jaxvortex.boundary_layers.tiles import Tiles
from jaxvortex.jax_tools import compiled
from jaxvortex.state.segments import Segments


@compiled
def regroup(loops: Segments, tiles: Tiles, leaving: Bool[Array, " tiles"], plate: Lining) -> Outcome:
    """The loops, followed by one for each cluster that is `leaving`.

    Each tile gives its own side, at full strength even if it was on the plate's edge, and a segment from there to the
    next tile's side.
    """
    leaving &= tiles.active
    number = jnp.arange(loops.capacity, dtype=jnp.int32) - loops.count
    (listed,) = jnp.nonzero(leaving, size=tiles.capacity)
    tile, is_connector = listed.at[jnp.maximum(number // 2, 0)].get(mode="clip"), number % 2 == 1
    reach = jnp.where(is_connector[:, None], 0.5, -0.5) * tiles.side[tile]
    base = tiles.center[tile] + reach

    slot, cluster = number + loops.count, tiles.cluster[tile]
    made = 2 * leaving.sum(dtype=jnp.int32)
    is_first = (number == 0) | (cluster != jnp.roll(cluster, 1))
    is_last = (number == made - 1) | jnp.roll(is_first, -1)
    links = jnp.where(is_last, lax.cummax(jnp.where(is_first, slot, 0)), jnp.minimum(slot + 1, loops.capacity - 1))
    length = norm(base[links] - base)
    new = {
        "base": base,
        "top": base[links],
        "next": links,
        "circulation": jnp.full_like(length, plate.loop_strength),
        "core_radius": jnp.full_like(length, plate.core_radius),
        "rest_length": length,
        "core_length": length,
    }
    demand = Demand("regrouping", "segments", loops.count + made, loops.capacity)
    tallies = {"loops_created": (is_first & (number >= 0) & (number < made)).sum(dtype=jnp.int32)}
    return Outcome(loops.extended(new, made), (demand,), tallies | {"segments_created": made})
