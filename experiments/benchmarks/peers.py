"""What jaxvortex is timed against: the Rosenhead–Moore sum as it would be written in Numba, JAX and NumPy."""

import jax
import jax.numpy as jnp
import numba
import numpy as np


def numba_velocity(position: np.ndarray, strength: np.ndarray, radius: float) -> np.ndarray:
    real = position.dtype.type
    rows = np.ascontiguousarray(np.hstack([position, strength]).T)
    return _numba_loop(*rows, real(radius**2), real(0), real(1)) / real(4 * np.pi)


# Columns of one precision throughout, and no check for division by zero: anything else keeps it from vectorising.
@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _numba_loop(
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    radius_squared: float,
    zero: float,
    one: float,
) -> np.ndarray:
    out = np.empty((len(x), 3), x.dtype)
    for i in numba.prange(len(x)):
        u = v = w = zero
        for j in range(len(x)):
            dx, dy, dz = x[i] - x[j], y[i] - y[j], z[i] - z[j]
            inverse = one / np.sqrt(dx * dx + dy * dy + dz * dz + radius_squared)
            factor = inverse * inverse * inverse
            u += factor * (b[j] * dz - c[j] * dy)
            v += factor * (c[j] * dx - a[j] * dz)
            w += factor * (a[j] * dy - b[j] * dx)
        out[i, 0], out[i, 1], out[i, 2] = u, v, w
    return out


def broadcast_velocity(position: jax.Array, strength: jax.Array, radius: float, *, rsqrt: bool) -> jax.Array:
    """With the power as the formula has it, or with the reciprocal square root that a profiler would suggest."""
    separation = position[:, None] - position[None]
    square = (separation**2).sum(axis=2) + radius**2
    factor = jax.lax.rsqrt(square) ** 3 if rsqrt else square**-1.5
    return (jnp.cross(strength[None], separation) * factor[..., None]).sum(axis=1) / (4 * np.pi)


def numpy_run(position: np.ndarray, strength: np.ndarray, radius: float, dt: float, steps: int) -> np.ndarray:
    """The positions after RK4 steps of vortons with classical stretching."""

    def rates(y: np.ndarray) -> np.ndarray:
        x, a = y
        separation = x[:, None] - x[None]
        inverse_square = 1 / (np.einsum("ijk,ijk->ij", separation, separation) + radius**2)
        factor = inverse_square * np.sqrt(inverse_square) / (4 * np.pi)
        swirl = np.cross(a[None], separation)
        slope = -3 * factor * inverse_square * np.einsum("ik,ijk->ij", a, separation)
        stretching = np.cross(factor @ a, a) + np.einsum("ij,ijk->ik", slope, swirl)
        return np.stack([np.einsum("ij,ijk->ik", factor, swirl), stretching])

    y = np.stack([position, strength])
    for _ in range(steps):
        first = rates(y)
        second = rates(y + dt / 2 * first)
        third = rates(y + dt / 2 * second)
        y = y + dt / 6 * (first + 2 * (second + third) + rates(y + dt * third))
    return y[0]
