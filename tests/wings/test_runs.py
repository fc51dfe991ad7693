"""What a run must not do to wings: depend on how its time is cut up, or go on where the model does not hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from reference import approx, assert_close, flow_with

import jaxvortex as jv

pytestmark = pytest.mark.medium
LEVEL = flow_with("WinckelmansLeonard", freestream=(1, 0, 0))
WALL = flow_with("WinckelmansLeonard", freestream=(1, 0, 0), domain=jv.Wall())


def path(numbers, t):
    return (0, 0, 0), (0, 0, numbers[0] + numbers[1] * t + numbers[2] * jnp.sin(t))


def launched(flow=LEVEL, height=0.0, climb=0.0, heave=0.0, **options):
    wing = jv.Wing([(0, 0, 0), (0, 2, 0)], 1.0, 0.1, panels=(2, 3), mirror=True)
    motion = Partial(path, jnp.array([height, climb, heave]))
    return jv.launch(wing, flow, motion=motion, **{"rows": 6, "capacity": 160} | options)


def force(state, flow):
    return jv.loads(state, flow).force


def fly(state, flow=LEVEL, until=10.0, dt=0.5, **options):
    return jv.simulate(state, flow, dt=dt, steps=24, until=until, integrator=jv.Euler(), **options)


@pytest.mark.parametrize("rows_shed", [4, 16])
def test_the_loads_are_continuous_in_the_length_of_the_last_step(rows_shed):
    """The lattice is still growing in the first case, and full in the second."""
    state, extras = launched(heave=0.1), [0, 1e-9, 1e-4, 0.1, 0.25 - 1e-6, 0.25 + 1e-6, 0.5]
    lift = np.array([force(fly(state, until=rows_shed / 2 + extra).final, LEVEL)[2] for extra in extras])
    assert lift[1:3] == approx([lift[0]] * 2, rel=1e-3)
    assert lift[4] == approx(lift[5], rel=1e-4)
    assert np.abs(lift - np.interp(extras, [0, 0.5], lift[[0, -1]])).max() < 0.1 * np.abs(lift).max()


def test_a_sliver_of_a_step_does_not_disturb_the_steps_that_follow():
    state = launched(heave=0.1)
    cut = fly(fly(state, until=5 + 1e-7).final, until=5.0).final
    assert_close(force(cut, LEVEL), force(fly(state).final, LEVEL), 1e-5)


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_two_halves_of_a_flight_equal_the_whole(precision, request):
    if precision == "float32":
        request.getfixturevalue("without_x64")
    flow = flow_with("WinckelmansLeonard", freestream=(1, 0, 0))
    state = launched(flow.at(100.0), heave=0.2)
    whole, half = (fly(state, flow, until, 0.3, start=100.0) for until in (106.0, 103.0))
    assert whole.final.time == whole.time == 106
    for rest in (fly(half.final, flow, 106.0, 0.3, start=half.time), fly(half.final, flow, 3.0, 0.3)):
        assert rest.final.time == 106
        assert_close(force(rest.final, flow), force(whole.final, flow), 1e-11 if precision == "float64" else 1e-3)


def test_a_start_at_which_the_wings_would_be_elsewhere_is_refused_even_if_it_is_traced():
    state = launched(height=50.0, heave=0.1)
    with pytest.raises(ValueError, match=r"start=state\.time"):
        fly(state, start=0.3)
    traced = jax.jit(lambda start: fly(state, start=start, throw=False))
    assert traced(0.0).ok
    assert traced(2 * np.pi).ok
    with pytest.raises(jv.SimulationError, match=r"at step 1 .*start=state\.time"):
        traced(0.3).check()


def test_a_wing_that_sinks_to_the_wall_fails_the_run():
    result = fly(launched(WALL, height=0.8, climb=-0.1), WALL, throw=False)
    assert result.status == jv.Status.INVALID
    assert result.final.lattice.panels.rear_left[:, 2].min() > 0
    with pytest.raises(jv.SimulationError, match=r"nearer to the wall.*more panels"):
        result.check()
    with pytest.raises(jv.SimulationError, match="hit the wall at step 1"):
        fly(launched(WALL, height=0.8, climb=-0.4), WALL, dt=3.0)


def test_a_checkpoint_notices_another_number_of_rows(tmp_path):
    def run(rows):
        return jv.run(launched(rows=rows), LEVEL, dt=0.5, steps=1, integrator=jv.Euler(), checkpoint=tmp_path / "a.h5")

    run(6)
    with pytest.raises(ValueError, match="rows"):
        run(7)


def test_the_impulse_of_a_flight_changes_at_the_rate_of_its_force():
    """The two differ by the scheme's first-order error. The whole wake stays a lattice, so that none of it is lost."""
    wing = jv.Wing([(0, 0, 0), (0, 2, 0)], 1.0, 0.1, panels=(8, 2), mirror=True)
    state = jv.launch(wing, LEVEL, motion=Partial(path, jnp.array([0, 0, 0.1])), rows=120, vortons=False)
    options = {"integrator": jv.Euler(), "observe": lambda state, flow: (jv.impulse(state, flow), force(state, flow))}
    result = jv.simulate(state, LEVEL, dt=1 / 16, steps=120, **options)
    impulse, lift = (np.asarray(rows)[20:, 2] for rows in result.observed)
    assert_close(-16 * np.diff(impulse), lift[1:], 0.03)
    assert impulse[0] - impulse[-1] == approx(lift[1:].sum() / 16, rel=0.01)


def test_check_resolution_holds_the_step_against_the_chord_and_the_turning():
    state = fly(launched()).final
    assert jv.check_resolution(state, LEVEL, 0.5).ok
    assert not (report := jv.check_resolution(state, LEVEL, 1000.0)).ok
    assert "speed × dt / chord" in str(report)
    blades = jv.rotor([0.2, 1], 0.05, 0.1, panels=(1, 4))
    turning = jv.launch(blades, still := flow_with("Gaussian"), motion=lambda t: ((0, 0, t), (0, 0, 0)), rows=2)
    assert jv.check_resolution(turning, still, np.radians(15)).ok
    assert not jv.check_resolution(turning, still, np.radians(30)).ok


@pytest.mark.slow
def test_the_tree_serves_the_lattice():
    fast = flow_with("WinckelmansLeonard", freestream=(1, 0, 0), summation=jv.Tree(1e-3))
    start = launched(rows=80, vortons=False, capacity=1)
    found, expected = (
        np.asarray(jv.simulate(start, flow, dt=0.25, steps=80, integrator=jv.Euler()).final.wake.position)
        for flow in (fast, LEVEL)
    )
    assert 1e-9 < np.abs(found - expected).max() < 1e-3
