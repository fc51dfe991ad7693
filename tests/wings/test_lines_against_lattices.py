"""A slender wing with the polar 2πα must answer its surroundings as the same wing does as a vortex lattice.

Alone, the two differ as their theories do. So each is taken by its change from the lone wing.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from reference import approx, assert_close, flow_with

import jaxvortex as jv

ANGLE, HALF_SPAN, ALPHA, TOLERANCE = np.radians([-30.0, 0, 30]), 12.0, 0.06, 0.03
THIN = jv.Polar(ANGLE, 2 * np.pi * ANGLE, 0.0)
LOAD = [2, 2, 2, 2, 2, 2, 6]
"""For the force, the moment and the induced drag in a row: the lift and the induced drag, by which they are judged."""


def wing(polar, *, place=(0, 0, 0), twist=ALPHA, dihedral=0.0, half_span=HALF_SPAN):
    """Its quarter chord passes through `place`."""
    root = np.add(place, (-np.cos(twist) / 4, 0, np.sin(twist) / 4))
    tip = root + half_span * np.array([0, np.cos(dihedral), np.sin(dihedral)])
    return jv.Wing([root, tip], 1.0, twist, mirror=True, panels=(8, 12), spacing=("uniform", "cosine"), polar=polar)


def gust(numbers, x):
    strength, along, across, phase = numbers
    return jnp.array([0, 0, strength * jnp.sin(along * x[0] + phase) * jnp.cos(across * x[1] + phase)])


def scene(kinds, seed):
    """The options of the wing, those of a second wing or None, and the flow."""
    draw = np.random.default_rng([seed, *map(ord, "".join(kinds))]).uniform

    def drawn(kind, low, high):
        return draw(low, high) if kind in kinds else 0.0

    height, slip, tilt = drawn("ground", 0.45, 2), drawn("sideslip", -0.15, 0.15), drawn("tilt", -0.02, 0.06)
    own = {"place": (0, 0, height), "dihedral": drawn("dihedral", 0, 0.2), "twist": ALPHA - tilt}
    other = None
    if "tandem" in kinds or "biplane" in kinds:
        offset = (
            (draw(3, 8) * np.sign(draw(-1, 1)), 0, draw(0.8, 2)) if "tandem" in kinds else (draw(-1, 1), 0, draw(1, 2))
        )
        other = own | {
            "place": np.add(own["place"], offset),
            "half_span": draw(9, 15),
            "twist": draw(0.02, 0.08) - tilt,
        }
    numbers = jnp.array([drawn("gust", 0.01, 0.04), draw(0.2, 1), draw(0, 0.15), draw(0, 2 * np.pi)])
    stream = np.array([np.cos(tilt) * np.cos(slip), np.sin(slip), np.sin(tilt) * np.cos(slip)])
    domain = jv.Wall() if "ground" in kinds else jv.FreeSpace()
    return own, other, flow_with("Gaussian", freestream=stream, background=Partial(gust, numbers), domain=domain)


def loads(polar, wings, flow, about):
    found = jv.steady([wing(polar, **each) for each in wings], flow, about=about)
    return np.array([*found.force, *found.moment, found.induced_drag])


def compared(own, other, flow):
    """By how much the changes of force, moment and induced drag differ, each as a share of the lattice's."""
    wings, tilt = [each for each in (own, other) if each], ALPHA - own["twist"]
    level = [each | {"twist": each["twist"] + tilt, "dihedral": 0.0} for each in wings]
    found, alone = (
        [sum(loads(polar, group, stream, own["place"]) for group in groups) for polar in (THIN, None)]
        for groups, stream in (([wings], flow), ([[each] for each in level], scene((), 0)[2]))
    )
    # The difference between the lone wings may stay as it is, or grow with the load. Any change between those is right.
    kept = found[1] + alone[0] - alone[1]
    scaled = found[1] * alone[0][LOAD] / alone[1][LOAD]
    error = found[0] - np.clip(found[0], np.minimum(kept, scaled), np.maximum(kept, scaled))
    return np.abs(error / np.maximum(found[1], alone[1])[LOAD]) / [1, 1, 1, HALF_SPAN, 1, HALF_SPAN, 1]


KINDS = [
    *(("ground",), ("sideslip",), ("dihedral",), ("gust",), ("tilt",)),
    *(("sideslip", "dihedral"), ("tilt", "sideslip", "gust"), ("ground", "sideslip", "dihedral")),
]
TWO_WINGS = [("tandem",), ("biplane",), ("tandem", "tilt", "sideslip"), ("tandem", "ground", "dihedral")]


