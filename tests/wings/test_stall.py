"""A lifting line converges below the stall. Above it, the line converges to a physical root or fails by name."""

import jax
import numpy as np
import pytest
from reference import approx, flow_with

import jaxvortex as jv
from jaxvortex.wings.polars import equations

DEGREES = np.arange(-30, 30.05, 0.1)
SWEEP = np.unique(np.concatenate([np.linspace(-89.9, 89.9, 73), np.arange(-20, 20, 0.35)]))
SCATTER = 0.012 * np.random.default_rng(0).normal(size=len(DEGREES))
LIFTS = {
    "sharp": np.interp(
        DEGREES,
        [-30, -20, -14, -12, -10, 10, 12, 14, 20, 30],
        [-0.9, -0.6, -0.55, -0.95, -1.05, 1.05, 0.95, 0.55, 0.6, 0.9],
    ),
    "ragged": np.clip(0.1 + 0.108 * DEGREES, -1.1, 1.3) + SCATTER,
    # Shaped like XFOIL's tables at a low Reynolds number: a laminar bubble at small angles, and then a sudden stall.
    "bubble": np.interp(
        DEGREES, [-30, -11, -10.5, -2, 0, 0.5, 2, 11, 11.5, 30], [-0.8, -0.4, -0.7, -0.1, 0.05, 0.02, 0.55, 1.3, 0.7, 1]
    ),
}
STALL = 10


def polar_of(name):
    return jv.Polar(np.radians(DEGREES), LIFTS[name], 0.01 + 2 * np.radians(DEGREES) ** 2).extended()


def plank(polar, degrees, spacing="uniform", strips=16, **options):
    shape = {"mirror": True, "panels": (1, strips), "spacing": spacing, "polar": polar}
    wing = jv.Wing([(0, 0, 0), (0, 4, 0)], 1.0, np.radians(degrees), **shape)
    return jv.steady(wing, flow_with("Gaussian", freestream=(1, 0, 0)), **options)


@pytest.mark.parametrize(
    "precision", [pytest.param("float64", marks=pytest.mark.medium), pytest.param("float32", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("spacing", "strips"), [("uniform", 16), ("cosine", 24)])
def test_a_sweep_to_broadside_on_has_only_physical_roots(spacing, strips, precision, request):
    if precision == "float32":
        request.getfixturevalue("without_x64")
    for name in LIFTS:
        polar = polar_of(name)
        results = [plank(polar, degrees, spacing, strips, throw=False) for degrees in SWEEP]
        ok, drag, lift, roll = np.array([[r.ok, r.force[0] / 4, r.force[2] / 4, r.moment[0] / 32] for r in results]).T
        ok = ok > 0
        print(name, "fails at", SWEEP[~ok], "and rolls by", np.abs(roll[ok]).max())
        assert ok[np.abs(SWEEP) <= STALL].all()
        assert ok.mean() > 0.95
        assert np.isnan(lift[~ok]).all()
        assert np.abs(lift[ok]).max() < np.abs(polar.lift).max()
        assert 0 < drag[ok].min() < drag[ok].max() < 1.1 * polar.drag.max()
        # A stall that halves the lift within half a degree has several stable roots, and one side may stall first.
        assert np.abs(roll[ok]).max() < (0.01 if name == "bubble" else 1e-3)


@pytest.mark.medium
def test_an_attached_root_wins_over_a_stalled_one():
    """The wing is set beyond a sudden stall, but its downwash keeps every strip below it."""
    sudden, straight = (
        jv.Polar(np.radians(DEGREES), 0.11 * DEGREES - drop * np.clip(DEGREES - 14, 0, 1), 0.01).extended()
        for drop in (0.8, 0.0)
    )
    for degrees in np.arange(14, 16.01, 0.125):
        found, expected = (plank(polar, degrees, "cosine", 24) for polar in (sudden, straight))
        assert np.degrees(expected.span.angle).max() < 13.9
        assert found.force[2] == approx(expected.force[2], rel=1e-8)


@pytest.mark.medium
def test_scatter_in_a_polar_averages_out():
    smooth = jv.Polar(np.radians(DEGREES), LIFTS["ragged"] - SCATTER, 0.01).extended()
    for degrees in (2, 4.4, 8):
        assert plank(polar_of("ragged"), degrees).force[2] == approx(plank(smooth, degrees).force[2], abs=4 * 0.012)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "value", "problem"), [("MOST_ITERATIONS", 2, "does not converge"), ("OVERSHOOT", 0.5, "not physical")]
)
def test_a_search_that_ends_on_no_sound_root_fails_by_name(limit, value, problem, monkeypatch):
    monkeypatch.setattr(equations, limit, value)
    jax.clear_caches()
    try:
        with pytest.raises(jv.SimulationError, match=problem):
            plank(polar_of("sharp"), 11, strips=3)
    finally:
        jax.clear_caches()
