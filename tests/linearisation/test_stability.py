"""`stability` of steady states, against theory and against runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import stability_theory as theory
from vortex_shapes import THIN, along_x, crow_pair, helix, line, ring, trefoil, two_rings

import jaxvortex as jv

pytestmark = pytest.mark.filterwarnings("error::jaxvortex.ResolutionWarning")
RING_SPEED = (np.log(800) - 0.25) / (4 * np.pi)


@pytest.mark.parametrize("placement", [{}, {"center": (50, 3, -9), "normal": (1, 2, 2)}])
def test_a_ring_has_kelvins_waves_and_no_mode_that_slides(placement):
    found = jv.stability(ring(**placement), jv.Flow(jv.cores.Thin(), freestream=(3, 0, 1)))
    normal = np.array(placement.get("normal", (0, 0, 3))) / 3
    assert found.eigenvalues.shape == (64,)
    assert not found.eigenvalues.real.any()
    np.testing.assert_allclose(found.eigenvalues[:6], 0, atol=1e-6)
    expected = np.repeat([theory.ring_frequency(m, 0.01) for m in (2, 3, 4)], 4)
    np.testing.assert_allclose(np.abs(found.eigenvalues[6:18]), expected, rtol=2e-3)
    np.testing.assert_allclose(found.velocity, RING_SPEED * normal + np.array([3, 0, 1]), atol=1e-5)
    np.testing.assert_allclose(found.angular_velocity, 0, atol=1e-9)
    assert found.residual < 1e-9


def test_a_mode_moves_its_furthest_node_by_the_amplitude_and_a_pair_spans_its_wave():
    found = jv.stability(ring(), THIN)
    first, second = (np.asarray(found.perturbed(k, 1e-3).nodes - ring().nodes) for k in (6, 7))
    for shift in (first, second):
        assert np.linalg.norm(shift, axis=1).max() == pytest.approx(1e-3)
    assert abs(np.vdot(first, second)) < 1e-6 * np.vdot(first, first)
    assert jv.ring_modes(found.perturbed(6, 1e-3), 4).argmax() == 2
    with pytest.raises(IndexError, match="there are 64 modes"):
        found.perturbed(64, 1e-3)


def test_a_slightly_wavy_ring_does_not_grow_by_the_root_of_its_residual():
    shift = 1e-5 * np.random.default_rng(0).normal(size=(32, 3))
    found = jv.stability(ring().with_nodes(ring().nodes + shift), THIN)
    assert 1e-4 < found.residual < 1e-2
    assert found.eigenvalues[0].real < found.residual * RING_SPEED


def test_a_state_that_is_not_steady_warns():
    with pytest.warns(jv.ResolutionWarning, match="not steady in any frame"):
        assert jv.stability(two_rings(0.6), THIN).residual > 0.1


@pytest.mark.parametrize(
    ("state", "options", "words"),
    [
        (lambda: jv.filament(ring().nodes, 1.0, 0.01, closed=False), {}, "loose ends"),
        (lambda: ring().replace(core_radius=np.linspace(0.01, 0.02, 32)), {}, "varies along it"),
        (lambda: ring().replace(circulation=0.0), {}, "no vorticity"),
        (lambda: ring().replace(base=ring().base * 1.01), {}, "linked to one that starts"),
        (ring, {"dt": 0.1}, "there is no period"),
        (ring, {"period": -1}, "period is -1"),
        (ring, {"count": 0}, "count is 0"),
    ],
)
def test_what_has_no_answer_is_refused(state, options, words):
    with pytest.raises(ValueError, match=words):
        jv.stability(state(), jv.Flow(jv.cores.RosenheadMoore()), **options)


def test_a_flow_that_changes_in_time_needs_a_period():
    with pytest.raises(ValueError, match="Give the period with which it repeats"):
        jv.stability(ring(), jv.Flow(jv.cores.Thin(), background=jv.Unsteady(lambda x, t: x * t)))


@pytest.mark.medium
class TestLines:
    @pytest.mark.parametrize("wavelength", [6.0, 8.6, 10.0])
    def test_a_pair_grows_as_crow_found(self, wavelength):
        found = jv.stability(*crow_pair(wavelength))
        np.testing.assert_allclose(found.eigenvalues[:2], theory.crow_growth(wavelength, 0.0985), rtol=5e-3)
        np.testing.assert_allclose(found.velocity, (0, 0, -1), atol=1e-4)

    def test_a_helix_moves_without_turning_and_pairs(self):
        found = jv.stability(*helix(0.6))
        np.testing.assert_allclose(found.velocity, (theory.helix_speed(0.6, 0.02), 0, 0), atol=1e-3)
        np.testing.assert_allclose(found.angular_velocity, 0, atol=1e-9)
        assert found.eigenvalues[0].real == pytest.approx(theory.helix_growth(0.6, 0.02, 0.5), rel=2e-3)

    @pytest.mark.parametrize(("count", "square"), [(4, 0), (8, 32)])
    def test_a_polygon_of_lines_turns_and_is_unstable_from_eight_on(self, count, square):
        """For point vortices λ² = m(N − m)(m(N − m) − 2(N − 1)) (Γ/4πR²)², and Ω = (N − 1) Γ/4πR²."""
        angles = 2 * np.pi * np.arange(count) / count
        lines = [line(0.5, 5 + np.cos(a), np.sin(a), 4 * np.pi, 1e-3, 32 // count) for a in angles]
        found = jv.stability(jv.join(*lines), along_x(0.5))
        np.testing.assert_allclose(found.angular_velocity, (count - 1, 0, 0), atol=1e-3)
        np.testing.assert_allclose(found.velocity, 0, atol=1e-6)
        assert found.eigenvalues[0].real == pytest.approx(np.sqrt(square), abs=1e-3)

    def test_a_run_from_the_fastest_mode_grows_at_its_rate(self):
        pair, flow = crow_pair(8.6)
        found = jv.stability(pair, flow)
        final = jv.simulate(found.perturbed(0, 1e-4), flow, dt=0.02, steps=100).final
        shift = np.asarray(final.nodes - pair.nodes) - 2 * np.asarray(found.velocity)
        assert np.linalg.norm(shift, axis=1).max() == pytest.approx(1e-4 * np.exp(2 * 0.82726), rel=1e-3)

    @pytest.mark.parametrize(("length", "words"), [(45.0, "a wave of only"), (200.0, "segment length / gap")])
    def test_too_few_nodes_warn_even_where_they_hide_all_growth(self, length, words):
        with pytest.warns(jv.ResolutionWarning) as warnings:
            jv.stability(*crow_pair(length))
        assert any(words in str(warning.message) for warning in warnings)

    def test_a_background_without_the_period_warns(self):
        with pytest.warns(UserWarning, match="background does not repeat"):
            jv.simulate(crow_pair(8.6)[0], along_x(8.6, background=lambda x: 0.1 * x), dt=0.01, steps=0)


@pytest.mark.slow
def test_a_line_above_a_wall_is_half_of_crows_pair():
    found = jv.stability(line(8.6, 0, 0.5), along_x(8.6, jv.Wall()))
    assert found.eigenvalues[0].real == pytest.approx(0.82726, rel=1e-3)
    np.testing.assert_allclose(found.velocity, (0, 1, 0), atol=1e-4)


@pytest.mark.slow
def test_a_ring_that_heads_for_a_wall_has_no_frame():
    with pytest.warns(jv.ResolutionWarning, match="not steady in any frame"):
        jv.stability(ring(center=(0, 0, 3), normal=(0, 0, -1)), jv.Flow(jv.cores.Thin(), domain=jv.Wall()))


@pytest.mark.slow
def test_a_ring_in_counterflow_is_at_a_saddle():
    """dR/dt = α (vₙ − U(R)), so the radius grows at −α dU/dR."""
    flow = jv.Flow(jv.cores.Thin(), friction=jv.Friction(0.2, normal=(0, 0, RING_SPEED)))
    expected = 0.2 * (RING_SPEED - 1 / (4 * np.pi))
    assert jv.stability(ring(), flow).eigenvalues[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_line_in_a_strain_leaves_it_at_the_rate_that_the_function_has_now(compilations):
    strain = np.array([0, 0.3, -0.3])
    state, flow = line(1.0, 0, 0, n=4), along_x(1.0, background=lambda point: strain * point)
    assert jv.stability(state, flow).eigenvalues[0] == pytest.approx(0.3)
    strain *= 2
    compilations.clear()
    assert jv.stability(state, flow).eigenvalues[0] == pytest.approx(0.6)
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("make", [jv.segment_ring, jv.vorton_ring])
def test_a_thick_ring_has_the_rates_of_its_own_equations(make):
    state, flow = make(1.0, 1.0, 64, core_radius=0.2), jv.Flow(jv.cores.WinckelmansLeonard())

    def rates(rows):
        if make is jv.segment_ring:
            return jv.rates(state.with_nodes(rows), flow).base
        found = jv.rates(state.replace(position=rows[:64], strength=rows[64:]), flow)
        return jnp.concatenate([found.position, found.strength])

    rows = state.nodes if make is jv.segment_ring else jnp.concatenate([state.position, state.strength])
    expected = np.linalg.eigvals(jax.jit(jax.jacfwd(rates))(rows).reshape(rows.size, -1))
    found = np.asarray(jv.stability(state, flow).eigenvalues)
    assert len(found) == (128 if make is jv.segment_ring else 384)
    assert found[0].real == pytest.approx(expected.real.max(), abs=1e-4)
    assert np.abs(expected[:, None] - found[None]).min(axis=1).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 2.0])
def test_a_polygon_that_a_run_finds_stable_is_so_with_rounded_nodes_and_as_an_orbit(period):
    """Without the part that the segments' lengths play, the ring would grow at 0.147."""
    state, flow = jv.segment_ring(1.0, 1.0, 64, core_radius=0.2), jv.Flow(jv.cores.WinckelmansLeonard())
    found = jv.stability(state.with_nodes(np.round(state.nodes, 6)), flow, period=period)
    assert found.eigenvalues.shape == (128,)
    assert found.eigenvalues[0].real < 1e-3


