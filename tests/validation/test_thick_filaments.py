"""Filaments whose segments resolve their core converge at the second order, on VortexPasta.jl's cases."""

import numpy as np
import pytest
from reference import approx, flow_with

import jaxvortex as jv

pytestmark = pytest.mark.medium


def coaxial_rings(n, gap, circulations, core_radius):
    places = zip(circulations, (0, gap), strict=True)
    rings = (jv.segment_ring(np.pi / 3, c, n, core_radius=core_radius, center=(0, 0, z)) for c, z in places)
    return jv.join(*rings, capacity=1024)


def test_rings_that_meet_head_on_widen_as_in_vortexpasta():
    def error(n):
        speed = jv.rates(coaxial_rings(n, np.pi / 8, (2, -2), 0.05), flow_with("Chorin")).base[0, 0]
        return float(speed / 0.71700018 - 1)

    print(errors := [error(n) for n in (125, 250, 500)])
    assert abs(errors[1]) < 2e-3
    assert np.log2(np.divide(errors[:-1], errors[1:])).round().tolist() == [2, 2]


def test_leapfrogging_filaments_keep_energy_and_impulse_as_in_vortexpasta():
    flow, end = flow_with("WinckelmansLeonard"), (np.pi / 3) ** 2 / 1.2

    def invariants(state):
        return jv.energy(state, flow), jv.impulse(state)[2]

    def drifts(n):
        result = jv.simulate(
            coaxial_rings(n, np.pi / 5, (1.2, 1.2), 0.1), flow, dt=end / 20, steps=20, observe=invariants
        )
        return [float(np.abs(history / history[0] - 1).max()) for history in result.observed]

    print(coarse := drifts(128), fine := drifts(512))
    assert (np.array(fine) < [1e-4, 2e-5]).all()
    assert (np.array(fine) < np.array(coarse) / 8).all()


def test_a_kelvin_wave_turns_at_the_frequency_of_theory_as_in_vortexpasta():
    """The box is eight waves long, as it acts by the nearest image alone."""
    length, sigma = 16 * np.pi, 0.05
    flow = flow_with("WinckelmansLeonard", domain=jv.Periodic(length, images="nearest"))
    theory = (np.log(2 / sigma) - np.euler_gamma + 0.5 - 0.5) / (4 * np.pi)  # This core has β = ½.

    def error(n):
        z = np.linspace(0, length, n, endpoint=False)
        points = np.stack([0.01 * np.cos(z), 0.01 * np.sin(z), z], axis=1)
        helix = jv.filament(points, 1.0, sigma, period=(0, 0, length), capacity=8000)
        result = jv.simulate(helix, flow, dt=0.01, steps=4)
        x, y, height = np.asarray(result.final.base[:n]).T
        wave = ((x + 1j * y) * np.exp(-1j * height)).mean()
        assert abs(wave) == approx(0.01, rel=1e-6)
        return float(-np.angle(wave) / result.time / theory - 1)  # It turns against the fluid.

    print(errors := [error(n) for n in (2000, 4000, 8000)])
    assert abs(errors[2]) < 3e-3
    assert round(np.log2((errors[0] - errors[1]) / (errors[1] - errors[2]))) == 2
