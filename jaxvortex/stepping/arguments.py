"""From the arguments of a run to a `Scheme`, with an error for each mistake."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Condition
from jaxvortex.base.status import warn_caller
from jaxvortex.flow.domains import FreeSpace, Periodic
from jaxvortex.flow.flow import Flow, flow_for
from jaxvortex.operators.base import Operator
from jaxvortex.operators.emit import Emit
from jaxvortex.operators.scheduled import Scheduled
from jaxvortex.state.base import State
from jaxvortex.state.elements import Elements
from jaxvortex.state.gaps import TORN, sides_of
from jaxvortex.state.segments import Segments
from jaxvortex.state.tears import tears
from jaxvortex.stepping.adaptive import Adaptive
from jaxvortex.stepping.controls import FixedStep, StepControl
from jaxvortex.stepping.integrators import Integrator
from jaxvortex.stepping.step import Scheme

Times = Float[Array, " saves"]


def checked_scheme(
    state: State,
    flow: Flow,
    dt: Any,
    start: Any,
    until: Any,
    integrator: Any,
    operators: Any,
    key: Any,
    observe_at: Any,
) -> tuple[Scheme, Times | None]:
    """The scheme, and the times to observe at if they are given."""
    flow_for(state, flow)
    elements, dtype = state.elements, state.elements.dtype
    first = inputs.cast_floats(flow.time, dtype) if start is None else inputs.scalar("start", start, dtype=dtype)
    own_time = state.own_time() if start is None else None
    offset, reading = (None, first) if own_time is None else _state_time_offset(first, own_time)
    state.require_runnable(flow if start is None and offset is None else flow.at(reading), key)
    control = checked_control(dt, state, flow)
    if isinstance(control, FixedStep):
        _require_ticking(first, control.dt)
    require_integrator(integrator, control)
    if not isinstance(operators, Sequence):
        raise TypeError(f"operators is of type {type(operators).__name__}. Give a list, like [jv.Split(0.05)].")
    for i, operator in enumerate(operators):
        inputs.require_instance(f"operators[{i}]", operator, Operator, "jv.ConserveVolume() or your own jv.Operator")
        operator.check(elements, flow, control.dt if isinstance(control, FixedStep) else None)
    for i, operator in enumerate(operators):
        operator.check_other_operators((*operators[:i], *operators[i + 1 :]))
    operators = tuple(operator._beside(tuple(operators)) for operator in operators)
    _require_first_step(control, elements, operators)
    if key is not None:
        inputs.require_key(key)
    until = None if until is None else _not_before(first, "until", inputs.scalar("until", until, dtype=dtype))
    times = None if observe_at is None else _not_before(first, "observe_at", _checked_times(observe_at, until, dtype))
    flow, control, integrator, operators = inputs.cast_floats((flow, control, integrator, tuple(operators)), dtype)
    offset = inputs.cast_floats(offset, dtype)
    cycles = tuple(sorted({o.every for o in operators if isinstance(o, Scheduled) and o._catches_up}))
    has_features = bool(flow.given_fields()) or flow.fixed is not None or hasattr(flow.domain, "surface")
    is_driven = isinstance(control, Adaptive) and (has_features or any(o._has_user_code for o in operators))
    stops = _stops(times, until, dtype)
    return Scheme(flow, control, stops, integrator, operators, key, first, offset, cycles, is_driven), times


def checked_control(dt: Any, state: State, flow: Flow) -> StepControl:
    if isinstance(dt, type):
        inputs.require_instance("dt", dt, StepControl, "jv.Adaptive()")
    if isinstance(dt, StepControl):
        return dt.suited_to(state.active_part(), flow)
    return FixedStep(inputs.scalar("dt", dt, "positive", state.elements.dtype))


def require_integrator(integrator: Any, control: StepControl) -> None:
    inputs.require_instance("integrator", integrator, Integrator, "jv.RK4()")
    if isinstance(control, Adaptive) and integrator.estimate is None:
        raise ValueError(
            f"dt is Adaptive, which goes by an estimate of the error, but {type(integrator).__name__} has none. Leave "
            "the integrator out, or give dt as a number."
        )


def checked_observing(observe: Any, steps: Any, save_every: Any, times: Times | None) -> tuple[int, int]:
    """The number of steps of the run, and the number between observations."""
    if observe is not None and not callable(observe):
        raise TypeError(f"observe is of type {type(observe).__name__}. Give a function of a state, like jv.impulse.")
    steps, save_every = inputs.whole_number("steps", steps, 0), inputs.whole_number("save_every", save_every, 1)
    if times is not None and save_every != 1:
        raise ValueError("observe_at and save_every both say when to observe. Give only one of them.")
    return steps, save_every


def warn_of_unfinished_cycles(scheme: Scheme, steps: int) -> None:
    """A run that ends at a time makes an operator catch up. One that ends by its steps may yet go on."""
    if not scheme.cycles or inputs.is_traced(scheme.stops) or np.asarray(scheme.stops)[-1] < np.inf:
        return
    if (left := max(steps % every for every in scheme.cycles)) > steps / 50:
        warn_caller(
            f"the last {left} of the {steps} steps will not diffuse, since Remesh acts only at multiples of its every. "
            "Give such a multiple as steps, or end the run by until.",
            UserWarning,
        )


def left_unchecked(state: State, scheme: Scheme) -> tuple[bool, ...]:
    """Whether `checked_scheme` had to pass over the times, the places and the links, because they are traced."""
    is_timed = inputs.is_traced((scheme.start_time, scheme.stops))
    domain, elements = scheme.flow.domain, state.elements
    has_walls = domain.has_wall or not isinstance(domain, FreeSpace | Periodic)
    may_be_torn = isinstance(elements, Segments) and not elements.require_whole(sides_of(domain))
    return is_timed, has_walls and inputs.is_traced((state, domain)), may_be_torn


def conditions_at_start(state: State, scheme: Scheme, unchecked: tuple[bool, ...]) -> tuple[Condition, ...]:
    """The checks that were left, as part of the compiled run. A run that breaks one takes no step."""
    arrays, others = eqx.partition((state, scheme), eqx.is_array)
    state, scheme = eqx.combine(lax.stop_gradient(arrays), others)
    found, start = [], scheme.start_time
    if unchecked[0]:
        problem, remedy = "until or observe_at is before the start, or is NaN", "Give times, and not durations"
        found.append(Condition.fails_if(~(scheme.stops >= start).all(), problem, remedy))
    if unchecked[0] and isinstance(scheme.control, FixedStep):
        is_lost = scheme.control.dt < 8 * float(np.finfo(start.dtype).eps) * jnp.abs(start)
        found.append(Condition.fails_if(is_lost, "dt is lost in the round-off of start", "Use float64"))
    if unchecked[1]:
        problem = "the state starts behind a wall or inside a body"
        found.append(Condition.fails_if(state.has_strays(scheme.flow.domain), problem, "Move it into the fluid"))
    if unchecked[2]:
        is_torn = tears(state.elements, sides_of(scheme.flow.domain)).max() > 0
        found.append(Condition.fails_if(is_torn, "a segment is linked to one that does not start at its top", TORN))
    return tuple(found)


@inputs.in_numpy_or_compiled
def _state_time_offset(xp: Any, start: Scalar, own_time: Scalar) -> tuple[Scalar, Scalar]:
    """How far a state's own time is ahead of a run that starts at 0, and the clock's first reading."""
    offset = xp.where(start == 0, own_time, xp.zeros_like(own_time))
    return offset, start + offset


def _require_first_step(control: StepControl, elements: Elements, operators: Sequence[Operator]) -> None:
    goes_by_elements = not isinstance(control, FixedStep | Adaptive) and not inputs.is_traced(elements.count)
    if goes_by_elements and any(isinstance(operator, Emit) for operator in operators) and not int(elements.count):
        raise ValueError(
            "Emit starts from a state without elements, where nothing would limit the first step. Give dt as a "
            "number or as jv.Adaptive(longest=...), or start with some elements."
        )


def _require_ticking(start: Scalar, dt: Scalar) -> None:
    if not inputs.is_traced((start, dt)) and np.asarray(dt) < 8 * np.finfo(dt.dtype).eps * abs(np.asarray(start)):
        raise ValueError(
            f"dt is {float(dt):g}, which {dt.dtype} cannot add to a start of {float(start):g}. Count the time from a "
            "later origin, or use float64."
        )


def _not_before(start: Scalar, name: str, times: Array) -> Array:
    if not inputs.is_traced((start, times)) and (earliest := np.asarray(times).min()) < float(start):
        raise ValueError(
            f"{name} {'holds' if times.ndim else 'is'} {earliest:g}, but the run starts at t = {float(start):g}. "
            "Give times on the run's own clock, and not durations."
        )
    return times


def _checked_times(observe_at: Any, until: Scalar | None, dtype: np.dtype) -> Times:
    times = inputs.numbers("observe_at", observe_at, dtype)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"observe_at has shape {times.shape}. Give a list of one or more times, like [0.1, 0.25].")
    if until is not None and not inputs.is_traced((times, until)) and float(until) < (last := np.asarray(times).max()):
        raise ValueError(
            f"until is {float(until):g}, but observe_at goes on to {last:g}. Leave until out to stop at that last time."
        )
    return times


def _stops(times: Times | None, until: Scalar | None, dtype: np.dtype) -> Array:
    xp = inputs.namespace(times, until)
    if times is None:
        return xp.asarray([np.inf if until is None else until], dtype)
    ordered = xp.sort(xp.asarray(times))
    last = ordered[-1] if until is None else xp.where(xp.asarray(until) > ordered[-1], until, ordered[-1])
    return xp.append(ordered, last)
