"""Sums of a physical law over point sources, in the form that the pair-sum engine takes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Demand, Summed
from jaxvortex.flow.domains import Domain
from jaxvortex.flow.far_field import LawAfar
from jaxvortex.flow.pairs import Law, Pair
from jaxvortex.flow.splitting import SplitLaw
from jaxvortex.jax_tools import save_for_backward
from jaxvortex.state.elements import Elements
from jaxvortex.summation import Kernel, Side, Vector

if TYPE_CHECKING:
    from jaxvortex.flow.flow import Flow


def induced(
    law: Callable[[Pair], tuple[Any, ...]],
    falloffs: tuple[int, ...],
    state: Elements,
    flow: "Flow",
    points: Array | None = None,
    *,
    carried: PyTree[Array] = None,
    count: ArrayLike | None = None,
) -> Summed:
    """(1/4π) Σ law(pair) over the state's elements and their images, at the first `count` points or at the elements.

    The law returns a tuple, whose k-th entry must have the units of strength / length^falloffs[k], times any of what
    is `carried`. A sum that interpolates cannot carry anything, and only a `Law` can go through a mesh.
    """
    kernel, targets, sources, factors = build_pair_sum(law, falloffs, state, flow, points, carried, count)
    sums, room = flow.summation(kernel, targets, sources)
    values = tuple(jax.tree.map(lambda x, f=factor: x * f, total) for total, factor in zip(sums, factors, strict=True))
    if room is None:
        return Summed(values, ())
    name = type(flow.summation).__name__
    return Summed(
        values, (Demand("the fast sum", "entries in its interaction list", room.needed, room.capacity, name),)
    )


def build_pair_sum(
    law: Callable[[Pair], tuple[Any, ...]],
    falloffs: tuple[int, ...],
    state: Elements,
    flow: "Flow",
    points: Array | None = None,
    carried: PyTree[Array] = None,
    count: ArrayLike | None = None,
) -> tuple[Kernel, Side, Side, list[ArrayLike]]:
    """The sum of `induced` as the engine takes it, and the factor on each of its results."""
    state, flow = flow.discretisation.quadrature_sources(state, flow), inputs.cast_floats(flow, state.dtype)
    position, strength = state.as_sources()
    if is_own := points is None:
        count = state.count
    points = position if points is None else points
    core, domain, radius = flow.core, flow.domain, state.core_radius
    factors: list[ArrayLike] = [1 / (4 * np.pi)] * len(falloffs)

    # Derivatives hold 1/r⁷ and beyond, which leaves float32's range unless lengths are of moderate size.
    if state.dtype == np.float32:
        unit = length_unit(position, radius, state.count)
        if (rescaled := core.rescaled(unit)) is not None:
            core, domain = rescaled, domain.rescaled(unit)
            points, position, strength, radius = (x * (1 / unit) for x in (points, position, strength, radius))
            factors = [unit ** (1 - falloff) / (4 * np.pi) for falloff in falloffs]

    def function(target: tuple[Vector, Any], source: tuple[Vector, tuple[Vector, Scalar]]) -> tuple[Any, ...]:
        return law(Pair(core, domain.separation(target[0], source[0]), *source[1], target[1]))

    splitting = SplitLaw(law, falloffs, core, domain, state.dtype) if isinstance(law, Law) else None
    reach = jnp.asarray(core.reach, state.dtype)
    kernel = Kernel(function, reach, domain.period, LawAfar(law, falloffs, lax.stop_gradient(core), domain), splitting)
    sources = with_images(domain, Side(position, (strength, radius), state.count))
    if is_own and sources.count is state.count:
        points = sources.points  # The same array, so that a fast sum sorts it only once.
    return kernel, Side(points, carried, len(points) if count is None else count), sources, factors


def with_images(domain: Domain, sources: Side) -> Side:
    """Each element is followed by its images, so that the live sources still come first."""
    strength, radius = sources.rest
    images = domain.images(Vector(*sources.points.T), Vector(*strength.T))
    if len(images) == 1:
        return sources
    position, strength = (
        jnp.stack([c for vector in side for c in vector], 1).reshape(-1, 3) for side in zip(*images, strict=True)
    )
    return Side(position, (strength, jnp.repeat(radius, len(images))), sources.count * len(images))


def length_unit(position: Array, radius: Array, count: ArrayLike) -> Array:
    """A power of two, so that rescaling is exact, in which the elements lie some tens of units from the origin."""
    reach = sum(map(jnp.abs, jnp.unstack(position, axis=1)), radius)
    total = jnp.where(jnp.arange(len(reach), dtype=jnp.int32) < count, reach, 0).sum()
    extent = lax.stop_gradient(total / jnp.maximum(count, 1).astype(reach.dtype))
    leading_bit = lax.bitcast_convert_type(lax.bitcast_convert_type(extent, jnp.int32) & 0x7F800000, jnp.float32)
    return save_for_backward(jnp.where(leading_bit > 0, leading_bit / 32, 1))
