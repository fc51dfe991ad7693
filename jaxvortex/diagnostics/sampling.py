"""Statistics of samples: averages of the velocity over points, and the moments of any values."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import velocity
from jaxvortex.jax_tools import compiled, require_memory
from jaxvortex.state.base import State
from jaxvortex.summation import sqrt_or_zero


def sample_points(low: Numbers, high: Numbers, n: int) -> Float[Array, "points 3"]:
    """The centres of the n³ equal cells of the box between the corners `low` and `high`."""
    dtype, n = inputs.float_dtype(low, high), inputs.whole_number("n", n, 1)
    require_memory(f"n is {n:,}, which makes {n**3:,} points", 12 * n**3 * dtype.itemsize, "Give a smaller n")
    return _centers(inputs.vector("low", low, dtype), inputs.vector("high", high, dtype), n)


@inputs.in_numpy_or_compiled
def _centers(xp: Any, low: Array, high: Array, n: int) -> Array:
    cells = xp.indices((n, n, n), low.dtype).reshape(3, -1).T
    return low[None] + (high - low)[None] * (cells + 0.5) / n


def mean_square_velocity(state: State, flow: Flow, points: Numbers) -> Float[Array, "3"]:
    """The means of u², v² and w² over `points`. Their sum is twice the sampled kinetic energy per unit mass."""
    return (velocity(state, flow, points) ** 2).reshape(-1, 3).mean(axis=0)


def structure_function(state: State, flow: Flow, points: Numbers, distances: Numbers) -> Float[Array, "*distances"]:
    """The mean of |u(x + r) − u(x)|² over x in `points` and r along each of the three axes, for each |r| given."""
    here = velocity(state, flow, points).reshape(-1, 3)
    origins = inputs.points("points", points, here.dtype).reshape(-1, 3)
    lengths = inputs.numbers("distances", distances, here.dtype)

    def at(distance: Array) -> Array:
        shifted = origins[None] + distance * jnp.eye(3, dtype=here.dtype)[:, None]
        there = velocity(state, flow, shifted)
        return ((there - here[None]) ** 2).sum(axis=2).mean()

    return lax.map(at, lengths.ravel()).reshape(lengths.shape)


class Moments(NamedTuple):
    mean: Scalar
    deviation: Scalar
    skewness: Scalar
    """0 for a normal distribution."""
    flatness: Scalar
    """3 for a normal distribution."""


def moments(values: Numbers, *, where: ArrayLike = True) -> Moments:
    """The mean, standard deviation, skewness and flatness of all values. Equal values give 0 for the last two.

    Values are left out where `where` is false, and where a NumPy masked array masks them.
    """
    if np.ma.isMaskedArray(values):
        values, where = np.ma.getdata(values), ~np.ma.getmaskarray(values) & where  # type: ignore[operator]
    xp = inputs.namespace(values, where)
    counted = xp.broadcast_to(where, xp.shape(given := xp.asarray(values)))
    return _moments(inputs.numbers("values", xp.where(counted, given, 0), None), counted)


@compiled
def _moments(sample: Array, counted: Array) -> Moments:
    size = counted.sum(dtype=sample.dtype)
    mean = ratio(sample.sum(), size)
    offset = jnp.where(counted, sample - mean, 0)
    deviation = sqrt_or_zero(ratio((offset**2).sum(), size))
    standard = ratio(offset, deviation)
    return Moments(mean, deviation, ratio((standard**3).sum(), size), ratio((standard**4).sum(), size))
