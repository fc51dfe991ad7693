"""Refinement of thin filaments, and its work beside reconnection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import thin_curves
from reference import approx, assert_links_hold, central_difference, live

import jaxvortex as jv

FLOW = jv.Flow(jv.cores.Thin())


def ellipse(n):
    return jv.filament(thin_curves.ellipse(thin_curves.uneven_angles(n)), 1.0, 1e-6, capacity=256)


def off_the_ellipse(state):
    return np.abs(np.linalg.norm(live(state, "base") / [*thin_curves.AXES, 1], axis=1) - 1).max()


@pytest.mark.parametrize("n", [32, 240])
def test_nodes_come_and_go_on_the_curve_until_each_length_is_in_range(n):
    refined = jv.Refine(0.04)(ellipse(n), FLOW)
    assert_links_hold(refined)
    assert 0.04 <= live(refined, "length").min() < live(refined, "length").max() <= 0.0801
    assert off_the_ellipse(refined) < 1e-4  # The chords of 32 nodes are off by 7e-3.
    assert jv.energy(refined, FLOW) == approx(thin_curves.energy(1e-6, 0.25), rel=2e-5)


@pytest.mark.parametrize("n", [32, 240])
def test_with_an_angle_the_nodes_follow_the_curvature_and_then_rest(n):
    refine = jv.Refine(0.005, 0.5, angle=0.15)
    refined = refine(ellipse(n), FLOW)
    turning = live(refined, "length") * np.asarray(jv.curvature(refined))[: int(refined.count)]
    assert 0.02 < turning.min() < turning.max() < 0.151
    assert 2 * np.pi / 0.15 < int(refined.count) < 100
    assert refine(refine(refined, FLOW), FLOW).count == refine(refined, FLOW).count


def test_split_keeps_to_the_curve_of_a_thin_filament():
    assert (
        off_the_ellipse(jv.Split(0.06)(ellipse(32), FLOW)) < 1e-4 < 1e-3 < off_the_ellipse(jv.Split(0.06)(ellipse(32)))
    )


def test_lengths_that_would_undo_each_other_and_a_full_buffer_are_refused():
    with pytest.raises(ValueError, match="Give twice"):
        jv.Refine(0.1, 0.15)
    with pytest.raises(jv.CapacityError, match="resize"):
        jv.Refine(0.005)(ellipse(32), FLOW)


def two_rings(gap=0.05, a=1e-4, tilt=0.1):
    angle = thin_curves.uneven_angles(16)
    circle = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
    places = jnp.array([[-1 - gap / 2, 0, 0]]), jnp.array([[1 + gap / 2, 0.03, 0]]) + tilt * circle[:, [2, 2, 1]]
    return jv.join(*(jv.filament(circle + place, 1.0, a) for place in places), capacity=96)


@pytest.mark.medium
def test_reconnection_tallies_the_length_and_the_energy_that_it_removes():
    before = two_rings()
    result = jv.simulate(before, FLOW, dt=1e-12, steps=2, operators=[jv.Reconnect(0.15)])
    assert jv.loop_count(result.final) == 1
    for name, measure in (("length_lost", jv.length), ("energy_lost", jv.energy)):
        assert result.tallies[name] == approx(measure(before, FLOW) - measure(result.final, FLOW), rel=1e-8)
        assert result.tallies[name] > 0.1


@pytest.mark.slow
def test_gradients_through_refinement_and_a_reconnection_equal_central_differences():
    def height(x):
        flow = jv.Flow(jv.cores.Thin(x[0]), friction=jv.Friction(x[1], x[2], (0, 0, 3.0)))
        options = {"dt": jv.KelvinStep(1.0), "integrator": jv.Substeps(2), "until": 0.3, "steps": 60}
        operators = [jv.Reconnect(0.12), jv.Refine(0.19)]
        result = jv.simulate(two_rings(x[3], 1e-4 * x[4], x[5]), flow, operators=operators, **options)
        return jv.centroid(result.final)[2] + jv.length(result.final, flow), result.tallies

    x, both = np.array([0.25, 0.2, 0.05, 0.17, 1.0, 0.1]), jax.jit(jax.value_and_grad(height, has_aux=True))
    (_, tallies), gradient = both(x)
    print(tallies, gradient)
    assert min(tallies[name] for name in ("reconnections", "nodes_added", "nodes_removed")) > 0
    expected = [central_difference(lambda x: both(x)[0][0], x, axis) for axis in np.eye(6)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)
