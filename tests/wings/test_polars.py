"""`Polar`: its interpolation, its range, and Viterna's extension."""

import jax
import numpy as np
import pytest
from reference import approx, central_difference

import jaxvortex as jv
from jaxvortex.jax_tools import replaced

ANGLE = np.radians([-12.0, -8, -3, 0, 2, 5, 9, 12, 14, 16])
CURVED = jv.Polar(ANGLE, np.sin(5 * ANGLE), 0.01 + ANGLE**2, -0.1 * ANGLE)


def test_it_passes_through_its_table_and_follows_a_smooth_curve_between():
    np.testing.assert_allclose(CURVED(ANGLE), [CURVED.lift, CURVED.drag, CURVED.moment], atol=1e-15)
    between = np.linspace(-0.13, 0.24, 10)
    np.testing.assert_allclose(CURVED(between).lift, np.sin(5 * between), atol=4e-3)
    np.testing.assert_allclose(CURVED(between).moment, -0.1 * between, atol=1e-15)


def test_its_slope_is_continuous_at_an_angle_of_the_table():
    slopes = jax.vmap(jax.grad(lambda angle: CURVED(angle).lift))(ANGLE[6] + np.array([-1e-9, 0, 1e-9]))
    assert np.ptp(slopes) < 1e-6
    assert slopes[1] == approx(5 * np.cos(5 * ANGLE[6]), rel=0.05)


def test_its_values_have_gradients():
    def lift(values):
        return jv.Polar(ANGLE, values, 0.01)(0.11).lift

    values, direction = np.asarray(CURVED.lift), np.cos(np.arange(10.0))
    assert jax.grad(lift)(values) @ direction == approx(central_difference(lift, values, direction), rel=1e-7)


def test_tables_are_blended_in_the_logarithm_of_the_reynolds_number():
    polar = jv.Polar(ANGLE, np.outer([4, 6], ANGLE), 0.01, reynolds=[1e5, 1e7])
    assert polar(0.1, 1e6).lift == approx(0.5)
    with pytest.warns(jv.ResolutionWarning, match="Reynolds number is beyond"):
        assert polar(0.1, 1e9).lift == approx(0.6)
    with pytest.raises(ValueError, match="several Reynolds numbers"):
        polar(0.1)


def test_an_angle_beyond_the_table_gives_a_warning():
    with pytest.warns(jv.ResolutionWarning, match="extended"):
        assert CURVED(0.5).lift == approx(np.sin(5 * ANGLE[-1]))


def test_the_extension_follows_the_formulas_of_viterna_and_corrigan():
    polar, stall, most = CURVED.extended(aspect_ratio=20), ANGLE[-1], 1.11 + 0.018 * 20
    angle, sine, cosine = np.array([a for a in polar.angle if stall < a < 1.6]), np.sin(stall), np.cos(stall)
    of_lift = (CURVED.lift[-1] - most * sine * cosine) * sine / cosine**2
    of_drag = (CURVED.drag[-1] - most * sine**2) / cosine
    lift = most / 2 * np.sin(2 * angle) + of_lift * np.cos(angle) ** 2 / np.sin(angle)
    np.testing.assert_allclose(polar(angle).lift, lift, atol=1e-12)
    np.testing.assert_allclose(polar(angle).drag, most * np.sin(angle) ** 2 + of_drag * np.cos(angle), atol=1e-12)
    np.testing.assert_allclose(polar(ANGLE).lift, CURVED.lift, atol=1e-15)
    assert np.array(polar(np.pi)) == approx(np.array(polar(-np.pi)))
    assert polar.extended() is polar


@pytest.mark.parametrize("end", [15, 40, 90, 180])
def test_half_the_table_of_a_symmetric_airfoil_is_extended_to_the_whole(end):
    angle = np.radians(np.arange(0.0, end + 1, 5))
    lift, drag = np.sin(2 * angle), 0.01 + 1.28 * np.sin(angle) ** 2
    polar = jv.Polar(angle, lift, drag).extended()
    found = [np.interp(-angle, polar.angle, column) for column in (polar.lift, polar.drag)]
    np.testing.assert_allclose(found, [-lift, drag], atol=1e-12)


def test_a_cambered_table_that_starts_near_zero_keeps_its_lift_slope_below_that():
    angle = np.radians(np.arange(2.0, 15))
    polar = jv.Polar(angle, 0.4 + 6 * angle, 0.01).extended()
    assert np.interp(-0.1, polar.angle, polar.lift) == approx(0.4 - 0.6, abs=0.01)
    with pytest.raises(ValueError, match="reach down to 0°"):
        jv.Polar(angle[6:], 1.0, 0.01).extended()


def test_a_table_that_ends_broadside_on_goes_on_as_a_reversed_plate():
    angle = np.radians(np.arange(-90.0, 91, 5))
    polar = jv.Polar(angle, np.sin(2 * angle), 1.29 * np.sin(angle) ** 2).extended()
    found = [np.interp(0.75 * np.pi, polar.angle, column) for column in (polar.lift, polar.drag)]
    assert found == approx([-0.7 * 1.29 / 2, 1.29 / 2])


