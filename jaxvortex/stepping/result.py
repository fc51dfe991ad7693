"""What a run returns, and how every driver finishes one: its rows, its status, its warnings and its errors."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxvortex.base.demands import Demand, capacity_error, first_unmet
from jaxvortex.base.inputs import is_traced
from jaxvortex.base.raising import raise_if
from jaxvortex.base.status import NonFiniteError, SimulationError, Status, StepLimitError
from jaxvortex.jax_tools import Module
from jaxvortex.stepping.resolution import ResolutionRecord
from jaxvortex.stepping.step import Progress, Scheme


class Result(Module):
    """A finished or failed run.

    Attributes:
        final: The state after the last good step.
        time: The time of that state, on the clock of the run.
        steps: The number of good steps.
        times: The time at step 0 and at every `save_every` steps. Once the run has ended, its last time repeats.
            With `observe_at` they are the times given, and NaN where a failed run did not get so far.
        observed: What `observe` returned at those times, stacked along a first axis, or None.
        status: Zero, or the `Status` bit of the failure that ended the run.
        tallies: The operators' counts, summed over the run.
        demands: The room that each operator and fast sum needed in the last step tried.
        resolution: The worst `.error`, `.strain`, `.rotation` and `.segment_length` of its steps, and the first `.step`
            that was not resolved, or 0.
    """

    final: Any
    time: Scalar
    steps: Int[Array, ""]
    times: Float[Array, " saves"]
    observed: PyTree[Array]
    status: Int[Array, ""]
    tallies: dict[str, Array]
    demands: tuple[Demand, ...]
    resolution: ResolutionRecord | None = None

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    def check(self) -> Self:
        """Return the result if the run succeeded, and otherwise raise as `throw=True` does.

        It also gives a `ResolutionWarning` if a step was too long, unless the result is being traced.
        """
        return finish(self, throw=True)

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or self.status.ndim or is_traced(self):
            return eqx.tree_pformat(self)
        tallies = "".join(f", {name}={value}" for name, value in self.tallies.items())
        status = Status(int(self.status)).name
        return f"Result({status}, time={self.time:.6g}, steps={self.steps}{tallies}, final={self.final!r})"


def at_times(xp: Any, wanted: Any, times: Any, table: PyTree[Any], is_reached: Any) -> PyTree[Any]:
    """The rows of a table with these `times` for the `wanted` ones. Those not reached are NaN, or zero if integers."""
    method = {"method": "compare_all" if len(wanted) < 256 else "scan"} if xp is jnp else {}
    rows = xp.minimum(xp.searchsorted(times, wanted, **method), len(times) - 1)

    def picked(column: Any) -> Any:
        values = column[rows]
        blank = xp.full_like(values, np.nan) if jnp.issubdtype(values.dtype, jnp.inexact) else xp.zeros_like(values)
        return xp.where(is_reached.reshape(-1, *[1] * (values.ndim - 1)), values, blank)

    return jax.tree.map(picked, table)


def result_of(end: Progress, is_running: Any, scheme: Scheme, times: Array, observed: PyTree[Array]) -> Result:
    """The result of a run that has taken its last step. If it is still running, its steps may have been too few."""
    status, limit = end.status, np.int32(Status.STEP_LIMIT)
    if is_traced(is_running):
        status = jnp.where(is_running & (scheme.stops[-1] < np.inf), limit, status)
    elif is_running and np.asarray(scheme.stops)[-1] < np.inf:
        status = jax.device_put(limit, status.sharding if status.committed else None)
    return Result(end.state, end.time, end.steps, times, observed, status, end.tallies, end.demands, end.worst)


def finish(result: Any, *, throw: bool, has_warned: bool = False) -> Any:
    """Give the warnings that a result calls for, as far as its values are known, and with `throw` its error."""
    if result.resolution is not None and not has_warned:
        result.resolution.warn()
    result.final.warn_of(result.tallies)
    if not throw:
        return result
    status = result.status if is_traced(result.status) else np.asarray(result.status)
    try:
        return raise_if(status != 0, _error, (result.status, result.steps, result.time, result.demands), result)
    except SimulationError as error:
        error.result = None if is_traced(result) else result
        raise


def _error(evidence: tuple[Array, Array, Array, tuple[Demand, ...]]) -> SimulationError:
    status, steps, time, demands = evidence
    when = f" at step {int(steps) + 1:,} (from t = {float(time):.6g})"
    if int(status) & Status.FULL:
        return capacity_error(demands, when)
    if int(status) & Status.INVALID:
        broken: Any = first_unmet(demands)
        return SimulationError(f"{broken.problem}{when}. {broken.remedy}. throw=False returns the last good state.")
    if int(status) & Status.NON_FINITE:
        cause = (
            "Use a smaller dt or a larger core radius" if steps else "Check the initial state, dt and the core radius"
        )
        return NonFiniteError(f"the state is not finite{when}. {cause}. throw=False returns the last good state.")
    return StepLimitError(
        f"all {int(steps):,} steps are used up at t = {float(time):.6g}, before the time asked for. Allow more steps. "
        "If the steps keep shrinking, the flow is becoming singular, and needs larger cores."
    )
