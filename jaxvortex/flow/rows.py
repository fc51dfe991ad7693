"""A source and all its images along one axis, as one function of a pair.

The row's Green's function is that of the source, of three weighted images on each side, and of a uniform line beyond
them, which has a closed form. A law follows from its form in terms of the vector potential.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.flow.cores import Core
from jaxvortex.flow.laws import Law, Pair
from jaxvortex.jax_tools import compiled
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments
from jaxvortex.summation import Vector, polynomial, reciprocal, rsqrt_or_zero
from jaxvortex.summation.mesh import Potential

IMAGES = (0.9999969754, 0.9999770172), (1.9974913474, 0.9874581203), (2.8929617946, 0.7047058383)
"""The place, in periods, and the weight of each image. With `LINE_START` they minimise the largest relative error of
the velocity and its gradient, to 5e-6, for singular and Gaussian cores up to `WIDEST`. Whole places with
Euler–Maclaurin terms would need four images for that."""
LINE_START = 3.1922025788
WIDEST = 1 / 3
"""The greatest core radius, in periods."""
MATCHED_AT = 4.0
"""The distance, in periods, at which the line's Rosenhead–Moore core is made equal to the source's own."""
MOST_MISMATCH = 1e-5
TOO_WIDE = (
    "the period is too short for the images to be summed, as a core, its tail or a Straight segment reaches them",
    "Give a period of three core radii, two cut-offs and one such segment at least, by repeating the elements",
)


def of_row(law: Law, pair: Pair, axis: int, period: Scalar, reach: ArrayLike) -> tuple[Any, ...]:
    """The law summed over the row, for the separation from the nearest image. A finite `reach` hides the others."""
    offset = list(pair.separation)
    across = [k for k in range(3) if k != axis]
    place = offset[across[0]] ** 2 + offset[across[1]] ** 2, offset[axis]
    row = _Row(pair.core, pair.radius, period, reach)

    @cache
    def slopes(*of: int) -> tuple[Scalar, Scalar]:
        """The factors, or their derivatives by the square of the distance from the axis (0) or along it (1)."""
        if not of:
            return row.factors(*place)
        return _partial_derivative(row.factors, place, *of)

    def green(*axes: int) -> Scalar:
        match sorted(axes, key=lambda k: k == axis):
            case []:
                return row.green(*place)
            case [i]:
                return -slopes()[1] if i == axis else -offset[i] * slopes()[0]
            case [i, j] if j == axis:
                return -slopes(1)[1] if i == axis else -2 * offset[i] * slopes(0)[1]
            case [i, j]:
                return -2 * offset[i] * offset[j] * slopes(0)[0] - (slopes()[0] if i == j else 0)
        raise NotImplementedError("a law has at most two derivatives of the potential")

    nothing = Vector(*[jnp.zeros_like(period)] * 3)
    return law.of_potential(Potential(lambda *axes: pair.strength * green(*axes), nothing, pair.carried))


def _partial_derivative(function: Callable[..., Any], at: tuple[Scalar, ...], k: int) -> Any:
    return jax.jvp(lambda x: function(*at[:k], x, *at[k + 1 :]), (at[k],), (jnp.ones_like(at[k]),))[1]


class _Row:
    """Functions of the square of the distance from the axis, and of the distance along it, of at most half a period."""

    def __init__(self, core: Core, radius: Scalar, period: Scalar, reach: ArrayLike) -> None:
        self.core, self.radius, self.period = core, radius, period
        self.share = jnp.isinf(jnp.asarray(reach, period.dtype)).astype(period.dtype)
        far = MATCHED_AT * period
        lack = 1 - core.velocity_factor(far**2, radius) * far**3
        self.widening = far**2 * lack * polynomial((2 / 3, 5 / 9, 40 / 81, 110 / 243), lack)  # From q^(−2/3) − 1.

    def _images(self, function: Callable[..., Scalar], square: Scalar, along: Scalar) -> tuple[Scalar, Scalar]:
        """The weighted sum of a function of the core over the images, and its first moment along the axis."""
        sums, moments = [], []
        for place, weight in IMAGES:
            shift = place * self.period
            ahead, behind = (function(square + z * z, self.radius) for z in (along - shift, along + shift))
            sums.append((weight * self.share) * (ahead + behind))
            moments.append((weight * self.share * shift) * (ahead - behind))
        return reduce(jnp.add, sums, function(square + along * along, self.radius)), reduce(jnp.add, moments)

    def _ends(self, square: Scalar, along: Scalar) -> list[tuple[Scalar, Scalar]]:
        """For each half of the line, the distance to its end along the axis, and the inverse of the whole distance."""
        start = LINE_START * self.period
        return [(z, rsqrt_or_zero(square + self.widening + z * z)) for z in (start - along, start + along)]

    def green(self, square: Scalar, along: Scalar) -> Scalar:
        """Without an infinite constant, which drops out if the strengths sum to zero."""
        ahead, behind = ((z + reciprocal(inverse)) / self.period for z, inverse in self._ends(square, along))
        return self._images(self.core.green, square, along)[0] - self.share / self.period * jnp.log(ahead * behind)

    def factors(self, square: Scalar, along: Scalar) -> tuple[Scalar, Scalar]:
        """Σ f and Σ f z, where f = q/r³. The row's Σ f r is the first times the offset across, and the second along."""
        total, moment = self._images(self.core.velocity_factor, square, along)
        (ahead, first), (behind, second) = self._ends(square, along)
        # Each half gives 1/(r² (1 + cos)). Nothing cancels on the axis, and one division serves both.
        one, other, density = 1 + ahead * first, 1 + behind * second, self.share / self.period
        line = (first * first * other + second * second * one) * reciprocal(one * other)
        return total + density * line, along * total - moment + density * (second - first)


@compiled
def is_too_wide(
    parts: list[Elements], core: Core, box: Float[Array, "3"], axis: int, as_lines: bool
) -> Bool[Array, ""]:
    """Whether the rows are wrong for these elements: for a core that reaches the images, or is unlike the line's."""
    parts, core, period = lax.stop_gradient(inputs.cast_floats((parts, core, box[axis]), parts[0].dtype))
    radius = jnp.stack([part.masked(part.core_radius).max() for part in parts]).max()
    row, reach = _Row(core, radius, period, core.reach), jnp.asarray(core.reach, period.dtype)

    def is_uneven(distance: Scalar) -> Array:
        """Midway between two images, the sum along the axis must vanish."""
        outward, along = row.factors(distance**2, period / 2)
        return jnp.abs(along) > MOST_MISMATCH * jnp.maximum(distance, period) * jnp.abs(outward)

    distances = period * jnp.array([0, 0.5, 1, 2, 4], period.dtype)
    is_wide = jnp.where(
        jnp.isinf(reach), jax.vmap(is_uneven)(distances).any() | (radius > WIDEST * period), reach > period / 2
    )
    spans = [part.masked(part.top - part.base)[:, axis] for part in parts if as_lines and isinstance(part, Segments)]
    return reduce(jnp.logical_or, (jnp.abs(span).max() > 1.01 * period for span in spans), is_wide)
