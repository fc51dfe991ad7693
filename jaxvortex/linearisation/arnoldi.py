"""The leading eigenvalues without a matrix, by SciPy's Arnoldi method on compiled derivatives.

The shortest waves on a filament turn up to a million times faster than any mode grows, which would stall the method.
So for steady filaments it works on (A − σ)⁻¹, and finds the modes nearest to a growth rate σ.
"""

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
LEAST_GROWTH = 1e-3
"""A slower growth in the preview is taken for its error."""
SPARE = 6
"""The modes beyond `count` that a round looks for."""


def leading_eigenpairs(problem: Problem, count: int, fastest: float) -> Eigenpairs | None:
    """Some eigenpairs, among which are the `count` leading ones, or None if those do not stand out from the rest."""
    plain, n, dtype = lax.stop_gradient(problem), problem.unknowns, problem.speed.dtype
    tolerance = max(TOLERANCE, float(jnp.finfo(dtype).eps) * fastest)

    def on_device(array: np.ndarray) -> Array:
        return inputs.on_device(array.astype(np.result_type(dtype, np.complex64) if np.iscomplexobj(array) else dtype))

    def product(vector: np.ndarray) -> np.ndarray:
        return np.asarray(_product(plain, on_device(np.pad(vector, (0, n + 7 - len(vector))))), float)

    def products(rows: np.ndarray) -> Array:
        """One at a time, so that one program serves."""
        return on_device(np.column_stack([*map(product, rows)]))

    neutral = compiled(neutral_displacements)(plain, products(np.eye(7, n + 7, n)))
    search = partial(_search, plain, orth(np.asarray(neutral, float)), count, tolerance)
    if (found := search(product)) is None:
        return None
    values, right, of_right = map(on_device, (x.astype(complex) for x in found))
    vectors = compiled(completed)(values, right, of_right, neutral, products(np.asarray(neutral).T))
    if inputs.is_traced(problem):
        adjoint = search(lambda y: np.asarray(_transposed_product(plain, on_device(y)), float), more=SPARE)
        if adjoint is None or (gaps := np.abs(found[0][:, None] - adjoint[0][None])).min(axis=1).max() > tolerance**0.5:
            return None
        left = adjoint[1][:, gaps.argmin(axis=1)].conj().astype(complex)
        values = _with_derivative(problem, values, on_device(left), right)
    return Eigenpairs(values, vectors, on_device(np.array(10 * tolerance)))


def _search(
    problem: Problem, neutral: np.ndarray, count: int, tolerance: float, whole: Product, more: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The leading eigenvalues, their eigenvectors, and the whole operator's products with those.

    Arnoldi's method may miss a copy of a multiple eigenvalue, or a leader that lies further from σ. So the search goes
    on in rounds, each without the modes found so far, until a round finds no new leader, and none is awaited.
    """
    n, chart, random = problem.unknowns, problem.chart, np.random.default_rng(0)
    periods = None if problem.timing is None else float(problem.timing.period / problem.time)
    product, inverse, preview = _without(neutral, whole), None, np.zeros(0)
    if periods is not None:
        operator, which, wanted = lambda x: x + periods * product(x), "LM", count + more
    elif isinstance(chart, FilamentChart):
        inverse = Resolvent(product, chart, tolerance)
        inverse.shift_beyond((preview := inverse.preview()).real.max())
        operator, which, wanted = inverse.solve, "LM", count + more + SPARE
    else:
        operator, which, wanted = product, "LR", count + more

    def growth(values: np.ndarray) -> np.ndarray:
        rates = values.real if periods is None else np.log(np.abs(1 + periods * values) + 1e-300) / periods
        return np.where(np.abs(rates) > 10 * tolerance, rates, 0)

    # The neutral displacements are eigenvectors already.
    known, products, values = neutral, np.zeros_like(neutral), np.zeros(0)
    while known.shape[1] < n / 2:
        start, is_first = random.normal(size=n), not len(values)
        start = start if inverse is None else inverse.smoothed(start)
        new, is_whole = _round(_without(known, operator), start - known @ (known.T @ start), wanted, which, tolerance)
        if is_first and not is_whole:
            return None
        new = orth(new - known @ (known.T @ new), 1e-6)
        if inverse is not None and not new.size:
            return None
        known, products = np.hstack([known, new]), np.column_stack([products, *map(whole, new.T)])
        reduced = known.T @ products
        reduced[: neutral.shape[1]] = 0
        to_beat = max(np.sort(growth(values))[-count], 0) if len(values) >= count else 0
        found = growth(np.linalg.eigvals(new.T @ products[:, len(reduced) - new.shape[1] :]))
        values, weights = np.linalg.eig(reduced)
        awaited = preview[preview.real > 1.01 * to_beat + LEAST_GROWTH]
        if not is_first and (found <= to_beat + 10 * tolerance).all() and _has_passed(inverse, values, awaited):
            right = known @ weights
            is_shape = (np.abs(values) > 1e-3) | (across(chart, right) > 0.1)
            order = np.lexsort((np.abs(values.imag), -growth(values), ~is_shape))[: count + more + 1]
            return values[order], right[:, order], (products @ weights)[:, order]
        if inverse is not None:
            inverse.shift_beyond(values.real.max())
            wanted = wanted if is_first else min(2 * wanted, n // 8)
    return None


def _has_passed(inverse: Resolvent | None, values: np.ndarray, awaited: np.ndarray) -> bool:
    """Whether the modes found reach further from σ than the estimates of those that are awaited."""
    return inverse is None or np.abs(values - inverse.shift).max() > 1.1 * np.abs(awaited - inverse.shift).max(
        initial=0
    )


def _round(operator: Product, start: np.ndarray, wanted: int, which: str, tolerance: float) -> tuple[np.ndarray, bool]:
    """Real columns that span the eigenvectors found, and whether those are all that were wanted."""
    n, options = len(start), {"which": which, "v0": start, "tol": tolerance, "maxiter": 8}
    try:
        vectors = eigs(LinearOperator((n, n), operator, dtype=float), wanted, ncv=2 * wanted + 20, **options)[1]
    except ArpackNoConvergence as stopped:
        vectors = stopped.eigenvectors
    return np.hstack([vectors.real, vectors.imag]), vectors.shape[1] >= wanted


def _without(basis: np.ndarray, product: Product) -> Product:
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
