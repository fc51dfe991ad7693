"""The exact law of a straight segment, against the textbook's angles and against quadrature."""

import jax
import numpy as np
import pytest
import reference
from reference import assert_close, flow_with

import jaxvortex as jv

FLOW = flow_with("Straight")
CORNERS = np.array([[0, 0, 1], [1, 0.2, 1.1], [0.9, 1.2, 1.5], [-0.2, 0.7, 0.8]])


def by_angles(points, base, top):
    """Γ (cos θ₁ − cos θ₂) / 4πd."""
    along = (top - base) / np.linalg.norm(top - base)
    first, second = (r @ along / np.linalg.norm(r, axis=1) for r in (points - base, points - top))
    swirl = np.cross(along, points - base)
    return swirl * ((first - second) / (4 * np.pi * (swirl**2).sum(axis=1)))[:, None]


def test_a_polygon_and_its_image_have_the_textbook_field_however_near():
    random = np.random.default_rng(0)
    points = (CORNERS[0] + CORNERS[1]) / 2 + np.logspace(-6, -0.5, 12)[:, None] * random.normal(size=(12, 3))
    ends, flip = list(zip(CORNERS, np.roll(CORNERS, -1, axis=0), strict=True)), np.array([1, 1, -1])
    expected = sum(2 * by_angles(points, a, b) - 2 * by_angles(points, a * flip, b * flip) for a, b in ends)
    found = jv.velocity(jv.filament(CORNERS, 2.0, 0.0, capacity=9), flow_with("Straight", domain=jv.Wall()), points)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_with_a_radius_it_is_the_integral_of_the_rosenhead_moore_core():
    loop, points = jv.filament(CORNERS, 1.0, 0.2), np.concatenate([CORNERS, reference.cloud(8)[0] + [0, 0, 0.5]])
    fine = jv.to_vortons(loop, 60)
    sources = points, *map(np.asarray, (fine.position, fine.strength, fine.core_radius))
    gradient = reference.velocity_gradient("RosenheadMoore", *sources)
    assert_close(jv.velocity(loop, FLOW, points), reference.velocity("RosenheadMoore", *sources), 1e-12)
    assert_close(jv.velocity_gradient(loop, FLOW, points), gradient, 1e-8)
    curl = np.stack([gradient[:, j, i] - gradient[:, i, j] for i, j in ((1, 2), (2, 0), (0, 1))], axis=1)
    assert_close(jv.vorticity(loop, FLOW, points), curl, 1e-8)
    assert_close(jv.rates(loop, FLOW).base, reference.velocity("RosenheadMoore", *sources)[:4], 1e-12)


@pytest.mark.medium
@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 1), (np.float32, 1), (np.float32, 1e-6), (np.float32, 1e5)])
def test_nothing_acts_on_the_line_or_its_extension_and_gradients_stay_finite(dtype, size, backend):
    base, top = (size * CORNERS[1:3]).astype(dtype)
    points = (base + np.array([0, 0.3, 0.5, 1, -0.7, 1.9, 40])[:, None] * (top - base)).astype(dtype)

    def speeds(points, top):
        return jv.velocity(jv.Segments(base[None], top[None], 1.0, 0.0), FLOW, points)

    assert np.abs(speeds(points, top)).max() * size < 10 * np.finfo(dtype).eps
    assert all(np.isfinite(g).all() for g in jax.grad(lambda *x: speeds(*x).sum(), (0, 1))(points, top))
    beside = (points + size * np.array([1e-2, 0, 0])).astype(dtype)
    assert_close(speeds(beside, top), by_angles(*(x.astype(float) for x in (beside, base, top))), 1e-4)


@pytest.mark.medium
@pytest.mark.parametrize("summation", [jv.Tree(1e-4), pytest.param(jv.ParticleMesh(1e-4), marks=pytest.mark.slow)])
def test_a_fast_sum_keeps_the_exact_law_near_each_segment(summation):
    ring = jv.segment_ring(1.0, 1.0, 400, core_radius=0.002)
    points = np.asarray(ring.base) + 0.004 * np.random.default_rng(0).normal(size=(400, 3))
    found = jv.velocity(ring, flow_with("Straight", summation=summation), points)
    assert_close(found, jv.velocity(ring, FLOW, points), 1e-4)
