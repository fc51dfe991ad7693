"""Wings as people build them: in pieces, with fins and flaps, and with coordinates that are not quite exact.

AVL's values are from optvl 2.5.0, with all surfaces in one component. Those of whole tails and wings are for 8 × 24
panels a side, with cosine spacing along the span, and a reference area of 1. `pytest -rP` shows the figures.
"""

import jax
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with

import jaxvortex as jv

FINE = {"panels": (8, 24), "spacing": ("uniform", "cosine")}


def stream(alpha=0, beta=0):
    a, b = np.radians([alpha, beta])
    return flow_with("Singular", freestream=(np.cos(a) * np.cos(b), -np.sin(b), np.sin(a) * np.cos(b)))


def coefficients(wings, alpha=0, beta=0, area=1):
    """The coefficients of lift, side force and induced drag."""
    loads, a = jv.steady(wings, stream(alpha, beta)), np.radians(alpha)
    x, y, z = np.asarray(loads.force)
    return 2 / area * np.array([z * np.cos(a) - x * np.sin(a), y, loads.induced_drag])


def tail(x=0.0, z=0.0, **options):
    return jv.Wing([(x, 0, z), (x + 0.2, 1.4, z)], [0.7, 0.5], np.radians(-2), mirror=True, **FINE | options)


def fin(tip=(0.3, 0, 1.2), chord=0.5, root=(-0.2, 0, 0), **options):
    return jv.Wing([root, tip], [0.9, chord], **FINE | options)


def twin_fins(y=0.7):
    return jv.Wing([(0, y, 0), (0.3, y, 0.8)], [0.8, 0.4], mirror=True, **FINE)


def with_winglet():
    wing = jv.Wing([(0, 0, 0), (0.3, 4, 0)], [1.2, 0.8], np.radians(3), mirror=True, camber="2412", **FINE)
    return [wing, jv.Wing([(0.5, 4, 0), (0.9, 4.1, 0.8)], [0.5, 0.3], mirror=True, **FINE)]


def plank(edge, **options):
    return jv.Wing(edge, 1.0, np.radians(4), mirror=True, camber="4412", **FINE | options)


BENT = [(0, 0, 0), (0, 2, 0), (0, 2 + np.sqrt(4 - 0.35**2), 0.35)]
AVL = {
    "fin on a tail": (lambda: [tail(), fin()], 5, 5, (0.34886, -0.22853, 0.01133)),
    "T-tail": (lambda: [tail(0.3, 1.2), fin()], 5, 5, (0.34496, -0.20187, 0.01055)),
    "tail halfway up a fin": (lambda: [tail(0, 0.5), fin((0.28, 0, 1.2), 0.54)], 5, 5, (0.34531, -0.15877, 0.01064)),
    "twin fins": (lambda: [tail(), twin_fins()], 5, 5, (0.35326, -0.21466, 0.01198)),
    "winglet with a short chord": (with_winglet, 2, 0, (4.94985, 0, 0.09999)),
    "wing in two pieces": (lambda: [plank(BENT[:2]), plank(BENT[1:])], 2, 0, (6.61686, 0, 0.22641)),
}


@pytest.mark.medium
@pytest.mark.parametrize("name", AVL)
def test_joined_surfaces_have_the_loads_of_avl(name):
    wings, alpha, beta, (lift, side, drag) = AVL[name]
    print(found := coefficients(wings(), alpha, beta))
    assert found[0] == approx(lift, rel=0.02)
    assert found[1] == pytest.approx(side, rel=0.05, abs=1e-9)
    assert found[2] == approx(drag, rel=0.05)


@pytest.mark.medium
@pytest.mark.parametrize("tip", [BENT[2], (0, 3.97, -0.35), (0.5, 3.4, 1.4), (0, 2, 2)])
def test_a_wing_in_pieces_equals_the_same_wing_whole(tip):
    edge = [*BENT[:2], tip]
    whole, pieces = coefficients(plank(edge, panels=(8, 96)), 2), coefficients([plank(edge[:2]), plank(edge[1:])], 2)
    print(pieces[::2] / whole[::2])
    assert pieces[0] == approx(whole[0], rel=0.005)
    assert pieces[2] == approx(whole[2], rel=0.02)


