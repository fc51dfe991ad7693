"""The eigenvalues of a problem's derivative: all from its matrix, and their derivatives by the parameters.

The neutral displacements, which only move the state rigidly or along its orbit, are projected out first. Each forms a
Jordan block with a change of the state's size or energy, which would split by the square root of any error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxvortex.base.geometry import ratio
from jaxvortex.jax_tools import compiled
from jaxvortex.linearisation.charts import Chart
from jaxvortex.linearisation.frames import PLAIN_EFFECT, least_squares
from jaxvortex.linearisation.problems import Problem, derivatives, with_derivative

Vectors = Complex[Array, "unknowns m"]


class Eigenpairs(NamedTuple):
    values: Complex[Array, " m"]
    vectors: Vectors
    noise: Array
    """The size below which a real part is round-off."""


def neutral_displacements(problem: Problem, effects: Float[Array, "unknowns 7"]) -> Float[Array, "unknowns 13"]:
    """Nearly orthonormal columns, among zeros, from the mismatch's derivatives by the twist and the period."""
    rigid, onward = effects[:, :6] @ problem.freedoms * problem.weight, effects[:, 6] * problem.weight
    onward -= rigid @ least_squares(rigid, onward)
    size = jnp.linalg.norm(lax.stop_gradient(onward))
    is_neutral = (size > PLAIN_EFFECT) & (problem.timing is not None and not problem.timing.is_forced)
    return jnp.column_stack([rigid, jnp.where(is_neutral, ratio(onward, size), 0)])


def without(neutral: Float[Array, "unknowns 13"], columns: Array) -> Array:
    return columns - neutral @ least_squares(neutral, columns)


@compiled
def all_eigenpairs(problem: Problem) -> Eigenpairs:
    start = problem.start
    jacobian = derivatives(problem, start, jnp.eye(len(start), dtype=start.dtype))[1].T
    whole, neutral = jacobian[:, :-7], neutral_displacements(problem, jacobian[:, -7:])
    matrix = without(neutral, without(neutral, whole).T).T
    # Empty slots, which there are only while the count is traced, get an eigenvalue far from all others.
    is_live, plain = problem.chart.is_live, lax.stop_gradient(matrix)
    values, left, right = lax.linalg.eig(
        plain - jnp.diag(jnp.where(is_live, 0, 2 * jnp.abs(plain).sum(axis=1).max() + 1))
    )
    is_mode = ~(jnp.where(is_live[:, None], 0, jnp.abs(right) ** 2).sum(axis=0) > 0.5)  # NaN must stay NaN.
    fastest = jnp.where(is_mode, jnp.abs(values), 0).max()
    noise = 16 * float(jnp.finfo(start.dtype).eps) * fastest + jnp.minimum(1e-10 * fastest, 1e-6)
    if problem.chart.sliding:  # One mode for each node only rearranges the nodes, and has the rate 0.
        ranks = jnp.argsort(jnp.argsort(jnp.maximum(jnp.abs(values), 1e-3) * (1 + across(problem.chart, right))))
        is_mode &= ranks.astype(jnp.int32) >= problem.chart.state.count
    values = with_derivative(values, quotients(left, right, matrix.astype(right.dtype) @ right))
    whole, neutral = lax.stop_gradient((whole, neutral))
    vectors = completed(lax.stop_gradient(values), right, whole.astype(right.dtype) @ right, neutral, whole @ neutral)
    return Eigenpairs(jnp.where(is_mode, values, -jnp.inf), vectors, noise)


def across(chart: Chart, vectors: Any) -> Any:
    """The share of each unit vector that does more than rearrange the elements."""
    return (abs(vectors.reshape(*chart.shape, -1)[:, : chart.shape[1] - chart.sliding]) ** 2).sum(axis=(0, 1))


def quotients(left: Vectors, right: Vectors, products: Vectors) -> Complex[Array, " m"]:
    """yᴴAx / yᴴx. With the eigenvectors x and y held fixed, it has the first derivative of their eigenvalue."""
    overlap = (left.conj() * right).sum(axis=0)
    return (left.conj() * products).sum(axis=0) * (1 / jnp.where(jnp.abs(overlap) > 1e-15, overlap, 1))


def completed(values: Array, vectors: Vectors, products: Vectors, neutral: Array, of_neutral: Array) -> Vectors:
    """The eigenvectors with their neutral parts put back, but for any that a resonance would make infinite."""
    among = least_squares(neutral, of_neutral).astype(values.dtype)
    neutral, identity = neutral.astype(values.dtype), jnp.eye(len(among), dtype=values.dtype)

    def part(value: Array, forcing: Array) -> Array:
        shifted = value * identity - among
        return jnp.linalg.solve(shifted.conj().T @ shifted + 1e-8 * identity, shifted.conj().T @ forcing)

    return vectors + neutral @ jax.vmap(part, (0, 1), 1)(values, least_squares(neutral, products))
