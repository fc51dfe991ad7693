"""A failure keeps the last good state, names its step, and spares the other members of a batch."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, flow_with

import jaxvortex as jv

STILL = flow_with("Singular")


class Lengthen(jv.Operator):
    factor: jax.Array

    def apply(self, state, step):
        return state.replace(base=state.base * self.factor, top=state.top * self.factor)


def run(factor, max_length=1.0, until=3.0, **options):
    """A straight filament does not move itself, so its length after n steps is factorⁿ."""
    line = jv.Segments([[0, 0, 0]], [[1, 0, 0]], 1, 0.1, capacity=4)
    operators = [Lengthen(jnp.asarray(factor, float)), jv.Split(max_length)]
    return jv.simulate(line, STILL, dt=0.5, steps=8, until=until, operators=operators, **options)


FULL = r"splitting needs 8 segments at step 3 \(from t = 1\), but the capacity is 4. Start from state.resize\(16\)"


@pytest.mark.parametrize(
    ("arguments", "error", "status", "steps", "message"),
    [
        ((2.0,), jv.CapacityError, jv.Status.FULL, 2, FULL),
        (
            (1e150, np.inf),  # The ends overflow at step 3, and no squared distance does sooner.
            jv.NonFiniteError,
            jv.Status.NON_FINITE,
            2,
            r"not finite at step 3 \(from t = 1\). Use a smaller dt",
        ),
        (
            (1.0, 1.0, 9.0),
            jv.StepLimitError,
            jv.Status.STEP_LIMIT,
            8,
            "all 8 steps are used up at t = 4.*Allow more steps",
        ),
    ],
)
def test_a_failure_is_an_error_or_a_status_and_keeps_the_last_good_state(arguments, error, status, steps, message):
    result = run(*arguments, throw=False)
    assert (result.status, result.steps, result.time, result.ok) == (status, steps, steps / 2, False)
    assert result.final.top.max() == approx(arguments[0] ** steps)
    with pytest.raises(error, match=message) as caught:
        run(*arguments)
    assert eqx.tree_equal(caught.value.result, result)


def test_a_blow_up_is_not_mistaken_for_a_full_buffer():
    assert run(np.inf, throw=False).status == jv.Status.NON_FINITE


def test_a_state_that_starts_with_nan_under_jit_fails_at_once():
    def from_position(x):
        return jv.simulate(jv.Vortons(x, x), STILL, dt=1, steps=0, throw=False).status

    assert jax.jit(from_position)(np.full((1, 3), np.nan)) == jv.Status.NON_FINITE


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: jax.jit(jax.grad(f))], ids=["jit", "grad", "both"])
@pytest.mark.medium
def test_a_failure_raises_under_transformations_too(transform):
    function = transform(lambda factor: run(factor).final.top.max())
    assert function(1.0) in (1, 6)
    with pytest.raises(Exception, match=FULL):
        jax.block_until_ready(function(2.0))


def test_each_member_of_a_batch_has_its_own_status():
    result = jax.vmap(lambda factor: run(factor, throw=False))(np.array([1.1, 2.0, np.nan]))
    assert result.status.tolist() == [jv.Status.OK, jv.Status.FULL, jv.Status.NON_FINITE]
    assert result.steps.tolist() == [6, 2, 0]
    np.testing.assert_allclose(result.final.length.sum(axis=1), [1.1**6, 4, 1])
    with pytest.raises(jv.CapacityError, match=f"Member 1 of the batch: {FULL}"):
        result.check()
    with pytest.raises(Exception, match=f"Member 1 of the batch: {FULL}"):
        jax.block_until_ready(jax.vmap(jv.Result.check)(result))


def test_what_a_plain_call_refuses_fails_a_traced_run_too():
    flow = jv.Flow(jv.cores.RosenheadMoore(), domain=jv.Wall())

    @jax.jit
    def run(height, tracer, start, until):
        ring = jv.vorton_ring(1.0, 1.0, 12, core_radius=0.5, center=(0, 0, height), capacity=16)
        state = jv.with_tracers(ring, [[0, 0, tracer]])
        return jv.simulate(state, flow, dt=0.1, steps=2, start=start, until=until, throw=False)

    sound = {"height": 1.0, "tracer": 0.5, "start": 1.0, "until": 1.1}
    assert run(**sound).ok
    faults = [
        ({"height": -1.0}, "behind a wall"),
        ({"tracer": -0.5}, "behind a wall"),
        ({"until": 0.5}, "before the start"),
        ({"until": np.nan}, "before the start"),
        ({"start": 1e14, "until": 2e14}, "round-off of start"),
    ]
    for change, message in faults:
        result = run(**sound | change)
        assert result.steps == 0
        with pytest.raises(jv.SimulationError, match=message):
            result.check()
