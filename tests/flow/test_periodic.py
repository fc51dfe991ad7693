import itertools

import jax
import numpy as np
import pytest
import reference
from compile_flags import optimised
from reference import approx, assert_close, assert_links_hold, live

import jaxvortex as jv

SIZE = np.array([1, 1.5, 2])
BOX = jv.Flow(jv.cores.Chorin(cutoff=0.45), domain=jv.Periodic(SIZE))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_velocity_equals_the_cut_off_sum_over_all_images(backend, dtype, tolerance):
    position, strength, radius = reference.cloud(20)
    images = np.concatenate([position * SIZE + shift * SIZE for shift in itertools.product((-1, 0, 1), repeat=3)])
    points, expected = reference.cloud(30, seed=1)[0] * SIZE, []
    for point in points:
        near = np.linalg.norm(images - point, axis=1) < 0.45
        sources = images[near], np.tile(strength, (27, 1))[near], np.tile(radius, 27)[near]
        expected.append(reference.velocity("Chorin", point[None], *sources)[0])
    elsewhere = (position + np.random.default_rng(0).integers(-3, 4, (20, 3))) * SIZE
    state = jv.Vortons(elsewhere.astype(dtype), strength.astype(dtype), radius)
    assert_close(jv.velocity(state, BOX, points), expected, tolerance)


def test_the_box_size_has_a_gradient():
    def speed(size):
        flow = jv.Flow(jv.cores.Singular(), domain=jv.Periodic(size, images="nearest"))
        return jv.velocity(jv.Vortons([[0.9, 0, 0]], [[0, 0, 4 * np.pi]]), flow, [[0, 0, 0]])[0, 1]

    assert jax.grad(speed)(1.0) == approx(-2 / 0.1**3)  # The speed is 1/(size − 0.9)².


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_cutoff_above_half_the_box_is_refused(transform):
    with pytest.raises(ValueError, match=r"cutoff is 0.51.*Give at most 0.5, half its shortest side"):
        transform(lambda: jv.Flow(jv.cores.Chorin(0.51), domain=jv.Periodic(SIZE)))()


@pytest.mark.medium
def test_a_helix_closes_through_the_box_and_has_no_preferred_end():
    angle = np.arange(16) * 2 * np.pi / 16
    points = np.stack([0.1 * np.cos(angle), 0.1 * np.sin(angle), angle / np.pi], axis=1)
    helix = jv.filament(points, 1, 0.1, period=(0, 0, 2), capacity=64)
    # Unoptimised code may round a node in two ways, as a top and as a base.
    final = optimised(lambda state: jv.simulate(state, BOX, dt=0.01, steps=10, operators=[jv.Split(0.1)]).final, helix)
    assert (final.count, final.next[31]) == (32, 0)
    np.testing.assert_array_equal(final.top[31], final.base[0] + np.array([0, 0, 2.0]))
    assert_links_hold(final.select(slice(31)))
    assert np.abs(final.base[0] - points[0]).max() > 1e-3
    assert np.ptp(np.hypot(*live(final, "base")[::2, :2].T)) < 1e-14

    with pytest.raises(ValueError, match=r"segment 15 linked to one that starts \(0, 0, 2\) from its top.*jv.Periodic"):
        jv.simulate(helix, jv.Flow(jv.cores.Chorin()), dt=0.01, steps=1)


@pytest.mark.medium
def test_a_hairpin_is_found_across_the_boundary():
    pair = jv.Segments([[0.01, 0, 0], [0.99, 0, 0.3]], [[0.01, 0, 0.2], [0.99, 0, 0.1]], 1, [0.02, 0.01], capacity=3)
    after = jv.RemoveHairpins(1, 0.05, reference_radius=0.1)(pair, BOX)
    assert_close(
        np.hstack([live(after, "base"), live(after, "top")]), [[0, 0, 0, 0, 0, 0.1], [0, 0, 0.3, 0, 0, 0.2]], 1e-14
    )
