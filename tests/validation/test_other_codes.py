"""Cases from the tests of FLOWVPM.jl and VortexPasta.jl, at their tolerances. `pytest -rP` shows the figures."""

import equinox as eqx
import numpy as np
import pytest
from reference import approx, flow_with

import jaxvortex as jv


@pytest.mark.medium
def test_a_ring_travels_as_in_flowvpm():
    ring, flow = jv.vorton_ring(1, 1, 100, core_radius=0.15), flow_with("WinckelmansLeonard", stretching="transposed")
    result = jv.simulate(ring, flow, dt=7.229195 / 50, steps=50)
    print(speed := jv.centroid(result.final)[2] / result.time)
    assert speed == approx(0.27665598, rel=0.02)


@pytest.mark.medium
def test_rings_leapfrog_as_in_flowvpm():
    size, flow = 0.7906, flow_with("WinckelmansLeonard", stretching="transposed")
    rings = jv.join(*(jv.vorton_ring(size, 1, 100, core_radius=size / 10, center=(0, 0, z)) for z in (0, size)))
    x, y, z = np.asarray(jv.simulate(rings, flow, dt=0.89572812 / 350, steps=350).final.position).T.reshape(3, 2, 100)
    print(ends := np.stack([z.mean(axis=1), np.hypot(x, y).mean(axis=1)], axis=1))
    np.testing.assert_allclose(ends, [[0.48853963, 0.67723035], [1.18971199, 0.88963800]], rtol=0.03)


THIN, RADIUS = jv.Flow(jv.cores.Thin()), np.pi / 3
BOX = {"domain": jv.Periodic(2 * np.pi, images="all"), "summation": jv.ParticleMesh(1e-6)}


def circle(n, radius, circulation, center=(0, 0, 0), *, a=1e-6, noise=0.0, axes=(0, 1, 2), seed=0):
    angle = (np.arange(n) + noise * np.random.default_rng(seed).uniform(-1, 1, n)) * 2 * np.pi / n
    points = radius * np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
    return jv.filament(points[:, axes] + center, circulation, a)


def test_a_thin_ring_has_its_speed_and_energy_as_in_vortexpasta():
    for noise in (0.0, 1 / 3):
        ring = circle(32, RADIUS, 2.4, noise=noise)
        speeds, energy = np.asarray(jv.rates(ring, THIN).base[:, 2]), jv.energy(ring, THIN)
        logarithm = np.log(8 * RADIUS / 1e-6) - 0.25
        print(
            np.abs(speeds / (0.6 / (np.pi * RADIUS) * logarithm) - 1).max(),
            energy / (2.88 * RADIUS * (logarithm - 1)) - 1,
        )
        np.testing.assert_allclose(speeds, 2.861708, rtol=1e-4)
        assert energy == approx(44.30722, rel=1e-4)


@pytest.mark.medium
def test_rings_that_meet_head_on_widen_as_in_vortexpasta():
    rings = jv.join(circle(250, RADIUS, 2.0), circle(250, RADIUS, -2.0, (0, 0, np.pi / 8)))
    print(speed := jv.rates(rings, THIN).base[0, 0])
    assert speed == approx(0.71700018, rel=2e-3)


@pytest.mark.medium
def test_leapfrogging_filaments_keep_energy_and_impulse_as_in_vortexpasta():
    rings = jv.join(*(circle(32, RADIUS, 1.2, (0, 0, k * np.pi / 5), noise=1 / 3, seed=k) for k in (0, 1)))
    result = jv.run(
        rings,
        THIN,
        dt=jv.KelvinStep(),
        until=RADIUS**2 / 1.2,
        steps=10_000,
        observe=lambda state: (jv.energy(state, THIN), jv.impulse(state, THIN)[2]),
    )
    print(drifts := [np.abs(history / history[0] - 1).max() for history in result.observed])
    assert (np.array(drifts) < [5e-5, 2e-5]).all()


@pytest.mark.medium
def test_a_ring_that_nearly_fills_a_box_has_less_energy_as_in_vortexpasta():
    ring = circle(32, 3.0, 2.0).resize(64)
    print(share := jv.energy(ring, jv.Flow(jv.cores.Thin(), **BOX)) / jv.energy(ring, THIN))
    assert 0.90 < share < 0.92


