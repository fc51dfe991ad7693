"""The first look at a state or an orbit: its frame, its distance from steady, and its fastest rate.

The look is a search, and has no derivative. `framed` gives the frame its derivative afterwards.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.diagnostics.integrals import centroid, live_sources
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.motion import summed_rates
from jaxvortex.flow.velocity import with_given_flow
from jaxvortex.jax_tools import compiled, replaced
from jaxvortex.linearisation.charts import Chart, FilamentChart, chart_of
from jaxvortex.linearisation.frames import least_squares, needed, symmetries
from jaxvortex.linearisation.problems import Problem, Timing, with_derivative
from jaxvortex.state.elements import Elements

SAMPLES = 8
"""The number of states along an orbit at which the frame and the fastest rate are found."""
SLIDING = 1e-3
"""The residual of the nodes themselves, up to which they count as not sliding."""
ASYMMETRY = 1e-3
"""The defect up to which a rigid motion counts as a symmetry of the flow."""


class Survey(NamedTuple):
    problem: Problem
    carrying: Float[Array, "3 3"]
    """The projection that gives the drift from the free stream."""
    effects: Float[Array, "unknowns 6"]
    """The derivative of the mismatch by the twist."""
    residual: Scalar
    fastest: Scalar
    """The greatest rate of any small displacement, which limits the step."""
    is_material: Bool[Array, ""] | None
    """For straight segments, whether no node slides."""


def surveyed(state: Elements, flow: Flow, rows: int, timing: Timing | None = None) -> tuple[Survey, Any]:
    """The survey, and for an orbit the result of its run, unchecked."""
    given: Any = lax.stop_gradient((state, flow, timing))
    run = None if timing is None else _sampled_run(*given)
    survey = _survey_in_one_program(rows, run, *given).checked()
    if inputs.is_traced((state, flow, timing)):
        survey = survey._replace(problem=_of_parameters(survey.problem, survey.carrying, state, flow, timing))
    return survey, run


@compiled
def _of_parameters(problem: Problem, carrying: Array, state: Elements, flow: Flow, timing: Timing | None) -> Problem:
    chart = chart_of(state, flow, problem.chart.rows)
    return replaced(problem, chart=chart, flow=flow, timing=timing, drift=carrying @ flow.freestream)


def framed(survey: Survey) -> tuple[Problem, Float[Array, "3"], Float[Array, "3"]]:
    """The problem with a frame that follows the parameters, and that frame's velocity and angular velocity."""
    return _framed(survey.problem, survey.effects if inputs.is_traced(survey.problem) else None)


@compiled
def _framed(problem: Problem, effects: Array | None) -> tuple[Problem, Array, Array]:
    if effects is not None:
        step = least_squares(effects @ problem.freedoms, problem.mismatch(problem.start) * problem.weight)
        problem = replaced(problem, twist=with_derivative(problem.twist, -problem.freedoms @ step))
    frame = problem.frame(problem.twist)
    return problem, frame.velocity_at(centroid(problem.chart.state)[None])[0] + problem.drift, frame.spin


@compiled
def _sampled_run(state: Elements, flow: Flow, timing: Timing) -> Any:
    times = flow.time + timing.period * jnp.arange(SAMPLES, dtype=state.dtype) / SAMPLES
    return timing.run(state, flow, timing.period, observe=lambda state: state, observe_at=times, throw=False)


@compiled
def _survey_in_one_program(rows: int, run: Any, state: Elements, flow: Flow, timing: Timing | None) -> Summed:
    chart, (rates, demands), zeros = chart_of(state, flow, rows), summed_rates(state, flow), jnp.zeros(6, state.dtype)
    speed, none = _typical_speed(chart, flow, rates), jnp.zeros((6, 12), state.dtype)
    problem = Problem(chart, flow, timing, speed, centroid(state), zeros[:3], zeros, none)
    if run is None:
        found = jax.tree.map(lambda x: x[None], _examined(problem, state, flow))
    else:
        found = lax.map(lambda at: _examined(problem, at[0], flow.at(at[1])), (run.observed, run.times))

    # Rounding the positions changes the rates by the fastest rate times the round-off.
    round_off = 10 * float(jnp.finfo(state.dtype).eps) * found.fastest.max()
    defects, effects = (rows.reshape(-1, 6) / len(rows) ** 0.5 for rows in (found.defects, -found.effects))
    allowed, carrying = symmetries(defects, effects, flow.freestream / speed, ASYMMETRY + round_off)
    problem = replaced(problem, drift=carrying @ flow.freestream)
    at_rest = found.mismatch + found.effects[..., :3] @ problem.drift / speed
    twists, freedoms = lax.map(lambda rows: _fitted(rows[0], rows[1], allowed), (found.effects, at_rest))
    problem = replaced(problem, twist=twists.mean(axis=0), freedoms=freedoms[0])
    effects, mismatch, is_material = found.effects[0], problem.unsteadiness(state, rates, problem.twist), None
    if timing is not None:
        problem, effects, gap = _closed(problem, timing.period, run.final, allowed)
        mismatch = jnp.hypot(gap, _change_of_flow(problem, timing.period)) if timing.is_forced else gap
    if isinstance(chart, FilamentChart) and flow.discretisation.curve(chart.state) is None:
        nodes = replaced(problem, chart=replaced(chart, is_material=jnp.array(True)))
        if timing is None:
            sliding = nodes.unsteadiness(state, rates, problem.twist)
        else:
            sliding = nodes.return_gap(run.final, timing.period, problem.twist) * problem.time / timing.period
        is_material = nodes.residual(sliding) < SLIDING + round_off
    fastest = found.fastest.max() / problem.time
    return Summed(Survey(problem, carrying, effects, problem.residual(mismatch), fastest, is_material), demands)


