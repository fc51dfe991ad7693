import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, assert_links_hold, central_difference, cloud, flow_with, live

import jaxvortex as jv
from jaxvortex.operators.base import Step
from jaxvortex.stepping.arguments import checked_scheme

GAUSSIAN, KEY = flow_with("Gaussian"), jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore:spacing is .* but the vortons fill space")


def test_walking_nodes_have_the_variance_of_brownian_motion_and_stay_joined():
    line = jv.filament(np.arange(2001)[:, None] * [1.0, 0, 0], 1.0, 0.1, closed=False, capacity=2048)
    walked = jv.RandomWalk(0.02)(line, dt=0.25, key=KEY)
    assert_links_hold(walked)
    moves = live(walked, "top") - live(line, "top")
    assert moves[-1].any()
    assert_close(np.cov(moves.T), 0.01 * np.eye(3), 4 * np.sqrt(2 / 2000))
    assert not np.asarray(walked.base[2000:]).any()
    np.testing.assert_array_equal(
        jv.RandomWalk(0.02)(line.resize(4096), dt=0.25, key=KEY).top[:2000], walked.top[:2000]
    )


def test_a_rigid_walk_moves_each_filament_as_a_whole():
    rings = jv.join(*(jv.segment_ring(1, 1, 8, core_radius=0.1, center=(0, 0, z)) for z in (0, 1)))
    moves = np.asarray(jv.RandomWalk(0.02, rigid=True)(rings, dt=0.25, key=KEY).top - rings.top).reshape(2, 8, 3)
    assert_close(moves, np.repeat(moves[:, :1], 8, axis=1), 1e-13)
    assert (moves[0, 0] != moves[1, 0]).all()


def test_a_walk_keeps_a_periodic_filament_closed_and_is_reflected_by_a_wall():
    line = jv.filament([[0, 0, 0.01], [1, 0, 0.01], [2, 0, 0.01]], 1.0, 0.1, period=(3, 0, 0))
    walked = jv.RandomWalk(1.0)(line, flow_with("Chorin", domain=jv.Periodic(3, images="nearest")), dt=0.1, key=KEY)
    assert_close(walked.top[2] - walked.base[0], [3, 0, 0], 1e-14)
    assert (walked.base[:, 2] < 0).any()
    loose = jv.filament([[0, 0, 0.01], [1, 0, 0.01], [2, 0, 0.01], [3, 0, 0.01]], 1.0, 0.1, closed=False)
    walked = jv.RandomWalk(1.0)(loose, flow_with("Chorin"), dt=0.1, key=KEY)
    assert (walked.base[:, 2] < 0).any()
    beside_wall = jv.RandomWalk(1.0)(loose, flow_with("Chorin", domain=jv.Wall()), dt=0.1, key=KEY)
    assert_close(beside_wall.base[:, 2], np.abs(walked.base[:, 2]), 1e-14)


def exchanged(core, position, strength, radius, sources, viscosity_dt, spacing):
    """With η = −ζ′/ρ from differences of the core's vorticity ζ."""
    zeta = {
        "Gaussian": lambda rho: np.exp(-(rho**2) / 2) / (2 * np.pi) ** 1.5,
        "WinckelmansLeonard": lambda rho: 15 / (8 * np.pi) / (rho**2 + 1) ** 3.5,
    }[core]
    sigma = np.sqrt((radius[:, None] ** 2 + sources[2][None] ** 2) / 2)
    rho = np.maximum(np.linalg.norm(position[:, None] - sources[0][None], axis=2) / sigma, 1e-2)
    rate = -central_difference(zeta, rho) / rho * 2 * spacing**3 / sigma**5
    return viscosity_dt * (rate[..., None] * (sources[1][None] - strength[:, None])).sum(axis=1)


@pytest.mark.parametrize(
    ("core", "options"),
    [("Gaussian", {}), ("WinckelmansLeonard", {"summation": jv.Tree()}), ("Gaussian", {"domain": jv.Wall()})],
)
def test_exchange_equals_its_formula_for_unequal_cores(core, options):
    position, strength, radius = sources = cloud(300)
    if "domain" in options:
        images = position * [1, 1, -1], strength * [-1, -1, 1], radius
        sources = [np.concatenate(pair) for pair in zip(sources, images, strict=True)]
    state = jv.Vortons(position, strength, radius, capacity=333)
    gain = (jv.StrengthExchange(0.01, 0.025)(state, flow_with(core, **options), dt=0.05).strength - state.strength)[
        :300
    ]
    assert_close(gain, exchanged(core, position, strength, radius, sources, 5e-4, 0.025), 1e-4)
    assert np.abs(gain.sum(axis=0)[2 if "domain" in options else slice(None)]).max() < 1e-13


