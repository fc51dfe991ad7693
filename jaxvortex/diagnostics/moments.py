"""The moments of a sample."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.jax_tools import compiled
from jaxvortex.summation import sqrt_or_zero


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
