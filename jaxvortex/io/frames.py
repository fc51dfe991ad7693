"""The states to export, one at a time and each with its time, however they were given."""

import itertools
from collections.abc import Iterable, Iterator, Sized
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxvortex.base import inputs
from jaxvortex.state.base import Drawable

States = Drawable | Iterable[Drawable]

_ACCEPTED = "Give a state, a list of states, or the .observed of a run with observe=lambda state: state."


def timed_frames(states: States, times: inputs.Numbers | None) -> Iterator[tuple[float, Any]]:
    """Yield each time with its state in NumPy arrays, without the entries that only pad the result of a run."""
    frames, total = _one_by_one(states)
    times = getattr(states, "times", None) if times is None else times
    schedule: Iterator[float | None] = map(float, itertools.count())
    if times is not None:
        given = _checked_times(times)
        if total is not None and total != len(given):
            raise ValueError(f"times has {len(given):,} entries, but there are {total:,} states. Give one for each.")
        schedule = iter(given)

    first_kind, seen = None, 0
    for state in frames:
        kind = _checked_kind(state, f"states[{seen}]")
        first_kind = first_kind or kind
        if kind != first_kind:
            raise TypeError(
                f"states[{seen}] is {kind}, but states[0] is {first_kind}. Write each kind to its own file."
            )
        try:
            time = next(schedule)
        except StopIteration:
            raise ValueError(f"times has {seen:,} entries, but there are more states. Give one for each.") from None
        seen += 1
        if time is not None:
            yield time, jax.device_get(state)
    if not seen:
        raise ValueError("states is empty. Give at least one state.")
    if times is not None and seen < len(given):
        raise ValueError(f"times has {len(given):,} entries, but there are {seen:,} states. Give one for each.")


def _one_by_one(states: Any) -> tuple[Iterable[Any], int | None]:
    """The states, and their number if it is known beforehand."""
    if not isinstance(states, Drawable):
        if not isinstance(states, Iterable) or isinstance(states, str | np.ndarray | jax.Array):
            raise TypeError(f"states is of type {type(states).__name__}. {_ACCEPTED}")
        return states, len(states) if isinstance(states, Sized) else None
    _require_untraced(states, "states")
    shape = np.shape(states.elements.count)
    if len(shape) > 1:
        raise ValueError(f"states is a stack of shape {shape}. Pick one run of the ensemble with states.frame(i).")
    if not shape:
        return [states], 1
    stack = jax.device_get(states)
    return (jax.tree.map(itemgetter(i), stack) for i in range(shape[0])), shape[0]


def _checked_kind(state: Any, name: str) -> str:
    if not isinstance(state, Drawable):
        raise TypeError(f"{name} is of type {type(state).__name__}. {_ACCEPTED}")
    _require_untraced(state, name)
    if np.ndim(state.elements.count):
        raise ValueError(f"{name} is itself a stack. Give that stack alone, or pick a state with .frame(i).")
    return f"{type(state).__name__} in {state.elements.dtype}"


def _require_untraced(state: Drawable, name: str) -> None:
    if inputs.is_traced(state):
        raise TypeError(f"{name} is being traced, so it has no values to write. Export outside jit, grad and vmap.")


def _checked_times(times: Any) -> list[float | None]:
    """The times, with None for those at the end that repeat, or that are NaN because a run failed before them."""
    try:
        values = np.atleast_1d(np.asarray(times, np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"times is of type {type(times).__name__}. Give numbers, such as result.times.") from None
    if values.ndim != 1:
        raise ValueError(f"times has shape {values.shape}. Give one number for each state.")
    end = len(values)
    while end > 1 and (np.isnan(values[end - 1]) or values[end - 1] == values[end - 2]):
        end -= 1
    kept = values[:end]
    for i in np.flatnonzero(~np.isfinite(kept))[:1]:
        raise ValueError(f"times[{i}] is {kept[i]}. Give finite numbers.")
    for i in np.flatnonzero(np.diff(kept) <= 0)[:1]:
        raise ValueError(
            f"times[{i + 1}] is {kept[i + 1]:g}, after {kept[i]:g}. Give times that increase, or none to count steps."
        )
    return [*kept.tolist(), *[None] * (len(values) - end)]
