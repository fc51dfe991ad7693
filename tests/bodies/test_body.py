"""Bodies with slip, against potential theory (Lamb, Hydrodynamics)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with, live
from solids import CUBE, box, torus, triangles

import jaxvortex as jv
from jaxvortex.bodies import influence
from jaxvortex.surfaces.measures import area_vectors

STREAM, NOTHING = np.array([0.6, 0, 0.8]), jv.Vortons([], [], capacity=64)
SPHERE = jv.sphere()


def around(surface, **options):
    return flow_with("Gaussian", domain=jv.Body(surface), **options)


def ring(height=1.3):
    return jv.vorton_ring(0.8, 1.0, 64, core_radius=0.08, center=(0, 0, height))


def pressure_error(surface):
    """Over the range of the pressure."""
    centers = np.asarray(surface.vertices)[np.asarray(surface.faces)].mean(axis=1)
    sine_squared = 1 - (centers @ STREAM) ** 2 / (centers**2).sum(axis=1)
    found = jv.surface_pressure(NOTHING, around(surface, freestream=STREAM))
    return (np.asarray(found) - (1 - 2.25 * sine_squared) / 2) / 1.125


def test_the_pressure_on_a_sphere_is_within_a_hundredth_of_its_range_and_converges():
    coarse, fine = pressure_error(jv.sphere(subdivisions=2)), pressure_error(SPHERE)
    assert np.abs(fine).max() < 0.01
    assert np.log2(np.sqrt(np.mean(coarse**2) / np.mean(fine**2))) > 1.5


@pytest.mark.medium
def test_a_spheroid_feels_munks_moment():
    flow = around(jv.Surface(np.asarray(SPHERE.vertices) * [2, 1, 1], SPHERE.faces), freestream=STREAM)
    added = np.array([0.210015, 0.704210, 0.704210]) * 8 * np.pi / 3
    assert_close(jv.loads(NOTHING, flow, about=(5, 1, 0)).moment, np.cross(added * STREAM, STREAM), 0.02)


def extrapolated(measure):
    """From 320 and 1,280 faces, for an error of the second order."""
    coarse, fine = (np.asarray(measure(surface)) for surface in (jv.sphere(subdivisions=2), SPHERE))
    return fine + (fine - coarse) / 3


def hemisphere():
    """The sphere with one half pressed flat. The edges of its faces run around the equator of each first vertex."""
    points = np.asarray(SPHERE.vertices)
    height = points @ points[0]
    across = points - height[:, None] * points[0]
    flat = across * (np.arccos(np.minimum(-height, 1)) / (np.pi / 2) / (np.linalg.norm(across, axis=1) + 1e-9))[:, None]
    return jv.Surface(np.where(height[:, None] < -1e-9, flat, points), SPHERE.faces)


@pytest.mark.medium
def test_a_body_with_a_sharp_rim_feels_no_force_and_the_moment_of_its_far_field():
    flow, points = around(hemisphere(), freestream=STREAM), 100 * np.resize(np.r_[np.eye(3), -np.eye(3)], (64, 3))
    disturbance = np.asarray(jv.velocity(NOTHING, flow, points)) - STREAM
    dipole = np.pi * 100**3 * np.diag(disturbance[:3] + disturbance[3:6])
    force, moment = jv.loads(NOTHING, flow)
    assert np.abs(force).max() < 1e-12
    assert_close(moment, np.cross(STREAM, dipole), 0.01)


@pytest.mark.slow
def test_a_cube_in_a_strained_stream_is_pushed_with_its_displaced_and_added_mass():
    # Taylor's force is (volume + added mass) (U·∇)U. That sum is the polarisability of an insulating cube.
    vertices, faces = box(3)
    strain = np.array([1, -0.3, -0.7])
    flow = around(jv.Surface(vertices - 0.5, faces), freestream=STREAM, background=lambda point: strain * point)
    assert_close(jv.loads(NOTHING, flow).force, 1.6383 * strain * STREAM, 0.005)


@pytest.mark.medium
def test_the_pressures_on_an_egg_add_up_to_a_drag_that_vanishes_under_refinement():
    def force(unit):
        x, y, z = np.split(np.asarray(unit.vertices), 3, axis=1)
        egg = jv.Surface(np.asarray(unit.vertices) * (1 + 0.3 * x + 0.2 * y * z), unit.faces)
        pressure = np.asarray(jv.surface_pressure(NOTHING, around(egg, freestream=STREAM)))
        return pressure @ area_vectors(np.asarray(egg.vertices)[np.asarray(egg.faces)])

    coarse, fine = (np.linalg.norm(force(unit)) / (np.pi / 2) for unit in (jv.sphere(subdivisions=2), SPHERE))
    assert fine < coarse / 2 < 0.005


def test_the_velocity_and_its_gradient_are_a_dipoles_outside_and_zero_inside():
    def exact(points):
        size = np.linalg.norm(points, axis=1, keepdims=True)
        return STREAM + (STREAM - 3 * (points @ STREAM)[:, None] * points / size**2) / (2 * size**3)

    directions = np.random.default_rng(0).normal(size=(64, 3))
    points = directions / np.linalg.norm(directions, axis=1, keepdims=True) * np.linspace(1.1, 3, 64)[:, None]
    flow = around(SPHERE, freestream=STREAM)
    assert_close(jv.velocity(NOTHING, flow, points), exact(points), 0.01)
    slopes = [central_difference(lambda x: jv.velocity(NOTHING, flow, x), points, axis) for axis in np.eye(3)]
    assert_close(jv.velocity_gradient(NOTHING, flow, points), np.stack(slopes, axis=2), 1e-7)
    np.testing.assert_array_equal(jv.velocity(NOTHING, flow, 0.32 * points), 0)


def test_probes_on_faces_edges_and_corners_are_finite_and_little_flows_through_a_face():
    corners, flow = np.asarray(SPHERE.corners)[::20], around(SPHERE, freestream=STREAM)
    for points in (corners[:, 0], corners[:, :2].mean(axis=1), corners.mean(axis=1)):
        speed = np.asarray(jv.velocity(NOTHING, flow, points))
        assert np.isfinite(speed).all()
        assert np.isfinite(jv.velocity_gradient(NOTHING, flow, points)).all()
    assert np.linalg.norm(speed, axis=1).max() == approx(1.5, rel=0.04)
    assert np.abs((speed * np.asarray(SPHERE.normals)[::20]).sum(axis=1)).max() < 0.04


def image_of(height):
    square = 0.8**2 + height**2
    return jv.vorton_ring(0.8 / square, -(square**0.5), 64, core_radius=0.01, center=(0, 0, height / square))


@pytest.mark.medium
def test_a_ring_moves_and_stretches_as_beside_its_image_and_has_that_energy():
    flow, free = around(SPHERE), flow_with("Gaussian")
    both = jv.join(ring(), image_of(1.3))
    found, alone, exact = jv.rates(ring(), flow), jv.rates(ring(), free), jv.rates(both, free)
    assert_close(found.position, exact.position[:64], 0.01)
    # The body's own share is as good as the faces' volume, which is 0.9% short.
    for name in ("position", "strength"):
        assert_close(
            getattr(found, name) - getattr(alone, name), getattr(exact, name)[:64] - getattr(alone, name), 0.02
        )
    mutual = jv.energy(both, free) - jv.energy(ring(), free) - jv.energy(image_of(1.3), free)
    assert jv.energy(ring(), flow) - jv.energy(ring(), free) == approx(mutual / 2, rel=0.02)


@pytest.mark.medium
def test_the_force_of_a_passing_ring_is_the_loss_of_its_impulse_and_its_images():
    def impulse(radius, height):
        return np.pi * radius**2 * (1 - (radius**2 + height**2) ** -1.5)

    speed = np.asarray(jv.rates(jv.join(ring(), image_of(1.3)), flow_with("Gaussian")).position[0])
    outward = speed[:2] @ np.asarray(ring().position[0, :2]) / 0.8
    change = central_difference(lambda t: impulse(0.8 + t * outward, 1.3 + t * speed[2]), 0.0)
    assert_close(extrapolated(lambda surface: jv.loads(ring(), around(surface)).force), [0, 0, -change], 0.01)


@pytest.mark.medium
def test_an_accelerating_stream_pushes_with_the_displaced_and_the_added_mass():
    flow = around(SPHERE, background=jv.Unsteady(lambda point, time: time**2 * STREAM)).at(1.5)
    assert_close(jv.loads(NOTHING, flow).force, 1.5 * 4 * np.pi / 3 * 3 * STREAM, 0.012)


@pytest.mark.slow
@pytest.mark.parametrize("summation", [jv.Tree(1e-4), jv.ParticleMesh(1e-4)])
def test_every_summation_gives_segments_the_same_motion_and_loads(summation):
    state = jv.segment_ring(0.8, 1.0, 2000, core_radius=0.08, center=(0, 0, 1.3))
    surface = jv.sphere(subdivisions=2)
    found, expected = (
        (jv.rates(state, flow).base, jv.loads(state, flow).force)
        for flow in (around(surface, summation=summation), around(surface))
    )
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-3), found, expected)
    assert np.abs(found[0] - expected[0]).max() > 1e-10  # Beyond round-off, so the far field was used.


@pytest.mark.medium
def test_a_ring_through_a_torus_is_kept_out_of_it():
    surface = jv.Surface(*torus())
    state = jv.vorton_ring(1.0, 1.0, 64, core_radius=0.08, center=(1, 0, 0), normal=(0, 1, 0))
    places = np.asarray(surface.centers)
    through, alone = (
        (np.asarray(jv.velocity(state, flow, places)) * np.asarray(surface.normals)).sum(axis=1)
        for flow in (around(surface), flow_with("Gaussian"))
    )
    assert np.abs(through).max() < 0.2 * np.abs(alone).max()


@pytest.mark.filterwarnings("ignore:the surface's faces are too coarse")
@pytest.mark.parametrize("kind", [jv.Vortons, jv.Segments])
def test_what_is_inside_is_reflected_and_the_rest_is_left_alone(kind):
    body = jv.Body(jv.Surface(CUBE[0], triangles(CUBE[1])))
    points = np.array([[0.3, 0.4, 0.9], [0.02, 0.5, 0.6], [1.2, 0.5, 0.5]])
    state = jv.Vortons(points, points, capacity=5) if kind is jv.Vortons else jv.filament(points, 1, 0.1, capacity=5)
    moved = jax.jit(jv.Body.confined)(body, state)
    expected = np.array([[0.3, 0.4, 1.1], [-0.02, 0.5, 0.6], [1.2, 0.5, 0.5]])
    assert_close(live(moved, "position" if kind is jv.Vortons else "base"), expected, 1e-14)
    if kind is jv.Segments:
        np.testing.assert_array_equal(live(moved, "top"), np.roll(live(moved, "base"), -1, axis=0))


@pytest.mark.slow
def test_a_ring_passes_over_a_sphere_with_its_energy_and_the_run_resumes(tmp_path):
    flow, start = around(SPHERE), ring(-1.8)
    options = {"dt": 0.25, "checkpoint": tmp_path / "run.h5", "observe": jv.ring_radius}
    jv.run(start, flow, steps=20, **options)
    result = jv.run(start, flow, steps=40, **options)
    assert result.observed.max() > 1
    assert jv.centroid(result.final)[2] > 1
    assert jv.energy(result.final, flow) == approx(jv.energy(start, flow), rel=0.02)
    with pytest.raises(ValueError, match="surface"):
        jv.run(start, around(jv.sphere(0.9)), steps=81, **options)


@pytest.mark.slow
def test_a_load_after_a_run_has_the_gradient_in_the_shape_of_central_differences():
    unit = jv.sphere(subdivisions=1)

    @jax.jit
    @jax.value_and_grad
    def load(vertices):
        flow = around(jv.Surface(vertices, unit.faces), freestream=STREAM)
        found = jv.loads(jv.simulate(ring(), flow, dt=0.1, steps=2, integrator=jv.Euler()).final, flow)
        return found.force[2] + found.moment[1]

    vertices, direction = np.asarray(unit.vertices) * [1.3, 1, 0.9], np.random.default_rng(0).normal(size=(42, 3))
    expected = central_difference(lambda x: load(x)[0], vertices, direction)
    assert (np.asarray(load(vertices)[1]) * direction).sum() == approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-6, 1e4])
def test_float32_serves_at_any_scale_and_away_from_the_origin(size):
    def measured(size, dtype, shift):
        surface = jv.sphere(dtype(size), 2, center=(shift, 0, 0))
        state = jv.vorton_ring(dtype(0.8 * size), size, 64, core_radius=0.08 * size, center=(shift, 0, 1.3 * size))
        return jv.surface_pressure(state, around(surface, freestream=STREAM))

    found = measured(size, np.float32, 20 * size)
    assert found.dtype == np.float32
    assert_close(found, measured(1, np.float64, 0), 1e-3)


@pytest.mark.slow
def test_iterating_gives_what_the_inverse_does_on_both_lowerings(backend):
    surface = jv.sphere(subdivisions=1)
    right = np.random.default_rng(0).normal(size=80)
    factored = jv.Body(surface)._influence

    @jax.jit
    def both_ways(system):
        return [system.solve(surface, jnp.asarray(right), transposed=transposed) for transposed in (False, True)]

    assert_close(both_ways(influence.Influence(surface.vertices, None)), both_ways(factored), 1e-9)


def changed():
    flow = around(SPHERE)
    return eqx.tree_at(lambda flow: flow.domain.surface.vertices, flow, 2 * SPHERE.vertices)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.Body(SPHERE.vertices), "jv.sphere"),
        (lambda: jv.Body(jv.join(*(jv.sphere(1, 1, (x, 0, 0)) for x in (0, 1)))), "faces inside a body"),
        (lambda: jv.rates(ring(0.2), around(SPHERE)), "64 elements inside the body"),
        (lambda: jv.loads(NOTHING, flow_with("Gaussian")), "jv.Body"),
        (lambda: jv.loads(NOTHING, changed()), "changed after it was factorised"),
        (lambda: jv.energy_spectrum(ring(), around(SPHERE), [1.0]), "free space or beside a wall"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