@pytest.mark.slow
def test_under_jit_empty_slots_have_no_modes_and_the_warning_is_still_given():
    found = jax.jit(jv.stability)(ring(capacity=40), THIN)
    assert np.isneginf(found.eigenvalues[64:].real).all()
    assert found.eigenvalues[6].imag == pytest.approx(theory.ring_frequency(2, 0.01), rel=2e-4)
    assert found.perturbed(6, 0.01).capacity == 40
    with pytest.warns(jv.ResolutionWarning, match="not steady in any frame"):
        jax.block_until_ready(jax.jit(jv.stability)(two_rings(0.6).resize(40), THIN))


@pytest.mark.slow
@pytest.mark.usefixtures("without_x64")
def test_float32_is_right_or_warns():
    assert jv.stability(*crow_pair(8.6)).eigenvalues[0].real == pytest.approx(0.82726, rel=1e-3)
    together = jv.join(line(8.6, 0.5, 0), line(8.6, -0.5, 0))
    assert not jv.stability(together, along_x(8.6)).eigenvalues.real.any()
    with pytest.warns(jv.ResolutionWarning, match="round-off"):
        jv.stability(*crow_pair(0.02, core_radius=1e-6))


def crow_slope(wavelength, core_radius):
    """By the spacing b, in which the growth is f(wavelength / b, core radius / b) / b²."""
    wide, narrow = (theory.crow_growth(wavelength / b, core_radius / b) / b**2 for b in (1.0001, 0.9999))
    return (wide - narrow) / 2e-4


