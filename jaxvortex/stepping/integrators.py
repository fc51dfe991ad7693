"""Explicit one-step integrators."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from jaxvortex.base.demands import Demand
from jaxvortex.jax_tools import rematerialise
from jaxvortex.state.base import Motion

Y = Any
"""A PyTree of arrays, like the start of a `Motion`."""


class Interval(NamedTuple):
    dt: Scalar
    end: Scalar
    """The time at which the step ends, which is free of the round-off in adding dt."""


class Advance(NamedTuple):
    y: Y
    interval: Interval
    demands: tuple[Demand, ...]
    """The most room that any stage needed."""
    increment: Y
    """What was added to the start, before round-off."""
    error: Y | None
    """An estimate of the error in `y`, if the method has one."""


class Integrator(eqx.Module):
    has_estimate: ClassVar[bool] = True

    @abc.abstractmethod
    def advance(self, motion: Motion, time: Scalar, choose: Callable[[Y], Interval]) -> Advance:
        """One step from `time`, whose length `choose` gives from the derivative at its start."""


class Euler(Integrator):
    """The forward Euler method: first order, one sum a step, and no estimate of its error."""

    has_estimate: ClassVar[bool] = False

    def advance(self, motion: Motion, time: Scalar, choose: Callable[[Y], Interval]) -> Advance:
        slope, demands = motion.derivative(motion.start, time)
        interval = choose(slope)
        return Advance(_moved(motion.start, slope, interval.dt), interval, demands, _scaled(slope, interval.dt), None)


class RK4(Integrator):
    """The classical Runge–Kutta method: fourth order, four sums a step.

    Its stages give the estimate dt (k₁ − k₂ − k₃ + k₄)/6, which is the error of the midpoint rule that they contain.
    """

    def advance(self, motion: Motion, time: Scalar, choose: Callable[[Y], Interval]) -> Advance:
        # A loop over the stages, so that the derivative is traced and compiled once for all four.
        def stage(carry: tuple[Y, Y, Y, Interval], row: Array) -> tuple[tuple[Y, Y, Y, Interval], Any]:
            (previous, total, error, interval), (reach, weight, sign) = carry, jnp.unstack(row)
            ahead = reach * interval.dt
            slope, demands = motion.derivative(_moved(motion.start, previous, ahead), time + ahead)
            interval = jax.tree.map(lambda new, old: lax.select(reach == 0, new, old), choose(slope), interval)
            error = _moved(error, lax.stop_gradient(slope), sign)
            return (slope, _moved(total, slope, weight), error, interval), demands

        zero, table = jax.tree.map(jnp.zeros_like, motion.start), [[0, 1, 1], [0.5, 2, -1], [0.5, 2, -1], [1, 1, 1]]
        start = zero, zero, zero, Interval(jnp.zeros_like(time), time)
        (_, total, error, interval), demands = lax.scan(rematerialise(stage), start, jnp.array(table, time.dtype))
        sixth, demands = interval.dt / 6, jax.tree.map(jnp.max, demands)
        return Advance(_moved(motion.start, total, sixth), interval, demands, *_scaled((total, error), sixth))


def _moved(y: Y, slope: Y, dt: Scalar) -> Y:
    return jax.tree.map(lambda value, rate: value + dt * rate, y, slope)


def _scaled(slope: Y, dt: Scalar) -> Y:
    """A displacement that is only watched, and so needs no derivative."""
    slope, dt = lax.stop_gradient((slope, dt))
    return jax.tree.map(lambda rate: dt * rate, slope)
