"""A body above a wall, against the body and its mirror image in free space."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with, live

import jaxvortex as jv
from jaxvortex.bodies.influence import Influence

pytestmark = pytest.mark.filterwarnings("error::jaxvortex.ResolutionWarning")
FLIP, STREAM, UNIT = np.array([1, 1, -1]), (0.8, 0.6, 0), jv.sphere(subdivisions=1)
SHAPE = np.array([[1.3, 0, 0.2], [0, 1, 0], [0, 0.1, 0.8]])
SURFACE = jv.Surface(np.asarray(UNIT.vertices) @ SHAPE + [0, 0, 1.1], UNIT.faces)
RING = jv.vorton_ring(0.5, 1.0, 32, core_radius=0.15, center=(-2, 0.3, 0.8), normal=(1, 0.2, 0.3))


def on_ground(surface=SURFACE, **options):
    return flow_with("Gaussian", domain=jv.Body(surface, within=jv.Wall()), **{"freestream": STREAM} | options)


@pytest.fixture(scope="module")
def pair():
    """The state and the flow in free space."""
    image = jv.Vortons(np.asarray(RING.position) * FLIP, np.asarray(RING.strength) * -FLIP, RING.core_radius)
    both = jv.join(SURFACE, jv.Surface(np.asarray(SURFACE.vertices) * FLIP, SURFACE.faces))
    return jv.join(RING, image), flow_with("Gaussian", domain=jv.Body(both), freestream=STREAM)


def test_the_velocity_is_that_of_the_pair_and_does_not_cross_the_wall(pair):
    points = np.random.default_rng(0).uniform(-2, 2, (64, 3))
    points[:8, 2] = 0
    found = np.asarray(jv.velocity(RING, on_ground(), points))
    assert_close(found, jv.velocity(*pair, points), 1e-12)
    assert np.abs(found[:8, 2]).max() < 1e-12
    assert (found == 0).all(axis=1).sum() > 2


@pytest.mark.medium
def test_the_rates_the_pressure_and_the_loads_are_those_of_the_pair(pair):
    flow, pressure = on_ground(), np.asarray(jv.surface_pressure(*pair))[:80]
    jax.tree.map(lambda a, b: assert_close(a, b[:32], 1e-11), *(jv.rates(*x).strength for x in ((RING, flow), pair)))
    assert_close(jv.surface_pressure(RING, flow), pressure, 1e-11)
    (force, moment), both = jv.loads(RING, flow), jv.loads(*pair)
    assert_close(2 * force[:2], both.force[:2], 1e-11)
    assert 2 * moment[2] == approx(both.moment[2], rel=1e-11)


@pytest.mark.slow
def test_the_lift_and_the_tilting_moments_which_cancel_in_the_pair_are_the_integrals_of_the_pressure():
    unit = jv.sphere()
    surface = jv.Surface(np.asarray(unit.vertices) @ SHAPE + [0, 0, 1.1], unit.faces)
    flow, about = on_ground(surface), np.array([0.3, -0.2, 0])
    forces = -np.asarray(jv.surface_pressure(RING, flow) * surface.areas)[:, None] * np.asarray(surface.normals)
    force, moment = jv.loads(RING, flow, about=about)
    assert_close(force, forces.sum(axis=0), 0.01)
    assert_close(moment, np.cross(np.asarray(surface.centers) - about, forces).sum(axis=0), 0.01)


@pytest.mark.slow
def test_the_motion_and_the_velocity_gradient_are_the_pairs_and_the_energy_is_half(pair):
    flow, points = on_ground(), np.random.default_rng(0).uniform(-2, 2, (64, 3))
    assert_close(jv.rates(RING, flow).position, jv.rates(*pair).position[:32], 1e-12)
    assert_close(jv.velocity_gradient(RING, flow, points), jv.velocity_gradient(*pair, points), 1e-11)
    assert jv.energy(RING, flow) == approx(jv.energy(*pair) / 2, rel=1e-12)


@pytest.mark.slow
def test_a_sphere_is_drawn_to_the_ground_as_by_the_dipole_of_its_image():
    # Its added mass is (2π/3)(1 + 3/(16 h³)), and the force is the derivative of the energy by the height h.
    flow = on_ground(jv.sphere(center=(0, 0, 3)))
    assert_close(jv.loads(jv.Vortons([], []), flow).force, [0, 0, -3 * np.pi / 16 / 3**4], 0.03)


@pytest.mark.slow
def test_the_lift_has_a_gradient_in_the_height_and_is_nan_for_a_traced_body_in_the_wall():
    @jax.jit
    @jax.value_and_grad
    def lift(rise):
        surface = jv.Surface(SURFACE.vertices.at[:, 2].add(rise), UNIT.faces)
        return jv.loads(RING, on_ground(surface)).force[2]

    assert lift(0.0)[1] == approx(central_difference(lambda rise: lift(rise)[0], 0.0), rel=1e-6)
    assert np.isnan(lift(-0.5)[0])


@pytest.mark.slow
def test_iterating_gives_what_the_inverse_does():
    right = jnp.asarray(np.random.default_rng(0).normal(size=80))
    both_ways = jax.jit(lambda system: [system.solve(SURFACE, right, transposed=way) for way in (False, True)])
    assert_close(both_ways(Influence(SURFACE.vertices, None, True)), both_ways(on_ground().domain._influence), 1e-9)


@pytest.mark.slow
def test_remeshing_beside_the_wall_is_as_without_the_body():
    low = jv.vorton_ring(0.3, 1.0, 32, core_radius=0.1, center=(-4, 0, 0.06), capacity=2048)
    found, expected = (jv.Remesh(0.1)(low, flow) for flow in (on_ground(), flow_with("Gaussian", domain=jv.Wall())))
    assert_close(live(found, "strength"), live(expected, "strength"), 1e-14)


def test_what_is_below_the_wall_is_reflected_out_of_it_and_out_of_the_body():
    points = np.array([[3, 0, -0.1], [0, 0, -1.8]])
    moved = jax.jit(jv.Body.confined)(on_ground().domain, jv.Vortons(points, np.ones((2, 3))))
    assert_close(moved.position[0], [3, 0, 0.1], 1e-15)
    assert moved.position[1, 2] > 1.9
    assert_close(moved.strength, [[-1, -1, 1]] * 2, 1e-15)


def layer_on_the_ground():
    layer, flow = jv.boundary_layer(SURFACE, STREAM, 3e-3, levels=2, loop_strength=0.15, capacity=64, tile_capacity=64)
    return jv.velocity(layer, eqx.tree_at(lambda old: old.domain, flow, on_ground().domain), [[3.0, 0, 1]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: on_ground(UNIT), r"reaches \(0, 0, -1\), so it touches or cuts the wall"),
        (lambda: on_ground(jv.sphere(1, 1, (0, 0, 1 + 1e-9))), "touches or cuts the wall"),
        (lambda: on_ground(freestream=(1, 0, 0.1)), "flows through the wall"),
        (lambda: jv.rates(jv.vorton_ring(1, 1, 32, center=(0, 0, -3)), on_ground()), "behind the wall"),
        (lambda: jv.Body(SURFACE, within=jv.Periodic(9)), "within is a Periodic"),
        (lambda: jv.Body(SURFACE, within=jv.Wall), "Call it"),
        (lambda: jv.steady(jv.Wing([(5, 0, 1), (5, 2, 1)], 1.0), on_ground()), "Body"),
        (lambda: jv.NoSlip(SURFACE, 0.2, 1)(RING, on_ground(), dt=0.001), "no other boundary"),
        (layer_on_the_ground, "knows of no wall"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
