"""Learning the prior from the data: where the vorticity is, how smooth it is, and how noisy the data are.

Each update is a fixed point of the evidence, after MacKay (1992): a variance is a sum of squares over the number of
unknowns that the data determine. That number is counted as if the samples and the variance were locally uniform.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxvortex.base.geometry import ratio
from jaxvortex.calibration.vortons.solving import Field, Prior, Problem, filtered, roughness, spectra, wave_vectors
from jaxvortex.jax_tools import compiled

NEIGHBOURHOOD = 1.0
"""The standard deviation, in spacings, of the window in which the variance of the strengths is estimated."""
SCEPTICISM = 2.0
"""Noise alone often gives a window more than its mean power, so the data must give this many times as much."""
FAINTEST = 1e-4
"""A node leaves the support if its variance is below this share of the greatest."""
LEAST_NOISE = 0.01
"""The noise is taken as at least this share of the data's root mean square, which keeps the solve well conditioned."""


def first_prior(problem: Problem, is_near: Array) -> Prior:
    """Vorticity anywhere, of the size that gives data of unit size."""
    stiffness = jnp.array([1.0, 1.0, 0.25], problem.points.dtype)
    return Prior(is_near.astype(stiffness.dtype), stiffness, 0.1 * problem.weights.mean())


@compiled
def updated_prior(problem: Problem, prior: Prior, strengths: Field, residual: Array, least_noise: Scalar) -> Prior:
    support, dtype = prior.variance > 0, strengths.dtype
    square = (wave_vectors(support.shape, dtype) ** 2).sum(axis=0)
    terms = roughness(prior.stiffness, square)
    white = ratio(strengths, jnp.sqrt(prior.variance)[None])
    determined = _determined(problem, prior)

    rough = jax.vmap(lambda term: (white * filtered(white, term)).sum())(terms)
    stiffness = prior.stiffness * jnp.clip(ratio(determined.sum(axis=(1, 2, 3)), rough, otherwise=1), 1 / 4, 4)
    stiffness = jnp.maximum(stiffness / stiffness.sum(), 1e-3)

    def nearby(field: Array) -> Array:
        return jnp.maximum(filtered(field, jnp.exp(-square * NEIGHBOURHOOD**2 / 2)), 0)

    new_spectrum = roughness(stiffness, square).sum(axis=0)
    power = prior.variance * (filtered(white, jnp.sqrt(new_spectrum)) ** 2).sum(axis=0)
    count = determined.sum(axis=0)
    variance = ratio(nearby(power), jnp.maximum(nearby(count), 1e-3 * count.max())) / SCEPTICISM
    variance = jnp.where(support, variance, 0)
    variance = jnp.where(variance > FAINTEST * jnp.where(problem.is_inside, variance, 0).max(), variance, 0)

    samples = (problem.weights > 0).sum().astype(dtype)
    unexplained = jnp.maximum(samples - jnp.where(problem.is_inside, count, 0).sum(), samples / 4)
    noise = (problem.weights * residual**2).sum() / unexplained
    floor = LEAST_NOISE**2 * problem.weights.sum() / samples
    return Prior(variance, stiffness, jnp.maximum(noise, jnp.maximum(least_noise, floor)))


def _determined(problem: Problem, prior: Prior) -> Array:
    """At each node and for each term of the prior, the number of unknowns that the data determine."""
    dtype, support = prior.variance.dtype, prior.variance > 0
    k = jnp.asarray((np.arange(24) + 0.5) * np.pi / 24, dtype)
    square = (k[:, None, None] ** 2 + k[None, :, None] ** 2 + k[None, None] ** 2).ravel()
    terms = roughness(prior.stiffness, square)
    signal = spectra(problem, square)[0] / (prior.noise * terms.sum(axis=0))
    logarithms = jnp.log(prior.variance.max()) + jnp.linspace(-16, 0, 33, dtype=dtype)
    shares = 1 / (1 + jnp.exp(-logarithms)[:, None] / signal[None])
    # A wave has two components across its wave vector.
    table = 2 * (shares[None] * (terms / terms.sum(axis=0, keepdims=True))[:, None]).mean(axis=2)
    own = jnp.log(jnp.where(support, prior.variance, 1))
    return jax.vmap(lambda row: jnp.where(support, jnp.interp(own, logarithms, row), 0))(table)
