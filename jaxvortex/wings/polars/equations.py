"""The equations of lifting lines, and the search for their root.

A strip asks for Γ = ½ c |V| cl(α), in a wind that includes all induction, as in van Garrel (2003).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxvortex.base.geometry import norm
from jaxvortex.jax_tools import replaced
from jaxvortex.wings.polars.strips import Strips, Wind

MOST_ITERATIONS = 2000
"""A smooth polar takes a few iterations, and a ragged one may take hundreds."""
COLD_ERROR, COLD_ITERATIONS = 1e-3, 50
"""A search that has no guess lets the strips stall once its error is this small, or after so many iterations."""
OVERSHOOT = 1.05
"""The most by which the cubics between a polar's values exceed them."""
FASTEST = 1.25
"""The most by which the wings' own induction may multiply the fastest wind on them. Without this limit the equations
have roots in which a narrow strip lives on the wind of its own trailing vortices."""


def _product(matrix: Array, other: Array) -> Array:
    return jnp.matmul(matrix, other, precision="highest")


class LiftLaw(NamedTuple):
    """What the strips ask for in a wind. Their polars give the lift and its loss."""

    strips: Strips
    neighbourhood: Float[Array, "strips strips"]
    top_speed: Scalar

    @classmethod
    def of(cls, strips: Strips, wind: Float[Array, "n 3"]) -> "LiftLaw":
        """`wind` is that at all the rings, without what their circulations induce."""
        airfoils = replaced(strips.airfoils, tables=strips.airfoils.tables.with_losses())
        return cls(strips._replace(airfoils=airfoils), strips.neighbourhood(), FASTEST * norm(wind).max())

    def is_physical(self, circulation: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether no strip carries more than the greatest lift of any polar gives at the top speed."""
        airfoils = self.strips.airfoils
        most = self.strips.chord * self.top_speed / 2 * jnp.abs(airfoils.tables.coefficients[..., 0]).max()
        return ~(jnp.abs(circulation[airfoils.ring]) > OVERSHOOT * most).any()

    def winds(self, along: Float[Array, "strips *k"], through: Float[Array, "n *k"]) -> Float[Array, "4 strips *k"]:
        """The two components of each strip's wind, and then their means over its neighbourhood."""
        own = along, through[self.strips.airfoils.ring]
        return jnp.stack([*own, *(_product(self.neighbourhood, rows) for rows in own)])

    def carried(self, winds: Float[Array, "4 strips"]) -> Float[Array, " strips"]:
        """The circulation that each strip asks for.

        Where lift falls with the angle, short waves along the span would grow, and there would be many roots. So a
        strip gains lift by its own angle, but loses lift by the mean angle of its neighbourhood.
        """
        strips, own = self.strips, Wind(*winds[:2])
        angles, reynolds = Wind(winds[::2], winds[1::2]).angle, strips.airfoils.reynolds(own.speed, strips.chord)
        (lift, loss), (_, mean_loss) = jax.vmap(lambda at: strips.airfoils.read(at, reynolds).coefficients.T)(angles)
        lift += jnp.where(jnp.abs(angles[0] - angles[1]) < np.pi, loss - mean_loss, 0)  # The loss jumps at ±π.
        return jnp.sign(strips.width) * strips.chord * jnp.minimum(own.speed, self.top_speed) / 2 * lift


class Root(NamedTuple):
    circulation: Float[Array, " n"]
    slopes: Float[Array, "4 strips"]
    """The derivatives of what each strip asks for, by its winds."""
    error: Scalar
    """The residual, as the change of circulation that it would call for in attached flow, over its scale."""

    @property
    def has_converged(self) -> Bool[Array, ""]:
        return self.error <= float(jnp.finfo(self.error.dtype).eps) ** 0.6


class _Search(NamedTuple):
    best: Root
    trial: Float[Array, " n"]
    last_residual: Float[Array, " strips"]
    damping: Float[Array, " strips"]
    left: Int[Array, ""]
    is_cold: Bool[Array, ""]
    """Whether the strips still lose no lift, as if their neighbourhoods were at no angle."""


class Equations(NamedTuple):
    """The wind along each strip's chord and through each ring; and as matrices, what the rings add to it."""

    law: LiftLaw
    along: Float[Array, " strips"]
    through: Float[Array, " n"]
    along_by: Float[Array, "strips n"]
    through_by: Float[Array, "n n"]

    def wash(self, circulation: Array) -> Float[Array, " n"]:
        return self.through + _product(self.through_by, circulation)

    def winds(self, circulation: Array) -> Float[Array, "4 strips"]:
        return self.law.winds(self.along + _product(self.along_by, circulation), self.wash(circulation))

    def jacobian(self, slopes: Float[Array, "4 strips"]) -> Float[Array, "n n"]:
        ring, winds_by = self.law.strips.airfoils.ring, self.law.winds(self.along_by, self.through_by)
        identity = jnp.eye(len(self.through), dtype=slopes.dtype)
        return self.through_by.at[ring].set(identity[ring] - (slopes[..., None] * winds_by).sum(axis=0))

    def root(self, guess: Array, scale: Float[Array, " n"]) -> Root:
        """The iterate with the least residual, by a damped Newton's method that ends with one undamped step.

        Far from the root a step is that of an attached flow, so that the search ends on the nearest stable branch.
        Without a guess the search first solves for strips that cannot stall, so an attached root wins if there is one.
        `scale` is the circulation against which the residual of each ring is judged.
        """
        strips, ring = self.law.strips, self.law.strips.airfoils.ring
        thin = np.pi * jnp.sign(strips.width) * strips.chord
        attached = self.jacobian(jnp.pad(thin[None], ((1, 2), (0, 0))))
        factors = lu_factor(attached)

        def iterate(search: _Search) -> _Search:
            def asked(winds: Array) -> Array:
                return self.law.carried(jnp.where(search.is_cold, winds.at[2].set(1).at[3].set(0), winds))

            carried, transposed = jax.vjp(asked, self.winds(trial := search.trial))
            (slopes,) = transposed(jnp.ones_like(carried))  # Each strip depends on its own winds alone.
            residual = self.wash(trial).at[ring].set(own := trial[ring] - carried)
            size = jnp.abs(lu_solve(factors, residual))
            found = Root(trial, slopes, (size / jnp.where(size > 0, scale, 1)).max())
            is_better = (found.error < search.best.error) & ~search.is_cold
            best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), found, search.best)
            # In a ragged polar a narrow strip jumps to and fro across its root. So each strip has its own damping,
            # and takes a falling slope for a rising one, which leads it away from roots that are unstable.
            jumps = (own * search.last_residual < 0) & (jnp.abs(own) > jnp.abs(search.last_residual) / 2)
            damping = jnp.where(jumps, jnp.minimum(2 * search.damping + 0.25, 8), 0.8 * search.damping)
            damped = slopes.at[1].set(thin * (jnp.abs(slopes[1] / thin) + damping))
            jacobian = self.jacobian(jnp.where(found.has_converged, slopes, damped))
            step = lu_solve(lu_factor(jacobian + 2 * found.error * attached), residual)
            left = jnp.where(search.best.has_converged | jnp.isnan(found.error), 0, search.left - 1)
            is_cold = search.is_cold & (found.error > COLD_ERROR) & (left > MOST_ITERATIONS - COLD_ITERATIONS)
            return _Search(best, trial - step, own, damping, left, is_cold)

        nothing = jnp.zeros_like(thin)
        none = Root(guess, jnp.stack([nothing] * 4), jnp.array(jnp.inf, guess.dtype))
        start = _Search(none, guess, nothing, nothing, jnp.int32(MOST_ITERATIONS), ~guess.any())
        return lax.while_loop(lambda search: search.left > 0, iterate, start).best
