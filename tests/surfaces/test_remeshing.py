"""Even triangles, against the volumes, edges and corners of simple solids."""

import jax
import numpy as np
import pytest
from reference import approx
from solids import CUBE, sliver_cylinder, triangles

import jaxvortex as jv
from jaxvortex.surfaces.measures import edge_bends, fullness, side_lengths

pytestmark = pytest.mark.filterwarnings("error::jaxvortex.ResolutionWarning")
BOX = jv.Surface(CUBE[0], triangles(CUBE[1]))


@pytest.fixture
def remesher():
    pytest.importorskip("gpytoolbox")


def arrays(surface):
    return np.asarray(surface.vertices, float), np.asarray(surface.faces)


def volume(surface):
    vertices, faces = arrays(surface)
    return np.linalg.det((vertices - vertices[0])[faces]).sum() / 6


@pytest.mark.parametrize(("size", "dtype"), [(1, np.float64), (1e-6, np.float32)])
@pytest.mark.usefixtures("remesher")
def test_a_cylinder_of_slivers_gets_even_faces_and_keeps_its_rims_and_its_volume(size, dtype):
    vertices, faces = sliver_cylinder()
    even = jv.Surface((size * (vertices + 7)).astype(dtype), faces).remeshed(0.2 * size)
    assert even.dtype == dtype
    vertices, faces = arrays(even)
    assert np.median(side_lengths(vertices[faces])) == approx(0.2 * size, rel=0.1)
    assert fullness(vertices[faces]).min() > 0.2
    assert volume(even) / size**3 == approx(72 * np.sin(np.pi / 24), rel=0.01)
    ends, bends = edge_bends(vertices, faces)
    rims = vertices[ends[bends < 0.1]] / size
    assert np.linalg.norm(rims[:, 1] - rims[:, 0], axis=1).sum() == approx(4 * np.pi, rel=0.005)


@pytest.mark.usefixtures("remesher")
def test_each_of_two_boxes_keeps_its_corners():
    corners = np.concatenate([CUBE[0], CUBE[0] * [1, 2, 3] + [2, 0, 0]])
    even = jv.join(BOX, jv.Surface(corners[8:], BOX.faces)).remeshed(0.3)
    assert volume(even) == approx(7, rel=1e-12)
    assert np.linalg.norm(arrays(even)[0][None] - corners[:, None], axis=2).min(axis=1).max() < 1e-12


@pytest.mark.usefixtures("remesher")
def test_a_cone_keeps_its_tip():
    k = np.arange(32)
    rim = np.stack([np.cos(np.pi * k / 16), np.sin(np.pi * k / 16), 0 * k], axis=1)
    faces = np.concatenate([np.stack([k, (k + 1) % 32, 0 * k + apex], axis=1) for apex in (32, 33)])
    even = jv.Surface(np.concatenate([rim, [[0, 0, 2], [0, 0, 0]]]), faces).remeshed(0.15)
    assert arrays(even)[0][:, 2].max() == approx(2, rel=1e-12)


@pytest.mark.usefixtures("remesher")
def test_a_bore_that_is_narrower_than_the_edges_stays_open():
    k, radius = np.arange(24), 0.08
    rim = np.stack([np.cos(np.pi * k / 12), np.sin(np.pi * k / 12), 0 * k], axis=1)
    rings = [r * rim + np.array([0, 0, z]) for r, z in ((1, 0), (1, 0.5), (radius, 0.5), (radius, 0))]
    squares = [np.stack([k, (k + 1) % 24, (k + 1) % 24 + 24, k + 24], axis=1) + 24 * j for j in range(4)]
    vertices, faces = arrays(jv.Surface(np.concatenate(rings), triangles(np.concatenate(squares) % 96)).remeshed(0.2))
    assert edge_bends(vertices, faces)[1].min() > np.cos(np.radians(150))
    assert np.linalg.norm(vertices[faces].mean(axis=1)[:, :2], axis=1).min() > radius / 4


@pytest.mark.usefixtures("remesher")
def test_a_loss_of_volume_is_reported():
    with pytest.warns(jv.ResolutionWarning, match="changed the volume by -"):
        jv.sphere(subdivisions=2).remeshed(0.6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BOX.remeshed(1e-9), r"edge_length is 1e-09.*limit of 100,000 faces. Give at least 0.013"),
        (lambda: BOX.remeshed(0), "edge_length is 0. Give a positive"),
        (lambda: jax.grad(lambda x: jv.sphere(x, 1).remeshed(0.3).volume)(1.0), "Remesh first"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
