"""`ftle`: finite-time Lyapunov exponents, from the frames of a run.

Only what the state induces is interpolated between frames. That may be done along any path through a track's place, and
is best done along one on which little changes: with the stream near free vorticity, and at rest near a wing or a body.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import frame_of
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.base.status import warn_caller
from jaxvortex.filaments.curve import gauss_rule
from jaxvortex.flow.flow import Flow, flow_for
from jaxvortex.flow.velocity import gradient_at, velocity_at, with_given_flow
from jaxvortex.jax_tools import compiled, rematerialise, replaced
from jaxvortex.state.base import Motion, State
from jaxvortex.state.vortons import Vortons
from jaxvortex.stepping.integrators import RK4, Interval
from jaxvortex.stepping.resolution import LONGEST_STEP

SLIVER = 0.2
"""A frame that is nearer to an interval than this share of its length is not used to interpolate within it."""
GREATEST_CHANGE = 0.5
"""The most that the state's own velocity may change from frame to frame, as a share of its greatest value."""
GREATEST_BEND = 0.5
"""The limit on the second difference of |∇u| within a step, as a share of the greatest |∇u| along the track."""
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
    bend: Float[Array, " n"]
    """Its greatest second difference within a step, which shows a track that rushes past something at rest."""
    change: Float[Array, " n"]
    """The greatest change of the state's own velocity between two frames so far, over its greatest value."""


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
    on any grid, or on none. The velocity that the state induces is a cubic in time between the frames, at points that
    drift with the stream where the vorticity does. Points outside the fluid get NaN.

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
    exponent, measures = _exponents(*arguments).checked()
    if not inputs.is_traced(measures):
        _warn_if_unresolved(np.asarray(measures), substeps)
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


def _warn_if_unresolved(measures: np.ndarray, substeps: int) -> None:
    strain, bend, change = measures
    if np.mean(change > GREATEST_CHANGE) > RARE:
        warn_caller(
            f"the frames are too far apart for ftle: along {np.mean(change > GREATEST_CHANGE):.0%} of the tracks the "
            "induced velocity changes by over half of its greatest value between two frames. Save frames more often, "
            "and leave out the first if it precedes a sudden start."
        )
    if np.mean(strain > LONGEST_STEP) > RARE:
        enough = int(np.ceil(substeps * np.nanquantile(strain, 1 - RARE) / LONGEST_STEP))
        warn_caller(
            f"the steps of ftle are too long: |∇u| × dt passes {LONGEST_STEP} along "
            f"{np.mean(strain > LONGEST_STEP):.0%} of the tracks. Give substeps={enough + 1} or more."
        )
    elif (share := np.mean(bend > GREATEST_BEND * strain)) > RARE:
        warn_caller(
            f"the steps of ftle are too long: |∇u| jumps within a step along {share:.0%} of the tracks. "
            f"Give substeps={2 * substeps} or more."
        )


@compiled
def _exponents(stack: State, flow: Flow, points: Array, times: Array, backward: bool, substeps: int) -> Summed:
    is_held, nothing = flow.domain.holds(points), jnp.zeros_like(points[:, 0])
    identity = jnp.broadcast_to(jnp.eye(3, dtype=points.dtype), (len(points), 3, 3))
    start = _Tracks(flow.domain.reflected(points), identity, nothing, nothing, nothing, nothing)

    def across(tracks: _Tracks, interval: Array) -> tuple[_Tracks, Any]:
        frames, dt = _Frames(stack, flow, times, interval), (times[interval + 1] - times[interval]) / substeps
        drifts, for_choice = frames.is_drifting(tracks.position, times[interval + int(backward)])

        @rematerialise
        def step(tracks: _Tracks, part: Array) -> tuple[_Tracks, Any]:
            return _advanced(tracks, frames, drifts, times[interval] + part * dt, -dt if backward else dt)

        end, demands = lax.scan(step, tracks, jnp.arange(substeps, dtype=times.dtype) + int(backward), reverse=backward)
        return end, for_choice + jax.tree.map(jnp.max, demands)

    end, demands = lax.scan(across, start, jnp.arange(len(times) - 1, dtype=jnp.int32), reverse=backward)
    squared = (end.deformation[:, :, :, None] * end.deformation[:, :, None, :]).sum(axis=1)
    exponent = (end.growth + jnp.log(_largest_eigenvalue(squared)) / 2) / (times[-1] - times[0])
    # Traced times were not checked, and those of observe_at may be in any order.
    exponent = jnp.where((jnp.diff(times) >= 0).all(), exponent, jnp.nan)
    measures = lax.stop_gradient(jnp.where(is_held[None], jnp.stack([end.strain, end.bend, end.change]), 0))
    return Summed((jnp.where(is_held, exponent, jnp.nan), measures), jax.tree.map(jnp.max, demands))


