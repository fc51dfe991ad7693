"""A far wing changes no load: neither by its induction, nor through a default that the wings share."""

import numpy as np
import pytest
from laws.wing_scenes import STALLING
from reference import assert_close, flow_with

import jaxvortex as jv

FLOW = flow_with("Gaussian", freestream=(0.1, 0, 0.01))


def far_wing(seed):
    """A wing of another size, which may be a fin, some thousands of chords away."""
    draw = np.random.default_rng(seed).uniform
    root, chord, roll = draw(2e3, 5e3, 3) * np.sign(draw(-1, 1, 3)), 10 ** draw(-1, 1), draw(0, np.pi / 2)
    tip = root + 6 * chord * np.array([0, np.cos(roll), np.sin(roll)])
    return jv.Wing([root, tip], chord, 0.05, panels=(2, 2), polar=STALLING if seed % 2 else None)


def assert_same(beside, alone):
    assert_close(beside.force[: len(alone.force)], alone.force, 1e-5)


@pytest.mark.slow
def test_a_far_wing_changes_no_steady_load():
    """The tail flies in the wake, so it feels how the core of that wake grows."""
    wing = jv.Wing([(0, 0, 0), (0, 3, 0)], 1.0, 0.05, mirror=True, panels=(1, 4), polar=STALLING)
    tail = jv.Wing([(3, 0, 0.25), (3, 1.3, 0.25)], 0.5, mirror=True, panels=(2, 3))
    for seed in range(6):
        assert_same(jv.steady([wing, tail, far_wing(seed)], FLOW).span, jv.steady([wing, tail], FLOW).span)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Speed × dt / chord")
def test_a_far_wing_changes_no_load_of_a_rotor_whose_wake_has_a_reach():
    blades = jv.rotor([0.2, 1], [0.12, 0.06], [0.7, 0.25], axis=(-1, 0, 0), panels=(1, 4), polar=STALLING)

    def flown(wings):
        state = jv.launch(wings, FLOW, motion=jv.Spin(1), rows=6, reach=0.9, capacity=512)
        return jv.simulate(state, FLOW, dt=0.3, steps=30, integrator=jv.Euler()).final

    alone = flown(blades)
    assert 0 < alone.vortons.count < 24 * alone.edge.width
    for seed in (0, 2, 4):
        assert_same(jv.loads(flown([blades, far_wing(seed)]), FLOW).span, jv.loads(alone, FLOW).span)
