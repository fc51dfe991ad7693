"""Errors for bad input under a transformation, in programs that must still work where no host can be called."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Bool

from jaxvortex.base.inputs import is_traced
from jaxvortex.base.raising import has_passed, raise_if
from jaxvortex.jax_tools import compiled
from jaxvortex.jax_tools.functions import provided

T = TypeVar("T")
Error = Callable[[Any], Exception]


def guarded(failed: Bool[ArrayLike, ""], error: Error, result: T, evidence: ArrayLike = 0) -> T:
    """`raise_if` for a result of floats, with two exceptions.

    It does nothing in `observe` and the like, as a run checks its own state and its loop never raises. And it gives
    NaN in a program that is exported, or lowered for a device that is absent.
    """
    if not is_traced(failed):
        return raise_if(failed, error, evidence, result)
    return result if provided() is not None else _guarded(failed, error, result, jnp.asarray(evidence))


@compiled
def _guarded(failed: ArrayLike, error: Error, result: T, evidence: Array) -> T:
    passed = _guard_p.bind(failed, lax.stop_gradient(evidence), error=error)
    return jax.tree.map(lambda x: x * jnp.where(passed, 1, jnp.nan).astype(x.dtype), result)


def _passed(failed: Array, evidence: Array, *, error: Error) -> Array:
    return ~failed & has_passed(error, failed, evidence)


def _lowered(context: Any, *arguments: Any, error: Error) -> Any:
    module = context.module_context
    is_absent = jax.default_backend() == "cpu" and tuple(module.platforms) != ("cpu",)
    has_no_host = is_absent or module.lowering_parameters.for_export
    rule = (lambda failed, _: ~failed) if has_no_host else partial(_passed, error=error)
    return mlir.lower_fun(rule, multiple_results=False)(context, *arguments)


def _batched(batch: Any, arguments: Any, axes: Any, *, error: Error) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _guard_p.bind(*arguments, error=error), None
    in_front = (
        jnp.broadcast_to(x, (batch.size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arguments, axes, strict=True)
    )
    return _guard_p.bind(*in_front, error=error), 0


_guard_p = Primitive("guard")
_guard_p.def_impl(_passed)
_guard_p.def_abstract_eval(lambda failed, _, error: failed)
batching.fancy_primitive_batchers[_guard_p] = _batched
mlir.register_lowering(_guard_p, _lowered)
