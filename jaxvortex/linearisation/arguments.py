"""From the arguments of `stability` and `equilibrium` to a problem, with the steps for an orbit chosen or checked."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvortex.base import inputs
from jaxvortex.base.raising import raise_if
from jaxvortex.base.status import warn_caller
from jaxvortex.flow.flow import Flow, measurable_elements
from jaxvortex.flow.velocity import directly
from jaxvortex.jax_tools import compiled, read, replaced
from jaxvortex.jax_tools.transforms import is_staging
from jaxvortex.linearisation.charts import is_alike
from jaxvortex.linearisation.problems import Timing
from jaxvortex.linearisation.surveys import SAMPLES, Survey, surveyed
from jaxvortex.state.elements import Elements
from jaxvortex.state.links import filaments
from jaxvortex.state.segments import Segments
from jaxvortex.stepping.checking import spacing_measures
from jaxvortex.stepping.controls import StepControl
from jaxvortex.stepping.result import finish
from jaxvortex.stepping.simulate import simulate

FASTEST_TURN, RK4_LIMIT = 0.5, 2.8
"""The fastest rate × dt at which steps are chosen, and that at which RK4 makes a neutral wave grow."""
STEP_ERROR = 1e-5
FEWEST_STEPS, MOST_STEPS = 32, 2**20


def checked_survey(state: Elements, flow: Flow, period: Any, dt: Any) -> Survey:
    state = measurable_elements(state, flow)
    state.require_runnable(flow, None)
    rows = state.capacity if inputs.is_traced(state.count) else int(state.count)
    faults = _faults(state)
    state = raise_if(faults.any(), _unsuitable, faults, state)
    # A fast sum is no smooth function of the positions, and has no symmetry.
    flow = read(inputs.cast_floats(flow if flow.domain.proportions else directly(flow), state.dtype), state.dtype)
    if period is not None:
        return _orbit_survey(state, flow, rows, inputs.scalar("period", period, "positive", state.dtype), dt)
    if dt is not None:
        raise ValueError("dt is the step of the run through a period, but there is no period. Give both, or neither.")
    if flow.is_unsteady:
        raise ValueError("flow changes in time, so no state is steady in it. Give the period with which it repeats.")
    return survey_with(state, flow, rows, None)


def survey_with(state: Elements, flow: Flow, rows: int, timing: Timing | None) -> Survey:
    survey, run = surveyed(state, flow, rows, timing)
    return survey if run is None else _after(run, survey)


def _after(run: Any, survey: Survey) -> Survey:
    """The survey, after the warnings and errors of its run. Under `jit`, all results must depend on the error."""
    speed = jnp.where(finish(run, throw=True).ok, survey.problem.speed, jnp.nan)
    return survey._replace(problem=replaced(survey.problem, speed=speed))


@compiled
def _faults(state: Elements) -> Any:
    is_open = is_uneven = jnp.zeros(state.capacity, bool)
    if isinstance(state, Segments):
        leader, is_closed = filaments(state)
        is_even = is_alike(state.circulation, state.circulation[leader])
        is_open, is_uneven = ~is_closed, ~(is_even & is_alike(state.core_radius, state.core_radius[leader]))
    is_empty = ~state.masked(state.as_sources()[1]).any()
    return jnp.stack([is_empty, (is_open & state.active).any(), (is_uneven & state.active).any()])


def _unsuitable(faults: np.ndarray) -> ValueError:
    reasons = (
        "state has no vorticity, and so no modes. Give elements with a strength.",
        "state has a filament with loose ends, which has no shape to keep. Close it, by jv.filament with closed=True "
        "or with a period. For one that stands on a wall, give the whole loop with its mirror image.",
        "state has a filament whose circulation or core_radius varies along it, so that the sliding of its nodes would "
        "change it. Give each filament one value of each.",
    )
    return ValueError(reasons[faults.argmax()])


def _orbit_survey(state: Elements, flow: Flow, rows: int, period: Any, dt: Any) -> Survey:
    """The orbit, in equal steps that are as long as `dt`, or else short enough for every displacement."""

    is_chosen = dt is None or isinstance(dt, StepControl)
    given = (state, flow) if is_chosen else inputs.scalar("dt", dt, "positive")
    if (known := inputs.values_of((period, given))) is None:
        raise TypeError(
            "period and dt fix the number of steps, so under jit and vmap both must be given as plain numbers. Under "
            "grad alone they may be anything."
        )
    length = float(known[0])
    if not is_chosen:
        survey, run = surveyed(state, flow, rows, _timing(period, length / float(known[1]), flow))
        when_known(_warn_of_step, survey.fastest, period / survey.problem.timing.steps)  # type: ignore[union-attr]
    else:
        plain = lax.stop_gradient((state, flow))
        steps = length * float(surveyed(*plain, rows)[0].fastest) / FASTEST_TURN
        if dt is not None:
            options: Any = {"steps": MOST_STEPS, "save_every": MOST_STEPS, "until": plain[1].time + length}
            steps = max(steps, int(simulate(*plain, dt=dt, **options).steps))
        for _ in range(4):
            survey, run = surveyed(state, flow, rows, _timing(period, steps := max(steps, FEWEST_STEPS), flow))
            fastest, error = inputs.values_of((survey.fastest, run.resolution.error), float)
            wanted = max(length * fastest / FASTEST_TURN, steps * np.cbrt(error / STEP_ERROR))
            if not wanted > 1.5 * steps:
                break
            steps = min(wanted, 8 * steps)
    return _after(run, survey)


def when_known(warn: Callable[..., None], *values: Any) -> None:
    """Call a function of numbers now, or under `jit` and `vmap` as the program runs."""
    if (known := inputs.values_of(values, float)) is None:
        jax.debug.callback(lambda *values: warn(*map(float, values)), *lax.stop_gradient(values))
    else:
        warn(*known)


def warn_of_spacing(state: Elements, flow: Flow) -> None:
    """The measures take a search on the host, so there are none under `jit` and `vmap`."""
    if is_staging() or inputs.is_traced(plain := lax.stop_gradient((state, flow))):
        return
    for label, value, limit, remedy, _ in spacing_measures(*plain):
        if value > limit:
            warn_caller(
                f"the state is not resolved, so the result may be wrong. Its {label} should stay below {limit}, but "
                f"is {value:.2g}. {remedy}"
            )


def _warn_of_step(fastest: float, dt: float) -> None:
    if fastest * dt > RK4_LIMIT:
        warn_caller(
            f"dt is too long for the fastest wave, which the steps will make grow. Its frequency × dt is "
            f"{fastest * dt:.2g}, and should stay below {RK4_LIMIT}. Give a dt below {1 / fastest:.2g}, or none."
        )


def _timing(period: Any, steps: float, flow: Flow) -> Timing:
    if not steps <= MOST_STEPS:
        raise ValueError(f"the period takes {steps:,.0f} steps. Give a shorter period, a longer dt, or fewer nodes.")
    whole = math.ceil(steps * (1 - 1e-6))
    most = 4 ** max(6, math.ceil(math.log(whole + 2 * SAMPLES, 4)))
    return Timing(period, inputs.scalar("steps", whole, dtype=period.dtype), most, flow.is_unsteady)
