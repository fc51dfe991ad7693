"""The slip on the plate, and the polygons that cancel it: steps 1 and 2."""

import jax.numpy as jnp

from jaxvortex.base.demands import Summed
from jaxvortex.boundary_layers.partition import partition
from jaxvortex.boundary_layers.plate import Plate
from jaxvortex.boundary_layers.potential import slip_potential
from jaxvortex.boundary_layers.tiles import Tiles, velocity_at_points
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import velocity_at
from jaxvortex.jax_tools import compiled
from jaxvortex.state.segments import Segments


@compiled
def slip_partition(loops: Segments, tiles: Tiles, plate: Plate, flow: Flow) -> Summed:
    slip, demands = _slip(loops, tiles, plate, flow)
    potential = slip_potential(slip, plate.size)[:: plate.subdivisions, :: plate.subdivisions]
    return Summed(partition(potential, plate.cell, plate.levels), demands)


def _slip(loops: Segments, tiles: Tiles, plate: Plate, flow: Flow) -> Summed:
    """(u, v) at the nodes of the fine mesh.

    A vortex line that runs over an edge continues on the underside, but its tiles fade out within half a width of the
    edge. So their share of the slip along an edge is read that far inside, or it would be made up for mid-plate.
    """
    fine, margin = plate.nodes(plate.subdivisions), plate.tile_width / 2
    nodes = fine.reshape(-1, 3)
    for_u, for_v = (nodes.at[:, k].set(jnp.clip(nodes[:, k], margin, plate.size[k] - margin)) for k in (1, 0))
    u, v = jnp.split(velocity_at_points(tiles, plate, flow, jnp.concatenate([for_u, for_v])), 2)
    outer, demands = velocity_at(loops, flow, nodes)
    return Summed((outer[:, :2] + jnp.stack([u[:, 0], v[:, 1]], axis=1)).reshape(*fine.shape[:2], 2), demands)
