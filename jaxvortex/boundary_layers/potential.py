"""Step 1: from the slip on a fine mesh to its potential Γ = −∫u·dr."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvortex.base.geometry import ratio
from jaxvortex.jax_tools import compiled


@compiled
def slip_potential(slip: Float[Array, "x y 2"], size: Float[Array, "2"]) -> Float[Array, "x y"]:
    """Γ at the nodes of an even mesh over a rectangle, by the trapezoidal rule, up to a constant.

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
