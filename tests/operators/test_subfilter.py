"""The subfilter models, against their sums written out in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import approx, assert_close, central_difference, flow_with, live

import jaxvortex as jv

POSITION, STRENGTH, _ = reference.cloud(30)
STATE, FLOW, DT = jv.Vortons(POSITION, STRENGTH, 0.2, capacity=32), flow_with("Gaussian"), 1e-3


def by_definition(radius=0.2):
    """∇u, the stretching, the smoothed vorticity, and E/ζ(0), where E = Σ ζ(xₚ − x_q) (a_q·∇)(uₚ − u_q)."""
    gradient = reference.velocity_gradient("Gaussian", POSITION, POSITION, STRENGTH, radius, h=1e-5)
    weight = np.exp(-((POSITION[:, None] - POSITION[None]) ** 2).sum(axis=2) / (2 * radius**2))
    model = np.einsum("pq,pqij,qj->pi", weight, gradient[:, None] - gradient[None], STRENGTH)
    vorticity = weight @ STRENGTH / (2 * np.pi * radius**2) ** 1.5
    return gradient, np.einsum("pij,pj->pi", gradient, STRENGTH), vorticity, model


def rate(operator, dt=DT):
    return (live(operator(STATE, FLOW, dt=dt), "strength") - STRENGTH) / dt


def test_a_constant_coefficient_gives_the_papers_sum():
    assert_close(rate(jv.Subfilter(0.3, clip=False)), -0.3 * by_definition()[3], 1e-7)


def test_clipping_leaves_out_backscatter_and_never_turns_a_strength_round():
    plain = -0.3 * by_definition()[3]
    grows = (plain * STRENGTH).sum(axis=1) > 0
    assert 5 < grows.sum() < 25
    assert_close(rate(jv.Subfilter(0.3)), np.where(grows[:, None], 0, plain), 1e-7)
    sizes = np.linalg.norm(1e3 * rate(jv.Subfilter(0.3), dt=1e3), axis=1)
    assert_close(sizes, np.where(grows, 0, np.linalg.norm(STRENGTH, axis=1)), 1e-12)


def high_pass(radius):
    """The matrix that takes away the local mean over a Gaussian."""
    weight = np.exp(-((POSITION[:, None] - POSITION[None]) ** 2).sum(axis=2) / (2 * radius**2))
    return np.eye(len(weight)) - weight / weight.sum(axis=1, keepdims=True)


def test_the_dynamic_model_damps_the_small_scales_and_keeps_the_total_strength():
    gradient, wide = by_definition()[0], high_pass(3 * 0.2)
    strain = np.linalg.norm(gradient + gradient.swapaxes(1, 2), axis=(1, 2)) / np.sqrt(2)
    coefficient = 0.7 * (((high_pass(0.2) @ STRENGTH) ** 2).sum() / (STRENGTH**2).sum()) ** 3
    found = rate(jv.Subfilter())
    assert_close(found, wide.T @ (np.expm1(-coefficient * strain * DT)[:, None] / DT * (wide @ STRENGTH)), 1e-7)
    assert (found * STRENGTH).sum() < 0
    assert np.abs(found.sum(axis=0)).max() < 1e-10 * np.abs(found).max()


def test_the_dynamic_model_leaves_a_resolved_flow_alone():
    """The core smooths away (σ/R)²/2 of a ring's strengths, and C goes as the sixth power of that."""
    ring = jv.vorton_ring(1.0, 1.0, 32, core_radius=0.2)
    assert_close(jv.Subfilter()(ring, FLOW, dt=1.0).strength, ring.strength, 1e-10)


class Mixture(eqx.Module):
    weights: jax.Array

    def __call__(self, vorton):
        terms = vorton.model, vorton.gradient @ vorton.strength, vorton.vorticity * vorton.core_radius**3
        return self.weights @ jnp.stack(terms) / jnp.linalg.norm(vorton.strength)  # Which is singular in the padding.


def test_a_closure_of_ones_own_is_told_the_resolved_flow():
    _, stretching, vorticity, model = by_definition()
    expected = (-model + 2 * stretching + 3 * 0.2**3 * vorticity) / np.linalg.norm(STRENGTH, axis=1, keepdims=True)
    assert_close(rate(jv.Subfilter(Mixture(jnp.array([1.0, 2, 3])), clip=False)), expected, 1e-7)


@pytest.mark.medium
def test_its_weights_get_exact_gradients_through_a_run():
    @jax.jit
    @jax.value_and_grad
    def loss(weights):
        options = {"dt": DT, "steps": 3, "integrator": jv.Euler(), "operators": [jv.Subfilter(Mixture(weights))]}
        return (jv.simulate(STATE, FLOW, **options).final.strength ** 2).sum()

    weights, direction = np.array([1.0, 2, 3]), np.array([0.5, -1, 2])
    expected = central_difference(lambda x: loss(x)[0], weights, direction, h=1e-5)
    assert np.asarray(loss(weights)[1]) @ direction == approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.Subfilter("smagorinsky"), '"dynamic", a number'),
        (lambda: jv.Subfilter(-1), "closure is -1"),
        (lambda: rate(jv.Subfilter(lambda vorton: vorton.core_radius)), r"of shape \(3,\)"),
        (lambda: jv.Subfilter()(STATE, flow_with("Singular"), dt=DT), "smooth one"),
        (lambda: jv.Subfilter()(STATE, FLOW), "dt"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
