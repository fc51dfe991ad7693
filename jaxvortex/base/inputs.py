"""Turning users' arguments into arrays, with errors that name the argument and the fix.

Shapes are always checked. Values are checked when they are known, which under `jit`, `grad` or `vmap` they may not be.
"""

import math
import operator
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxvortex.jax_tools import compiled, on_any_mesh, require_memory
from jaxvortex.jax_tools.functions import is_traced_function, trace_state
from jaxvortex.jax_tools.transforms import is_staging

Numbers = ArrayLike | Sequence[Any]
"""A number, an array, or lists of them."""
Sign = Literal["any", "non-negative", "positive"]
T = TypeVar("T")


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def values_of(tree: Any, dtype: type | None = None) -> Any:
    """The arrays in NumPy. Their values are known under `grad` too, but under `jit` or `vmap` the result is None."""
    plain = jax.lax.stop_gradient(tree) if is_traced(tree) else tree
    return None if is_traced(plain) else jax.tree.map(partial(np.asarray, dtype=dtype), plain)


def require_untraced(name: str, value: Any, fix: str = "Call it outside jit and the like") -> None:
    """Refuse to trace the function `name`, which works on the host."""
    if is_traced(value):
        raise TypeError(f"{name} needs values, so it cannot be under jit, vmap or grad. {fix}.")


with jax.core.eval_context():
    _OUTSIDE = trace_state()


def is_outside_traces() -> bool:
    """Whether no transformation is at work, so that not even a function's closure can hold a traced value."""
    return trace_state() == _OUTSIDE


def namespace(*values: Any) -> Any:
    """NumPy, which compiles nothing, for known values outside `jit`, and otherwise `jax.numpy`.

    Under `jit`, what NumPy made of them would be written into the program as a constant, padding and all.
    """
    return np if is_outside_traces() or not (is_traced(values) or is_staging()) else jnp


def in_numpy_or_compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Run a function of a `namespace` and arrays in NumPy if the arrays are known, and as one program if traced."""
    program = compiled(partial(function, jnp))

    def either(*arguments: Any) -> T:
        if namespace(arguments) is jnp:
            return program(*arguments)
        with np.errstate(all="ignore"):
            return jax.tree.map(
                on_device, function(np, *jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, arguments))
            )

    return either


def on_device(array: Any) -> Array:
    """`jnp.asarray`, which for a NumPy array would compile a program for each new shape."""
    if isinstance(array, jax.Array):
        return array
    return jax.device_put(np.array(array)) if namespace() is np else jnp.asarray(array)


def float_dtype(*values: Any) -> np.dtype:
    """The precision of the floating-point arrays among `values`. Python numbers and integers have no say."""
    arrays = [leaf for leaf in jax.tree.leaves(values) if eqx.is_inexact_array(leaf)]
    dtypes = [array.dtype for array in arrays if not getattr(array, "weak_type", False)]
    if dtypes and all(dtype.itemsize <= 4 for dtype in dtypes):
        return np.dtype("float32")
    return jnp.result_type(float)


def cast_floats(tree: T, dtype: np.dtype) -> T:
    """Make every float an array of `dtype`, so that it is traced and follows the state's precision."""

    def cast(leaf: Any) -> Any:
        return _cast(leaf, dtype) if isinstance(leaf, float) or eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(cast, tree, is_leaf=is_traced_function)  # Its numbers have the types that its program needs.


def _cast(value: Any, dtype: np.dtype) -> Array:
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    return jnp.asarray(value, dtype) if isinstance(value, jax.Array) else on_device(np.asarray(value, dtype))


def numbers(name: str, value: Any, dtype: np.dtype | None, sign: Sign = "any", *, infinite: bool = False) -> Array:
    """An array of real numbers, of any shape."""
    dtype = dtype or float_dtype(value)
    require_unmasked(name, value)
    try:
        array = on_any_mesh(jnp.asarray)(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} has rows of unequal length or kind. Give a regular array of numbers.") from None
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"):
        given = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must be given as real numbers, not as {given}.")
    if isinstance(array, np.ndarray):
        with np.errstate(over="ignore"):
            array = array.astype(dtype)
        _reject(name, array, np.isnan(array) if infinite else ~np.isfinite(array), f"a finite {dtype} number")
        if sign != "any":
            wrong = array <= 0 if sign == "positive" else array < 0
            _reject(name, array, wrong, "a positive number" if sign == "positive" else "zero or a positive number")
        return _known(array)
    return _cast(array, dtype)


def _known(array: Any) -> Array:
    """An array that stays known under `jit`, for the checks that follow."""
    with jax.core.eval_context():
        return jax.device_put(array)


def require_unmasked(name: str, value: Any) -> None:
    """NumPy and JAX drop the mask of a masked array, and take whatever lies beneath it for data."""
    is_list = isinstance(value, list | tuple)
    if any(np.ma.is_masked(part) for part in (value if is_list else [value]) if isinstance(part, np.ma.MaskedArray)):
        raise ValueError(
            f"{name} is a masked array with masked entries, whose hidden values would be taken for data. Leave those "
            f"entries out, or say what they stand for, as by {name}.filled(0)."
        )