def ragged(scale=1.0):
    """The row for Re = 1e6 has data from −8° to 9° alone, and nonsense beyond."""
    short = np.concatenate([[9.0], 6 * ANGLE[1:7], [9.0] * 3])
    rows = scale * jax.numpy.array([4 * ANGLE, 5 * ANGLE, short])
    return jv.Polar(ANGLE, rows, 0.01, reynolds=[1e4, 1e5, 1e6], covered=ANGLE[[[0, -1], [0, -1], [1, 6]]])


@pytest.mark.filterwarnings("error")
def test_a_short_row_limits_only_the_reynolds_numbers_that_it_has_a_share_in():
    polar = ragged()
    assert polar(np.array([0.25, -0.2, 0.15, -0.13]), np.array([1e5, 1e4, 1e6, 1e6])).lift == approx(
        np.array([1.25, -0.8, 0.9, -0.78])
    )
    for angle, end in [(0.25, ANGLE[6]), (-0.2, ANGLE[1])]:
        with pytest.warns(jv.ResolutionWarning, match="angle is beyond"):
            assert polar(angle, 10**5.5).lift == approx((5 * angle + 6 * end) / 2)


def test_each_row_is_extended_from_its_own_ends():
    polar, angle = ragged().extended(), np.radians([-180, -90, -12, 12, 16, 45, 90])
    for reynolds, own, slope in [(1e5, ANGLE, 5), (1e6, ANGLE[1:7], 6)]:
        alone = jv.Polar(own, slope * own, 0.01).extended()
        np.testing.assert_allclose(polar(angle, reynolds), alone(angle), atol=1e-3)
    slope = jax.jit(jax.grad(lambda scale: ragged(scale).extended()(ANGLE[7], 1e5).lift))(1.0)
    assert slope == approx(5 * ANGLE[7])


@pytest.mark.medium
def test_a_wing_is_held_to_the_rows_that_its_strips_use():
    wing = jv.Wing([(0, 0, 0), (0, 50, 0)], 1.0, 0.22, panels=(1, 2), polar=[ragged(), CURVED])
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0))
    assert jv.steady(wing, flow, viscosity=2e-5).span.angle.min() > ANGLE[6]
    with pytest.raises(jv.SimulationError, match="beyond its polar"):
        jv.steady(wing, flow, viscosity=2e-6)


@pytest.mark.medium
def test_an_older_checkpoint_whose_tables_were_cut_to_the_shortest_is_excused():
    def launched(polar):
        wing = jv.Wing([(0, 0, 0), (0, 8, 0)], 1.0, 0.05, panels=(1, 2), polar=polar)
        return jv.launch(wing, jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0)), rows=1, viscosity=1e-5)

    polar = ragged()
    cut = launched(jv.Polar(polar.angle[:-1], polar.lift[:, :-1], polar.drag[:, :-1], reynolds=polar.reynolds))
    older = replaced(cut, edge=replaced(cut.edge, core=None))
    with pytest.warns(jv.ResolutionWarning, match="cut the tables"):
        assert "state.airfoils.tables.angle" in launched(polar.extended()).excused_settings(older, {"rows": "1"})
    assert not launched(polar.extended()).excused_settings(cut, {"rows": "1"})


@pytest.mark.medium
def test_a_saved_flight_keeps_the_ends_of_its_polars_rows(tmp_path):
    wing = jv.Wing([(0, 0, 0), (0, 4, 0)], 1.0, 0.05, panels=(1, 2), polar=ragged())
    flight = jv.launch(wing, jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0)), rows=1, viscosity=1e-5)
    again = jv.load(jv.save(tmp_path / "flight.h5", flight))
    np.testing.assert_array_equal(again.airfoils.tables.covered, [ragged().covered])


def test_the_negative_side_goes_on_from_its_own_stall_and_not_from_the_positive_one():
    polar = jv.Polar(np.radians([-20, 0, 20]), [-0.9, 0.3, 1.5], 0.1).extended(aspect_ratio=20)
    mirrored = jv.Polar(np.radians([-20, 0, 20]), [-0.9, 0, 0.9], 0.1).extended(aspect_ratio=20)
    assert polar(np.radians(-45)).lift == approx(-mirrored(np.radians(45)).lift)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([-10, 0, 10], [-1, 0, 1], 0.01), {}, "Give radians"),
        (([0, 0.2, 0.1], [0, 1, 0.5], 0.01), {}, "Sort the table"),
        (([-0.1, 0.1], [0.01, 0.01], [-0.6, 0.6]), {}, "in the order angle, lift, drag"),
        (([0, 0.1], [[0, 1], [0, 1]], 0.01), {}, "give their reynolds"),
        (([0, 0.1], [[0, 1], [0, 1]], 0.01), {"reynolds": [2e5, 1e5]}, "the lowest first"),
        (([0, 0.1], [0, 1], 0.01), {"covered": [0, 0.1]}, "for each of several Reynolds numbers"),
        (([0, 0.1], [0, 1], 0.01), {"reynolds": [1, 2], "covered": [(0, 0.1), (0, 6)]}, "two of the table's angles"),
    ],
)
def test_a_faulty_table_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jv.Polar(*arguments, **options)
