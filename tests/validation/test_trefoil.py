import jax
import numpy as np
import pytest

import jaxvortex as jv

pytestmark = pytest.mark.medium


class CountedReconnect(jv.Reconnect):
    """Tallies the segments that are new after the step in which the number of loops changes."""

    def apply(self, state, step):
        result = super().apply(state, step).state

        def bridges():
            is_same = (result.base[:, None] == state.base[None]) & (result.top[:, None] == state.top[None])
            return (result.active & ~is_same.all(axis=2).any(axis=1)).sum()

        has_changed = jv.loop_count(result) != jv.loop_count(state)
        return jv.Outcome(result, tallies={"bridges": jax.lax.cond(has_changed, bridges, lambda: 0)})


def test_a_trefoil_reconnects_in_three_places_and_leaves_two_loops_apart():
    """The case is from VortexPasta.jl's tests."""
    t = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    points = np.stack([np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)], axis=1)
    knot, flow = jv.filament(points, 1.0, 0.15, capacity=640), jv.Flow(jv.cores.RosenheadMoore())
    operators = [jv.Split(0.15), CountedReconnect(0.15)]
    result = jv.simulate(knot, flow, dt=0.05, steps=480, operators=operators, observe=jv.loop_count)
    assert (np.diff(result.observed) != 0).sum() == 1
    assert result.observed[-1] == 2
    assert result.tallies["bridges"] == 3 * 2
    heights, labels = np.asarray(result.final.base)[:, 2], np.asarray(jv.loop_labels(result.final))
    lower, upper = sorted((heights[labels == k] for k in (0, 1)), key=np.mean)
    assert lower.max() < upper.min()
