"""Measured velocities without their gaps, and the lattice that covers them. Lengths here are in spacings."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvortex.base import inputs
from jaxvortex.jax_tools import require_memory

MARGIN = 3.5
"""The lattice reaches this far beyond the samples, so that vortices near them can stand for themselves."""
FEWEST_POINTS = 64
WIDEST_GAP = 2.0
"""The greatest mean distance between samples."""
DEGREE = 3
"""A stream from far outside has a harmonic potential, which is fitted as a polynomial of this degree."""


class Samples(NamedTuple):
    points: Float[np.ndarray, "m 3"]
    velocity: Float[Array, "m 3"]
    """Zero where a component is missing. It may be traced."""
    weights: Float[np.ndarray, "m 3"]
    """The inverse variance of each component, by the user's noise or else 1. It is zero in a gap."""
    middle: Float[np.ndarray, "3"]
    """The user's coordinates of the origin."""


class CandidateNodes(NamedTuple):
    """The lattice on which the fit may put vortons."""

    nodes: Float[np.ndarray, "nx ny nz 3"]
    is_inside: Bool[np.ndarray, "nx ny nz"]
    """Whether a node is in the convex hull of the samples, or within half a spacing of it."""
    is_near: Bool[np.ndarray, "nx ny nz"]
    """Whether a node is inside, or in the margin."""


def checked_samples(points: Any, velocity: Any, noise: Any, spacing: float) -> Samples:
    places, known = _filled("points", points), _filled("velocity", velocity)
    if places.shape[-1:] != (3,) or known.shape != places.shape:
        raise ValueError(
            f"points has shape {places.shape}, and velocity {known.shape}. Give both the same shape (..., 3), as by "
            "np.stack([u, v, w], axis=-1)."
        )
    is_measured = ~np.isnan(known) & ~np.isnan(places).any(axis=-1, keepdims=True)
    spread = np.ones(()) if noise is None else _filled("noise", noise)
    try:
        spread = np.where(is_measured, np.broadcast_to(spread, known.shape), 1)
    except ValueError:
        raise ValueError(f"noise has shape {spread.shape}. Give one number, three, or shape {known.shape}.") from None
    if not (spread > 0).all():
        raise ValueError("noise is not positive wherever there is a velocity. For clean data, leave it out.")
    rows = np.flatnonzero(is_measured.any(axis=-1))
    if len(rows) < FEWEST_POINTS:
        raise ValueError(f"only {len(rows)} points have a velocity, which is too few. Give at least {FEWEST_POINTS}.")
    places, is_measured, spread = (array.reshape(-1, 3)[rows] for array in (places, is_measured, spread))
    if not (counts := is_measured.sum(axis=0)).min() >= FEWEST_POINTS:
        raise ValueError(
            f"velocity has its {'xyz'[counts.argmin()]} component at only {counts.min()} points. A fit needs all three."
        )
    given = velocity if inputs.is_traced(velocity) else known
    xp, middle = inputs.namespace(given), (places.min(axis=0) + places.max(axis=0)) / 2
    values = xp.where(is_measured, xp.asarray(given).reshape(-1, 3)[rows], 0)
    return Samples((places - middle) / spacing, values, is_measured / spread**2, middle)


def _filled(name: str, values: Any) -> np.ndarray:
    """The values in float64, with NaN for those that are masked."""
    if inputs.is_traced(values) and inputs.is_traced(values := jax.lax.stop_gradient(values)):
        raise TypeError("fit_vortons searches on the host, so it cannot be under jit or vmap. Call it before.")
    try:
        array: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a regular array of real numbers.") from None
    if np.isinf(array).any():
        raise ValueError(f"{name} holds infinities. Mark a gap by NaN.")
    return array


def lattice_around(points: np.ndarray, spacing: float) -> CandidateNodes:
    from scipy.fft import next_fast_len  # SciPy is slow to import.
    from scipy.spatial import ConvexHull

    centred = points - points.mean(axis=0)
    thickness = np.ptp(centred @ np.linalg.eigh(centred.T @ centred)[1][:, 0])
    if thickness < 2:
        raise ValueError(
            f"the points lie within {thickness * spacing:.3g} of a plane, which is under two spacings. A fit needs "
            "velocities throughout a volume: give more planes, or a smaller spacing."
        )
    hull = ConvexHull(points)
    if (gap := (hull.volume / len(points)) ** (1 / 3)) > WIDEST_GAP:
        raise ValueError(
            f"{len(points):,} points are too few for a spacing of {spacing:.3g}, as they lie about {gap * spacing:.3g} "
            "apart. Give a spacing of about that distance, or more points."
        )
    # The number of nodes is odd or even as that of an evenly spaced grid of samples, so that the two coincide.
    across = np.round(np.ptp(points, axis=0) + 1e-3).astype(int) + 1 + 2 * int(MARGIN)
    shape = [next_fast_len(int(n) + 1, real=True) for n in across]
    require_memory(f"spacing is {spacing:.3g}", 600 * np.prod(shape, dtype=float), "Give a larger spacing")
    nodes = np.moveaxis(np.indices(shape), 0, -1) - (across - 1) / 2
    distance = np.full(shape, -np.inf)
    for plane in np.unique(hull.equations.round(6), axis=0):
        np.maximum(distance, nodes @ plane[:3] + plane[3], out=distance)
    is_in_box = (np.abs(nodes) < across / 2).all(axis=-1)
    return CandidateNodes(nodes, distance < 0.501, is_in_box & (distance < MARGIN + 0.001))


def outer_streams(samples: Samples) -> Float[np.ndarray, "k m 3"]:
    """The gradients of the harmonic polynomials at the samples, orthonormal under their weights."""
    powers = [p for p in itertools.product(range(DEGREE + 1), repeat=3) if 0 < sum(p) <= DEGREE]
    laplacian = np.zeros((len(powers) + 1, len(powers)))
    gradients, x = np.zeros((len(powers), len(samples.points), 3)), samples.points / np.abs(samples.points).max()
    for (column, power), axis in itertools.product(enumerate(powers), range(3)):
        once, twice = (tuple(np.subtract(power, times * np.eye(3, dtype=int)[axis])) for times in (1, 2))
        if power[axis] > 0:
            gradients[column, :, axis] = power[axis] * np.prod([x[:, k] ** once[k] for k in range(3)], axis=0)
        if power[axis] > 1:
            laplacian[powers.index(twice) if any(twice) else -1, column] += power[axis] * (power[axis] - 1)
    harmonic = np.linalg.svd(laplacian)[2][np.linalg.matrix_rank(laplacian) :]
    streams = harmonic @ gradients.reshape(len(powers), -1)
    sizes, mixtures = np.linalg.eigh((streams * samples.weights.ravel()) @ streams.T)
    is_seen = sizes > 1e-12 * sizes.max()
    return ((mixtures[:, is_seen] / np.sqrt(sizes[is_seen])).T @ streams).reshape(-1, *samples.points.shape)
