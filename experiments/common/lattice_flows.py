"""What the studies of a periodic box of side 2π share: the Taylor–Green vortex, and how a flow on a lattice is run."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvortex as jv

VOLUME = (2 * np.pi) ** 3
OVERLAP = 1.25
"""The core radius, in spacings."""
# The tolerance holds for random strengths. A resolved flow has few short waves, and so a far smaller error.
FLOW = jv.Flow(jv.cores.Gaussian(8), domain=jv.Periodic(2 * np.pi, images="all"), summation=jv.ParticleMesh(4e-2))


def taylor_green(point: jax.Array) -> jax.Array:
    """The vorticity of u = (sin x cos y cos z, −cos x sin y cos z, 0)."""
    (sx, sy, sz), (cx, cy, cz) = jnp.sin(point), jnp.cos(point)
    return jnp.array([-cx * sy * sz, -sx * cy * sz, 2 * sx * sy * cz])


def on_lattice(vorticity: object, n: int) -> jv.Vortons:
    """In float32, which is ample here."""
    spacing = np.float32(2 * np.pi / n)
    return jv.lattice_vortons(vorticity, spacing, n, core_radius=OVERLAP * spacing)


def operators(n: int, viscosity: float, model: jv.Subfilter | None = None, every: int = 1) -> list[jv.Operator]:
    spacing = 2 * np.pi / n
    upkeep = [
        jv.Remesh(spacing, every=every, threshold=0, viscosity=viscosity),
        jv.RemoveDivergence(spacing, n, every=every),
    ]
    return upkeep if model is None else [model, *upkeep]


def means(state: jv.Vortons) -> dict[str, jax.Array]:
    """Of ½u² and ½ω² over the box."""
    return {"energy": jv.energy(state, FLOW) / VOLUME, "enstrophy": jv.enstrophy(state, FLOW) / (2 * VOLUME)}