@pytest.mark.slow
def test_kelvin_waves_turn_at_the_frequency_of_theory_as_in_vortexpasta():
    z, flow = np.arange(16) * np.pi / 8, jv.Flow(jv.cores.Thin(), gauss_points=4, **BOX)

    def line(x, y, sign):
        points = np.stack([np.pi * x + sign * 0.01 * np.sin(z), np.pi * y + 0 * z, z], axis=1)
        return jv.filament(points, 2.0 * sign, 1e-6, period=(0, 0, 2 * np.pi))

    def observe(state):
        return jv.energy(state, flow), (state.base[:16, :2] * np.sin(z)[:, None]).sum(axis=0)

    lines = jv.join(line(0.5, 0.5, 1), line(0.5, 1.5, -1), line(1.5, 0.5, -1), line(1.5, 1.5, 1))
    result = jv.run(lines, flow, dt=jv.KelvinStep(), until=3 * np.pi / 2.257047, steps=1000, observe=observe)
    energy, (x, y) = result.observed[0], np.transpose(result.observed[1])
    frequency = -np.polyfit(result.times, np.unwrap(np.arctan2(y, x)), 1)[0]  # It turns against the fluid.
    print(frequency, drift := np.abs(energy / energy[0] - 1).max())
    assert frequency == approx(2.257047, rel=3e-3)
    assert drift < 1e-9


@pytest.mark.medium
def test_a_hopf_link_has_its_helicity_and_reconnects_on_time_as_in_vortexpasta():
    kappa, spacing = 9.97e-4, 2.4 * np.sin(np.pi / 48)
    rings = circle(48, 1.2, kappa, (-0.6, 0, 0), a=1e-8), circle(48, 1.2, kappa, (0.6, 0, 0), a=1e-8, axes=(0, 2, 1))
    link, time = jv.join(*rings, capacity=256), 1.2**2 / kappa
    print(helicity := jv.helicity(link, THIN) / (2 * kappa**2))
    assert helicity == approx(-1, rel=4e-6)
    assert jv.linking_numbers(link)[0, 1] == -1
    result = reconnecting(link, THIN, spacing / 2, 0.75 * spacing, 0.55 * time)
    print(when := result.times[np.argmax(result.observed[0] != 2)] / time)
    assert 0.49 < when < 0.51


def reconnecting(state, flow, distance, spacing, until):
    options = {"dt": jv.KelvinStep(0.5, distance), "operators": [jv.Reconnect(distance), jv.Refine(spacing)]}
    return jv.run(state, flow, **options, until=until, steps=10_000, observe=eqx.Partial(loops_and_energy, flow))


def loops_and_energy(flow, state):
    return jv.loop_count(state), jv.energy(state, flow)


@pytest.mark.medium
def test_a_figure_of_eight_parts_and_two_rings_join_as_in_vortexpasta():
    t, size = (np.arange(32) + 0.5) * np.pi / 16, np.pi / 4
    eight = size * np.stack([np.cos(t), np.sin(t) * np.cos(t), 0 * t], axis=1) / (1 + np.sin(t) ** 2)[:, None]
    eight[:, 2] = 0.005 * np.sin(t)
    rings = jv.join(*(circle(32, size, 1.0, (side * 1.02 * size, 0, 0)) for side in (-1, 1)))
    for state, loops in ((jv.filament(eight, 1.0, 1e-6), 2), (rings, 1)):
        assert jv.loop_count(jv.Reconnect(state.length.min() / 2)(state.resize(64), THIN)) == loops


@pytest.mark.slow
def test_a_trefoil_unties_in_three_reconnections_as_in_vortexpasta():
    t, flow = np.arange(64) * np.pi / 32, jv.Flow(jv.cores.Thin(), **BOX | {"summation": jv.ParticleMesh(1e-4)})
    points = np.stack([np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)], axis=1)
    knot = jv.filament(np.pi / 4 * points, 2.0, 1e-6, capacity=128)
    spacing = 0.75 * float(knot.length[:64].min())
    result = reconnecting(knot, flow, spacing, spacing, 2.0)
    loops, energy = result.observed
    print(when := result.times[np.argmax(loops > 1)], result.tallies, left := energy[-1] / energy[0], loops[-1])
    assert (loops[-1], result.tallies["reconnections"]) == (2, 3)
    assert 1.6 < when < 1.7
    assert 0.975 < left < 0.99
