import jax
import numpy as np
import pytest
from reference import approx, assert_close
from solids import CUBE, torus, triangles

import jaxvortex as jv
from jaxvortex.cli import main
from jaxvortex.surfaces.proximity import signed_distance

VERTICES, FACES = CUBE[0], triangles(CUBE[1])


def volume(surface):
    return np.linalg.det(np.asarray(surface.vertices)[np.asarray(surface.faces)]).sum() / 6


def test_a_sphere_has_its_vertices_on_the_true_one_and_its_volume_to_the_second_order():
    errors = []
    for subdivisions in (2, 3):
        surface = jv.sphere(2.0, subdivisions, center=(1, 0, -3))
        assert len(surface.faces) == 20 * 4**subdivisions
        np.testing.assert_allclose(np.linalg.norm(np.asarray(surface.vertices) - [1, 0, -3], axis=1), 2)
        errors.append(1 - volume(surface) / (32 * np.pi / 3))
    assert errors[0] / errors[1] == approx(4, rel=0.02)
    again = jv.Surface(surface.vertices, surface.faces)
    np.testing.assert_array_equal(again.vertices, surface.vertices)
    np.testing.assert_array_equal(again.faces, surface.faces)


def test_a_box_knows_its_faces():
    surface = jv.Surface(VERTICES * [1, 2, 3], FACES)
    areas, normals, centers, size = jax.jit(lambda s: (s.areas, s.normals, s.centers, s.volume))(surface)
    assert_close(areas, np.tile(np.repeat([3, 1.5, 1], 2), 2), 1e-15)
    assert_close(normals, np.tile(np.repeat(np.eye(3), 2, axis=0) * np.tile([[-1], [1]], (3, 1)), (2, 1)), 1e-15)
    assert_close(centers[0], [0, 2 / 3, 2], 1e-15)
    assert size == approx(6)


def test_loose_triangles_of_several_bodies_are_welded_and_turned_outward_and_waste_is_dropped():
    random = np.random.default_rng(0)
    corners = np.concatenate([VERTICES[FACES], 2 * VERTICES[FACES[:, ::-1]] + 5])
    corners = np.where(random.random((24, 1, 1)) < 0.4, corners[:, ::-1], corners)
    waste = np.stack([corners[3], corners[0, [0, 0, 1]], np.full((3, 3), 7.0)])
    points = np.concatenate([corners, waste]).reshape(-1, 3)
    surface = jv.Surface(points + 1e-7 * random.normal(size=points.shape), np.arange(81).reshape(-1, 3))
    assert (len(surface.vertices), len(surface.faces)) == (16, 24)
    assert volume(surface) == approx(9, rel=1e-5)


def test_a_face_without_area_that_seals_a_joint_leaves_no_hole():
    a, b, c = FACES[0]
    vertices = np.append(VERTICES, [0.3 * VERTICES[a] + 0.7 * VERTICES[b]], axis=0)
    surface = jv.Surface(vertices, np.concatenate([FACES[1:], [[a, 8, c], [8, b, c], [a, b, 8]]]))
    corners = np.asarray(surface.vertices)[np.asarray(surface.faces)]
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2
    assert (len(areas), areas.min(), areas.sum(), volume(surface)) == approx((14, 0.15, 6, 1))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_shape_has_gradients_and_faces_outward_even_if_it_is_mirrored(transform):
    def size(stretch):
        return jv.join(jv.Surface(VERTICES * stretch[None], FACES), jv.Surface(VERTICES + 5, FACES)).volume

    value, slope = transform(jax.value_and_grad(size))(np.array([-2.0, 3, 4]))
    assert value == approx(25)
    assert_close(slope, [-12, 8, 6], 1e-14)


def test_the_signed_distance_is_exact_beside_faces_edges_and_corners_and_inside():
    points = np.random.default_rng(0).uniform(-1, 2, (400, 3))
    beyond = np.abs(points - 0.5) - 0.5
    expected = np.linalg.norm(np.maximum(beyond, 0), axis=1) + np.minimum(beyond.max(axis=1), 0)
    assert (expected < 0).sum() > 5
    assert_close(jax.jit(signed_distance)(jv.Surface(VERTICES, FACES), points), expected, 1e-13)


