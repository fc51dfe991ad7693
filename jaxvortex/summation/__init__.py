"""Sums of a function over pairs of targets and sources. Nothing here knows about vortices."""

from jaxvortex.summation.algebra import Vector, polynomial, rsqrt_or_zero, sqrt_or_zero
from jaxvortex.summation.backend import FallbackWarning, describe_lowering
from jaxvortex.summation.direct import Direct, pair_sum

__all__ = [
    "Direct",
    "FallbackWarning",
    "Vector",
    "describe_lowering",
    "pair_sum",
    "polynomial",
    "rsqrt_or_zero",
    "sqrt_or_zero",
]
