"""Numbers drawn from samples and from the history of a run. All but `moments` work on the host, after the run."""

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Scalar
from numpy.polynomial import Polynomial

from jaxvortex.state import inputs
from jaxvortex.state.geometry import ratio
from jaxvortex.state.inputs import Numbers
from jaxvortex.summation import sqrt_or_zero


class Moments(NamedTuple):
    mean: Scalar
    deviation: Scalar
    skewness: Scalar
    """0 for a normal distribution."""
    flatness: Scalar
    """3 for a normal distribution."""


def moments(values: Numbers, *, where: ArrayLike = True) -> Moments:
    """The mean, standard deviation, skewness and flatness of all values. Equal values give 0 for the last two."""
    given = jnp.asarray(values)
    counted = jnp.broadcast_to(where, given.shape)
    sample = inputs.numbers("values", jnp.where(counted, given, 0), None)
    size = counted.sum(dtype=sample.dtype)
    mean = ratio(sample.sum(), size)
    offset = jnp.where(counted, sample - mean, 0)
    deviation = sqrt_or_zero(ratio((offset**2).sum(), size))
    standard = ratio(offset, deviation)
    return Moments(mean, deviation, ratio((standard**3).sum(), size), ratio((standard**4).sum(), size))


def crossing_times(times: Numbers, values: Numbers, level: float = 0.0) -> Float[np.ndarray, " crossings"]:
    """When a history passes through `level`, either way, by a cubic through the four nearest samples.

    Rows that repeat a time, as those after the end of a run do, are ignored.
    """
    t, y = _history(times, values)
    y = y - level
    (off_level,) = np.nonzero(y)
    crossings = []
    for before, after in pairwise(off_level):
        if (y[before] > 0) != (y[after] > 0):
            near = slice(max(before - 1, 0), after + 2)
            curve = Polynomial.fit(t[near], y[near], min(3, len(t[near]) - 1))
            crossings.append(t[before + 1] if after > before + 1 else _bisect(curve, t[before], t[after]))
    return np.array(crossings)


def _bisect(curve: Polynomial, low: float, high: float) -> float:
    starts_positive = curve(low) > 0
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if (curve(middle) > 0) == starts_positive else (low, middle)
    return low


def smoothed_rate(times: Numbers, values: Numbers, window: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The time at the end of each step, and the history's rate of change there, as a mean over `window` steps.

    The first steps, which have fewer than `window` before them, keep their own rate, as in Chorin (1990).
    """
    window, (t, y) = inputs.whole_number("window", window, 1), _history(times, values)
    rate = np.diff(y) / np.diff(t)
    return t[1:], np.array([rate[i] if i < window else rate[i - window + 1 : i + 1].mean() for i in range(len(rate))])


def power_law_exponent(x: Numbers, y: Numbers) -> float:
    """The least-squares p in y ∝ xᵖ."""
    logs = [np.log(inputs.numbers(name, value, None, "positive")) for name, value in (("x", x), ("y", y))]
    if logs[0].ndim != 1 or logs[0].shape != logs[1].shape or len(np.unique(logs[0])) < 2:
        raise ValueError(f"x and y have shapes {logs[0].shape} and {logs[1].shape}. Give one y for each of several x.")
    return float(np.polyfit(logs[0], logs[1], 1)[0])


def _history(times: Numbers, values: Numbers) -> tuple[np.ndarray, np.ndarray]:
    t, y = np.asarray(times, float), np.asarray(values, float)
    if t.ndim != 1 or t.shape != y.shape:
        raise ValueError(f"times and values have shapes {t.shape} and {y.shape}. Give one value for each time.")
    if not (np.isfinite(y).all() and (np.diff(t) >= 0).all()):
        raise ValueError("times must not fall, and values must be finite. Give one run's history, in order.")
    is_new = np.diff(t, prepend=-np.inf) > 0
    return t[is_new], y[is_new]
