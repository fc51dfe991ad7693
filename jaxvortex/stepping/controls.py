"""Rules for the length of a time step."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.state import inputs
from jaxvortex.state.elements import Coordinates, Elements
from jaxvortex.state.geometry import norm, ratio


class StepControl(eqx.Module):
    @abc.abstractmethod
    def step_size(self, state: Elements, rates: Coordinates) -> Scalar:
        """The longest step allowed from this state, which is infinite if nothing limits it."""

    def time_after(self, number: Array, time: Scalar, dt: Scalar) -> Scalar:
        """The time at the end of step `number`, which began at `time`."""
        return time + dt


class Fixed(StepControl):
    """What a number given as `dt` stands for."""

    dt: Scalar

    def step_size(self, state: Elements, rates: Coordinates) -> Scalar:
        return self.dt

    def time_after(self, number: Array, time: Scalar, dt: Scalar) -> Scalar:
        return number.astype(dt.dtype) * dt  # A running sum would gather round-off.


class MaxDisplacement(StepControl):
    """Steps of dt = distance / (the largest speed of any node or vorton at the step's start), as in Chorin's papers.

    Gradients include the dependence of the steps on the flow.
    """

    distance: Scalar

    def __init__(self, distance: ArrayLike) -> None:
        self.distance = inputs.scalar("distance", distance, "positive")

    def step_size(self, state: Elements, rates: Coordinates) -> Scalar:
        speed = jnp.stack([norm(velocity).max() for velocity in rates.points]).max()
        return ratio(self.distance, speed, otherwise=jnp.inf)
