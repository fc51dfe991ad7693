"""`Auto`, which adds to `ChosenSum` a way to ask for its choice."""

from typing import Any

from jaxtyping import Array

from jaxvortex.base import inputs
from jaxvortex.flow.flow import Flow, flow_for
from jaxvortex.flow.induction import build_pair_sum
from jaxvortex.flow.laws import velocity_law
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import State
from jaxvortex.summation import Summation
from jaxvortex.summation.choosing import ChosenSum


class Auto(ChosenSum):
    """The direct sum, the tree or the mesh: whichever should be fastest for the elements of each sum.

    The choice is made as the sum runs, so it follows a state that grows or spreads, under `jit` too. All that the
    capacity and the flow leave possible are compiled. To spare that, give the flow what `choice` returns.

    Args:
        tolerance, capacity, devices: As for `Tree` and `ParticleMesh`.
    """

    def choice(self, state: State, flow: Flow) -> Summation:
        """The `Direct`, `Tree` or `ParticleMesh` that it takes for the state's own motion in the flow."""
        flow = flow_for(state, flow)
        inputs.require_untraced("choice", (state, flow))
        return self.methods[int(_number(self, state.elements, flow))]


@compiled
def _number(auto: Auto, state: Any, flow: Flow) -> Array:
    return auto.number(*build_pair_sum(velocity_law, (2,), flow.quadrature(state), flow.induction)[:3])
