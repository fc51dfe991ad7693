"""`smoothed`, against the means of functions of a normal variable."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import approx, assert_close
from scipy.stats import norm

import jaxvortex as jv

KEY = jax.random.key(0)


def step(x, key):
    return x > 1


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_slope_of_a_step_is_the_normal_density(precision, request):
    if precision == "float32":
        request.getfixturevalue("without_x64")
    x = np.linspace(0, 2, 9, dtype=precision)
    mean, slope = jax.jit(jax.vmap(jax.value_and_grad(jv.smoothed(step, 0.5, members=40_000)), (0, None)))(x, KEY)
    assert mean.dtype == slope.dtype == precision
    np.testing.assert_allclose(mean, norm.cdf(x, 1, 0.5), atol=0.007)
    np.testing.assert_allclose(slope, norm.pdf(x, 1, 0.5), atol=0.015)


@pytest.mark.medium
def test_the_standard_error_is_the_scatter_of_the_slope_between_keys():
    def rough(x, key):
        return jnp.where(x[0] > 1, 1.0, 0.0) + x[1] * jax.random.normal(key) + jnp.sin(1e9 * x[1])

    estimate = jv.smoothed(rough, np.array([0.5, 0.2]), members=128).estimate
    many = jax.vmap(estimate, (None, 0))(np.array([0.7, 2.0]), jax.random.split(KEY, 1000))
    scatter = np.std(many.slope, axis=0)
    np.testing.assert_allclose(np.sqrt(np.mean(many.standard_error**2, axis=0)), scatter, rtol=0.1)
    assert (np.abs(np.mean(many.slope, axis=0) - np.array([norm.pdf(0.7, 1, 0.5), 0])) < 4 * scatter / 1000**0.5).all()


@pytest.mark.medium
def test_a_quadratic_with_added_noise_has_its_exact_jacobian_for_any_pytree_in_every_mode():
    def quadratic(p, key):
        return {"sum": p["a"] * p["b"].sum() + jax.random.normal(key), "squares": (p["b"] ** 2, p["held"] * p["a"])}

    params = {"a": 2.0, "b": jnp.array([[1.0, -3.0]]), "held": 5.0}
    function = jv.smoothed(quadratic, {"a": 0.3, "b": [1.0, 1e-3], "held": 0}, members=12, batch_size=4)
    expected = jax.jacobian(lambda p: quadratic(p | {"held": 5.0}, KEY))(params)
    estimate = function.estimate(params, KEY)
    for jacobian in (jax.jacrev(function)(params, KEY), jax.jit(jax.jacfwd(function))(params, KEY), estimate.slope):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9, strict=True), jacobian, expected)
    assert max(error.max() for error in jax.tree.leaves(estimate.standard_error)) < 1e-9
    assert_close(estimate.value["sum"], function(params, KEY)["sum"], 1e-12)


def test_the_function_is_never_differentiated():
    @jax.custom_jvp
    def opaque(x):
        return 3 * x

    opaque.defjvp(lambda *_: pytest.fail("The function was differentiated."))

    def loss(x, factor, spread):
        return jv.smoothed(lambda x, key: factor * opaque(x), spread, members=8)(x, KEY)

    assert jax.grad(jax.jit(loss))(1.0, 2.0, 0.1) == approx(6)
    assert jax.grad(lambda x: loss(x, 2.0, jax.lax.stop_gradient(0.1 * x)))(1.0) == approx(6)
    assert_close(jax.vmap(jax.grad(loss), (None, 0, 0))(1.0, jnp.array([1.0, 2.0]), jnp.array([1.0, 0])), [3, 0], 1e-12)
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(jax.grad(loss))(1.0, 2.0, 0.1)
    with pytest.raises(TypeError, match="not by its spread"):
        jax.grad(loss, 2)(1.0, 2.0, 0.1)
    with pytest.raises(TypeError, match="Move that value into params"):
        jax.grad(lambda factor: jv.smoothed(lambda x, key: factor * x, 0.1)(1.0, KEY))(2.0)


def test_members_that_are_not_finite_are_left_out_and_counted_until_they_are_too_many():
    estimate = jv.smoothed(lambda x, key: jnp.where(x < 0, jnp.nan, 3 * x), 1.0, members=4000).estimate
    few, many = estimate(1.5, KEY), estimate(0.3, KEY)
    assert (few.value, few.slope) == (approx(4.5), approx(3))
    assert few.rejected == pytest.approx(4000 * norm.cdf(-1.5), rel=0.2)
    assert np.isnan([many.value, many.slope, many.standard_error]).all()


def test_a_spread_near_round_off_gives_the_right_slope_or_none():
    slope = jax.jit(jax.grad(lambda x, spread: jv.smoothed(lambda x, key: x - 1, spread)(x, KEY)))
    assert slope(1.5, 1e-16) == approx(1)
    assert np.isnan(slope(1.5, 1e-20))
    lost = jv.smoothed(lambda x, key: x + 1e20, 1.0, members=8).estimate(0.0, KEY)
    assert lost.standard_error > abs(lost.slope - 1)


def test_optax_tunes_a_threshold_until_a_count_meets_its_target():
    count = jv.smoothed(lambda threshold, key: (jax.random.normal(key, (200,)) < threshold).sum(), 0.2)
    optimizer = optax.sgd(5e-5)

    def update(threshold, key):
        gradient = jax.grad(lambda threshold: (count(threshold, key) - 150) ** 2)(threshold)
        return threshold + optimizer.update(gradient, optimizer.init(threshold))[0], None

    threshold, _ = jax.lax.scan(update, jnp.array(-0.5, float), jax.random.split(KEY, 40))
    assert threshold == pytest.approx(norm.ppf(0.75) * np.hypot(1, 0.2), abs=0.03)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"members": 9}, "Give an even number"),
        ({"members": 8}, "too few for 3 parameters. Give at least 10"),
        ({"spread": {"a": 1}}, r"spread.b is missing"),
        ({"spread": {"a": 1, "b": 1, "c": 1}}, "spread has the key 'c'"),
        ({"spread": {"a": -1, "b": 1}}, "spread.a is -1"),
        ({"spread": {"a": 1, "b": np.ones(3)}}, r"spread.b has shape \(3,\), but params.b has shape \(2,\)"),
        ({"spread": 0}, "no parameter has a positive spread"),
        ({"key": 0}, "Give a JAX random key"),
        ({"function": 1.0}, "Give a function"),
        ({"function": lambda p, key: None}, "returns no array"),
    ],
)
def test_bad_input_is_named_with_its_fix(changes, message):
    arguments = {"function": lambda p, key: p["a"], "spread": 1.0, "key": KEY} | changes
    key = arguments.pop("key")
    with pytest.raises((TypeError, ValueError), match=message):
        jv.smoothed(**arguments)({"a": 1.0, "b": np.ones(2)}, key)
