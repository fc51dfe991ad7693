"""The leading eigenvalues without a matrix, by SciPy's Arnoldi method on compiled derivatives.

The shortest waves on a filament turn up to a million times faster than any mode grows, which would stall the method.
So for steady filaments it works on (A − σ)⁻¹, and finds the modes nearest to a growth rate σ.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.linalg import orth
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from jaxvortex.base import inputs
from jaxvortex.jax_tools import compiled
from jaxvortex.linearisation.charts import FilamentChart
from jaxvortex.linearisation.problems import Problem, derivatives, with_derivative
from jaxvortex.linearisation.resolvent import Product, Resolvent
from jaxvortex.linearisation.spectrum import Eigenpairs, across, completed, neutral_displacements, quotients, without

TOLERANCE = 1e-7
SPARE = 6
"""The modes beyond `count` that a round looks for."""


def leading_eigenpairs(problem: Problem, count: int, fastest: float) -> Eigenpairs | None:
    """Some eigenpairs, among which are the `count` leading ones, or None if those do not stand out from the rest."""
    plain, n, dtype = lax.stop_gradient(problem), problem.unknowns, problem.speed.dtype
    tolerance = max(TOLERANCE, float(jnp.finfo(dtype).eps) * fastest)

    def along(directions: np.ndarray) -> np.ndarray:
        """One at a time, so that one program serves."""
        rows = np.pad(directions.T, ((0, 0), (0, n + 7 - len(directions)))).astype(dtype)
        return np.array([_product(plain, row) for row in rows], float).T

    neutral = np.asarray(compiled(neutral_displacements)(plain, along(np.eye(n + 7, 7, -n)).astype(dtype)))
    basis = orth(neutral.astype(float))
    search = partial(_search, plain, basis, count, tolerance)
    if (found := search(lambda x: along(x[:, None])[:, 0])) is None:
        return None
    values, right, products = found
    complex_type = np.result_type(dtype, np.complex64)
    values, right, products = (x.astype(complex_type) for x in (values, right, products))
    vectors = compiled(completed)(values, right, products, neutral, along(neutral).astype(dtype))
    if inputs.is_traced(problem):
        found = search(lambda y: np.asarray(_transposed_product(plain, y.astype(dtype)), float), more=SPARE)
        if found is None or (gaps := np.abs(values[:, None] - found[0][None])).min(axis=1).max() > tolerance**0.5:
            return None
        left = found[1][:, gaps.argmin(axis=1)].conj().astype(complex_type)
        values = _with_derivative(problem, values, left, right)
    return Eigenpairs(values, vectors, np.asarray(10 * tolerance, dtype))


def _search(
    problem: Problem, neutral: np.ndarray, count: int, tolerance: float, whole: Product, more: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The leading eigenvalues, their eigenvectors, and the whole operator's products with those.

    Arnoldi's method may miss a copy of a multiple eigenvalue, or a leader that lies further from σ. So the search goes
    on in rounds, each without the modes found so far, until a round finds no new leader.
    """
    n, chart, random = problem.unknowns, problem.chart, np.random.default_rng(0)
    periods = None if problem.timing is None else float(problem.timing.period / problem.time)
    product = _without(neutral, whole)
    inverse = Resolvent(product, chart, tolerance) if isinstance(chart, FilamentChart) and periods is None else None

    def growth(values: np.ndarray) -> np.ndarray:
        rates = values.real if periods is None else np.log(np.abs(1 + periods * values) + 1e-300) / periods
        return np.where(np.abs(rates) > 10 * tolerance, rates, 0)

    # The neutral displacements are eigenvectors already.
    known, products, values = neutral, np.zeros_like(neutral), np.zeros(0)
    while known.shape[1] < n / 2:
        start, is_first = random.normal(size=n), not len(values)
        if inverse is not None:
            operator, start = inverse.solve, inverse.smoothed(start)
        else:
            operator = product if periods is None else lambda x: x + periods * product(x)
        which = "LR" if inverse is None and periods is None else "LM"
        wanted = count + more + (0 if inverse is None else SPARE)
        new, is_whole = _round(_without(known, operator), start - known @ (known.T @ start), wanted, which, tolerance)
        if is_first and not is_whole:
            return None
        new = orth(new - known @ (known.T @ new), 1e-6)
        known, products = np.hstack([known, new]), np.column_stack([products, *map(whole, new.T)])
        reduced = known.T @ products
        reduced[: neutral.shape[1]] = 0
        to_beat = max(np.sort(growth(values))[-count], 0) if len(values) >= count else 0
        found = growth(np.linalg.eigvals(new.T @ products[:, len(reduced) - new.shape[1] :]))
        values, weights = np.linalg.eig(reduced)
        if not is_first and not (found > to_beat + 10 * tolerance).any():
            right = known @ weights
            is_shape = (np.abs(values) > 1e-3) | (across(chart, right) > 0.1)
            order = np.lexsort((np.abs(values.imag), -growth(values), ~is_shape))[: count + more + 1]
            return values[order], right[:, order], (products @ weights)[:, order]
        if inverse is not None:
            inverse.shift_beyond(values.real.max())
    return None


def _round(operator: Product, start: np.ndarray, wanted: int, which: str, tolerance: float) -> tuple[np.ndarray, bool]:
    """Real columns that span the eigenvectors found, and whether those are all that were wanted."""
    n, options = len(start), {"which": which, "v0": start, "tol": tolerance, "maxiter": 8}
    try:
        vectors = eigs(LinearOperator((n, n), operator, dtype=float), wanted, ncv=2 * wanted + 20, **options)[1]
    except ArpackNoConvergence as stopped:
        vectors = stopped.eigenvectors
    return np.hstack([vectors.real, vectors.imag]), vectors.shape[1] >= wanted


def _without(basis: np.ndarray, product: Product) -> Callable[[np.ndarray], np.ndarray]:
    def projected(vector: np.ndarray) -> np.ndarray:
        result = product(vector - basis @ (basis.T @ vector))
        return result - basis @ (basis.T @ result)

    return projected


@compiled
def _product(problem: Problem, direction: Array) -> Array:
    return jax.jvp(problem.mismatch, (problem.start,), (direction,))[1]


@compiled
def _transposed_product(problem: Problem, weights: Array) -> Array:
    return jax.vjp(problem.mismatch, problem.start)[1](weights)[0][:-7]


@compiled
def _with_derivative(problem: Problem, values: Array, left: Array, right: Array) -> Array:
    def rows(parts: Array) -> Array:
        return derivatives(problem, problem.start, parts)[1].T

    neutral = neutral_displacements(problem, rows(jnp.eye(7, problem.unknowns + 7, problem.unknowns, right.real.dtype)))
    parts = jnp.pad(without(neutral, jnp.hstack([right.real, right.imag])).T, ((0, 0), (0, 7)))
    return with_derivative(values, quotients(left, right, lax.complex(*jnp.hsplit(without(neutral, rows(parts)), 2))))
