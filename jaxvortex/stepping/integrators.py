"""Explicit one-step integrators."""

import abc
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

Y = TypeVar("Y")


class Integrator(eqx.Module):
    @abc.abstractmethod
    def advance(self, derivative: Callable[[Y], Y], y: Y, slope: Y, dt: Scalar) -> Y:
        """y after dt. `slope` is derivative(y), which the choice of dt has needed already."""


class Euler(Integrator):
    """The forward Euler method: first order, one sum a step."""

    def advance(self, derivative: Callable[[Y], Y], y: Y, slope: Y, dt: Scalar) -> Y:
        return _moved(y, slope, dt)


class RK4(Integrator):
    """The classical Runge–Kutta method: fourth order, four sums a step."""

    def advance(self, derivative: Callable[[Y], Y], y: Y, slope: Y, dt: Scalar) -> Y:
        # A loop over the later stages, so that the derivative is compiled once for all three.
        def stage(carry: tuple[Y, Y], row: Array) -> tuple[tuple[Y, Y], None]:
            (previous, total), (reach, weight) = carry, row
            current = derivative(_moved(y, previous, reach * dt))
            return (current, _moved(total, current, weight)), None

        (_, total), _ = lax.scan(stage, (slope, slope), jnp.array([[0.5, 2], [0.5, 2], [1, 1]], dt.dtype))
        return _moved(y, total, dt / 6)


def _moved(y: Y, slope: Y, dt: Scalar) -> Y:
    return jax.tree.map(lambda value, rate: value + dt * rate, y, slope)
