"""`equilibrium` of states that move rigidly."""

import jax
import numpy as np
import pytest
from common import stability_theory as theory
from vortex_shapes import THIN, ring, trefoil, two_rings

import jaxvortex as jv

pytestmark = [pytest.mark.filterwarnings("error::jaxvortex.ResolutionWarning"), pytest.mark.medium]


def test_a_ring_with_a_standing_wave_goes_back_to_the_circle():
    nodes = np.asarray(ring().nodes)
    wavy = ring().with_nodes(nodes * (1 + 0.03 * np.cos(3 * np.arctan2(nodes[:, 1:2], nodes[:, :1]))))
    found = jv.equilibrium(wavy, THIN)
    assert found.period is None
    assert found.residual < 1e-9
    np.testing.assert_allclose(np.linalg.norm(found.state.nodes, axis=1), 1, atol=3e-3)
    assert jv.ring_modes(found.state, 6).max() < 1e-9


def test_a_travelling_wave_on_a_ring_turns_at_kelvins_phase_speed():
    nodes, (rates, frequency) = (
        np.asarray(ring().nodes),
        (theory.ring_rates(3, 1, 0.01), theory.ring_frequency(3, 0.01)),
    )
    phase = 3 * np.arctan2(nodes[:, 1:2], nodes[:, :1])
    shift = 0.005 * (np.cos(phase) * nodes + frequency / rates[0, 1] * np.sin(phase) * np.array([0, 0, 1]))
    found = jv.equilibrium(ring().with_nodes(nodes + shift), THIN)
    np.testing.assert_allclose(found.angular_velocity, (0, 0, frequency / 3), atol=2e-3)
    assert jv.ring_modes(found.state, 3)[3] > 0.005


def test_rings_that_leapfrog_have_no_steady_state():
    with pytest.raises(jv.SimulationError, match="found no steady state or orbit nearby"):
        jv.equilibrium(two_rings(0.6), THIN)


@pytest.mark.slow
def test_a_steady_knot_keeps_its_shape_in_a_run():
    def distances(state, found, time):
        """From the surface that the steady knot's nodes would lie on: a curve in radius and height, by their phase."""
        x, y, z = (np.asarray(state.nodes) - time * np.asarray(found.velocity)).T
        turn = np.unwrap(np.arctan2(y, x)) - time * float(found.angular_velocity[2])
        return 1.5 * turn, np.hypot(x, y) + 1j * z

    found = jv.equilibrium(trefoil(0.1), THIN)
    phase, shape = distances(found.state, found, 0)
    waves = np.arange(-5, 6)
    series = np.linalg.lstsq(np.exp(1j * np.outer(phase, waves)), shape)[0]
    for start, least, most in ((found.state, 0, 2e-4), (trefoil(0.1), 2e-3, 1)):
        phase, shape = distances(jv.simulate(start, THIN, dt=0.002, steps=100).final, found, 0.2)
        assert least < np.abs(np.exp(1j * np.outer(phase, waves)) @ series - shape).max() < most


@pytest.mark.slow
def test_the_derivative_is_that_of_the_nearest_root():
    def measured(thickness):
        found = jv.equilibrium(trefoil(thickness), THIN)
        return found.angular_velocity[2] + 100 * found.state.nodes[0, 0]

    assert jax.grad(measured)(0.12) == pytest.approx(float(measured(0.12001) - measured(0.11999)) / 2e-5, rel=1e-5)
