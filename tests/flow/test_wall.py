import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import CORES, approx, assert_close, cloud, flow_with, live

import jaxvortex as jv

FLIP = np.array([1, 1, -1])


def with_images(position, strength, radius):
    return np.concatenate([position, FLIP * position]), np.concatenate([strength, -FLIP * strength]), np.tile(radius, 2)


def state_of(kind, position, strength, radius):
    if kind == "vortons":
        return jv.Vortons(position, strength, radius, capacity=48)
    return jv.Segments(position - strength / 2e3, position + strength / 2e3, 1e3, radius, capacity=48)


@pytest.mark.parametrize("kind", ["vortons", "segments"])
@pytest.mark.parametrize("core", CORES)
def test_velocity_is_that_of_the_elements_and_their_images_and_never_crosses_the_wall(core, kind):
    sources, points = cloud(20), cloud(30, seed=1)[0]
    points[:10, 2] = 0
    speed = jv.velocity(state_of(kind, *sources), flow_with(core, domain=jv.Wall(), freestream=(1, 2, 0)), points)
    assert_close(speed, reference.velocity(core, points, *with_images(*sources)) + np.array([1, 2, 0]), 1e-12)
    assert np.abs(speed[:10, 2]).max() < 1e-15 * np.abs(speed).max()


def test_every_measurement_is_that_of_the_mirrored_system_for_half_of_space():
    sources, points = cloud(20), cloud(5, seed=1)[0]
    state, both = state_of("vortons", *sources), state_of("vortons", *with_images(*sources))
    wall, free = flow_with("WinckelmansLeonard", domain=jv.Wall()), flow_with("WinckelmansLeonard")
    assert jv.energy(state, wall) == approx(reference.energy("WinckelmansLeonard", *with_images(*sources)) / 2)
    speed = reference.velocity("WinckelmansLeonard", sources[0], *with_images(*sources))
    assert jv.helicity(state, wall) == approx((speed * sources[1]).sum(), rel=1e-12)
    assert_close(jv.velocity_gradient(state, wall, points), jv.velocity_gradient(both, free, points), 1e-13)
    assert_close(jv.rates(state, wall).strength[:20], jv.rates(both, free).strength[:20], 1e-13)
    k = [0.01, 1.0, 30.0]
    assert_close(jv.energy_spectrum(state, wall, k) / jv.energy_spectrum(both, free, k), [0.5] * 3, 1e-12)
    assert_close(jv.interaction_energy(state, wall), jv.interaction_energy(both) / 2, 1e-12)
    assert_close(jv.inviscid_dissipation(state, wall), jv.inviscid_dissipation(both, free) / 2, 1e-11)


@pytest.mark.medium
@pytest.mark.parametrize("ring", [jv.vorton_ring, jv.segment_ring])
def test_a_ring_approaching_the_wall_is_one_of_a_head_on_pair(ring):
    above, below = (ring(1.0, -side, 24, core_radius=0.25, center=(0, 0, side)) for side in (1, -1))
    alone = jv.simulate(above, flow_with("RosenheadMoore", domain=jv.Wall()), dt=0.25, steps=24).final
    pair = jv.simulate(jv.join(above, below), flow_with("RosenheadMoore"), dt=0.25, steps=24).final
    assert jv.ring_radius(alone) > 1.3
    jax.tree.map(lambda one, two: assert_close(one, two[:24], 1e-11), alone.coordinates, pair.coordinates)


@pytest.mark.filterwarnings("ignore::jaxvortex.ResolutionWarning")
@pytest.mark.parametrize("ring", [jv.vorton_ring, jv.segment_ring])
def test_a_step_that_overshoots_the_wall_leaves_the_image_in_the_fluid(ring):
    state, flow = ring(1.0, -1, 24, core_radius=0.25, center=(0, 0, 1)), flow_with("RosenheadMoore", domain=jv.Wall())
    overshot = state.with_coordinates(jax.tree.map(lambda x, v: x + 10 * v, state.coordinates, jv.rates(state, flow)))
    final = jv.simulate(state, flow, dt=10, steps=1, integrator=jv.Euler(), throw=False).final
    assert jv.centroid(overshot)[2] < 0
    assert_close(final.as_sources()[0], FLIP * np.asarray(overshot.as_sources()[0]), 1e-14)
    if ring is jv.vorton_ring:
        assert_close(live(final, "strength"), -FLIP * live(overshot, "strength"), 1e-14)


def test_a_stream_into_the_wall_and_elements_behind_it_are_refused():
    with pytest.raises(ValueError, match=r"z component -0.5.*\(x, y, 0\)"):
        flow_with("Chorin", domain=jv.Wall(), freestream=jnp.array([1, 0, -0.5]))
    with pytest.raises(ValueError, match="through the wall"):
        jax.grad(lambda speed: flow_with("Chorin", domain=jv.Wall(), freestream=(speed, 0, 1)).freestream[0])(1.0)
    ring = jv.segment_ring(1, 1, 8, core_radius=0.1, center=(0, 0, 0.5), normal=(1, 0, 0))
    with pytest.raises(ValueError, match=r"z = -0.5, behind the wall"):
        jv.simulate(ring, flow_with("Chorin", domain=jv.Wall()), dt=0.1, steps=1)
