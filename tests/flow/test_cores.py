import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import CORES, approx, assert_close
from scipy.special import gammaincc

import jaxvortex as jv

RHO = np.concatenate([np.logspace(-8, 0, 50), np.linspace(1.01, 12, 400), [30, 1e3]])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 2e-6)])
@pytest.mark.parametrize("name", CORES)
def test_core_matches_its_formulas_from_the_centre_to_far_away(name, dtype, tolerance):
    core = jax.tree.map(lambda x: x.astype(dtype), getattr(jv.cores, name)())
    square, radius = ((2 * RHO) ** 2).astype(dtype), np.full(len(RHO), 2, dtype)
    factor, green = (
        jax.jit(jax.vmap(lambda *x, f=f: f(*x)))(square, radius) for f in (core.velocity_factor, core.green)
    )
    np.testing.assert_allclose(factor, reference.SMOOTHING[name](RHO) / (2 * RHO) ** 3, rtol=tolerance)
    np.testing.assert_allclose(green, reference.GREEN[name](RHO) / 2, rtol=tolerance)


@pytest.mark.parametrize("core", [*(getattr(jv.cores, name)() for name in CORES), jv.cores.Chorin(cutoff=3)])
def test_the_velocity_factor_is_the_slope_of_the_green_function(core):
    square, radius = RHO[35:] ** 2, jnp.array(0.9)
    slope = jax.jit(jax.vmap(jax.grad(lambda x: core.green(x, radius))))(square)
    np.testing.assert_allclose(-2 * slope, jax.vmap(lambda x: core.velocity_factor(x, radius))(square), rtol=1e-10)


@pytest.mark.parametrize("order", [4, 6, 8])
def test_a_gaussian_of_higher_order_is_the_inverse_transform_of_a_filter_that_is_flat_to_that_order(order):
    """The filter of Hejlesen et al. (2013) is the incomplete gamma function Q(order/2, k²σ²/2)."""
    k, weights = np.polynomial.legendre.leggauss(200)
    k, weights, rho = 6 * (k + 1), 6 * weights, np.linspace(0.05, 9, 60)
    passed, phase = gammaincc(order // 2, k**2 / 2), np.outer(rho, k)
    green = 2 / np.pi * (np.sin(phase) / phase) @ (weights * passed)
    factor = 2 / np.pi * ((np.sin(phase) / phase - np.cos(phase)) @ (weights * passed)) / rho**2
    core = jv.cores.Gaussian(order)

    @jax.jit
    def values(radius):
        own = (jax.vmap(lambda square, f=f: f(square, radius))(4 * rho**2) for f in (core.green, core.velocity_factor))
        return *own, jax.vmap(core.transform, (0, None))(jnp.asarray(k / 2), radius)

    for found, expected in zip(values(2.0), (green / 2, factor / 8, passed), strict=True):
        assert_close(found, expected, 1e-12)


def test_only_even_orders_up_to_eight_exist_and_diffusion_of_cores_needs_the_second():
    with pytest.raises(ValueError, match="Choose 2, 4, 6 or 8"):
        jv.cores.Gaussian(3)
    with pytest.raises(ValueError, match="of order 2"):
        jv.CoreSpreading(0.1)(jv.Vortons(*reference.cloud(3)), jv.Flow(jv.cores.Gaussian(4)), dt=0.1)


@pytest.mark.parametrize("name", CORES)
def test_a_core_of_no_radius_is_singular(name):
    position, strength, _ = reference.cloud(9)
    state, flow = jv.Vortons(position, strength), reference.flow_with(name)
    assert_close(
        jv.velocity(state, flow, position), reference.velocity("Singular", position, position, strength, 1), 1e-13
    )
    assert jv.energy(state, flow) == approx(reference.energy("Singular", position, strength, 1), rel=1e-13)


def test_nothing_reaches_past_chorins_cutoff():
    state, flow = jv.Vortons([[0, 0, 0]], [[0, 0, 4 * np.pi]], 0.1), jv.Flow(jv.cores.Chorin(cutoff=0.3))
    speeds = jv.velocity(state, flow, [[0, 0, 0], [0.05, 0, 0], [0.2, 0, 0], [0.31, 0, 0]])[:, 1]
    assert_close(speeds, [0, 1 / 0.1**2, 1 / 0.2**2, 0], 1e-14)
    assert jv.energy(state, flow) == approx((4 * np.pi) ** 2 * (2 / 0.1 - 1 / 0.3) / (8 * np.pi))


class Blend(jv.cores.Core):
    """A user's core, with a length of its own and an array among its parameters."""

    floor: float
    weights: jax.Array

    def velocity_factor(self, distance_squared, radius):
        return self.weights[0] * (distance_squared + self.weights[1] * radius**2 + self.floor**2) ** -1.5


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-5)])
def test_a_users_core_runs_and_its_parameters_get_gradients(backend, dtype, tolerance):
    position, strength, radius = reference.cloud(9)
    state = jv.Vortons(position.astype(dtype), strength.astype(dtype), radius)

    def expected(p):
        combined = np.sqrt(p[2] * radius**2 + p[0] ** 2)
        return p[1] * reference.velocity("RosenheadMoore", position, position, strength, combined)[0, 0]

    flow = jv.Flow(Blend(0.2, jnp.array([1.5, 0.7])))
    slopes = jax.grad(lambda flow: jv.velocity(state, flow, position)[0, 0])(flow).core
    differences = [reference.central_difference(expected, np.array([0.2, 1.5, 0.7]), d) for d in np.eye(3)]
    assert_close([slopes.floor, *slopes.weights], differences, tolerance)
    with pytest.raises(TypeError, match="Blend has no Green's function"):
        jv.energy(state, flow)


@pytest.mark.parametrize("parent", [jv.cores.RosenheadMoore, jv.cores.Chorin])
def test_a_subclass_with_a_length_of_its_own_is_not_rescaled_in_float32(parent):
    class Wide(parent):
        def velocity_factor(self, distance_squared, radius):
            return (distance_squared + 3.0**2) ** -1.5

    vorton = jv.Vortons(np.float32([[-4, 0, 0]]), [[0, 0, 4 * np.pi]])
    assert_close(jv.velocity(vorton, jv.Flow(Wide()), [[0, 0, 0]]), [[0, 4 / 5**3, 0]], 1e-6)
