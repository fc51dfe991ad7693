"""The arithmetic that pair functions are written in."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike
from numpy.polynomial.polynomial import polyder

MODERATE = "jaxvortex.moderate"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vector:
    """Three scalars. XLA fuses algebra by components far better than it does `jnp.cross` and `jnp.dot`."""

    x: Array
    y: Array
    z: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.x, self.y, self.z))

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, factor: ArrayLike) -> "Vector":
        return Vector(self.x * factor, self.y * factor, self.z * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Vector":
        return self * jnp.divide(1, divisor)

    def __neg__(self) -> "Vector":
        return Vector(-self.x, -self.y, -self.z)

    def dot(self, other: "Vector") -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vector") -> "Vector":
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )


@jax.custom_jvp
@partial(jax.jit, inline=True)  # Traced once, and not whenever a user's core is read.
def rsqrt_or_zero(x: Array) -> Array:
    """1/√x, except that at x = 0 the value and all its derivatives are zero."""
    return lax.platform_dependent(
        x,
        cpu=lambda x: jnp.sqrt(x) / jnp.where(x == 0, 1, x),  # On a CPU, XLA's rsqrt takes twice as long as this.
        default=lambda x: jnp.where(x == 0, 0, lax.rsqrt(x)),
    )


@rsqrt_or_zero.defjvp
def _rsqrt_or_zero_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # In terms of the value, so that no derivative of any order divides or needs a guard of its own.
    value = rsqrt_or_zero(*primals)
    return value, (-0.5 * value**3) * tangents[0]


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1/x, with derivatives that do not divide again."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -(value * value) * tangents[0]


def moderate(x: Array) -> Array:
    """x, with the promise that its square is within the range of its precision, unless it is zero."""
    return checkpoint_name(x, MODERATE)


def sqrt_or_zero(x: Array) -> Array:
    """√x, with derivatives of zero at x = 0."""
    is_zero = x == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))


def whole_periods(offset: Any, period: Any, rounding: Callable[[Any], Any] | None = None) -> Any:
    """The multiples of a box's sides that are nearest to the offsets, and zero along an infinite side.

    NumPy arrays stay in NumPy.
    """
    xp = np if isinstance(offset, np.ndarray) else jnp
    sides = xp.broadcast_to(xp.asarray(period, offset.dtype), offset.shape)
    return xp.where(xp.isinf(sides), 0, sides) * (rounding or xp.round)(offset / sides)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Σ coefficients[k] · xᵏ."""
    # The even and the odd terms form two chains, which a processor can work on side by side.
    square = x * x
    even, odd = (
        reduce(lambda total, c: total * square + c, coefficients[i::2][::-1], jnp.zeros_like(x)) for i in (0, 1)
    )
    return even + odd * x


@polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slope = polynomial(tuple(polyder(coefficients).tolist()), *primals)
    return polynomial(coefficients, *primals), slope * tangents[0]
