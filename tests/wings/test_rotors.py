"""Rotors with polars: their loads against blade elements, their placing, and their gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with
from scipy.optimize import fsolve

import jaxvortex as jv
from jaxvortex.wings.rotors import lone_blades

ANGLE, RADIUS, SPEED = np.radians(np.arange(-20.0, 21, 4)), np.linspace(0.2, 1, 5), 0.3
LIFT, TWIST = 0.3 + 6 * ANGLE - 20 * ANGLE**3, np.arctan(SPEED / RADIUS) + 0.05
STREAM = flow_with("Gaussian", freestream=(SPEED, 0, 0))


def propeller(chord=0.04, twist=TWIST, lift=LIFT, drag=0.02, **options):
    polar = jv.Polar(ANGLE, lift, drag).extended()
    return jv.rotor(RADIUS, chord, twist, axis=(-1, 0, 0), panels=(1, 8), polar=polar, **options)


def turning(t):
    return (-t, 0, 0), (0, 0, 0)


def turning_back(t):
    return (t, 0, 0), (0, 0, 0)


def loads_of(state, flow):
    return jv.loads(state, flow).rotors


def flown(wings, motion=turning, steps=36, **options):
    state = jv.launch(wings, STREAM, motion=motion, rows=24, vortons=False)
    return jv.simulate(state, STREAM, dt=np.pi / 9, steps=steps, integrator=jv.Euler(), observe=loads_of, **options)


def blade_element(radius):
    """The thrust and the torque for each unit of span, by momentum theory with Prandtl's tip loss."""

    def forces(induced):
        wind = complex(radius - induced[1], SPEED + induced[0])
        lift = np.interp(np.interp(radius, RADIUS, TWIST) - np.angle(wind), ANGLE, LIFT)
        loss = 2 / np.pi * np.arccos(np.exp(-(1 - radius) / (radius * np.sin(np.angle(wind)))))
        force = 0.04 * abs(wind) * wind
        balance = force * lift - 4 * np.pi * radius * loss * wind.imag * complex(*induced)
        return force * (lift + 0.02j), (balance.real, balance.imag)

    force = forces(fsolve(lambda induced: forces(induced)[1], [0.01, 0.01]))[0]
    return force.real, force.imag * radius


@pytest.mark.medium
def test_a_lightly_loaded_propeller_has_the_thrust_and_the_power_of_its_blade_elements():
    thrust, torque = 0.8 * np.mean([blade_element(radius) for radius in np.arange(0.205, 1, 0.01)], axis=0)
    loads = flown(propeller()).observed
    print(loads.thrust[-1] / thrust, loads.torque[-1] / torque)
    assert loads.thrust[-1, 0] == approx(thrust, rel=0.06)
    assert loads.torque[-1, 0] == approx(torque, rel=0.06)
    assert loads.power[-1, 0] == approx(loads.torque[-1, 0])


@pytest.mark.medium
def test_round_blades_have_drag_and_no_lift():
    rods = jv.rotor(RADIUS, 0.04, TWIST, axis=(-1, 0, 0), panels=(1, 8), polar=jv.Polar([-np.pi, np.pi], 0.0, 1.0))
    state = jv.launch(rods, STREAM, motion=turning, rows=24, vortons=False)
    loads, radius = jv.loads(state, STREAM).rotors, np.arange(0.25, 1, 0.1)
    drag = 0.04 * 0.1 * np.hypot(radius, SPEED)
    assert (loads.thrust[0], loads.torque[0]) == approx((-SPEED * drag.sum(), drag @ radius**2), rel=0.01)


@pytest.mark.medium
def test_blades_that_their_own_motions_pitch_leave_the_rotors_axis_where_it_is():
    rods = jv.rotor(RADIUS, 0.04, TWIST, axis=(-1, 0, 0), panels=(1, 8), polar=jv.Polar([-np.pi, np.pi], 0.0, 1.0))
    motions = [lambda _, span=rod.axes[1]: (0.5 * span, (0, 0, 0)) for rod in rods]
    loads = jv.loads(jv.launch(rods, STREAM, motion=motions, rows=24, vortons=False), STREAM).rotors
    assert loads.thrust[0] == approx(-0.04 * 0.8 * SPEED**2, rel=0.01)


def test_blades_are_cut_once_unless_they_may_join_another_rotors():
    assert lone_blades((*propeller(), *propeller(center=(0, 3, 0)))) == ((0, 1), (2, 3))
    assert lone_blades((propeller()[0], propeller(chord=0.05)[1])) == ((0,), (1,))
    assert lone_blades((*propeller(), *propeller(center=(0, 1e-9, 0)))) == ()


def test_pitch_adds_to_the_twist():
    pitched, twisted = flown(propeller(twist=TWIST - 0.3, pitch=0.3)), flown(propeller())
    assert_close(np.array(pitched.observed), np.array(twisted.observed), 2e-3)


