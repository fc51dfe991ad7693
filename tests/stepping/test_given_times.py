"""Observing at given times. A lone vorton in a uniform stream is the clock: it is at x = speed × t."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import assert_close, central_difference, flow_with

import jaxvortex as jv

CLOCK = jv.Vortons([[0, 0, 0]], [[0, 0, 1]], capacity=2)
STREAM = flow_with("Singular", freestream=(1, 0, 0))


def reading(state):
    return {"x": state.position[0, 0], "count": state.count}


def run(times, dt=0.1, clock=CLOCK, steps=30, **options):
    return jv.simulate(
        clock, STREAM, dt=dt, steps=steps, integrator=jv.Euler(), observe=reading, observe_at=times, **options
    )


@pytest.mark.parametrize("dt", [0.1, jv.MaxDisplacement(0.1)], ids=["fixed", "adaptive"])
def test_steps_land_on_times_in_any_order_with_repeats_and_zero(dt):
    times = [0.57, 0.0, 0.03, 0.57, 1.01, 0.25]
    result = run(times, dt)
    assert result.times.tolist() == times
    assert_close(result.observed["x"], times, 1e-15)
    assert (result.time, result.steps) == (1.01, 1 + 3 + 4 + 5)
    longer = run(times, dt, until=1.5)
    assert_close(longer.observed["x"], times, 1e-15)
    assert (longer.time, longer.steps) == (1.5, 18)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.medium
def test_round_off_neither_adds_nor_loses_a_step_or_an_observation(dtype):
    clock = jv.Vortons(np.zeros((1, 3), dtype), np.ones((1, 3), dtype))
    counts = np.sort(np.random.default_rng(0).integers(0, 300, (300, 12)), axis=1)
    dt = np.repeat([0.1, 1e-7 / 3, 7e5 / 9], 100)
    result = jax.vmap(lambda times, dt: run(times, dt, clock, 300, throw=False))(counts * dt[:, None], dt)
    np.testing.assert_array_equal(result.steps, counts[:, -1])
    assert result.observed["x"].dtype == dtype
    np.testing.assert_allclose(result.observed["x"], counts * dt[:, None], rtol=300 * np.finfo(dtype).eps)


def test_times_that_a_failed_member_did_not_reach_are_blank_and_the_others_are_whole():
    times = np.array([[0.05, 0.3, 0.4], [0.05, 0.3, 9.0], [0.05, 7.0, 9.0]])
    result = jax.vmap(lambda times: run(times, throw=False))(times)
    assert result.status.tolist() == [jv.Status.OK, jv.Status.STEP_LIMIT, jv.Status.STEP_LIMIT]
    np.testing.assert_array_equal(result.times, np.where(times < 1, times, np.nan))
    np.testing.assert_allclose(result.observed["x"], result.times, rtol=1e-15)
    np.testing.assert_array_equal(result.observed["count"], times < 1)


@pytest.mark.medium
def test_gradients_by_state_step_and_times_equal_central_differences():
    position, strength, radius = reference.cloud(5)

    @jax.jit
    @jax.value_and_grad
    def loss(x):
        state, control = jv.Vortons(position, x[0] * strength, radius), jv.MaxDisplacement(x[1])
        result = jv.simulate(
            state, flow_with("RosenheadMoore"), dt=control, steps=30, observe=jv.centroid, observe_at=x[2:]
        )
        return (jnp.sin(result.observed) * jnp.arange(1.0, 5)[:, None]).sum()

    x = np.array([0.3, 0.02, 0.41, 0.02, 0.13, 0.3])
    differences = [central_difference(lambda x: loss(x)[0], x, d) for d in np.eye(6)]
    assert_close(loss(x)[1], differences, 1e-7)


def test_with_a_fixed_step_each_reading_changes_with_its_own_time_alone():
    times = np.array([0.2, 0.57, 0.03, 0.7])
    assert_close(jax.jacfwd(lambda times: run(times, throw=False).observed["x"])(times), np.eye(4), 1e-15)


def test_reverse_mode_keeps_neither_every_step_nor_copies_of_the_observations():
    def loss(position):
        state, times = jv.Vortons(position, position, 0.1), np.linspace(0, 1, 100) ** 2
        result = jv.simulate(
            state, STREAM, dt=1e-4, steps=10_000, integrator=jv.Euler(), observe=lambda s: s.position, observe_at=times
        )
        return (result.observed**2).sum()

    position = jnp.zeros((500, 3))
    memory = jax.jit(jax.grad(loss)).lower(position).compile().memory_analysis().temp_size_in_bytes
    # Either fault would keep 10,000 arrays of positions: one for each step, or 100 rows in each of 100 checkpoints.
    assert memory < 5000 * position.nbytes


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (0.5, {}, r"observe_at has shape \(\). Give a list"),
        ([], {}, "one or more times"),
        ([0.1, -0.2], {}, "observe_at holds -0.2, but the run starts at t = 0"),
        ([0.1, np.nan], {}, r"observe_at\[1\] is nan"),
        ([0.1], {"save_every": 2}, "Give only one of them"),
        ([0.1, 0.7], {"until": 0.5}, "until is 0.5, but observe_at goes on to 0.7"),
    ],
)
def test_bad_times_are_named_with_their_fix(times, options, message):
    with pytest.raises(ValueError, match=message):
        run(times, **options)
