import jax
import numpy as np
import pytest
from reference import approx, flow_with

import jaxvortex as jv


def ring(center, normal=(0, 0, 1)):
    return jv.segment_ring(1.0, 1.0, 32, core_radius=0.01, center=center, normal=normal)


def test_two_rings_side_by_side_have_their_gap_and_its_gradient():
    def approach(distance):
        return jv.closest_approach(jv.join(ring((0, 0, 0)), ring((distance, 0, 0)), capacity=80))

    found = approach(2.3)
    assert found.gap == approx(0.3)
    assert found.position == approx([1.15, 0, 0], abs=1e-12)
    assert found.slots[0] in (0, 31)
    assert found.slots[1] in (47, 48)
    assert jax.grad(lambda distance: approach(distance).gap)(2.3) == approx(1)


def test_skew_segments_meet_between_their_nodes():
    pair = jv.Segments([(-1, 0, 0), (0.3, -2, 0.2)], [(2, 0, 0), (0.3, 1, 0.2)], 1.0, 0.01, capacity=80)
    found = jv.closest_approach(pair)
    assert (found.gap, *found.position) == approx((0.2, 0.3, 0, 0.1), abs=1e-12)


def test_a_filament_has_a_gap_to_itself_but_none_to_its_own_neighbours():
    t = np.linspace(0, 2 * np.pi, 80, endpoint=False)
    eight = jv.filament(np.stack([np.sin(t), np.sin(2 * t), 0.2 * np.cos(t)], axis=1), 1.0, 0.01)
    assert jv.closest_approach(eight).gap == approx(0.4, rel=2e-3)
    alone = jv.closest_approach(ring((0, 0, 0)).resize(80))
    assert (alone.gap, *alone.slots) == (np.inf, -1, -1)


def test_the_gap_may_cross_the_side_of_a_periodic_box():
    pair = jv.join(ring((3, 3, 0.1)), ring((3, 3, 5.8)), capacity=80)
    assert jv.closest_approach(pair, flow_with("Gaussian", domain=jv.Periodic(6, images="nearest"))).gap == approx(0.3)


def test_vortons_are_refused():
    with pytest.raises(TypeError, match=r"jv\.filament"):
        jv.closest_approach(jv.vorton_ring(1.0, 1.0, 8))
