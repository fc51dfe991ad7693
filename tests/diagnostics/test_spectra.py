from itertools import pairwise

import jax
import numpy as np
import pytest
import reference
from reference import approx, assert_close, flow_with
from scipy.integrate import quad

import jaxvortex as jv

POSITION, STRENGTH, RADIUS = reference.cloud(7)


def over_the_sphere(k, position, strength):
    """Eqs. (4) to (6) of the vorton paper, by quadrature: |k × Σ a exp(ik·x)|² / k⁴ over a sphere of radius k."""
    (height, weight), angle = np.polynomial.legendre.leggauss(60), np.arange(120) * 2 * np.pi / 120
    ring = np.sqrt(1 - height**2)[:, None]
    direction = np.stack(np.broadcast_arrays(ring * np.cos(angle), ring * np.sin(angle), height[:, None]), axis=2)
    transform = np.cross(direction, np.exp(1j * k * direction @ position.T) @ strength)
    return weight @ (np.abs(transform) ** 2).sum(axis=2).mean(axis=1) * 2 * np.pi / (2 * (2 * np.pi) ** 3)


def transform_by_quadrature(q, k, radius, reach=np.inf):
    """k ∫ q(r/σ) j₁(kr) dr, which is ∫ sinc(kr) dq by parts. The part of q that is 1 everywhere gives 1."""

    def integrand(r):
        return (q(np.array(r / radius)) * (r < reach) - 1) * (np.sinc(k * r / np.pi) - np.cos(k * r)) / r

    edges = np.unique([0, radius, min(reach, 1), *np.arange(1, 400)])
    tail = np.sinc(k * edges[-1] / np.pi) if reach < np.inf else 0
    return 1 - tail + sum(quad(integrand, a, b)[0] for a, b in pairwise(edges))


def test_the_spectrum_of_vortons_equals_quadrature_over_the_sphere(backend):
    k = np.array([0, 1e-6, 1e-2, 0.9, 1.7, 6, 25])
    actual = jv.energy_spectrum(jv.Vortons(POSITION, STRENGTH, capacity=9), flow_with("Singular"), k)
    np.testing.assert_allclose(actual, [over_the_sphere(x, POSITION, STRENGTH) for x in k], rtol=1e-12)


@pytest.mark.medium
@pytest.mark.parametrize(("core", "cutoff"), [*((core, np.inf) for core in reference.CORES[1:]), ("Chorin", 0.2)])
def test_each_core_filters_its_own_elements(core, cutoff):
    filters = np.array([transform_by_quadrature(reference.SMOOTHING[core], 5.0, sigma, cutoff) for sigma in RADIUS])
    flow = jv.Flow(jv.cores.Chorin(cutoff)) if core == "Chorin" else flow_with(core)
    actual = jv.energy_spectrum(jv.Vortons(POSITION, STRENGTH, RADIUS), flow, 5.0)
    assert actual == approx(over_the_sphere(5.0, POSITION, filters[:, None] * STRENGTH), rel=1e-7)


@pytest.mark.parametrize(("dtype", "k", "tolerance"), [(np.float64, 1e-7, 1e-10), (np.float32, 1e-3, 1e-4)])
def test_a_closed_loop_has_the_spectrum_of_its_impulse_at_small_k(dtype, k, tolerance):
    """E → P²k²/6π², to which the constant part of each pair's term must cancel."""
    square = jv.filament(np.array([[5, 0, 0], [6, 0, 0], [6, 1, 0], [5, 1, 0]], dtype), 3, 0.1)
    assert jv.energy_spectrum(square, flow_with("Gaussian"), k) / k**2 == approx(9 / (6 * np.pi**2), rel=tolerance)


def test_a_gaussian_spectrum_integrates_to_the_energy_of_a_core_root_two_wider():
    ring, (x, weight) = jv.vorton_ring(1, 1, 100, core_radius=0.2), np.polynomial.legendre.leggauss(100)
    wider = reference.energy("Gaussian", np.asarray(ring.position), np.asarray(ring.strength), 0.2 * np.sqrt(2))
    assert 15 * weight @ jv.energy_spectrum(ring, flow_with("Gaussian"), 15 * (x + 1)) == approx(wider, rel=1e-9)


def test_the_spectrum_has_gradients_in_linear_memory():
    def spectrum(position):
        state = jv.Vortons(position, np.resize(STRENGTH, position.shape), 0.1)
        return jv.energy_spectrum(state, flow_with("Chorin"), np.linspace(0, 4, 3)).sum()

    def expected(position):
        return sum(over_the_sphere(k, position, STRENGTH) * np.sinc(k * 0.05 / np.pi) ** 4 for k in (0, 2, 4))

    gradient = jax.jit(jax.grad(spectrum))
    slope = reference.central_difference(expected, POSITION, STRENGTH)
    assert np.vdot(gradient(POSITION), STRENGTH) == approx(slope, rel=1e-7)
    assert gradient.lower(np.zeros((20_000, 3))).compile().memory_analysis().temp_size_in_bytes < 20_000**2 / 20


def interaction_energy(position, strength):
    total = 0
    for i, j in zip(*np.triu_indices(len(position), 1), strict=True):
        r = position[i] - position[j]
        total += (strength[i] @ strength[j] + (strength[i] @ r) * (strength[j] @ r) / (r @ r)) / np.linalg.norm(r)
    return total / (8 * np.pi)


def test_interaction_energy_and_its_rate_follow_equation_11():
    state, sources = jv.Vortons(POSITION, STRENGTH, RADIUS, capacity=9), (POSITION, STRENGTH, RADIUS)
    speed = reference.velocity("Gaussian", POSITION, *sources)
    stretching = np.einsum("nij,nj->ni", reference.velocity_gradient("Gaussian", POSITION, *sources), STRENGTH)
    rate = reference.central_difference(
        lambda t: interaction_energy(POSITION + t * speed, STRENGTH + t * stretching), 0
    )
    assert_close(jv.interaction_energy(state), interaction_energy(POSITION, STRENGTH), 1e-13)
    assert_close(jv.inviscid_dissipation(state, flow_with("Gaussian")), rate, 1e-6)


def test_bad_input_is_named():
    state = jv.Vortons(POSITION, STRENGTH)
    with pytest.raises(ValueError, match=r"k\[1\] is -1"):
        jv.energy_spectrum(state, flow_with("Singular"), [1, -1])
    with pytest.raises(ValueError, match="holds in free space or beside a wall"):
        jv.energy_spectrum(state, flow_with("Singular", domain=jv.Periodic(1, images="nearest")), 1)
