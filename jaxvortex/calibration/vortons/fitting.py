"""`fit_vortons`: its arguments, and the turns of solving for the strengths and learning the prior."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxvortex.base import inputs
from jaxvortex.base.inputs import Numbers
from jaxvortex.base.status import warn_caller
from jaxvortex.calibration.result import CalibrationWarning
from jaxvortex.calibration.vortons.learning import first_prior, updated_prior
from jaxvortex.calibration.vortons.samples import Samples, checked_samples, lattice_around, outer_streams
from jaxvortex.calibration.vortons.solving import Problem, cg_iterations, misfit, with_derivative
from jaxvortex.flow.auto import Auto
from jaxvortex.flow.cores import Core
from jaxvortex.flow.flow import Flow, require_finite_vorticity
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Summation

ITERATIONS = (6, 6, 6, 6, 6, 6, 16)
"""The number of conjugate gradients for each prior in turn."""
FEW_PAIRS = 2e8
"""With fewer pairs of a point and a node, a whole fit by direct sums takes less time than compiling the fast sums."""
LARGE_MISFIT, SMOOTH = 0.2, 0.7
"""A misfit of this share of the data is not noise if it has this correlation between neighbouring samples."""


def fit_vortons(
    points: Numbers,
    velocity: Numbers,
    spacing: float,
    *,
    core: Core,
    noise: Numbers | None = None,
    core_radius: float | None = None,
    summation: Summation = Auto(1e-3),  # type: ignore[call-arg, arg-type]
    capacity: int | None = None,
) -> Vortons:
    """Vortons on a lattice, whose velocity in free space fits measured velocities, as from PIV or particle tracking.

    The fit is regularised least squares. It learns from the data where the vorticity is, how smooth it is and how
    noisy the data are, and it keeps the vorticity free of divergence.

    The result holds the vorticity inside the convex hull of the points. A free stream, and the velocity of any vortices
    outside, are fitted too but left out of it. So add the stream to a run's `Flow` yourself.

    The search runs on the host, so it cannot be under `jit`. `grad` and `jvp` give the derivative by `velocity`, for
    the prior that was found.

    Args:
        points: Shape (..., 3): a grid with any spacings, or scattered points. They must fill a volume.
        velocity: The velocity at each point. NaN, or a NumPy mask, marks a gap. Mark spurious vectors too.
        spacing: The distance between the vortons. Take about that between the points, or more for dense points, but
            under half the radius of the thinnest vortex.
        core: The smooth core that the vortons will run with, such as `cores.Gaussian()`.
        noise: The standard deviation of the velocity: one number, three, or one for each value. By default it is
            estimated. A misfit of over twice this noise gives a `CalibrationWarning`.
        core_radius: By default the spacing.
        summation: How the sums are done.
        capacity: By default the number of vortons.
    """
    dtype = inputs.float_dtype(points, velocity)
    step = float(inputs.scalar("spacing", spacing, "positive"))
    radius = step if core_radius is None else float(inputs.scalar("core_radius", core_radius, "positive"))
    flow = Flow(core, summation=summation)
    require_finite_vorticity("fit_vortons", Vortons([], []), flow)
    if (in_spacings := flow.core.rescaled(jnp.asarray(step))) is None:
        raise TypeError(f"core is a {type(core).__name__}, which cannot be rescaled. Give one of jv.cores.")
    samples = checked_samples(points, velocity, noise, step)
    lattice = lattice_around(samples.points, step)
    if isinstance(summation, Auto) and len(samples.points) * lattice.is_inside.sum() < FEW_PAIRS:
        summation = summation.exact()

    unit_weight = samples.weights[samples.weights > 0].mean()
    samples = samples._replace(weights=samples.weights / unit_weight)
    density = samples.weights.sum() / 3 / lattice.is_inside.sum()
    parts = radius / step, lattice.nodes, lattice.is_inside, samples.points, samples.weights, outer_streams(samples)
    on_host = Problem._make((Flow(in_spacings, summation=summation), *parts, density))
    problem = jax.device_put(inputs.cast_floats(on_host, dtype))

    measured = jnp.asarray(samples.velocity, dtype)
    data = misfit(problem, jax.lax.stop_gradient(measured))
    size = _root_mean_square(data, samples.weights)
    if size <= 100 * np.finfo(dtype).eps * _root_mean_square(jax.lax.stop_gradient(measured), samples.weights):
        return Vortons.empty(dtype, capacity)
    least_noise = jnp.asarray(0 if noise is None else 1 / (unit_weight * size**2), dtype)

    prior, strengths = first_prior(problem, jnp.asarray(lattice.is_near)), jnp.zeros((3, *lattice.is_near.shape), dtype)
    for number, iterations in enumerate(ITERATIONS, 1):
        strengths, residual = cg_iterations(problem, prior, data / size, strengths, iterations)
        if number < len(ITERATIONS):
            prior = updated_prior(problem, prior, strengths, residual, least_noise)
    if noise is not None and (excess := _root_mean_square(residual, samples.weights) / float(least_noise) ** 0.5) > 2:
        warn_caller(
            f"the vortons miss the data by {excess:.2g} times the noise. Give a smaller spacing or the true noise, and "
            "mark spurious vectors by NaN.",
            CalibrationWarning,
        )
    elif (missed := _root_mean_square(residual, samples.weights)) > LARGE_MISFIT and _is_smooth(residual, samples):
        warn_caller(
            f"the vortons miss the data by {missed:.0%}, and the misfit is too smooth to be noise. Check the order and "
            "the signs of the velocity's components against those of the points, or give a smaller spacing.",
            CalibrationWarning,
        )
    if inputs.is_traced(measured):
        strengths = with_derivative(problem, prior, measured / size, strengths, 4 * sum(ITERATIONS))
    rows = np.flatnonzero(np.asarray(prior.variance > 0) & lattice.is_inside)
    position = (samples.middle + step * lattice.nodes.reshape(-1, 3)[rows]).astype(dtype)
    strength = inputs.namespace(strengths).asarray(strengths).reshape(3, -1).T[rows] * (size * step**2)
    return Vortons(position, strength, radius, capacity=capacity)


def _is_smooth(residual: jax.Array, samples: Samples) -> bool:
    from scipy.spatial import KDTree  # SciPy is slow to import.

    scaled = np.sqrt(samples.weights) * np.asarray(residual, float)
    nearest = KDTree(samples.points).query(samples.points, k=2)[1]
    return bool(scaled[nearest].prod(axis=1).sum() > SMOOTH * (scaled**2).sum())


def _root_mean_square(values: jax.Array, weights: np.ndarray) -> float:
    return float(np.sqrt((weights * np.asarray(values, float) ** 2).sum() / weights.sum()))
