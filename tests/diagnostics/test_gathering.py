"""Measurements of a ring that lies across the faces of a periodic box are those of the ring in one piece."""

import jax
import numpy as np
import pytest
from reference import approx, assert_close, flow_with, live

import jaxvortex as jv

SIDE, CORNER = 2.25, {"center": (0.1, -0.2, 0.05), "normal": (0.2, 0.3, 1), "core_radius": 0.25}
BOX = flow_with("RosenheadMoore", domain=jv.Periodic(SIDE, images="nearest"))


def wrapped(state):
    """Each element by itself. The ring is nearly as wide as the box."""
    shift = SIDE * np.floor(state.as_sources()[0] / SIDE)
    return state.mapped(lambda points: points - state.masked(shift))


@pytest.mark.parametrize(("make", "flow"), [(jv.vorton_ring, BOX), (jv.segment_ring, BOX), (jv.segment_ring, None)])
def test_a_wrapped_ring_has_the_measurements_of_the_whole_one(make, flow):
    ring = make(1.0, 1.0, 64, capacity=70, **CORNER)
    cut = wrapped(ring)
    assert jv.ring_radius(cut, flow) == approx(jv.ring_radius(ring), rel=1e-12)
    assert_close(jax.jit(jv.impulse)(cut, flow), jv.impulse(ring), 1e-12)
    periods = (jv.centroid(cut, flow) - np.array(CORNER["center"])) / SIDE
    np.testing.assert_allclose(periods, np.round(periods), atol=1e-12)
    np.testing.assert_allclose(jv.centroid(ring, flow), CORNER["center"], atol=1e-12)


@pytest.mark.slow
def test_the_speed_the_waves_and_the_writhe_do_not_depend_on_the_images():
    turn = 2 * np.pi * np.arange(48) / 48
    points = np.c_[np.cos(turn) * (1 + 0.02 * np.cos(3 * turn)), np.sin(turn), 0.05 * np.sin(3 * turn)]
    loop = jv.filament(0.5 * points, 1.0, 0.25)
    vortons = jv.to_vortons(loop)
    assert jv.writhe(wrapped(loop)) == approx(jv.writhe(loop), rel=1e-9)
    assert_close(jv.ring_modes(wrapped(vortons), 4, BOX), jv.ring_modes(vortons, 4), 1e-12)
    assert jv.ring_speed(wrapped(vortons), BOX) == approx(jv.ring_speed(vortons, flow_with("RosenheadMoore")))


@pytest.mark.parametrize("side", [8.0, pytest.param(1.75, id="filled")])
def test_remeshing_leaves_a_ring_at_a_corner_in_one_piece(side):
    ring = jv.vorton_ring(0.4, 1.0, 32, capacity=1024, **CORNER)
    ring = jv.join(ring, jv.Vortons([[0.8, 0.6, 0.9], [-0.7, -1, -0.8]], np.full((2, 3), 1e-4), 0.25), capacity=1024)
    found = jv.Remesh(0.25)(ring, flow_with("RosenheadMoore", domain=jv.Periodic(side, images="nearest")))
    assert (np.ptp(live(found, "position"), axis=0) < side).all()
    assert jv.ring_radius(found) == approx(jv.ring_radius(jv.Remesh(0.25)(ring)), rel=1e-3)
    assert_close(jv.impulse(found), jv.impulse(ring), 1e-3)


def test_the_impulse_of_lines_in_a_box_does_not_depend_on_where_they_are_cut():
    def pair(start):
        z = (start + np.arange(16)) / 16
        wave = 0.3 + 0.1 * np.cos(2 * np.pi * z)
        return jv.join(*(jv.filament(np.c_[0 * z, s * wave, z], s, 0.1, period=(0, 0, 1)) for s in (1, -1)))

    for start in (0, 5):
        assert_close(jv.impulse(pair(start)), [0.6, 0, 0], 1e-12)
    with pytest.raises(Exception, match="closes through a periodic box"):
        jax.block_until_ready(jax.jit(jv.writhe)(pair(0)))
