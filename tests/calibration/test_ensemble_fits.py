"""`calibrate_ensemble`, against the normal posterior of linear models and SciPy's least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close
from scipy.optimize import least_squares

import jaxvortex as jv

pytestmark = pytest.mark.filterwarnings("error::jaxvortex.CalibrationWarning", "error::RuntimeWarning")

KEY = jax.random.key(0)
T = np.linspace(0, 1, 12)
MATRIX = np.stack([T, np.ones(12)], axis=1)
LINE = 6 * T + 1 + 0.1 * np.random.default_rng(0).normal(size=12)
WALK = 0.3 * np.tril(np.ones((12, 12)))
START, SPREAD = np.array([5.0, 0.0]), np.array([2.0, 1.0])


def line(x, key):
    return MATRIX.astype(x.dtype) @ x


def wandering_line(x, key):
    return line(x, key) + WALK @ jax.random.normal(key, (12,))


def fit_line(predict=line, params=START, data=LINE, **changes):
    return jv.calibrate_ensemble(predict, params, data, **({"spread": SPREAD, "key": KEY, "noise": 0.1} | changes))


def posterior(matrix, data, covariance, start=START, spread=SPREAD):
    weighted = np.linalg.solve(covariance, matrix).T
    result = np.linalg.inv(weighted @ matrix + np.diag(spread**-2.0))
    return start + result @ weighted @ (data - matrix @ start), np.sqrt(np.diag(result)), result


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-8), ("float32", 1e-3)])
def test_a_linear_model_with_gaps_gives_the_exact_normal_posterior(precision, tolerance, request):
    if precision == "float32":
        request.getfixturevalue("without_x64")
    noise, kept = np.linspace(0.1, 2, 12), np.arange(12) % 5 > 0
    fit = fit_line(data=np.where(kept, LINE, np.nan), noise=noise)
    mean, errors, covariance = posterior(MATRIX[kept], LINE[kept], np.diag(noise[kept] ** 2))
    assert (fit.converged, fit.degrees_of_freedom, fit.rejected, fit.params.dtype) == (True, 7, 0, precision)
    assert_close(fit.params, mean, tolerance)
    assert_close(fit.standard_error, errors, tolerance)
    assert_close(fit.correlation, covariance / np.outer(errors, errors), tolerance)
    assert_close(fit.prediction, MATRIX @ mean, tolerance)
    losses = [(((LINE - MATRIX @ x) / noise)[kept] ** 2).sum() for x in (START, mean)]
    assert_close([fit.loss_history[0], fit.loss], losses, tolerance)


@pytest.mark.parametrize("repeats", [1, 4])
def test_the_error_bars_include_correlated_scatter_between_runs(repeats):
    data = LINE + WALK @ np.random.default_rng(1).normal(size=(12, repeats)).mean(axis=1)
    fit = fit_line(wandering_line, data=data, members=512, repeats=repeats, batch_size=256)
    covariance = WALK @ WALK.T / repeats + 0.01 * np.eye(12)
    mean, errors, _ = posterior(MATRIX, data, covariance)
    assert (np.abs(fit.params - mean) < 0.3 * errors).all()
    np.testing.assert_allclose(fit.standard_error, errors, rtol=0.12)
    np.testing.assert_allclose(fit.noise, np.sqrt(np.diag(covariance)), rtol=0.12)


@pytest.mark.medium
def test_with_far_more_measurements_than_members_the_error_bars_are_no_smaller_than_the_data_allow():
    t = np.linspace(-1, 1, 1500)

    def predict(p, key):
        return p["slope"] * t + jax.random.normal(key, t.shape)

    data, best = 2 * t + np.random.default_rng(0).normal(size=1500), (t @ t) ** -0.5
    with pytest.warns(jv.CalibrationWarning, match="do not determine idle"):
        fit = fit_line(predict, {"slope": 1.0, "idle": 0.0}, data, spread=1.0, noise=0)
    assert best < fit.standard_error["slope"] < 3 * best
    assert abs(fit.params["slope"] - 2) < 3 * fit.standard_error["slope"]


@pytest.mark.parametrize(
    ("noise", "units", "spread", "high"),
    [(0.02, np.ones(3), 1, None), (None, np.array([1e-9, 1e9, 1.0]), 1, None), (0.02, np.ones(3), 1e6, 5)],
)
def test_a_curved_model_in_any_units_and_with_a_flat_prior_gives_the_least_squares_fit(noise, units, spread, high):
    t, unit = np.linspace(0, 4, 30), units[0]
    data = 2 * np.exp(-0.7 * t) + 0.3 + 0.02 * np.random.default_rng(0).normal(size=30)
    expected = least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - data, [2, 1, 0])
    errors = (noise or np.sqrt(2 * expected.cost / 27)) * np.sqrt(np.diag(np.linalg.inv(expected.jac.T @ expected.jac)))

    def predict(x, key):
        height, rate, shift = x / units
        return unit * (height * jnp.exp(-rate * t) + shift)

    fit = fit_line(predict, units * [1, 2, 0], unit * data, spread=spread * units, noise=noise, bounds=(0, high))
    assert (np.abs(fit.params / units - expected.x) < 0.2 * errors).all()
    np.testing.assert_allclose(fit.standard_error / units, errors, rtol=0.05)


def test_the_origin_and_units_of_parameters_and_data_and_the_order_of_the_data_change_only_round_off():
    plain = fit_line(wandering_line)
    moved = fit_line(
        lambda x, key: 1e-5 * wandering_line(x / 1e3 - 7, key)[::-1] + 1e-3,
        1e3 * (START + 7),
        1e-5 * LINE[::-1] + 1e-3,
        spread=1e3 * SPREAD,
        noise=1e-6,
    )
    assert_close([moved.params / 1e3 - 7, moved.standard_error / 1e3], [plain.params, plain.standard_error], 1e-8)


def test_exact_data_are_fitted_to_round_off():
    assert_close(fit_line(data=6 * T + 1, noise=None).params, [6, 1], 1e-12)


def test_a_threshold_is_fitted_to_a_count():
    def count(threshold, key):
        return (jax.random.uniform(key, (1000,)) < threshold).sum()

    fit = fit_line(count, 0.5, 300, spread=0.2, noise=0, members=128)
    error = np.sqrt(0.3 * 0.7 / 1000)  # The count is binomial.
    assert (fit.params, fit.standard_error) == (approx(0.3, abs=0.3 * error), approx(error, rel=0.2))


def test_one_program_serves_all_rounds_and_later_fits_and_the_batches_change_nothing(compilations):
    def predict(x, key):
        return line(x, key) + 0.1 * jax.random.normal(key, (12,))

    single = fit_line(predict)
    compilations.clear()
    batched = fit_line(predict, batch_size=5)
    other = fit_line(predict, batch_size=5, key=jax.random.key(1))
    assert len(compilations) == 1
    assert len(batched.loss_history) > 3
    assert_close(batched.params, single.params, 1e-9)
    assert_close(fit_line(predict, batch_size=5, devices=jax.devices()).params, single.params, 1e-9)
    assert (other.params != single.params).all()


@pytest.mark.parametrize("how", ["raises", "is NaN"])
def test_members_that_fail_are_left_out_and_counted(how, caplog):
    failures = set()

    def on_host(x, chance):
        if chance < 0.05:
            failures.add(float(chance))
            if how == "raises":
                raise jv.CapacityError("full")
        return np.where(chance < 0.05, np.nan, MATRIX @ np.asarray(x))

    def predict(x, key):
        return jax.pure_callback(on_host, LINE, x, jax.random.uniform(key), vmap_method="sequential")

    fit = fit_line(predict, batch_size=8)
    assert fit.rejected == len(failures) > 0
    assert_close(fit.params, posterior(MATRIX, LINE, 0.01 * np.eye(12))[0], 1e-8)
    assert not caplog.records


def test_too_many_failures_end_the_fit_with_their_cause():
    with pytest.warns(
        jv.CalibrationWarning, match=r"of a round's 32 members failed \(their predictions are not finite"
    ):
        fit = fit_line(lambda x, key: jnp.where(x[0] > 3, jnp.inf, line(x, key)))
    assert not fit.converged
    assert fit.rejected > 16
    assert_close(fit.params, START, 0)
    assert np.isnan(fit.standard_error).all()
    assert "too many members failed" in str(fit)
    jv.plot.fit(fit)


def test_no_member_leaves_the_bounds_and_a_parameter_on_one_has_no_standard_error():
    def predict(x, key):
        return jnp.where(x[0] > 5.5, jnp.nan, line(x, key))

    with pytest.warns(jv.CalibrationWarning, match=r"presses params\[0\] against a bound"):
        pressed = fit_line(predict, bounds=(None, 5.5), noise=0.3)
    held = fit_line(predict, [5.5, 0.0] * np.ones(2), spread=[0, 1], noise=0.3)
    mean, errors, _ = posterior(MATRIX[:, 1:], LINE - 5.5 * T, 0.09 * np.eye(12), START[1:], SPREAD[1:])
    for fit in (pressed, held):
        assert (fit.converged, fit.rejected) == (True, 0)
        np.testing.assert_allclose([fit.params, fit.standard_error], [[5.5, *mean], [np.nan, *errors]], rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"predict": lambda x, key: x[0] * T + 1}, r"do not determine params\[1\]"),
        ({"predict": lambda x, key: LINE}, r"do not determine params\[0\] and params\[1\]"),
        ({"predict": lambda x, key: (x[0] + 2 * x[1]) * T + 1}, r"cannot tell params\[0\] and params\[1\] apart"),
        ({"predict": lambda x, key: jnp.where(jax.random.uniform(key) < 0.3, jnp.nan, line(x, key))}, "may be biased"),
        ({"noise": 0.01}, "times the noise"),
        ({"data": LINE + 8}, r"moves params\[1\] more than 4 spreads"),
        ({"data": np.where(T % 1, np.nan, LINE), "noise": None}, "Give noise, which may be 0"),
        ({"max_iterations": 1}, "max_iterations ran out after 32 runs"),
    ],
)
def test_a_fit_that_should_not_be_trusted_warns(changes, message):
    with pytest.warns(jv.CalibrationWarning, match=message):
        fit_line(**changes)


def test_progress_is_shown_and_the_result_is_drawn(capsys):
    fit = fit_line()
    assert "calibrate_ensemble: round 1" in capsys.readouterr().err
    fit_line(progress=False)
    assert not capsys.readouterr().err
    assert_close(jv.plot.fit(fit, T).axes[1].lines[0].get_ydata(), (LINE - MATRIX @ fit.params) / 0.1, 1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"members": 7}, "too few for 2 parameters. Give at least 8"),
        ({"spread": [1, -1]}, r"the spread of params\[1\] is -1"),
        ({"spread": [1, 1, 1]}, r"spread has shape \(3,\)"),
        ({"spread": 0}, "every parameter is held fixed"),
        ({"spread": 1e-20}, "lost in the round-off"),
        ({"params": {"a": 1.0, "b": 1.0}, "spread": {"a": 1}}, "spread.b is missing"),
        ({"key": 0}, "Give a JAX random key"),
        ({"noise": -1}, r"noise\[0\] is -1"),
        ({"data": LINE[1:]}, "data has shape"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"predict": LINE}, r"Give a function of \(params, key\)"),
    ],
)
def test_bad_input_is_named_with_its_fix(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_line(**changes)
