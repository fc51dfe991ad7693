"""Sums over the images along one axis by brute force, in NumPy."""

import numpy as np
from scipy.special import erf

SMOOTHING = {
    "Singular": lambda rho: np.ones_like(rho),
    "Chorin": lambda rho: np.minimum(rho**2, 1),
    "RosenheadMoore": lambda rho: rho**3 / (rho**2 + 1) ** 1.5,
    "WinckelmansLeonard": lambda rho: rho**3 * (rho**2 + 2.5) / (rho**2 + 1) ** 2.5,
    "Gaussian": lambda rho: erf(rho / np.sqrt(2)) - np.sqrt(2 / np.pi) * rho * np.exp(-(rho**2) / 2),
}


def velocity(core, points, position, strength, radius, period, images=3000):
    """The velocity of vortons that repeat by the vector `period`. Richardson's rule takes out the tail's 1/n²."""
    shifts = np.arange(-images, images + 1)[:, None] * np.asarray(period, float)
    weight = np.where(np.abs(np.arange(-images, images + 1)) <= images // 2, 1, 4 / 3)
    total = np.zeros((len(points), 3))
    for x, a, sigma in zip(position, strength, np.broadcast_to(radius, len(position)), strict=True):
        r = (points - x)[:, None] - shifts[None]
        distance = np.linalg.norm(r, axis=2)
        distance[distance == 0] = np.inf
        q = SMOOTHING[core](np.minimum(distance / sigma, 1e9))
        total += np.cross(a, ((weight * q / distance**3)[..., None] * r).sum(axis=1))
    return total / (4 * np.pi)


def gradient(core, points, *sources, step=1e-4):
    columns = [velocity(core, points + d, *sources) - velocity(core, points - d, *sources) for d in step * np.eye(3)]
    return np.stack(columns, axis=2) / (2 * step)
