import hill
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with
from scipy.integrate import quad

import jaxvortex as jv

FREE = flow_with("Gaussian")
POINTS = np.random.default_rng(0).uniform((-2, -2, 1.7), (2, 2, 3), (8, 3))


def ring(height=0.0, circulation=1.0, normal=(0.3, 0, 1)):
    return jv.vorton_ring(0.7, circulation, 48, core_radius=0.12, center=(0.2, 0, height), normal=normal)


def test_hills_vortex_has_its_pressure_to_two_percent():
    """At the centre, the nose and the core, and then anywhere."""
    named = np.array([[0, 0, 0], [0, 0, 1], [0.5**0.5, 0, 0]])
    assert hill.pressure(named) == approx([-5 / 8, 1 / 2, -29 / 32])
    points = np.concatenate([named, np.random.default_rng(0).uniform(-1.2, 1.2, (200, 3))])
    found = np.asarray(jv.pressure(hill.vortex(), hill.FLOW, points))
    print(found[:3], np.abs(found - hill.pressure(points)).max())
    assert found[:3] == approx(hill.pressure(named), rel=0.02)
    assert np.sqrt(np.mean((found - hill.pressure(points)) ** 2)) < 0.02 * 29 / 32


def acceleration(state, flow, points, dt=1e-4):
    """Du/Dt, from the velocity a moment before and after."""
    rates = jv.rates(state, flow)

    def later(time):
        moved = state.with_coordinates(jax.tree.map(lambda y, rate: y + time * rate, state.coordinates, rates))
        return jv.velocity(moved, flow.at(time), points)

    convection = np.einsum("nij,nj->ni", jv.velocity_gradient(state, flow, points), jv.velocity(state, flow, points))
    return central_difference(later, 0.0, h=dt) + convection


@pytest.mark.medium
@pytest.mark.parametrize(
    "options",
    [
        {"freestream": (0.3, 0, 0.1)},
        {"domain": jv.Wall(), "background": jv.Unsteady(lambda x, t: (1 + t) * jnp.array([0.1, 0.1, -0.2]) * x)},
        pytest.param(
            {"domain": jv.Body(jv.sphere(0.6, 3, (0, 0, -0.5))), "freestream": (0.1, 0, 0)}, marks=pytest.mark.slow
        ),
    ],
)
def test_the_gradient_of_the_pressure_accelerates_the_fluid(options):
    state, flow = ring(0.8), flow_with("Gaussian", **options)
    steps = 1e-4 * np.eye(3)[:, None]
    slope = (jv.pressure(state, flow, POINTS + steps) - jv.pressure(state, flow, POINTS - steps)).T / 2e-4
    assert_close(-slope, acceleration(state, flow, POINTS), 5e-3)


def test_a_thin_core_has_the_suction_of_a_lamb_oseen_vortex():
    z = np.arange(-400, 401) * 0.05
    line = jv.Vortons(np.outer(z, [0, 0, 1]), np.outer(0.05 + 0 * z, [0, 0, 1]), 0.1)
    depth = quad(lambda r: (np.expm1(-(r**2) / 0.02) / (2 * np.pi * r)) ** 2 / r, 0, 20, points=[0.1, 1])[0]
    assert jv.pressure(line, FREE, [0.0, 0, 0]) == approx(-depth, rel=0.01)
    held = flow_with("Gaussian", fixed=line)
    assert jv.pressure(jv.Vortons([], []), held, [0.0, 0, 0]) == approx(-depth, rel=0.01)


@pytest.mark.medium
def test_a_water_wave_has_its_pressure_far_from_the_origin_or_is_refused():
    def wave(point, time):
        return jnp.exp(point[2]) * jnp.stack([jnp.cos(point[0] - time), 0, jnp.sin(point[0] - time)])

    still, flow = jv.Vortons([], []), flow_with("Gaussian", background=jv.Unsteady(wave))
    # Bernoulli's law for φ = exp(z) sin(x − t), with ∂φ/∂t at the origin as the constant.
    assert jv.pressure(still, flow, [80.0, 0, -0.5]) == approx(np.exp(-0.5) * np.cos(80) - np.exp(-1) / 2 - 1, rel=1e-6)
    with pytest.raises(ValueError, match="Shift the coordinates"):
        jv.pressure(still, flow, [800.0, 0, -0.5])


