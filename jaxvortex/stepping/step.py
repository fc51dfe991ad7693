"""One step: choose dt, integrate, apply the operators, and keep the result only if it is sound."""

from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, Scalar

from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import rates
from jaxvortex.operators.base import Demand, Operator, Outcome, Step
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments
from jaxvortex.state.status import Status
from jaxvortex.stepping.controls import StepControl
from jaxvortex.stepping.integrators import Integrator


class Progress(eqx.Module):
    """A run after its last good step. `demands` alone are those of the last step tried."""

    state: Any
    time: Scalar
    steps: Int[Array, ""]
    status: Int[Array, ""]
    demands: tuple[Demand, ...]
    tallies: dict[str, Array]


class Scheme(eqx.Module):
    """All that stays the same from one step to the next."""

    flow: Flow
    control: StepControl
    until: Scalar | None
    integrator: Integrator
    operators: tuple[Operator, ...]
    key: PRNGKeyArray | None

    def start(self, state: Elements) -> Progress:
        time, steps = jnp.zeros((), state.dtype), jnp.int32(0)
        outcome, _ = eqx.filter_eval_shape(_operate, self, state, steps, time, time)
        demands, tallies = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), (outcome.demands, outcome.tallies))
        return Progress(state, time, steps, _bit(~_is_finite(state), Status.NON_FINITE), demands, tallies)

    def is_running(self, progress: Progress) -> Bool[Array, ""]:
        healthy = progress.status == 0
        return healthy if self.until is None else healthy & ~(progress.time >= self.until)

    def advance(self, progress: Progress) -> Progress:
        """The run one step later, or unchanged if it has ended."""
        # Under vmap a member that has ended is still stepped, and with no elements that costs nothing.
        running, number = self.is_running(progress), progress.steps + 1
        state = progress.state.replace(count=jnp.where(running, progress.state.count, 0))
        slope = rates(state, self.flow)
        dt, time = self._interval(progress, self.control.step_size(state, slope))
        moved = self.integrator.advance(
            lambda y: rates(state.with_coordinates(y), self.flow), state.coordinates, slope, dt
        )
        outcome, status = _operate(self, self._rejoined(state.with_coordinates(moved)), number, time, dt)

        tallies = jax.tree.map(jnp.add, progress.tallies, outcome.tallies)
        good = running & (status == 0)
        state, time, number, tallies = _where(
            good,
            (outcome.state, time, number, tallies),
            (progress.state, progress.time, progress.steps, progress.tallies),
        )
        status, demands = _where(running, (status, outcome.demands), (progress.status, progress.demands))
        return Progress(state, time, number, status, demands, tallies)

    def _interval(self, progress: Progress, allowed: Scalar) -> tuple[Scalar, Scalar]:
        """The step's length, and the time at its end."""
        unlimited = jnp.isposinf(allowed)
        dt = jnp.where(unlimited, 0, allowed)
        end = self.control.time_after(progress.steps + 1, progress.time, dt)
        if self.until is None:
            return dt, end
        # A step that ends within round-off of `until` is the last, so that no sliver of a step follows it.
        is_last = unlimited | (end >= self.until * (1 - 4 * float(jnp.finfo(dt.dtype).eps)))
        return jnp.where(is_last, self.until - progress.time, dt), jnp.where(is_last, self.until, end)

    def _rejoined(self, state: Elements) -> Elements:
        """Both copies of a shared node have had the same velocity, but only this makes them equal to the last bit."""
        if not isinstance(state, Segments):
            return state
        shared = self.flow.domain.image_near(state.base[state.next], state.top)
        return state.replace(top=jnp.where(state.linked[:, None], shared, state.top))


@eqx.filter_jit
def _operate(scheme: Scheme, state: Elements, number: Array, time: Scalar, dt: Scalar) -> tuple[Outcome, Array]:
    """Apply the operators in turn. The status is that of the first fault, which the later ones only follow from."""
    status = _bit(~_is_finite(state), Status.NON_FINITE)
    demands: list[Demand] = []
    tallies: dict[str, Array] = {}
    for i, operator in enumerate(scheme.operators):
        key = None if scheme.key is None else jax.random.fold_in(jax.random.fold_in(scheme.key, number), i)
        outcome = operator.outcome(state, Step(scheme.flow, number, time, dt, key))
        state = outcome.state
        faults = [_bit(demand.unmet, Status.FULL) for demand in outcome.demands]
        for fault in (*faults, _bit(~_is_finite(state), Status.NON_FINITE)):
            status = jnp.where(status == 0, fault, status)
        demands += outcome.demands
        tallies |= {name: tallies.get(name, 0) + value for name, value in outcome.tallies.items()}
    return Outcome(state, tuple(demands), tallies), status


def _is_finite(state: Elements) -> Bool[Array, ""]:
    rows = [array.reshape(state.capacity, -1) for array in state.rows().values() if eqx.is_inexact_array(array)]
    # By columns, which XLA fuses into one pass over the buffer.
    finite = reduce(jnp.logical_and, (jnp.isfinite(column) for row in rows for column in jnp.unstack(row, axis=1)))
    return (finite | ~state.active).all()


def _bit(condition: Array, flag: Status) -> Array:
    return condition.astype(jnp.int32) * int(flag)


def _where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
