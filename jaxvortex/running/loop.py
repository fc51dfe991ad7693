"""`run` itself."""

import dataclasses
from collections.abc import Iterator, Sequence
from time import monotonic
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxvortex.base import inputs
from jaxvortex.base.demands import first_unmet, shortage
from jaxvortex.base.status import CapacityError, Status
from jaxvortex.flow.flow import Flow
from jaxvortex.io.atomic import AnyPath
from jaxvortex.jax_tools import Packed
from jaxvortex.operators.base import Operator
from jaxvortex.running.growth import enlarged, next_capacity
from jaxvortex.running.history import History
from jaxvortex.running.settings import described
from jaxvortex.running.storage import Storage
from jaxvortex.running.watching import progress_bar, stop_requests
from jaxvortex.state.base import State
from jaxvortex.stepping.arguments import Times, checked_observing, checked_scheme
from jaxvortex.stepping.chunks import MOST_STEPS, MOST_TIMES, Stepper
from jaxvortex.stepping.controls import StepControl
from jaxvortex.stepping.integrators import RK4, Integrator
from jaxvortex.stepping.result import Result, unless_failed
from jaxvortex.stepping.step import Observe, Progress, Scheme

CHUNK_SECONDS = 0.25
"""How long the host should wait for a chunk: briefly enough to answer Ctrl-C, and long enough to cost nothing."""


def run(
    state: State,
    flow: Flow,
    *,
    dt: ArrayLike | StepControl,
    steps: int,
    start: ArrayLike | None = None,
    until: ArrayLike | None = None,
    integrator: Integrator = RK4(),
    operators: Sequence[Operator] = (),
    observe: Observe | None = None,
    save_every: int = 1,
    observe_at: inputs.Numbers | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    progress: bool | None = None,
    max_capacity: int = 2**22,
    checkpoint: AnyPath | None = None,
    checkpoint_seconds: float = 60,
    snapshots: AnyPath | None = None,
) -> Result:
    """`simulate` for long runs: it shows progress, enlarges full buffers, and can be stopped and resumed.

    `run` is a loop on the host, so it cannot be differentiated or compiled. The result has rows for the steps taken
    alone, so `steps` may be a very large bound. For the other arguments, see `simulate`.

    Args:
        progress: Whether to show a bar. By default it is shown in a terminal and in a notebook.
        max_capacity: The most slots that a buffer may grow to.
        checkpoint: A file to save to at intervals, at the end, and on Ctrl-C or SIGTERM. If it exists, the run goes
            on from it. Only `steps`, `until` and capacities may differ from the first call's.
        checkpoint_seconds: The interval.
        snapshots: A directory that gets the state whenever it is observed. `load_snapshots` reads it.
    """
    scheme, times = checked_scheme(state, flow, dt, start, until, integrator, operators, key, observe_at)
    steps, save_every = checked_observing(observe, steps, save_every, times)
    if inputs.is_traced((state, scheme, times)):
        raise TypeError("run is a loop on the host, so it cannot be under jit, vmap or grad. Use jv.simulate there.")
    max_capacity = inputs.whole_number("max_capacity", max_capacity, 1)
    interval = float(inputs.scalar("checkpoint_seconds", checkpoint_seconds, "non-negative", infinite=True))
    steps, stepper = min(steps, MOST_STEPS), Stepper(scheme, observe, save_every)

    first = stepper.started(state)[0].unpacked()
    history = History(*_rows_at(first, stepper))
    physics = {"key": key, "dt": scheme.control, "integrator": integrator, "operators": scheme.operators}
    looking = {"observe": ", ".join(history.names) if observe else None, "save_every": save_every, "observe_at": times}
    settings = described(state, scheme.flow.at(first.time), **physics, **looking) if checkpoint else {}
    storage = Storage(checkpoint, snapshots, settings, flow.summation.devices)
    end_time = float(np.asarray(scheme.stops)[-1])
    now = storage.begin(first, history, steps, end_time)
    now = _restarted(now, now.state, scheme)

    with (
        stop_requests(is_heeded=checkpoint is not None) as stop,
        progress_bar(progress, now, steps, (float(first.time), end_time)) as show,
    ):
        stride, saved_at, has_warned = 1, monotonic(), now.worst.warn()
        while not stop and int(now.status) == 0 and int(now.steps) < steps and float(now.time) < end_time:
            taken, began = int(now.steps), monotonic()
            chunk = stepper.advanced(Packed.of(now), min(taken + stride, steps), rows=1 if snapshots else MOST_TIMES)
            now, due = chunk.end.unpacked(), chunk.awaited().due
            history.add(stepper.observed(chunk, due))
            stride = _next_stride(stride, int(now.steps) - taken, monotonic() - began)
            if due:
                storage.snapshot(now)
            if int(now.status) == Status.FULL:
                now, scheme = _grown(now, scheme, max_capacity)
                stepper = Stepper(scheme, observe, save_every)
            if monotonic() - saved_at >= interval:
                storage.save(now, history)
                saved_at = monotonic()
            has_warned = has_warned or now.worst.warn()
            show(now)
        storage.save(now, history)
    if not stop:  # A signal may have reached this process alone.
        storage.meet()

    result = _result(now, scheme, history, stepper, times, steps)
    if throw and int(result.status) == Status.FULL:
        error = CapacityError(
            f"{shortage(result.demands, f' at step {int(now.steps) + 1:,} (from t = {float(now.time):.6g})')}, and "
            f"max_capacity is {max_capacity:,}. Raise it if there is the memory. The error's .result.final is the last "
            "good state."
        )
        error.result = result
        raise error
    return unless_failed(result) if throw else result


