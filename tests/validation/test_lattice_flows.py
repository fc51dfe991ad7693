"""Viscous flows in a periodic box, set up as in the studies."""

import jax.numpy as jnp
import numpy as np
import pytest
from common.lattice_flows import FLOW, means, on_lattice, operators, taylor_green
from reference import approx, assert_close

import jaxvortex as jv

pytestmark = pytest.mark.medium
N = 24


def run(vorticity, viscosity, dt, steps, model=None, every=1):
    return jv.run(on_lattice(vorticity, N), FLOW, dt=dt, steps=steps, operators=operators(N, viscosity, model, every))


def test_a_beltrami_flow_keeps_its_shape_and_decays_as_theory_says():
    """Arnold, Beltrami and Childress' flow is its own curl, with k = 1."""

    def beltrami(point):
        weights = jnp.array([1, 0.8, 0.6], point.dtype)
        return jnp.roll(weights * jnp.sin(point), 1) + jnp.roll(weights * jnp.cos(point), -1)

    start, end = on_lattice(beltrami, N), run(beltrami, 0.1, 0.05, 40).final
    assert_close(end.position, start.position, 1e-6)
    assert_close(end.strength, np.exp(-0.1 * 2) * np.asarray(start.strength), 5e-3)
    assert means(end)["energy"] == approx(np.exp(-2 * 0.1 * 2), rel=5e-3)


def test_the_taylor_green_vortex_follows_the_spectral_code():
    """Its values at t = 1, for Re = 1600, are those of van Rees et al. (2011)."""
    found = means(run(taylor_green, 1 / 1600, 0.1, 10).final)
    assert found["energy"] == approx(0.124515, rel=1e-3)
    assert found["enstrophy"] == approx(0.415055, rel=1e-2)


@pytest.mark.slow
def test_with_the_model_it_stays_sound_and_loses_energy_to_the_end():
    result = run(taylor_green, 1 / 1600, 0.125, 160, jv.Subfilter(), every=2)
    assert result.resolution.step == 0
    assert 0 < result.tallies["subfilter_coefficient"] / 160 < 1
    print(left := means(result.final)["energy"])
    assert left == approx(0.02155, rel=0.25)  # The spectral code's value, within the model's aim at 32³.
