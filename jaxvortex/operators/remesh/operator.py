"""`Remesh` itself."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.flow.domains import Wall
from jaxvortex.flow.flow import Flow
from jaxvortex.operators.base import Step
from jaxvortex.operators.remesh.lattice import STENCIL, nodes_around
from jaxvortex.operators.remesh.thinning import thinned
from jaxvortex.operators.scheduled import Scheduled
from jaxvortex.state import inputs
from jaxvortex.state.demands import Demand, Outcome
from jaxvortex.state.elements import Elements
from jaxvortex.state.geometry import ratio
from jaxvortex.state.vortons import Vortons

FARTHEST = 2**30
"""In spacings from the origin, for 32-bit indices."""


class Remesh(Scheduled):
    """Replace the vortons by new ones on a cubic lattice, by Monaghan's M4′ interpolation.

    Each vorton shares its strength between the 64 nodes around it, which keeps its moments up to the second, and so
    the total strength and the impulse. The nodes lie at (i + ½, j + ½, k + ½) × spacing. A node takes the mean core
    radius of the vortons that reach it. What falls behind a wall returns as its image, and a periodic box wraps.

    Args:
        spacing: That of the lattice, at most about the core radius.
        every: The number of steps from one remeshing to the next.
        threshold: Vortons weaker than this fraction of the strongest are dropped first, or each remeshing would add
            two layers of nodes for ever. The others take over their strength and impulse.
    """

    spacing: Scalar
    threshold: Scalar

    acts_on: ClassVar[type] = Vortons

    def __init__(self, spacing: ArrayLike, *, every: int = 1, threshold: ArrayLike = 1e-4) -> None:
        self.spacing = inputs.scalar("spacing", spacing, "positive")
        self.every = inputs.whole_number("every", every, 1)
        self.threshold = inputs.scalar("threshold", threshold, "non-negative")
        if not inputs.is_traced(self.threshold) and np.asarray(self.threshold) >= 1:
            raise ValueError(f"threshold is {self.threshold:g}, which drops every vorton. Give a fraction, like 1e-4.")

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        if (period := flow.domain.period) is not None and not inputs.is_traced((period, self.spacing)):
            cells = np.asarray(period) / np.asarray(self.spacing)
            if not np.allclose(cells, np.rint(cells), rtol=1e-5, atol=0):
                raise ValueError(
                    f"spacing is {float(self.spacing):g}, which does not divide the sides of the Periodic box. "
                    f"Give a whole fraction of each, such as {np.asarray(period)[0] / np.ceil(cells[0]):.7g}."
                )

    def act(self, state: Vortons, step: Step) -> Outcome:
        domain = step.flow.domain
        place = state.masked(state.position / self.spacing - 0.5)
        strength, share, is_kept = thinned(place, state.masked(state.strength), self.threshold)
        corner = jnp.floor(lax.stop_gradient(place))
        cells = jnp.clip(corner, -FARTHEST, FARTHEST).astype(jnp.int32)
        period = None if domain.period is None else jnp.rint(domain.period / self.spacing).astype(jnp.int32)
        nodes = nodes_around(cells, is_kept, period, mirror=isinstance(domain, Wall))

        along = _m4_prime(place - corner)
        weight = along[:, 0, :, None, None] * along[:, 1, None, :, None] * along[:, 2, None, None, :]
        given = jnp.repeat(strength[:, None], 4, axis=1)
        if isinstance(domain, Wall):
            is_behind = cells[:, 2:] + jnp.array([STENCIL], jnp.int32) < 0
            given = jnp.where(is_behind[..., None], given * jnp.array([[[-1, -1, 1]]], state.dtype), given)

        def gathered(values: Array) -> Array:
            return jnp.zeros((state.capacity, *values.shape[4:]), state.dtype).at[nodes.around].add(values)

        # Never zero, so that a node that gets no strength still gets a radius.
        say = share[:, None, None, None] * (weight**2 + 1e-6)
        radius = state.masked(state.core_radius)[:, None, None, None]
        rows = {
            "position": (nodes.indices.astype(state.dtype) + 0.5) * self.spacing,
            "strength": gathered(weight[..., None] * given[:, None, None]),
            "core_radius": ratio(gathered(say * radius), gathered(say)),
        }
        # A state that has blown up, if only beyond the indices' range, must not come back as if it had not.
        is_sound = (jnp.abs(corner) <= FARTHEST).all() & jnp.isfinite(state.masked(state.strength)).all()
        rows["position"] = jnp.where(is_sound, rows["position"], jnp.nan)
        count = jnp.where(is_sound, jnp.minimum(nodes.needed, state.capacity), state.count)
        demand = Demand("remeshing", "vortons or more", nodes.needed, state.capacity)
        return Outcome(state.repacked(rows, count), (demand,))


def _m4_prime(f: Float[Array, "*n"]) -> Float[Array, "*n 4"]:
    """The weights of the nodes at −1, 0, 1 and 2, for a point at f between 0 and 1."""
    g = 1 - f
    return jnp.stack([-f * g**2 / 2, 1 - f**2 * (2.5 - 1.5 * f), 1 - g**2 * (2.5 - 1.5 * g), -g * f**2 / 2], axis=-1)
