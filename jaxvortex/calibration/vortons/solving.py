"""The most probable strengths for a given prior, by conjugate gradients. No matrix is stored."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxvortex.base.buffer import rows_where
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import ratio
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import velocity_at
from jaxvortex.jax_tools import compiled
from jaxvortex.state.vortons import Vortons

Field = Float[Array, "3 nx ny nz"]
LEVELS = 4
"""The number of variances for which the preconditioner inverts a uniform problem."""
DIVERGENCE_WEIGHT = 30.0
"""A divergence of the vorticity counts as this many times as much misfit as an equal error of the velocity."""


class Problem(NamedTuple):
    """Lengths are in spacings."""

    flow: Flow
    core_radius: Scalar
    nodes: Float[Array, "nx ny nz 3"]
    is_inside: Bool[Array, "nx ny nz"]
    points: Float[Array, "m 3"]
    weights: Float[Array, "m 3"]
    streams: Float[Array, "k m 3"]
    density: Scalar
    """The weight of the samples in a unit volume, for one component."""


class Prior(NamedTuple):
    """The strengths are √variance times a field whose inverse spectrum is `stiffness` · (1, k², k⁴)."""

    variance: Float[Array, "nx ny nz"]
    """Zero outside the support."""
    stiffness: Float[Array, "3"]
    noise: Scalar
    """The variance of a sample of unit weight."""


def wave_vectors(shape: tuple[int, ...], dtype: np.dtype) -> Float[Array, "3 nx ny half_nz"]:
    turns = np.fft.fftfreq(shape[0]), np.fft.fftfreq(shape[1]), np.fft.rfftfreq(shape[2])
    return jnp.stack(jnp.meshgrid(*(jnp.asarray(2 * np.pi * k, dtype) for k in turns), indexing="ij"))


def roughness(stiffness: Array, square: Array) -> Array:
    """The three terms of the prior's inverse spectrum, from k²."""
    return stiffness.reshape(3, *[1] * square.ndim) * jnp.stack([jnp.ones_like(square), square, square**2])


def spectra(problem: Problem, square: Array) -> tuple[Array, Array]:
    """The weights that evenly spread samples give to a wave of strengths across its wave vector, and along it."""
    least = (2 * np.pi / max(problem.is_inside.shape)) ** 2 / 4
    transform = jax.vmap(problem.flow.core.transform, (0, None))(jnp.sqrt(square).ravel(), problem.core_radius)
    across = problem.density * transform.reshape(square.shape) ** 2 / jnp.maximum(square, least)
    return across, DIVERGENCE_WEIGHT * problem.density * square * jnp.exp(-square)


def filtered(field: Array, factor: Array) -> Array:
    return _inverse_fft(_times(factor, _fft(field)), field.shape[-3:])


def _fft(field: Array) -> Array:
    return jnp.fft.rfftn(field, axes=(-3, -2, -1))


def _inverse_fft(modes: Array, shape: tuple[int, ...]) -> Array:
    return jnp.fft.irfftn(modes, shape, axes=(-3, -2, -1))


def _times(factor: Array, modes: Array) -> Array:
    return factor.astype(modes.dtype)[(None,) * (modes.ndim - factor.ndim)] * modes