def _rows_at(now: Progress, stepper: Stepper) -> Iterator[Any]:
    return stepper.observed(stepper.advanced(Packed.of(now), 0, first=True), 1)


def _next_stride(stride: int, taken: int, seconds: float) -> int:
    if jax.process_count() > 1:  # All must make the same calls, whatever their clocks say.
        return 1
    return int(np.clip(CHUNK_SECONDS * taken / max(seconds, 1e-9), 1, 8 * stride))


def _restarted(now: Progress, state: State, scheme: Scheme) -> Progress:
    """The run at the same step with other buffers, whose demands are of another form."""
    fresh = Stepper(scheme, None, 1).started(state)[0].unpacked()
    return dataclasses.replace(now, state=state, status=fresh.status, demands=fresh.demands)


def _grown(now: Progress, scheme: Scheme, max_capacity: int) -> tuple[Progress, Scheme]:
    """The run with room to try the failed step again, or unchanged if it may not have that room."""
    demand = first_unmet(now.demands)
    if (capacity := next_capacity(demand, max_capacity)) is None:
        return now, scheme
    state, scheme = enlarged(now.state, scheme, demand, capacity)
    larger = _restarted(now, state, scheme)
    if [d.capacity for d in larger.demands] == [d.capacity for d in now.demands]:
        raise CapacityError(
            f"{shortage(now.demands)}, and a larger state does not change that. Give that operator more room."
        )
    return larger, scheme


def _result(
    end: Progress, scheme: Scheme, history: History, stepper: Stepper, times: Times | None, steps: int
) -> Result:
    end_time = float(np.asarray(scheme.stops)[-1])
    if times is None and int(end.steps) < steps and int(end.steps) % stepper.save_every:
        history.add(_rows_at(end, stepper))
    arrays = history.arrays() if times is None else history.at(np.asarray(times))
    times, observed = jax.tree.unflatten(history.structure, jax.device_put(arrays))
    is_cut_short = int(end.steps) >= steps and int(end.status) == 0 and float(end.time) < end_time < np.inf
    status = jax.device_put(np.int32(Status.STEP_LIMIT)) if is_cut_short else end.status
    return Result(end.state, end.time, end.steps, times, observed, status, end.tallies, end.demands, end.worst)