@pytest.mark.parametrize(
    "kinds",
    [
        pytest.param(kinds, marks=pytest.mark.medium if kinds in KINDS else pytest.mark.slow)
        for kinds in KINDS + TWO_WINGS
    ],
    ids="-".join,
)
def test_a_slender_line_answers_its_surroundings_as_its_lattice_does(kinds):
    """The pitching moment is held to the lift times the chord, and the other two to the lift times the half span."""
    worst = np.zeros(7)
    for seed in range(8):
        with warnings.catch_warnings(action="error"):
            worst = np.maximum(worst, compared(*scene(kinds, seed)))
    print("force, moment and induced drag:", worst.round(4))
    assert worst.max() < TOLERANCE


@pytest.mark.slow
def test_a_turning_line_feels_the_curved_flow_as_its_lattice_does():
    """The blade of a vertical-axis turbine in still air, with its quarter chord on a drawn radius."""
    still = flow_with("Gaussian")

    def turning(radius, t):
        return (0, t / radius, 0), (0, 0, 0)

    def turned(polar, radius, twist):
        blade = wing(polar, place=(0, 0, -radius), twist=twist)
        state = jv.launch(blade, still, motion=Partial(turning, radius), rows=64, vortons=False)
        final = jv.simulate(state, still, dt=0.125, steps=64, integrator=jv.Euler()).final
        turn = np.asarray(final.poses.placement[0, :, :3])
        found = jv.loads(final, still, about=turn @ [0, 0, -radius])
        return np.array([*found.force @ turn, *found.moment @ turn])

    for radius, twist in np.random.default_rng(0).uniform((5, -0.02), (12, 0.04), (3, 2)):
        level = [turned(polar, 1e6, twist + 0.5 / radius) for polar in (THIN, None)]
        line, lattice = (turned(polar, radius, twist) for polar in (THIN, None))
        print(error := (line - level[0] - lattice + level[1]) / lattice[2])
        assert np.abs(error).max() < TOLERANCE
        assert lattice[4] / lattice[2] < -2 * TOLERANCE


def plate_above_a_wall(height, count=40):
    """The lift coefficient of a flat plate of point vortices, with their images."""
    vortex, point = (((np.arange(count) + s) / count - 0.25) * np.exp(-1j * ALPHA) + 1j * height for s in (0.25, 0.75))

    def velocity(at, source):
        return np.conj(1j / (2 * np.pi * (at[:, None] - source)))

    through = ((velocity(point, vortex) - velocity(point, vortex.conj())) * -1j * np.exp(1j * ALPHA)).real
    circulation = np.linalg.solve(through, np.full(count, -np.sin(ALPHA)))
    return 2 * circulation @ (1 - (velocity(vortex, vortex.conj()) @ circulation).real)


@pytest.mark.medium
@pytest.mark.parametrize(("height", "tolerance"), [(2, 0.01), (1, 0.01), (0.5, 0.01), (0.35, 0.02)])
def test_a_line_near_a_wall_has_the_lift_of_thin_airfoil_theory(height, tolerance):
    flow = scene(("ground",), 0)[2]
    span = jv.steady(wing(THIN, place=(0, 0, height), half_span=2000), flow).span
    assert 2 * span.force[12, 2] == approx(plate_above_a_wall(height), rel=tolerance)


@pytest.mark.medium
def test_a_flat_line_in_sideslip_rolls_by_the_force_on_its_chordwise_vortices():
    flow = scene(("sideslip",), 0)[2]
    found = jv.steady(wing(THIN), flow)
    assert found.moment[0] == approx(-0.75 * flow.freestream[1] / flow.freestream[0] * found.force[2], rel=0.01)


@pytest.mark.medium
def test_the_induced_drag_of_two_lines_in_a_tilted_stream_is_their_force_along_it():
    flow = flow_with("Gaussian", freestream=(np.cos(0.14), 0, np.sin(0.14)), background=Partial(gust, jnp.zeros(4)))
    found = jv.steady([wing(THIN, twist=0.0, place=(x, 0, 0), half_span=4) for x in (0, 5)], flow)
    assert found.induced_drag == approx(found.force @ flow.freestream, rel=0.01)


