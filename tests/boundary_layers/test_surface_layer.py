"""Summers' method on a closed surface."""

from collections import Counter

import jax
import numpy as np
import pytest
from reference import approx, assert_close, assert_links_hold, flow_with, live
from scipy.special import erf
from solids import torus

import jaxvortex as jv
from jaxvortex.boundary_layers.hull import surface_potential

KEY = jax.random.key(0)


def on_sphere(subdivisions, viscosity=1e-3, **options):
    options = {"levels": 5 * 2**subdivisions, "loop_strength": 0.05, "capacity": 64} | options
    return jv.boundary_layer(jv.sphere(subdivisions=subdivisions), (1, 0, 0), viscosity, **options)


@pytest.fixture(scope="module")
def polygons():
    surface = jv.join(jv.sphere(1, 1), jv.sphere(0.7, 1, (1.5, 2, 0)))
    layer, flow = jv.boundary_layer(surface, (0.6, 0.1, 0.8), 1e-3, levels=9, loop_strength=0.05, capacity=64)
    found = jax.device_get(layer.partition(flow))
    return surface, [
        (row // 10, found.vertices[row, :n], found.strength[row]) for row, n in enumerate(found.sides) if n
    ]


def test_the_polygons_tile_each_face_exactly(polygons):
    surface, pieces = polygons
    total = np.zeros((160, 3))
    for face, corners, _ in pieces:
        area = np.cross(corners, np.roll(corners, -1, axis=0)).sum(axis=0) / 2
        assert area @ np.asarray(surface.normals)[face] > 0
        total[face] += area
    assert len(pieces) > 240
    assert_close(total, np.asarray(surface.areas)[:, None] * np.asarray(surface.normals), 1e-13)


def test_their_sides_cancel_but_on_level_curves_which_are_closed_and_of_one_strength(polygons):
    _, pieces = polygons
    net, owners = Counter(), {}
    for face, corners, strength in pieces:
        ends = [tuple(np.round(corner, 9) + 0.0) for corner in corners]
        for start, end in zip(ends, ends[1:] + ends[:1], strict=True):
            net[start, end] += strength
            net[end, start] -= strength
            owners.setdefault(frozenset((start, end)), []).append(face)
    assert {len(faces) for faces in owners.values()} == {2}
    left = {side: strength for side, strength in net.items() if strength > 1e-12}
    assert_close(list(left.values()), np.full(len(left), np.diff(sorted({p[2] for p in pieces})).min()), 1e-12)
    assert {frozenset(side) for side in left} == {side for side, (one, other) in owners.items() if one == other}
    assert Counter(start for start, _ in left) == Counter(end for _, end in left)


def test_the_potential_of_a_slip_that_is_a_gradient_is_found_again():
    surface = jv.sphere(subdivisions=2)
    vertices, normals, slope = np.asarray(surface.vertices), np.asarray(surface.normals), np.array([1, -2, 0.5])
    found = jax.jit(surface_potential)(surface, slope - normals * (normals @ slope)[:, None])
    assert_close(found, -vertices @ slope, 1e-4)


@pytest.mark.slow
def test_the_slip_that_new_tiles_leave_falls_under_refinement():
    def left(subdivisions):
        layer, flow = on_sphere(
            subdivisions, levels=3 * 4**subdivisions, loop_strength=0.8 / 4**subdivisions, tile_capacity=2**17
        )
        points = layer.plate.surface.centers[:: 4 ** (subdivisions - 1)]
        before, after = (np.linalg.norm(jv.velocity(state, flow, points)) for state in (layer, layer.shed(flow, KEY)))
        return after / before

    coarse, fine = left(1), left(2)
    assert fine < 0.6 * coarse < 0.15


@pytest.mark.slow
def test_at_the_equator_of_a_sphere_started_from_rest_the_mean_profile_is_stokes():
    layer, flow = on_sphere(2, loop_strength=0.04, tile_capacity=2**17)
    centers, normals = np.asarray(layer.plate.surface.centers), np.asarray(layer.plate.surface.normals)
    belt, eta, time = np.abs(centers[:, 0]) < 0.12, np.array([0, 0.25, 0.5, 1, 2]), 0.02
    points = centers[belt] + 2 * np.sqrt(1e-3 * time) * eta[:, None, None] * normals[belt]
    ends = (jv.simulate(layer, flow, dt=time / 2, steps=2, key=key).final for key in jax.random.split(KEY, 3))
    profile = np.mean([jv.velocity(end, flow, points)[..., 0] for end in ends], axis=(0, 2))
    assert_close(profile, 1.5 * erf(eta), 0.1)


@pytest.mark.slow
def test_loops_leave_the_rear_closed_and_outside_and_every_cluster_is_accounted_for():
    layer, flow = on_sphere(1, levels=6, loop_strength=0.06, capacity=4096, tile_capacity=2**15)
    options = {"dt": jv.CFL(0.3), "steps": 100, "until": 3, "key": KEY, "integrator": jv.Euler()}
    result = jv.run(layer, flow, observe=lambda state: state.loops.base[:, 0], **options)
    layer, tallies = result.final, result.tallies
    nodes = live(layer.loops, "base")
    assert tallies["loops_created"] > 10
    assert np.sum(result.observed > 0) > 4 * np.sum(result.observed < 0)
    assert ((nodes[:, None] - np.asarray(layer.plate.surface.centers)) * np.asarray(layer.plate.surface.normals)).sum(
        axis=2
    ).max(axis=1).min() > 0
    assert (live(layer.loops, "next") >= 0).all()
    assert_links_hold(layer.loops)
    assert tallies["clusters_created"] == layer.tiles.cluster_count + tallies["loops_created"]


@pytest.mark.medium
def test_new_tiles_cancel_the_slip_and_are_saved_exported_and_drawn_like_those_on_a_plate(tmp_path):
    start, flow = on_sphere(1, 3e-3, loop_strength=0.15, tile_capacity=8192)
    layer, centers = start.shed(flow, KEY), start.plate.surface.centers
    assert np.linalg.norm(jv.velocity(layer, flow, centers)) < 0.1 * np.linalg.norm(jv.velocity(start, flow, centers))
    loaded = jv.load(jv.save(tmp_path / "layer.h5", layer))
    assert isinstance(loaded, jv.BoundaryLayer)
    jax.tree.map(np.testing.assert_array_equal, loaded, layer)
    assert jv.write_vtk(tmp_path / "layer.vtkhdf", loaded).stat().st_size > 24 * loaded.tiles.count
    assert len(jv.plot.state(loaded).collections) == 3
    assert len(jv.plot.partition(loaded, flow).collections[0].get_array()) > 80
    assert loaded.plate.thickness == approx(5 * np.sqrt(3e-3 * loaded.plate.size.max()))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.boundary_layer(jv.Surface(*torus()), (1, 0, 0), 1e-3, levels=4, loop_strength=1), "torus.*NoSlip"),
        (lambda: on_sphere(1, tile_width=0.1), "half the longest edge"),
        (lambda: on_sphere(1, levels=10**9), "Give fewer"),
        (lambda: jv.velocity(on_sphere(1)[0], flow_with("Chorin"), [[2, 0, 0]]), "not the body"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(build, message):
    with pytest.raises(ValueError, match=message):
        build()
