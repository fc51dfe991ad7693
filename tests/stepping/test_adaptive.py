"""`Adaptive`, against SciPy's DOP853 and closed forms."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from reference import approx, assert_close
from releases.examples import RUNS
from scipy.integrate import solve_ivp

import jaxvortex as jv

pytestmark = pytest.mark.filterwarnings("error::jaxvortex.ResolutionWarning")
FLOW, END = jv.Flow(jv.cores.RosenheadMoore()), 3.0
TOLERANCES = 10.0 ** -np.arange(3, 9)
TRIANGLE = jv.Vortons(
    [[0, 0, 0], [1, 0, 0], [0.09870697060452105, -0.793887229998114, 0]],
    [[0, 0, 1], [0, 0, 1], [0, 0, -0.4801722338334236]],
)
"""It keeps its shape, and the cube of its size falls in proportion to the time, to zero at about t = 8."""


def rings(gap=0.6):
    return jv.join(*(jv.vorton_ring(r, 1.0, 8, core_radius=0.4, center=(0, 0, z)) for r, z in ((1, 0), (0.8, gap))))


@jax.jit
def _slope(y):
    unravel = ravel_pytree((state := rings()).coordinates)[1]
    return ravel_pytree(jv.rates(state.with_coordinates(unravel(y)), FLOW))[0]


@cache
def exact(gap=0.6, time=END):
    start, unravel = ravel_pytree(rings(gap).coordinates)
    end = solve_ivp(lambda _, y: _slope(y), (0, time), start, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return np.asarray(unravel(end).position)


def run(dt, state=None, **options):
    return jv.simulate(rings() if state is None else state, FLOW, dt=dt, **{"steps": 1000, "until": END} | options)


@pytest.mark.parametrize("integrator", [jv.RK4(), pytest.param(jv.Dopri5(), marks=pytest.mark.medium)], ids=repr)
def test_the_error_falls_steadily_with_the_tolerance_and_the_steps_are_nearly_the_longest(integrator):
    results = [run(jv.Adaptive(tolerance), integrator=integrator) for tolerance in TOLERANCES]
    errors = np.array([np.abs(result.final.position - exact()).max() for result in results])
    estimates = np.array([result.resolution.error for result in results])
    assert (errors[1:] < errors[:-1] / 2).all()
    assert (errors < 3 * TOLERANCES).all()
    assert ((estimates <= TOLERANCES) & (estimates > 0.3 * TOLERANCES)).all()
    assert {float(result.time) for result in results} == {END}


@pytest.mark.medium
def test_the_pair_of_dormand_and_prince_is_of_the_fifth_order():
    coarse, fine = (np.abs(run(dt, integrator=jv.Dopri5()).final.position - exact()).max() for dt in (0.1, 0.05))
    assert 4.9 < np.log2(coarse / fine) < 6  # Its terms of the fifth order are so small that those of the sixth show.


@pytest.mark.medium
def test_the_compiled_run_holds_one_sum_though_the_step_is_written_twice(use_backend):
    use_backend("simd")
    program = jax.jit(lambda state: run(jv.Adaptive(), state, steps=2, throw=False))
    assert program.lower(rings()).compile().as_text().count("custom_call_target") == 1


def test_no_step_is_longer_than_longest():
    assert np.diff(run(jv.Adaptive(longest=0.05)).times).max() == approx(0.05)


def test_a_checkpoint_resumes_bit_for_bit(tmp_path):
    options = {"dt": jv.Adaptive(1e-6), "until": END}
    whole = jv.run(rings(), FLOW, steps=1000, **options)
    for steps in (1, 7, 1000):
        resumed = jv.run(rings(), FLOW, steps=steps, checkpoint=tmp_path / "run.h5", throw=False, **options)
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)


@pytest.mark.medium
def test_gradients_in_both_modes_converge_for_a_batch_of_tolerances_observed_at_given_times():
    def height(gap, end, tolerance):
        options = {"steps": 400, "observe": lambda state: state.position[0, 2], "observe_at": jnp.stack([1.0, end])}
        return jv.simulate(rings(gap), FLOW, dt=jv.Adaptive(tolerance), throw=False, **options).observed.sum()

    def exactly(gap, end):
        return exact(gap, 1.0)[0, 2] + exact(gap, end)[0, 2]

    h = 1e-4
    expected = np.array([exactly(0.6 + h, END) - exactly(0.6 - h, END), exactly(0.6, END + h) - exactly(0.6, END - h)])
    found = np.array(jax.jit(jax.vmap(jax.grad(height, (0, 1)), (None, None, 0)))(0.6, END, TOLERANCES[:4]))
    errors = np.abs(found.T - expected[None] / (2 * h)).max(axis=1)
    assert (errors[1:] < errors[:-1] / 2).all()
    assert (errors < 3 * TOLERANCES[:4]).all()
    assert jax.jvp(lambda gap: height(gap, END, 1e-3), (0.6,), (1.0,))[1] == approx(found[0, 0], rel=1e-9)


def pulse(start, point, time):
    return jnp.array([1.0, 0, 0]) * jnp.sin(2 * np.pi * jnp.clip(time - start, 0, 1)) ** 2


@pytest.mark.medium
@pytest.mark.parametrize("start", [0.0, 5.3])
def test_a_gust_from_rest_is_followed_whenever_it_begins(start):
    flow = jv.Flow(FLOW.core, background=jv.Unsteady(jax.tree_util.Partial(pulse, start)))
    result = jv.simulate(jv.Vortons([[0, 0, 0]], [[0, 0, 1e-6]], 0.25), flow, dt=jv.Adaptive(), steps=999, until=10)
    assert result.final.position[0, 0] == approx(0.5, abs=1e-4)
    assert result.tallies["retries"] > 0


@pytest.mark.medium
def test_a_stream_does_not_carry_a_vorton_over_a_narrow_jet():
    flow = jv.Flow(
        FLOW.core, freestream=(0, 0, 1), background=lambda x: jnp.array([1.0, 0, 0]) * jnp.exp(-4 * (x[2] - 20) ** 2)
    )
    result = jv.simulate(jv.Vortons([[0, 0, 0]], [[1e-6, 0, 0]], 0.25), flow, dt=jv.Adaptive(), steps=999, until=40)
    assert result.final.position[0, 0] == approx(np.sqrt(np.pi) / 2, abs=1e-4)


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::jaxvortex.CalibrationWarning")
def test_a_fit_warns_if_the_steps_at_its_best_are_too_long():
    def predict(gap):
        return jv.simulate(rings(gap), FLOW, dt=END, steps=1).final.position[:, 2]

    with pytest.warns(jv.ResolutionWarning, match="not resolved"):
        jv.calibrate(predict, 0.6, exact()[:, 2], max_iterations=0, progress=False)


@pytest.mark.medium
def test_singular_vortons_are_followed_close_to_their_collapse():
    flow = jv.Flow(jv.cores.Singular())
    side = np.diff(jv.rates(TRIANGLE, flow).position[:2, 0])[0]
    collapse, options = -1 / (3 * side), {"dt": jv.Adaptive(1e-7), "steps": 10**5, "save_every": 10**5}
    near = jv.simulate(TRIANGLE, flow, until=collapse * (1 - 1e-3), **options).final
    assert np.linalg.norm(near.position[1] - near.position[0]) == approx(0.1, rel=1e-3)


@pytest.mark.medium
def test_a_run_into_a_singularity_fails_by_name_at_its_time():
    """With dx/dt = x², a point from x = 1 reaches infinity at t = 1. So does the strength that it carries."""
    flow = jv.Flow(FLOW.core, background=lambda point: point**2)
    with (
        pytest.raises(jv.SimulationError, match=r"meets the tolerance of Adaptive.*larger cores") as caught,
        warnings.catch_warnings(action="ignore"),
    ):
        jv.simulate(
            jv.Vortons([[1, 0, 0]], [[1, 0, 0]], 1e20),
            flow,
            dt=jv.Adaptive(1e-3),
            steps=10**6,
            save_every=10**6,
            until=2,
        )
    assert caught.value.result.time == approx(1, abs=1e-3)


@pytest.mark.medium
def test_a_steady_ring_whose_cores_spread_converges_although_its_motion_needs_no_steps():
    ring, flow = jv.vorton_ring(1.0, 1.0, 16, core_radius=0.3), jv.Flow(jv.cores.Gaussian())
    times, weights = np.polynomial.legendre.leggauss(8)
    speeds = [jv.ring_speed(ring.replace(core_radius=np.sqrt(0.09 + 0.1 * (t + 1))), flow) for t in times]
    options = {"steps": 999, "until": 2, "operators": [jv.CoreSpreading(0.05)]}
    coarse, fine = (jv.simulate(ring, flow, dt=jv.Adaptive(tolerance), **options).final for tolerance in (1e-4, 1e-7))
    assert coarse.position[0, 2] == approx(weights @ speeds, rel=0.05)
    assert fine.position[0, 2] == approx(weights @ speeds, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_every_kind_of_state_ends_where_short_fixed_steps_do(name):
    state, flow, options = RUNS[name]()
    options = options | {"dt": jv.Adaptive(), "integrator": jv.RK4()}
    result = jv.run(state, flow, steps=3, observe=lambda state: state, **options)
    assert result.resolution.error <= 1e-4
    lengths = np.diff(result.times)
    assert lengths.min() > 0
    first = jv.run(state, flow, steps=1, **options | {"dt": lengths[0]}).final
    points = np.array([[0.3, 0.2, 1.1]])
    assert_close(*(jv.velocity(end, flow, points) for end in (result.observed.frame(1), first)), 1e-9)


@pytest.mark.medium
def test_emit_may_start_from_nothing_if_something_limits_the_step():
    jet = jv.Emit(lambda state, step: jv.Vortons([[0, 0, step.time]], [[0, 0, 1e-3 * step.dt]], 0.5))
    empty = jv.Vortons([], []).resize(64)
    final = run(jv.Adaptive(longest=0.5), empty, operators=[jet]).final
    assert (final.count, final.strength.sum()) == approx((6, 1e-3 * END))
    with pytest.raises(jv.SimulationError, match=r"nothing limits the step.*Give until, or longest"):
        run(jv.Adaptive(), empty, operators=[jet], until=None)


def test_bad_arguments_are_refused_with_their_fix():
    with pytest.raises(ValueError, match="Euler has none"):
        run(jv.Adaptive(), integrator=jv.Euler())
    with pytest.raises(ValueError, match=r"below the round-off of float32.*float64"):
        run(jv.Adaptive(1e-9), jv.Vortons(np.zeros((1, 3), np.float32), np.ones((1, 3), np.float32)))
    for arguments in ({"tolerance": 0}, {"tolerance": 2}, {"longest": -1}, {"tolerance": np.nan}):
        with pytest.raises(ValueError, match=next(iter(arguments))):
            jv.Adaptive(**arguments)
