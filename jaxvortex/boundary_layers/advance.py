"""What a step does to a boundary layer, apart from moving its loops."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, Scalar

from jaxvortex.base.buffer import MOST_ROWS, rows_needed
from jaxvortex.base.demands import Demand, Outcome
from jaxvortex.base.geometry import norm
from jaxvortex.boundary_layers.partition import MOST_SIDES, Partition, next_vertex
from jaxvortex.boundary_layers.plate import Lining
from jaxvortex.boundary_layers.tiles import Tiles
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import compiled, replaced
from jaxvortex.operators.base import Operator, Step
from jaxvortex.operators.diffusion import normal_draws
from jaxvortex.operators.pruning import RemoveCorners, RemoveSmallLoops
from jaxvortex.operators.reconnect import Reconnect
from jaxvortex.operators.split import Split
from jaxvortex.state.links import filaments
from jaxvortex.state.segments import Segments
from jaxvortex.summation import sqrt_or_zero


@compiled
def shed_tiles(layer: Any, flow: Flow, key: PRNGKeyArray) -> Outcome:
    """Steps 1 to 3, which give the layer with its new tiles."""
    polygons, demands = layer.polygons(flow)
    outcome = shed(layer.tiles, polygons, layer.plate.loop_strength, key)
    return Outcome(type(layer)(layer.loops, outcome.state, layer.plate), demands + outcome.demands, outcome.tallies)


def advance_layer(layer: Any, moved_loops: Segments, step: Step) -> Outcome:
    """Steps 1 to 3, 5, 7 and the tiles' part of 9, which give the new layer.

    Tiles see the loops and the flow as they were at the start of the step.
    """
    flow, (rounding_key, walk_key) = step.flow.at(step.time - step.dt), jax.random.split(step.key)
    plate, shedding = layer.plate, shed_tiles(layer, flow, rounding_key)
    draws = normal_draws(walk_key, shedding.state.tiles.cluster, (), layer.tiles.dtype)  # A cluster walks as one.
    walk = sqrt_or_zero(2 * plate.viscosity * step.dt) * draws
    tiles, demands = shedding.state.moved_tiles(flow, step.dt, walk)

    has_risen = tiles.cluster_mean(tiles.height) > plate.thickness
    regrouping = regroup(moved_loops, tiles, has_risen, plate)
    is_near = plate.distance_beyond(tiles.center) < plate.reach
    is_swept_off = (tiles.cluster_mean(is_near.astype(tiles.dtype)) == 0) & ~has_risen
    left = tiles.keeping(~has_risen & ~is_swept_off)

    swept_off = tiles.cluster_count - left.cluster_count - regrouping.tallies["loops_created"]
    tallies = shedding.tallies | regrouping.tallies | {"clusters_swept_off": swept_off}
    demands = shedding.demands + demands + regrouping.demands
    return Outcome(replaced(layer, loops=regrouping.state, tiles=left), demands, tallies)


class _EndWake(Operator):
    """The loops' part of step 9: drop those that are wholly beyond the wake."""

    plate: Lining

    acts_on: ClassVar[type] = Segments

    def apply(self, state: Segments, step: Step) -> Outcome:
        loops = filaments(state)
        is_gone: Array = state.active & loops.all(self.plate.distance_beyond(state.base) > self.plate.wake)
        leaders = is_gone & (loops.leader == jnp.arange(state.capacity, dtype=jnp.int32))
        kept = state.compacted(state.active & ~is_gone, state.capacity)
        return Outcome(kept, tallies={"loops_swept_off": leaders.sum(dtype=jnp.int32)})


def loop_operators(plate: Lining) -> tuple[Operator, ...]:
    """Steps 8 and 9 for the loops."""
    # A cell's side is exactly as long as the default limit, and round-off must not decide whether it is split.
    margin = jnp.finfo(plate.max_length.dtype).eps ** 0.5
    return (
        RemoveCorners(plate.corner_angle),
        Split(plate.max_length * (1 + margin)),
        Reconnect(plate.reconnect_distance),
        RemoveSmallLoops(plate.min_loop_length),
        _EndWake(plate),
    )


@compiled
def shed(tiles: Tiles, polygons: Partition, loop_strength: Scalar, key: PRNGKeyArray) -> Outcome:
    """Step 3: the tiles, followed by a cluster for each of the whole number of unit loops that a polygon stands for.

    Every loop runs along its vorticity, so all have one circulation.
    """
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


@compiled
def regroup(loops: Segments, tiles: Tiles, leaving: Bool[Array, " tiles"], plate: Lining) -> Outcome:
    """Step 7: the loops, followed by a closed one for each cluster that is `leaving`.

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
