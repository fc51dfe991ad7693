"""The periodic Biot–Savart law by Ewald's sum, in plain NumPy, with no mesh."""

import itertools

import numpy as np
from reference import GREEN, SMOOTHING
from scipy.special import erf


def _waves(box, alpha):
    """The wave vectors that matter, and 4π exp(−k²/4α²) / (V k²) for each."""
    most = np.ceil(10 * alpha * box / (2 * np.pi)).astype(int)
    k = 2 * np.pi / box * (np.indices(2 * most + 1).reshape(3, -1).T - most)
    k = k[(k != 0).any(axis=1)]
    squares = (k**2).sum(axis=1)
    return k, 4 * np.pi * np.exp(-squares / (4 * alpha**2)) / (box.prod() * squares)


def _separations(points, position, box, shells):
    nearest = points[:, None] - position[None]
    nearest -= box * np.round(nearest / box)
    for shift in itertools.product(range(-shells, shells + 1), repeat=3):
        yield nearest + box * shift


def velocity(core, box, points, position, strength, radius, shells=1):
    """The core differs from a singular one within so many shells of images."""
    box = np.asarray(box, float)
    alpha = 3.5 / box.min()
    k, factor = _waves(box, alpha)
    modes = 1j * np.cross(k, np.exp(-1j * k @ position.T) @ strength) * factor[:, None]
    total = (np.exp(1j * points @ k.T) @ modes).real
    for separation in _separations(points, position, box, shells):
        r = np.linalg.norm(separation, axis=2)
        smooth = erf(alpha * r) - 2 * alpha * r / np.sqrt(np.pi) * np.exp(-((alpha * r) ** 2))
        rest = (SMOOTHING[core](r / radius) - smooth) / np.where(r > 0, r, np.inf) ** 3
        total += (rest[..., None] * np.cross(strength[None], separation)).sum(axis=1)
    return total / (4 * np.pi)


def gaussian_energy(box, position, strength, radius):
    """For a potential of zero mean."""
    box = np.asarray(box, float)
    alpha = 3.5 / box.min()
    k, factor = _waves(box, alpha)
    total = (np.abs(np.exp(-1j * k @ position.T) @ strength) ** 2).sum(axis=1) @ factor
    green = -2 * np.pi * (1 / (2 * alpha**2) - radius**2) / box.prod() + np.zeros((len(position), 1))
    for separation in _separations(position, position, box, 1):
        r = np.maximum(np.linalg.norm(separation, axis=2), 1e-100)
        green += GREEN["Gaussian"](r / radius) / radius - erf(alpha * r) / r
    return (total + (strength @ strength.T * green).sum()) / (8 * np.pi)
