"""A domain that is periodic along one axis, against sums over thousands of images and against theory."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import row_sums
from reference import approx, assert_close, cloud, flow_with, live
from scipy.special import ivp, k0, kvp

import jaxvortex as jv

INF = np.inf
ALONG_Z, GROUND = jv.Periodic((INF, INF, 1.0)), jv.Periodic((1.0, INF, INF), within=jv.Wall())
CLOUD = cloud(6)
# On the axis of a source, midway between two of its images, and many periods away along and across the axis.
OFFSETS = [(0, 0, 0.3), (0.2, 0.1, 0.5), (0.5, -1, -40.2), (2, 2, 0.1), (30, 0, 7.4)]
PROBES = CLOUD[0][:1] + np.array(OFFSETS)


def line(place, circulation=1.0, period=(1.0, 0, 0), wave=(0, 0, 0), radius=1e-3, n=16, **options):
    along = jnp.arange(n, dtype=float)[:, None] / n
    place, period, wave = (jnp.asarray(x, float)[None] for x in (place, period, wave))
    points = place + along * period + wave * jnp.cos(2 * np.pi * along)
    return jv.filament(points, circulation, radius, period=period[0], **options)


def assert_each_close(found, expected, tolerance=1e-5):
    for row, wanted in zip(found, expected, strict=True):
        assert np.linalg.norm(row - wanted) < tolerance * np.linalg.norm(wanted)


@pytest.mark.parametrize(
    ("core", "axis"),
    [
        ("RosenheadMoore", 2),
        pytest.param("Gaussian", 0, marks=pytest.mark.medium),
        pytest.param("WinckelmansLeonard", 1, marks=pytest.mark.medium),
        pytest.param("Chorin", 0, marks=pytest.mark.slow),
        pytest.param("Singular", 1, marks=pytest.mark.slow),
    ],
)
def test_the_velocity_and_its_gradient_are_those_of_all_images(core, axis):
    period, probes = np.eye(3)[axis], CLOUD[0][:1] + np.roll(OFFSETS, axis - 2, axis=1)
    state, flow = jv.Vortons(*CLOUD), flow_with(core, domain=jv.Periodic(np.where(period, 1, INF)))
    assert_each_close(jv.velocity(state, flow, probes), row_sums.velocity(core, probes, *CLOUD, period))
    assert_each_close(jv.velocity_gradient(state, flow, probes), row_sums.gradient(core, probes, *CLOUD, period))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_vortons_move_and_stretch_in_float32_on_every_backend(backend, scale):
    state = jv.Vortons(*(np.float32(scale**power * x) for x, power in zip(CLOUD, (1, 2, 1), strict=True)))
    found = jv.rates(state, flow_with("RosenheadMoore", domain=jv.Periodic((INF, INF, scale))))
    sums = "RosenheadMoore", CLOUD[0], *CLOUD, (0, 0, 1)
    assert_close(found.position, row_sums.velocity(*sums), 1e-5)
    assert_close(found.strength / scale, np.einsum("nij,nj->ni", row_sums.gradient(*sums, step=1e-5), CLOUD[1]), 1e-5)


@pytest.mark.slow
def test_derivatives_up_to_the_third_by_the_period_and_the_place_are_those_of_a_bessel_series():
    """A row of singular vortons has u = (a/2πL) [1/ρ + 2 Σ k K₁(kρ) cos kz], with k = 2πn/L."""

    def speed(x):
        flow = flow_with("Singular", domain=jv.Periodic((INF, INF, x[0])))
        return jv.velocity(jv.Vortons([[0.0, 0, 0]], [[0.0, 0, 1]]), flow, jnp.stack([x[1], 0 * x[1], x[2]]))[1]

    def series(period, rho, z):
        k = 2 * np.pi * np.arange(1, 60) / period
        return (1 / rho - 2 * (k * kvp(0, k * rho) * np.cos(k * z)).sum()) / (2 * np.pi * period)

    at, way, steps = np.array([1.3, 0.4, 2.9]), np.array([0.5, -0.3, 0.4]), np.linspace(-0.02, 0.02, 9)
    expected = np.polyfit(steps, [series(*at + step * way) for step in steps], 8)[::-1][1:4] * [1, 2, 6]
    first = jax.grad(lambda step: speed(at + step * way))
    second = jax.jacfwd(first)
    found = jax.jit(lambda step: [first(step), second(step), jax.grad(second)(step)])(0.0)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_helix_moves_at_its_speed_and_is_measured_about_its_axis():
    turn, rise = np.arange(48) / 24 * 2 * np.pi, 0.6 / (2 * np.pi)
    helix = jv.filament(np.c_[np.cos(turn), np.sin(turn), rise * turn], 1.0, 0.02, period=(0, 0, 1.2))
    flow = flow_with("Thin", domain=jv.Periodic((INF, INF, 1.2)))
    speed = jv.rates(helix, flow).base[0]
    assert speed[2] - rise * speed[1] == approx(1.0096, abs=1e-4)  # By quadrature of the cut-off integral.
    # Hardin (1982) inside the helix, at a radius r and at the phase of the vortex.
    m, r = np.arange(1, 30), 0.65
    series = (m * kvp(m, m / rise) * (ivp(m, m * r / rise, 0))).sum()
    axial = 1 / (2 * np.pi * rise) - series / (np.pi * rise**2)
    assert jv.velocity(helix, flow, (r, 0, 0))[2] == approx(axial, rel=1e-4)
    assert_close(jv.impulse(helix, flow), [0, 0, 2 * np.pi], 1e-5)
    assert jv.ring_radius(helix) == approx(np.cos(np.pi / 24), rel=1e-12)


@pytest.mark.medium
def test_the_speed_of_a_line_above_a_wall_has_its_gradient_for_a_batch_of_periods():
    def speed(period):  # The height is a share of the period.
        flow = flow_with("Thin", domain=jv.Periodic((period, INF, INF), within=jv.Wall()))
        return jv.rates(line((0, 0, 0.4 * period), period=(period, 0, 0)), flow).base[3, 1]

    periods = np.array([1.0, 2.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(speed)))(periods)
    assert_close(values, 1 / (4 * np.pi * 0.4 * periods), 1e-5)
    assert_close(slopes, -values / periods, 1e-5)


@pytest.mark.medium
def test_straight_segments_as_long_as_the_period_make_an_infinite_line():
    state, flow = line((0.2, 0, 0), radius=0.0, n=1), flow_with("Straight", domain=jv.Periodic((1.0, INF, INF)))
    points = np.array([[0.21, 1e-3, 0], [0.7, 0.1, 0], [-5.1, 0.6, 0], [1.2, 9, 0]])
    assert_each_close(jv.velocity(state, flow, points), [0, 0, 1] / (2 * np.pi * points[:, 1:2]))
    with pytest.raises(ValueError, match="period is too short"):
        jv.velocity(state, flow_with("Straight", domain=jv.Periodic((0.5, INF, INF))), points)


def test_the_energy_and_the_impulse_of_a_pair_are_those_of_one_period():
    """A Rosenhead–Moore line has the stream function −(Γ/4π) ln(r² + σ²)."""
    lower, upper = line((0, 0, -0.3), -1.0, radius=0.2), line((0, 0, 0.3), radius=0.2)
    flow, pair = flow_with("RosenheadMoore", domain=jv.Periodic((1.0, INF, INF))), jv.join(lower, upper)
    expected = np.log(1 + 0.6**2 / 0.2**2) / (4 * np.pi)
    assert jv.energy(pair, flow) == approx(expected, rel=1e-5)
    assert jv.energy(upper, flow_with("RosenheadMoore", domain=GROUND)) == approx(expected / 2, rel=1e-5)
    for found in (jv.impulse(pair), jv.impulse(pair, flow), jv.impulse(jv.to_vortons(pair), flow)):
        assert_close(found, [0, 0.6, 0], 1e-12)
    lone = upper.resize(32)
    with pytest.raises(ValueError, match="energy of a period is infinite"):
        jv.energy(lone, flow)
    with pytest.raises(Exception, match="energy of a period is infinite"):
        jax.block_until_ready(jax.jit(jv.energy)(lone, flow))


@pytest.mark.medium
def test_the_energy_of_a_vorton_and_its_opposite_is_a_bessel_series():
    state = jv.Vortons([[0.0, 0, 0], [0.3, 0, 0.2]], [[0, 0, 1.0], [0, 0, -1]], 0.1)

    def green(square, z):
        k = 2 * np.pi * np.arange(1, 200)
        return 4 * (k0(k * np.sqrt(square)) * np.cos(k * z)).sum() - np.log(square)

    expected = (green(0.01, 0) - green(0.1, 0.2)) / (4 * np.pi)
    assert jv.energy(state, flow_with("RosenheadMoore", domain=ALONG_Z)) == approx(expected, rel=1e-5)


@pytest.mark.medium
def test_the_pressure_beside_a_line_above_a_wall_is_bernoullis_in_its_own_frame():
    points = np.array([[0.3, 0.4, 0.0], [2.6, -0.5, 0.9]])
    place = points[:, 1] + 1j * points[:, 2]
    conjugate, drift = (1 / (place - 0.5j) - 1 / (place + 0.5j)) / (2j * np.pi), 1 / (2 * np.pi)
    found = jv.pressure(line((0, 0, 0.5)), flow_with("Thin", domain=GROUND), points)
    assert_close(found, (drift**2 - np.abs(conjugate - drift) ** 2) / 2, 1e-4)


@pytest.mark.slow
def test_a_pair_above_a_wall_reconnects_into_a_ring_and_carries_tracers():
    left, right = (line((0, side * 0.12, 0.5), side, wave=(0, -side * 0.11, 0), n=24) for side in (-1, 1))
    state = jv.with_tracers(jv.join(left, right, capacity=128), [[7.3, 0.5, 0.01]])
    flow, operators = flow_with("Thin", domain=GROUND), [jv.Reconnect(0.04), jv.Split(0.06)]
    final = jv.simulate(state, flow, dt=5e-5, steps=10, operators=operators).final
    assert np.isfinite(jv.writhe(final.without_tracers))  # It refuses a line through the period.
    assert jv.loop_count(final.without_tracers) == 1
    assert jv.impulse(final, flow)[2] == approx(jv.impulse(state, flow)[2], rel=0.02)
    assert_close((final.tracers - state.tracers) / 5e-4, jv.velocity(state, flow, state.tracers), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("core", [jv.cores.Gaussian(), jv.cores.Chorin(1.9)], ids=["smooth", "cut off"])
def test_the_tree_sums_the_same_images(core):
    position, strength, _ = cloud(6000)
    state, domain = jv.Vortons(position * [12, 0.3, 4], strength + 0.3, 0.01), jv.Periodic((INF, INF, 4.0))
    tree, direct = (jv.rates(state, jv.Flow(core, domain=domain, summation=s)) for s in (jv.Tree(1e-4), jv.Direct()))
    assert 0 < np.linalg.norm(tree.position - direct.position) < 1e-4 * np.linalg.norm(direct.position)


@pytest.mark.slow
def test_the_gradient_of_a_run_by_the_period_and_the_whole_state_is_that_of_differences():
    def height(start, period):
        flow = flow_with("RosenheadMoore", domain=jv.Periodic((period, INF, INF), within=jv.Wall()))
        return jv.energy(final := jv.simulate(start, flow, dt=0.02, steps=3).final, flow) + final.top[15, 2]

    def start(period):
        return line((0, 0, 0.5), period=(period, 0, 0), wave=(0, 0.1, 0.05), radius=0.2)

    by_state, by_period = eqx.filter_grad(lambda both: height(*both))((start(1.0), jnp.array(1.0)))
    expected = (height(start(1.001), 1.001) - height(start(0.999), 0.999)) / 0.002
    change = jax.jvp(start, (1.0,), (1.0,))[1]
    assert by_period + (by_state.base * change.base + by_state.top * change.top).sum() == approx(expected, rel=1e-4)


def test_a_cut_off_hides_the_further_images():
    flow = jv.Flow(jv.cores.Chorin(0.5), domain=ALONG_Z)
    state, points = jv.Vortons([[0.0, 0, 0]], [[0.0, 0, 1]], 0.1), [[0.3, 0, 3.0], [0.6, 0, 0]]
    assert_close(jv.velocity(state, flow, points), [[0, 1 / (4 * np.pi * 0.3**2), 0], [0, 0, 0]], 1e-12)


class SlowTail(jv.cores.Core):
    def velocity_factor(self, distance_squared, radius):
        return 1 / (distance_squared * (jnp.sqrt(distance_squared) + radius))


@pytest.mark.medium
def test_a_core_that_reaches_the_images_is_refused_also_when_traced_or_when_it_grows():
    flow, wide = flow_with("Gaussian", domain=ALONG_Z), jv.Vortons(*CLOUD[:2], 0.4)
    for state, refused in ((wide, flow), (jv.Vortons(*CLOUD), jv.Flow(SlowTail(), domain=ALONG_Z))):
        with pytest.raises(ValueError, match="period is too short"):
            jv.velocity(state, refused, PROBES)
    with pytest.raises(Exception, match="period is too short"):
        jax.block_until_ready(jax.jit(jv.velocity)(wide, flow, PROBES))
    growth = {"dt": 1e-3, "steps": 9, "operators": [jv.CoreSpreading(5.0)], "integrator": jv.Euler()}
    with pytest.raises(jv.SimulationError, match="period is too short"):
        jv.simulate(wide.replace(core_radius=0.3), flow, **growth)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jv.Periodic((1, 1, INF)), "along one axis or along all three"),
        (lambda: jv.Periodic(INF), "jv.FreeSpace"),
        (lambda: jv.Periodic((1, -INF, INF)), "positive"),
        (lambda: jv.Periodic((INF, INF, 1), within=jv.Wall()), "cannot be periodic along z"),
        (lambda: jv.Periodic(1, within=jv.Wall()), "cannot be periodic along z"),
        (lambda: jv.Periodic((1, INF, INF), within=GROUND), "within is a Periodic"),
        (lambda: jv.Flow(jv.cores.Chorin(0.6), domain=ALONG_Z), "at most 0.5"),
        (lambda: flow_with("Thin", domain=GROUND, freestream=(0, 0, 1)), "through the wall"),
        (lambda: jv.rates(line((0, 0, -1)), flow_with("Thin", domain=GROUND)), "behind the wall"),
        (lambda: jv.rates(line((0, 0, 1)), flow_with("Thin", domain=ALONG_Z)), "has the sides"),
        (lambda: jv.energy_spectrum(jv.Vortons(*CLOUD), flow_with("Singular", domain=ALONG_Z), 1), "free space"),
        (lambda: jax.block_until_ready(jax.jit(jv.Periodic)(np.array([1, INF, INF]))), "Give a tuple"),
    ],
)
def test_what_it_cannot_serve_is_refused(make, message):
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        make()


def test_the_nearest_image_warns_unless_it_is_asked_for_or_exact():
    with pytest.warns(UserWarning, match='nearest image alone.*images="all"'):
        flow = flow_with("Gaussian", domain=jv.Periodic(4.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jv.Flow(flow.core, domain=flow.domain)
        jv.Flow(jv.cores.Chorin(2.0), domain=jv.Periodic(4.0))
        for domain in (jv.Periodic(4.0, images="nearest"), jv.Periodic(4.0, images="all"), ALONG_Z):
            flow_with("Gaussian", domain=domain)


@pytest.mark.parametrize("capacity", [2000, pytest.param(4096, marks=pytest.mark.medium)], ids=["sparse", "dense"])
def test_remeshing_wraps_along_the_axis_and_mirrors_at_the_wall(capacity):
    """The same vortons, three times in a row beside a plain wall, give the same nodes in the middle period."""
    position, strength, _ = cloud(30)
    position[:, 0] = np.arange(30) / 30
    copies = np.concatenate([position + np.array([k, 0, 0]) for k in (-1, 0, 1)]), np.tile(strength, (3, 1))
    remesh = jv.Remesh(0.125, threshold=0)
    row = remesh(jv.Vortons(*copies, 0.15, capacity=4000), flow_with("Gaussian", domain=jv.Wall()))
    found = remesh(jv.Vortons(position, strength, 0.15, capacity=capacity), flow_with("Gaussian", domain=GROUND))
    is_inside = np.abs(live(row, "position")[:, 0] - 0.5) < 0.5
    for name in ("position", "strength"):
        assert_close(live(found, name), live(row, name)[is_inside], 1e-12)


def test_neighbours_are_found_through_the_period_alone():
    points = np.array([[-3, 0, 0.1], [-4.2, 0, -4.4]])
    assert ALONG_Z.search_tree(points).query(points, 2)[0][:, 1] == approx(np.full(2, 1.3))
