"""`Spin`, and the warnings for a motion that is not what its user meant."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation
from jax.tree_util import Partial
from reference import approx, assert_close, central_difference, flow_with

import jaxvortex as jv

POLAR = jv.Polar([-0.2, 0, 0.2, 0.3], [-0.8, 0.25, 1.3, 1.25], 0.01).extended()
STREAM, DT = flow_with("Gaussian", freestream=(0.12, 0, 0)), np.pi / 12
TILTED = np.array([-np.cos(0.087), 0, np.sin(0.087)])


def propeller(axis=(-1, 0, 0), **options):
    return jv.rotor(
        [0.2, 0.6, 1], [0.1, 0.11, 0.05], [0.8, 0.4, 0.25], axis=axis, panels=(1, 4), polar=POLAR, **options
    )


def fly(state, steps=12, dt=DT, **options):
    return jv.simulate(state, STREAM, dt=dt, steps=steps, integrator=jv.Euler(), **options).final


def flown(wings, motion, **options):
    return fly(jv.launch(wings, STREAM, motion=motion, rows=12, vortons=False), **options)


def rotors(state):
    return np.array(jv.loads(state, STREAM).rotors)


def by_hand(numbers, t):
    """A turn about an axis. It may be looked up in a table, start backwards, or be carried round by a yawing shaft."""
    axis, (is_table, backward, yaw) = numbers[:3], numbers[3:]
    angle = jnp.where(is_table > 0, jnp.round(100 * t) / 100, t) * (1 - backward * (1 + jnp.tanh(t - 1)))
    turns = (Rotation.from_rotvec(v + 1e-30) for v in (jnp.eye(3)[2] * yaw * t, axis * angle))
    return (next(turns) * next(turns)).as_rotvec(), (0, 0, 0)


def turning(axis=(-1.0, 0, 0), is_table=0.0, backward=0.0, yaw=0.0):
    return Partial(by_hand, jnp.array([*axis, is_table, backward, yaw]))


@pytest.mark.medium
def test_a_spin_turns_a_rotor_about_its_own_axis_and_a_sweep_over_rates_compiles_once(compilations):
    with warnings.catch_warnings(action="error"):
        assert_close(
            rotors(flown(propeller(TILTED), jv.Spin(1))), rotors(flown(propeller(TILTED), turning(TILTED))), 1e-9
        )
    compilations.clear()
    for rate in (0.8, np.float64(0.9), 1):
        _, torque, power = rotors(flown(propeller(TILTED), jv.Spin(rate)))
        assert power == approx(rate * torque)
    assert not compilations


@pytest.mark.slow
def test_one_spin_turns_each_rotor_in_its_own_sense_and_leaves_a_wing_at_rest():
    wing = jv.Wing([(0.5, 0, 0.2), (0.5, 3, 0.2)], 0.5, 0.05, panels=(1, 3), mirror=True)
    wings = [propeller(center=(0, -1.5, 0)), wing, propeller(center=(0, 1.5, 0), clockwise=True)]
    motions = [lambda t: ((-t, 0, 0), (0, 0, 0)), None, lambda t: ((t, 0, 0), (0, 0, 0))]
    found, expected = (flown(wings, motion) for motion in (jv.Spin(1.0), motions))
    assert_close(found.lattice.panels.point, expected.lattice.panels.point, 1e-12)
    assert_close(rotors(found), rotors(expected), 1e-9)


@pytest.mark.medium
def test_a_rate_that_changes_is_integrated_also_after_a_file(tmp_path):
    spin = jv.Spin(lambda t: 1 + 0.3 * jnp.cos(2 * t))
    half = jv.load(jv.save(tmp_path / "half.h5", flown(propeller(), spin, steps=30)))
    final = fly(half.with_motion(spin), steps=30)
    angle = final.time + 0.15 * np.sin(2 * final.time)
    assert_close(final.poses.placement[0, 1:, 1], [np.cos(angle), -np.sin(angle)], 1e-8)
    _, torque, power = rotors(final)
    assert power == approx(spin.rate(final.time) * torque)


@pytest.mark.slow
def test_the_gradient_by_the_rate_equals_central_differences():
    both = jax.jit(
        jax.value_and_grad(lambda rate: jv.loads(flown(propeller(), jv.Spin(rate[0])), STREAM).rotors.power[0])
    )
    rate = np.array([1.0])
    assert both(rate)[1][0] == approx(central_difference(lambda x: both(x)[0], rate, np.ones(1)), rel=1e-6)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("axis", "motion", "message"),
    [
        (TILTED, {}, r"axis and that of its motion.* reached 5\..*jv\.Spin"),
        ((-1, 0, 0), {"is_table": 1.0}, "derivative lacks"),
        ((-1, 0, 0), {"backward": 0.9}, "against its sense"),
    ],
)
def test_a_mistaken_motion_warns(axis, motion, message):
    with pytest.warns(jv.ResolutionWarning, match=message):
        flown(propeller(axis), turning(**motion), dt=0.15)


@pytest.mark.medium
def test_a_motion_without_a_finite_derivative_is_named():
    with pytest.raises(jv.SimulationError, match="derivative by the time is not finite"):
        flown(propeller(), lambda t: ((-jnp.sqrt(t**2), 0, 0), (0, 0, 0)))


@pytest.mark.slow
def test_adaptive_steps_follow_a_soft_start():
    state = jv.launch(propeller(), STREAM, motion=jv.Spin(lambda t: 1 - 0.5 * jnp.exp(-t)), rows=12, vortons=False)
    with warnings.catch_warnings(action="error"):
        result = jv.simulate(state, STREAM, dt=jv.Adaptive(1e-3), steps=200, until=2.0, observe=lambda s: s.time)
    assert (np.diff(result.observed[: int(result.steps) + 1]) > 0).all()
    angle = 2 - 0.5 * (1 - np.exp(-2))
    assert_close(result.final.poses.placement[0, 1:, 1], [np.cos(angle), -np.sin(angle)], 1e-8)


@pytest.mark.medium
def test_a_rotor_whose_shaft_yaws_does_not_warn():
    with warnings.catch_warnings(action="error"):
        assert rotors(flown(propeller(), turning(yaw=0.05)))[0] > 0


@pytest.mark.medium
def test_a_parked_turbine_may_yaw_but_a_rotor_may_not_start_backwards():
    rods = jv.rotor(
        [0.2, 1], 0.05, 0.0, blades=3, axis=(1, 0, 0), panels=(1, 4), polar=jv.Polar([-np.pi, np.pi], 0.0, 1.0)
    )
    flow = flow_with("Gaussian", freestream=(0.8, 0.6, 0))
    across = [np.cross(np.cross(rod.axes[1], flow.freestream), rod.axes[1]) for rod in rods]
    drag = sum(0.05 * 0.8 / 2 * np.linalg.norm(wind) * wind for wind in across)
    assert_close(jv.loads(jv.launch(rods, flow, motion=jv.Spin(0), rows=1), flow).force, drag, 1e-9)
    with pytest.raises(ValueError, match=r"from behind.*Spin"):
        jv.launch(rods, flow, motion=jv.Spin(-3), rows=1)


def test_a_spin_needs_a_rotor_and_one_rate():
    wing = jv.Wing([(0, 0, 0), (0, 3, 0)], 0.5)
    for wings, motion in ((wing, jv.Spin(1)), ([propeller(), wing], [None, jv.Spin(1)])):
        with pytest.raises(ValueError, match="no blade"):
            jv.launch(wings, STREAM, motion=motion)
    with pytest.raises(ValueError, match="one number"):
        jv.Spin([1, 2])
    with pytest.raises(TypeError, match="time alone"):
        jv.Spin(lambda: 1)
    with pytest.raises(TypeError, match=r"Spin\(rate\)"):
        jv.launch(propeller(), STREAM, motion=jv.Spin)
    with pytest.raises(ValueError, match="must return one number"):
        jv.launch(propeller(), STREAM, motion=jv.Spin(lambda t: (t, t)))
