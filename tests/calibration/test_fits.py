"""Fits of plain functions, against closed formulas and SciPy's least squares."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import approx, assert_close
from scipy.optimize import least_squares, lsq_linear

import jaxvortex as jv

pytestmark = pytest.mark.filterwarnings("error::jaxvortex.CalibrationWarning", "error::RuntimeWarning")

T = np.linspace(0, 4, 30)
SCATTER = np.random.default_rng(0).normal(size=30)
DATA = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * SCATTER
START = {"height": 1, "rate": 2.0, "shift": 0.0}
EXPECTED = least_squares(lambda p: (p[0] * np.exp(-p[1] * T) + p[2] - DATA) / 0.02, [2, 1, 0], "3-point", xtol=1e-14)
ERRORS = np.sqrt(np.diag(np.linalg.inv(EXPECTED.jac.T @ EXPECTED.jac)))


def decay(p):
    return p["height"] * jnp.exp(-p["rate"] * T.astype(jnp.result_type(p["rate"]))) + p["shift"]


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def assert_found(fit, units=1.0, within=0.01):
    assert fit.converged
    assert (np.abs(flat(fit.params) / units - EXPECTED.x) < within * ERRORS).all()
    np.testing.assert_allclose(flat(fit.standard_error) / units, ERRORS, rtol=within)


@pytest.mark.parametrize("n", [3, 20], ids=["forward mode", "reverse mode"])
@pytest.mark.parametrize("is_noise_given", [True, False])
def test_a_linear_fit_with_gaps_has_the_textbook_solution_and_covariance(n, is_noise_given):
    random = np.random.default_rng(n)
    matrix, noise = random.normal(size=(60, n)) + 1, random.uniform(0.1, 0.3, 60) if is_noise_given else np.ones(60)
    data = matrix @ random.normal(size=n) + noise * random.normal(size=60)
    data[::7] = np.nan
    kept = ~np.isnan(data)
    weighted = (matrix / noise[:, None])[kept]
    solution, (loss,), *_ = np.linalg.lstsq(weighted, (data / noise)[kept])
    covariance = np.linalg.inv(weighted.T @ weighted) * (1 if is_noise_given else loss / (kept.sum() - n))
    errors = np.sqrt(np.diag(covariance))

    stated = np.where(kept, noise, np.nan) if is_noise_given else None
    fit = jv.calibrate(lambda x: matrix @ x, np.zeros(n), data, noise=stated)
    assert (fit.converged, fit.degrees_of_freedom, fit.names[2]) == (True, kept.sum() - n, "params[2]")
    assert (np.abs(fit.params - solution) < 2e-3 * errors).all()
    np.testing.assert_allclose(fit.standard_error, errors, rtol=1e-6)
    assert_close(fit.correlation, covariance / np.outer(errors, errors), 1e-9)
    np.testing.assert_allclose(fit.residuals, data - matrix @ fit.params, atol=1e-12)
    np.testing.assert_allclose(fit.loss_history[[0, -1]], [np.nansum((data / noise) ** 2), loss], rtol=1e-6)
    assert (np.diff(fit.loss_history) < 0).all()


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("data_unit", [1e-12, 1e12])
def test_the_units_of_parameters_and_data_do_not_matter(precision, data_unit, request):
    if precision == "float32":
        request.getfixturevalue("without_x64")
    units = {"height": 1e-9, "rate": 1e9, "shift": 1e-6}
    start = {name: value * units[name] for name, value in START.items()}

    def predict(p):
        return data_unit * decay({name: value / units[name] for name, value in p.items()})

    fit = jv.calibrate(predict, start, data_unit * DATA, noise=0.02 * data_unit)
    assert_found(fit, flat(units), within=0.01 if precision == "float64" else 0.1)
    assert fit.params["rate"].dtype == precision
    assert len(fit.loss_history) < 40


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_exact_data_are_fitted_to_round_off(precision, request):
    if precision == "float32":
        request.getfixturevalue("without_x64")
    fit = jv.calibrate(decay, START, 2 * np.exp(-0.7 * T))
    assert fit.converged
    assert_close(flat(fit.params), [2, 0.7, 0], 100 * np.finfo(precision).eps)


def test_a_first_order_optimiser_that_nearly_matches_exact_data_has_converged():
    fit = jv.calibrate(lambda x: x * T, 1.0, 2 * T, optimizer=optax.sgd(0.25), max_iterations=25)
    assert fit.converged
    assert 2 - fit.params == approx(2.0**-25)  # Each step halves the error.


def test_a_fit_whose_parameters_all_end_on_bounds_has_converged():
    with pytest.warns(jv.CalibrationWarning, match="presses params against a bound"):
        fit = jv.calibrate(lambda x: x * T, 1.0, 2 * T, bounds=(None, 1.5))
    assert (fit.converged, fit.params) == (True, 1.5)


def test_a_start_on_a_plateau_before_a_cliff_finds_the_minimum():
    fit = jv.calibrate(lambda x: jnp.exp(x * T), 1.0, np.exp(6 * T))
    assert (fit.converged, fit.params) == (True, approx(6))


def test_an_ill_conditioned_fit_takes_few_iterations():
    fit = jv.calibrate(lambda c: jnp.polyval(c, T), np.zeros(7), DATA)
    assert_close(fit.prediction, np.polyval(np.polyfit(T, DATA, 6), T), 1e-4)
    assert len(fit.loss_history) < 60


def test_rosenbrocks_valley_is_followed_to_its_end():
    fit = jv.calibrate(lambda p: [10 * (p[1] - p[0] ** 2), 1 - p[0]], (-1.2, 1.0), [0, 0], noise=1)
    assert fit.converged
    assert_close(fit.params, [1, 1], 1e-10)


@pytest.mark.medium
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.05),
        optax.sgd(10.0, momentum=0.9),
        optax.lbfgs(),
        optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20, store_grad=True)),
    ],
    ids=["adam", "too long a step", "zoom", "backtracking"],
)
def test_any_optax_optimiser_finds_the_same_minimum(optimizer):
    fit = jv.calibrate(decay, START, DATA, noise=0.02, optimizer=optimizer, max_iterations=3000)
    assert_found(fit, within=0.1)


def test_the_chosen_optimiser_is_the_one_that_steps():
    with pytest.warns(jv.CalibrationWarning, match="not converged: max_iterations ran out"):
        fit = jv.calibrate(lambda x: x * T, 1e6, 9e5 * T, optimizer=optax.adam(0.01), max_iterations=1)
    assert not fit.converged
    assert fit.params == approx(0.99e6)  # Adam's first step is its learning rate.


@pytest.mark.parametrize(("n", "optimizer"), [(4, None), (25, None), (4, optax.adam(0.05))])
def test_bounds_give_the_constrained_minimum_and_no_error_bar_on_a_bound(n, optimizer):
    random = np.random.default_rng(1)
    matrix = random.normal(size=(50, n)) + 0.5
    data = matrix @ np.linspace(-1, 2, n) + random.normal(size=50)
    expected = lsq_linear(matrix, data, (0, 1.2), method="bvls")
    with pytest.warns(jv.CalibrationWarning, match=r"presses params\[0\].* against a bound"):
        fit = jv.calibrate(lambda x: matrix @ x, np.full(n, 0.5), data, bounds=(0, 1.2), optimizer=optimizer)
    assert fit.converged
    assert_close(fit.params, expected.x, 2e-3)
    np.testing.assert_array_equal(np.isnan(fit.standard_error), expected.active_mask != 0)


@pytest.mark.parametrize(
    "bounds",
    [
        {"rate": (0, None), "shift": (0.3, 0.3)},
        ({"rate": 0, "shift": 0.3}, {"height": np.inf, "shift": 0.3}),
    ],
)
def test_equal_bounds_hold_a_parameter_and_the_rest_may_be_left_out(bounds):
    fit = jv.calibrate(decay, START | {"shift": 0.3}, DATA, noise=0.02, bounds=bounds)
    expected = least_squares(lambda p: p[0] * np.exp(-p[1] * T) + 0.3 - DATA, [2, 1]).x
    assert_close(flat(fit.params), [*expected, 0.3], 1e-4)
    assert fit.degrees_of_freedom == 28


class Line(eqx.Module):
    slope: jax.Array
    power: int
    name: str


def test_parameters_and_data_may_be_any_pytree():
    def predict(p):
        return {"a": p["line"].slope * T ** p["line"].power, "b": (p["pair"][0], p["pair"][1] * jnp.ones((2, 2)))}

    start = {"line": Line(jnp.array(1.0), 2, "square"), "pair": [1, np.array([[1.0, 2.0]])]}
    data = {"a": np.ma.masked_greater(np.where(T < 3, 3 * T**2, 1e9), 1e8), "b": (5, [[6, 7], [None, 7]])}
    fit = jv.calibrate(predict, start, data, noise={"a": 0.1, "b": (2, 1)})
    assert fit.names == ("line.slope", "pair[0]", "pair[1][0, 0]", "pair[1][0, 1]")
    assert (fit.params["line"].power, fit.params["line"].name) == (2, "square")
    assert jax.tree.structure(fit.standard_error) == jax.tree.structure(start)
    assert_close(flat([fit.params["line"].slope, fit.params["pair"]]), [3, 5, 6, 7], 1e-10)
    assert_close(flat(fit.standard_error["pair"]), [2, 1, 0.5**0.5], 1e-10)


def test_a_model_that_only_one_mode_can_differentiate_is_fitted_by_that_mode():
    reverse_only = jax.custom_vjp(lambda x: x)
    reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    assert_found(jv.calibrate(lambda p: reverse_only(decay(p)), START, DATA, noise=0.02))

    def forward_only(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]

    assert_close(jv.calibrate(forward_only, np.ones(30), DATA, noise=1).params, DATA / 8, 1e-10)


def test_it_compiles_once_but_notices_a_changed_model(compilations):
    factor, calls = np.ones(30), []

    def predict(p):
        calls.append(p)
        return decay(p) * factor

    jv.calibrate(predict, START, DATA, noise=0.02)
    assert len(calls) == 3  # To check the start, to compile, and for the warnings at the best fit.
    compilations.clear()
    jv.calibrate(predict, START | {"rate": 1.0}, np.where(T < 3, DATA + 1, np.nan))
    assert not compilations
    factor = np.append(np.ones(29), 2)
    assert_found(jv.calibrate(predict, START, DATA * factor, noise=0.02 * factor))


def test_progress_is_shown_and_the_result_prints_as_a_table(capsys):
    fit = jv.calibrate(decay, START, DATA, noise=0.02)
    assert "calibrate: " in capsys.readouterr().err
    jv.calibrate(decay, START, DATA, noise=0.02, progress=False)
    assert not capsys.readouterr().err
    heading, _, rate, *_, verdict = str(fit).splitlines()
    assert heading.split() == ["parameter", "value", "standard", "error", "correlation"]
    assert rate.split()[0] == "rate"
    np.testing.assert_allclose(np.array(rate.split()[1:3], float), [EXPECTED.x[1], ERRORS[1]], rtol=0.05)
    assert verdict.startswith(f"Converged after {len(fit.loss_history) - 1} iterations: ")


def test_the_picture_shows_the_data_the_fit_the_residuals_and_the_loss():
    data = {"one": DATA[::-1], "two": np.stack([DATA, np.where(T > 1, DATA, np.nan)], 1)[::-1]}
    fit = jv.calibrate(lambda p: {"one": decay(p)[::-1], "two": jnp.stack([decay(p)] * 2, 1)[::-1]}, START, data)
    above, below, second, _, history = jv.plot.fit(fit, T[::-1], xlabel="time").axes
    curve = decay(fit.params)
    assert_close(above.lines[0].get_xydata(), np.stack([T, curve], 1), 1e-12)
    assert_close(np.array(above.containers[0].lines[0].get_ydata(), float), DATA, 1e-12)
    assert_close(below.lines[0].get_ydata(), (DATA - curve) / np.sqrt(fit.loss / fit.degrees_of_freedom), 1e-9)
    assert (second.get_ylabel(), len(second.containers), below.get_xlabel()) == ("two", 2, "time")
    assert_close(history.lines[0].get_ydata(), fit.loss_history, 0)
    with pytest.raises(ValueError, match=r"x has shape \(29,\), but data.one has 30 rows"):
        jv.plot.fit(fit, T[1:])


def test_the_legend_names_the_columns():
    fit = jv.calibrate(lambda p: p * np.ones((3, 2)), 0.5, np.ones((3, 2)), noise=0.1, progress=False)
    legend = jv.plot.fit(fit, labels=["rear", "front"]).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["rear", "front"]
    with pytest.raises(ValueError, match="the data have 2 columns"):
        jv.plot.fit(fit, labels=["only one"])