@pytest.mark.slow
def test_the_gradient_of_a_growth_rate_and_of_the_frame_is_crows():
    def measured(spacing):
        found = jv.stability(*crow_pair(8.6, spacing))
        return found.eigenvalues[0].real + 10 * found.velocity[2]

    assert jax.grad(measured)(1.0) == pytest.approx(crow_slope(8.6, 0.0985) + 10, abs=2e-3)


@pytest.mark.slow
def test_derivatives_that_would_lack_a_term_are_refused():
    def found(radius):
        return jv.stability(ring(radius, 8), THIN)

    for function in (jax.grad(lambda r: found(r).eigenvalues[6].imag), lambda r: found(r).perturbed(6, 0.1).base[0, 0]):
        with pytest.raises(TypeError, match="only first derivatives"):
            jax.eval_shape(jax.grad(function), 1.0)


@pytest.mark.slow
class TestWithACount:
    @pytest.fixture(autouse=True)
    def no_room_for_a_matrix(self, monkeypatch):
        monkeypatch.setenv("JAXVORTEX_MEMORY_GB", "0.01")

    def test_both_copies_of_each_wave_are_found_in_a_long_period(self):
        found = jv.stability(*crow_pair(60.0, n=128), count=6)
        expected = np.sort([theory.crow_growth(60 / m, 0.0985) for m in range(1, 11)])[::-1][:3]
        np.testing.assert_allclose(found.eigenvalues, np.repeat(expected, 2), rtol=2e-3)
        assert np.abs(found.perturbed(0, 0.01).nodes - crow_pair(60.0, n=128)[0].nodes).max() <= 0.01

    def test_a_helix_pairs_however_fast_its_shortest_waves_are(self):
        found = jv.stability(*helix(0.6, n=256), count=2)
        np.testing.assert_allclose(found.eigenvalues.real, theory.helix_growth(0.6, 0.02, 0.5), rtol=1e-3)

    def test_a_leader_is_found_beyond_dozens_of_slower_neutral_modes(self, monkeypatch):
        with monkeypatch.context() as roomy:
            roomy.delenv("JAXVORTEX_MEMORY_GB")
            knot = jv.equilibrium(trefoil(0.16, 160), THIN).state
            expected = jv.stability(knot, THIN).eigenvalues
        assert (np.abs(expected) < abs(expected[0])).sum() > 24
        np.testing.assert_allclose(jv.stability(knot, THIN, count=2).eigenvalues, expected[:2], rtol=1e-5)

    def test_the_derivative_of_a_growth_rate_is_crows(self):
        def growth(spacing):
            return jv.stability(*crow_pair(8.6, spacing, n=128, core_radius=0.03), count=1).eigenvalues[0].real

        assert jax.grad(growth)(1.0) == pytest.approx(crow_slope(8.6, 0.03), rel=1e-3)
