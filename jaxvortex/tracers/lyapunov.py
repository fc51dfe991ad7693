"""`ftle`: finite-time Lyapunov exponents, from the frames of a run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import frame_of
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.base.status import warn_caller
from jaxvortex.flow.flow import Flow, flow_for
from jaxvortex.flow.velocity import gradient_at, velocity_at
from jaxvortex.jax_tools import compiled, rematerialise
from jaxvortex.state.base import Motion, State
from jaxvortex.stepping.integrators import RK4, Interval
from jaxvortex.stepping.resolution import LONGEST_STEP

SLIVER = 0.2
"""A frame that is nearer to an interval than this share of its length is not used to interpolate within it."""
GREATEST_CHANGE = 0.5
"""The most that the velocity at a place may change from frame to frame, as a share of the greatest speed."""
RARE = 0.01
"""The share of the tracks that may be unresolved without a warning, as those next to a singular element are."""
NUMBERS_PER_TRACK = 110
"""About what XLA holds for each point. A frozen flow needs half as much, as there are no frames to blend."""


class _Tracks(NamedTuple):
    position: Float[Array, "n 3"]
    deformation: Float[Array, "n 3 3"]
    """The derivative of the position by its start, over exp(`growth`), which keeps it within range."""
    growth: Float[Array, " n"]
    strain: Float[Array, " n"]
    """The greatest |∇u| dt so far."""
    change: Float[Array, " n"]
    """The greatest change of the velocity between two frames so far, over the greatest speed."""


def ftle(
    states: State | Sequence[State],
    flow: Flow,
    points: Numbers,
    times: Numbers | None = None,
    *,
    backward: bool = False,
    substeps: int = 1,
) -> Float[Array, "*points"]:
    """The finite-time Lyapunov exponent, ln(the greatest stretching of the fluid) / duration, at each point.

    Tracers start at the points, and the velocity gradient along each track gives its stretching. So the points may lie
    on any grid, or on none. The velocity between the frames is a cubic in time. Points outside the fluid get NaN.

    Args:
        states: The frames of a run: a stack, such as `result.observed` with `observe=lambda state: state`, or a
            sequence, such as `load_snapshots` gives. One state alone stands for a flow that is frozen.
        points: Shape (..., 3).
        times: The time of each frame, such as `result.times`. Snapshots bring their own.
        backward: If false, the tracers start at the first time, and ridges show the surfaces that repel fluid. If
            true, they start at the last time and go back, and ridges show the surfaces that attract it, as dye does.
        substeps: The number of RK4 steps from each frame to the next.
    """
    times = getattr(states, "times", None) if times is None else times
    stack = _stacked(states)
    is_frozen = not stack.elements.count.ndim
    flow_for(stack if is_frozen else stack.frame(0), flow)
    dtype = stack.elements.dtype
    schedule = _checked_times(times, None if is_frozen else len(stack.elements.count), dtype)
    inputs.require_points_fit(points, NUMBERS_PER_TRACK // (2 if is_frozen else 1), dtype)
    positions, substeps = inputs.points("points", points, dtype), inputs.whole_number("substeps", substeps, 1)
    arguments = stack, inputs.cast_floats(flow, dtype), positions.reshape(-1, 3), schedule, bool(backward), substeps
    exponent, strain, change = _exponents(*arguments).checked()
    if not inputs.is_traced((strain, change)):
        _warn_if_unresolved(np.asarray(strain), np.asarray(change), substeps)
    return exponent.reshape(positions.shape[:-1])


def _stacked(states: Any) -> State:
    if isinstance(states, State):
        if states.elements.count.ndim > 1:
            raise ValueError("states is a stack of several runs. Pick one with states.frame(i), or use jax.vmap.")
        return states.active_part()
    if not isinstance(states, Sequence) or not len(states) or not isinstance(states[0], State):
        raise TypeError("states must be the frames of a run. Run with observe=lambda state: state, and pass .observed.")
    frames = [state.active_part() for state in states]
    if len(kinds := sorted({type(frame).__name__ for frame in frames})) > 1:
        raise TypeError(f"states holds both {' and '.join(kinds)}. Give the frames of one run.")
    for name in frames[0].buffers:
        most = max(frame.buffers[name].capacity for frame in frames)
        frames = [each if each.buffers[name].capacity == most else each.resize(**{name: most}) for each in frames]
    return jax.tree.map(lambda *rows: inputs.on_device(inputs.namespace(rows).stack(rows)), *frames)


def _checked_times(times: Any, frames: int | None, dtype: np.dtype) -> Array:
    if times is None:
        raise TypeError("times is missing. Give result.times, or for a frozen flow the ends of all its time steps.")
    if not inputs.is_traced(times) and np.asarray(times).dtype.kind == "f" and np.isnan(np.asarray(times)).any():
        raise ValueError("times holds NaN, as it does where a failed run did not get so far. Call result.check().")
    schedule = inputs.numbers("times", times, dtype)
    if schedule.ndim != 1 or len(schedule) < 2 or frames not in (None, len(schedule)):
        wanted = "two times or more" if frames in (None, 1) else f"one time for each of the {frames:,} states"
        raise ValueError(f"times has shape {schedule.shape}. Give {wanted}.")
    if not inputs.is_traced(schedule) and ((steps := np.diff(np.asarray(schedule))).min() < 0 or not steps.any()):
        raise ValueError("times do not increase. Give the frames in order, and backward=True to go back in time.")
    return schedule


def _warn_if_unresolved(strain: np.ndarray, change: np.ndarray, substeps: int) -> None:
    if np.mean(change > GREATEST_CHANGE) > RARE:
        warn_caller(
            f"the frames are too far apart for ftle: along {np.mean(change > GREATEST_CHANGE):.0%} of the tracks the "
            "velocity changes by over half of the greatest speed from one frame to the next. Save frames more often."
        )
    if np.mean(strain > LONGEST_STEP) > RARE:
        enough = int(np.ceil(substeps * np.nanquantile(strain, 1 - RARE) / LONGEST_STEP))
        warn_caller(
            f"the steps of ftle are too long: |∇u| × dt passes {LONGEST_STEP} along "
            f"{np.mean(strain > LONGEST_STEP):.0%} of the tracks. Give substeps={enough + 1} or more."
        )


@compiled
def _exponents(stack: State, flow: Flow, points: Array, times: Array, backward: bool, substeps: int) -> Summed:
    is_held, nothing = flow.domain.holds(points), jnp.zeros_like(points[:, 0])
    identity = jnp.broadcast_to(jnp.eye(3, dtype=points.dtype), (len(points), 3, 3))
    start = _Tracks(flow.domain.reflected(points), identity, nothing, nothing, nothing)

    @rematerialise
    def step(tracks: _Tracks, number: Array) -> tuple[_Tracks, Any]:
        interval, part = number // substeps, (number % substeps + int(backward)).astype(times.dtype)
        dt = (times[interval + 1] - times[interval]) / substeps
        return _advanced(tracks, stack, flow, times, interval, times[interval] + part * dt, -dt if backward else dt)

    end, demands = lax.scan(step, start, jnp.arange((len(times) - 1) * substeps, dtype=jnp.int32), reverse=backward)
    squared = (end.deformation[:, :, :, None] * end.deformation[:, :, None, :]).sum(axis=1)
    exponent = (end.growth + jnp.log(_largest_eigenvalue(squared)) / 2) / (times[-1] - times[0])
    # Traced times were not checked, and those of observe_at may be in any order.
    exponent = jnp.where((jnp.diff(times) >= 0).all(), exponent, jnp.nan)
    found = jnp.where(is_held, exponent, jnp.nan), *(jnp.where(is_held, x, 0) for x in (end.strain, end.change))
    return Summed((found[0], *lax.stop_gradient(found[1:])), jax.tree.map(jnp.max, demands))


def _advanced(
    tracks: _Tracks, stack: State, flow: Flow, times: Array, interval: Array, time: Scalar, dt: Scalar
) -> tuple[_Tracks, Any]:
    """One RK4 step. The two measures of resolution are integrated too, which gives their means over the step."""

    def derivative(y: tuple[Array, ...], now: Any) -> Summed:
        (speed, gradient, change), demands = _interpolated(stack, flow, times, interval, now, y[0])
        strain = norm(norm(lax.stop_gradient(gradient * dt))) / np.sqrt(2).item()
        turned = (gradient[:, :, :, None] * y[1][:, None]).sum(axis=2)
        return Summed((speed, turned, ratio(strain, dt), ratio(change, dt)), demands)

    start = tracks.position, tracks.deformation, *[jnp.zeros_like(tracks.growth)] * 2
    motion = Motion(start, derivative, lambda slope: slope, lambda y: y)
    advance = RK4().advance(motion, time, lambda _: Interval(dt, time + dt))
    (position, deformation, strain, change), demands = advance.y, advance.demands
    size = lax.stop_gradient(jnp.abs(deformation).max(axis=(1, 2)))
    worst = jnp.maximum(tracks.strain, strain), jnp.maximum(tracks.change, change)
    scaled = deformation / size[:, None, None], tracks.growth + jnp.log(size)
    return _Tracks(flow.domain.reflected(position), *scaled, *worst), demands


def _interpolated(stack: State, flow: Flow, times: Array, interval: Array, time: Scalar, points: Array) -> Summed:
    """The velocity and its gradient at a time within an interval, and how much the velocity changes across it."""

    def fields(state: State) -> Summed:
        (speed, demands), (gradient, more) = (f(state, flow.at(time), points) for f in (velocity_at, gradient_at))
        return Summed((speed, gradient), demands + more)

    if not stack.elements.count.ndim:
        (speed, gradient), demands = fields(stack)
        return Summed((speed, gradient, jnp.zeros_like(speed[:, 0])), demands)
    frames = jnp.clip(interval + jnp.arange(-1, 3, dtype=jnp.int32), 0, len(times) - 1)
    (speeds, gradients), demands = lax.map(lambda frame: fields(frame_of(stack, frame)), frames)
    weights = _lagrange_weights(times[frames], time)
    change = lax.stop_gradient(ratio(norm(speeds[2] - speeds[1]), norm(speeds).max()))
    values = (weights[:, None, None] * speeds).sum(axis=0), (weights[:, None, None, None] * gradients).sum(axis=0)
    return Summed((*values, change), jax.tree.map(jnp.max, demands))


def _lagrange_weights(nodes: Float[Array, "4"], time: Scalar) -> Float[Array, "4"]:
    """The weights of four frames at a time between the middle two. An outer frame that is too near has none."""
    gaps = jnp.diff(nodes)
    is_used = jnp.stack([gaps[0] > SLIVER * gaps[1], True, True, gaps[2] > SLIVER * gaps[1]])
    factors = ratio((time - nodes)[None], nodes[:, None] - nodes[None], otherwise=1)
    return jnp.where(is_used, jnp.where(is_used[None], factors, 1).prod(axis=1), 0)


def _largest_eigenvalue(matrices: Float[Array, "n 3 3"]) -> Float[Array, " n"]:
    """By Rayleigh's quotient, whose derivative stays finite where eigenvalues coincide."""
    axis = jnp.linalg.eigh(lax.stop_gradient(matrices))[1][:, :, -1]
    return (axis[:, :, None] * matrices * axis[:, None, :]).sum(axis=(1, 2))
