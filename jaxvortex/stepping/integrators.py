"""Explicit one-step integrators."""

import abc
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import Scalar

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
        second = derivative(_moved(y, slope, dt / 2))
        third = derivative(_moved(y, second, dt / 2))
        fourth = derivative(_moved(y, third, dt))
        return _moved(y, jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, slope, second, third, fourth), dt / 6)


def _moved(y: Y, slope: Y, dt: Scalar) -> Y:
    return jax.tree.map(lambda value, rate: value + dt * rate, y, slope)
