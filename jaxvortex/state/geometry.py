"""Algebra on arrays whose last axis is (x, y, z)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvortex.summation import sqrt_or_zero


def dot(a: Float[Array, "*#n 3"], b: Float[Array, "*#n 3"]) -> Float[Array, "*n"]:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def norm(a: Float[Array, "*n 3"]) -> Float[Array, "*n"]:
    """The length, with a gradient of zero at zero."""
    return sqrt_or_zero(dot(a, a))


def ratio(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    """numerator / denominator, or `otherwise` where that divides by zero, with a finite gradient either way."""
    is_zero = denominator == 0
    safe = jnp.where(is_zero, 1, denominator)
    # JAX differentiates a quotient through 1/denominator², which leaves float32's range for small quantities.
    scale = 1 / lax.stop_gradient(safe)
    return jnp.where(is_zero, otherwise, (numerator * scale) / (safe * scale))


def unit(a: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    """The direction of a vector, or zero."""
    a = ratio(a, lax.stop_gradient(jnp.abs(a).max(axis=-1, keepdims=True)))
    return ratio(a, norm(a)[..., None])
