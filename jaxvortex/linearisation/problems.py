"""The equation that a steady state or a periodic orbit satisfies, as a mismatch that is zero there.

The unknowns are a displacement in a chart, and then seven numbers: a twist, and a relative change of the period. All
is in units of the state's size and speed. The derivative by the displacement gives the stability. The derivative by
the seven numbers gives the displacements that only move the state rigidly, or along its orbit.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.flow.flow import Flow
from jaxvortex.flow.motion import summed_rates
from jaxvortex.jax_tools import Module, compiled
from jaxvortex.linearisation.charts import Chart, Frame
from jaxvortex.state.elements import Elements
from jaxvortex.stepping.simulate import simulate

Unknowns = Float[Array, " unknowns_and_7"]
BATCH = 32
"""The number of derivatives that are taken side by side."""


class Timing(Module):
    period: Scalar
    steps: Scalar
    most_steps: int = eqx.field(static=True)
    """A round number above `steps`, so that other periods and steps need no new program."""
    is_forced: bool = eqx.field(static=True)
    """Whether the flow changes in time, and so sets the period."""

    def run(self, state: Elements, flow: Flow, period: Scalar, **options: Any) -> Any:
        steps = self.most_steps
        return simulate(state, flow, dt=period / self.steps, steps=steps, until=flow.time + period, **options)


class Problem(Module):
    chart: Chart
    flow: Flow
    timing: Timing | None
    speed: Scalar
    pivot: Float[Array, "3"]
    drift: Float[Array, "3"]
    """The part of the free stream that carries the frame along, whichever way that turns."""
    twist: Float[Array, "6"]
    freedoms: Float[Array, "6 12"]
    """The twists by which the frame was fitted."""

    @property
    def time(self) -> Scalar:
        return self.chart.size / self.speed

    @property
    def unknowns(self) -> int:
        """The number of unknowns in the displacement."""
        return int(np.prod(self.chart.shape))

    @property
    def start(self) -> Unknowns:
        return jnp.pad(self.twist, (self.unknowns, 1))

    @property
    def weight(self) -> Scalar:
        """The factor that turns a norm over the unknowns into a mean over the elements."""
        return lax.rsqrt(self.chart.state.count.astype(self.speed.dtype))

    def frame(self, twist: Float[Array, "6"]) -> Frame:
        """The frame, without the drift."""
        return Frame(twist[:3] * self.speed, twist[3:] / self.time, self.pivot)

    def state(self, unknowns: Unknowns) -> Elements:
        return self.chart.displaced(unknowns[:-7].reshape(self.chart.shape))

    def period(self, unknowns: Unknowns) -> Any:
        return self.timing and self.timing.period * (1 + unknowns[-1])

    def mismatch(self, unknowns: Unknowns) -> Float[Array, " unknowns"]:
        state, twist = self.state(unknowns), unknowns[-7:-1]
        if self.timing is None:
            return self.unsteadiness(state, summed_rates(state, self.flow).value, twist)
        run = self.timing.run(state, self.flow, period := self.period(unknowns), throw=False)
        return (
            jnp.where(run.ok, self.return_gap(run.final, period, twist) - unknowns[:-7], jnp.nan) * self.time / period
        )

    def unsteadiness(self, state: Elements, rates: Any, twist: Float[Array, "6"]) -> Float[Array, " unknowns"]:
        frame = self.frame(twist)
        return self.chart.rate(state, rates, frame._replace(velocity=frame.velocity + self.drift)).ravel() * self.time

    def return_gap(self, final: Elements, period: Scalar, twist: Float[Array, "6"]) -> Float[Array, " unknowns"]:
        """The displacement of the state at the end of a period, as seen from the frame."""
        back = self.frame(twist).carried(final.mapped(lambda x: x - period * self.drift[None]), -period)
        return self.chart.offset(back, self.flow.domain).ravel()

    def largest(self, values: Float[Array, " unknowns"]) -> Scalar:
        """The greatest length of one element's part of a displacement or a mismatch."""
        return jnp.linalg.norm(lax.stop_gradient(values).reshape(self.chart.shape), axis=1).max()

    def residual(self, mismatch: Float[Array, " unknowns"]) -> Scalar:
        """Over a long period the gap counts against the size, and not against the whole way."""
        periods = 1 if self.timing is None else jnp.maximum(self.timing.period / self.time, 1)
        return self.largest(mismatch) * lax.stop_gradient(periods)


@compiled
def derivatives(
    problem: Problem, unknowns: Unknowns, directions: Float[Array, "m unknowns_and_7"]
) -> tuple[Array, Array]:
    """The mismatch, and as rows its derivatives in some directions."""
    size = len(directions)
    batch = -(-size // -(-size // BATCH))
    batches = jnp.pad(directions, ((0, -size % batch), (0, 0))).reshape(-1, batch, len(unknowns))
    along = jax.vmap(lambda direction: jax.jvp(problem.mismatch, (unknowns,), (direction,)), out_axes=(None, 0))
    values, rows = lax.map(along, batches)
    return values[0], rows.reshape(-1, problem.unknowns)[:size]


@jax.custom_jvp
def with_derivative(values: Array, stand_in: Array) -> Array:
    """Values that a search has found, with the first derivative of a formula, and no second one."""
    return values


@with_derivative.defjvp
def _with_derivative_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative(*primals), refusing_derivatives(primals[1]) * tangents[1]


@jax.custom_jvp
def refusing_derivatives(values: Array) -> Array:
    """Ones, as a factor for a result whose derivative would lack a term."""
    return jnp.ones_like(values)


@refusing_derivatives.defjvp
def _refuse(_primals: tuple[Array], _tangents: tuple[Array]) -> tuple[Array, Array]:
    raise TypeError(
        "jv.stability and jv.equilibrium have only first derivatives by the state and the flow, and the modes have "
        "none. Take differences of gradients, or give the result to jax.lax.stop_gradient before calling perturbed."
    )
