"""A run's state, scheme and `observe`, with all of the user's code in them as it is now."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import read, replaced
from jaxvortex.jax_tools.functions import as_it_is_now, has_unread
from jaxvortex.operators.base import Cycle, Step, read_operators
from jaxvortex.state.base import State
from jaxvortex.stepping.step import Scheme

Observe = Callable[..., PyTree[ArrayLike]]


class Observer(NamedTuple):
    """A user's `observe`, as a function of the state and the time that gives the leaves of an observation."""

    leaves: Callable[[State, Scalar], list[Array]]


class Reading(NamedTuple):
    """What compiled code gets in place of the user's own objects."""

    state: State
    scheme: Scheme
    observe: Observe | Observer | None
    structures: Sequence[Any] = ()
    """The structure of what an `Observer` stands for. It may hold functions, as wings do, so it is kept from `jit`."""

    def whole(self, seen: Any) -> PyTree[Any]:
        return jax.tree.unflatten(self.structures[0], seen) if self.structures else seen


def has_user_code(state: State, scheme: Scheme, observe: Observe | None) -> bool:
    return _is_users(observe) or any(o._has_user_code for o in scheme.operators) or has_unread((state, scheme.flow))


def read_run(state: State, scheme: Scheme, observe: Observe | None) -> Reading:
    elements, flow, time, structures = state.elements, scheme.flow, scheme.start_time, []

    def leaves(state: State, time: Scalar) -> list[Array]:
        seen, structure = jax.tree.flatten(observation(observe, state, flow, time))
        structures.append(structure)
        return seen

    number: Any = jax.ShapeDtypeStruct((), jnp.int32)
    cycles = dict.fromkeys(scheme.cycles, Cycle(time, jax.ShapeDtypeStruct((), jnp.bool_)))  # type: ignore[arg-type]
    step = Step(flow, number, time, time, scheme.key, None if state is elements else state, cycles)
    operators = read_operators(scheme.operators, elements, step)
    traced = Observer(as_it_is_now(leaves, state, time)) if _is_users(observe) else observe
    read_state, read_flow = read(state, elements.dtype), read(flow, elements.dtype)
    return Reading(read_state, replaced(scheme, flow=read_flow, operators=operators), traced, structures)


def observation(observe: Observe | Observer | None, state: State, flow: Flow, time: Scalar) -> PyTree[Array]:
    """What `observe` gives at a time on the flow's clock."""
    if observe is None:
        return None
    if isinstance(observe, Observer):
        return observe.leaves(state, time)
    parameters = _parameters(observe)
    positional = (p for p in parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    with flow.following(time):
        if sum(p.default is p.empty for p in positional) == 2:
            seen = observe(state, flow.at(time))
        elif has_optional_flow(observe):
            seen = observe(state, flow=flow.at(time))
        else:
            seen = observe(state)
    return jax.tree.map(jnp.asarray, seen)


def has_optional_flow(observe: Observe) -> bool:
    return any(name == "flow" and p.default is None for name, p in list(_parameters(observe).items())[1:])


def _is_users(observe: Observe | None) -> bool:
    # By its globals, since a user's wrapper may have taken the name and the module of one of ours.
    is_ours = inspect.isfunction(observe) and observe.__globals__.get("__name__", "").startswith("jaxvortex.")
    return observe is not None and not is_ours


def _parameters(function: Observe) -> dict[str, inspect.Parameter]:
    """The function's parameters, looking through wrappers such as `jit`."""
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters
        if any(p.kind is p.VAR_POSITIONAL for p in parameters.values()):
            parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # The function has no signature to go by.
        return {}
    return dict(parameters)