def test_a_wall_acts_as_the_mirror_image_and_has_no_pressure_behind_it():
    mirrored = jv.join(ring(1.0), ring(-1.0, normal=(0.3, 0, -1)))
    points = np.concatenate([POINTS, [[0.5, 0, 0], [0, 0, -0.1]]])
    found = jv.pressure(ring(1.0), flow_with("Gaussian", domain=jv.Wall()), points)
    assert_close(found[:-1], jv.pressure(mirrored, FREE, points)[:-1], 1e-10)
    assert np.isnan(found[-1])


@pytest.mark.medium
def test_on_a_body_it_is_the_surface_pressure_and_beside_a_sphere_that_of_theory():
    ball = jv.sphere(1.0, 3)
    flow = flow_with("Gaussian", domain=jv.Body(ball), freestream=(1, 0, 0))
    assert_close(jv.pressure(ring(2.0), flow, ball.centers), jv.surface_pressure(ring(2.0), flow), 1e-9)
    distance = np.linspace(1, 2, len(ball.centers))[:, None]
    outward = np.asarray(ball.centers) / np.linalg.norm(ball.centers, axis=1, keepdims=True)
    speed = [1, 0, 0] + ([1, 0, 0] - 3 * outward[:, :1] * outward) / (2 * distance**3)
    assert_close(jv.pressure(ring(2.0, 0.0), flow, distance * outward), (1 - (speed**2).sum(axis=1)) / 2, 0.04)
    assert np.isnan(jv.pressure(ring(2.0), flow, 0.8 * outward)).all()


@pytest.mark.slow
def test_the_taylor_green_vortex_has_its_pressure_in_a_box_with_all_images():
    def vorticity(point):
        (sx, sy, sz), (cx, cy, cz) = jnp.sin(point), jnp.cos(point)
        return jnp.stack([-cx * sy * sz, -sx * cy * sz, 2 * sx * sy * cz])

    state = jv.lattice_vortons(vorticity, np.pi / 8, 16, core_radius=np.pi / 8)
    flow = jv.Flow(jv.cores.Gaussian(order=8), domain=jv.Periodic(2 * np.pi, images="all"))
    x, y, z = POINTS.T
    assert_close(jv.pressure(state, flow, POINTS), (np.cos(2 * x) + np.cos(2 * y)) * (np.cos(2 * z) + 2) / 16, 0.01)


@pytest.mark.slow
def test_the_mean_in_a_box_stays_zero_if_part_of_a_beltrami_flow_is_fixed():
    def half(point):
        (sx, _, sz), (cx, _, cz) = jnp.sin(point), jnp.cos(point)
        return jnp.stack([sz, cz + sx, cx]) / 2

    state = jv.lattice_vortons(half, np.pi / 8, 16, core_radius=np.pi / 8)
    flow = jv.Flow(jv.cores.Gaussian(order=8), domain=jv.Periodic(2 * np.pi, images="all"), fixed=state)
    assert_close(jv.pressure(state, flow, POINTS), -np.sin(POINTS[:, 0]) * np.cos(POINTS[:, 2]), 0.01)


@pytest.mark.medium
def test_the_pressure_goes_as_the_square_of_the_circulation_in_its_gradient_too():
    value, slope = jax.value_and_grad(lambda gamma: jv.pressure(ring(1.7, gamma), FREE, POINTS).sum())(1.5)
    assert slope == approx(2 * value / 1.5, rel=1e-9)


def test_flows_without_a_known_pressure_are_refused():
    sheared = flow_with("Gaussian", background=lambda x: x[2] * jnp.array([1.0, 0, 0]))
    with pytest.raises(ValueError, match="background has vorticity"):
        jv.pressure(ring(), sheared, POINTS)
    assert np.isnan(jax.jit(lambda points: jv.pressure(ring(), sheared, points))(POINTS)).all()
    with pytest.raises(ValueError, match='images="all"'):
        jv.pressure(ring(), flow_with("Gaussian", domain=jv.Periodic(8, images="nearest")), POINTS)
    with pytest.raises(ValueError, match="changes in time"):
        jv.pressure(ring(), flow_with("Gaussian", fixed=lambda t: ring(3.0, t)), POINTS)
    with pytest.raises(TypeError, match=r"use jv\.loads"):
        jv.pressure(jv.launch(jv.Wing([(0, 0, 0), (0, 2, 0)], 1.0, panels=(1, 2)), FREE, rows=2), FREE, POINTS)


@pytest.mark.medium
@pytest.mark.parametrize("has_body", [False, True])
def test_no_points_have_no_pressure(has_body):
    flow = jv.Flow(jv.cores.Gaussian(), domain=jv.Body(jv.sphere(1.0, 1)) if has_body else jv.Wall())
    assert jv.pressure(jv.Vortons([], []), flow, np.zeros((2, 0, 3))).shape == (2, 0)
