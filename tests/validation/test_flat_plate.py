import jax
import numpy as np
import pytest
from compile_flags import optimised
from reference import approx
from scipy.special import erf

import jaxvortex as jv

pytestmark = pytest.mark.medium
VISCOSITY = 1e-3


def slip_left(mesh, **options):
    """Of a ring above the plate in an oblique stream, whose level lines are curved."""
    ring = jv.segment_ring(0.3, 1.0, 100, core_radius=0.05, center=(0.45, 0.55, 0.3))
    points, levels = np.pad(np.random.default_rng(0).uniform(0.25, 0.75, (200, 2)), ((0, 0), (0, 1))), mesh**2 // 2
    options |= {"loops": ring, "capacity": 100, "tile_capacity": 6 * mesh**4 + 1000}
    layer, flow = jv.flat_plate(
        1, (0.5, 0.2), VISCOSITY, mesh=mesh, levels=levels, loop_strength=0.5 / levels, **options
    )
    before, after = (jv.velocity(state, flow, points) for state in (layer, layer.shed(flow, jax.random.key(0))))
    return np.linalg.norm(after) / np.linalg.norm(before)


def test_new_tiles_cancel_a_smooth_slip_at_better_than_first_order():
    left = [slip_left(mesh) for mesh in (4, 8, 16)]
    assert (np.log2(np.divide(left[:-1], left[1:])) > 1).all()
    assert left[-1] < 0.05


@pytest.fixture(scope="module")
def mean_profiles():
    """u along the stream at the plate's centre, at t = 0.02 and 0.1."""
    heights, stream = np.linspace(0, 0.05, 26), np.array([0.6, -0.8, 0])
    # The stream crosses seven cells. With one level for each, the first step's slip ripples between the curves.
    options = {"mesh": 5, "levels": 3 * 7, "loop_strength": 0.02, "capacity": 64, "tile_capacity": 12000}
    layer, flow = jv.flat_plate(1, stream, VISCOSITY, **options)
    points = np.array([[0.5, 0.5, z] for z in heights])

    def profiles(key):
        options = {"observe": lambda state: jv.velocity(state, flow, points) @ stream, "throw": False}
        return jv.simulate(layer, flow, dt=0.02, steps=5, key=key, **options)

    results = optimised(jax.vmap(profiles), jax.random.split(jax.random.key(0), 48))
    assert results.ok.all()
    return heights, results.observed.mean(axis=0)


@pytest.mark.slow
def test_the_ensemble_mean_solves_stokes_first_problem(mean_profiles):
    heights, profiles = mean_profiles
    for step in (1, 2, 5):
        assert np.abs(profiles[step] - erf(heights / (2 * np.sqrt(VISCOSITY * 0.02 * step)))).max() < 0.05


@pytest.mark.slow
def test_the_late_mean_at_mid_plate_is_blasius_layer():
    # f′ at η = 0, 1, … 6, and δ* = 1.7208 √(νx/U), from Howarth's table (1938).
    blasius, eta = [0, 0.32979, 0.62977, 0.84605, 0.95552, 0.99155, 0.99898], np.linspace(0, 10, 41)
    points = np.array([[0.5, y, z] for y in np.linspace(0.3, 0.7, 9) for z in eta * np.sqrt(VISCOSITY * 0.5)])
    layer, flow = jv.flat_plate(1, (1, 0), VISCOSITY, mesh=5, levels=5, loop_strength=0.005, capacity=1024)
    options = {"key": jax.random.key(0), "observe": lambda state: jv.velocity(state, flow, points)[:, 0]}
    mean = jv.simulate(layer, flow, dt=jv.CFL(), steps=45, **options).observed[15:].reshape(-1, 41).mean(axis=0)
    assert np.abs(mean[:25:4] - np.array(blasius)).max() < 0.15
    assert np.trapezoid(1 - mean, eta) == approx(1.7208, rel=0.15)
