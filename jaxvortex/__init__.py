"""Differentiable three-dimensional vortex methods in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxvortex import cores
from jaxvortex.base.demands import Demand, Outcome
from jaxvortex.base.status import (
    CapacityError,
    NonFiniteError,
    ResolutionWarning,
    SimulationError,
    Status,
    StepLimitError,
)
from jaxvortex.bodies.body import Body
from jaxvortex.bodies.no_slip import NoSlip
from jaxvortex.bodies.pressure import loads, surface_pressure
from jaxvortex.boundary_layers.layer import CFL, BoundaryLayer
from jaxvortex.boundary_layers.setup import boundary_layer, flat_plate
from jaxvortex.caching import enable_cache
from jaxvortex.calibration import Calibration, CalibrationWarning, calibrate, calibrate_ensemble, smoothed
from jaxvortex.calibration.vortons.fitting import fit_vortons
from jaxvortex.diagnostics.integrals import centroid, energy, enstrophy, helicity, impulse, ring_speed
from jaxvortex.diagnostics.pressure import pressure
from jaxvortex.diagnostics.sampling import mean_square_velocity, moments, sample_points, structure_function
from jaxvortex.diagnostics.shape import loop_count, loop_labels, mean_cosine, ring_modes, ring_radius, strength_spread
from jaxvortex.diagnostics.spectra import energy_spectrum, interaction_energy, inviscid_dissipation
from jaxvortex.diagnostics.stretching import (
    entrainment_radius,
    hausdorff_dimension,
    hausdorff_sums,
    material_volume,
    stretch_moments,
    vorticity_norms,
)
from jaxvortex.filaments.geometry import closest_approach, curvature, length, linking_numbers, writhe
from jaxvortex.filaments.refine import Refine
from jaxvortex.filaments.thin import Friction
from jaxvortex.filaments.time_steps import KelvinStep, Substeps
from jaxvortex.flow.auto import Auto
from jaxvortex.flow.background import Unsteady
from jaxvortex.flow.domains import FreeSpace, Periodic, Wall
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.motion import rates
from jaxvortex.flow.velocity import velocity, velocity_gradient, vorticity
from jaxvortex.io.readers.aero.airfoils import read_airfoil
from jaxvortex.io.readers.aero.blades import read_blade
from jaxvortex.io.readers.aero.polars import read_polar
from jaxvortex.io.readers.curves.filaments import read_filaments
from jaxvortex.io.readers.surfaces.meshes import read_surface
from jaxvortex.io.readers.vortons import read_vortons
from jaxvortex.io.snapshots import load_snapshots
from jaxvortex.io.states import load, save
from jaxvortex.io.vtk import write_vtk, write_vtk_grid, write_vtk_surface
from jaxvortex.linearisation.equilibria import equilibrium
from jaxvortex.linearisation.modes import stability
from jaxvortex.operators.base import Operator, Step
from jaxvortex.operators.diffusion import CoreSpreading, RandomWalk, StrengthExchange
from jaxvortex.operators.divergence import Relax, RemoveDivergence
from jaxvortex.operators.emit import Emit
from jaxvortex.operators.hairpins import RemoveHairpins
from jaxvortex.operators.pruning import RemoveCorners, RemoveSmallLoops
from jaxvortex.operators.reconnect import Reconnect
from jaxvortex.operators.remesh import Remesh
from jaxvortex.operators.split import ConserveVolume, Split
from jaxvortex.operators.subfilter import Subfilter
from jaxvortex.running import run
from jaxvortex.state.conversion import to_vortons
from jaxvortex.state.curves import filament, subdivide
from jaxvortex.state.lattice import lattice_vortons
from jaxvortex.state.segments import Segments
from jaxvortex.state.shapes import join, ring_bundle, segment_ring, thick_ring, vorton_ring
from jaxvortex.state.vortons import Vortons
from jaxvortex.stepping.adaptive import Adaptive
from jaxvortex.stepping.checking import check_resolution
from jaxvortex.stepping.controls import MaxDisplacement, MaxStretch
from jaxvortex.stepping.integrators import RK4, Dopri5, Euler
from jaxvortex.stepping.result import Result
from jaxvortex.stepping.simulate import simulate
from jaxvortex.summation import (
    Cells,
    Direct,
    FallbackWarning,
    ParticleMesh,
    Tree,
    Vector,
    pair_sum,
    rsqrt_or_zero,
    spread_members,
)
from jaxvortex.surfaces.surface import Surface, sphere
from jaxvortex.tracers.lyapunov import ftle
from jaxvortex.tracers.state import with_tracers
from jaxvortex.wings.launching import launch
from jaxvortex.wings.polars.polar import Polar
from jaxvortex.wings.poses import Spin
from jaxvortex.wings.rotors import rotor
from jaxvortex.wings.steady import steady
from jaxvortex.wings.wing import Wing

if TYPE_CHECKING:
    from jaxvortex import plot
    from jaxvortex.checking import check_device

__version__ = "0.1.0"

__all__ = [
    "CFL",
    "RK4",
    "Adaptive",
    "Auto",
    "Body",
    "BoundaryLayer",
    "Calibration",
    "CalibrationWarning",
    "CapacityError",
    "Cells",
    "ConserveVolume",
    "CoreSpreading",
    "Demand",
    "Direct",
    "Dopri5",
    "Emit",
    "Euler",
    "FallbackWarning",
    "Flow",
    "FreeSpace",
    "Friction",
    "KelvinStep",
    "MaxDisplacement",
    "MaxStretch",
    "NoSlip",
    "NonFiniteError",
    "Operator",
    "Outcome",
    "ParticleMesh",
    "Periodic",
    "Polar",
    "RandomWalk",
    "Reconnect",
    "Refine",
    "Relax",
    "Remesh",
    "RemoveCorners",
    "RemoveDivergence",
    "RemoveHairpins",
    "RemoveSmallLoops",
    "ResolutionWarning",
    "Result",
    "Segments",
    "SimulationError",
    "Spin",
    "Split",
    "Status",
    "Step",
    "StepLimitError",
    "StrengthExchange",
    "Subfilter",
    "Substeps",
    "Surface",
    "Tree",
    "Unsteady",
    "Vector",
    "Vortons",
    "Wall",
    "Wing",
    "boundary_layer",
    "calibrate",
    "calibrate_ensemble",
    "centroid",
    "check_device",
    "check_resolution",
    "closest_approach",
    "cores",
    "curvature",
    "enable_cache",
    "energy",
    "energy_spectrum",
    "enstrophy",
    "entrainment_radius",
    "equilibrium",
    "filament",
    "fit_vortons",
    "flat_plate",
    "ftle",
    "hausdorff_dimension",
    "hausdorff_sums",
    "helicity",
    "impulse",
    "interaction_energy",
    "inviscid_dissipation",
    "join",
    "lattice_vortons",
    "launch",
    "length",
    "linking_numbers",
    "load",
    "load_snapshots",
    "loads",
    "loop_count",
    "loop_labels",
    "material_volume",
    "mean_cosine",
    "mean_square_velocity",
    "moments",
    "pair_sum",
    "plot",
    "pressure",
    "rates",
    "read_airfoil",
    "read_blade",
    "read_filaments",
    "read_polar",
    "read_surface",
    "read_vortons",
    "ring_bundle",
    "ring_modes",
    "ring_radius",
    "ring_speed",
    "rotor",
    "rsqrt_or_zero",
    "run",
    "sample_points",
    "save",
    "segment_ring",
    "simulate",
    "smoothed",
    "sphere",
    "spread_members",
    "stability",
    "steady",
    "strength_spread",
    "stretch_moments",
    "structure_function",
    "subdivide",
    "surface_pressure",
    "thick_ring",
    "to_vortons",
    "velocity",
    "velocity_gradient",
    "vorticity",
    "vorticity_norms",
    "vorton_ring",
    "with_tracers",
    "write_vtk",
    "write_vtk_grid",
    "write_vtk_surface",
    "writhe",
]


def __getattr__(name: str) -> Any:
    if name == "plot":  # On first use, as Matplotlib is slow to import.
        return importlib.import_module("jaxvortex.plot")
    if name == "check_device":  # Likewise, as it needs SciPy's integrators.
        return importlib.import_module("jaxvortex.checking").check_device
    raise AttributeError(f"module 'jaxvortex' has no attribute {name!r}")
