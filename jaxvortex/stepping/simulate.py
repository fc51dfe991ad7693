"""`simulate`: a whole run as one pure function."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.status import Status
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import compiled, on_any_mesh, replaced
from jaxvortex.jax_tools.functions import reattached
from jaxvortex.operators.base import Operator
from jaxvortex.state.base import State
from jaxvortex.state.gaps import sides_of
from jaxvortex.state.tears import tied
from jaxvortex.stepping.arguments import (
    Times,
    checked_observing,
    checked_scheme,
    conditions_at_start,
    left_unchecked,
    warn_of_unfinished_cycles,
)
from jaxvortex.stepping.chunks import Stepper
from jaxvortex.stepping.controls import StepControl
from jaxvortex.stepping.host_loop import Course, drive, result_on_host
from jaxvortex.stepping.integrators import RK4, Integrator
from jaxvortex.stepping.loops import require_room, run_evenly, run_through
from jaxvortex.stepping.reading import Observe, read_run
from jaxvortex.stepping.replays import alarm_for
from jaxvortex.stepping.result import Result, finish, result_of
from jaxvortex.stepping.step import Scheme
from jaxvortex.summation.devices import agreed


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
        dt: `Adaptive(tolerance)`, a positive number, or another control such as `MaxDisplacement(distance)`.
        steps: The number of steps or, with `until` or `observe_at`, the most that may be taken.
        start: The clock's first reading; by default `flow.time`, which is 0 unless `flow.at` has set it. To go on from
            a result, give `start=result.time`. `until` and `observe_at` are times on this clock.
        until: The time to stop at. The last step is shortened to reach it exactly.
        integrator: `RK4()`, `Dopri5()`, `Euler()`, or for thin filaments `Substeps(count)`.
        operators: For example `[Split(max_length=0.05)]`. Operators act on the loops of a `BoundaryLayer`, and
            on the vortons behind wings.
        observe: A JAX function of a state, or of a state and the flow at that time. A parameter `flow=None` gets
            that flow too. The results at step 0 and every `save_every` steps are stacked.
        save_every: The number of steps between observations.
        observe_at: The times to observe at instead, in any order. A step is shortened to land on each, so allow one
            more step for each. The run stops at the latest, unless `until` is later. Rows that a failed run did not
            reach are NaN, or zero if they are integers.
        key: A JAX random key, for a `BoundaryLayer` and for operators that draw random numbers.
        throw: Whether a failed run raises a `SimulationError`. If not, read the result's `status`; that suits `vmap`,
            and keeps the compiled program free of host callbacks. A gradient that cannot repeat the run's steps raises
            too, or else is NaN.
    """
    scheme, times = checked_scheme(state, flow, dt, start, until, integrator, operators, key, observe_at)
    steps, save_every = checked_observing(observe, steps, save_every, times)
    warn_of_unfinished_cycles(scheme, steps)
    if not inputs.is_outside_traces():
        unchecked, state = left_unchecked(state, scheme), tied(state, sides_of(flow.domain))
        return finish(_traced(state, scheme, observe, throw, steps, save_every, times, unchecked), throw=throw)
    stepper = Stepper(state, scheme, observe, save_every)
    require_room(steps, save_every, times, stepper.row_bytes)
    drive(course := Course(stepper, stepper.start), steps)
    return finish(result_on_host(course, steps, times, rows=steps // save_every + 1), throw=throw)


@on_any_mesh
def _traced(state: State, scheme: Scheme, observe: Observe | None, throw: bool, *options: Any) -> Result:
    reading = read_run(state, scheme, observe)
    result = _whole_run(*reading[:3], alarm_for(reading[:3], throw=throw), *options)
    return replaced(result, final=reattached(result.final, state), observed=reading.whole(result.observed))


@compiled
def _whole_run(
    state: Any,
    scheme: Scheme,
    observe: Any,
    alarm: Scalar,
    steps: int,
    save_every: int,
    times: Times | None,
    unchecked: tuple[bool, ...],
) -> Result:
    state, scheme, observe = agreed(scheme.flow.summation.devices, (state, scheme, observe))
    start, conditions = scheme.start(state), conditions_at_start(state, scheme, unchecked)
    for condition in conditions:
        start = replaced(start, status=jnp.where(condition.unmet, int(Status.INVALID), start.status))
    if times is None:
        end, times, observed = run_evenly(save_every, start, scheme, observe, steps, alarm)
    else:
        end, times, observed = run_through(times, start, scheme, observe, steps, alarm)
    # By way of the status, so that in a batch on a mesh they lie on the devices as the other results do.
    conditions = jax.tree.map(lambda needed: jnp.where(end.status != 0, needed, 0), conditions)
    return result_of(replaced(end, demands=conditions + end.demands), scheme.is_running(end), scheme, times, observed)
