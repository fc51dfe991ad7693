"""A vorton in the strain u = A cos(ωt) (x, −y, 0). With s = (A/ω) sin(ωt), x and its strength grow as eˢ."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close

import jaxvortex as jv

START, STRENGTH = np.array([[1.0, 2.0, 3.0]]), np.array([[0.5, 0.25, 1.0]])
AXES = np.array([1.0, -1.0, 0.0])
UNTIL, PARAMETERS = 1.3, np.array([0.8, 3.0])


class Strain(eqx.Module):
    parameters: jax.Array

    def __call__(self, position, time):
        amplitude, frequency = self.parameters
        return amplitude * jnp.cos(frequency * time) * AXES * position


def flow_of(parameters):
    return jv.Flow(jv.cores.Singular(), background=jv.Unsteady(Strain(parameters)))


def exact(parameters, time=UNTIL):
    amplitude, frequency = parameters
    return np.concatenate([START, STRENGTH]) * np.exp(amplitude / frequency * np.sin(frequency * time) * AXES)


def final(parameters, dt, driver=jv.simulate, until=UNTIL, **options):
    end = driver(jv.Vortons(START, STRENGTH), flow_of(parameters), dt=dt, steps=320, until=until, **options).final
    return jnp.concatenate([end.position, end.strength])


def test_the_error_falls_at_fourth_order():
    coarse, fine = (np.linalg.norm(final(PARAMETERS, UNTIL / n) - exact(PARAMETERS)) for n in (160, 320))
    assert np.log2(coarse / fine) == approx(4, abs=0.15)


def test_the_gradient_in_amplitude_and_frequency_is_that_of_the_exact_solution():
    (a, w), slope = PARAMETERS, (exact(PARAMETERS) * AXES).sum()
    expected = slope * np.array([np.sin(w * UNTIL) / w, a * (UNTIL * np.cos(w * UNTIL) - np.sin(w * UNTIL) / w) / w])
    assert_close(jax.jit(jax.grad(lambda p: final(p, 0.013, throw=False).sum()))(PARAMETERS), expected, 1e-6)


def test_a_resumed_run_goes_on_at_its_own_time_and_refuses_another_frequency(tmp_path):
    options = {"dt": 0.02, "driver": jv.run, "checkpoint": tmp_path / "run.h5"}
    final(PARAMETERS, until=0.5, **options)
    assert_close(final(PARAMETERS, **options), exact(PARAMETERS), 1e-7)
    with pytest.raises(ValueError, match="checkpoint of a different run"):
        final(PARAMETERS * [1, 2], **options)


def test_segments_and_operators_meet_the_flow_of_their_time():
    class Probe(jv.Operator):
        def apply(self, state, step):
            return jv.Outcome(state, tallies={"u": jv.velocity(state, step.flow, START)[0, 0]})

    segment = jv.Segments(START, 2 * START, 0.0, 0.1)
    result = jv.simulate(segment, flow_of(PARAMETERS), dt=0.013, steps=100, operators=[Probe()])
    assert_close(result.final.top, 2 * exact(PARAMETERS)[:1], 1e-7)
    assert result.tallies["u"] == approx(0.8 * np.cos(3 * 0.013 * np.arange(1, 101)).sum())


def test_outside_a_run_the_time_is_zero_until_it_is_set():
    flow, state = flow_of(PARAMETERS), jv.Vortons(START, STRENGTH)
    assert_close(jv.velocity(state, flow, START), 0.8 * AXES * START, 1e-15)
    assert_close(jv.velocity(state, flow.at(0.4), START), 0.8 * np.cos(1.2) * AXES * START, 1e-15)


def test_a_function_with_the_wrong_arguments_is_named_with_its_fix():
    with pytest.raises(TypeError, match=r"background=jv\.Unsteady\(function\)"):
        jv.Flow(jv.cores.Singular(), background=lambda position, time: position)
    with pytest.raises(TypeError, match="a function of a point and the time"):
        jv.Unsteady(lambda position: position)
