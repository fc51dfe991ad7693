"""Derivatives of whole runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import approx, assert_close, central_difference, flow_with

import jaxvortex as jv

PARAMETERS = np.array([1.0, 0.05, 0.3, 0.02, 0.2, 0.16])


def hairpin_run(parameters):
    """A narrow, wobbly loop, whose long sides are opposed, with every operator and an adaptive step."""
    circulation, core_radius, size, displacement, stream, until = parameters
    angle = np.arange(30) * 2 * np.pi / 30 + 0.1
    outline = np.stack(
        [np.cos(angle), 0.2 * np.sin(angle) + 0.04 * np.cos(2 * angle + 1), 0.1 * np.sin(3 * angle + 1)], 1
    )
    loop = jv.filament(size * outline.astype(parameters.dtype), circulation, core_radius, capacity=128)
    flow = flow_with("RosenheadMoore", freestream=(stream, 0, 0))
    operators = [jv.ConserveVolume(), jv.Split(0.065), jv.RemoveHairpins(0.9, 0.06, reference_radius=0.05)]
    result = jv.simulate(
        loop, flow, dt=jv.MaxDisplacement(displacement), steps=40, until=until, operators=operators,
        observe=lambda state: state.count, throw=False,
    )  # fmt: skip
    return jv.energy(result.final, flow) + jv.centroid(result.final).sum(), result


def hairpin_loss(parameters):
    return hairpin_run(parameters)[0]


value_and_gradient = jax.jit(jax.value_and_grad(hairpin_run, has_aux=True))


@pytest.mark.medium
def test_gradients_through_splits_and_removals_equal_central_differences_and_forward_mode():
    (_, result), gradient = value_and_gradient(PARAMETERS)
    assert result.ok
    assert result.tallies["hairpins_removed"] >= 5
    assert (np.diff(result.observed) > 0).any()
    assert result.steps > 7  # More than one checkpointed span.

    def value(x):
        return value_and_gradient(x)[0][0]

    differences = [central_difference(value, PARAMETERS, d) for d in np.diag(PARAMETERS)] / PARAMETERS
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(hairpin_loss))(PARAMETERS), gradient, rtol=1e-10)


@pytest.mark.slow
def test_a_batch_of_gradients_in_float32_agrees_with_float64(request):
    batch = np.stack([PARAMETERS, PARAMETERS * [1, 1, 1, 1, 1, 0.6]])
    expected = [value_and_gradient(parameters)[1] for parameters in batch]
    request.getfixturevalue("without_x64")
    actual = jax.jit(jax.vmap(jax.grad(hairpin_loss)))(batch.astype(np.float32))
    assert actual.dtype == np.float32
    assert_close(actual, expected, 1e-3)


def vorton_loss(position, steps=30, save_every=15):
    _, strength, radius = reference.cloud(len(position))
    state, flow = jv.Vortons(position, 0.1 * strength, radius, capacity=len(position) + 3), flow_with("Gaussian")
    return jv.simulate(state, flow, dt=0.005, steps=steps, observe=jv.centroid, save_every=save_every).observed.sum()


@pytest.mark.medium
def test_first_and_second_derivatives_of_observations_equal_central_differences(backend):
    position, direction, _ = reference.cloud(6)

    @jax.jit
    def derivatives(position):
        return jax.jvp(jax.value_and_grad(vorton_loss), (position,), (direction,))

    (_, gradient), (slope, curvature) = derivatives(position)
    assert np.vdot(gradient, direction) == approx(float(slope), rel=1e-11)
    assert slope == approx(central_difference(lambda x: derivatives(x)[0][0], position, direction), rel=1e-6)
    assert_close(curvature, central_difference(lambda x: derivatives(x)[0][1], position, direction), 1e-6)


@pytest.mark.parametrize("observations", ["every step", "once"])
@pytest.mark.medium
def test_reverse_mode_memory_grows_as_the_square_root_of_the_steps(observations):
    def memory(steps):
        gradient = jax.jit(jax.grad(lambda x: vorton_loss(x, steps, steps if observations == "once" else 1)))
        return gradient.lower(jnp.zeros((2000, 3))).compile().memory_analysis().temp_size_in_bytes

    assert memory(10_000) < 10.5 * memory(100)


@pytest.mark.medium
def test_a_run_and_its_gradient_lower_for_accelerators_without_host_calls(without_x64):
    exported = jax.export.export(jax.jit(jax.value_and_grad(hairpin_loss)), platforms=["cuda", "tpu"])
    text = exported(PARAMETERS.astype(np.float32)).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "jaxvortex_pair_sum", "xf64>"))
