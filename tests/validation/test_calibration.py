"""Fits of whole runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common.lorenz import time_averages
from common.thin_rings import leapfrog_tracks
from reference import flow_with

import jaxvortex as jv

pytestmark = [pytest.mark.medium, pytest.mark.filterwarnings("error::jaxvortex.CalibrationWarning")]


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_parameters_of_thin_rings_are_recovered_within_three_standard_errors(precision, request):
    if precision == "float32":
        request.getfixturevalue("without_x64")
    random, truth = np.random.default_rng(1), {"circulation": 1.0, "core_radius": 0.12, "separation": 0.7}
    times = np.sort(random.uniform(0, 4, 30))
    data = jax.tree.map(lambda exact: random.normal(exact, 0.01), leapfrog_tracks(times, **truth))
    data["radius"][::4, 0] = data["height"][10:15] = np.nan

    def track(rings):
        position = rings.position.reshape(2, 80, 3)
        return {"height": position[..., 2].mean(1), "radius": jnp.linalg.norm(position[..., :2], axis=2).mean(1)}

    def predict(p):
        heights, flow = (0.0, p["separation"]), flow_with("WinckelmansLeonard", stretching="transposed")
        rings = [
            jv.vorton_ring(1, p["circulation"], 80, core_radius=p["core_radius"], center=(0, 0, z)) for z in heights
        ]
        return jv.simulate(jv.join(*rings), flow, dt=0.08, steps=80, observe=track, observe_at=times).observed

    fit = jv.calibrate(predict, {"circulation": 0.7, "core_radius": 0.156, "separation": 0.91}, data, noise=0.01)
    assert fit.converged
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.standard_error[name] < 0.5 * value


def test_lorenzs_parameters_come_from_time_averages_within_three_per_cent():
    truth, options = np.array([28, 8 / 3]), {"spread": [5, 0.5], "noise": 0, "bounds": (0.1, None), "batch_size": 32}
    data = jax.jit(time_averages)(truth, jax.random.key(1))
    fit = jv.calibrate_ensemble(time_averages, np.array([35, 2.0]), data, key=jax.random.key(0), **options)
    assert fit.converged
    assert (np.abs(fit.params - truth) < np.minimum(0.03 * truth, 3 * fit.standard_error)).all()


def vorton_ring_height(radius, circulation, **options):
    """Give the height of a ring of 12 singular vortons at t = 1, which is SPEED × circulation / radius."""
    ring, options = jv.vorton_ring(radius, circulation, 12), {"dt": 0.5, "steps": 2, "throw": False} | options
    result = jv.simulate(ring, flow_with("Singular"), until=1.0, integrator=jv.Euler(), **options)
    return jnp.where(result.ok, result.final.position[0, 2], jnp.nan)


SPEED = np.sum(1 / np.sin(np.pi * np.arange(1, 12) / 12)) / (8 * 12)


def test_the_smoothed_gradient_of_a_smooth_run_tends_to_the_exact_one_as_the_spread_squared():
    def gradient(spread):
        height = jv.smoothed(lambda p, key: vorton_ring_height(*p), spread, members=16)
        return jax.grad(height)(jnp.array([1.0, 2.0]), jax.random.key(0))

    errors = np.linalg.norm(jax.jit(jax.vmap(gradient))(np.array([1e-2, 1e-3])) - SPEED * np.array([[-2, 1]]), axis=1)
    assert errors[1] < 1e-5
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.01)


@pytest.mark.slow
def test_nuts_samples_the_exact_posterior_when_failed_runs_have_zero_probability():
    import numpyro
    from numpyro.distributions import Normal
    from scipy.stats import truncnorm

    def model():
        circulation = numpyro.sample("circulation", Normal(1.5, 10))
        # The steps run out if the ring would fly farther than it does at a circulation of 2.
        height = vorton_ring_height(1.0, circulation, dt=jv.MaxDisplacement(SPEED / 2), steps=4)
        numpyro.factor("the run succeeds", jnp.where(jnp.isnan(height), -jnp.inf, 0.0))
        numpyro.sample("height", Normal(jnp.nan_to_num(height), 0.3 * SPEED), obs=1.5 * SPEED)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=200, num_samples=3000, progress_bar=False)
        sampler.run(jax.random.key(0))
    samples, expected = np.asarray(sampler.get_samples()["circulation"]), truncnorm(-np.inf, 0.5 / 0.3, 1.5, 0.3)
    assert 1.95 < samples.max() < 2.001
    assert (samples.mean(), samples.std()) == pytest.approx((expected.mean(), expected.std()), abs=0.03)


@pytest.mark.slow
def test_the_hairpin_threshold_is_recovered_from_one_tangled_ring():
    def predict(ln_alpha, key):
        kick, flow = 0.01 * jax.random.normal(key, (3,)), flow_with("Chorin")
        ring = jv.ring_bundle(0.18, 1.0, 24, core_radius=0.05, spread=0.05, perturbation=kick, capacity=512)
        removal = jv.RemoveHairpins(jnp.exp(ln_alpha), 0.05, reference_radius=0.05)
        options = {"dt": jv.MaxDisplacement(0.05), "operators": [jv.ConserveVolume(), jv.Split(0.05), removal]}
        return jnp.log(
            jv.simulate(ring, flow, steps=100, **options, observe=jv.length, observe_at=[0.25, 0.3]).observed
        )

    truth = np.log(0.15)
    data = jax.jit(predict)(truth, jax.random.key(1))
    with pytest.warns(jv.CalibrationWarning, match="max_iterations ran out"):  # To converge takes some 150 runs.
        fit = jv.calibrate_ensemble(
            predict, np.log(0.3), data, spread=0.7, key=jax.random.key(0), noise=0.02, members=16, max_iterations=3
        )
    assert abs(fit.params - truth) < 3 * fit.standard_error < 3 * 0.5
