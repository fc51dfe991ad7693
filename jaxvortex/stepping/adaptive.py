"""`Adaptive`: steps that are chosen by their own estimate of the error."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Condition
from jaxvortex.flow.flow import Flow
from jaxvortex.operators.base import Operator
from jaxvortex.state.base import Coordinates, State
from jaxvortex.state.elements import Elements
from jaxvortex.stepping.controls import StepControl
from jaxvortex.stepping.error import measures_between_steps, turnover_time
from jaxvortex.stepping.integrators import Integrator

SAFETY, LEAST_FACTOR, GREATEST_FACTOR = 0.85, 0.1, 5.0
MOST_TRIES = 24
FEWEST_STEPS = 50
"""For a run in which a long calm says nothing of what follows. Tolerances below the default get more."""


class Adaptive(StepControl):
    """The longest steps whose estimated error meets a tolerance. A step that fails it is tried again, shorter.

    Give the run an `until` or `observe_at`, and as `steps` a generous bound. The run tallies its `retries`, which do
    not count as steps. A gradient holds the lengths of the steps as they are.

    Args:
        tolerance: One step's error, as a share of the local length: the core radius, or a thin filament's segment.
        longest: The longest step. Give one that resolves any brief gust, and any operator of your own. By default a
            run with a background, fixed elements, a body or such an operator takes 50 steps or more.
    """

    tolerance: Scalar
    longest: Scalar

    def __init__(self, tolerance: ArrayLike = 1e-4, *, longest: ArrayLike = np.inf) -> None:
        self.tolerance = inputs.scalar("tolerance", tolerance, "positive")
        self.longest = inputs.scalar("longest", longest, "positive", infinite=True)
        if not inputs.is_traced(self.tolerance) and np.asarray(self.tolerance) >= 1:
            raise ValueError(f"tolerance is {self.tolerance:g}, a whole local length or more. Give a share, like 1e-4.")

    def step_size(self, state: Elements, rates: Coordinates) -> Scalar:
        return self.longest

    def suited_to(self, state: State, flow: Flow | None = None) -> "Adaptive":
        dtype = state.elements.dtype
        if not inputs.is_traced(self.tolerance) and np.asarray(self.tolerance) < np.finfo(dtype).eps / 2:
            raise ValueError(
                f"tolerance is {self.tolerance:g}, which is below the round-off of {dtype}. Give at least "
                f'{np.finfo(dtype).eps:.0e}, or use float64, by jax.config.update("jax_enable_x64", True).'
            )
        return self


def first_try(
    control: Adaptive,
    state: State,
    flow: Flow,
    operators: Sequence[Operator],
    proposal: Scalar,
    driven_span: Scalar | None,
) -> Scalar:
    """The last step's proposal, within the limits that no estimate sees. It is zero at the start of a run."""
    # Steps by this share of a time scale shrink with the tolerance as those of RK4 do.
    share, longest = jnp.minimum(5 * jnp.cbrt(control.tolerance), 0.9), control.longest
    if driven_span is not None:
        fewest = FEWEST_STEPS * jnp.maximum(jnp.cbrt(1e-4 / control.tolerance), 1)
        longest = jnp.where(longest < jnp.inf, longest, driven_span / fewest)
    rates = measures_between_steps(state, flow, operators, jnp.ones_like(share))
    wanted = jnp.where(proposal > 0, proposal, share * turnover_time(state.elements, flow))
    return jnp.stack([wanted, longest, *(share * row.limit / row.value for row in rates if row.grows_with_dt)]).min()


class Search(NamedTuple):
    trial: Any
    allowed: Scalar
    """The step that the last trial was allowed. It took less if it landed on a stop."""
    proposal: Scalar
    """The step to try next."""
    tries: Array
    is_settled: Bool[Array, ""]


def searched(
    control: Adaptive, integrator: Integrator, attempt: Callable[[Scalar], Any], first: Scalar, gone: Scalar
) -> tuple[Search, tuple[Condition, ...]]:
    """Try shorter and shorter steps until one meets the tolerance. Nothing here may carry a derivative.

    The search gives up at a step that is lost in the round-off of the time that has `gone` by.
    """
    assert integrator.estimate is not None
    order, shortest = integrator.estimate.order, float(jnp.finfo(gone.dtype).eps) * gone

    def try_again(last: Search) -> Search:
        trial = attempt(last.proposal)
        dt, error = trial.interval.dt, trial.assessment.errors.max()
        factor = SAFETY * (control.tolerance / error) ** (1 / order)
        factor = jnp.where(jnp.isnan(factor), LEAST_FACTOR, jnp.clip(factor, LEAST_FACTOR, GREATEST_FACTOR))
        is_met = error <= control.tolerance
        # A step that was cut short by a stop says little about the next, and one that was retried must not grow.
        onward = jnp.where(dt < last.proposal, jnp.maximum(dt * factor, last.proposal), dt * factor)
        onward = jnp.where(last.tries > 0, jnp.minimum(onward, last.proposal), onward)
        proposal = jnp.where(is_met, onward, jnp.minimum(dt, last.proposal) * factor)
        lacks_room = jnp.stack([False, *(demand.unmet for demand in trial.demands)]).any()
        is_over = lacks_room | ~(proposal >= shortest) | (last.tries + 1 >= MOST_TRIES)
        return Search(trial, last.proposal, proposal, last.tries + 1, is_met | is_over)

    nothing = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(attempt, first))
    start = Search(nothing, first, first, jnp.int32(0), jnp.bool_(False))
    found = lax.while_loop(lambda search: ~search.is_settled, try_again, start)
    error, dt = found.trial.assessment.errors.max(), found.trial.interval.dt
    return found, (
        Condition.fails_if(
            (error > control.tolerance) | ((error > 0) & (found.proposal < shortest)),
            "no step that the clock can count meets the tolerance of Adaptive",
            "If the flow is becoming singular, give it larger cores. Otherwise use float64 or a larger tolerance",
        ),
        Condition.fails_if((dt == 0) & (error == 0), "nothing limits the step of Adaptive", "Give until, or longest"),
    )


@jax.custom_jvp
def with_derivative_of(found: Any, again: Any) -> Any:
    """`found`, unless it is being differentiated. `again` has the same value, and is computed only then."""
    return found


@partial(with_derivative_of.defjvp, symbolic_zeros=True)
def _derivative_of(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    return primals[1], tangents[1]