@pytest.mark.parametrize(("core", "radius", "extent"), [("Gaussian", 0.7, 4), ("WinckelmansLeonard", 2.0, 14)])
def test_exchange_has_its_viscosity_at_the_least_overlap_that_it_accepts(core, radius, extent):
    position = np.indices((2 * extent + 1,) * 3).reshape(3, -1).T - extent
    square = (position**2).sum(axis=1)
    position, square = position[square <= extent**2], square[square <= extent**2]
    point = jv.Vortons(position.astype(np.float32), np.outer(square == 0, np.float32([0, 0, 1])), radius)
    spread = jv.StrengthExchange(0.1, 1)(point, flow_with(core), dt=1)
    assert square @ np.asarray(spread.strength[:, 2]) == approx(3 * 2 * 0.1, rel=0.01)


@pytest.mark.medium
@pytest.mark.parametrize(
    "scheme", [jv.RandomWalk, jv.CoreSpreading, lambda viscosity: jv.StrengthExchange(viscosity, 0.2)]
)
def test_a_batch_of_runs_has_the_gradient_in_the_viscosity_of_central_differences(scheme):
    position, strength, _ = cloud(20)
    state = jv.Vortons(position, 0.05 * strength, 0.3, capacity=24)

    def energy(viscosity):
        options = {"operators": [scheme(viscosity)], "key": KEY, "integrator": jv.Euler(), "throw": False}
        return jv.energy(jv.simulate(state, GAUSSIAN, dt=0.1, steps=3, **options).final, GAUSSIAN)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(energy)))(jnp.array([0.02, 0.02 - 1e-6, 0.02 + 1e-6, 0]))
    assert slopes[0] == approx((values[2] - values[1]) / 2e-6, rel=1e-6)
    assert np.isfinite(slopes[3])


@pytest.mark.parametrize(
    ("operator", "core"),
    [(jv.CoreSpreading(0.1), core) for core in ("Singular", "Chorin", "RosenheadMoore", "WinckelmansLeonard")]
    + [(jv.StrengthExchange(0.1, 0.1), core) for core in ("Singular", "Chorin", "RosenheadMoore")]
    + [(jv.Relax(), core) for core in ("Singular", "Chorin")],
)
def test_a_scheme_refuses_a_core_for_which_it_is_not_valid(operator, core):
    with pytest.raises(ValueError, match=rf"{type(operator).__name__} needs .*{core}.*jv.cores.Gaussian"):
        jv.simulate(jv.vorton_ring(1, 1, 8, core_radius=0.1), flow_with(core), dt=0.01, steps=1, operators=[operator])


def test_mistakes_are_named():
    ring, exchange = jv.vorton_ring(1, 1, 8, core_radius=0.1), jv.StrengthExchange(0.1, 0.1)
    with pytest.raises(ValueError, match=r"viscosity is -1\. Give zero or a positive"):
        jv.CoreSpreading(-1)
    with pytest.raises(ValueError, match=r"dt is 0\.2, .* unstable .* Give less than 0\.1\."):
        jv.simulate(ring, GAUSSIAN, dt=0.2, steps=1, operators=[exchange])
    with pytest.raises(ValueError, match="core_radius of 0, too small to overlap"):
        exchange(jv.vorton_ring(1, 1, 8), GAUSSIAN, dt=0.01)
    with pytest.raises(ValueError, match=r"too small to overlap.*at least 0\.2"):
        exchange(ring, flow_with("WinckelmansLeonard"), dt=0.01)
    with pytest.raises(ValueError, match=r"more than the nearest image.*at least 1\.04"):
        exchange(ring, flow_with("Gaussian", domain=jv.Periodic((9, 9, 0.4), images="nearest")), dt=0.01)
    with pytest.raises(TypeError, match="key is 0"):
        jv.RandomWalk(0.1)(ring, dt=0.1, key=0)
    with pytest.raises(ValueError, match="dt is missing"):
        jv.CoreSpreading(0.1)(ring, GAUSSIAN)
    with pytest.raises(ValueError, match="key is missing"):
        jv.RandomWalk(0.1)(ring, dt=0.1)
    with pytest.raises(TypeError, match="to_vortons"):
        exchange(jv.segment_ring(1, 1, 8, core_radius=0.1), GAUSSIAN, dt=0.01)


def test_an_unstable_exchange_that_could_not_be_foreseen_stops_the_run():
    ring, exchange = jv.vorton_ring(1, 1, 8, core_radius=0.1), jv.StrengthExchange(0.1, 0.1)
    with pytest.raises(jv.NonFiniteError, match=r"step 1\b"):
        jv.simulate(ring, GAUSSIAN, dt=jv.MaxDisplacement(1.0), steps=2, operators=[exchange])


