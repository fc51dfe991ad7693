"""Differentiable three-dimensional vortex methods in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxvortex.diagnostics.integrals import centroid, energy, impulse, ring_speed
from jaxvortex.flow import cores
from jaxvortex.flow.domains import FreeSpace
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import rates, velocity, velocity_gradient
from jaxvortex.operators.base import Demand, Operator, Outcome, Step
from jaxvortex.operators.hairpins import RemoveHairpins
from jaxvortex.operators.split import Split
from jaxvortex.operators.volume import ConserveVolume
from jaxvortex.state.segments import Segments
from jaxvortex.state.shapes import filament, join, ring_bundle, segment_ring, vorton_ring
from jaxvortex.state.status import CapacityError, NonFiniteError, SimulationError, Status, StepLimitError
from jaxvortex.state.vortons import Vortons
from jaxvortex.stepping.controls import MaxDisplacement
from jaxvortex.stepping.integrators import RK4, Euler
from jaxvortex.stepping.result import Result
from jaxvortex.stepping.simulate import simulate
from jaxvortex.summation import Direct, FallbackWarning, Vector, pair_sum, rsqrt_or_zero

if TYPE_CHECKING:
    from jaxvortex import plot

__version__ = "0.1.0"

__all__ = [
    "RK4",
    "CapacityError",
    "ConserveVolume",
    "Demand",
    "Direct",
    "Euler",
    "FallbackWarning",
    "Flow",
    "FreeSpace",
    "MaxDisplacement",
    "NonFiniteError",
    "Operator",
    "Outcome",
    "RemoveHairpins",
    "Result",
    "Segments",
    "SimulationError",
    "Split",
    "Status",
    "Step",
    "StepLimitError",
    "Vector",
    "Vortons",
    "centroid",
    "cores",
    "energy",
    "filament",
    "impulse",
    "join",
    "pair_sum",
    "plot",
    "rates",
    "ring_bundle",
    "ring_speed",
    "rsqrt_or_zero",
    "segment_ring",
    "simulate",
    "velocity",
    "velocity_gradient",
    "vorton_ring",
]


def __getattr__(name: str) -> Any:
    if name == "plot":  # On first use, as Matplotlib is slow to import.
        return importlib.import_module("jaxvortex.plot")
    raise AttributeError(f"module 'jaxvortex' has no attribute {name!r}")
