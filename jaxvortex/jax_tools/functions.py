"""Users' functions, read as they are at each call. A trace is a compiled program's key, and its numbers are data.

JAX knows a function by its identity, so it would keep the first value of a global, and compile again for a new lambda.
"""

import abc
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from typing import Any, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxvortex.jax_tools.programs import Program, take_apart
from jaxvortex.jax_tools.sharding import on_any_mesh, require_uniform
from jaxvortex.jax_tools.trees import Module

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

# JAX has moved this function since 0.7.2.
trace_state = vars(jax.extend.core).get("get_opaque_trace_state") or vars(jax.core)["get_opaque_trace_state"]


@jax.tree_util.register_pytree_node_class
class Traced:
    """A function as it was when it was read. All its numbers are leaves, and what it closes over has derivatives."""

    def __init__(self, program: Program, numbers: list[Any]) -> None:
        self.program, self.numbers = program, numbers

    @classmethod
    def of(cls, function: Callable[..., Any], *like: Any, may_vary: bool = False, **options: bool) -> Self:
        """Read a function of PyTrees like these, whose arrays may be `ShapeDtypeStruct`s.

        Inside a `shard_map`, what the function closes over `may_vary` between the devices only if the result is called
        with the very types of `like`. The other options are those of `take_apart`.
        """
        leaves, structure = jax.tree.flatten(like, is_leaf=is_traced_function)
        shapes = {i: _type_of(leaf) for i, leaf in enumerate(leaves) if _is_input(leaf)}
        outputs = []

        # A new function for each reading, of which JAX can have no earlier trace.
        def flat(arrays: dict[int, Any]) -> list[Any]:
            arguments = jax.tree.unflatten(structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
            found, form = jax.tree.flatten(function(*arguments))
            outputs.append(form)
            return found

        with providing(None):
            jaxpr = jax.make_jaxpr(flat)(shapes)
            if not may_vary:
                require_uniform(jaxpr.consts)
            return cls(*take_apart(jaxpr, outputs[0], **options))

    def __call__(self, *arguments: Any) -> Any:
        """The arguments may hold functions that have been read since, whose numbers are left out."""
        leaves = jax.tree.leaves(arguments, is_leaf=is_traced_function)
        return self.program(self.numbers, list(filter(_is_input, leaves)))

    def tree_flatten(self) -> tuple[Any, Program]:
        return self.numbers, self.program

    @classmethod
    def tree_unflatten(cls, program: Program, numbers: Any) -> Self:
        return cls(program, list(numbers))


def as_it_is_now(function: Callable[..., Any], *like: Any, **options: bool) -> Callable[..., Any]:
    """`Traced.of`. Under `jax.disable_jit` nothing is kept, so the function itself runs, and a debugger sees values."""
    return Partial(function) if jax.config.jax_disable_jit else Traced.of(function, *like, **options)  # type: ignore[attr-defined]


def is_traced_function(node: Any) -> bool:
    return type(node) is Traced


def _type_of(leaf: Any) -> Any:
    return jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _is_input(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


class UserCode(Module):
    """A part of a state or a flow that may call a user's code, with arguments that follow from the precision."""

    @property
    @abc.abstractmethod
    def _is_unread(self) -> bool: ...

    @abc.abstractmethod
    def _read(self, dtype: np.dtype) -> Any:
        """What stands for this object in compiled code: its functions are `Traced`."""

    def _for_measuring(self, dtype: np.dtype) -> Any:
        """`_read` for a program that may never call the code. A program that does will meet any error itself."""
        with suppress(Exception):
            return self._read(dtype)
        return self


def is_user_code(node: Any) -> bool:
    return UserCode in type(node).__mro__  # Quicker than isinstance with an abstract class.


def has_unread(tree: Any) -> bool:
    return any(is_user_code(node) and node._is_unread for node in jax.tree.leaves(tree, is_leaf=is_user_code))


def read(tree: T, dtype: np.dtype, *, for_measuring: bool = False) -> T:
    """The tree with all its users' code as it is now."""
    return on_any_mesh(_read)(tree, dtype, for_measuring) if has_unread(tree) else tree


def _read(tree: T, dtype: np.dtype, for_measuring: bool) -> T:
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_user_code)
    # By identity, so that a function that occurs several times is read once.
    unread = {id(node): node for node in nodes if is_user_code(node) and node._is_unread}
    found = {key: (node._for_measuring if for_measuring else node._read)(dtype) for key, node in unread.items()}
    return jax.tree.unflatten(structure, [found.get(id(node), node) for node in nodes])


def reattached(tree: T, original: Any) -> T:
    """A tree that came out of compiled code, with the functions themselves of the one that was read for it."""
    if not (functions := list(filter(is_user_code, jax.tree.leaves(original, is_leaf=is_user_code)))):
        return tree
    return jax.tree.map(lambda node: functions.pop(0) if is_user_code(node) else node, tree, is_leaf=is_user_code)


def own_attributes(value: Any) -> set[str]:
    """The names of the methods, constants and fields that a user's classes define for this object."""
    classes = (kind for kind in type(value).__mro__ if not is_library_class(kind))
    names = (name for kind in classes for name in (*vars(kind), *inspect.get_annotations(kind)))
    return {name for name in names if not name.startswith(("__", "_abc_"))}


def is_library_class(kind: type) -> bool:
    return kind.__module__.startswith("jaxvortex.") or kind in eqx.Module.__mro__


def compiled(function: Function) -> Function:
    """`equinox.filter_jit`, for a function that must work on any mesh, and see users' code as it is now.

    That code is read in the precision of the first argument that has one, which is the state if there is one.
    """
    program = eqx.filter_jit(function)

    @wraps(function, updated=())
    def call(*arguments: Any, **keywords: Any) -> Any:
        if has_unread(given := (arguments, keywords)):
            dtypes = (getattr(value, "dtype", None) for value in (*arguments, *jax.tree.leaves(given)))
            dtype = next(dtype for dtype in dtypes if dtype is not None and jnp.issubdtype(dtype, jnp.floating))
            arguments, keywords = _read(given, dtype, for_measuring=True)
        if _provided.get() is None:
            return program(*arguments, **keywords)
        with providing(None):
            return program(*arguments, **keywords)

    return cast(Function, on_any_mesh(call))


_provided: ContextVar[tuple[Any, Any] | None] = ContextVar("provided", default=None)
_cache_key = jax.make_user_context()
_generation = 0


@contextmanager
def providing(value: Any) -> Iterator[None]:
    """Offer a traced value, which is no argument, to the user's function that is being read. None offers nothing."""
    token = _provided.set(None if value is None else (value, trace_state()))
    try:
        with _cache_key(None if value is None else _generation):
            yield
    finally:
        _provided.reset(token)


def provided() -> Any:
    global _generation
    if (offer := _provided.get()) is None:
        return None
    # A trace within the function, as of the user's own jit, now holds the value. A new key keeps JAX from reusing it.
    _generation += offer[1] != trace_state()
    return offer[0]
