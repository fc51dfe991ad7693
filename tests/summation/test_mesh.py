import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from geometries import GEOMETRIES, cloud, on_a_sphere, opposed_rings
from reference import CORES, assert_close, flow_with

import jaxvortex as jv
from jaxvortex.summation.mesh.stencils import b_spline
from jaxvortex.summation.mesh.transfer import SLACK, read, spread

N = 1000


def overlapping_cloud(n, random):
    position, strength, radius = cloud(n, random)
    return position * [0.6, 1, 0.8], strength, 2 * radius


SHAPES = GEOMETRIES | {"overlapping_cloud": overlapping_cloud}


def vortons(name, n=N, dtype=float):
    return jv.Vortons(*(x.astype(dtype) for x in SHAPES[name](n, np.random.default_rng(0))), capacity=n + 24)


def error(found, expected):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def errors(measure, state, core="Gaussian", summation=jv.ParticleMesh(1e-3), **options):
    both = (measure(state, flow_with(core, summation=s, **options)) for s in (summation, jv.Direct()))
    return np.array(jax.tree.leaves(jax.tree.map(error, *both)))


def motion(state, flow):
    rates = jv.rates(state, flow)
    return rates.position, rates.strength


def own_velocity(state, flow):
    return jv.velocity(state, flow, state.position)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("tolerance", [slow(1e-2), 1e-3, pytest.param(1e-6, marks=pytest.mark.medium)])
def test_velocity_and_stretching_are_within_the_tolerance_for_every_geometry(tolerance):
    for name in SHAPES:
        state = vortons(name)
        twisted = state.replace(strength=state.strength + 0.3 * state.masked(jnp.sin(state.position[:, ::-1] + 1)))
        assert (errors(motion, twisted, summation=jv.ParticleMesh(tolerance)) < [tolerance, 10 * tolerance]).all(), name


@pytest.mark.medium
@pytest.mark.parametrize("core", [core if core == "Chorin" else slow(core) for core in CORES if core != "Gaussian"])
def test_every_core_is_within_the_tolerance_even_when_large_and_unequal(core):
    for name in SHAPES:
        assert errors(own_velocity, vortons(name), core, jv.ParticleMesh(1e-4)) < 1e-4, name


def test_a_core_with_a_cut_off_is_left_to_the_cells_whole():
    flows = (jv.Flow(jv.cores.Chorin(0.3), summation=s) for s in (jv.ParticleMesh(1e-4), jv.Direct()))
    assert error(*(own_velocity(vortons("cloud"), flow) for flow in flows)) < 1e-13


def test_cores_that_overlap_need_no_list_and_others_report_a_full_one():
    flow = flow_with("Gaussian", summation=jv.ParticleMesh(1e-3, capacity=1))
    assert errors(own_velocity, vortons("overlapping_cloud"), summation=flow.summation) < 1e-3
    with pytest.raises(jv.CapacityError, match=r"jv.ParticleMesh\(capacity=\d+\)"):
        own_velocity(vortons("large_unequal_cores"), flow)


@pytest.mark.slow
def test_run_grows_the_list():
    state, flow = vortons("cloud", 200), flow_with("Singular", summation=jv.ParticleMesh(1e-3, capacity=1))
    found, expected = (
        jv.run(state, f, dt=1e-6, steps=1, integrator=jv.Euler()).final.position - state.position
        for f in (flow, flow_with("Singular"))
    )
    assert error(found, expected) < 1e-3


@pytest.mark.medium
def test_segments_beside_a_wall_in_micrometres_with_probes_near_and_far_in_float32():
    size = np.float32(1e-6)
    rings = [
        jv.segment_ring(size, 1e-6, 90, core_radius=r * size, center=(0, 0, z * size)) for r, z in ((0.2, 1), (0.3, 2))
    ]
    state = jv.join(*rings, capacity=200)

    @eqx.filter_jit
    def measure(state, flow):
        near, far = (jv.sample_points((-side,) * 3, (side,) * 3, 4).astype("float32") * size for side in (2.0, 9.0))
        return jax.vmap(lambda points: jv.velocity(state, flow, points))(jnp.stack([near, far]))

    found, expected = (
        measure(state, flow_with("Gaussian", domain=jv.Wall(), summation=s))
        for s in (jv.ParticleMesh(1e-3), jv.Direct())
    )
    assert found.dtype == np.float32
    assert all(1e-8 < error(*pair) < 1e-3 for pair in zip(found, expected, strict=True))


