"""Algebra on arrays whose last axis is (x, y, z)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxvortex.summation import sqrt_or_zero

LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None])


@jax.jit
def dot(a: Float[Array, "*#n 3"], b: Float[Array, "*#n 3"]) -> Float[Array, "*n"]:
    return _dot(a, b)


@jax.custom_jvp
def _dot(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


@partial(_dot.defjvp, symbolic_zeros=True)
def _dot_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # Components run faster than a reduction, but transposed they would be a dozen programs to compile, and not one.
    terms = [t * other for t, other in zip(tangents, primals[::-1], strict=True) if not isinstance(t, SymbolicZero)]
    return _dot(*primals), sum(terms[1:], terms[0]).sum(axis=-1)


@jax.jit
def cross(a: Float[Array, "*#n 3"], b: Float[Array, "*#n 3"]) -> Float[Array, "*n 3"]:
    return _cross(a, b)


@jax.custom_jvp
def _cross(a: Array, b: Array) -> Array:
    return jnp.cross(a, b)


@partial(_cross.defjvp, symbolic_zeros=True)
def _cross_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # As products with a matrix, for the same reason as in `dot`.
    def crossed(vector: Array, tangent: Array) -> Array:
        symbol = jnp.asarray(LEVI_CIVITA, vector.dtype).reshape(*[1] * (vector.ndim - 1), 3, 3, 3)
        return ((symbol * vector[..., None, :, None]).sum(axis=-2) * tangent[..., None, :]).sum(axis=-1)

    (a, b), (of_a, of_b) = primals, tangents
    terms = [crossed(v, t) for v, t in ((a, of_b), (-b, of_a)) if not isinstance(t, SymbolicZero)]
    return _cross(a, b), sum(terms[1:], terms[0])


@jax.jit
def norm(a: Float[Array, "*n 3"]) -> Float[Array, "*n"]:
    """The length, with a gradient of zero at zero."""
    return sqrt_or_zero(dot(a, a))


@partial(jax.jit, static_argnames="otherwise")
def ratio(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    """numerator / denominator, or `otherwise` where that divides by zero, with a finite gradient either way."""
    quotient = _quotient(numerator, denominator)
    return jnp.where(denominator == 0, otherwise, quotient) if otherwise else quotient


@jax.custom_jvp
def _quotient(numerator: Array, denominator: Array) -> Array:
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


@partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # JAX's own rule goes through 1/denominator², which leaves float32's range for small quantities.
    value, (_, denominator), (of_numerator, of_denominator) = _quotient(*primals), primals, tangents
    change = of_numerator
    if not isinstance(of_denominator, SymbolicZero):
        change = -value * of_denominator if isinstance(change, SymbolicZero) else change - value * of_denominator
    return value, jnp.where(denominator == 0, 0, change) * _quotient(jnp.ones_like(denominator), denominator)


@jax.jit
def unit(a: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    """The direction of a vector, or zero."""
    a = ratio(a, lax.stop_gradient(jnp.abs(a).max(axis=-1, keepdims=True)))
    return ratio(a, norm(a)[..., None])


def spread(rows: Float[Array, "n 3"], is_live: Bool[Array, " n"]) -> Float[Array, ""]:
    """The root of the mean square distance of the live rows from their mean."""
    share = ratio(is_live.astype(rows.dtype), is_live.sum().astype(rows.dtype))
    arms = rows - rows[:1]  # So that equal rows have none, whatever the round-off.
    arms -= (share[:, None] * arms).sum(axis=0, keepdims=True)
    return sqrt_or_zero((share * dot(arms, arms)).sum())
