"""The loops of a traced `simulate`, nested so that reverse mode needs memory in proportion to √steps."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxvortex.jax_tools import any_member, rematerialise, require_memory
from jaxvortex.stepping.arguments import Times
from jaxvortex.stepping.reading import observation
from jaxvortex.stepping.result import at_times
from jaxvortex.stepping.step import Progress, Scheme

Body = Callable[[Any, Any], tuple[Any, Any]]

SHORT_RUN = 100
"""Up to this many steps, reverse mode keeps each step's state and sums, and does no sum twice."""


@eqx.filter_jit
def look(scheme: Scheme, observe: Any, state: Any, time: Array) -> PyTree[Array]:
    return observation(observe, state, scheme.flow, scheme.clock(time))


def run_evenly(
    save_every: int, start: Progress, scheme: Scheme, observe: Any, steps: int
) -> tuple[Progress, Times, PyTree[Array]]:
    """The end of the run, and the times and observations at every so many steps."""
    seen = look(scheme, observe, start.state, start.time)
    saves = steps // save_every + 1
    require_room(steps, save_every, None, bytes_in(seen))
    interval = min(save_every, max(steps, 1))
    # A span is a group of intervals between observations or, if those are long, a part of one.
    span = _span(steps)
    intervals_per_group, steps_per_part = max(span // interval, 1), math.ceil(interval / math.ceil(interval / span))
    groups, parts = math.ceil(steps / (interval * intervals_per_group)), math.ceil(interval / steps_per_part)

    def take_interval(carry: tuple[Progress, Any], last_step: Array) -> tuple[tuple[Progress, Any], Any]:
        def take_step(progress: Progress, _: None) -> tuple[Progress, None]:
            return _stepped(scheme, progress, last_step), None

        def take_part(progress: Progress, _: None) -> tuple[Progress, None]:
            return _scan(take_step, progress, None, steps_per_part)

        before, seen = carry
        progress, _ = _scan(take_part, before, None, parts, is_span=True)
        seen = _looked(scheme, observe, progress, progress.steps > before.steps, seen)
        return (progress, seen), (progress.time, seen)

    def take_group(carry: tuple[Progress, Any], last_steps: Array) -> tuple[tuple[Progress, Any], Any]:
        return _scan(take_interval, carry, last_steps, intervals_per_group)

    last_steps = jnp.minimum(jnp.arange(1, groups * intervals_per_group + 1, dtype=jnp.int32) * interval, steps)
    last_steps = last_steps.reshape(groups, intervals_per_group)
    (end, _), saved = _scan(take_group, (start, seen), last_steps, groups, is_span=parts == 1)

    def stack(first: Array, later: Array) -> Array:
        rows = jnp.concatenate([first[None], later.reshape(groups * intervals_per_group, *first.shape)])
        return rows[:saves]

    return end, *jax.tree.map(stack, (start.time, seen), saved)


def run_through(
    times: Times, start: Progress, scheme: Scheme, observe: Any, steps: int
) -> tuple[Progress, Times, PyTree[Array]]:
    """The end of the run, and the times and observations in the order given. They are among the scheme's stops."""

    def take_step(carry: tuple[Progress, Any, Any], _: None) -> tuple[tuple[Progress, Any, Any], None]:
        before, seen, rows = carry
        progress, stop = _stepped(scheme, before, steps), scheme.next_stop(before.time)
        seen = _looked(scheme, observe, progress, progress.origin.steps > before.origin.steps, seen)
        # Each step writes the row of the stop that it heads for, so the one that lands there writes it last.
        rows = jax.tree.map(lambda table, row: lax.dynamic_update_index_in_dim(table, row, stop, 0), rows, seen)
        return (progress, seen, rows), None

    def take_span(carry: Any, _: None) -> tuple[Any, None]:
        return _scan(take_step, carry, None, span)

    span, first = _span(steps), look(scheme, observe, start.state, start.time)
    require_room(steps, 1, times, bytes_in(first))
    rows = jax.tree.map(lambda row: jnp.broadcast_to(row, (len(scheme.stops), *row.shape)), first)
    (end, _, rows), _ = _scan(take_span, (start, first, rows), None, math.ceil(steps / span), is_span=True)

    is_reached = (times >= start.time) & (times <= end.time)
    return end, *at_times(jnp, times, scheme.stops[:-1], (scheme.stops, rows), is_reached)


def require_room(steps: int, save_every: int, times: Times | None, row_bytes: int) -> None:
    request, fix = f"steps is {steps:,} and save_every is {save_every:,}", "Raise save_every or use jv.run"
    saves = steps // save_every + 1
    if times is not None:
        request, fix, saves = "observe_at is long", "Give fewer times", len(times)
    require_memory(f"{request}, so there are {saves:,} observations", 2 * saves * (8 + row_bytes), fix)


def bytes_in(row: PyTree[Any]) -> int:
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in jax.tree.leaves(row))


def _span(steps: int) -> int:
    """Reverse mode keeps the state at every so many steps, and takes those between again, one span at a time."""
    return math.isqrt(steps) + 1 if steps > SHORT_RUN else max(steps, 1)


def _stepped(scheme: Scheme, progress: Progress, last_step: Array | int) -> Progress:
    def step(progress: Progress) -> Progress:
        is_due = any_member(scheme.is_running(progress) & (progress.steps < last_step))
        return lax.cond(is_due, lambda: scheme.advance(progress), lambda: progress)

    return rematerialise(step)(progress)


def _looked(scheme: Scheme, observe: Any, progress: Progress, is_due: Array, seen: Any) -> Any:
    """A new observation if one is due, and otherwise the last."""

    def if_due(state: Any, time: Array, seen: Any) -> Any:
        return lax.cond(any_member(is_due), lambda: look(scheme, observe, state, time), lambda: seen)

    return seen if seen is None else rematerialise(if_due)(progress.state, progress.time, seen)


def _scan(body: Body, carry: Any, xs: Array | None, length: int, *, is_span: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, but no loop for one turn: every level of a nest makes JAX differentiate all that is in it again."""
    if length != 1:
        return lax.scan(jax.checkpoint(body, prevent_cse=False) if is_span else body, carry, xs, length=length)
    carry, y = body(carry, None if xs is None else xs[0])
    return carry, jax.tree.map(lambda row: row[None], y)
