"""The equations of motion."""

from functools import partial
from typing import cast, overload

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxvortex.base.buffer import rows_at
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot, ratio, unit
from jaxvortex.flow.flow import Flow, measurable_elements
from jaxvortex.flow.induction import induced, unit_size
from jaxvortex.flow.laws import Stretching, gradient_law, velocity_law, vorton_law
from jaxvortex.flow.velocity import fixed_field, reaction_to, velocity_at
from jaxvortex.jax_tools import compiled, save_for_backward
from jaxvortex.state.base import Motion
from jaxvortex.state.elements import Coordinates, Elements
from jaxvortex.state.segments import SegmentCoordinates, Segments
from jaxvortex.state.vortons import VortonCoordinates, Vortons

THINNING = 1 / 5
"""The g of Alvarez & Ning, with f = 0: a spherical element then keeps its angular momentum."""


@overload
def rates(state: Vortons, flow: Flow) -> VortonCoordinates: ...
@overload
def rates(state: Segments, flow: Flow) -> SegmentCoordinates: ...
@overload
def rates(state: Elements, flow: Flow) -> Coordinates: ...
def rates(state: Elements, flow: Flow) -> Coordinates:
    """The time derivative of `state.coordinates`, zero in empty slots.

    The result has `.position`, `.strength` and `.core_radius` for vortons, and `.base` and `.top` for segments.
    """
    return summed_rates(measurable_elements(state, flow), flow).checked()


@compiled
def summed_rates(state: Elements, flow: Flow) -> Summed:
    motion = motion_of(state, flow)
    slope, demands = motion.derivative(motion.start, None)
    return Summed(motion.rates(slope), demands)


def motion_of(state: Elements, flow: Flow) -> Motion:
    """The differential equation of plain elements."""
    if isinstance(state, Segments):
        return flow.discretisation.motion(state, flow, _segment_motion(state, flow))
    # One unit serves all stages of a step. But several devices must find theirs in the state that they share for a sum.
    size = unit_size(state.as_sources()[0], state.core_radius, state.count) if flow.summation.devices is None else None

    def derivative(coordinates: Coordinates, time: Scalar | None) -> Summed:
        return _vorton_rates(cast(Vortons, state.with_coordinates(coordinates)), _at(flow, time), size)

    return Motion(
        state.coordinates, derivative, lambda slope: slope, lambda y: flow.domain.confined(state.with_coordinates(y))
    )


def _at(flow: Flow, time: Scalar | None) -> Flow:
    return flow if time is None else flow.at(time)


def _vorton_rates(state: Vortons, flow: Flow, size: Scalar | None) -> Summed:
    (speed, stretching), demands = _induced_rates(state, flow, size)
    if flow.fixed is not None:
        (added, for_speed), (columns, for_gradient) = (
            fixed_field(law, flow, state.position, state.count) for law in (velocity_law, gradient_law)
        )
        speed, demands = speed + added, demands + for_speed + for_gradient
        stretching += state.masked(stretched(flow.stretching, columns, state.masked(state.strength)))
    speed += flow.freestream.astype(speed.dtype)[None]
    if flow.background is not None:
        # The transposed form holds only for the velocity that the strengths themselves induce.
        carrying, added = flow.background.velocity_and_stretching(state.position, state.strength, state.count)
        speed, stretching = speed + carrying, stretching + state.masked(added)
    speed = state.masked(speed)
    reaction = reaction_to(state, flow)
    speed, stretching = reaction.on_vortons(speed, stretching, state)
    return Summed(vortons_in(flow, state, speed, stretching), demands + reaction.demands)


def vortons_in(flow: Flow, state: Vortons, speed: Array, stretching: Array) -> VortonCoordinates:
    """The rates of vortons in the flow's formulation. They are linear in the velocity and the stretching."""
    if flow.formulation == "classical":
        return VortonCoordinates(speed, stretching, jnp.zeros_like(state.core_radius))
    strength = state.masked(state.strength)
    direction = unit(strength)
    shrinking = THINNING * ratio(dot(stretching, direction), dot(strength, direction))
    growth = stretching - 3 * shrinking[:, None] * strength
    return VortonCoordinates(speed, growth, -shrinking * state.masked(state.core_radius))


def _induced_rates(state: Vortons, flow: Flow, size: Scalar | None) -> Summed:
    """The velocity and the stretching that the vortons cause each other."""
    flow = flow.for_sizes(state.capacity, state.capacity)
    summed = partial(induced, falloffs=(2, 3), state=state, induction=flow.induction, size=size)
    if not flow.summation.interpolates:
        return summed(vorton_law(flow.stretching), carried=state.strength)
    # A proxy has no strength of its own, so the whole gradient is interpolated and then applied.
    (speed, columns), demands = summed(velocity_law + gradient_law)
    return Summed((speed, stretched(flow.stretching, columns, state.masked(state.strength))), demands)


def stretched(stretching: Stretching, columns: tuple[Array, ...], strength: Array) -> Array:
    """The rate of change of each strength, from the columns of ∇u at it."""
    x, y, z = (column * along for column, along in zip(columns, jnp.split(strength, 3, axis=1), strict=True))
    classical, transposed = x + y + z, jnp.stack([dot(column, strength) for column in columns], axis=1)
    return {"classical": classical, "transposed": transposed, "mixed": (classical + transposed) / 2}[stretching]


def _segment_motion(state: Segments, flow: Flow) -> Motion:
    """The nodes move, each once: all the bases, and then any tops that are no other segment's base."""
    capacity, is_free = state.capacity, state.active & ~state.linked
    row = save_for_backward(state.count + jnp.cumsum(is_free, dtype=jnp.int32) - 1)
    slot, count = jnp.arange(2 * capacity, dtype=jnp.int32), row[-1] + 1
    end_in_row = slot.at[jnp.where(is_free, row, len(slot))].set(slot[capacity:], mode="drop")
    row_of_top = jnp.where(is_free, row, jnp.maximum(state.next, 0))
    start = rows_at(jnp.concatenate([state.base, state.top]), end_in_row)
    gap = state.periods(rows_at(start, row_of_top), flow.domain)

    def derivative(nodes: Array, time: Scalar | None) -> Summed:
        moved = state.replace(base=nodes[:capacity], top=rows_at(nodes, row_of_top) + gap)
        return velocity_at(moved, _at(flow, time), nodes, count)

    def rates(speed: Array) -> SegmentCoordinates:
        return SegmentCoordinates(state.masked(speed[:capacity]), state.masked(rows_at(speed, row_of_top)))

    def state_at(nodes: Array) -> Segments:
        shared = rows_at(nodes, row_of_top)
        base, top = nodes[:capacity], flow.domain.image_near(shared, shared + gap)
        return flow.domain.confined(
            state.replace(base=state.masked(base, state.base), top=state.masked(top, state.top))
        )

    return Motion(start, derivative, rates, state_at)
