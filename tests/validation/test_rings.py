"""Thin rings against theory: U = Γ/(4πR) [ln(8R/σ) − β], E = Γ²R/2 [ln(8R/σ) − β − 1] and P = πΓR²."""

import jax
import numpy as np
import pytest
from reference import approx, assert_close, flow_with

import jaxvortex as jv

BETA = {"Chorin": np.log(2) - 0.5, "RosenheadMoore": 1, "WinckelmansLeonard": 0.5, "Gaussian": 1.057966}


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 5e-12), (np.float32, 2e-6)])
@pytest.mark.parametrize(
    ("core", "speed"),
    [("RosenheadMoore", 0.235984229087), ("WinckelmansLeonard", 0.276482548817), ("Gaussian", 0.231915133364)],
)
def test_a_ring_of_100_vortons_moves_at_its_independently_computed_speed(core, speed, dtype, tolerance):
    ring = jv.vorton_ring(dtype(1), 1, 100, core_radius=0.15)
    assert jv.ring_speed(ring, flow_with(core)) == approx(speed, rel=tolerance)


@pytest.mark.parametrize("n", [4, 12, 24])
def test_a_singular_ring_moves_at_its_closed_form_speed(n):
    expected = 3.0 / (8 * n * 2.0) * np.sum(1 / np.sin(np.pi * np.arange(1, n) / n))
    assert jv.ring_speed(jv.vorton_ring(2.0, 3.0, n, capacity=24), flow_with("Singular")) == approx(expected, rel=1e-12)


@pytest.mark.medium
@pytest.mark.parametrize("make_ring", [jv.vorton_ring, jv.segment_ring])
@pytest.mark.parametrize("core", BETA)
def test_a_thin_ring_has_the_speed_energy_and_impulse_of_theory(core, make_ring):
    radius, circulation, sigma = 2.0, 3.0, 0.04
    ring = make_ring(radius, circulation, 16000, core_radius=sigma)
    logarithm = np.log(8 * radius / sigma) - BETA[core]
    # Theory leaves out terms of order (σ/R)² ln(R/σ), here 4e-4 of the whole. The spacing h adds (h/σ)² ln(σ/h).
    assert jv.ring_speed(ring, flow_with(core)) == approx(circulation / (4 * np.pi * radius) * logarithm, rel=4e-4)
    assert jv.energy(ring, flow_with(core)) == approx(circulation**2 * radius / 2 * (logarithm - 1), rel=4e-4)
    assert_close(jv.impulse(ring), [0, 0, np.pi * circulation * radius**2], 1e-6)


@pytest.mark.medium
def test_the_speed_of_a_thin_ring_has_the_gradient_of_theory():
    def speed(radius, circulation, sigma):
        return jv.ring_speed(jv.vorton_ring(radius, circulation, 2000, core_radius=sigma), flow_with("Gaussian"))

    logarithm = np.log(8 / 0.01) - BETA["Gaussian"]
    expected = np.array([1 - logarithm, logarithm, -1 / 0.01]) / (4 * np.pi)
    np.testing.assert_allclose(jax.jit(jax.grad(speed, argnums=(0, 1, 2)))(1.0, 1.0, 0.01), expected, rtol=1e-3)
