"""`check_resolution`, and the warning of a run that is finite but has blown up."""

import warnings

import jax
import numpy as np
import pytest
from reference import approx

import jaxvortex as jv

GAUSSIAN = jv.Flow(jv.cores.Gaussian())
RINGS = jv.join(
    *(jv.vorton_ring(1, g, 24, core_radius=0.05, center=c) for g, c in ((1, (0, 0, 0)), (-1, (0.3, 0, 0.4))))
)


def linear(matrix, point):
    return matrix @ point


def linear_flow(strain, rotation):
    """It stretches along z, and turns about z."""
    matrix = np.array([[-strain / 2, -rotation, 0], [rotation, -strain / 2, 0], [0, 0, strain]], float)
    return jv.Flow(jv.cores.Gaussian(), background=jax.tree_util.Partial(linear, matrix))


def test_the_report_has_each_measure_beside_its_limit_and_a_remedy_where_it_is_passed():
    ring = jv.vorton_ring(1, 0, 24, core_radius=0.05, capacity=48)
    report = jv.check_resolution(ring, linear_flow(3, 7), 0.2)
    assert report == approx((2 * np.sin(np.pi / 24) / 0.05, None, 0.6, 1.4, None, None))
    _, overlap, strain, rotation, error = (" ".join(line.split()) for line in repr(report).splitlines())
    assert overlap == "spacing / core radius 5.22 ≤ 1.5 Use more vortons, a larger core_radius, or jv.Remesh."
    assert strain == "strain × dt 0.6 ≤ 1.1"
    assert rotation.startswith("rotation × dt 1.4 ≤ 1.1 Use a smaller dt")
    assert error.startswith(f"error / local length {report.error:.3g} ≤ 0.01 Use a smaller dt")
    assert not report.ok
    assert jv.check_resolution(ring.replace(core_radius=0.2), linear_flow(3, 7), 0.04).ok


def test_segments_are_judged_by_their_length_and_a_control_by_the_step_that_it_would_take():
    segment = jv.Segments([[0, 0, 0]], [[0, 0, 2]], 0, 0.5)
    assert jv.check_resolution(segment, linear_flow(3, 0), jv.MaxDisplacement(0.6))[:4] == approx((None, 4, 0.3, 0))


def test_neighbours_are_found_through_a_periodic_box():
    pair = jv.Vortons([[0.1, 0, 0], [-4.2, 0, 0]], np.ones((2, 3)), 0.1)
    assert jv.check_resolution(
        pair, jv.Flow(GAUSSIAN.core, domain=jv.Periodic(4, images="nearest")), 1e-3
    ).overlap == approx(3)


@pytest.mark.parametrize(("strain", "rotation", "direction"), [(2, 0, (0, 0, 1)), (0, 3, (1, 0, 0))])
def test_a_result_records_the_strain_and_the_rotation_of_its_worst_step(strain, rotation, direction):
    segment = jv.Segments([[0, 0, 0]], [direction], 1e-9, 0.5)
    worst = jv.simulate(segment, linear_flow(strain, rotation), dt=0.05, steps=4).resolution
    assert (worst.strain, worst.rotation) == approx((0.05 * strain, 0.05 * rotation), abs=1e-6)
    assert (worst.segment_length, worst.step) == approx((2 * np.exp(0.2 * strain), 0), rel=1e-6)


def test_rings_that_blow_up_but_stay_finite_are_ok_and_warn_once_with_the_step(tmp_path):
    """The estimate passes its limit some steps before the strengths jump."""
    with pytest.warns(jv.ResolutionWarning, match="from step 10 on"):
        result = jv.simulate(RINGS, GAUSSIAN, dt=0.2, steps=20, observe=lambda state: state, throw=False)
    trials = [jv.check_resolution(result.observed.frame(i), GAUSSIAN, 0.2).error for i in range(20)]
    assert np.flatnonzero(np.array(trials) > 0.01)[0] + 1 == 10
    assert result.resolution.error == approx(max(trials))
    largest = np.linalg.norm(result.observed.strength, axis=2).max(axis=1)
    assert largest[15] / largest[13] > 12
    assert result.ok
    assert result.resolution.strain == approx(np.diff(np.log(largest)).max())

    def run():
        return jv.run(RINGS, GAUSSIAN, dt=0.2, steps=20, checkpoint=tmp_path / "run.h5")

    for call in (result.check, run, run):  # The second run is at its end at once, and knows from its checkpoint.
        with pytest.warns(jv.ResolutionWarning, match="not resolved from step 10 on.*Use a smaller dt") as caught:
            assert call().ok
        assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        jv.run(RINGS, GAUSSIAN, dt=0.2, steps=9)
    with pytest.warns(jv.ResolutionWarning, match="member 1 of the batch is not resolved from step 10"):
        jax.tree.map(lambda x: np.stack([0 * x, x]), result).check()


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="cannot be under jit"):
        jax.jit(lambda dt: jv.check_resolution(RINGS, GAUSSIAN, dt))(0.1)
