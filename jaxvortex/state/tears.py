"""The guard of the measurements against torn filaments, for their values and their derivatives."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvortex.base import inputs
from jaxvortex.base.buffer import rows_at
from jaxvortex.base.guards import guarded
from jaxvortex.jax_tools import compiled
from jaxvortex.state.elements import elements_of
from jaxvortex.state.gaps import sides_of, torn_error
from jaxvortex.state.segments import Segments
from jaxvortex.summation import whole_periods

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def untorn(state: T, domain: Any = None) -> T:
    """The state, or an error if it is torn. Without a domain, a filament may have any period."""
    if not isinstance(segments := elements_of(state), Segments) or segments.count.ndim:
        return state
    box = None if domain is None else sides_of(domain)
    if not segments.require_whole(box):
        state = state.with_elements(_refusing_tears(segments, box))  # type: ignore[attr-defined]
    return tied(state, box)


def tied(state: T, box: Any) -> T:
    """The state, in which each linked top has the derivative of the next base and the period, so nothing tears it."""
    if not isinstance(segments := elements_of(state), Segments) or not inputs.is_traced((segments.coordinates, box)):
        return state
    return state.with_elements(_tied(segments, box))  # type: ignore[attr-defined]


def of_untorn(function: Function) -> Function:
    """`compiled`, for a measurement that takes no flow."""
    program = compiled(function)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return program(*map(untorn, arguments), **{name: untorn(value) for name, value in keywords.items()})

    return cast(Function, call)


@compiled
def tears(segments: Segments, box: Any) -> Float[Array, " capacity"]:
    segments, box = lax.stop_gradient((segments, box))
    return segments.gaps.tears(jnp, box)


def _refusing_tears(segments: Segments, box: Any) -> Segments:
    widths = tears(segments, box)
    return segments.with_coordinates(guarded(widths.max() > 0, torn_error, segments.coordinates, widths))


@compiled
def _tied(segments: Segments, box: Any) -> Segments:
    gaps = segments.gaps
    follower = rows_at(segments.base, gaps.next) + (gaps.vector if box is None else whole_periods(gaps.vector, box))
    top = lax.stop_gradient(segments.top) + (follower - lax.stop_gradient(follower))
    return segments.replace(top=jnp.where(segments.linked[:, None], top, segments.top))
