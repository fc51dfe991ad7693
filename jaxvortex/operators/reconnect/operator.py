"""`Reconnect`: rounds of reconnections that do not overlap, until none is left to make."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Outcome, Summed
from jaxvortex.diagnostics.integrals import summed_energy
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import any_member
from jaxvortex.operators.base import Operator, Step
from jaxvortex.operators.reconnect.arcs import swapping, zipping
from jaxvortex.operators.reconnect.contacts import nearest_contacts
from jaxvortex.operators.rewiring import Wiring
from jaxvortex.state.links import filaments, reversed_where
from jaxvortex.state.segments import NO_LINK, Segments


class Reconnect(Operator):
    """Swap the links of opposed segments of equal circulation that come within `distance` of each other.

    That cuts one loop in two, or joins two into one. A swap must shorten the filaments, so the next cannot undo it;
    where segments are shorter than the gap, a few on either side are cut out with them. Loops left with under three
    segments are dropped. Circulations of opposite sign count as equal, and the joined loop takes the positive one.

    A run tallies "reconnections", the swaps: two strands that touch along several segments take several. The distance
    is a threshold, with zero gradient.

    With `cores.Thin` a swap cuts out no more than its two segments, and cuts off no loop of under five. The run also
    tallies the "length_lost" and the "energy_lost" by the curves, which takes two more sums in a step that has a swap.
    """

    distance: Scalar

    acts_on: ClassVar[type] = Segments

    def __init__(self, distance: ArrayLike) -> None:
        self.distance = inputs.scalar("distance", distance, "positive")

    def apply(self, state: Segments, step: Step) -> Outcome:
        # Links can only be swapped between filaments that run along their vorticity.
        is_negative = filaments(state).all(state.circulation < 0)
        forward = reversed_where(state, is_negative)
        wiring, swaps = _reconnected(Wiring.of(forward), *lax.stop_gradient((self.distance, step.flow)))
        result = wiring.applied_to(forward, step.flow.domain)
        result = reversed_where(result, filaments(result).all(is_negative))
        result = result.compacted(wiring.alive, state.capacity)
        is_smooth = step.flow.discretisation.needs_closed_loops
        lost, demands = _losses(state, result, step.flow, swaps) if is_smooth else ({}, ())
        return Outcome(result, demands, {"reconnections": swaps} | lost)


def _losses(before: Segments, after: Segments, flow: Flow, swaps: Array) -> Summed:
    def measures(state: Segments) -> Summed:
        energy, demands = summed_energy(state, flow)
        lengths = state.length if (curve := flow.discretisation.curve(state)) is None else curve.lengths()
        return Summed({"length_lost": lengths.sum(), "energy_lost": energy}, demands)

    def losses() -> Summed:
        both, demands = lax.map(measures, jax.tree.map(lambda *pair: jnp.stack(pair), before, after))
        lost = {name: jnp.where(swaps > 0, pair[0] - pair[1], 0) for name, pair in both.items()}
        return Summed(lost, jax.tree.map(jnp.max, demands))

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(losses))
    return lax.cond(any_member(swaps > 0), losses, lambda: nothing)


class _Round(NamedTuple):
    wiring: Wiring
    suspects: Array
    changed: Array
    swaps: Array
    is_last: Array


def _reconnected(wiring: Wiring, distance: Scalar, flow: Flow) -> tuple[Wiring, Array]:
    capacity = wiring.segments.capacity
    slot = jnp.arange(capacity, dtype=jnp.int32)
    cutting = swapping if flow.discretisation.needs_closed_loops else zipping

    def reconnect_nearest(last: _Round) -> _Round:
        segments = last.wiring.segments
        partner, gap = nearest_contacts(segments, last.suspects, last.changed, distance, flow)
        arcs, granted, is_cut = cutting(segments, partner, gap, distance, flow.domain)

        ends_as = slot.at[jnp.where(granted[None], arcs.first, capacity)].set(arcs.last[::-1], mode="drop")
        is_bridge = ends_as != slot
        wiring = last.wiring.rewired(ends_as, is_cut & ~is_bridge, flow.domain)
        swaps = last.swaps + granted.sum(dtype=jnp.int32)
        return _Round(wiring, is_bridge | (partner != NO_LINK), is_bridge, swaps, ~granted.any())

    start = _Round(wiring, wiring.alive, jnp.zeros(capacity, bool), jnp.int32(0), jnp.array(False))
    end = lax.while_loop(lambda last: ~last.is_last, reconnect_nearest, start)
    return end.wiring, end.swaps
