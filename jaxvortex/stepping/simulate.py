"""`simulate`: a whole run as one pure function."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxvortex.base import inputs
from jaxvortex.base.status import Status
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import compiled
from jaxvortex.operators.base import Operator
from jaxvortex.state.base import State
from jaxvortex.stepping.arguments import Times, checked_observing, checked_scheme, conditions_at_start, left_unchecked
from jaxvortex.stepping.controls import StepControl
from jaxvortex.stepping.integrators import RK4, Integrator
from jaxvortex.stepping.loops import run_evenly, run_through
from jaxvortex.stepping.result import Result
from jaxvortex.stepping.step import Observe, Scheme
from jaxvortex.stepping.untraced import simulate_in_chunks


def simulate(
    state: State,
    flow: Flow,
    *,
    dt: ArrayLike | StepControl,
    steps: int,
    start: ArrayLike | None = None,
    until: ArrayLike | None = None,
    integrator: Integrator = RK4(),
    operators: Sequence[Operator] = (),
    observe: Observe | None = None,
    save_every: int = 1,
    observe_at: inputs.Numbers | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Result:
    """Advance a state in time. Each step integrates the motion and then applies the operators in turn.

    The run is compiled, and works under `jit`, `vmap`, `grad` and `jvp`. Reverse mode needs memory in proportion to
    √steps. A gradient is exact between events, such as a split, and does not see them move.

    Args:
        state: `Vortons`, `Segments`, a `BoundaryLayer`, or wings from `launch`.
        flow: The physics.
        dt: A positive number, or a control such as `MaxDisplacement(distance)`.
        steps: The number of steps or, with `until` or `observe_at`, the most that may be taken.
        start: The clock's first reading; by default `flow.time`, which is 0 unless `flow.at` has set it. To go on from
            a result, give `start=result.time`. `until` and `observe_at` are times on this clock.
        until: The time to stop at. The last step is shortened to reach it exactly.
        integrator: `RK4()`, `Euler()`, or for thin filaments `Substeps(count)`.
        operators: For example `[Split(max_length=0.05)]`. Operators act on the loops of a `BoundaryLayer`, and
            on the vortons behind wings.
        observe: A JAX function of a state, or of a state and the flow at that time. Its results at step 0 and every
            `save_every` steps are stacked.
        save_every: The number of steps between observations.
        observe_at: The times to observe at instead, in any order. A step is shortened to land on each, so allow one
            more step for each. The run stops at the latest, unless `until` is later. Rows that a failed run did not
            reach are NaN, or zero if they are integers.
        key: A JAX random key, for a `BoundaryLayer` and for operators that draw random numbers.
        throw: Whether a failed run raises a `SimulationError`. If not, read the result's `status`; that suits `vmap`,
            and keeps the compiled program free of host callbacks.
    """
    scheme, times = checked_scheme(state, flow, dt, start, until, integrator, operators, key, observe_at)
    steps, save_every = checked_observing(observe, steps, save_every, times)
    arguments = state, scheme, observe, steps, save_every, times
    if inputs.is_outside_traces():
        result = simulate_in_chunks(*arguments)
    else:
        result = _simulate(*arguments, left_unchecked(state, scheme))
    return result.check() if throw else result


@compiled
def _simulate(
    state: Any,
    scheme: Scheme,
    observe: Observe | None,
    steps: int,
    save_every: int,
    times: Times | None,
    unchecked: tuple[bool, bool],
) -> Result:
    @eqx.filter_jit
    def look(state: Any, time: Array) -> PyTree[Array]:
        return scheme.observed(observe, state, time)

    start, conditions = scheme.start(state), conditions_at_start(state, scheme, unchecked)
    for condition in conditions:
        start = dataclasses.replace(start, status=jnp.where(condition.unmet, int(Status.INVALID), start.status))
    if times is None:
        end, times, observed = run_evenly(save_every, start, scheme, look, steps)
    else:
        end, times, observed = run_through(times, start, scheme, look, steps)
    # By way of the status, so that in a batch on a mesh they lie on the devices as the other results do.
    conditions = jax.tree.map(lambda needed: jnp.where(end.status != 0, needed, 0), conditions)
    is_cut_short = scheme.is_running(end) & (scheme.stops[-1] < jnp.inf)
    status = jnp.where(is_cut_short, int(Status.STEP_LIMIT), end.status)
    return Result(
        end.state, end.time, end.steps, times, observed, status, end.tallies, conditions + end.demands, end.worst
    )
