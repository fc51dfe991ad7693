"""Periodic orbits and their exponents."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import stability_theory as theory
from vortex_shapes import THIN, along_x, line, ring, two_rings

import jaxvortex as jv

pytestmark = [pytest.mark.filterwarnings("error::jaxvortex.ResolutionWarning"), pytest.mark.slow]


@pytest.mark.parametrize(("separation", "m"), [(0.6, 1), (0.36, 2), (0.44, 1)])
def test_leapfrogging_rings_have_dysons_period_and_his_orbits_multiplier(separation, m):
    half = theory.leapfrog_half_period(separation, 0.01)
    orbit = jv.equilibrium(two_rings(separation), THIN, period=0.9 * half)
    assert orbit.period == pytest.approx(half, rel=2e-3)
    np.testing.assert_allclose(orbit.state.nodes, two_rings(separation).nodes, atol=1e-5)
    for halves in (1, 2):
        found = jv.stability(orbit.state, THIN, period=halves * orbit.period)
        multiplier = np.exp(found.eigenvalues[0].real * half)
        assert multiplier == pytest.approx(theory.leapfrog_multiplier(separation, 0.01, m), rel=1e-2)


def test_the_exponents_of_a_steady_ring_are_kelvins_frequencies():
    found = jv.stability(ring(), THIN, period=0.5)
    assert found.eigenvalues[0].real < 1e-6
    for m in (2, 3):
        assert np.abs(found.eigenvalues - 1j * theory.ring_frequency(m, 0.01)).min() < 2e-3


@pytest.mark.parametrize(
    ("options", "words"), [({"period": 2.0}, "does not come back"), ({"period": 0.3, "dt": 0.1}, "dt is too long")]
)
def test_a_careless_period_or_step_warns(options, words):
    state = ring() if "dt" in options else two_rings(0.6)
    with pytest.warns(jv.ResolutionWarning) as warnings:
        jv.stability(state, THIN, **options)
    assert any(words in str(warning.message) for warning in warnings)


def test_a_period_under_jit_needs_a_step():
    with pytest.raises(TypeError, match="plain numbers"):
        jax.jit(lambda radius: jv.stability(ring(radius), THIN, period=1.0))(1.0)


def test_a_line_in_a_pulsing_strain_leaves_it_at_the_mean_rate():
    def strain(point, time):
        return (0.3 + jnp.sin(2 * np.pi * time)) * point * np.array([0.0, 1, -1])

    flow = along_x(4.0, background=jv.Unsteady(strain))
    orbit = jv.equilibrium(line(4.0, 0.1, -0.05, n=1), flow, period=1.0)
    assert orbit.period == 1
    np.testing.assert_allclose(orbit.state.nodes, 0, atol=1e-7)
    np.testing.assert_allclose(jv.stability(orbit.state, flow, period=1.0).eigenvalues, (0.3, -0.3), atol=1e-5)
    with pytest.warns(jv.ResolutionWarning, match="does not come back"):
        jv.stability(orbit.state, flow, period=0.8)
