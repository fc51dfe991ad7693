"""Background flows, the reformulated method, and Gauss points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, cloud, flow_with, live

import jaxvortex as jv


class Strain(eqx.Module):
    rate: float

    def __call__(self, point):
        return self.rate * jnp.array([-0.5, -0.5, 1]) * point


@pytest.mark.parametrize(("formulation", "powers"), [("classical", (1, 0)), ("reformulated", (2 / 5, -1 / 5))])
def test_a_vorton_in_a_strain_grows_and_thins_as_powers_of_the_stretch(formulation, powers):
    vortons = jv.Vortons([[1, 0, 1], [9, 9, 9]], [[0, 0, 2], [0, 0, 0]], 0.1, capacity=4)

    def first(flow):
        end = jv.simulate(vortons, flow, dt=0.02, steps=50, throw=False).final
        return jnp.array([end.position[0, 0], end.position[0, 2], end.strength[0, 2] / 2, end.core_radius[0] / 0.1])

    def at_rate(rate):
        return first(flow_with("RosenheadMoore", background=Strain(rate), formulation=formulation))

    exponents = np.array([-0.5, 1, *powers])
    values, slopes = jax.jit(lambda rate: jax.jvp(at_rate, (rate,), (1.0,)))(0.7)
    assert_close(values, np.exp(0.7 * exponents), 1e-9)
    assert_close(slopes, exponents * np.exp(0.7 * exponents), 1e-8)


def test_the_reformulated_rates_follow_from_the_classical_ones():
    position, strength, radius = cloud(20)
    state = jv.Vortons(position, strength, radius)
    classical, new = (jv.rates(state, flow_with("Gaussian", formulation=f)) for f in ("classical", "reformulated"))
    z = (np.asarray(classical.strength) * strength).sum(axis=1) / (strength**2).sum(axis=1) / 5
    assert_close(new.strength, classical.strength - 3 * z[:, None] * strength, 1e-13)
    assert_close(new.core_radius, -z * radius, 1e-13)
    assert not classical.core_radius.any()


@pytest.mark.parametrize("stretching", ["classical", "transposed"])
def test_a_rotating_background_turns_vortons_with_it_whatever_the_form_of_stretching(stretching):
    flow = flow_with("RosenheadMoore", stretching=stretching, background=lambda x: (-x[1], x[0], 0))
    slope = jv.rates(jv.Vortons([[2, 0, 0]], [[3, 0, 0]], 0.1), flow)
    assert_close(slope.position, [[0, 2, 0]], 1e-15)
    assert_close(slope.strength, [[0, 3, 0]], 1e-15)


def test_probes_and_filaments_see_the_background():
    flow = flow_with("Chorin", freestream=(0, 0, 1), background=lambda x: (x[1] ** 2, 0, 0))
    line = jv.filament([[0, 1, 0], [0, 2, 0], [0, 3, 0]], 0.0, 0.1, closed=False, capacity=4)
    assert_close(jv.velocity(line, flow, [[0, 3, 0]]), [[9, 0, 1]], 1e-15)
    assert_close(jv.velocity_gradient(line, flow, [[0, 3, 0]]), [[[0, 6, 0], [0, 0, 0], [0, 0, 0]]], 1e-15)
    assert_close(jv.vorticity(line, flow, [[0, 3, 0]]), [[0, 0, -6]], 1e-15)
    assert_close(jv.rates(line, flow).top, [[4, 0, 1], [9, 0, 1], [0, 0, 0], [0, 0, 0]], 1e-15)


def test_a_background_that_is_singular_where_the_padding_lies_has_a_finite_gradient():
    def speed(flux):
        flow = flow_with("RosenheadMoore", background=lambda x: flux * x / jnp.linalg.norm(x) ** 3)
        slope = jv.rates(jv.Vortons([[2, 0, 0]], [[1, 0, 0]], 0.1, capacity=4), flow)
        return slope.position.sum() + 10 * slope.strength.sum()

    assert jax.jit(jax.grad(speed))(1.0) == approx(1 / 4 - 10 * 2 / 8)


@pytest.mark.medium
def test_a_run_is_not_resumed_in_another_background(tmp_path):
    def run(rate):
        flow = flow_with("RosenheadMoore", background=lambda x: (rate * x[1], 0, 0))
        return jv.run(jv.vorton_ring(1, 1, 8), flow, dt=0.1, steps=0, checkpoint=tmp_path / "run.h5")

    run(1.0)
    assert run(1.0).ok
    with pytest.raises(ValueError, match="background's velocity"):
        run(2.0)


def test_gauss_points_converge_to_the_exact_velocity_of_a_straight_segment():
    segment, point = jv.Segments([[0, 0, 0]], [[0, 0, 1]], 2.0, 0.0, capacity=3), [[1, 0, 0.25]]
    exact = 2 / (4 * np.pi) * (0.25 / np.hypot(1, 0.25) + 0.75 / np.hypot(1, 0.75))
    speeds = [jv.velocity(segment, flow_with("Singular", gauss_points=n), point)[0, 1] for n in (1, 2, 4, 12)]
    assert speeds[0] == approx(2 / (4 * np.pi) / np.hypot(1, 0.25) ** 3)
    assert (np.abs(np.array(speeds[1:]) / exact - 1) < [1e-2, 1e-4, 1e-13]).all()


def test_gauss_points_give_coarse_linked_polygons_their_exact_helicity():
    t = 2 * np.pi * np.arange(8) / 8
    first, second = np.stack([np.cos(t) - 0.5, np.sin(t), 0 * t], 1), np.stack([np.cos(t) + 0.5, 0 * t, np.sin(t)], 1)
    link = jv.join(jv.filament(first, 1.0, 0.01), jv.filament(second, 1.0, 0.01))
    assert jv.helicity(link, flow_with("Chorin", gauss_points=8)) == approx(-2, rel=1e-8)


def test_segments_as_vortons_keep_their_velocity_spectrum_and_impulse():
    ring = jv.segment_ring(1.0, 2.0, 6, core_radius=0.3, center=(0, 0, 1), capacity=8)
    vortons, points = jv.to_vortons(ring, 3, capacity=20), cloud(5)[0]
    assert (vortons.count, vortons.capacity) == (18, 20)
    assert_close(jv.impulse(vortons), [0, 0, 2 * 3 * np.sqrt(3) / 2], 1e-14)
    assert_close(live(jv.to_vortons(ring), "position"), (live(ring, "base") + live(ring, "top")) / 2, 1e-15)
    flow = flow_with("RosenheadMoore", gauss_points=3, domain=jv.Wall())
    assert_close(jv.rates(ring, flow).base[:6], jv.velocity(vortons, flow, ring.base[:6]), 1e-14)
    assert_close(jv.velocity(ring, flow, points), jv.velocity(vortons, flow, points), 1e-14)
    assert_close(jv.energy_spectrum(ring, flow, [5.0]), jv.energy_spectrum(vortons, flow, [5.0]), 1e-12)


def test_mistakes_are_named():
    ring = jv.segment_ring(1, 1, 6, core_radius=0.3)
    with pytest.raises(TypeError, match=r"background is of type tuple.*freestream"):
        flow_with("Gaussian", background=(1, 0, 0))
    with pytest.raises(ValueError, match=r"background returned shape \(\)"):
        jv.velocity(ring, flow_with("Gaussian", background=lambda x: x[0]), [[0, 0, 0]])
    with pytest.raises(ValueError, match="formulation is 'rVPM'"):
        flow_with("Gaussian", formulation="rVPM")
    with pytest.raises(ValueError, match=r"a law for vortons.*ConserveVolume"):
        jv.rates(ring, flow_with("Gaussian", formulation="reformulated"))
    with pytest.raises(ValueError, match="gauss_points is 0"):
        flow_with("Gaussian", gauss_points=0)
    with pytest.raises(TypeError, match="segments is of type Vortons"):
        jv.to_vortons(jv.vorton_ring(1, 1, 6))


@pytest.mark.medium
def test_a_background_that_sums_vortons_acts_as_they_do_in_a_buffer_of_several_parts():
    moving, others = (jv.vorton_ring(1.0, 1.0, n, core_radius=0.3, center=(z, 0, z)) for n, z in ((600, 0), (20, 0.5)))
    plain = flow_with("RosenheadMoore")

    def rates(scale):
        stronger = others.replace(strength=scale * others.strength)
        flow = jv.Flow(plain.core, background=lambda point: jv.velocity(stronger, plain, point))
        found = jv.rates(moving.resize(1601), flow)
        return jnp.concatenate([found.position, found.strength], axis=1)

    (found, slope), both, alone = (
        jax.jvp(rates, (1.0,), (1.0,)),
        jv.rates(jv.join(moving, others), plain),
        jv.rates(moving, plain),
    )
    expected = np.hstack([both.position, both.strength])[:600]
    assert_close(found, np.pad(expected, ((0, 1001), (0, 0))), 1e-12)
    assert_close(slope[:600], expected - np.hstack([alone.position, alone.strength]), 1e-11)
