"""A velocity that is given as a function of position, and perhaps of time, not induced."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.flow.clock import Clock
from jaxvortex.jax_tools import any_member

LEAST_PART, MOST_PARTS = 512, 16


class Unsteady(eqx.Module):
    """A background flow that changes in time, as in `Flow(core, background=Unsteady(function))`.

    Args:
        function: A JAX function of one point, of shape (3,), and the time, which returns the velocity there. A run
            calls it with the time of each stage of a step. Outside a run, `flow.at(time)` sets the time.
    """

    function: Callable[[Float[Array, "3"], Scalar], Any]

    def __check_init__(self) -> None:
        if not callable(self.function) or not takes(self.function, 2):
            raise TypeError(
                "Unsteady needs a function of a point and the time, as in lambda position, time: position * time. "
                "Give a steady one to Flow as it is."
            )


class UserFunction(eqx.Module):
    """A user's function as a PyTree: any arrays that it holds are leaves, and all else about it is static."""

    arrays: Any
    rest: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.arrays, rest = eqx.partition(inputs.cast_floats(function, inputs.float_dtype()), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves), structure

    def in_precision(self, dtype: np.dtype) -> Callable[..., Any]:
        leaves, structure = self.rest
        return eqx.combine(inputs.cast_floats(self.arrays, dtype), jax.tree.unflatten(structure, leaves))


class Background(UserFunction):
    """A user's velocity field."""

    clock: Clock | None
    """None for a steady field."""
    argument: str = eqx.field(static=True)
    """The name of the argument that gave the field, for error messages."""

    def __init__(self, given: Callable[[Array], Any] | Unsteady, argument: str = "background") -> None:
        self.argument = argument
        function: Any = given.function if isinstance(given, Unsteady) else given
        self.clock = Clock.unset() if isinstance(given, Unsteady) else None
        if not callable(function):
            raise TypeError(
                f"background is of type {type(function).__name__}. Give a function of one point (x, y, z), or for a "
                "uniform velocity use freestream."
            )
        if self.clock is None and not takes(function, 1):
            raise TypeError(
                f"{argument} cannot be called with one point alone. If it takes the time too, give "
                f"{argument}=jv.Unsteady(function)."
            )
        super().__init__(function)

    @property
    def time(self) -> Scalar | None:
        return None if self.clock is None else self.clock.time

    def __call__(self, point: Float[Array, "3"]) -> Float[Array, "3"]:
        time = () if self.clock is None else (self.clock.time.astype(point.dtype),)
        speed = jnp.asarray(self.in_precision(point.dtype)(point, *time), point.dtype)
        if speed.shape != (3,):
            raise ValueError(
                f"{self.argument} returned shape {speed.shape}. It gets one point, of shape (3,), and must return "
                "(u, v, w)."
            )
        return speed

    def velocity(self, points: Float[Array, "n 3"], count: ArrayLike | None = None) -> Float[Array, "n 3"]:
        return _at_live_rows(self, count, points)

    def gradient(self, points: Float[Array, "n 3"]) -> Float[Array, "n 3 3"]:
        return jax.vmap(jax.jacfwd(self))(points)

    def velocity_and_stretching(self, points: Array, strengths: Array, count: ArrayLike) -> tuple[Array, Array]:
        """U and (a·∇)U."""
        return _at_live_rows(lambda point, strength: jax.jvp(self, (point,), (strength,)), count, points, strengths)


def takes(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(*[None] * arguments)
    except TypeError:
        return False
    except ValueError:  # It has no signature to go by.
        pass
    return True


def _at_live_rows(function: Callable[..., Any], count: ArrayLike | None, *arrays: Array) -> Any:
    """The function of each row, right for the first `count`. It may be costly, so empty parts are skipped."""
    if count is None:
        return jax.vmap(function)(*arrays)
    rows = len(arrays[0])
    parts = int(np.clip(rows // LEAST_PART, 1, MOST_PARTS))
    size = -(-rows // parts)
    # Padding lies at the origin, where the function may be singular, so the first row stands in for it.
    is_live = (jnp.arange(parts * size, dtype=jnp.int32) < count).reshape(parts, size, 1)
    padded = (jnp.pad(array, ((0, parts * size - rows), (0, 0))).reshape(parts, size, 3) for array in arrays)
    filled = [jnp.where(is_live, part, array[None, :1]) for part, array in zip(padded, arrays, strict=True)]
    of_part = jax.jit(jax.vmap(function))
    if parts == 1:
        return of_part(*(array[0] for array in filled))
    shapes = jax.eval_shape(of_part, *(array[0] for array in filled))

    def unless_empty(part: tuple[Array, list[Array]]) -> Any:
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return jax.lax.cond(any_member(part[0]), lambda: of_part(*part[1]), lambda: nothing)

    return jax.tree.map(lambda x: x.reshape(-1, 3)[:rows], jax.lax.map(unless_empty, (is_live[:, 0, 0], filled)))
