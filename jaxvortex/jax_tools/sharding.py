"""Running inside a user's own `shard_map`, or on a mesh with explicit axes.

Both put into an array's type how it lies on the devices, and check that every loop and branch keeps to it. None of the
library's work needs another device's data. So it is done on plain types, and only its edges know of the mesh.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Axes = frozenset[Any]

CLOSURE = (
    "a function that was given to jaxvortex closes over a value that varies across the devices of a shard_map. Make "
    "that value a field of an equinox.Module or an argument of a jax.tree_util.Partial; for pair_sum, make it a target."
)


def on_any_mesh(function: Function) -> Function:
    """The function, whose results on an explicit mesh are replicated."""

    @wraps(function, updated=())
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves, context = jax.tree.leaves((arguments, keywords)), jax.sharding.get_abstract_mesh()
        meshes = [context, *(jax.typeof(x).sharding.mesh for x in leaves if _may_lie_on_a_mesh(x))]
        explicit = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
        if explicit is None and not context.manual_axes:
            return function(*arguments, **keywords)
        arrays, others = eqx.partition((arguments, keywords), eqx.is_array)
        static: list[Any] = []

        def of_arrays(arrays: Any) -> Any:
            positional, named = eqx.combine(arrays, others)
            results = (function if explicit is None else call)(*positional, **named)
            found, rest = eqx.partition(results, eqx.is_array)
            static.append(rest)
            return found

        if explicit is None:
            return eqx.combine(_with_plain_types(of_arrays, arrays), static[-1])
        everywhere = NamedSharding(explicit, PartitionSpec())
        automatic = jax.sharding.auto_axes(of_arrays, axes=explicit.explicit_axes, out_sharding=everywhere)
        return eqx.combine(automatic(arrays), static[-1])

    return cast(Function, call)


def _may_lie_on_a_mesh(leaf: Any) -> bool:
    """A known array tells this far sooner than its type does, which counts in a tiny run."""
    is_candidate = isinstance(leaf, jax.core.Tracer) or type(getattr(leaf, "sharding", None)) is NamedSharding
    return is_candidate and isinstance(leaf, jax.Array)


def replicated(array: Array) -> Array:
    """The array, replicated on every device if its type says that it is sharded."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))


def _with_plain_types(function: Callable[[Any], Any], arrays: Any) -> Any:
    """Call the function on plain types inside `shard_map`.

    Each input is first made to vary over all the axes that any does. The transpose of that sums over the devices.
    """
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(arrays)))

    def plain(array: Array) -> Array:
        return _retype_p.bind(_made_to_vary(array, axes - _varying_axes(array)), axes=frozenset())

    try:
        if not axes:
            return function(arrays)
        inputs = jax.tree.map(plain, arrays)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
        if any(map(_varying_axes, traced.consts)):
            return function(arrays)
    except TypeError as error:
        if "manual axes" in str(error) or "{V:" in str(error):
            raise TypeError(CLOSURE) from error
        raise
    # What it closes over is an input too.
    results = jax.core.eval_jaxpr(traced.jaxpr, list(map(plain, traced.consts)), *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), [_retype_p.bind(result, axes=axes) for result in results])


def require_uniform(closed_over: list[Any]) -> None:
    if any(_varying_axes(value) for value in closed_over if isinstance(value, jax.core.Tracer)):
        raise TypeError(CLOSURE)


# JAX has renamed these since 0.7.2.


def _varying_axes(array: Any) -> Axes:
    return _axes_of(jax.typeof(array))


def _axes_of(aval: Any) -> Axes:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def _with_axes(aval: Any, *, axes: Axes) -> Any:
    if aval.sharding.mesh.empty:  # As a constant's is.
        aval = aval.update(sharding=NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec()))
    if hasattr(aval, "manual_axis_type"):
        return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
    return aval.update(vma=axes)


def _made_to_vary(array: Array, axes: Axes) -> Array:
    if not axes:
        return array
    vary = partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else vars(lax)["pvary"]
    return vary(array, tuple(axes))


_retype_p = Primitive("retype")
"""The identity, with a result whose type says that it varies over other axes."""
_retype_p.def_impl(lambda array, axes: array)
_retype_p.def_abstract_eval(_with_axes)
ad.deflinear2(_retype_p, lambda cotangent, array, axes: [_retype_p.bind(cotangent, axes=_axes_of(array.aval))])
batching.defvectorized(_retype_p)
mlir.register_lowering(_retype_p, lambda context, array, axes: [array])
