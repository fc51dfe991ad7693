"""Halving the step changes no operator's effect by more than its order allows.

The effect is what the operator does to the velocity in a fixed time. With n steps, a method of order p may be off by
1/nᵖ of it, since the scenes' time is within every operator's own time scale. The elements stay at rest, so the error is
the operator's alone, and the programs are those of the other laws.
"""

import jax
import numpy as np
import pytest
from laws.changes import Change
from laws.rows import Exempt
from laws.scenes import STEPS, posed
from laws.table import BY_CHANCE, ONCE_A_STEP, OPERATORS

import jaxvortex as jv

EXACT = np.inf
BY_GEOMETRY = Exempt("It acts in full on the shape that it finds, and never reads the step.")
ORDERS = {
    **dict.fromkeys(("Split", "ConserveVolume", "RemoveHairpins", "Reconnect"), BY_GEOMETRY),
    **dict.fromkeys(("RemoveCorners", "RemoveSmallLoops", "Refine"), BY_GEOMETRY),
    "RandomWalk": BY_CHANCE,
    "CoreSpreading": EXACT,
    "StrengthExchange": 1,
    "Relax": ONCE_A_STEP,
    "Remesh": ONCE_A_STEP,
    "Remesh with viscosity": 2,
    "NoSlip": 1 / 2,  # The fluid inside the body diffuses over √(ν dt) before it is stopped again.
    "RemoveDivergence": ONCE_A_STEP,
    "Emit": EXACT,
    "Subfilter": 1,
    "Subfilter with a constant": 1,
}
ROUND_OFF = 1e-10
pytestmark = pytest.mark.filterwarnings("ignore:spacing is .* but the vortons fill space")


def test_every_operator_has_an_order_or_a_reason_for_none():
    assert ORDERS.keys() == OPERATORS.keys()


def _cases():
    for name, order in ORDERS.items():
        if not isinstance(order, Exempt):
            row = OPERATORS[name]
            yield pytest.param(name, marks=pytest.mark.slow if row.slow or row.on[-1].slow else pytest.mark.medium)


@pytest.mark.parametrize("name", list(_cases()))
def test_halving_the_step_changes_the_effect_no_more_than_the_order_allows(name):
    scene, operator = posed(OPERATORS[name].on[-1], Change()), OPERATORS[name].operator(Change())

    def after(state, steps, dt):
        for _ in range(steps):
            state = operator(state, scene.flow, dt=dt, key=jax.random.key(0))
        return state

    def velocity(state):
        return np.asarray(jv.velocity(state, scene.flow, scene.probes))

    # The first step also does what takes no time, such as putting the vortons on a lattice.
    start, counts = after(scene.state, 1, scene.dt), (4, 8, 16)
    effects = [velocity(after(start, n, STEPS * scene.dt / n)) - velocity(start) for n in counts]
    for n, coarse, fine in zip(counts, effects, effects[1:], strict=False):
        change = np.linalg.norm(fine - coarse) / np.linalg.norm(fine)
        assert change < n ** -ORDERS[name] + ROUND_OFF, f"from {n} steps to {2 * n}"
