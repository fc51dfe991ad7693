"""A body's test of its own mesh. Meshes of equal size share their compiled programs."""

import re

import jax
import numpy as np
import pytest
from reference import approx, flow_with
from scipy.spatial.transform import Rotation
from solids import box, sliver_cylinder, torus

import jaxvortex as jv

pytestmark = pytest.mark.filterwarnings("error::jaxvortex.ResolutionWarning")
BALL = jv.sphere()
TURNED = Rotation.from_rotvec([0.3, 0.5, 0.2]).apply(np.array(BALL.vertices))


def two_boxes(gap):
    vertices, faces = box()
    return jv.join(jv.Surface(vertices, faces), jv.Surface(vertices + np.array([1 + gap, 0.3, 0.1]), faces))


def place_in(message):
    return np.array(re.search(r"largest at \((.*?)\)", str(message))[1].split(","), float)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jv.Surface(TURNED * [1, 1, 0.1], BALL.faces),
        lambda: jv.Surface(TURNED * [20, 1, 1] * 1e-6, BALL.faces),
        lambda: jv.Surface(*torus()),
        lambda: two_boxes(0.1),
    ],
)
def test_a_sound_mesh_is_silent(build):
    assert np.isfinite(jv.Body(build()).surface.volume)


def test_a_thin_body_warns_or_is_refused_although_it_feels_no_force():
    with pytest.warns(jv.ResolutionWarning, match="thin part") as caught:
        jv.Body(jv.Surface(TURNED * [1, 1, 0.03], BALL.faces))
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="thin part"):
        jv.Body(jv.Surface(TURNED * [1, 1, 0.003], BALL.faces))


@pytest.mark.parametrize("gap", [1e-4, 0])
def test_boxes_that_touch_are_refused_with_the_place(gap):
    with pytest.raises(ValueError, match="Unite bodies") as caught:
        jv.Body(two_boxes(gap))
    assert place_in(caught.value)[0] == approx(1, abs=0.1)


@pytest.mark.parametrize("shift", [(1, 0, 0), (1.0001, 0.25, 0), (0.95, 0.95, 0.95)])
def test_boxes_that_meet_on_matching_faces_or_overlap_at_a_corner_warn(shift):
    vertices, faces = box()
    with pytest.warns(jv.ResolutionWarning, match=r"touches or cuts itself .* first at \((1|0\.9)"):
        jv.Body(jv.join(jv.Surface(vertices, faces), jv.Surface(vertices + shift, faces)))


@pytest.mark.medium
def test_slivers_warn_although_their_symmetry_cancels_the_force():
    with pytest.warns(jv.ResolutionWarning, match=r"force of 0\.00 .* added mass differ by 3\d%"):
        jv.Body(jv.Surface(*sliver_cylinder(is_symmetric=True)))


@pytest.mark.slow
def test_the_sharp_edges_of_a_wedge_of_even_faces_are_no_fault():
    vertices, faces = box(3)
    wedge = (vertices - 0.5) * [2, 1, 1]
    wedge[:, 2] *= 1 + 0.6 * wedge[:, 0]
    assert jv.Body(jv.Surface(wedge, faces)).surface.volume == approx(2)


@pytest.mark.slow
def test_a_cylinder_of_slivers_warns_and_its_pressures_add_up_to_no_force_once_remeshed():
    slivers = jv.Surface(*sliver_cylinder())
    with pytest.warns(jv.ResolutionWarning, match=r"surface\.remeshed"):
        jv.Body(slivers)
    pytest.importorskip("gpytoolbox")
    even = slivers.remeshed(0.2)
    flow = flow_with("Gaussian", domain=jv.Body(even), freestream=(0.6, 0, 0.8))
    force = (jv.surface_pressure(jv.Vortons([], []), flow) * even.areas) @ even.normals
    assert np.linalg.norm(force) < 0.05 * (3 * np.pi) ** (2 / 3) / 2


@pytest.mark.slow
def test_the_shape_is_tested_under_grad_and_passes_through_jit_and_vmap():
    def volume(thickness):
        return jv.Body(jv.Surface(TURNED * jax.numpy.array([[1, 1, thickness]]), BALL.faces)).surface.volume

    with pytest.warns(jv.ResolutionWarning):
        assert jax.grad(volume)(0.03) == approx(4 * np.pi / 3, rel=0.01)
    assert jax.jit(jax.vmap(volume))(np.array([0.03, 1])) == approx(np.array([0.03, 1]) * 4 * np.pi / 3, rel=0.01)
