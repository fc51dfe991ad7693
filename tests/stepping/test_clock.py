"""A run has one clock. A vorton in the stream u = (t, 0, 0) is at x = (t² − t₀²)/2, which RK4 gives exactly."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close

import jaxvortex as jv

GUST = jv.Flow(jv.cores.Singular(), background=jv.Unsteady(lambda point, time: jnp.array([time, 0, 0])))
FROZEN, SECOND_HALF = GUST.at(7.0), GUST.at(1.0)
LONE, FAR = jv.Vortons([[0, 0, 0]], [[0, 0, 1e-9]]), np.array([0, 0, 50.0])


@jax.jit
def stream_in_a_compiled_closure(state):
    return jv.velocity(state, GUST, FAR)[0]


def streams(state, flow):
    flows = {"given": flow, "closed over": GUST, "frozen before": FROZEN, "set here": GUST.at(1.0)}
    found = {name: jv.velocity(state, each, FAR)[0] for name, each in flows.items()}
    return found | {"time": flow.time, "compiled": stream_in_a_compiled_closure(state), "x": state.position[0, 0]}


class Stream(jv.Operator):
    def apply(self, state, step):
        return jv.Outcome(state, tallies={"closed over": jv.velocity(state, GUST, FAR)[0], "time": step.time})


def run(state=LONE, flow=GUST, driver=jv.simulate, **options):
    return driver(state, flow, dt=0.25, steps=4, observe=streams, operators=[Stream()], **options)


@pytest.mark.parametrize("driver", [jv.simulate, jv.run])
@pytest.mark.parametrize(("flow", "start"), [(GUST, 1.0), (SECOND_HALF, None), (FROZEN.at(3.0), 1.0)])
def test_everything_in_a_run_reads_its_clock(driver, flow, start):
    assert stream_in_a_compiled_closure(LONE) == 0  # This leaves a program for t = 0 in JAX's cache.
    result, times = run(flow=flow, start=start, driver=driver), np.linspace(1, 2, 5)
    assert result.time == 2
    for name in ("given", "closed over", "compiled", "time"):
        assert_close(result.observed[name], times, 1e-15)
    assert_close(result.times, times, 1e-15)
    assert_close(result.observed["x"], (times**2 - 1) / 2, 1e-15)
    assert_close(result.observed["frozen before"], np.full(5, 7.0), 1e-15)
    assert_close(result.observed["set here"], np.ones(5), 1e-15)
    assert result.tallies["closed over"] == result.tallies["time"] == approx(times[1:].sum())


def test_a_flow_that_is_closed_over_follows_a_steady_run_too():
    still = jv.Flow(jv.cores.Singular())
    seen = jv.simulate(LONE, still, dt=0.25, steps=4, observe=lambda s: (still.time, jv.velocity(s, GUST, FAR)[0]))
    assert_close(np.array(seen.observed), np.tile(np.linspace(0, 1, 5), (2, 1)), 1e-15)


@pytest.mark.parametrize("make", [GUST.at, jax.jit(GUST.at)], ids=["plain", "compiled"])
def test_the_flow_of_the_run_is_known_by_itself_and_not_by_its_time(make):
    stream = jax.jit(lambda state, flow: jv.velocity(state, flow, FAR)[0])
    for _ in range(2):  # The second time, JAX has a trace of `stream` from the first.
        flows = {"own": make(1.0), "twin": GUST.at(1.0), "other": make(3.0)}

        def observe(state, flows=flows):
            return {name: [jv.velocity(state, flow, FAR)[0], stream(state, flow)] for name, flow in flows.items()}

        seen = jv.simulate(LONE, flows["own"], dt=0.25, steps=4, observe=observe).observed
        for name, expected in {"own": np.linspace(1, 2, 5), "twin": np.ones(5), "other": np.full(5, 3.0)}.items():
            assert_close(np.array(seen[name]), np.stack([expected] * 2), 1e-15)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_compiled_run_knows_its_flow_whichever_flow_it_was_given_before(order):
    flows = GUST.at(1.0), GUST.at(1.0)

    @jax.jit
    def last_time(flow):
        return jv.simulate(
            LONE, flow, dt=0.25, steps=4, observe=lambda _: flows[0].time, integrator=jv.Euler()
        ).observed

    assert {i: last_time(flows[i])[-1] for i in order} == {0: 2, 1: 1}


def test_a_flow_that_an_unsteady_background_closes_over_shows_its_time():
    flow = jv.Flow(GUST.core, background=jv.Unsteady(lambda point, time: jv.velocity(LONE, GUST, point + FAR)))
    assert jv.velocity(LONE, flow.at(3.0), FAR)[0] == approx(3)
    steady = jv.Flow(GUST.core, background=lambda point: jv.velocity(LONE, GUST, point + FAR))
    with pytest.warns(UserWarning, match="stands still at t = 0"):
        assert abs(jv.velocity(LONE, steady.at(3.0), FAR)[0]) < 1e-12


def test_two_halves_of_a_run_equal_the_whole():
    half = run()
    assert run(half.final, GUST.at(half.time)).final.position[0, 0] == approx(2)


def test_a_run_may_start_before_zero_and_stops_at_times_on_its_own_clock():
    result = run(start=-0.5, until=0.1)
    assert (result.time, result.steps) == (0.1, 3)
    assert result.final.position[0, 0] == approx((0.1**2 - 0.5**2) / 2)
    seen = jv.simulate(LONE, GUST, dt=0.25, steps=4, start=-0.5, observe_at=[0.0, -0.5, -0.3], observe=jv.centroid)
    assert_close(seen.observed[:, 0], (np.array([0.0, -0.5, -0.3]) ** 2 - 0.25) / 2, 1e-15)


def test_the_start_has_a_gradient_at_zero_but_a_flow_whose_time_was_never_set_has_none():
    def observed(flow):
        closure = lambda state: jv.velocity(state, GUST, FAR)[0] + state.position[0, 0]  # noqa: E731
        return jv.simulate(LONE, flow, dt=0.5, steps=2, observe=closure, throw=False).observed[-1]

    slope = eqx.filter_jit(eqx.filter_grad(observed))
    assert slope(GUST.at(0.0))._clock.reading == approx(2)  # The end has u = t₀ + 1 and x = t₀ + ½.
    assert not any(leaf.any() for leaf in jax.tree.leaves(slope(GUST)._clock))


def test_a_checkpoint_resumes_on_its_clock_and_refuses_another_start(tmp_path):
    options = {"driver": jv.run, "checkpoint": tmp_path / "run.h5"}
    run(start=1.0, until=1.5, **options)
    assert run(start=1.0, **options).final.position[0, 0] == approx(1.5)
    with pytest.raises(ValueError, match="checkpoint of a different run"):
        run(start=0.5, **options)


@pytest.mark.medium
def test_a_sphere_in_an_accelerating_stream_is_observed_to_feel_one_and_a_half_times_its_volume():
    ball = jv.sphere(subdivisions=2)
    stream = jv.Unsteady(lambda point, time: jnp.array([time**2, 0, 0]))
    flow = jv.Flow(jv.cores.Singular(), domain=jv.Body(ball), background=stream)
    options = {"dt": 1.0, "steps": 1, "integrator": jv.Euler()}
    seen = jv.simulate(jv.Vortons([], []), flow, observe=lambda state: jv.loads(state, flow).force[0], **options)
    assert_close(seen.observed, [0, 1.5 * 2 * ball.volume], 0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 1.0, "until": 0.5}, "until is 0.5, but the run starts at t = 1"),
        ({"start": 1.0, "observe_at": [0.5, 2]}, "observe_at holds 0.5, but the run starts at t = 1"),
        ({"start": 1e15}, "cannot add to a start"),
    ],
)
def test_a_time_that_cannot_be_right_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)
