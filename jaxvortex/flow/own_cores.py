"""A user's own core as compiled code gets it: with the methods that the user wrote as they are now."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxvortex.base import inputs
from jaxvortex.jax_tools import replaced
from jaxvortex.jax_tools.functions import as_it_is_now, is_library_class, own_attributes

ARGUMENTS = {"velocity_factor": 2, "green": 2, "transform": 2, "can_interpolate": 5, "rescaled": 1}
"""The methods that are read, each with the number of scalars that it takes."""


def read_core(core: Any, dtype: np.dtype) -> Any:
    """An instance of a class that stays the same when the user's class is defined again, as in a notebook."""
    own, core = own_attributes(core), inputs.cast_floats(core, dtype)
    ours = [kind for kind in type(core).__mro__ if is_library_class(kind)]
    # A class that overrides more than is read, or that is a `Discretisation` too, must itself stay the base.
    is_plain = ours == list(ours[0].__mro__) and not any(hasattr(ours[0], n) for n in own - {*ARGUMENTS, "reach"})
    base = ours[0] if is_plain else type(core)
    kind = _read_class(base, type(core).__name__, frozenset(own & {*ARGUMENTS}))
    fields = _fields(core, base, dtype)
    methods = {name: _read_method(core, base, name, fields["_arrays"], dtype) for name in own & {*ARGUMENTS}}
    return replaced(object.__new__(kind), **fields, _methods=methods)


def _fields(core: Any, base: type, dtype: np.dtype) -> dict[str, Any]:
    inherited = {field.name: getattr(core, field.name) for field in dataclasses.fields(base)}
    arrays = list(filter(eqx.is_array, jax.tree.leaves(core)))
    return inherited | {"_arrays": arrays, "_reach": inputs.cast_floats(1.0 * core.reach, dtype)}


def _read_method(core: Any, base: type, name: str, arrays: list[Array], dtype: np.dtype) -> Callable[..., Any]:
    def method(arrays: list[Array], *scalars: Array) -> Any:
        given = iter(arrays)
        now = jax.tree.map(lambda leaf: next(given) if eqx.is_array(leaf) else leaf, core)
        if name == "can_interpolate":  # It is written for arrays.
            return jnp.reshape(now.can_interpolate(*(x[None] for x in scalars[:4]), scalars[4]), ())
        found = getattr(now, name)(*scalars)
        if name != "rescaled":
            return found
        is_alike = len({jax.tree.structure(eqx.filter(each, eqx.is_array)) for each in (found, core)}) == 1
        return eqx.filter(_fields(found, base, dtype), eqx.is_array) if is_alike else None

    try:
        return as_it_is_now(method, arrays, *[jax.ShapeDtypeStruct((), dtype)] * ARGUMENTS[name], keeps_roots=True)
    except Exception:  # The method may never be needed. If it is, it raises then.
        return _Unread(core, name)


class _Unread(eqx.Module):
    core: Any
    name: str = eqx.field(static=True)

    def __call__(self, _arrays: list[Array], *arguments: Any) -> Any:
        return getattr(self.core, self.name)(*arguments)


@lru_cache(maxsize=64)
def _read_class(base: type, name: str, methods: frozenset[str]) -> type:
    added = {"_arrays": None, "_reach": None, "_methods": None}
    # Not of this package, as the built-in cores take short cuts that hold for them alone.
    namespace: dict[str, Any] = {"__module__": "user", "__annotations__": dict.fromkeys(added, Any), **added}
    namespace |= {method: _delegate(method) for method in methods} | {"_is_unread": False}
    if "reach" not in {field.name for field in dataclasses.fields(base)}:
        namespace["reach"] = property(lambda self: self._reach)
    return type(base)(name, (base,), namespace)


def _delegate(name: str) -> Callable[..., Any]:
    def method(self: Any, *arguments: Any) -> Any:
        function = partial(self._methods[name], self._arrays)
        if isinstance(self._methods[name], _Unread):
            return function(*arguments)
        if name != "rescaled":
            return jnp.vectorize(function)(*arguments)
        fields = function(*arguments)
        return fields and replaced(self, **eqx.combine(fields, {field: getattr(self, field) for field in fields}))

    return method
