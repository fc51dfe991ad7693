"""Chorin (1990). The runs are chaotic, so these are trends, around a separate NumPy program."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common.series import crossing_times, smoothed_rate
from reference import approx, flow_with

import jaxvortex as jv

# Without removal, the ring blows up as it does in the paper.
pytestmark = [pytest.mark.medium, pytest.mark.filterwarnings("ignore::jaxvortex.ResolutionWarning")]


@cache
def perturbed(alpha, sigma=0.05, displacement=(0, 0, 0.01)):
    ring = jv.ring_bundle(0.18, 1, 24, core_radius=sigma, spread=0.05, perturbation=displacement, capacity=1400)
    operators = [jv.ConserveVolume(), jv.Split(0.05), jv.RemoveHairpins(alpha, 0.05, reference_radius=sigma)]
    options = {"until": 0.4, "operators": operators, "observe": count_height_and_radius, "throw": False}
    return jax.device_get(jv.simulate(ring, flow_with("Chorin"), dt=jv.MaxDisplacement(0.05), steps=300, **options))


def count_height_and_radius(ring):
    """The paper's radius is measured from the initial axis."""
    center, strength = ring.as_sources()
    weight = jnp.where(ring.active, jnp.linalg.norm(strength, axis=1), 0)
    return ring.count, jv.centroid(ring)[2], jnp.sqrt(jnp.average((center[:, :2] ** 2).sum(axis=1), weights=weight))


@pytest.mark.parametrize(("sigma", "forwards", "time"), [(0.05, 0.01, 0.31), (0.025, 0.01, 0.21), (0.05, -0.01, 0.21)])
def test_without_removal_the_segments_soon_pass_800(sigma, forwards, time):
    result = perturbed(0, sigma, (0, 0, forwards))
    assert result.status == jv.Status.FULL
    assert result.tallies["hairpins_removed"] == 0
    assert crossing_times(result.times, result.observed[0], 800.5)[0] == approx(time, rel=0.12)


def test_more_removal_leaves_fewer_segments_and_takes_fewer_steps():
    results = [perturbed(alpha) for alpha in (0.025, 0.05, 0.15)]
    assert all(result.ok and result.tallies["length_lost"] > 0 for result in results)
    np.testing.assert_allclose([result.final.count for result in results], [416, 308, 189], rtol=0.35)
    assert results[0].final.count > results[1].final.count > results[2].final.count
    assert results[0].steps > results[1].steps > results[2].steps


def test_the_ring_keeps_its_speed_at_first_and_then_slows_down():
    result = perturbed(0.075)
    times, speed = smoothed_rate(result.times, result.observed[1], window=5)
    assert speed[times < 0.1].mean() == approx(1.195, abs=0.035)
    assert speed[-1] < 0.7 * speed[0]


def test_in_the_mean_the_ring_widens_as_in_the_paper():
    """The paper has dA/dx of the order of 0.01 to 0.02, and the separate program has 0.019 ± 0.008.

    Single runs scatter widely, so the mean must also lie three standard errors above zero.
    """
    nudges = 1e-4 * np.random.default_rng(0).normal(size=(12, 3))
    results = [perturbed(0.075, 0.05, tuple(nudge + np.array([0, 0, 0.01]))) for nudge in nudges]
    assert all(result.ok for result in results)
    _, travel, widening = np.array([[series[-1] - series[0] for series in result.observed] for result in results]).T
    assert (travel > 0).all()
    slopes = widening / travel
    print(mean := slopes.mean(), error := slopes.std(ddof=1) / np.sqrt(12))
    assert error < 0.007
    assert max(0.01, 3 * error) < mean < 0.02 + 3 * error


def waves(ring):
    return jv.ring_modes(ring, 30)


def unperturbed(sigma, nodes=24, max_length=0.05, noise=0):
    ring = jv.ring_bundle(0.18, 1, nodes, core_radius=sigma, spread=0.05)
    base = np.asarray(ring.base) + noise * np.random.default_rng(0).normal(size=(3 * nodes, 3))
    ring = ring.replace(base=base, top=base[np.asarray(ring.next)]).resize(600)
    options = {"until": 1, "operators": [jv.Split(max_length)], "observe": waves, "throw": False}
    return jax.device_get(jv.simulate(ring, flow_with("Chorin"), dt=jv.MaxDisplacement(0.05), steps=200, **options))


def test_the_unperturbed_ring_needs_600_segments_sooner_with_a_thinner_core():
    assert unperturbed(0.1).ok
    assert unperturbed(0.05).status == jv.Status.FULL
    assert unperturbed(0.05).time == approx(0.43, rel=0.15)


@pytest.mark.parametrize("nodes", [18, 24])
def test_splitting_makes_one_tooth_for_each_side_of_the_polygon(nodes):
    assert unperturbed(0.05, nodes, 0.05 * 24 / nodes).observed[-1].argmax() == nodes


@pytest.mark.parametrize("nodes", [48, 96])
def test_without_splitting_noise_grows_into_nearly_the_papers_twelve_waves(nodes):
    """Neighbouring waves grow almost as fast, so the noise decides between them."""
    modes = unperturbed(0.05, nodes, np.inf, noise=1e-7).observed
    grown = modes[np.flatnonzero(modes.max(axis=1) > 1e-3)[0]]
    assert 9 <= grown.argmax() <= 12
    assert grown[:7].max() < 1e-4