def check_run(state, operators, flow=GAUSSIAN):
    """The checks before a run, with any warning as an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        checked_scheme(state, flow, 1e-3, None, None, jv.Euler(), operators, KEY, None)


def block(core_radius=0.1):
    position = 0.1 * (np.indices((16, 16, 16)).reshape(3, -1).T + 0.5)
    return jv.Vortons(position, np.ones_like(position), core_radius)


@pytest.mark.parametrize(("core", "radius"), [("Gaussian", 0.1), ("WinckelmansLeonard", 0.25)])
@pytest.mark.parametrize("spacing", [0.01, 0.095, 0.105, 0.12])
def test_exchange_names_the_spacing_of_the_lattice_when_it_is_given_another(spacing, core, radius):
    check_run(block(radius), [jv.StrengthExchange(0.01, 0.1)], flow_with(core))
    with pytest.raises(UserWarning, match=r"as if it were 0\.1, "):
        check_run(block(radius), [jv.StrengthExchange(0.01, spacing)], flow_with(core))


def test_exchange_accepts_the_spacing_of_a_thick_ring_and_of_a_distorted_lattice():
    ring, spacing = jv.thick_ring(1.0, 1.0, 32, thickness=0.24), 2 * np.pi / 32
    check_run(ring, [jv.StrengthExchange(0.01, spacing)])
    with pytest.raises(UserWarning, match="as if it were"):
        check_run(ring, [jv.StrengthExchange(0.01, 1.1 * spacing)])
    state = block()
    strained = np.asarray(state.position) @ np.array([[2, 0, 0], [1, 0.5, 0], [0, 1, 1]])
    check_run(state.replace(position=strained), [jv.StrengthExchange(0.01, 0.1)])
    # The flow has carried each vorton to another image of the box.
    scattered = np.asarray(state.position) + 1.6 * np.random.default_rng(0).integers(-2, 3, state.position.shape)
    box = flow_with("Gaussian", domain=jv.Periodic(1.6, images="nearest"))
    check_run(state.replace(position=scattered), [jv.StrengthExchange(0.01, 0.1)], box)


def test_exchange_warns_of_a_remeshing_with_another_spacing():
    check_run(block(), [jv.StrengthExchange(0.01, 0.1), jv.Remesh(0.1)])
    with pytest.raises(UserWarning, match=r"0\.05 for Remesh, which multiplies the viscosity by 8\. Give both"):
        check_run(block(), [jv.Remesh(0.05), jv.StrengthExchange(0.01, 0.1)])


SCHEMES = {
    "RandomWalk": jv.RandomWalk,
    "CoreSpreading": jv.CoreSpreading,
    "StrengthExchange": lambda viscosity: jv.StrengthExchange(viscosity, 0.1),
    "Remesh": lambda viscosity: jv.Remesh(0.1, viscosity=viscosity),
}


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations_with_replacement(sorted(SCHEMES), 2)))
def test_two_operators_that_diffuse_give_a_warning(first, second):
    check_run(block(), [SCHEMES[first](0.01), SCHEMES[second](0), jv.Remesh(0.1), jv.Subfilter()])
    with pytest.raises(UserWarning, match=f"holds {first} and {second}, .* viscosities add up"):
        check_run(block(), [SCHEMES[second](0.01), SCHEMES[first](0.01)])


@pytest.mark.parametrize("name", SCHEMES)
def test_no_slip_refuses_another_operator_that_diffuses_even_by_a_traced_viscosity(name):
    body, state = jv.NoSlip(jv.sphere(0.5, 2), 0.2, 0.08), block()
    check_run(state, [SCHEMES[name](0), body, jv.Remesh(0.1)])
    for check in (lambda f: f, jax.jit):
        with pytest.raises(ValueError, match=f"holds a {name} with a viscosity, but NoSlip already"):
            check(lambda viscosity: check_run(state, [body, SCHEMES[name](viscosity)]))(0.01)


@pytest.mark.parametrize("first", [1, 2**31 - 5000])
def test_cores_spread_in_float32_by_steps_below_their_last_digit_and_keep_the_gradient(first):
    radii, steps = np.float32([0, 0.01, 0.49999, 0.5, 3]), 4000
    state = jv.Vortons(*np.zeros((2, 5, 3), np.float32), radii)

    def spread(viscosity):
        def step(state, number):
            now = Step(GAUSSIAN, number, jnp.float32(0), jnp.float32(1e-3), None)
            return jv.CoreSpreading(viscosity).apply(state, now), None

        return jax.lax.scan(step, state, first + jnp.arange(steps, dtype=jnp.int32))[0].core_radius

    with_slope = jax.jit(lambda viscosity: jax.jvp(spread, (viscosity,), (np.float32(1),)))
    found, slope = with_slope(np.float32(1.5e-5))
    exact = np.sqrt(radii.astype(float) ** 2 + 2 * 1.5e-5 * 4)
    np.testing.assert_array_less(np.abs(np.asarray(found) - exact)[2:], 4 * np.spacing(np.float32(exact))[2:])
    np.testing.assert_allclose(found, exact, rtol=1e-5)
    np.testing.assert_allclose(slope, 4 / exact, rtol=1e-3)
    np.testing.assert_array_equal(with_slope(np.float32(0))[0], radii)
