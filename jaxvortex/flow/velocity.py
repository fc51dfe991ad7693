"""The velocity and its derivatives at any points: a state's sources, the given flow, the domain, and thin layers."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.inputs import Numbers
from jaxvortex.flow.flow import Flow, flow_for
from jaxvortex.flow.laws import Law, curl_law, gradient_law, velocity_law
from jaxvortex.flow.probes import at_probes
from jaxvortex.flow.sources import Source
from jaxvortex.jax_tools import compiled, replaced
from jaxvortex.state.base import State
from jaxvortex.state.elements import Elements


class ThinLayer(eqx.Module):
    """Vorticity in a thin layer on a wall. It changes the velocity inside that layer, and induces none outside."""

    @abc.abstractmethod
    def as_points(self) -> Elements:
        """A quadrature of the vorticity, as for a `Source`."""

    @abc.abstractmethod
    def velocity(self, outer: Array, flow: Flow, points: Array) -> Array:
        """The velocity at the points, where that without the layer is `outer`."""

    @abc.abstractmethod
    def gradient(self, outer: Array, flow: Flow, points: Array) -> Array:
        """The velocity gradient at the points, where that without the layer is `outer`."""

    @abc.abstractmethod
    def cells(self) -> tuple[Array, Array]:
        """Points that fill the layer, and the volume that each stands for."""


def velocity(state: State, flow: Flow, points: Numbers) -> Float[Array, "*points 3"]:
    """u(x) = freestream + background(x) + Σ q(ρ) a × r / (4π r³) at `points`, of shape (..., 3).

    A `Body` adds its own field, and has none inside. For a `BoundaryLayer`, the tiles' velocity is added at the
    points that are inside the layer. Wings add the velocity of their lattice and their wake.
    """
    return at_probes(velocity_at, state, flow_for(state, flow), points)


def velocity_gradient(state: State, flow: Flow, points: Numbers) -> Float[Array, "*points 3 3"]:
    """The exact derivative of `velocity` at `points`, of shape (..., 3). Entry [..., i, j] is ∂uᵢ/∂xⱼ.

    The velocity jumps at each tile of a `BoundaryLayer`. So inside that layer the derivative is a difference, over
    one tile width along the wall and a quarter of the layer's thickness across it.
    """
    return at_probes(gradient_at, state, flow_for(state, flow), points)


def vorticity(state: State, flow: Flow, points: Numbers) -> Float[Array, "*points 3"]:
    """The curl of `velocity` at `points`, of shape (..., 3). It is exact wherever `velocity_gradient` is.

    Where vortex lines are closed, it is the sum of the strengths, each spread over its core. Around a loose end or a
    lone vorton it also holds the vorticity that closes them.
    """
    return at_probes(_vorticity, state, flow_for(state, flow), points)


def curl(gradient: Float[Array, "*n 3 3"]) -> Float[Array, "*n 3"]:
    return jnp.stack([gradient[..., j, i] - gradient[..., i, j] for i, j in ((1, 2), (2, 0), (0, 1))], axis=-1)


def field_at(law: Law, state: State, flow: Flow, points: Array, count: ArrayLike | None = None) -> Summed:
    """What the law sums to over the state's sources, the flow's fixed elements, and the images of both."""
    sources = *state.sources(flow), *_fixed_sources(flow, points.dtype)
    return Summed.total(source.field(law, flow.induction, points, count) for source in sources)


def fixed_field(law: Law, flow: Flow, points: Array, count: ArrayLike | None = None) -> Summed:
    """What the law sums to over the fixed elements alone. The flow must have some."""
    sources = _fixed_sources(flow, points.dtype)
    return Summed.total(source.field(law, flow.induction, points, count) for source in sources)


def _fixed_sources(flow: Flow, dtype: np.dtype) -> tuple[Source, ...]:
    return () if (elements := flow.fixed_elements(dtype)) is None else elements.sources(flow)


def with_given_flow(induced_velocity: Array, flow: Flow, points: Array, count: ArrayLike | None) -> Array:
    total = induced_velocity + flow.freestream.astype(induced_velocity.dtype)[None]
    return total if flow.background is None else total + flow.background.velocity(points, count)


def _outer_velocity(state: State, flow: Flow, points: Array, count: ArrayLike | None = None) -> Summed:
    total, demands = field_at(velocity_law, state, flow, points, count)
    return Summed(with_given_flow(total, flow, points, count), demands)


def directly(flow: Flow) -> Flow:
    """The flow with sums that are exact, and cannot lack room."""
    return replaced(flow, summation=flow.summation.exact())


def reaction_to(state: State, flow: Flow) -> Any:
    """The domain's `Reaction` to the state's sources and the given flow."""
    flow = inputs.cast_floats(flow, state.elements.dtype)
    return flow.domain.reaction(lambda points: _outer_velocity(state, flow, points), flow.summation)


@compiled
def velocity_at(state: State, flow: Flow, points: Array, count: ArrayLike | None = None) -> Summed:
    """`velocity`, unchecked, and right at the first `count` points alone."""
    total, demands = _outer_velocity(state, flow, points, count)
    reaction = reaction_to(state, flow)
    total = reaction.velocity(total, points, count)
    if (layer := state.thin_layer()) is not None:
        total = layer.velocity(total, inputs.cast_floats(flow, points.dtype), points)
    return Summed(total, demands + reaction.demands)


@compiled
def inviscid_gradient(state: State, flow: Flow, points: Array, count: ArrayLike | None = None) -> Summed:
    """The velocity gradient without any thin layer on a wall, right at the first `count` points."""
    columns, demands = field_at(gradient_law, state, flow, points, count)
    total = jnp.stack(columns, axis=2)
    total = total if flow.background is None else total + flow.background.gradient(points, count)
    reaction = reaction_to(state, flow)
    total = reaction.gradient(total, points)
    return Summed(total, demands + reaction.demands)


@compiled
def gradient_at(state: State, flow: Flow, points: Array) -> Summed:
    """`velocity_gradient`, unchecked."""
    total, demands = inviscid_gradient(state, flow, points)
    if (layer := state.thin_layer()) is not None:
        total = layer.gradient(total, inputs.cast_floats(flow, points.dtype), points)
    return Summed(total, demands)


@compiled
def _vorticity(state: State, flow: Flow, points: Array) -> Summed:
    if state.thin_layer() is not None:
        gradient, demands = gradient_at(state, flow, points)
        return Summed(curl(gradient), demands)
    total, demands = field_at(curl_law, state, flow, points)
    return Summed(total if flow.background is None else total + curl(flow.background.gradient(points)), demands)
