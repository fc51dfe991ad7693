"""One step: choose dt, integrate, apply the operators, and keep the result only if it is sound."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxvortex.base.demands import Demand, Outcome
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.motion import motion_of
from jaxvortex.jax_tools import Module, save_for_backward
from jaxvortex.operators.base import Operator
from jaxvortex.state.base import State
from jaxvortex.stepping.controls import StepControl
from jaxvortex.stepping.integrators import Integrator, Interval
from jaxvortex.stepping.operating import finiteness, map_buffers, operate
from jaxvortex.stepping.resolution import ResolutionRecord


class Origin(NamedTuple):
    """The number and the end of the last shortened step, from which whole steps are counted."""

    steps: Int[Array, ""]
    time: Scalar


class Progress(eqx.Module):
    """A run after its last good step. `demands` alone are those of the last step tried."""

    state: Any
    time: Scalar
    steps: Int[Array, ""]
    origin: Origin
    status: Int[Array, ""]
    demands: tuple[Demand, ...]
    tallies: dict[str, Array]
    worst: ResolutionRecord


class Scheme(Module):
    """All that stays the same from one step to the next."""

    flow: Flow
    control: StepControl
    stops: Float[Array, " stops"]
    """The times that steps are shortened to land on, in order. The last ends the run, and may be infinite."""
    integrator: Integrator
    operators: tuple[Operator, ...]
    key: PRNGKeyArray | None
    start_time: Scalar
    state_time_offset: Scalar | None
    """How far a state that keeps a time is ahead of a run that counts from 0, as a run without a start does."""

    def clock(self, time: Scalar) -> Scalar:
        """What backgrounds, operators, wings and `observe` read at a time of the run."""
        return time if self.state_time_offset is None else time + self.state_time_offset

    def start(self, state: State) -> Progress:
        time, steps = self.start_time, jnp.int32(0)
        state = state.at_time(self.clock(time))
        bare = Progress(
            state, time, steps, Origin(steps, time), finiteness(state), (), {}, ResolutionRecord.none(time.dtype)
        )
        shapes = eqx.filter_eval_shape(_attempt, self, bare)
        demands, tallies = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), (shapes.demands, shapes.tallies))
        return dataclasses.replace(bare, demands=demands, tallies=tallies)

    def is_running(self, progress: Progress) -> Bool[Array, ""]:
        return (progress.status == 0) & ~(progress.time >= self.stops[-1])

    def next_stop(self, time: Scalar) -> Int[Array, ""]:
        # A step that lands takes its stop's time to the last bit, so this comparison is free of round-off.
        return (self.stops[:-1] <= time).sum(dtype=jnp.int32)

    def stop_after(self, time: Scalar) -> Scalar:
        return self.stops[0] if len(self.stops) == 1 else self.stops[self.next_stop(time)]

    def advance(self, before: Progress) -> Progress:
        """The run one step later, or unchanged if it has ended."""
        # Under vmap a member that has ended is still stepped, and with no elements that costs nothing.
        running = self.is_running(before)
        state = map_buffers(lambda buffer: buffer.replace(count=jnp.where(running, buffer.count, 0)), before.state)
        tried = _attempt(self, dataclasses.replace(before, state=state, demands=(), tallies={}))
        tried = dataclasses.replace(tried, tallies=jax.tree.map(jnp.add, before.tallies, tried.tallies))
        status, demands = _where(running, (tried.status, tried.demands), (before.status, before.demands))
        after = _where(save_for_backward(running & (tried.status == 0)), tried, before)
        return dataclasses.replace(after, status=status, demands=demands)


@eqx.filter_jit
def _attempt(scheme: Scheme, before: Progress) -> Progress:
    """What comes of the next step, sound or not, with the tallies of that step alone."""
    state, start, number = before.state, before.time, before.steps + 1
    control, stop = scheme.control.restarted(*before.origin), scheme.stop_after(start)
    motion = state.motion(motion_of(state.elements, scheme.flow), scheme.flow)
    limiters = state.step_limiters(scheme.flow.at(scheme.clock(start)))

    def choose(slope: Any) -> Interval:
        allowed = control.step_size(state.elements, motion.rates(slope))
        if limiters is not None:
            allowed = jnp.minimum(allowed, control.step_size(*limiters.value))
        unlimited = jnp.isposinf(allowed)
        dt = jnp.where(unlimited, 0, allowed)
        end = control.time_after(number, start, dt)
        # A step that ends within round-off of the stop lands on it, so that no sliver of a step follows.
        round_off = 4 * float(jnp.finfo(dt.dtype).eps) * jnp.maximum(jnp.abs(stop), -scheme.start_time)
        lands = (unlimited | (end >= stop - round_off)) & (stop < jnp.inf)
        return Interval(jnp.where(lands, stop - start, dt), jnp.where(lands, stop, end))

    y, interval, demands = scheme.integrator.advance(motion, scheme.clock(start), choose)
    by_the_clock = interval._replace(end=scheme.clock(interval.end))
    demands = (() if limiters is None else limiters.demands) + demands
    demands += scheme.flow.at(by_the_clock.end).conditions(start.dtype)
    moved = Outcome(motion.state_at(y).at_time(by_the_clock.end), demands)
    outcome, status = operate(state, moved, scheme.flow, scheme.operators, scheme.key, number, by_the_clock)
    origin = _where(interval.end >= stop, Origin(number, interval.end), before.origin)
    worst = before.worst.after(state.elements, moved.state.elements, number)
    return Progress(outcome.state, interval.end, number, origin, status, outcome.demands, outcome.tallies, worst)


def _where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