def _fitted(effects: Array, at_rest: Array, allowed: Array) -> tuple[Array, Array]:
    """The twist that best cancels the mismatch of a frame at rest, and the freedoms that it uses."""
    freedoms = needed(effects, at_rest, allowed)
    return -freedoms @ ((effects @ freedoms).T @ at_rest), freedoms


def _closed(problem: Problem, period: Scalar, final: Elements, allowed: Array) -> tuple[Problem, Array, Array]:
    """The problem with the frame in which the orbit closes best, the effects of twists there, and the gap."""

    def gap(twist: Array) -> Array:
        return problem.return_gap(final, period, twist) * problem.time / period

    def improved(twist: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        mismatch, effects = _with_jacobian(gap, twist)
        effects *= problem.weight
        better, freedoms = _fitted(effects, mismatch * problem.weight - effects @ twist, allowed)
        return better, (twist, freedoms, effects, mismatch)

    twist, freedoms, effects, mismatch = (rows[-1] for rows in lax.scan(improved, problem.twist, length=8)[1])
    return replaced(problem, twist=twist, freedoms=freedoms), effects, mismatch


def _change_of_flow(problem: Problem, period: Scalar) -> Array:
    """By how much a forced flow fails to repeat. The state is displaced, as it may rest where the flow vanishes."""
    nearby, flow = problem.chart.displaced(jnp.full(problem.chart.shape, 0.05, problem.speed.dtype)), problem.flow
    rates = lax.map(lambda time: summed_rates(nearby, flow.at(time)).value, jnp.stack([flow.time, flow.time + period]))
    now, later = jax.vmap(lambda rates: problem.unsteadiness(nearby, rates, problem.twist))(rates)
    return (later - now) / 0.05


class _Examination(NamedTuple):
    mismatch: Array
    effects: Array
    defects: Array
    fastest: Scalar


def _examined(whole: Problem, state: Elements, flow: Flow) -> _Examination:
    """One state's mismatch in a frame at rest, the effects and defects of the unit twists, and its fastest rate."""
    problem = replaced(whole, chart=replaced(chart_of(state, flow, whole.chart.rows), size=whole.chart.size), flow=flow)
    at_rest, rates = jnp.zeros(6, state.dtype), summed_rates(state, flow).value
    mismatch, effects = _with_jacobian(partial(problem.unsteadiness, state, rates), at_rest)

    def respond(last: Array, twist: Array) -> tuple[Array, Array]:
        """The defect of a twist, or without one a step of the power method. One loop compiles the derivative once."""
        frame, last = problem.frame(twist * problem.time), jnp.where(twist.any(), 0, ratio(last, jnp.linalg.norm(last)))

        def moved_rates(share: Scalar) -> Any:
            moved = problem.chart.displaced(share * last.reshape(problem.chart.shape))
            return summed_rates(frame.nudged(moved, share), flow).value

        change = jax.jvp(moved_rates, (at_rest[0],), (at_rest[0] + 1,))[1]
        excess = jax.tree.map(lambda new, old: new - frame.turning(old) if old.ndim > 1 else new, change, rates)
        return (problem.unsteadiness(state, excess, at_rest),) * 2

    noise = jnp.asarray(np.random.default_rng(0).normal(size=problem.unknowns), state.dtype)
    responses = lax.scan(respond, noise, jnp.eye(16, 6, -10, state.dtype))[1]
    fastest = jnp.sqrt(jnp.linalg.norm(responses[8:10], axis=1).prod())  # Over two steps, as the rates come in pairs.
    return _Examination(mismatch * whole.weight, effects * whole.weight, responses[10:].T * whole.weight, fastest)


def _with_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)[::-1]


def _typical_speed(chart: Chart, flow: Flow, rates: Any) -> Scalar:
    """The mean speed that the elements induce, and at least the Γ/2πR of a ring of their size and total strength."""
    state = chart.state
    points, speeds = state.coordinates.points[0], rates.points[0]
    own = state.masked(norm(speeds - with_given_flow(jnp.zeros_like(speeds), flow, points, state.count)))
    least = norm(live_sources(state)[1]).sum() / (2 * np.pi * chart.size) ** 2
    return jnp.maximum(own.sum() / state.count.astype(state.dtype), least)
