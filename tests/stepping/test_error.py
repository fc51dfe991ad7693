"""A run's estimate of its own error and of its round-off."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx

import jaxvortex as jv

RADIUS = 0.5
FLOW = jv.Flow(jv.cores.RosenheadMoore())
RING = jv.vorton_ring(1.0, 1.0, 8, core_radius=0.5, capacity=16)


def linear(matrix, point):
    return matrix @ point


def strained(rate, **options):
    """A flow in which z grows as exp(rate × t), while x and y stay."""
    return jv.Flow(jv.cores.Gaussian(), background=jax.tree_util.Partial(linear, np.diag([0, 0, rate])), **options)


def vortons(heights, strengths):
    """They lie far apart and are all but passive, so that each feels the background alone."""
    n = np.arange(len(heights))
    return jv.Vortons(np.stack([100.0 * n, 0 * n, heights], 1), 1e-9 * np.array(strengths), RADIUS, capacity=4)


def estimate(z):
    """dt (k₁ − k₂ − k₃ + k₄)/6 for dy/dt = λy from y = 1, where z = λ dt."""
    return z**3 * (1 + z) / 24


def error_of(state, flow, **options):
    return jv.simulate(state, flow, **{"dt": 0.1, "steps": 1} | options).resolution.error


def test_the_error_of_a_position_is_a_share_of_the_core_and_that_of_a_strength_a_share_of_itself():
    assert error_of(vortons([3.0], [[1, 0, 0]]), strained(2.0)) == approx(3 * estimate(0.2) / RADIUS)
    assert error_of(vortons([0.0], [[0, 0, 1]]), strained(2.0)) == approx(estimate(0.2))


def test_a_weak_element_counts_in_proportion_to_its_strength():
    for share, weight in ((1, 1), (0.1, 1), (1e-3, 0.01), (0, 0)):
        found = error_of(vortons([0.0, 3.0], [[1, 0, 0], [share, 0, 0]]), strained(2.0))
        assert found == approx(weight * 3 * estimate(0.2) / RADIUS, abs=1e-12)


def test_a_weak_element_counts_in_full_if_its_core_is_so_small_that_it_turns_as_fast():
    state = vortons([0.0, 3e-3], [[1, 0, 0], [1e-3, 0, 0]]).replace(core_radius=np.array([0.5, 0.05, 0, 0]))
    assert error_of(state, strained(2.0)) == approx(3e-3 * estimate(0.2) / 0.05)


@pytest.mark.medium
def test_tracers_in_a_bare_background_go_by_its_own_length_however_close_they_are():
    """The speed over the gradient is the height."""
    for gap in (0, 1e-6):
        dye = jv.with_tracers(jv.Vortons([], []), [[0, 0, 7], [gap, 0, 7]])
        assert error_of(dye, strained(2.0)) == approx(estimate(0.2))


def test_a_segment_goes_by_its_core_or_its_length_whichever_is_longer():
    for radius, length in ((4.0, 4), (1e-3, 2)):
        segment = jv.Segments([[0, 0, 0]], [[0, 0, 2]], 1e-12, radius)
        assert error_of(segment, strained(2.0)) == approx(2 * estimate(0.2) / length)


@pytest.mark.medium
def test_a_radius_that_thins_is_watched_too():
    """The strength grows at 2/5 of the strain, and the radius shrinks at 1/5 of it."""
    flow = strained(5.0, formulation="reformulated")
    assert error_of(vortons([0.0], [[0, 0, 1]]), flow) == approx(max(estimate(0.2), -estimate(-0.1)))


def test_one_tracer_in_a_hundred_may_stray_and_more_give_a_warning_that_names_them():
    def run(strays):
        heights = np.where(np.arange(200) < strays, 100.0, 1.0)
        dyed = jv.with_tracers(vortons([0.0], [[1, 0, 0]]), heights[:, None] * [0, 0, 1] + [1e3, 0, 0])
        return error_of(dyed, strained(2.0), steps=1)

    with warnings.catch_warnings(action="error"):
        assert run(2) == approx(estimate(0.2) / RADIUS)
    with pytest.warns(jv.ResolutionWarning, match=r"from step 1 on.*error in the tracers.*jv\.Adaptive"):
        assert run(3) == approx(100 * estimate(0.2) / RADIUS)


def test_the_warning_names_the_first_step_that_passes_the_limit():
    first = next(n + 1 for n in range(99) if np.exp(0.2 * n) * estimate(0.2) / RADIUS > 0.01)
    with pytest.warns(jv.ResolutionWarning, match=f"from step {first} on.*error in the positions"):
        assert jv.simulate(vortons([1.0], [[1, 0, 0]]), strained(2.0), dt=0.1, steps=20).resolution.step == first


@pytest.mark.medium
def test_a_gust_that_vanishes_at_every_stage_is_noticed():
    gust = jv.Unsteady(lambda point, time: jnp.array([1.0, 0, 0]) * jnp.sin(2 * np.pi * time) ** 2)
    with pytest.warns(jv.ResolutionWarning, match="flow's change in time"):
        jv.simulate(vortons([0.0], [[1, 0, 0]]), jv.Flow(FLOW.core, background=gust), dt=1.0, steps=1)


def test_euler_has_no_estimate_in_a_run_but_check_resolution_gives_one():
    state, flow = vortons([3.0], [[1, 0, 0]]), strained(2.0)
    assert error_of(state, flow, integrator=jv.Euler()) is None
    assert jv.check_resolution(state, flow, 0.1).error == approx(3 * estimate(0.2) / RADIUS)
    report = jv.check_resolution(state, flow, 0.1, integrator=jv.Euler())
    assert report.error == approx(3 * (0.2**2 / 2 + 0.2**3 / 6 + 0.2**4 / 24) / RADIUS)
    assert not report.ok


@pytest.mark.medium
def test_substeps_warn_when_the_shortest_waves_grow():
    ring, flow = jv.segment_ring(1.0, 1.0, 16, core_radius=1e-3), jv.Flow(jv.cores.Thin())
    ring = ring.mapped(lambda x: x + 1e-6 * jnp.sin(50 * x[:, ::-1]))
    options = {"steps": 20, "integrator": jv.Substeps(2), "throw": False}
    assert jv.simulate(ring, flow, dt=jv.KelvinStep(1), **options).resolution.step == 0
    with pytest.warns(jv.ResolutionWarning, match="error in the nodes"):
        jv.simulate(ring, flow, dt=jv.KelvinStep(3), **options)


def in_float32(state, height=0.0):
    moved = state.mapped(lambda points: points + np.array([[0, 0, height]], float))
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, moved)


def test_increments_that_round_off_swallows_give_a_warning_with_their_size():
    lost = jv.ring_speed(RING, FLOW) * 0.1 / 0.5
    with pytest.warns(
        jv.ResolutionWarning, match=f"float32 has lost to round-off.*reached {lost:.2g}.*float64.*origin"
    ):
        final = jv.simulate(in_float32(RING, 1000), FLOW, dt=1e-4, steps=1000).final
    assert final.position[0, 2] == 1000
    with warnings.catch_warnings(action="error"):
        jv.simulate(in_float32(RING), FLOW, dt=0.01, steps=20_000)


@pytest.mark.medium
def test_the_clock_carries_what_round_off_takes_from_steps_that_vary():
    """A step is four fifths of the clock's last digit."""
    speed = float(jv.ring_speed(RING, FLOW))
    options = {"steps": 30_000, "save_every": 30_000, "start": 1000, "until": 1001}
    result = jv.simulate(in_float32(RING), FLOW, dt=jv.MaxDisplacement(5e-5 * speed), **options)
    assert result.steps == approx(20_000, abs=2)
    assert result.final.position[0, 2] == approx(speed, rel=1e-3)


