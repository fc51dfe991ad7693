"""Thin filaments against theory and quadrature. `pytest -rP` shows the figures."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import thin_curves
from reference import approx, assert_close
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk, j1

import jaxvortex as jv

FLOW, A = jv.Flow(jv.cores.Thin()), 1e-6


def ring(radius=1.0, circulation=1.0, n=32, **options):
    return jv.segment_ring(radius, circulation, n, **{"core_radius": A, "capacity": 128} | options)


def own_speed(radius, circulation=1.0, a=A, delta=0.25):
    return circulation / (4 * np.pi * radius) * (np.log(8 * radius / a) - delta)


@pytest.mark.medium
def test_an_ellipse_with_uneven_nodes_converges_to_quadrature_at_the_fifth_order():
    """The curve is of the sixth order and more, and its curvature of one less where the spacing jumps."""

    def errors(n):
        angle = thin_curves.uneven_angles(n)
        loop = jv.filament(thin_curves.ellipse(angle), 1.0, A, capacity=128)
        speed = thin_curves.speed_and_potential(angle, A, 0.25)[0]
        return [
            np.abs(jv.rates(loop, FLOW).base[:n, 2] / speed - 1).max(),
            abs(jv.energy(loop, FLOW) / thin_curves.energy(A, 0.25) - 1),
            abs(jv.length(loop, FLOW) / (4 * ellipe(0.64)) - 1),
            abs(jv.impulse(loop, FLOW)[2] / (0.6 * np.pi) - 1),
        ]

    print(table := np.array([errors(n) for n in (32, 64, 128)]), orders := np.log2(table[:-1] / table[1:]))
    assert (orders.mean(axis=0) > 4.5).all()
    assert (table[-1] < 1e-5).all()


def test_rings_of_any_size_sign_and_core_share_a_buffer():
    cases = [(1.0, 1.0, 32, A), (0.3, -2.0, 17, 1e-3), (2.0, 0.5, 40, 1e-9)]
    rings = [ring(r, c, n, core_radius=a, center=(1e4 * k, 0, 0)) for k, (r, c, n, a) in enumerate(cases)]
    state = jv.join(*rings, capacity=128)
    found = np.split(np.asarray(jv.rates(state, jv.Flow(jv.cores.Thin(0.5))).base[:89]), [32, 49])
    for speeds, (radius, circulation, _, a) in zip(found, cases, strict=True):
        assert_close(speeds, np.tile([0, 0, own_speed(radius, circulation, a, 0.5)], (len(speeds), 1)), 2e-5)


@pytest.mark.medium
@pytest.mark.usefixtures("without_x64")
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e5])
def test_float32_holds_in_any_unit_and_so_do_its_gradients(size):
    def speed(a, delta):
        return jv.rates(ring(size, size, core_radius=a * size), jv.Flow(jv.cores.Thin(delta))).base[:32, 2].mean()

    value, (by_radius, by_delta) = jax.value_and_grad(speed, (0, 1))(1e-5, 0.25)
    assert [value, by_radius * 1e-5, by_delta] == approx([own_speed(1, a=1e-5), *[-1 / (4 * np.pi)] * 2], rel=1e-4)


def test_a_ring_above_a_wall_widens_as_its_image_makes_it():
    m = 4 / (4 + 0.8**2)
    widening = 0.8 / (2 * np.pi * np.sqrt(4 + 0.8**2)) * ((2 + 0.8**2) / 0.8**2 * ellipe(m) - ellipk(m))
    state = ring(circulation=-1.0, center=(0, 0, 0.4))
    speed = jv.rates(state, jv.Flow(jv.cores.Thin(), domain=jv.Wall())).base[0]
    assert speed @ state.base[0].at[2].set(0) == approx(widening, rel=1e-6)


@pytest.mark.medium
@pytest.mark.parametrize("summation", [jv.Tree(1e-4), pytest.param(jv.ParticleMesh(1e-4), marks=pytest.mark.slow)])
def test_the_fast_sums_serve_it(summation):
    random = np.random.default_rng(0)
    rings = [ring(n=64, center=random.normal(size=3), normal=random.normal(size=3), capacity=64) for _ in range(12)]
    state, fast = jv.join(*rings), jv.Flow(jv.cores.Thin(), summation=summation)
    assert_close(jv.rates(state, fast).base, jv.rates(state, FLOW).base, 1e-4)
    assert jv.energy(state, fast) == approx(jv.energy(state, FLOW), rel=1e-4)


def test_the_spectrum_and_the_field_are_those_of_the_circle_and_not_of_the_polygon():
    k, (cosine, weight) = np.array([0.5, 2.0, 5.0]), np.polynomial.legendre.leggauss(64)
    spectrum = (j1(k[:, None] * np.sqrt(1 - cosine**2)[None]) ** 2 @ weight) / 2
    assert_close(jv.energy_spectrum(ring(), FLOW, k), spectrum, 1e-6)
    assert jv.velocity(ring(), FLOW, [[0, 0, 0.0]])[0, 2] == approx(0.5, rel=1e-6)


def test_friction_shrinks_and_slows_a_ring_and_a_normal_stream_can_hold_it():
    def rates(normal, sign=1.0):
        flow = jv.Flow(jv.cores.Thin(), friction=jv.Friction(0.2, 0.05, normal))
        return np.asarray(jv.rates(ring(circulation=sign), flow.at(2.0)).base[0]) @ np.stack([outward, [0, 0, 1]], 1)

    speed, outward = own_speed(1.0), np.asarray(ring().base[0])
    assert_close(rates((0, 0, 0)), [-0.2 * speed, 0.95 * speed], 1e-6)
    assert_close(rates((0, 0, 0), -1.0), [-0.2 * speed, -0.95 * speed], 1e-6)
    assert_close(rates((0, 0, speed)), [0, speed], 1e-6)
    assert_close(rates(lambda x: (0, 0, speed * (x @ x))), [0, speed], 1e-6)
    assert_close(rates(jv.Unsteady(lambda x, t: (0, 0, speed * t / 2))), [0, speed], 1e-6)


@pytest.mark.medium
def test_a_ring_shrinks_as_theory_says_and_calibrate_finds_its_friction_and_its_core():
    times, truth = np.linspace(0.2, 2, 10), {"alpha": 0.1, "core_radius": 1e-4}

    def predict(params):
        state = jv.segment_ring(1.0, 1.0, 16, core_radius=params["core_radius"])
        flow = jv.Flow(jv.cores.Thin(), friction=jv.Friction(params["alpha"]))
        node = jv.simulate(
            state, flow, dt=0.025, steps=80, observe=lambda state: state.base[0], observe_at=times
        ).observed
        return {"radius": jnp.hypot(node[:, 0], node[:, 1]), "height": node[:, 2]}

    random, theory = np.random.default_rng(0), thin_curves.shrinking_ring(times, **truth)
    data = {name: values + 1e-3 * random.normal(size=10) for name, values in theory.items()}
    bounds = {"alpha": (0, 1), "core_radius": (0, 0.02)}
    fit = jv.calibrate(predict, {"alpha": 0.05, "core_radius": 1e-3}, data, noise=1e-3, bounds=bounds, progress=False)
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.standard_error[name] < 0.03 * value


@pytest.mark.slow
def test_a_checkpoint_knows_the_friction(tmp_path):
    def run(normal, steps):
        flow = jv.Flow(jv.cores.Thin(), friction=jv.Friction(0.1, normal=lambda x: (0, 0, normal)))
        return jv.run(ring(), flow, dt=jv.KelvinStep(), steps=steps, checkpoint=tmp_path / "run.h5")

    assert run(1.0, 2).steps == 2
    with pytest.raises(ValueError, match="the normal fluid's velocity"):
        run(2.0, 3)


def wavy():
    angle = thin_curves.uneven_angles(32)
    return jv.filament(thin_curves.ellipse(angle) + np.outer(0.1 * np.sin(3 * angle), [0, 0, 1]), 1.0, A, capacity=128)


def test_substeps_are_of_the_second_order_and_take_steps_that_rk4_cannot():
    def end(periods, integrator):
        options = {"dt": jv.KelvinStep(periods), "until": 0.5, "steps": 1000, "integrator": integrator, "throw": False}
        return jv.simulate(wavy(), FLOW, **options)

    exact, (long, short) = end(0.25, jv.RK4()), (end(periods, jv.Substeps(8)) for periods in (4.0, 2.0))
    errors = [float(np.abs(run.final.base - exact.final.base).max()) for run in (long, short, end(0.7, jv.RK4()))]
    print(errors, exact.steps, long.steps)
    assert errors[1] < errors[0] / 3.5 < 1e-3
    assert errors[2] < 1e-3
    assert 15 * long.steps < exact.steps
    assert not np.abs(end(4.0, jv.RK4()).final.base - exact.final.base).max() < 0.05


def test_the_step_is_a_share_of_the_shortest_waves_period_and_is_checked():
    state, k = ring(), np.pi / (2 * np.sin(np.pi / 32))
    period = 8 * np.pi**2 / (k**2 * (np.log(2 / (k * A)) - np.euler_gamma + 0.25))
    assert jv.KelvinStep(0.3).step_size(state, None) == approx(0.3 * period)
    assert jv.KelvinStep(0.3, 1e-4).step_size(state, jv.rates(state, FLOW)) == approx(1e-4 / own_speed(1.0), rel=1e-5)
    assert jv.check_resolution(state, FLOW, jv.KelvinStep()).ok
    report = jv.check_resolution(state, FLOW, period)
    assert [report.kelvin_periods, report.turning] == approx([1, np.pi / k], rel=1e-4)
    assert "KelvinStep" in repr(report)


def test_with_friction_the_step_keeps_its_place_in_the_stability_region_of_rk4():
    def reach(rate):
        """The longest stable step for y′ = rate y."""
        return brentq(lambda dt: abs(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], rate * dt)) - 1, *[2, 3] / np.abs(rate))

    state = ring()
    plain = jv.KelvinStep().step_size(state, None)
    assert jv.KelvinStep().suited_to(state, FLOW).step_size(state, None) == plain
    for alpha, alpha_prime in itertools.product([0, 0.1, 0.45, 0.7, 1, 3, 30], [-2, 0, 0.2, 0.9, 4]):
        flow = jv.Flow(jv.cores.Thin(), friction=jv.Friction(alpha, alpha_prime))
        share = min(reach(-alpha + 1j * (1 - alpha_prime)) / reach(1j), 1)
        assert jv.KelvinStep().suited_to(state, flow).step_size(state, None) == approx(share * plain, rel=0.01)
    assert jv.check_resolution(state, flow, plain).kelvin_periods == approx(0.5 / share, rel=0.01)
    assert jv.check_resolution(state, flow, jv.KelvinStep()).kelvin_periods == approx(0.5)


@pytest.mark.medium
@pytest.mark.parametrize("substeps", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_a_ring_stays_round_and_shrinks_as_theory_says_under_strong_friction(substeps):
    options = {"dt": jv.KelvinStep(0.5 * substeps), "integrator": jv.Substeps(8) if substeps > 1 else jv.RK4()}
    for alpha, alpha_prime in [(1.0, 0.0), (4.0, 2.0), (0.5, -1.0)]:
        flow = jv.Flow(jv.cores.Thin(), friction=jv.Friction(alpha, alpha_prime))
        duration = quad(lambda radius: 1 / own_speed(radius), 0.7, 1)[0] / alpha
        final = jv.simulate(ring(), flow, until=duration, steps=1000, **options).final
        assert jv.curvature(final)[:32] == approx(np.full(32, 1 / 0.7), rel=1e-3)


SIDE = 2 * np.sin(np.pi / 32)


def staggered_ring(height):
    angle = 2 * np.pi * (np.arange(32) + 0.5) / 32
    return jv.filament(np.stack([np.cos(angle), np.sin(angle), np.full(32, height)], axis=1), 1.0, A)


@pytest.mark.parametrize("gauss_points", [3, pytest.param(6, marks=pytest.mark.slow)])
def test_at_the_limit_of_the_gap_two_rings_move_each_other_within_about_one_percent(gauss_points):
    flow = jv.Flow(jv.cores.Thin(), gauss_points=gauss_points)

    def error_and_report(gap):
        state, m = jv.join(ring(), staggered_ring(-gap), capacity=128), 4 / (4 + gap**2)
        widening = gap / (2 * np.pi * np.sqrt(4 + gap**2)) * ((2 + gap**2) / gap**2 * ellipe(m) - ellipk(m))
        return abs(jv.rates(state, flow).base[0, 0] / widening - 1), jv.check_resolution(state, flow, 1e-4)

    narrowest = SIDE / jv.check_resolution(ring(), flow, 1e-4).further["gap"].limit
    error, report = error_and_report(1.01 * narrowest)
    assert error < 0.015
    assert report.ok
    error, report = error_and_report(narrowest / 1.5)
    assert error > 0.05
    assert not report.ok
    assert "gauss_points" in repr(report)


@pytest.mark.parametrize(
    ("options", "gap"),
    [
        (dict, 2 * np.sin(3 * np.pi / 32)),
        (lambda: {"domain": jv.Wall()}, 0.02),
        pytest.param(lambda: {"domain": jv.Periodic((2.03, 5, 5), images="nearest")}, 0.03, marks=pytest.mark.medium),
        pytest.param(lambda: {"fixed": staggered_ring(0.05)}, 0.04, marks=pytest.mark.medium),
        pytest.param(lambda: {"domain": jv.Body(jv.sphere(0.5, 1, (1, 0, 0.53)))}, 0.04, marks=pytest.mark.slow),
    ],
)
def test_the_gap_is_to_images_and_to_fixed_strands_but_not_to_neighbours(options, gap):
    report = jv.check_resolution(ring(center=(0, 0, 0.01)), jv.Flow(jv.cores.Thin(), **options()), 1e-4)
    assert report.further["gap"].value == approx(SIDE / gap, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.rates(jv.filament(np.eye(3), 1.0, A, closed=False), FLOW), "segment 1 is linked to no next"),
        (lambda: jv.energy(jv.Segments(np.eye(3), 2 * np.eye(3), 1.0, A), FLOW), "needs closed filaments"),
        (lambda: jv.rates(ring(core_radius=0.2), FLOW), "the core is not thin"),
        (lambda: jv.rates(ring(core_radius=0.0), FLOW), "physical radius"),
        (lambda: jv.rates(jv.vorton_ring(1, 1, 8), FLOW), "is for filaments"),
        (lambda: jv.Flow(jv.cores.Gaussian(), friction=jv.Friction(0.1)), "Give jv.cores.Thin"),
        (lambda: jv.Friction(0.1, normal=lambda x, t: x), "normal=jv.Unsteady"),
        (lambda: jv.Substeps(3), "Give 4"),
        (lambda: jv.simulate(ring(), jv.Flow(jv.cores.Chorin()), dt=1, steps=1, integrator=jv.Substeps()), "jv.RK4"),
        (lambda: jv.simulate(jv.vorton_ring(1, 1, 8), jv.Flow(jv.cores.Chorin()), dt=jv.KelvinStep(), steps=1), "Max"),
        (lambda: jv.RemoveHairpins(0.1, 0.1, reference_radius=A)(ring(), FLOW), "Use jv.Reconnect"),
    ],
)
def test_what_it_cannot_serve_is_refused_with_the_fix(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_loose_end_that_tracing_hides_is_not_finite():
    broken = ring().replace(next=ring().next.at[5].set(-1))
    assert jnp.isnan(jax.jit(jv.rates)(broken, FLOW).base[5]).all()
