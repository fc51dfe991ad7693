"""The mask of a body without slip, and the velocity that penalisation removes at each node of a box around it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.operators.remesh.lattice import diffusion_factors
from jaxvortex.state.lattice import gradient_part
from jaxvortex.summation.mesh.planning import fast_length

PASSES = 4
MOST_SHIFT = 1.5
MARGIN = 4
"""The number of nodes around a body that the shift, the ramp and the curl need."""
NODES, SLAB, SAMPLED = 48, 5, (10, 16)
"""For the periodic line on which the wall is located: its nodes, the slab's half width, and the distances from the
slab's middle at which the shear is sampled."""


def ramp(x: Array) -> Array:
    """A ramp from 0 at −1 to 1 at +1, with a continuous slope."""
    return (1 + jnp.sin(np.pi / 2 * jnp.clip(x, -1, 1))) / 2


def removed_velocity(share: Float[Array, "nx ny nz"], speed: Float[Array, "nx ny nz 3"]) -> Float[Array, "nx ny nz 3"]:
    """f = χ (u + the gradient part of f).

    The pressure cancels the gradient part of f, so only the rest acts. With f = χu, a third of the flow through a
    sphere would be left, and would raise its drag. The next step corrects the error from the box's periodic images.
    """
    sides, given = [fast_length(1.25 * n) for n in share.shape], jnp.moveaxis(speed, 3, 0)

    def again(force: Array, _: None) -> tuple[Array, None]:
        modes = jnp.fft.rfftn(force, sides, axes=(1, 2, 3))
        modes = gradient_part(modes, sides).at[:, 0, 0, 0].set(modes[:, 0, 0, 0] / 3)  # The mean over all directions.
        cancelled = jnp.fft.irfftn(modes, sides, axes=(1, 2, 3))[:, *map(slice, share.shape)]
        return share[None] * (given + cancelled), None

    return jnp.moveaxis(lax.scan(again, share[None] * given, length=PASSES)[0], 0, 3)


def mask(distance: Array, core: Any, radius: Scalar, number: Scalar) -> Array:
    """The mask χ, from signed distances and a core radius in spacings, and the diffusion number ν dt/h².

    With little diffusion in a step, even the ramp's foot stops the fluid, and with much of it the flow reaches inside.
    Either would be an error of the first order in the body's size, so the ramp is shifted to cancel it.
    """
    offsets = jnp.arange(4, dtype=distance.dtype) / 4
    excess = jax.vmap(partial(_apparent_half_width, core, radius, jnp.maximum(number, 1e-3)))(offsets).mean() - SLAB
    return ramp(-distance - jnp.clip(excess, -MOST_SHIFT, MOST_SHIFT))


def _apparent_half_width(core: Any, radius: Scalar, number: Scalar, offset: Scalar) -> Scalar:
    """The half width that a slab seems to have, by the steady shear that the same steps give beside it."""
    dtype, nodes = radius.dtype, np.arange(NODES)
    k = np.abs(2 * np.pi * np.fft.fftfreq(NODES))
    waves = jnp.asarray(np.cos(np.outer(nodes, 2 * np.pi * nodes / NODES)) / NODES, dtype)

    def filter_of(factors: Array) -> Array:
        return (waves * factors[None]).sum(axis=1)[(nodes[:, None] - nodes) % NODES]

    def product(first: Array, second: Array) -> Array:
        return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)

    second_difference = jnp.asarray(2 * np.cos(k) - 2, dtype)
    first, second = diffusion_factors(number)
    diffusion = first * second_difference + second * second_difference**2
    seen = filter_of(jax.vmap(core.transform, (0, None))(jnp.asarray(np.maximum(k, 1e-9), dtype), radius))
    curl = jnp.asarray(np.sinc(k / np.pi), dtype)  # Central differences fall short of the true one.
    distance = jnp.abs((jnp.asarray(nodes, dtype) - offset + NODES / 2) % NODES - NODES / 2)
    removed = ramp(SLAB - distance)[:, None] * product(seen, filter_of(1 + diffusion))
    loss = product(filter_of(curl), removed) - filter_of(diffusion)
    push = jnp.exp(-((distance - NODES / 2) ** 2) / 4)
    speed = product(seen, jnp.linalg.solve(loss, 2 * number * push / push.sum()))  # The slope of this profile is 1.
    is_sampled = (distance >= SAMPLED[0]) & (distance < SAMPLED[1])
    return jnp.where(is_sampled, distance - speed, 0).sum() / is_sampled.sum().astype(dtype)
