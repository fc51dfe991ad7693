"""Rules for the length of a time step."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.flow.flow import Flow
from jaxvortex.state.base import Coordinates, State
from jaxvortex.state.elements import Elements


class StepControl(eqx.Module):
    @abc.abstractmethod
    def step_size(self, state: Elements, rates: Coordinates) -> Scalar:
        """The longest step allowed from this state, which is infinite if nothing limits it."""

    def time_after(self, number: Array, time: Scalar, dt: Scalar) -> Scalar:
        """The time at the end of step `number`, which began at `time`."""
        return time + dt

    def restarted(self, number: Array, time: Scalar) -> Self:
        """The control for the steps that follow step `number`, which was shortened to end at `time`."""
        return self

    def suited_to(self, state: State, flow: Flow | None = None) -> "StepControl":
        """The control for a run from this state, in this flow."""
        return self


class FixedStep(StepControl):
    """What a number given as `dt` stands for."""

    dt: Scalar
    origin: tuple[Array, Scalar] | None = None

    def step_size(self, state: Elements, rates: Coordinates) -> Scalar:
        return self.dt

    def time_after(self, number: Array, time: Scalar, dt: Scalar) -> Scalar:
        earlier, start = self.origin or (0, 0)
        return start + (number - earlier).astype(dt.dtype) * dt  # A running sum would gather round-off.

    def restarted(self, number: Array, time: Scalar) -> Self:
        return type(self)(self.dt, (number, time))


class MaxDisplacement(StepControl):
    """Steps of dt = distance / (the largest speed of any node or vorton at the step's start), as in Chorin's papers.

    Gradients include the dependence of the steps on the flow.
    """

    distance: Scalar

    def __init__(self, distance: ArrayLike) -> None:
        self.distance = inputs.scalar("distance", distance, "positive")

    def step_size(self, state: Elements, rates: Coordinates) -> Scalar:
        return ratio(self.distance, top_speed(rates), otherwise=jnp.inf)


class MaxStretch(StepControl):
    """Steps in which no element's strength vector changes by more than `fraction` of itself, by stretching or turning.

    Singular vortons need this: their strengths can jump a thousandfold while they hardly move.

    Args:
        fraction: For example 0.02.
        distance: The limit on how far anything moves, as in `MaxDisplacement`, which rules until stretching sets in.
    """

    fraction: Scalar
    distance: Scalar

    def __init__(self, fraction: ArrayLike, distance: ArrayLike) -> None:
        self.fraction = inputs.scalar("fraction", fraction, "positive")
        self.distance = inputs.scalar("distance", distance, "positive")

    def step_size(self, state: Elements, rates: Coordinates) -> Scalar:
        strength, change = jax.jvp(lambda c: state.with_coordinates(c).as_sources()[1], (state.coordinates,), (rates,))
        size = lax.stop_gradient(jnp.abs(strength).max(axis=1, keepdims=True))
        stretching = ratio(norm(ratio(change, size)), norm(ratio(strength, size))).max()
        moving = top_speed(rates) / self.distance
        return ratio(jnp.ones_like(moving), jnp.maximum(stretching / self.fraction, moving), otherwise=jnp.inf)


def top_speed(rates: Coordinates) -> Scalar:
    return jnp.stack([norm(velocity).max() for velocity in rates.points]).max()