def _reject(name: str, array: np.ndarray, wrong: np.ndarray, expected: str) -> None:
    if wrong.any():
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        raise ValueError(f"{name}{list(index) if index else ''} is {array[index]:g}. Give {expected}.")


def require_shape(name: str, array: Array, shapes: Collection[tuple[int, ...]], wanted: str) -> Array:
    if array.shape not in shapes:
        raise ValueError(f"{name} has shape {array.shape}. Give {wanted}.")
    return array


def scalar(
    name: str, value: Any, sign: Sign = "any", dtype: np.dtype | None = None, *, infinite: bool = False
) -> Array:
    array = numbers(name, value, dtype, sign, infinite=infinite)
    return require_shape(name, array, [()], "one number, and use jax.vmap to try many")


def vector(name: str, value: Any, dtype: np.dtype | None = None) -> Array:
    return require_shape(name, numbers(name, value, dtype), [(3,)], "three numbers, (x, y, z)")


def vectors(name: str, value: Any, dtype: np.dtype, like: tuple[str, int] | None = None) -> Array:
    """An (n, 3) array. `like` names another argument, and its n, that this one must match."""
    array = numbers(name, value, dtype)
    array = array.reshape(0, 3) if array.shape == (0,) else array
    if array.ndim != 2 or array.shape[1] != 3:
        fix = "Give one row of (x, y, z) for each."
        if array.shape == (3,):
            fix = f"For a single one, write [{name}]."
        elif array.ndim == 2 and len(array) == 3:
            fix = "Transpose it."
        elif array.shape[-1:] == (3,):
            fix = "Use .reshape(-1, 3)."
        raise ValueError(f"{name} must have shape (n, 3), but has shape {array.shape}. {fix}")
    if like and len(array) != like[1]:
        raise ValueError(f"{name} has {len(array)} rows, but {like[0]} has {like[1]}. Give both one row per element.")
    return array


def points(name: str, value: Any, dtype: np.dtype) -> Array:
    """An array of any leading shape, whose last axis is (x, y, z)."""
    array = numbers(name, value, dtype)
    array = array.reshape(0, 3) if array.shape == (0,) else array
    if array.shape[-1:] != (3,):
        fix = "Give (x, y, z) for each."
        if array.shape[:1] == (3,):
            fix = "Transpose it." if array.ndim == 2 else "Stack a meshgrid by np.stack(grid, axis=-1)."
        raise ValueError(f"{name} must have shape (..., 3), but has shape {array.shape}. {fix}")
    return array


def require_points_fit(points: Any, numbers: int, dtype: np.dtype) -> None:
    """Refuse points for each of which a program would hold so many numbers. They are counted, and not copied."""
    if isinstance(points, jax.Array) and not is_traced(points):
        count = math.prod(points.sharding.shard_shape(points.shape)) // 3  # Each device takes its own points.
    else:
        count = sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(points)) // 3
    require_memory(
        f"points holds {count:,} points", count * numbers * dtype.itemsize, "Give fewer points", on_host=False
    )


def per_element(name: str, value: Any, dtype: np.dtype, n: int, sign: Sign = "any") -> Array:
    array = numbers(name, value, dtype, sign)
    require_shape(name, array, [(), (n,)], f"one number, or one per element in shape ({n},)")
    return namespace(array).broadcast_to(array, (n,))


def radians(name: str, angles: Array, limit: float) -> Array:
    """Angles of at most `limit` either way. Larger ones are taken for degrees."""
    if not is_traced(angles) and (most := np.abs(np.asarray(angles)).max()) > 1.001 * limit:
        raise ValueError(f"{name} reaches {most:g}. Give radians, up to {limit:.3g}, as by np.radians({name}).")
    return angles


def whole_number(name: str, value: Any, minimum: int) -> int:
    """A number that fixes a shape."""
    if is_traced(value):
        raise TypeError(f"{name} fixes the shape of arrays, so it cannot be traced. Pass a Python int, as static.")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} is {value!r}. Give an int.") from None
    if number < minimum:
        raise ValueError(f"{name} is {number}. Give at least {minimum}.")
    return number


def known_count(count: int) -> Array:
    """A count that is concrete even under jit, so that `resize` and `join` can check a capacity against it."""
    return _known(np.int32(count))


def require_instance(name: str, value: Any, kind: type, example: str) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{name} is the class {value.__name__}, not an instance. Call it, as in {example}.")
    if not isinstance(value, kind):
        given = "Array" if isinstance(value, jax.Array) else type(value).__name__
        raise TypeError(f"{name} is of type {given}. Give something like {example}.")


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}. Choose one of {tuple(choices)}.")


def require_key(key: Any) -> None:
    if not (eqx.is_array(key) and (key.ndim == 1 or jnp.issubdtype(key.dtype, jax.dtypes.prng_key))):
        raise TypeError(f"key is {key!r}. Give a JAX random key, like jax.random.key(0).")
