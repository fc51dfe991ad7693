"""What a step does to a boundary layer, apart from moving its loops."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxvortex.base.demands import Outcome, Summed
from jaxvortex.boundary_layers.plate import Lining
from jaxvortex.boundary_layers.regrouping import regroup
from jaxvortex.boundary_layers.shedding import shed
from jaxvortex.boundary_layers.tiles import Tiles
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import velocity_at
from jaxvortex.jax_tools import compiled
from jaxvortex.operators.base import Operator, Step
from jaxvortex.operators.pruning import RemoveCorners, RemoveSmallLoops
from jaxvortex.operators.reconnect import Reconnect
from jaxvortex.operators.split import Split
from jaxvortex.state.links import filaments
from jaxvortex.state.segments import Segments
from jaxvortex.state.vortons import VortonCoordinates, Vortons
from jaxvortex.summation import sqrt_or_zero


def interface_probes(loops: Segments, plate: Lining, flow: Flow) -> Summed:
    """Step 4: points on top of the layer, as vortons without strength, and their rates, for a step control to heed."""
    points = plate.interface()
    nothing = jnp.zeros_like(points)
    speed, demands = velocity_at(loops, flow, points)
    return Summed((Vortons(points, nothing), VortonCoordinates(speed, nothing, nothing[:, 0])), demands)


@compiled
def shed_tiles(layer: Any, flow: Flow, key: PRNGKeyArray) -> Outcome:
    """Steps 1 to 3, which give the layer with its new tiles."""
    polygons, demands = layer.polygons(flow)
    outcome = shed(layer.tiles, polygons, layer.plate.loop_strength, key)
    return Outcome(type(layer)(layer.loops, outcome.state, layer.plate), demands + outcome.demands, outcome.tallies)


def advance_layer(layer: Any, moved_loops: Segments, step: Step) -> Outcome:
    """Steps 1 to 3, 5, 7 and the tiles' part of 9, which give the new loops and tiles.

    Tiles see the loops and the flow as they were at the start of the step.
    """
    flow, (rounding_key, walk_key) = step.flow.at(step.time - step.dt), jax.random.split(step.key)
    plate, shedding = layer.plate, shed_tiles(layer, flow, rounding_key)
    walk = sqrt_or_zero(2 * plate.viscosity * step.dt) * _draws(shedding.state.tiles, walk_key)
    tiles, demands = shedding.state.moved_tiles(flow, step.dt, walk)

    has_risen = tiles.cluster_mean(tiles.height) > plate.thickness
    regrouping = regroup(moved_loops, tiles, has_risen, plate)
    is_near = plate.distance_beyond(tiles.center) < plate.reach
    is_swept_off = (tiles.cluster_mean(is_near.astype(tiles.dtype)) == 0) & ~has_risen
    left = tiles.keeping(~has_risen & ~is_swept_off)

    swept_off = tiles.cluster_count - left.cluster_count - regrouping.tallies["loops_created"]
    tallies = shedding.tallies | regrouping.tallies | {"clusters_swept_off": swept_off}
    demands = shedding.demands + demands + regrouping.demands
    return Outcome((regrouping.state, left), demands, tallies)


def _draws(tiles: Tiles, key: PRNGKeyArray) -> Array:
    """One random walk for each cluster, from a key of its own, so that the draws do not depend on the capacity."""
    return jax.vmap(lambda cluster: jax.random.normal(jax.random.fold_in(key, cluster), (), tiles.dtype))(tiles.cluster)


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
