"""Sums of a function over pairs of targets and sources. Nothing here knows about vortices."""

from jaxvortex.summation.algebra import (
    Vector,
    moderate,
    polynomial,
    reciprocal,
    rsqrt_or_zero,
    sqrt_or_zero,
    whole_periods,
)
from jaxvortex.summation.backend import FallbackWarning, describe_lowering
from jaxvortex.summation.cells import Cells, nearby_sum
from jaxvortex.summation.devices import spread_members
from jaxvortex.summation.mesh import ParticleMesh
from jaxvortex.summation.methods import Direct, Kernel, Room, Side, Summation
from jaxvortex.summation.pairs import pair_sum
from jaxvortex.summation.tree import FarField, Tree

__all__ = [
    "Cells",
    "Direct",
    "FallbackWarning",
    "FarField",
    "Kernel",
    "ParticleMesh",
    "Room",
    "Side",
    "Summation",
    "Tree",
    "Vector",
    "describe_lowering",
    "moderate",
    "nearby_sum",
    "pair_sum",
    "polynomial",
    "reciprocal",
    "rsqrt_or_zero",
    "spread_members",
    "sqrt_or_zero",
    "whole_periods",
]