class _Frames(NamedTuple):
    """The flow within one interval, from the frames on both sides."""

    stack: State
    flow: Flow
    times: Array
    interval: Array

    @property
    def numbers(self) -> Array:
        return jnp.clip(self.interval + jnp.arange(-1, 3, dtype=jnp.int32), 0, len(self.times) - 1)

    @property
    def is_separable(self) -> bool:
        """A frozen flow needs no interpolation, and a thin layer's velocity cannot be told from the stream's."""
        return bool(self.stack.elements.count.ndim) and self.stack.thin_layer() is None

    def stream(self, time: Scalar) -> Float[Array, "3"]:
        """The mean of the free stream and the background over the vorticity."""
        if not self.is_separable:
            return jnp.zeros(3, time.dtype)
        elements = frame_of(self.stack.elements, self.interval)
        position, strength = elements.as_sources()
        weight = norm(elements.masked(strength))[:, None]
        given = with_given_flow(jnp.zeros_like(position), self.flow.at(time), position, elements.count)
        return (ratio(weight, weight.sum()) * given).sum(axis=0)

    def drift(self, start: Scalar, end: Scalar) -> Float[Array, "3"]:
        """How far the stream goes from one time to another."""
        share, weight = gauss_rule(8, start.dtype)
        return (end - start) * (weight[:, None] * lax.map(self.stream, start + share * (end - start))).sum(axis=0)

    def sampled(self, field: Callable[..., Summed], points: Array, time: Scalar, drifts: Array) -> Summed:
        """The state's own field in the four frames, where the points are at their times."""
        flow = self.flow.at(time)
        if self.is_separable:
            flow = replaced(flow, freestream=jnp.zeros_like(flow.freestream), background=None, fixed=None)

        def in_frame(number: Array) -> Summed:
            shift = jnp.where(drifts[:, None], self.drift(time, self.times[number])[None], 0)
            return field(frame_of(self.stack, number), flow, points + shift)

        values, demands = lax.map(in_frame, self.numbers)
        return Summed(values, jax.tree.map(jnp.max, demands))

    def is_drifting(self, points: Array, time: Scalar) -> Summed:
        """Which points go with the stream. They all do, unless the velocity is much steadier at rest."""
        if not self.is_separable:
            return Summed(jnp.zeros(len(points), bool), ())
        frames, twice, time = lax.stop_gradient((self, jnp.tile(points, (2, 1)), time))
        speeds, demands = frames.sampled(velocity_at, twice, time, jnp.arange(len(twice)) < len(points))
        drifting, at_rest = norm(jnp.diff(speeds, axis=0)).max(axis=0).reshape(2, -1)
        # A change as large as the velocity itself is that of a vortex which has swept past, however small it is.
        size = norm(speeds[1:3, len(points) :]).max(axis=0)
        return Summed(2 * at_rest >= jnp.minimum(drifting, size), demands)

    def at(self, points: Array, time: Scalar, drifts: Bool[Array, " n"]) -> Summed:
        """The velocity and its gradient, and how much the velocity changes across the interval."""
        if not self.stack.elements.count.ndim:
            (speed, gradient), demands = _fields(self.stack, self.flow.at(time), points)
            return Summed((speed, gradient, jnp.zeros_like(speed[:, 0])), demands)
        (speeds, gradients), demands = self.sampled(_fields, points, time, drifts)
        weights = _lagrange_weights(self.times[self.numbers], time)[:, None, None]
        change = lax.stop_gradient(ratio(norm(speeds[2] - speeds[1]), norm(speeds).max()))
        found = Summed(((weights * speeds).sum(axis=0), (weights[..., None] * gradients).sum(axis=0)), demands)
        if self.is_separable:
            found = Summed.total([found, _fields(Vortons.empty(points.dtype), self.flow.at(time), points)])
        return Summed((*found.value, change), found.demands)


def _fields(state: State, flow: Flow, points: Array) -> Summed:
    (speed, demands), (gradient, more) = (field(state, flow, points) for field in (velocity_at, gradient_at))
    return Summed((speed, gradient), demands + more)


def _advanced(tracks: _Tracks, frames: _Frames, drifts: Array, time: Scalar, dt: Scalar) -> tuple[_Tracks, Any]:
    """One RK4 step, relative to the stream, so that a gust adds no error.

    The measures of resolution are integrated too, which gives their means over the step.
    """

    def derivative(y: tuple[Array, ...], now: Any) -> Summed:
        (speed, gradient, change), demands = frames.at(y[0] + frames.drift(time, now)[None], now, drifts)
        strain = norm(norm(lax.stop_gradient(gradient * dt))) / np.sqrt(2).item()
        turned = (gradient[:, :, :, None] * y[1][:, None]).sum(axis=2)
        # RK4's weights make a second difference of this.
        bend = strain * jnp.where(jnp.abs(now - time - dt / 2) < jnp.abs(dt) / 4, -3, 6)
        return Summed((speed - frames.stream(now)[None], turned, ratio(jnp.stack([strain, bend, change]), dt)), demands)

    start = tracks.position, tracks.deformation, jnp.zeros_like(tracks.position.T)
    motion = Motion(start, derivative, lambda slope: slope, lambda y: y)
    advance = RK4().advance(motion, time, lambda _: Interval(dt, time + dt))
    (position, deformation, measures), demands = advance.y, advance.demands
    position = frames.flow.domain.reflected(position + frames.drift(time, time + dt)[None])
    size = lax.stop_gradient(jnp.abs(deformation).max(axis=(1, 2)))
    worst = jnp.maximum(jnp.stack([tracks.strain, tracks.bend, tracks.change]), jnp.abs(measures))
    return _Tracks(position, deformation / size[:, None, None], tracks.growth + jnp.log(size), *worst), demands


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
