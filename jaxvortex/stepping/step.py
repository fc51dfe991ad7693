"""One step: choose dt, integrate, apply the operators, and keep the result only if it is sound."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxvortex.base.demands import Demand, Outcome
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.motion import motion_of
from jaxvortex.jax_tools import Module, save_for_backward
from jaxvortex.operators.base import Cycle, Operator
from jaxvortex.state.base import Measure, State
from jaxvortex.stepping.adaptive import Adaptive, first_try, searched, with_derivative_of
from jaxvortex.stepping.controls import FixedStep, StepControl
from jaxvortex.stepping.error import PROBES, Assessment, assessed, measures_between_steps, measures_of, part_names
from jaxvortex.stepping.integrators import Integrator, Interval
from jaxvortex.stepping.operating import finiteness, map_buffers, operate
from jaxvortex.stepping.resolution import ResolutionRecord
from jaxvortex.summation.devices import agreed


class Origin(NamedTuple):
    """The number and the end of the last shortened step, from which whole steps are counted."""

    steps: Int[Array, ""]
    time: Scalar


class Memory(NamedTuple):
    """What a step hands to the next, beside the state. All is zero at the start, and None where a run has no need."""

    lag: Scalar | None
    """What round-off has kept from the clock, when the steps vary."""
    proposal: Scalar | None
    """The step that `Adaptive` will try next."""
    cycles: Float[Array, " cycles"] | None
    """For each of the scheme's cycles, the time since its operators acted."""
    drift: Float[Array, "parts probes 3"]
    """What round-off has kept from some rows of each part of the state."""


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
    memory: Memory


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
    cycles: tuple[int, ...] = eqx.field(static=True, default=())
    """The `every` of each operator that catches up on the time that has passed."""
    is_driven: bool = eqx.field(static=True, default=False)
    """Whether the flow or an operator may hold a surprise that a long step would pass over."""

    def clock(self, time: Scalar) -> Scalar:
        """What backgrounds, operators, wings and `observe` read at a time of the run."""
        return time if self.state_time_offset is None else time + self.state_time_offset

    def before_any_step(self, state: State) -> Progress:
        """The run at its start, without the demands and tallies, whose form only the trace of a step can tell."""
        time, steps, parts = self.start_time, jnp.int32(0), part_names(state)
        state, zero = state.at_time(self.clock(time)), jnp.zeros_like(time)
        memory = Memory(
            None if isinstance(self.control, FixedStep) else zero,
            zero if isinstance(self.control, Adaptive) else None,
            jnp.zeros(len(self.cycles), zero.dtype) if self.cycles else None,
            jnp.zeros((len(parts), PROBES, 3), zero.dtype),
        )
        measures = self.measures(state, time, zero, memory.drift[:, 0, 0], memory.drift)
        worst = ResolutionRecord.none(zero.dtype, measures, self.integrator.estimate is not None)
        return Progress(state, time, steps, Origin(steps, time), finiteness(state), (), {}, worst, memory)

    def measures(self, state: State, time: Scalar, dt: Scalar, errors: Array | None, drift: Array) -> list[Measure]:
        """All that a step from this state is held to, beside the record's own strain and rotation."""
        state, flow, operators, dt = _without_derivative((state, self.flow.at(self.clock(time)), self.operators, dt))
        gaps = flow.discretisation.watched(state.elements, flow).values()
        between = measures_between_steps(state, flow, operators, dt)
        return [*measures_of(state, errors, drift, self.integrator.estimate), *between, *gaps]

    def start(self, state: State) -> Progress:
        bare = self.before_any_step(state)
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

    def advance(self, before: Progress, is_due: Bool[Array, ""] | bool = True) -> Progress:
        """The run one step later, or unchanged if it has ended or no step is due."""
        # Under vmap a member that has ended is still stepped, and with no elements that costs nothing.
        running = self.is_running(before) & is_due
        state = map_buffers(lambda buffer: buffer.replace(count=jnp.where(running, buffer.count, 0)), before.state)
        tried = _attempt(self, dataclasses.replace(before, state=state, demands=(), tallies={}))
        tried = dataclasses.replace(tried, tallies=jax.tree.map(jnp.add, before.tallies, tried.tallies))
        status, demands = _where(running, (tried.status, tried.demands), (before.status, before.demands))
        after = _where(save_for_backward(running & (tried.status == 0)), tried, before)
        return dataclasses.replace(after, status=status, demands=demands)


class Trial(NamedTuple):
    """A step up to the operators."""

    moved: State
    interval: Interval
    demands: tuple[Demand, ...]
    assessment: Assessment
    proposal: Scalar | None = None
    tallies: dict[str, Array] | None = None


