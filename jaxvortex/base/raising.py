"""Raising an error that depends on values, whether or not they are being traced."""

import ctypes
import itertools
import math
import zlib
from collections.abc import Callable, Iterable
from ctypes import POINTER, c_int64, c_void_p
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxvortex.base.inputs import is_traced
from jaxvortex.jax_tools import any_member, compiled
from jaxvortex.summation import backend, simd

T = TypeVar("T")


def raise_if(
    failed: Bool[ArrayLike, "*batch"], error: Callable[[Any], Exception], evidence: PyTree[Array], result: T
) -> T:
    """Return `result`, unless `failed`: then raise `error(evidence)`, for the first member of a batch that did.

    In traced code the host is called only upon failure, and JAX wraps the error in one of its own.
    """
    if not is_traced(failed) and not np.asarray(failed).any():
        return result
    evidence = lax.stop_gradient(evidence) if is_traced(evidence) else evidence
    if not is_traced((failed, evidence)):
        raise _explained(error, failed, evidence)
    # Every output depends on the branch, so that it is not dropped as dead code.
    passed = has_passed(error, jnp.asarray(failed), evidence)
    return jax.tree.map(lambda x: _depending_on(passed, x) if eqx.is_array(x) else x, result)


def _explained(error: Callable[[Any], Exception], failed: Any, evidence: PyTree[Any]) -> Exception:
    member = tuple(np.argwhere(np.asarray(failed))[0])
    raised = error(jax.tree.map(lambda x: np.asarray(x)[member], evidence))
    if member:
        raised.args = (f"Member {', '.join(map(str, member))} of the batch: {raised}",)
    return raised


@compiled
def has_passed(error: Callable[[Any], Exception], failed: Array, evidence: PyTree[Array]) -> Array:
    failing = partial(fail, partial(_explained, error), error.__qualname__, failed, evidence)
    return lax.cond(any_member(jnp.any(failed)), failing, lambda: jnp.array(True))


def _depending_on(passed: Array, array: Array) -> Array:
    return jnp.where(passed, array, jnp.zeros_like(array))


Explain = Callable[[np.ndarray, PyTree[np.ndarray]], Exception]

_explanations: dict[int, Callable[[tuple[int, ...], Iterable[int]], Exception]] = {}
"""The functions that explain failures, by a number that is the same in every process. Each takes the shape of the batch
and the addresses of the arguments."""


def fail(explain: Explain, name: str, failed: Bool[Array, "*batch"], evidence: PyTree[Array]) -> Bool[Array, ""]:
    """Traced code that raises explain(failed, evidence) when it runs. `name` stands for `explain` in every process.

    A host callback would keep the program out of JAX's persistent cache, so on a CPU a small C handler does its job.
    """
    result, (leaves, structure) = jax.ShapeDtypeStruct((), bool), jax.tree.flatten(evidence)

    def on_host(failed: np.ndarray, evidence: PyTree[np.ndarray]) -> None:
        raise explain(failed, evidence)

    def by_callback() -> Array:
        return jax.pure_callback(on_host, result, failed, evidence, vmap_method="broadcast_all")

    if (handler := _handler()) is None:
        return by_callback()
    kinds = [(jnp.shape(leaf)[failed.ndim :], jnp.result_type(leaf)) for leaf in (failed, *leaves)]
    number = zlib.crc32(repr((name, structure, kinds)).encode())

    def explained(batch: tuple[int, ...], addresses: Iterable[int]) -> Exception:
        arrays = [_read(at, batch + shape, dtype) for (shape, dtype), at in zip(kinds, addresses, strict=False)]
        return explain(arrays[0], jax.tree.unflatten(structure, arrays[1:]))

    def by_handler() -> Array:
        return jax.ffi.ffi_call(handler, result, vmap_method="broadcast_all")(np.uint32(number), failed, *leaves)

    _explanations[number] = explained
    return lax.platform_dependent(cpu=by_handler, default=by_callback)


def _handler() -> str | None:
    if backend.forced_backend() == "xla":
        return None
    try:
        return simd.register_failure(_describe)
    except simd.UnavailableError:  # The sums will say why.
        return None


@ctypes.CFUNCTYPE(None, c_int64, POINTER(c_int64), POINTER(c_void_p), c_void_p, c_int64)
def _describe(rank: int, dims: Any, arguments: Any, message: int, size: int) -> None:
    addresses = (arguments[i] for i in itertools.count(1))
    error = _explanations[int(_read(arguments[0], (), np.dtype(np.uint32)))](tuple(dims[:rank]), addresses)
    text = f"{type(error).__name__}: {error}".encode()[: size - 1] + b"\0"
    ctypes.memmove(message, text, len(text))


def _read(address: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.frombuffer(ctypes.string_at(address, math.prod(shape) * dtype.itemsize), dtype).reshape(shape)
