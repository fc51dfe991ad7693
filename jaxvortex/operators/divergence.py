"""The projection of vortons on a lattice onto a field without divergence."""

from typing import ClassVar

from jaxtyping import ArrayLike, Scalar

from jaxvortex.flow.flow import Flow, require_finite_vorticity
from jaxvortex.flow.induction import induced
from jaxvortex.flow.laws import closing_law
from jaxvortex.operators.base import Step
from jaxvortex.operators.scheduled import Scheduled
from jaxvortex.state import inputs
from jaxvortex.state.demands import Outcome
from jaxvortex.state.elements import Elements
from jaxvortex.state.vortons import Vortons

OVERLAP = 0.7
"""The least σ/h. With thinner cores the change would overshoot."""


class RemoveDivergence(Scheduled):
    """Take the gradient part out of the strengths: a ← a + h³ ∇(∇·ψ), where ψ is the vector potential.

    That part induces no velocity, but it is stretched like the rest, and so spoils a long run. It is seen through the
    core, so of each wave the fraction `core.transform(k, σ)` goes: use a Gaussian of high order. It costs one sum, and
    belongs after `Remesh`. In free space, the part of the gradient that lies beyond the vortons is lost.

    Args:
        spacing: h, such that each vorton stands for the volume h³.
        every: The number of steps from one time to the next.
    """

    spacing: Scalar

    acts_on: ClassVar[type] = Vortons

    def __init__(self, spacing: ArrayLike, *, every: int = 1) -> None:
        self.spacing = inputs.scalar("spacing", spacing, "positive")
        self.every = inputs.whole_number("every", every, 1)

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        require_finite_vorticity("RemoveDivergence", state, flow)
        if (radii := state.known_radii()) is None or not len(radii) or inputs.is_traced(self.spacing):
            return
        if radii.min() < 0.999 * (least := OVERLAP * float(self.spacing)):
            raise ValueError(
                f"state has a core_radius of {radii.min():.3g}, too small to overlap at this spacing, so "
                f"RemoveDivergence would overshoot. Give at least {least:.3g}."
            )

    def act(self, state: Vortons, step: Step) -> Outcome:
        (closing,), demands = induced(closing_law, (3,), state, step.flow)
        change = closing * self.spacing * self.spacing * self.spacing
        return Outcome(state.replace(strength=state.masked(state.strength + change)), demands)
