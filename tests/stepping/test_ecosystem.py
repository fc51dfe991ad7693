"""Ensembles under vmap, the memory of a long gradient, and `rates` in Diffrax."""

import re

import diffrax
import jax
import numpy as np
import pytest
import reference
from jax.flatten_util import ravel_pytree
from reference import approx, assert_close, flow_with

import jaxvortex as jv

pytestmark = pytest.mark.medium
FLOW = flow_with("RosenheadMoore")


def cloud_run(scale, n=6, steps=30):
    position, strength, radius = reference.cloud(n)
    return jv.simulate(jv.Vortons(position, scale * strength, radius), FLOW, dt=0.005, steps=steps, throw=False)


def test_a_batch_makes_the_same_kernel_calls_as_one_run_with_the_members_inside(use_backend):
    use_backend("simd")

    def results_of_calls(function, argument):
        text = jax.jit(function).lower(argument).as_text()
        return re.findall(r"custom_call @jaxvortex_pair_sum.*-> \(?tensor<(\d+)x", text), text.count("stablehlo.while")

    (alone, loops), batched = results_of_calls(cloud_run, 1.0), results_of_calls(jax.vmap(cloud_run), np.ones(256))
    assert set(alone) == {"1"}
    assert batched == (["256"] * len(alone), loops)


def test_a_member_that_blows_up_changes_neither_the_values_nor_the_gradients_of_the_others():
    def height(scale):
        result = cloud_run(scale)
        return jv.centroid(result.final)[2], result.status

    ensemble, scales = jax.jit(jax.vmap(jax.value_and_grad(height, has_aux=True))), np.linspace(0.1, 0.5, 256)
    (sound, _), sound_slopes = ensemble(scales)
    others = np.arange(256) != 100
    (heights, status), slopes = ensemble(np.where(others, scales, 1e200))
    np.testing.assert_array_equal(status, np.where(others, jv.Status.OK, jv.Status.NON_FINITE))
    np.testing.assert_array_equal(heights[others], sound[others])
    np.testing.assert_array_equal(slopes[others], sound_slopes[others])
    assert heights[-1] == approx(float(height(scales[-1])[0]), rel=1e-12)


def test_the_gradient_of_ten_thousand_steps_of_256_vortons_needs_well_under_a_gigabyte():
    gradient = jax.jit(jax.grad(lambda scale: jv.energy(cloud_run(scale, 256, 10_000).final, FLOW)))
    assert gradient.lower(1.0).compile().memory_analysis().temp_size_in_bytes < 2e8


@pytest.mark.parametrize("kind", ["vortons", "segments"])
def test_rk4_converges_at_fourth_order_to_diffraxs_adaptive_solution(kind):
    position, strength, _ = reference.cloud(8)
    state = jv.Vortons(position, strength, 0.4, capacity=10) if kind == "vortons" else jv.filament(position, 2, 0.4)
    times = np.array([0.1, 0.35, 0.5])
    with jax.numpy_dtype_promotion("standard"):
        exact = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, flow: jv.rates(state.with_coordinates(y), flow)),
            diffrax.Tsit5(), 0.0, 0.5, None, state.coordinates, FLOW,
            saveat=diffrax.SaveAt(ts=times), stepsize_controller=diffrax.PIDController(rtol=1e-13, atol=1e-13),
        ).ys  # fmt: skip

    def observe(state):
        return state.coordinates

    coarse, fine = (
        ravel_pytree(jv.simulate(state, FLOW, dt=dt, steps=60, observe=observe, observe_at=times).observed)[0]
        for dt in (0.025, 0.0125)
    )
    exact = ravel_pytree(exact)[0]
    assert_close(fine, exact, 1e-6)
    assert np.log2(np.linalg.norm(coarse - exact) / np.linalg.norm(fine - exact)) == approx(4, abs=0.2)