@pytest.mark.slow
def test_a_line_is_the_same_whole_in_pieces_and_as_a_half_that_stands_on_a_wall():
    def fin(low, high, strips):
        return jv.Wing([(0, 0, low), (0, 0, high)], 1.0, ALPHA, panels=(1, strips), polar=THIN)

    free, wall = (flow_with("Gaussian", freestream=(1, 0, 0), domain=domain) for domain in (jv.FreeSpace(), jv.Wall()))
    whole = jv.steady(fin(-4, 4, 16), free).span.circulation
    assert_close(jv.steady([fin(-4, 0, 8), fin(0, 4, 8)], free).span.circulation, whole, 1e-9)
    assert_close(jv.steady([fin(-4, -0.002, 8), fin(0.002, 4, 8)], free).span.circulation, whole, 0.01)
    assert_close(jv.steady(fin(0.001, 4, 8), wall).span.circulation, whole[8:], 0.01)


@pytest.mark.medium
def test_a_line_that_cannot_be_right_warns():
    flow = scene((), 0)[2]
    with pytest.warns(jv.ResolutionWarning, match=r"too broad.*by \+\d\d%") as caught:
        line = jv.steady(wing(THIN, half_span=1.0), flow).force[2]
    told = float(str(caught[0].message).split("by +")[1][:2]) / 100
    assert told == approx(line / jv.steady(wing(None, half_span=1.0), flow).force[2] - 1, abs=0.03)
    with pytest.warns(jv.ResolutionWarning, match="make one airfoil"):
        jv.steady([wing(THIN), wing(THIN, place=(1.05, 0, -0.1))], flow)


@pytest.mark.medium
@pytest.mark.parametrize("reduced_frequency", [0.03, 0.3])
def test_a_line_warns_if_it_heaves_so_quickly_that_its_added_mass_counts(reduced_frequency):
    def heave(t):
        return (0, 0, 0), (0, 0, 0.05 * jnp.sin(2 * reduced_frequency * t))

    flow = flow_with("Gaussian", freestream=(1, 0, 0))
    state = jv.launch(wing(THIN, twist=0.0), flow, motion=heave, rows=30, vortons=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        jv.simulate(state, flow, dt=0.8, steps=130, integrator=jv.Euler())
    assert ["no added mass" in str(each.message) for each in caught] == [True] * (reduced_frequency > 0.1)


@pytest.mark.slow
def test_a_cone_changes_the_thrust_of_a_line_as_it_does_that_of_its_lattice():
    """A coned blade pitches as it turns, so the flow curves along its chord."""
    radius, flow = np.linspace(0.3, 1, 8), flow_with("Gaussian", freestream=(0.12, 0, 0))

    def thrust(polar, cone):
        shape = {"axis": (-1, 0, 0), "panels": (4, 12), "polar": polar, "cone": cone}
        blades = jv.rotor(radius, 0.06, np.arctan(0.12 / radius) + 0.05, **shape)
        state = jv.launch(blades, flow, motion=jv.Spin(1), rows=48, vortons=False)
        return jv.loads(jv.simulate(state, flow, dt=0.2, steps=48, integrator=jv.Euler()).final, flow).rotors.thrust[0]

    line, lattice = (np.array([thrust(polar, cone) for cone in (0.0, 0.15, -0.15)]) for polar in (THIN, None))
    assert lattice[1] > 1.2 * lattice[2]
    assert_close(line / line[0], lattice / lattice[0], 0.005)


@pytest.mark.slow
def test_a_line_that_plates_join_to_a_lattice_above_it_warns():
    def part(edge, polar=None):
        return jv.Wing(edge, 1.0, ALPHA * (edge[0][1] == 0), mirror=True, panels=(2, 6), polar=polar)

    box = [part([(0, 0, 0), (0, 12, 0)], THIN), part([(0, 0, 1), (0, 12, 1)]), part([(0, 12, 0), (0, 12, 1)])]
    with pytest.warns(jv.ResolutionWarning, match="joined to a wing above"):
        jv.steady(box, flow_with("Gaussian", freestream=(1, 0, 0)))


@pytest.mark.medium
def test_the_wake_of_a_steep_line_near_a_wall_leaves_from_its_trailing_edge():
    def drags(polar):
        steep = wing(polar, place=(0, 0, 0.55), twist=0.2)
        return np.array([jv.steady(steep, scene(kinds, 0)[2]).induced_drag for kinds in (("ground",), ())])

    line, lattice = drags(THIN), drags(None)
    assert np.diff(line) == approx(np.diff(lattice), abs=TOLERANCE * lattice[1])
