"""Aksman, Novikov & Orszag (1985). The precise values come from a separate NumPy program."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common.series import crossing_times
from reference import approx, flow_with

import jaxvortex as jv

FLOW = flow_with("Singular")
RADIUS, COLLAPSE = np.sqrt(2) / 2, 7.985859459


def measure_rings(state):
    other = state.count // 2
    radii = jnp.linalg.norm(state.position[jnp.stack([0 * other, other]), :2], axis=1)
    first = state.select(jnp.arange(state.capacity, dtype=jnp.int32) < other)
    specific = jnp.linalg.norm(state.strength[0]) / radii[0]
    return state.position[0, 2] - state.position[other, 2], radii, specific, jv.strength_spread(first)


def run_rings(rings, until, dt):
    with warnings.catch_warnings(action="ignore", category=jv.ResolutionWarning):  # Singular rings break up in the end.
        result = jv.simulate(jv.join(*rings, capacity=48), FLOW, dt=dt, steps=8000, until=until, observe=measure_rings)
    return jax.device_get((result.times, *result.observed))


@cache
def leapfrog(n):
    return run_rings([jv.vorton_ring(RADIUS, 40 / np.pi, n, center=(0, 0, z)) for z in (0, 1)], 6.6, 1e-3)


@pytest.mark.parametrize(("n", "period"), [(4, 1.06108832), (12, 1.04141284), (24, 0.97592070)])
def test_the_period_of_two_rings(n, period):
    times, gap, *_ = leapfrog(n)
    passes = crossing_times(times, gap)
    assert passes[2] - passes[0] == approx(period, abs=1e-6)


@pytest.mark.parametrize("n", [4, 12, 24])
def test_round_off_breaks_the_rings_up_after_about_five_periods(n):
    times, gap, *_, spread = leapfrog(n)
    passes = crossing_times(times, gap)
    assert 4.5 < crossing_times(times, spread, 0.01)[0] / (passes[2] - passes[0]) < 6.2


def test_more_vortons_keep_circulation_and_impulse_better():
    change = {n: leapfrog(n)[3][:1100] / leapfrog(n)[3][0] - 1 for n in (4, 12, 24)}
    assert (change[4].min(), change[4].max()) == approx((-0.12, 0.32), abs=0.005)
    assert np.abs(change[12]).max() == approx(6e-4, abs=5e-5)
    assert np.abs(change[24]).max() < 1e-6
    assert np.ptp((leapfrog(24)[2][:1100] ** 2).sum(axis=1)) < 1e-5


@pytest.mark.medium
def test_four_rings_lose_three_percent_at_once_though_each_pair_keeps_its_ratio_and_soon_break_up():
    rings = [jv.vorton_ring(1, 60 / np.pi, 12, center=(0, 0, z)) for z in (0, 0.05, 1.05, 1.1)]

    def measure(state):
        intensity, radius = (jnp.linalg.norm(x, axis=1) for x in (state.strength[::12], state.position[::12, :2]))
        return intensity, radius, jv.strength_spread(state.select(slice(12)))

    result = jv.simulate(jv.join(*rings), FLOW, dt=1e-5, steps=30_000, observe=measure, throw=False)
    intensity, radius, spread = jax.device_get(result.observed)
    specific = intensity[:1000, 0] / radius[:1000, 0]
    of_pairs = intensity[:1000].reshape(-1, 2, 2).sum(axis=2) / radius[:1000].reshape(-1, 2, 2).sum(axis=2)
    assert np.abs(specific / specific[0] - 1).max() == approx(0.03, abs=0.005)
    assert np.abs(of_pairs / of_pairs[0] - 1).max() < 0.004  # The paper's figure.
    assert spread.max() > 0.01


@pytest.mark.parametrize("n", [4, 24])
def test_two_rings_start_at_the_least_mean_cosine_that_there_is(n):
    """The N unit vectors sum to zero, which gives −1/(N − 1). So the paper's −0.15 cannot be that of 48 vortons."""
    rings = jv.join(*(jv.vorton_ring(RADIUS, 40 / np.pi, n, center=(0, 0, z)) for z in (0, 1)), capacity=48)
    assert jv.mean_cosine(rings) == approx(-1 / (2 * n - 1), rel=1e-12)


def test_rings_that_meet_head_on_widen_and_lose_their_specific_intensity():
    rings = [jv.vorton_ring(RADIUS, sense * 40 / np.pi, 12, center=(0, 0, z)) for sense, z in ((1, 0), (-1, 1))]
    _, gap, radii, specific, _ = run_rings(rings, 1, 1e-3)
    np.testing.assert_allclose(radii[:, 0], radii[:, 1], rtol=1e-9)
    assert (gap < 0).all()
    assert (np.diff(radii[:1000, 0]) > 0).all()
    assert specific[-1] < specific[0] / 2


def measure_triangle(state):
    return jnp.linalg.norm(state.position[1] - state.position[0]), jnp.linalg.norm(state.strength, axis=1).max()


def triangle(disturbance, until):
    position = [[0, 0, 0], [1, 0, 0], [0.09870697060452105, -0.793887229998114, 0]]
    vortons = jv.Vortons(position, [[0, 0, 1], [0, 0, 1], [disturbance, 0, -0.4801722338334236]])
    control = jv.MaxStretch(0.02, distance=1e-3)
    return jv.simulate(vortons, FLOW, dt=control, steps=50_000, until=until, observe=measure_triangle, throw=False)


def test_three_vortons_collapse_as_a_cube_root():
    result = triangle(0, until=7.9)
    assert result.ok
    np.testing.assert_allclose(result.times + COLLAPSE * result.observed[0] ** 3, COLLAPSE, atol=1e-6, rtol=0)


@pytest.mark.medium
def test_a_disturbed_collapse_reaches_its_jump_in_intensity_without_nan():
    result = triangle(1e-3, until=9)
    assert not result.status & jv.Status.NON_FINITE
    doubled, jumped = (crossing_times(result.times, result.observed[1], growth)[0] for growth in (2, 1000))
    assert (doubled / COLLAPSE, jumped / COLLAPSE) == approx((0.997, 1.008), abs=5e-4)
