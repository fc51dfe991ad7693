"""Wings with polars in a steady stream, against Prandtl's theory."""

import jax
import numpy as np
import pytest
from reference import approx, flow_with
from scipy.optimize import brentq

import jaxvortex as jv

ANGLE, ASPECT_RATIO = np.radians(np.arange(-45.0, 45.1, 0.5)), 8
SPAN = ASPECT_RATIO / 2 * np.sin(np.linspace(0, np.pi / 2, 65))
CHORD = np.maximum(4 / np.pi * np.cos(np.linspace(0, np.pi / 2, 65)), 1e-4)
LIFTS = {"linear": lambda angle: 5.8 * angle, "stalling": lambda angle: 6 * angle / (1 + (4 * angle) ** 8) ** (1 / 6)}


def drag_of(angle):
    return 0.008 + 0.4 * angle**2


def tilted(alpha):
    return flow_with("Gaussian", freestream=(np.cos(alpha), 0, np.sin(alpha)))


def ellipse(lift, moment=0.0):
    polar = jv.Polar(ANGLE, lift(ANGLE), drag_of(ANGLE), moment)
    edge = np.stack([-CHORD / 4, SPAN, 0 * SPAN], axis=1)
    return jv.Wing(edge, CHORD, panels=(1, 24), mirror=True, spacing="cosine", polar=polar)


@pytest.mark.parametrize(("name", "degrees"), [("linear", 5), ("stalling", 5), ("stalling", 16), ("stalling", 22)])
def test_an_elliptic_wing_has_prandtls_lift_and_drag(name, degrees):
    lift, alpha = LIFTS[name], np.radians(degrees)
    expected = brentq(lambda cl: cl - lift(alpha - cl / (np.pi * ASPECT_RATIO)), 0, 2)
    downwash = expected / (np.pi * ASPECT_RATIO)
    loads = jv.steady(ellipse(lift), tilted(alpha))
    along = complex(*np.asarray(loads.force)[::2]) * np.exp(-1j * alpha) / (ASPECT_RATIO / 2)
    print(along.imag / expected, along.real / (drag_of(alpha - downwash) + expected * downwash))
    assert along.imag == approx(expected, rel=0.01)
    assert along.real == approx(drag_of(alpha - downwash) + expected * downwash, rel=0.01)
    assert loads.induced_drag / (ASPECT_RATIO / 2) == approx(expected * downwash, rel=0.02)
    assert np.median(loads.span.angle) == approx(alpha - downwash, rel=0.01)
    assert np.median(loads.span.cl) == approx(expected, rel=0.01)


def test_a_wing_without_lift_has_the_drag_and_the_moment_of_its_sections():
    loads = jv.steady(ellipse(lambda angle: 0 * angle, moment=-0.1), tilted(0.0))
    assert loads.force == approx(np.array([0.008 * ASPECT_RATIO / 2, 0, 0]), rel=2e-3, abs=1e-12)
    assert loads.moment[1] == approx(-0.1 * np.trapezoid(CHORD**2, SPAN), rel=5e-3)


def test_the_loads_of_a_steady_result_refuse_another_flow():
    found = jv.steady(ellipse(LIFTS["linear"]), tilted(0.1))
    assert jv.loads(found, tilted(0.1), about=(1, 0, 0)).moment[1] == approx(found.moment[1] + found.force[2])
    with pytest.raises(ValueError, match=r"not the one that jv\.steady was given"):
        jv.loads(found, tilted(0.101))
    level = jv.steady(ellipse(LIFTS["linear"]), tilted(0.0))
    with pytest.raises(ValueError, match="domain differs"):
        jv.loads(level, flow_with("Gaussian", freestream=(1, 0, 0), domain=jv.Wall()))


def test_a_wing_that_leaves_its_polar_fails_and_says_so():
    wing = ellipse(LIFTS["stalling"])
    with pytest.raises(jv.SimulationError, match=r"beyond its polar.*extended"):
        jv.steady(wing, tilted(1.0))
    loads = jv.steady(wing, tilted(1.0), throw=False)
    assert loads.status == jv.Status.INVALID
    assert np.isnan(loads.force).all()


@pytest.mark.medium
def test_each_strip_reads_its_polar_at_its_own_reynolds_number():
    polar = jv.Polar(ANGLE, 0.0, np.outer([0.03, 0.01], ANGLE**0), reynolds=[1e5, 1e7])
    wing, flow = jv.Wing([(0, 0, 0), (0, 4, 0)], [2, 1], panels=(1, 4), polar=polar), tilted(0.0)
    span = jv.steady(wing, flow, viscosity=1e-6).span
    np.testing.assert_allclose(span.reynolds, 1e6 * np.array([15, 13, 11, 9]) / 8)
    np.testing.assert_allclose(span.cd, 0.03 - 0.01 * np.log10(span.reynolds / 1e5))
    with pytest.warns(jv.ResolutionWarning, match="Reynolds number beyond"):
        jv.steady(wing, flow, viscosity=1e-3)
    with pytest.raises(ValueError, match="viscosity is needed"):
        jv.steady(wing, flow)


@pytest.mark.slow
def test_a_slender_line_beside_a_lattice_acts_like_a_second_lattice():
    thin = jv.Polar(ANGLE, 2 * np.pi * np.sin(ANGLE), 0.0)

    def pair(polar):
        options = {"mirror": True, "spacing": ("uniform", "cosine"), "panels": (1, 8)}
        front = jv.Wing([(0, 0, 0), (0, 15, 0)], 1.0, polar=polar, **options)
        return jv.steady([front, jv.Wing([(6, 0, 1), (6, 4, 1)], 1.0, **options)], tilted(0.05)).span

    lines, lattices = pair(thin), pair(None)
    for wing in (0, 1):
        lifts = [np.sum(span.force[:, 2] * span.width, where=span.wing == wing) for span in (lines, lattices)]
        assert lifts[0] == approx(lifts[1], rel=0.02)
    np.testing.assert_allclose(lattices.cl, 2 * lattices.circulation / lattices.chord, rtol=0.01)


@pytest.mark.slow
def test_the_gradient_of_a_stalled_wings_lift_is_the_slope_of_prandtls():
    def prandtl(alpha):
        return brentq(lambda cl: cl - LIFTS["stalling"](alpha - cl / (np.pi * ASPECT_RATIO)), 0, 2)

    def lift(alpha):
        cosine, sine = jax.numpy.cos(alpha), jax.numpy.sin(alpha)
        force = jv.steady(ellipse(LIFTS["stalling"]), flow_with("Gaussian", freestream=(cosine, 0, sine))).force
        return (force[2] * cosine - force[0] * sine) / (ASPECT_RATIO / 2)

    assert jax.grad(lift)(0.4) == approx((prandtl(0.401) - prandtl(0.399)) / 0.002, rel=0.05)