@pytest.mark.medium
def test_an_operator_that_recurs_diffuses_for_the_time_that_has_passed(tmp_path):
    """The variance of a blob that is too weak to move grows by 2νt, in five steps that alternate in length."""
    blob = jv.Vortons([[0.05, 0.05, 0.05]], [[0, 0, 1e-9]], 0.1, capacity=4000)
    blob = jv.Remesh(0.1, threshold=0)(blob)
    options = {"dt": 0.1, "observe_at": [0.11, 0.22, 0.25], "checkpoint": tmp_path / "run.h5", "throw": False}
    options["operators"] = [jv.Remesh(0.1, every=2, viscosity=0.01, threshold=0)]
    for steps in (3, 5):
        final = jv.run(blob, jv.Flow(jv.cores.Gaussian()), steps=steps, **options).final
    variance = (final.strength[:, 2] * (final.position[:, 0] - 0.05) ** 2).sum() / 1e-9
    assert variance == approx(2 * 0.01 * 0.25, rel=1e-6)
    with pytest.warns(UserWarning, match="the last 1 of the 3 steps will not diffuse"):
        jv.run(
            blob, jv.Flow(jv.cores.Gaussian()), dt=0.1, steps=3, operators=options["operators"], integrator=jv.Euler()
        )


@pytest.mark.slow
def test_a_shorter_step_does_not_let_remeshing_hold_back_the_exchange_of_strength():
    def gaussian(point):
        return jnp.array([0, 0, 1e-9]) * jnp.exp(-point @ point / 2)

    def variance(state):
        return (state.strength[:, 2] * state.position[:, 0] ** 2).sum() / state.strength[:, 2].sum()

    blob = jv.lattice_vortons(gaussian, 1.0, 8, low=(-4, -4, -4), core_radius=0.8, capacity=6000)
    options = {"operators": [jv.StrengthExchange(1.0, 1.0), jv.Remesh(1.0, threshold=1e-3)], "integrator": jv.Euler()}
    start, flow = jv.Remesh(1.0)(blob), jv.Flow(jv.cores.Gaussian())
    ends = [jv.simulate(start, flow, dt=dt, steps=150, until=1.5, **options).final for dt in (0.02, 0.01)]
    short, shorter = (variance(end) - variance(blob) for end in ends)
    assert shorter == approx(short, rel=0.005)
    assert shorter == approx(2 * 1.5, rel=0.06)  # The threshold's own error, which no step removes.


@pytest.mark.medium
def test_a_thin_ring_that_comes_too_near_its_image_gives_a_warning():
    ring = jv.segment_ring(1.0, 1.0, 16, core_radius=1e-3, center=(0, 0, 0.05))
    with pytest.warns(
        jv.ResolutionWarning, match=f"length / gap should stay below 2.0, but reached {20 * np.sin(np.pi / 16):.2g}"
    ):
        jv.simulate(ring, jv.Flow(jv.cores.Thin(), domain=jv.Wall()), dt=1e-3, steps=1, integrator=jv.Euler())


@pytest.mark.medium
def test_wings_that_pass_more_than_a_chord_in_a_step_give_a_warning():
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0))
    state = jv.launch(jv.Wing([(0, 0, 0), (0, 4, 0)], 1.0, panels=(1, 4)), flow, rows=4, vortons=False)
    with pytest.warns(jv.ResolutionWarning, match="dt / chord should stay below 1, but reached 1.5"):
        jv.simulate(state, flow, dt=1.5, steps=1, integrator=jv.Euler())
