"""Nodes that follow the length and the curvature of a smooth filament."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Outcome
from jaxvortex.base.geometry import dot, ratio, unit
from jaxvortex.filaments.curve import Curve, curve_through
from jaxvortex.operators.base import Operator, Step
from jaxvortex.operators.rewiring import merged, same_circulation
from jaxvortex.operators.split import halved
from jaxvortex.state.segments import Segments

SPARE = 0.7
"""A node is spare if its two segments together are under this share of the length allowed. So a step seldom undoes
what the one before it did."""


class Refine(Operator):
    """Remove nodes where they crowd, and add nodes on the smooth curve where they part or where it bends.

    A loop that is left with under three segments is dropped. A run tallies "nodes_added" and "nodes_removed". All
    parameters are thresholds, with zero gradient, but a new node has the gradient of the curve that it lies on.

    Args:
        min_length: A shorter segment is merged with a neighbour.
        max_length: A longer one is halved. By default it is twice `min_length`, which is also the least.
        angle: In radians. If given, a segment is also halved where the curve turns by more than this along it, as far
            as `min_length` allows, and nodes are removed where it has straightened.
    """

    min_length: Scalar
    max_length: Scalar
    angle: Scalar | None

    acts_on: ClassVar[type] = Segments

    def __init__(
        self, min_length: ArrayLike, max_length: ArrayLike | None = None, *, angle: ArrayLike | None = None
    ) -> None:
        self.min_length = inputs.scalar("min_length", min_length, "positive")
        longest = 2 * self.min_length if max_length is None else max_length
        self.max_length = inputs.scalar("max_length", longest, "positive")
        self.angle = None if angle is None else inputs.scalar("angle", angle, "positive")
        if not inputs.is_traced(self) and np.asarray(self.max_length) < 1.999 * np.asarray(self.min_length):
            raise ValueError(
                f"max_length is {self.max_length:g}, so a halved segment would be merged again at once. Give twice "
                f"min_length or more: {2 * float(self.min_length):g}."
            )

    def apply(self, state: Segments, step: Step) -> Outcome:
        least, fixed = lax.stop_gradient((self.min_length, state))
        spare = None if self.angle is None else SPARE * self._longest(curve_through(fixed))

        def urgency(segments: Segments) -> Array:
            """The priority of a merge: the shortest result first. Round-off makes no choice between equal ones."""
            own, after = segments.length, segments.next
            both, goes = own + own[after], jnp.minimum(own, own[after]) < least
            if spare is not None:
                goes |= both < jnp.minimum(spare, spare[after])
            goes &= segments.linked & same_circulation(segments.circulation, segments.circulation[after])
            return jnp.where(goes, 1 / (1 + jnp.round(both / least * 257.3)), 0)

        coarse, removed = merged(state, urgency, step.flow.domain)
        fine = halved(coarse, self._longest(curve := curve_through(coarse)), step.flow.domain, curve)
        tallies = {"nodes_added": fine.state.count - coarse.count, "nodes_removed": removed}
        return Outcome(fine.state, fine.demands, tallies)

    def _longest(self, curve: Curve) -> Array:
        if self.angle is None:
            return self.max_length
        curvature = dot(curve.turning, unit(curve.turning))
        allowed = ratio(self.angle, jnp.maximum(curvature, curve.at_tops(curvature)), otherwise=np.inf)
        return lax.stop_gradient(jnp.clip(allowed, 2 * self.min_length, self.max_length))
