"""Pedrizzetti's relaxation of vortons."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Outcome
from jaxvortex.base.geometry import dot, unit
from jaxvortex.flow.flow import Flow, require_finite_vorticity
from jaxvortex.flow.induction import induced
from jaxvortex.flow.laws import curl_law
from jaxvortex.operators.base import Step
from jaxvortex.operators.scheduled import Scheduled
from jaxvortex.state.elements import Elements
from jaxvortex.state.vortons import Vortons


class Relax(Scheduled):
    """Turn each strength towards the vorticity ω = curl u at its vorton: a ← (1 − f) a + f |a| ω/|ω|.

    Strengths drift out of line with ω. That gives their field a divergence, and makes a long run blow up.
    Relaxation delays that, but keeps neither the total strength nor the impulse.

    Args:
        fraction: f, from 0 to 1, each time that it is applied.
        keep_magnitude: Whether to restore |a|, which otherwise shrinks as it turns.
        every: The number of steps from one relaxation to the next.
    """

    fraction: Scalar
    keep_magnitude: bool = eqx.field(static=True)

    acts_on: ClassVar[type] = Vortons

    def __init__(self, fraction: ArrayLike = 0.3, *, keep_magnitude: bool = False, every: int = 1) -> None:
        self.fraction = inputs.scalar("fraction", fraction, "non-negative")
        if not inputs.is_traced(self.fraction) and np.asarray(self.fraction) > 1:
            raise ValueError(
                f"fraction is {self.fraction:g}, which turns strengths past the vorticity. Give at most 1."
            )
        self.keep_magnitude = bool(keep_magnitude)
        self.every = inputs.whole_number("every", every, 1)

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        require_finite_vorticity("Relax", state, flow)

    def act(self, state: Vortons, step: Step) -> Outcome:
        (vorticity,), demands = induced(curl_law, (3,), state, step.flow.induction)
        strength = state.masked(state.strength)
        own, wanted = unit(strength), unit(vorticity)
        turned = own + self.fraction * (_unless_zero(wanted, own) - own)
        direction = _unless_zero(unit(turned), own) if self.keep_magnitude else turned
        # |a| has no derivative at a = 0. There the linear part alone carries the gradient, as in a central difference.
        linear = (
            strength if self.keep_magnitude else strength - self.fraction * jnp.where(_is_zero(wanted), 0, strength)
        )
        relaxed = jnp.where(_is_zero(strength), linear, dot(strength, own)[:, None] * direction)
        return Outcome(state.replace(strength=relaxed), demands)


def _is_zero(vectors: Array) -> Array:
    return (vectors == 0).all(axis=1, keepdims=True)


def _unless_zero(vectors: Array, otherwise: Array) -> Array:
    return jnp.where(_is_zero(vectors), otherwise, vectors)
