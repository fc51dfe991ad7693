"""What a user gives a flow as a function: a velocity that is not induced, and fixed elements that change in time."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.functions import UserFunction, at_live_rows, takes
from jaxvortex.flow.clock import Clock, without_time
from jaxvortex.jax_tools import replaced
from jaxvortex.state.elements import Elements, require_state

Fixed = Elements | Callable[[Scalar], Elements]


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


class ClockedFunction(UserFunction):
    clock: Clock | None
    """None if the function is steady."""

    def __init__(self, function: Callable[..., Any], clock: Clock | None) -> None:
        super().__init__(function)
        self.clock = clock

    def _as(self, traced: Callable[..., Any] | None) -> Self:
        return replaced(super()._as(traced), clock=self.clock and self.clock.stopped())

    def _at(self, *time: Scalar) -> AbstractContextManager:
        """Make a flow that the function closes over show the function's time, if it has one."""
        return without_time() if self.clock is None else self.clock.running_at(*time)

    def _time_in(self, dtype: np.dtype) -> tuple[Scalar, ...]:
        return () if self.clock is None else (self.clock.time.astype(dtype),)


class Background(ClockedFunction):
    """A user's velocity field."""

    argument: str = eqx.field(static=True)
    """The name of the argument that gave the field, for error messages."""

    def __init__(self, given: Callable[[Array], Any] | Unsteady, argument: str = "background") -> None:
        self.argument = argument
        function: Any = given.function if isinstance(given, Unsteady) else given
        if not callable(function):
            raise TypeError(
                f"background is of type {type(function).__name__}. Give a function of one point (x, y, z), or for a "
                "uniform velocity use freestream."
            )
        if not isinstance(given, Unsteady) and not takes(function, 1):
            raise TypeError(
                f"{argument} cannot be called with one point alone. If it takes the time too, give "
                f"{argument}=jv.Unsteady(function)."
            )
        super().__init__(function, Clock.unset() if isinstance(given, Unsteady) else None)

    @property
    def time(self) -> Scalar | None:
        return None if self.clock is None else self.clock.time

    @property
    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((3,),) if self.clock is None else ((3,), ())

    def __call__(self, point: Float[Array, "3"]) -> Float[Array, "3"]:
        return self.evaluate(point, *self._time_in(point.dtype)).astype(point.dtype)

    def _evaluate(self, point: Float[Array, "3"], *time: Scalar) -> Float[Array, "3"]:
        with self._at(*time):
            speed = jnp.asarray(self.in_precision(point.dtype)(point, *time), point.dtype)
        if speed.shape != (3,):
            raise ValueError(
                f"{self.argument} returned shape {speed.shape}. It gets one point, of shape (3,), and must return "
                "(u, v, w)."
            )
        return speed

    def velocity(self, points: Float[Array, "n 3"], count: ArrayLike | None = None) -> Float[Array, "n 3"]:
        return at_live_rows(self, count, points)

    def gradient(self, points: Float[Array, "n 3"], count: ArrayLike | None = None) -> Float[Array, "n 3 3"]:
        return at_live_rows(jax.jacfwd(self), count, points)

    def velocity_and_stretching(self, points: Array, strengths: Array, count: ArrayLike) -> tuple[Array, Array]:
        """U and (a·∇)U."""
        return at_live_rows(lambda point, strength: jax.jvp(self, (point,), (strength,)), count, points, strengths)


class FixedInTime(ClockedFunction):
    """A user's function from the time to the fixed elements."""

    def __init__(self, function: Callable[[Scalar], Elements]) -> None:
        super().__init__(function, Clock.unset())

    def __call__(self, dtype: np.dtype) -> Elements:
        return inputs.cast_floats(self.evaluate(*self._time_in(dtype)), dtype)

    def _evaluate(self, time: Scalar) -> Elements:
        with self._at(time):
            elements = self.in_precision(time.dtype)(time)
        require_state(elements, "what fixed returned")
        return inputs.cast_floats(elements, time.dtype)


def checked_fixed(fixed: Any) -> Elements | FixedInTime:
    if not callable(fixed):
        require_state(fixed, "fixed")
        return fixed
    if not takes(fixed, 1):
        raise TypeError("fixed is a function, but not of the time alone. Give elements, or lambda time: elements.")
    return FixedInTime(fixed)
