"""Steps 1 and 2 on a plate: the slip, its potential, and the polygons that cancel it."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import ratio
from jaxvortex.boundary_layers.partition import partition
from jaxvortex.boundary_layers.plate import Plate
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


@compiled
def slip_potential(slip: Float[Array, "x y 2"], size: Float[Array, "2"]) -> Float[Array, "x y"]:
    """Γ = −∫u·dr at the nodes of an even mesh over a rectangle, by the trapezoidal rule, up to a constant.

    Tiles make slip that is not quite a gradient, so the integral depends on its path. This is the Γ whose steps
    between neighbouring nodes fit the rule best in least squares, which favours no edge and no direction.
    """

    def product(left: np.ndarray, middle: Array, right: np.ndarray) -> Array:
        factors = jnp.asarray(left, slip.dtype), middle, jnp.asarray(right, slip.dtype)
        return jnp.einsum("ki,ij,lj->kl", *factors, precision=lax.Precision.HIGHEST)

    (cos_x, onto_cos_x, onto_sin_x, k_x), (cos_y, onto_cos_y, onto_sin_y, k_y) = map(_modes, slip.shape[:2])
    # Wavenumbers in units of 1 / size[0].
    k, m = jnp.asarray(k_x, slip.dtype)[:, None], jnp.asarray(k_y, slip.dtype)[None] * ratio(size[0], size[1])
    u = product(onto_sin_x, (slip[1:, :, 0] + slip[:-1, :, 0]) / 2, onto_cos_y)
    v = product(onto_cos_x, (slip[:, 1:, 1] + slip[:, :-1, 1]) / 2, onto_sin_y)
    return size[0] * product(cos_x.T, ratio(k * u + m * v, k**2 + m**2), cos_y.T)


def _modes(nodes: int) -> tuple[np.ndarray, ...]:
    """Cosines at the nodes; projections onto them and onto the sines between nodes; and the discrete wavenumbers."""
    cells, number = nodes - 1, np.arange(nodes)
    cosines, sines = (
        np.cos(np.pi / cells * np.outer(number, number)),
        np.sin(np.pi / cells * np.outer(number, number[:-1] + 0.5)),
    )
    weight = np.where(number % cells == 0, 0.5, 1)
    inverse_norm = (2 / cells * weight)[:, None]
    return (
        cosines,
        inverse_norm * cosines * weight,
        inverse_norm * sines,
        2 * cells * np.sin(np.pi * number / (2 * cells)),
    )