@pytest.mark.medium
@pytest.mark.parametrize("polar", [jv.Polar([-np.pi, np.pi], 0.0, 0.0), None], ids=["line", "lattice"])
def test_an_angle_is_the_same_as_twist_or_as_pitch_however_broad_the_blade(polar):
    twist = np.radians([58.0, 29, 18])

    def launched(pitch):
        blades = jv.rotor(
            [0.2, 0.6, 1], [0.3, 0.55, 0.3], twist - pitch, pitch=pitch, axis=(-1, 0, 0), panels=(2, 24), polar=polar
        )
        return jv.launch(blades, STREAM, motion=jv.Spin(1), rows=1, vortons=False)

    for pitch in (0.6, -0.9):
        for found, expected in zip(*(jax.tree.leaves(launched(p).lattice.panels) for p in (pitch, 0.0)), strict=True):
            assert_close(found, expected, 1e-12)
    if polar is not None:
        span = jv.loads(launched(0.0), STREAM).span
        radius = np.linalg.norm(span.position, axis=1)
        expected = np.interp(radius, [0.2, 0.6, 1], twist) - np.arctan(SPEED / radius)
        np.testing.assert_allclose(span.angle, expected, atol=np.radians(0.05))


@pytest.mark.medium
@pytest.mark.parametrize("clockwise", [False, True])
def test_a_blade_that_is_bent_along_a_cone_is_a_coned_blade_and_a_sweep_trails(clockwise):
    def panels(radius=RADIUS, twist=TWIST, **options):
        blades = jv.rotor(radius, 0.04, twist, axis=(-1, 0, 0), panels=(2, 8), clockwise=clockwise, **options)
        return jv.launch(blades, STREAM, motion=jv.Spin(1), rows=1, vortons=False).lattice.panels

    bent, coned = panels(RADIUS * np.cos(0.2), prebend=RADIUS * np.sin(0.2)), panels(cone=0.2)
    for name in ("front_left", "rear_right", "point", "normal"):
        assert_close(getattr(bent, name), getattr(coned, name), 1e-12)
    straight, turning = panels(), np.array([1.0 if clockwise else -1.0, 0, 0])
    forward = np.cross(turning, straight.point)
    shift = np.sum((panels(presweep=0.03).point - straight.point) * forward, axis=1) / np.linalg.norm(forward, axis=1)
    assert shift == approx(np.full_like(shift, -0.03), rel=0.01)
    # Beyond a right angle some twist is laid out as pitch, which must not turn the bend.
    feathered = [panels(twist=TWIST + 0.6, presweep=sweep) for sweep in (0.03, 0.0)]
    assert np.abs(feathered[0].point - feathered[1].point)[:, 0].max() < 1e-12


def test_a_rotor_that_leaves_its_polar_fails():
    narrow = jv.Polar(np.linspace(-0.01, 0.01, len(jv.Polar(ANGLE, LIFT, 0.02).extended().angle)), 0.3, 0.02)
    with pytest.raises(jv.SimulationError, match="beyond its polar"):
        flown(jv.rotor(RADIUS, 0.04, TWIST, axis=(-1, 0, 0), panels=(1, 8), polar=narrow))


def test_a_feathered_blade_is_accepted_and_degrees_are_not():
    assert len(jv.rotor(RADIUS, 0.04, -np.pi / 2 - 0.2 * RADIUS, blades=3)) == 3
    with pytest.raises(ValueError, match="Give radians"):
        jv.rotor(RADIUS, 0.04, 0.1, pitch=15)


@pytest.mark.slow
def test_two_mirrored_propellers_on_a_wing_have_equal_loads_and_no_side_force():
    left, right = (
        propeller(center=(-0.5, -1.5, 0), cone=0.1),
        propeller(center=(-0.5, 1.5, 0), cone=0.1, clockwise=True),
    )
    wing = jv.Wing([(0.2, 0, 0.1), (0.2, 3, 0.1)], 0.5, 0.05, panels=(1, 6), mirror=True)
    state = jv.launch([left, wing, right], STREAM, motion=[turning, None, turning_back], rows=8, vortons=False)
    final = jv.simulate(state, STREAM, dt=np.pi / 9, steps=9, integrator=jv.Euler()).final
    loads = jv.loads(final, STREAM)
    print(loads.rotors, loads.force)
    for values in loads.rotors:
        assert values[0] > 0
        assert values[0] == approx(values[1], rel=1e-6)
    assert abs(loads.force[1]) < 1e-6 * abs(loads.force[0])


@pytest.mark.slow
def test_the_gradient_of_the_mean_power_by_chord_twist_and_polar_equals_central_differences():
    def power(x):
        chord, twist, lift, drag = jnp.split(x, [5, 10, 21])
        return flown(propeller(chord, twist, lift, drag), steps=12).observed.power[6:].mean()

    start = np.concatenate([np.full(5, 0.1), TWIST, LIFT, 0.02 + ANGLE**2])
    both = jax.jit(jax.value_and_grad(power))
    for part in np.split(np.arange(len(start)), [5, 10, 21]):
        direction = np.isin(np.arange(len(start)), part) * (1.5 + np.sin(np.arange(len(start))))
        expected = central_difference(lambda x: both(x)[0], start, direction)
        assert both(start)[1] @ direction == approx(expected, rel=1e-5)


def test_a_saved_rotor_goes_on_as_it_would_have(tmp_path):
    first = flown(propeller())
    jv.save(tmp_path / "rotor.h5", first.final)
    options = {"dt": np.pi / 9, "steps": 36, "integrator": jv.Euler(), "observe": loads_of}
    states = first.final, jv.load(tmp_path / "rotor.h5").with_motion(turning)
    kept, loaded = (np.array(jv.simulate(state, STREAM, **options).observed) for state in states)
    np.testing.assert_array_equal(loaded, kept)
    jv.save(tmp_path / "dyed.h5", jv.with_tracers(first.final, [[0.0, 0, 0]]))
    assert jv.load(tmp_path / "dyed.h5").with_motion(turning).without_tracers.motions is not None