@eqx.filter_jit
def _attempt(scheme: Scheme, before: Progress) -> Progress:
    """What comes of the next step, sound or not, with the tallies of that step alone."""
    state, start, number, memory = before.state, before.time, before.steps + 1, before.memory
    moved, interval, demands, (errors, lost), proposal, tallies = integrated(scheme, before)
    by_the_clock = interval._replace(end=scheme.clock(interval.end))
    demands += scheme.flow.at(by_the_clock.end).conditions(moved.elements)
    after = Outcome(moved.at_time(by_the_clock.end), demands)

    elapsed, cycles = memory.cycles, {}
    if elapsed is not None:
        is_due = (number % jnp.array(scheme.cycles, jnp.int32) == 0) | (interval.end >= scheme.stops[-1])
        cycles = dict(zip(scheme.cycles, map(Cycle, elapsed + interval.dt, is_due), strict=True))
        elapsed = jnp.where(is_due, 0, elapsed + interval.dt)
    outcome, status = operate(state, after, scheme.flow, scheme.operators, scheme.key, number, by_the_clock, cycles)

    lag = None if memory.lag is None else lax.stop_gradient((interval.dt + memory.lag) - (interval.end - start))
    memory = Memory(lag, proposal, elapsed, memory.drift + lost)
    origin = _where(interval.end >= scheme.stop_after(start), Origin(number, interval.end), before.origin)
    measures = scheme.measures(state, start, interval.dt, errors, memory.drift)
    error = None if errors is None else errors.max()
    worst = before.worst.after(state.elements, moved.elements, number, measures, error)
    tallies = outcome.tallies | (tallies or {})
    return Progress(outcome.state, interval.end, number, origin, status, outcome.demands, tallies, worst, memory)


def integrated(scheme: Scheme, before: Progress) -> Trial:
    if not isinstance(scheme.control, Adaptive):
        return _trial(scheme, before, None)
    # Reverse mode cannot follow the search. So a derivative goes through the step that was found, once more.
    fixed_scheme, fixed = _without_derivative((scheme, before))
    control, gone = fixed_scheme.control, fixed.time - fixed_scheme.start_time
    flow = fixed_scheme.flow.at(fixed_scheme.clock(fixed.time))
    span = fixed_scheme.stops[-1] - fixed_scheme.start_time if scheme.is_driven else None
    first = first_try(control, fixed.state, flow, fixed_scheme.operators, fixed.memory.proposal, span)
    found, conditions = searched(control, scheme.integrator, partial(_trial, fixed_scheme, fixed), first, gone)
    trial, again = found.trial, _trial(scheme, before, save_for_backward(found.allowed))
    moved, interval = with_derivative_of(trial[:2], again[:2])
    tallies = {"retries": found.tries - 1}
    return Trial(moved, interval, trial.demands + conditions, trial.assessment, found.proposal, tallies)


@eqx.filter_jit
def _trial(scheme: Scheme, before: Progress, given: Scalar | None) -> Trial:
    """One integration over the step that is given, or else that the control allows, or up to the next stop."""
    state, start, number, lag = before.state, before.time, before.steps + 1, before.memory.lag
    control, stop = scheme.control.restarted(*before.origin), scheme.stop_after(start)
    of_elements = motion_of(state.elements, scheme.flow)
    motion = state.motion(of_elements, scheme.flow)
    limiters = state.step_limiters(scheme.flow.at(scheme.clock(start))) if given is None else None

    def choose(slope: Any) -> Interval:
        allowed = control.step_size(state.elements, motion.rates(slope)) if given is None else given
        if limiters is not None:
            allowed = jnp.minimum(allowed, control.step_size(*limiters.value))
        unlimited = jnp.isposinf(allowed)
        dt = jnp.where(unlimited, 0, allowed)
        # A step that ends within round-off of the stop lands on it, so that no sliver of a step follows.
        round_off = 4 * float(jnp.finfo(dt.dtype).eps) * jnp.maximum(jnp.abs(stop), -scheme.start_time)
        end, rest = control.time_after(number, start, dt if lag is None else dt + lag), stop - start
        if lag is not None:
            round_off, rest = jnp.minimum(round_off, dt / 8), rest - lag
        lands = (unlimited | (end >= stop - round_off)) & (stop < jnp.inf)
        return Interval(jnp.where(lands, rest, dt), jnp.where(lands, stop, end))

    advance = scheme.integrator.advance(motion, scheme.clock(start), choose)
    demands = (() if limiters is None else limiters.demands) + advance.demands
    watched = _without_derivative((state, scheme.flow.at(scheme.clock(start)), of_elements, motion, advance))
    trial = Trial(motion.state_at(advance.y), advance.interval, demands, lax.stop_gradient(assessed(*watched)))
    return agreed(scheme.flow.summation.devices, trial)


def _without_derivative(tree: Any) -> Any:
    """An array that stands in several places stays one, as `assessed` knows the parts of a state by that."""
    stopped = {id(leaf): lax.stop_gradient(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)}
    return jax.tree.map(lambda leaf: stopped.get(id(leaf), leaf), tree)


def _where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
