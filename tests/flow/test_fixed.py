"""Fixed elements act as they would in the state, and do not move."""

import jax
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with

import jaxvortex as jv

POINTS = np.random.default_rng(0).uniform((-1, -1, 0.2), (1, 1, 2), (8, 3))


def ring(kind=jv.vorton_ring, circulation=1.0, height=1.0, normal=(0, 0, 1)):
    return kind(1.0, circulation, 24, core_radius=0.3, center=(0, 0, height), normal=normal)


@pytest.mark.parametrize("kind", [jv.vorton_ring, jv.segment_ring])
@pytest.mark.parametrize("options", [{"stretching": "transposed"}, {"domain": jv.Wall()}])
def test_fixed_elements_act_as_if_they_were_joined_to_the_state(kind, options):
    free, held = ring(kind, normal=(0.3, 0, 1)), ring(kind, 2.0, 1.6)
    plain, flow = flow_with("Gaussian", **options), flow_with("Gaussian", fixed=held, **options)
    both = jv.join(free, held)
    for measure in (jv.velocity, jv.velocity_gradient):
        assert_close(measure(free, flow, POINTS), measure(both, plain, POINTS), 1e-12)
    for own, joined in zip(*map(jax.tree.leaves, (jv.rates(free, flow), jv.rates(both, plain))), strict=True):
        assert_close(own, joined[:24], 1e-12)


@pytest.mark.medium
def test_a_tracer_on_the_axis_feels_a_fixed_ring_whose_strength_grows():
    """Near the centre of a ring the speed is Γ/2R, so the tracer rises by ∫Γ dt / 2."""

    def rise(rate):
        flow = flow_with("Gaussian", fixed=lambda t: jv.vorton_ring(1.0, rate * t, 24, core_radius=0.1))
        state = jv.with_tracers(jv.Vortons([], []), [0.0, 0, 0])
        return jv.simulate(state, flow, dt=0.25, steps=4, start=1.0).final.tracers[2]

    value, slope = jax.value_and_grad(rise)(1e-3)
    assert value == approx(1e-3 * (2**2 - 1**2) / 4, rel=1e-5)
    assert slope == approx(value / 1e-3, rel=1e-5)


@pytest.mark.medium
def test_a_steady_wing_feels_fixed_elements_as_it_would_their_field():
    wing, held = jv.Wing([(0, 0, 0), (0, 2, 0)], 1.0, panels=(1, 2)), ring()
    field = flow_with(
        "Gaussian", freestream=(1, 0, 0), background=lambda x: jv.velocity(held, flow_with("Gaussian"), x)
    )
    found = jv.steady(wing, flow_with("Gaussian", freestream=(1, 0, 0), fixed=held)).force
    assert_close(found, jv.steady(wing, field).force, 1e-10)
    assert abs(found[2]) > 0.01


@pytest.mark.medium
def test_the_shape_of_fixed_elements_has_a_gradient():
    def speed(height):
        return jv.ring_speed(ring(), flow_with("Gaussian", fixed=ring(height=height)))

    assert jax.grad(speed)(1.6) == approx(central_difference(speed, 1.6), rel=1e-6)


def test_a_checkpoint_notices_other_fixed_elements(tmp_path):
    options = {"dt": 0.1, "checkpoint": tmp_path / "run.h5", "progress": False}
    jv.run(ring(), flow_with("Gaussian", fixed=ring(height=2.0)), steps=1, **options)
    with pytest.raises(ValueError, match="fixed"):
        jv.run(ring(), flow_with("Gaussian", fixed=ring(height=3.0)), steps=2, **options)


def test_unsuitable_fixed_elements_are_refused():
    with pytest.raises(ValueError, match="fixed does not suit the flow"):
        flow_with("Gaussian", domain=jv.Wall(), fixed=ring(height=-1.0))
    with pytest.raises(TypeError, match="time alone"):
        flow_with("Gaussian", fixed=lambda x, t: ring())


def test_fixed_elements_that_move_through_a_wall_fail_the_run():
    flow = flow_with("Gaussian", domain=jv.Wall(), fixed=lambda t: ring(height=0.25 - t))
    with pytest.raises(jv.SimulationError, match=r"fixed has put elements behind a wall.* at step 3"):
        jv.simulate(ring(height=3.0), flow, dt=0.1, steps=5, integrator=jv.Euler())
