"""`Emit`: new elements in the course of a run."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxvortex.base import inputs
from jaxvortex.base.demands import Condition, Demand, Outcome
from jaxvortex.base.functions import UserFunction, takes
from jaxvortex.jax_tools import replaced
from jaxvortex.operators.base import Operator, Step, StepFunction
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments
from jaxvortex.state.shapes import join


class Emit(Operator):
    """Add elements after each step, as the lip of a nozzle does. The run tallies their number as `emitted`.

    Args:
        source: A JAX function of the state and the `Step`, which returns the elements to add. They must be of the
            state's kind. Make their strength proportional to `step.dt`, since a run may shorten a step. To add fewer
            or none in some steps, use their `select`. Any arrays that the function holds get gradients.
    """

    source: UserFunction | StepFunction

    def __init__(self, source: Callable[[Any, Step], Elements]) -> None:
        if not callable(source) or not takes(source, 2):
            raise TypeError(
                "source must be a function of the state and the step, as in lambda state, step: jv.vorton_ring(...)."
            )
        self.source = UserFunction(source)

    @property
    def _has_user_code(self) -> bool:
        return isinstance(self.source, UserFunction)

    def _read(self, state: Elements, step: Step) -> Operator:
        if super()._has_user_code:
            return super()._read(state, step)
        return replaced(self, source=StepFunction(self._emitted, state, step))

    def _emitted(self, state: Elements, step: Step) -> Elements:
        if isinstance(self.source, StepFunction):
            return self.source(state, step)
        new = self.source.in_precision(state.dtype)(state, step)
        if type(new) is not type(state):
            conversion = ", as by jv.to_vortons" if isinstance(new, Elements) else ""
            raise TypeError(
                f"the source of Emit returned {type(new).__name__}, but the state is {type(state).__name__}. Return "
                f"elements of the state's kind{conversion}."
            )
        return inputs.cast_floats(new, state.dtype)

    def apply(self, state: Elements, step: Step) -> Outcome:
        new = self._emitted(state, step)
        both, needed = join(state, new), state.count + new.count
        is_outside = new.active & ~jnp.stack([step.flow.domain.holds(x) for x in new.coordinates.points]).all(axis=0)
        demands: tuple[Demand, ...] = (
            Condition.fails_if(is_outside.any(), "Emit put elements outside the fluid", "Move them into it"),
            Demand("Emit", type(state).__name__.lower(), needed, state.capacity),
        )
        if step.flow.discretisation.needs_closed_loops and isinstance(new, Segments):
            is_open = (new.active & ~new.linked).any()
            demands += (Condition.fails_if(is_open, "Emit added an open filament", "Give closed ones for cores.Thin"),)
        fitted = both.compacted(both.active & (jnp.arange(both.capacity) < state.capacity), state.capacity)
        return Outcome(fitted, demands, {"emitted": new.count})