def test_a_surface_is_saved_whole(tmp_path):
    surface = jv.Surface(*torus())
    loaded = jv.load(jv.save(tmp_path / "torus.h5", surface))
    assert repr(loaded) == "Surface(160 vertices, 320 faces)"
    jax.tree.map(np.testing.assert_array_equal, loaded, surface)


@pytest.mark.filterwarnings("error::jaxvortex.ResolutionWarning")
def test_float32_in_map_coordinates_warns_and_the_fixes_are_silent():
    ball, place = jv.sphere(10.0, 2), np.array([5e5, 5.4e6, 0])
    far = np.asarray(ball.vertices) + place
    with pytest.warns(jv.ResolutionWarning, match="0.5 apart.*subtracting their mean.*jax_enable_x64"):
        jv.Surface(far.astype(np.float32), ball.faces)
    with pytest.warns(jv.ResolutionWarning, match="Rounding"):
        jv.sphere(np.float32(10), 2, place.astype(np.float32))
    for vertices in (far, (far - place).astype(np.float32)):
        assert jv.Surface(vertices, ball.faces).volume == approx(volume(ball), rel=1e-5)


def test_a_stack_of_surfaces_gives_its_frames_and_is_described_by_the_command(tmp_path, capsys):
    stack = jax.tree.map(lambda *rows: np.stack(rows), jv.sphere(1.0, 0), jv.sphere(2.0, 0))
    np.testing.assert_array_equal(stack.frame(1).vertices, jv.sphere(2.0, 0).vertices)
    main(["info", str(jv.save(tmp_path / "stack.h5", stack))])
    shown = capsys.readouterr().out
    assert "Surface(12 vertices, 20 faces)" in shown
    assert "2 states" in shown


PROJECTIVE_PLANE = [
    [0, 1, 2],
    [0, 2, 3],
    [0, 3, 4],
    [0, 4, 5],
    [0, 5, 1],
    [1, 2, 4],
    [2, 3, 5],
    [3, 4, 1],
    [4, 5, 2],
    [5, 1, 3],
]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: jv.Surface(VERTICES, FACES[1:]),
            r"open: 3 edges have one face, the first from \(0, 0, 0\) to \(0, 0, 1\)",
        ),
        (
            lambda: jv.Surface(np.r_[VERTICES, VERTICES + np.array([1, 1, 0])], np.r_[FACES, FACES + 8][1:]),
            r"open: 3 edges.*not a manifold: 1 edge has more than two faces, the first from \(1, 1, 0\) to \(1, 1, 1\)",
        ),
        (lambda: jv.Surface(np.random.default_rng(0).random((6, 3)), PROJECTIVE_PLANE), "one-sided"),
        (lambda: jv.Surface(VERTICES[[0, 1, 2, 3]], [[0, 1, 3], [0, 3, 2], [1, 0, 2], [1, 2, 3]]), "without volume"),
        (lambda: jv.Surface(VERTICES, FACES + 1), "Count from 0"),
        (lambda: jv.Surface(*CUBE), "into triangles"),
        (lambda: jv.Surface(VERTICES * np.nan, FACES), "finite"),
        (lambda: jv.Surface(VERTICES, np.zeros((100_001, 3), int)), "limit is 100,000"),
        (lambda: jv.sphere(subdivisions=7), "subdivisions is 7.*327,680 faces"),
        (lambda: jv.sphere(subdivisions=10**9), "subdivisions is 1,000,000,000.*at most 6"),
        (lambda: jax.jit(lambda x: jv.Surface(x, FACES[1:]))(VERTICES), "from vertex 0 to vertex 1"),
        (lambda: jv.simulate(jv.sphere(), jv.Flow(jv.cores.Gaussian()), dt=1, steps=1), "jv.Body"),
        (lambda: jv.velocity(jv.sphere(), jv.Flow(jv.cores.Gaussian()), [0, 0, 2]), "jv.Body"),
        (lambda: jv.impulse(jv.sphere()), "jv.Body"),
        (lambda: jv.with_tracers(jv.sphere(), [0, 0, 2]), "jv.Body"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