@pytest.mark.medium
def test_a_joint_does_not_depend_on_round_off_or_on_the_order_of_the_wings():
    exact = coefficients([tail(), fin()], 5, 5)
    for nudge in 1e-9 * np.array([[0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1], [1, 0, 0]]):
        assert_close(coefficients([tail(), fin(root=nudge - (0.2, 0, 0))], 5, 5), exact, 1e-7)
    assert_close(coefficients([twin_fins(), tail()], 5, 5), coefficients([tail(), twin_fins()], 5, 5), 1e-9)


@pytest.mark.medium
def test_fins_may_stand_anywhere_on_a_tail():
    """The strips are 0.07 wide there, so the fins pass both an edge and a control point."""
    places = np.linspace(0.7, 0.8, 8)
    found = np.array([coefficients([tail(), twin_fins(y)], 5, 5) for y in places])
    np.testing.assert_allclose(found, np.linspace(found[0], found[-1], len(places)), rtol=0.003)


@pytest.mark.slow
def test_surfaces_that_cross_equal_those_that_end_on_each_other():
    def across(*edge):
        return jv.Wing(edge, 0.6, np.radians(-2), panels=(4, 32 // (1 + (edge[0][1] == 0))), mirror=edge[0][1] == 0)

    upright = fin(panels=(6, 12), spacing="uniform")
    crossing = coefficients([across((0, -1.4, 0.53), (0, 1.4, 0.53)), upright], 5, 5)
    assert_close(crossing, coefficients([across((0, 0, 0.53), (0, 1.4, 0.53)), upright], 5, 5), 1e-4)


@pytest.mark.slow
def test_the_gradient_by_the_place_of_a_joint_equals_central_differences():
    def load(x):
        fins = jv.Wing([(x[0], x[1], 0), (0.3, 0.8, 0.8)], [0.8, 0.4], x[2], panels=(2, 3), mirror=True)
        return jv.steady([tail(panels=(3, 5)), fins], stream(5, 5)).force[1:].sum()

    x, both = np.array([0.03, 0.7, 0.02]), jax.jit(jax.value_and_grad(load))
    expected = [central_difference(lambda x: both(x)[0], x, axis) for axis in np.eye(3)]
    np.testing.assert_allclose(both(x)[1], expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("without_x64")
def test_joined_wings_that_are_launched_reach_the_steady_loads():
    """The fin's root ends ahead of the tail's, so its wake must follow the joint."""
    options = {"panels": (3, 6), "spacing": "uniform"}
    wings, flow = [tail(0.2, **options), fin(**options)], stream(5, 5)
    state = jv.launch(wings, flow, rows=50, vortons=False)
    found = jv.loads(jv.simulate(state, flow, dt=0.25, steps=60, integrator=jv.Euler()).final, flow)
    assert_close(found.force, jv.steady(wings, flow).force, 0.02)


@pytest.mark.medium
def test_round_off_in_a_root_or_a_tip_changes_no_load():
    for y in (0, 1e-9, -1e-17, -1e-9):
        vee = jv.Wing([(0, y, 0), (0.3, 2, 1.4)], [1.2, 0.8], np.radians(4), mirror=True, camber="4412", **FINE)
        assert coefficients(vee, 2)[::2] == approx([3.12156, 0.16757], rel=0.01)
        # The fins are too far apart to feel each other, and the first half is the left one. The value is AVL's.
        fins = jv.Wing([(0, 1e3, 0), (0, 1e3 + y, 2)], 1, np.radians(5), mirror=True, **FINE)
        span = jv.steady(fins, stream()).span
        assert (span.force[24:, 1] * span.width[24:]).sum() / 4 == approx(-0.0555, rel=0.01)
    left, right = (jv.Wing([(0, 0, 0), (0, y, 2)], 1, np.radians(5), panels=(1, 12)) for y in (-1e-9, 1e-9))
    assert_close(coefficients(left), coefficients(right), 1e-7)


def flapped(start, end, gap, outer_chord=1.0):
    def flap(x):
        return -np.tan(np.radians(5)) * np.maximum(x - 0.75, 0)

    edge = [(0, y, 0) for y in (0, start - gap, start, end, end + gap, 4)]
    return jv.Wing(edge, [1] * 4 + [outer_chord] * 2, mirror=True, camber=[None, None, flap, flap, None, None])


@pytest.mark.medium
@pytest.mark.parametrize(("start", "end", "avl"), [(1, 2, 0.0623), (1.01, 1.99, 0.0610), (1.02, 1.22, 0.0123)])
def test_a_flap_has_the_lift_of_avl_wherever_the_strips_end(start, end, avl):
    print(lift := coefficients(flapped(start, end, 0), area=8)[0])
    assert lift == approx(avl, rel=0.02 if end - start > 0.25 else 0.05)  # The tab lies within a single strip.


@pytest.mark.medium
def test_a_step_in_the_chord_moves_the_lift_smoothly_past_the_edge_of_a_strip():
    lifts = [coefficients(flapped(1, end, 0, 0.5), 5)[0] for end in (1.875, 2 - 1e-9, 2, 2 + 1e-9, 2.125)]
    print(lifts)
    assert lifts[1:4] == approx([lifts[2]] * 3, rel=1e-7)
    assert 1 / 3 < (lifts[2] - lifts[0]) / (lifts[4] - lifts[0]) < 2 / 3
    assert coefficients(flapped(1, 2, -1e-9, 0.5), 5)[0] == approx(lifts[2], rel=1e-7)


@pytest.mark.slow
def test_a_wing_that_is_given_twice_is_refused_and_one_that_nearly_is_warns():
    wing = plank(BENT[:2])
    with pytest.raises(ValueError, match="wings 0 and 1 lie in each other"):
        jv.steady([wing, plank([(0, 0, 0), (0, -2, 0)])], stream(2))
    with pytest.warns(jv.ResolutionWarning, match="lie over each other"):
        jv.steady([wing, plank([(0, 0, 0.03), (0, 2, 0.03)])], stream(2))


@pytest.mark.medium
def test_steady_warns_of_a_wall_that_is_nearer_than_the_panels_resolve():
    """In two dimensions, a panel of four times its height overstates the lift by 15% or more."""
    flow = flow_with("Singular", freestream=(1, 0, 0), domain=jv.Wall())
    with pytest.warns(jv.ResolutionWarning, match="more panels along the chord"):
        jv.steady(jv.Wing([(0, 0, 0.07), (0, 3, 0.07)], 1.0, 0.005, mirror=True, spacing="cosine"), flow)


@pytest.mark.medium
def test_steady_refuses_a_rotor_and_warns_of_blades_that_are_built_by_hand():
    with pytest.raises(ValueError, match=r"helix.*jv\.launch"):
        jv.steady(jv.rotor([0.2, 1], 0.15, 0.3, axis=(-1, 0, 0)), stream())
    flow = flow_with("Singular", freestream=(0.13, 0, 0), background=lambda x: (0, -x[2], x[1]))
    with pytest.warns(jv.ResolutionWarning, match="turns the wind"):
        jv.steady(jv.Wing([(0, -1, 0), (0, 1, 0)], 0.15, [1.3, -1.3], panels=(1, 12)), flow)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.Wing(BENT, 1.0, panels=(10**9, 1)), r"panels is \(1000000000, 1\)"),
        (lambda: jv.Wing(BENT, 1.0, panels=(1, 10**30)), "panels is"),
        (lambda: jv.rotor([0.2, 1], 0.1, 0.1, blades=10**9), "blades is 1,000,000,000"),
        (lambda: jv.launch(jv.Wing(BENT, 1.0), stream(), rows=10**12), "rows is 1,000,000,000,000"),
    ],
)
def test_an_oversized_request_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
