"""What segments need as they stretch: splitting once they are too long, and cores that thin."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import MOST_ROWS, rows_at, rows_needed
from jaxvortex.base.demands import Demand, Outcome
from jaxvortex.base.geometry import ratio
from jaxvortex.flow.domains import Domain
from jaxvortex.jax_tools import save_for_backward
from jaxvortex.operators.base import Operator, Step
from jaxvortex.state.segments import NO_LINK, Segments


class Split(Operator):
    """Halve every segment longer than `max_length`, again and again until none is.

    The pieces stay linked and in order, and keep their parent's circulation, core radius and stretch. Which segments
    split is a discrete choice, so the gradient with respect to `max_length` is zero. With `cores.Thin` the new
    nodes lie on the smooth curve; `Refine` removes nodes too.
    """

    max_length: Scalar

    acts_on: ClassVar[type] = Segments

    def __init__(self, max_length: ArrayLike) -> None:
        self.max_length = inputs.scalar("max_length", max_length, "positive", infinite=True)

    def apply(self, state: Segments, step: Step) -> Outcome:
        return halved(state, self.max_length, step.flow.domain, step.flow.discretisation.curve(state))


def halved(state: Segments, longest: Array, domain: Domain, curve: Any) -> Outcome:
    """Halve segments until no piece is longer than `longest`. New nodes lie on the curve, or for None on the chords."""
    # Repeated halving ends at the first power of two that is no less than length / longest.
    excess = jnp.ceil(lax.stop_gradient(state.length / longest))
    at_least = jnp.clip(jnp.nan_to_num(excess), 1, MOST_ROWS).astype(jnp.int32)
    pieces = state.masked(1 << (32 - lax.clz(at_least - 1)))
    needed = save_for_backward(rows_needed(pieces))

    slot = jnp.arange(state.capacity, dtype=jnp.int32)
    first = save_for_backward(jnp.cumsum(pieces, dtype=jnp.int32) - pieces)
    starts_here = jnp.zeros_like(slot).at[state.masked(first, state.capacity)].set(1, mode="drop")
    parent = save_for_backward(jnp.maximum(jnp.cumsum(starts_here, dtype=jnp.int32) - 1, 0))
    rows = {name: rows_at(array, parent) for name, array in state.rows().items()}

    place, siblings = slot - rows_at(first, parent), rows_at(pieces, parent)
    share, is_last = 1 / jnp.maximum(siblings, 1).astype(state.dtype), place == siblings - 1
    along = (place.astype(state.dtype) * share)[:, None]
    base = rows["base"] + along * (rows["top"] - rows["base"]) if curve is None else curve.at(along, slots=parent)[:, 0]
    rows |= {
        "base": base,
        "top": jnp.where(is_last[:, None], rows["top"], jnp.roll(base, -1, axis=0)),
        "next": jnp.where(is_last, jnp.where(rows["next"] == NO_LINK, NO_LINK, first[rows["next"]]), slot + 1),
        "rest_length": rows["rest_length"] * share,
        "core_length": rows["core_length"] * share,
    }
    demand = Demand("splitting", "segments", needed, state.capacity)
    # A chord between two points of the fluid may cut through a body.
    return Outcome(domain.confined(state.repacked(rows, jnp.minimum(needed, state.capacity))), (demand,))


class ConserveVolume(Operator):
    """Adjust each segment's core radius σ so that σ² × length stays constant (Chorin 1990).

    It may come before or after `Split`, and belongs before `RemoveHairpins`, which goes by the radii.
    """

    acts_on: ClassVar[type] = Segments

    def apply(self, state: Segments, step: Step) -> Segments:
        # A segment of no length keeps its radius, and the length to compare with once it has one again.
        length = jnp.where(state.length > 0, state.length, state.core_length)
        thinning = ratio(jnp.where(state.core_length > 0, state.core_length, length), length, otherwise=1)
        return state.replace(core_radius=state.core_radius * jnp.sqrt(state.masked(thinning, 1)), core_length=length)
