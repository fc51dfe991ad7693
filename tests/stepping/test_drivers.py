"""A plain `simulate`, a traced one and `run` give the same results, statuses, warnings and errors."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from releases.examples import RUNS

import jaxvortex as jv

FLOW = jv.Flow(jv.cores.RosenheadMoore())
RING = jv.vorton_ring(1.0, 1.0, 8, core_radius=0.5, capacity=16)
ANGLES = np.radians(np.linspace(-20, 20, 9))


def traced(state, flow, *, throw=True, **options):
    """Compiled code cannot warn, and JAX wraps its errors, so both come from `check`."""
    result = jax.jit(lambda state, flow: jv.simulate(state, flow, throw=False, **options))(state, flow)
    return result.check() if throw else result


def without_growth(state, flow, **options):
    return jv.run(state, flow, max_capacity=1, progress=False, **options)


DRIVERS = jv.simulate, traced, without_growth


def outcome(driver, state, flow, options):
    """The result, the warnings up to their figures, and the kind and the place of any error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, error = driver(state, flow, **options), None
        except jv.SimulationError as raised:
            result, error = raised.result, (type(raised), re.split(r"\. |, and ", str(raised))[0])
    return result, [(warning.category, str(warning.message).split(". ")[0]) for warning in caught], error


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert own.dtype == other.dtype
        np.testing.assert_allclose(own, other, rtol=1e-9, atol=1e-11)


def agreed(state, flow, **options):
    """What all drivers give. Where `simulate` repeats its last row, `run` has it once."""
    (first, *others) = [outcome(driver, state, flow, options) for driver in DRIVERS]
    for result, *messages in others:
        assert messages == list(first[1:])
        for name in ("final", "time", "steps", "status", "tallies", "resolution"):
            assert_same(getattr(result, name), getattr(first[0], name))
        rows = np.minimum(np.arange(len(first[0].times)), len(result.times) - 1)
        padded = jax.tree.map(lambda column, rows=rows: column[rows], (result.times, result.observed))
        assert_same(padded, (first[0].times, first[0].observed))
    return first


def dyed():
    return jv.with_tracers(RING, [[0.5, 0, 0.2]]), FLOW, {"dt": 0.1}


def lifting_line():
    """Its Reynolds number of 1,000 lies below those of its polar."""
    polar = jv.Polar(ANGLES, np.outer([6, 6.2], ANGLES), np.outer([0.03, 0.01], ANGLES**0), reynolds=[1e5, 1e7])
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0.05))
    wing = jv.Wing([(0, 0, 0), (0, 4, 0)], 1.0, panels=(1, 4), polar=polar)
    return jv.launch(wing, flow, viscosity=1e-3, rows=4, vortons=False), flow, {"dt": 0.1, "integrator": jv.Euler()}


KINDS = [dyed, *(pytest.param(make, marks=pytest.mark.medium) for make in (lifting_line, *RUNS.values()))]


@pytest.mark.parametrize("make", KINDS)
def test_every_kind_of_state_ends_alike(make):
    state, flow, options = make()
    state = state.resize(max(state.elements.capacity, 64))
    result, warned, error = agreed(state, flow, steps=3, save_every=2, observe=lambda state: state, **options)
    assert (result.steps, result.status, error) == (3, 0, None)
    assert any("Reynolds" in message for _, message in warned) == (make is lifting_line)
    assert jax.tree.structure(result.final) == jax.tree.structure(result.observed.frame(1)) == jax.tree.structure(state)


class Trouble(jv.Operator):
    """At the third step it causes each kind of trouble whose field is 1."""

    crowd: float = 0.0
    blow_up: float = 0.0
    own_room: float = 0.0

    def apply(self, state, step):
        crowd, blow_up, own_room = ((step.number == 3) & (x > 0) for x in (self.crowd, self.blow_up, self.own_room))
        state = state.replace(
            count=jnp.where(crowd, 17, state.count), strength=jnp.where(blow_up, jnp.nan, state.strength)
        )
        return jv.Outcome(state, (jv.Demand("the sorting", "rows", jnp.where(own_room, 5, 0), 4, "rows"),))


def jet(height):
    return jv.Emit(lambda state, step: jv.Vortons([[0, 0, height - step.time]], [[0, 0, 1e-3]], 0.5))


ABOVE_A_WALL = RING.replace(position=RING.position + np.array([[0, 0, 2.0]])), jv.Flow(FLOW.core, domain=jv.Wall())
ENDS = {
    "early": ({"until": 0.25}, 3, jv.Status.OK, None),
    "full": ({"operators": [Trouble(crowd=1.0)]}, 2, jv.Status.FULL, jv.CapacityError),
    "full elsewhere": ({"operators": [Trouble(own_room=1.0)]}, 2, jv.Status.FULL, jv.CapacityError),
    "not finite": ({"operators": [Trouble(blow_up=1.0)]}, 2, jv.Status.NON_FINITE, jv.NonFiniteError),
    "too few steps": ({"until": 5.0}, 6, jv.Status.STEP_LIMIT, jv.StepLimitError),
    "invalid": ({"operators": [jet(0.22)]}, 2, jv.Status.INVALID, jv.SimulationError),
}


@pytest.mark.parametrize(
    "rows", [{"save_every": 2}, pytest.param({"observe_at": [0.2, 0.0, 0.25]}, marks=pytest.mark.medium)]
)
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.medium] * (n == "invalid")) for n in ENDS])
def test_every_end_of_a_run_is_told_alike(name, rows):
    options, steps, status, kind = ENDS[name]
    state, flow = ABOVE_A_WALL if name == "invalid" else (RING, FLOW)
    options = {"dt": 0.1, "steps": 6, "observe": jv.centroid, "operators": [Trouble()]} | rows | options
    result, _, error = agreed(state, flow, **options)
    assert (result.steps, result.status, error and error[0]) == (steps, status, kind)
    for driver in (jv.simulate, without_growth):
        assert_same(driver(state, flow, throw=False, **options).status, result.status)


def test_a_step_that_is_too_long_gives_one_warning_whether_or_not_errors_are_raised():
    """The flow turns each strength by 1.5 radians in a step."""
    flow = jv.Flow(FLOW.core, background=lambda x: jnp.array([-x[1], x[0], 0]))
    options = {"dt": 1.5, "steps": 6}
    warned = agreed(RING, flow, **options)[1]
    assert [category for category, _ in warned] == [jv.ResolutionWarning]
    for driver in (jv.simulate, without_growth):
        assert outcome(driver, RING, flow, options | {"throw": False})[1] == warned


def test_run_names_the_operator_whose_own_buffer_it_cannot_enlarge():
    with pytest.raises(
        jv.CapacityError, match=r"the sorting needs 5 rows at step 3.*Give that operator more room"
    ) as e:
        jv.run(RING, FLOW, dt=0.1, steps=6, operators=[Trouble(own_room=1.0)])
    assert e.value.result.steps == 2


def test_a_random_key_is_observed_alike():
    for driver in DRIVERS:
        seen = driver(RING, FLOW, dt=0.1, steps=2, observe=lambda state: jax.random.key(7)).observed
        assert jax.random.key_data(seen)[:, 1].tolist() == [7, 7, 7]