@pytest.mark.medium
def test_float32_keeps_the_tolerance_at_far_probes_where_the_grids_round_off_exceeds_the_field():
    rows = [x.astype(np.float32) for x in opposed_rings(N)]
    probes, flow = on_a_sphere(200, 10).astype(np.float32), flow_with("Gaussian", summation=jv.ParticleMesh(1e-4))
    expected = reference.velocity("Gaussian", *(x.astype(float) for x in (probes, *rows)))
    assert error(jv.velocity(jv.Vortons(*rows), flow, probes), expected) < 1e-4


@pytest.mark.medium
def test_a_large_state_picks_a_grid_whichever_way_it_lies():
    random = np.random.default_rng(0)
    position, strength, _ = cloud(6000, random)
    flow = flow_with("Gaussian", summation=jv.ParticleMesh(1e-3, capacity=1))  # So a wrong choice would raise.
    for sides in ((1, 1, 1), (1.4, 0.5, 1.4), (0.4, 2.2, 2.2), (1.2, 1.1, 2.8), (1.8, 1.8, 1.8)):
        state = jv.Vortons(position * sides, strength, 0.05)
        points = state.position[:200]
        assert error(*(jv.velocity(state, f, points) for f in (flow, flow_with("Gaussian")))) < 1e-3, sides


@pytest.mark.medium
def test_derivatives_in_both_modes_are_within_ten_times_the_tolerance():
    @eqx.filter_jit
    def derivatives(state, flow):
        def loss(coordinates):
            moved = state.with_coordinates(coordinates)
            return (state.masked(own_velocity(moved, flow)) * jnp.cos(3 * state.position)).sum()

        direction = jax.tree.map(lambda x: jnp.sin(7 * x + 1), state.coordinates)
        return jax.grad(loss)(state.coordinates), jax.jvp(loss, (state.coordinates,), (direction,))[1]

    for name in ("overlapping_cloud", "large_unequal_cores"):  # Without a rest, and with one.
        assert errors(derivatives, vortons(name, 400)).max() < 1e-2, name


def test_padding_has_no_influence_no_elements_give_zero_and_a_blow_up_gives_nan():
    flow, state = flow_with("Gaussian", summation=jv.ParticleMesh(1e-3)), vortons("overlapping_cloud")
    littered = state.replace(**{name: state.masked(rows, 1e9) for name, rows in state.rows().items()})
    np.testing.assert_array_equal(motion(littered, flow), motion(state, flow))
    np.testing.assert_array_equal(motion(state.replace(count=0), flow), 0)
    assert np.isnan(motion(state.replace(position=state.position.at[3, 1].set(np.nan)), flow)[0][:N]).all()


def test_both_lowerings_read_a_polynomial_exactly_and_spread_by_the_transpose(backend):
    random, shape, window = np.random.default_rng(0), (8, 9, 10), b_spline(4)
    place, values = random.random((50, 3)) * [5, 6, 7], random.normal(size=(50, 2))
    x, y, z = np.indices(shape).reshape(3, -1) - 1.0  # A cubic spline is centred one node above its place.
    grid = np.pad(np.stack([x * y * z, 2 * y - z], axis=1), ((0, SLACK), (0, 0)))

    @jax.jit
    def both(place):
        sides = jnp.array(shape, jnp.int32)
        found = read(window, ((0, 0, 0), (1, 0, 1)), place, 45, jnp.asarray(grid), sides)
        return found, spread(window, place, 45, jnp.asarray(values), sides, len(grid))

    found, nodes = both(place)
    x, y, z = place.T
    expected = np.array([[x * y * z, 2 * y - z], [y, 0 * y]]).transpose(2, 0, 1) * (np.arange(50) < 45)[:, None, None]
    assert_close(found, expected, 1e-13)
    assert (np.asarray(nodes) * grid).sum() == pytest.approx((expected[:, 0] * values).sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.ParticleMesh(1e-9), "1e-06 or more"),
        (lambda: jv.ParticleMesh(shape=(8, 8)), "one positive int or three"),
        (lambda: jv.ParticleMesh(shape=4096), "GB.*smaller shape"),
        (lambda: jv.Periodic(1, images="some"), "Choose one of"),
        (lambda: flow_with("Gaussian", domain=jv.Periodic(1, images="all"), summation=jv.Direct()), "jv.ParticleMesh"),
        (
            lambda: flow_with("Gaussian", domain=jv.Periodic(1, images="nearest"), summation=jv.ParticleMesh()),
            'images="all"',
        ),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(build, message):
    with pytest.raises(ValueError, match=message):
        build()