def _signed_waves(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """The wave vectors, but for components at the Nyquist frequency, whose sign is undefined."""
    k = wave_vectors(shape, dtype)
    return jnp.where(jnp.abs(k) > np.pi * (1 - 1e-5), 0, k)


def _vortons(position: Array, strength: Array, radius: Scalar, count: Array | int) -> Vortons:
    return Vortons.unchecked(position, strength, jnp.full(len(position), radius), jnp.asarray(count, jnp.int32))


@compiled
def induced_velocity(problem: Problem, support: Array, strengths: Field) -> Summed:
    """The velocity at the samples."""
    rows, count = rows_where(support.ravel())
    position = problem.nodes.reshape(-1, 3).at[rows].get(mode="clip")
    strength = strengths.reshape(3, -1).T.at[rows].get(mode="clip")
    return velocity_at(_vortons(position, strength, problem.core_radius, count), problem.flow, problem.points)


@compiled
def misfit(problem: Problem, residual: Float[Array, "m 3"]) -> Float[Array, "m 3"]:
    """What is left of a residual once the streams from outside have explained what they can."""
    amounts = (problem.streams * (problem.weights * residual)[None]).sum(axis=(1, 2))
    return residual - (amounts[:, None, None] * problem.streams).sum(axis=0)


@compiled
def adjoint_velocity(problem: Problem, support: Array, residual: Float[Array, "m 3"]) -> Summed:
    """The transpose of `induced_velocity`, on a weighted residual. The law is symmetric, so that is a velocity too."""
    rows, count = rows_where(support.ravel())
    sources = _vortons(problem.points, problem.weights * misfit(problem, residual), problem.core_radius, len(residual))
    speed, demands = velocity_at(sources, problem.flow, problem.nodes.reshape(-1, 3).at[rows].get(mode="clip"), count)
    return Summed(jnp.zeros_like(speed).at[rows].set(speed, mode="drop").T.reshape(3, *support.shape), demands)


@compiled
def penalty(problem: Problem, prior: Prior, strengths: Field) -> Field:
    """Half the gradient of the prior's penalty and of that on the divergence, in units of the noise's variance."""
    shape, dtype = prior.variance.shape, strengths.dtype
    k, square = _signed_waves(shape, dtype), (wave_vectors(shape, dtype) ** 2).sum(axis=0)
    scale = ratio(jnp.ones_like(prior.variance), jnp.sqrt(prior.variance))[None]
    inverse_spectrum = roughness(prior.stiffness, square).sum(axis=0)
    smoothness = prior.noise * scale * filtered(scale * strengths, inverse_spectrum)
    # A vortex may leave the measured region, so its lines are free to end in the margin.
    slope = lax.complex(jnp.zeros_like(k), k * jnp.exp(-square / 2)[None])
    divergence = jnp.where(problem.is_inside, _inverse_fft((slope * _fft(strengths)).sum(axis=0), shape), 0)
    closing = _inverse_fft(-slope * _fft(divergence)[None], shape)
    return jnp.where(scale > 0, smoothness + DIVERGENCE_WEIGHT * problem.density * closing, 0)


@compiled
def preconditioned(problem: Problem, prior: Prior, residual: Field) -> Field:
    """The inverse for uniform samples and a uniform variance, blended between a few variances."""
    shape, dtype, support = prior.variance.shape, residual.dtype, prior.variance > 0
    k, square = _signed_waves(shape, dtype), (wave_vectors(shape, dtype) ** 2).sum(axis=0)
    direction, (across, along) = ratio(k, jnp.sqrt((k**2).sum(axis=0))[None]), spectra(problem, square)
    inverse_spectrum = prior.noise * roughness(prior.stiffness, square).sum(axis=0)
    logarithm = jnp.log(jnp.where(support, prior.variance, prior.variance.max()))
    lowest, step = logarithm.min(), jnp.maximum(jnp.ptp(logarithm), 1) / (LEVELS - 1)

    def add(total: Array, level: Array) -> tuple[Array, None]:
        nearness = jnp.maximum(1 - jnp.abs((logarithm - lowest) / step - level), 0)
        window = jnp.where(support, jnp.sin(np.pi / 2 * nearness), 0)[None]
        modes, own = _fft(window * residual), inverse_spectrum * jnp.exp(-lowest - level * step)
        lengthwise = _times(direction, _times(direction, modes).sum(axis=0)[None])
        solved = _times(1 / (own + across), modes - lengthwise) + _times(1 / (own + along), lengthwise)
        return total + window * _inverse_fft(solved, shape), None

    return lax.scan(add, jnp.zeros_like(residual), jnp.arange(LEVELS, dtype=dtype))[0]


def cg_iterations(problem: Problem, prior: Prior, data: Array, start: Field, iterations: int) -> tuple[Field, Array]:
    """The strengths after some iterations from `start`, and the residual of the data.

    The loop is on the host, so that each sum is compiled only once, and can report a lack of room.
    """
    support = prior.variance > 0
    strengths = jnp.where(support[None], start, 0)
    residual = data - induced_velocity(problem, support, strengths).checked()
    downhill = adjoint_velocity(problem, support, residual).checked() - penalty(problem, prior, strengths)
    direction, size = jnp.zeros_like(strengths), jnp.zeros((), data.dtype)
    for _ in range(iterations):
        direction, size = _conjugate_direction(preconditioned(problem, prior, downhill), downhill, direction, size)
        speed = induced_velocity(problem, support, direction).checked()
        normal_product = adjoint_velocity(problem, support, speed).checked() + penalty(problem, prior, direction)
        strengths, downhill, residual = _cg_step(size, direction, normal_product, speed, strengths, downhill, residual)
    return strengths, misfit(problem, residual)


@jax.jit
def _conjugate_direction(step: Array, downhill: Array, direction: Array, old_size: Scalar) -> tuple[Array, Scalar]:
    size = (step * downhill).sum()
    return step + ratio(size, old_size) * direction, size


@jax.jit
def _cg_step(size: Scalar, direction: Array, normal_product: Array, speed: Array, *old: Array) -> tuple[Array, ...]:
    """The strengths, the downhill gradient and the residual, moved from `old` to the minimum along `direction`."""
    length = ratio(size, (direction * normal_product).sum())
    return old[0] + length * direction, old[1] - length * normal_product, old[2] - length * speed


def with_derivative(problem: Problem, prior: Prior, data: Array, strengths: Field, iterations: int) -> Field:
    """The strengths, with the derivative by the data that they have for this prior."""
    support = prior.variance > 0

    def normal(field: Field) -> Field:
        speed = induced_velocity(problem, support, field).value
        return adjoint_velocity(problem, support, speed).value + penalty(problem, prior, field)

    def solve(_: object, target: Field) -> Field:
        options = {"tol": 1e-6, "maxiter": iterations, "M": lambda field: preconditioned(problem, prior, field)}
        return jax.scipy.sparse.linalg.cg(normal, jnp.where(support[None], target, 0), **options)[0]

    change = adjoint_velocity(problem, support, data - lax.stop_gradient(data)).value
    return strengths + lax.custom_linear_solve(normal, change, solve, symmetric=True)
