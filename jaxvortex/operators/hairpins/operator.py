"""`RemoveHairpins`: its parameters, and the way from a state to the search's pool and back."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Demand, Outcome
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import save_for_backward
from jaxvortex.operators.base import Operator, Step
from jaxvortex.operators.hairpins.partners import Criteria
from jaxvortex.operators.hairpins.pieces import Pieces
from jaxvortex.operators.hairpins.replay import differentiable_pieces
from jaxvortex.operators.hairpins.search import find_hairpins
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments

# The pool also holds the pieces that are paired again within the step, so it is larger than the buffer.
POOL_FACTOR, POOL_SLACK = 3, 32


class RemoveHairpins(Operator):
    """Cancel close, opposed segments against each other (Chorin 1990).

    Thinnest first, each much-stretched segment is paired with the nearest opposed one that is at least as fat. Both
    move onto one line, and their circulations add where they overlap. The pieces are unlinked, and may be paired
    again. A run tallies "hairpins_removed" and "length_lost". All parameters are thresholds, with zero gradient.

    Args:
        alpha: Segments with σ² < alpha · reference_radius² are candidates: with `ConserveVolume`, those stretched
            by more than 1/alpha.
        distance: The paper's p, which a pair's distance across the fatter segment must be below.
        reference_radius: The initial core radius.
        beta: Their distance along it must be below beta times the sum of their lengths. At most 0.5.
        min_strength: Any segment with length × |circulation| below this is dropped, paired or not. The default suits
            lengths and circulations of order one: scale it with your units.
    """

    alpha: Scalar
    distance: Scalar
    reference_radius: Scalar
    beta: Scalar
    min_strength: Scalar

    acts_on: ClassVar[type] = Segments

    def __init__(
        self,
        alpha: ArrayLike,
        distance: ArrayLike,
        *,
        reference_radius: ArrayLike,
        beta: ArrayLike = 0.4,
        min_strength: ArrayLike = 1e-3,
    ) -> None:
        self.alpha = inputs.scalar("alpha", alpha, "non-negative")
        self.distance = inputs.scalar("distance", distance, "non-negative")
        self.reference_radius = inputs.scalar("reference_radius", reference_radius, "positive")
        self.beta = inputs.scalar("beta", beta, "positive")
        self.min_strength = inputs.scalar("min_strength", min_strength, "non-negative")
        if not inputs.is_traced(beta) and (given := float(beta)) > 0.5:  # type: ignore[arg-type]
            raise ValueError(f"beta is {given:g}, which pairs segments that do not overlap. Give at most 0.5.")

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        if flow.discretisation.needs_closed_loops:
            raise ValueError(
                f"RemoveHairpins cuts filaments open, but cores.{type(flow.core).__name__} needs them closed. "
                "Use jv.Reconnect."
            )

    def apply(self, state: Segments, step: Step) -> Outcome:
        pooled, domain = state.resize(POOL_FACTOR * state.capacity + POOL_SLACK), step.flow.domain
        originals = Pieces.of(pooled)
        criteria = Criteria(self.alpha * self.reference_radius**2, self.distance, self.beta, self.min_strength)
        fixed = lax.stop_gradient((originals, state.count, criteria, domain))
        pool = save_for_backward(find_hairpins(*fixed, step.flow.summation, state.capacity))
        pieces = differentiable_pieces(pool, originals, domain)
        result = pooled.replace(**pieces._asdict()).compacted(pool.alive, state.capacity)

        # A search that ran out of pool was cut short, so all that is known is that this capacity is too small.
        to_finish = (pool.used > pooled.capacity).astype(jnp.int32) * (state.capacity + 1)
        demands = (
            Demand("hairpin removal's working space", "or more slots", to_finish, state.capacity),
            Demand("hairpin removal", "segments", pool.alive.sum(dtype=jnp.int32), state.capacity),
        )
        tallies = {"hairpins_removed": pool.hairpins, "length_lost": state.length.sum() - result.length.sum()}
        return Outcome(result, demands, tallies)
