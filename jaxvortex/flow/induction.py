"""Sums of a physical law over point sources, in the form that the pair-sum engine takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import SumDemand, Summed
from jaxvortex.flow.cores import Core, Singular
from jaxvortex.flow.domains import Domain, FreeSpace
from jaxvortex.flow.laws import Law, Pair, velocity_law
from jaxvortex.flow.rows import of_row
from jaxvortex.flow.splitting import SplitLaw
from jaxvortex.jax_tools import save_for_backward
from jaxvortex.state.elements import Elements
from jaxvortex.summation import FarField, Kernel, Side, Summation, Vector
from jaxvortex.summation.devices import agreed

T = TypeVar("T")
SAMPLED_DIRECTION = 0.48, 0.6, 0.64
"""The direction of the sampled derivative. It is along no axis, so that no symmetry makes the derivative vanish."""


class Induction(NamedTuple):
    """All that a sum needs of a flow: through which core, in which domain and by which summation the sources act."""

    core: Core
    domain: Domain
    summation: Summation

    def for_sizes(self, targets: int, sources: int) -> "Induction":
        """With the simplest summation that its own amounts to, for buffers of these sizes."""
        return self if self.domain.proportions else self._replace(summation=self.summation.for_sizes(targets, sources))


class LengthUnit(NamedTuple):
    """The unit of length in which a sum is done."""

    size: Scalar | None = None
    """None for the user's own unit."""

    def scaled(self, lengths: T) -> T:
        if (size := self.size) is None:
            return lengths
        return jax.tree.map(lambda x: x * (1 / size), lengths)

    def totals(self, sums: tuple[Any, ...], falloffs: tuple[int, ...]) -> tuple[Any, ...]:
        """The sums in the user's unit, and with their factor 1/4π."""
        factors = [(1 if self.size is None else self.size ** (1 - falloff)) / (4 * np.pi) for falloff in falloffs]
        return tuple(jax.tree.map(lambda x, f=f: x * f, total) for total, f in zip(sums, factors, strict=True))


def induced(
    law: Callable[[Pair], tuple[Any, ...]],
    falloffs: tuple[int, ...],
    state: Elements,
    induction: Induction,
    points: Array | None = None,
    *,
    carried: PyTree[Array] = None,
    count: ArrayLike | None = None,
    size: Scalar | None = None,
) -> Summed:
    """(1/4π) Σ law(pair) over the state's elements and their images, at the first `count` points or at the elements.

    Each element acts from one point, so segments with more Gauss points come as their `Flow.quadrature`.
    The law returns a tuple, whose k-th entry must have the units of strength / length^falloffs[k], times any of what
    is `carried`. A sum that interpolates cannot carry anything, and only a `Law` can go through a mesh.
    `size` is the `unit_size` of a state like this one, if that is already known.
    """
    kernel, targets, sources, unit = build_pair_sum(law, falloffs, state, induction, points, carried, count, size)
    sums, room = induction.summation(kernel, targets, sources)
    values = unit.totals(sums, falloffs)
    if room is None:
        return Summed(values, ())
    name = type(induction.summation).__name__
    return Summed(
        values, (SumDemand("the fast sum", "entries in its interaction list", room.needed, room.capacity, name),)
    )


def build_pair_sum(
    law: Callable[[Pair], tuple[Any, ...]],
    falloffs: tuple[int, ...],
    state: Elements,
    induction: Induction,
    points: Array | None = None,
    carried: PyTree[Array] = None,
    count: ArrayLike | None = None,
    size: Scalar | None = None,
) -> tuple[Kernel, Side, Side, LengthUnit]:
    """The sum of `induced` as the engine takes it, and the unit of its lengths."""
    state, points, carried, count = agreed(induction.summation.devices, (state, points, carried, count))
    position, strength = state.as_sources()
    if is_own := points is None:
        count = state.count
    points, radius = position if points is None else points, state.core_radius
    (core, domain, _), unit = rescaled(inputs.cast_floats(induction, state.dtype), position, radius, state.count, size)
    points, position, strength, radius = unit.scaled((points, position, strength, radius))
    reach = jnp.asarray(core.reach, state.dtype)

    def function(target: tuple[Vector, Any], source: tuple[Vector, tuple[Vector, Scalar]]) -> tuple[Any, ...]:
        return _with_row(law, Pair(core, domain.separation(target[0], source[0]), *source[1], target[1]), domain, reach)

    splitting = SplitLaw(law, falloffs, core, domain, state.dtype) if isinstance(law, Law) else None
    kernel = Kernel(function, reach, domain.period, LawAfar(law, falloffs, lax.stop_gradient(core), domain), splitting)
    sources = with_images(domain, Side(position, (strength, radius), state.count))
    if is_own and sources.count is state.count:
        points = sources.points  # The same array, so that a fast sum sorts it only once.
    return kernel, Side(points, carried, len(points) if count is None else count), sources, unit


def _with_row(law: Any, pair: Pair, domain: Any, reach: ArrayLike) -> tuple[Any, ...]:
    """The law for a source, and for its row of images if the domain has one."""
    axis = domain.row_axis
    return law(pair) if axis is None else of_row(law, pair, axis, jnp.unstack(domain.period)[axis], reach)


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


def rescaled(
    induction: Induction, position: Array, radius: Array, count: ArrayLike, size: Scalar | None = None
) -> tuple[Induction, LengthUnit]:
    """The induction in a unit of length that suits these sources, and that unit.

    Derivatives hold 1/r⁷ and beyond, which leaves float32's range unless lengths are of moderate size.
    """
    size = unit_size(position, radius, count) if size is None else size
    if size is None or (core := induction.core.rescaled(size)) is None:
        return induction, LengthUnit()
    return induction._replace(core=core, domain=induction.domain.rescaled(size)), LengthUnit(size)


def unit_size(position: Array, radius: Array, count: ArrayLike) -> Scalar | None:
    """A power of two, so that rescaling is exact, in which the elements lie some tens of units from the origin."""
    if position.dtype != np.float32:
        return None
    reach = sum(map(jnp.abs, jnp.unstack(position, axis=1)), radius)
    total = jnp.where(jnp.arange(len(reach), dtype=jnp.int32) < count, reach, 0).sum()
    extent = lax.stop_gradient(total / jnp.maximum(count, 1).astype(reach.dtype))
    leading_bit = lax.bitcast_convert_type(lax.bitcast_convert_type(extent, jnp.int32) & 0x7F800000, jnp.float32)
    return save_for_backward(jnp.where(leading_bit > 0, leading_bit / 32, 1))


@dataclass
class LawAfar(FarField):
    """The far field of a law, for the tree: far from its source, every core acts like the singular one."""

    law: Callable[[Pair], tuple[Any, ...]]
    falloffs: tuple[int, ...]
    core: Core
    """The core, with its gradients stopped."""
    domain: Domain

    def is_smooth(self, near: Array, far: Array, least: Array, most: Array, tolerance: float) -> Array:
        return self.core.can_interpolate(near, far, least, most, tolerance)

    def is_singular(self, near: Array, far: Array, least: Array, most: Array, tolerance: float) -> Array:
        # Two distances near the source, since a core whose q oscillates about 1 may pass through 1 at one of them.
        r, radius = jnp.stack([near, 1.15 * near, far]), jnp.stack([most, most, least])
        errors = jnp.abs(jax.vmap(jax.vmap(self.core.velocity_factor))(r**2, radius) * r**3 - 1)
        return (errors <= tolerance / 8).all(axis=0) & ((near > most) | isinstance(self.core, Singular))

    def singular(self, unit: Scalar, dtype: np.dtype) -> Callable[[Vector, tuple[Vector, Vector]], Any]:
        box = FreeSpace() if self.domain.period is None else inputs.cast_floats(self.domain.rescaled(unit), dtype)
        reach = jnp.asarray(self.core.reach, dtype)

        def function(target: Vector, source: tuple[Vector, Vector]) -> Any:
            pair = Pair(Singular(), box.separation(target, source[0]), source[1], jnp.zeros((), dtype), None)
            return _with_row(self.law, pair, box, reach)

        return function

    def reference_field(self) -> Callable[[Any, Any], tuple[Vector, Vector]]:
        # Outside the pair function, which would otherwise take all of a body's arrays as its parameters.
        domain = jax.lax.stop_gradient(self.domain)

        def function(target: Any, source: Any) -> tuple[Vector, Vector]:
            def velocity(separation: Vector) -> Vector:
                return velocity_law(Pair(self.core, separation, source[1][0], source[1][1], None))[0]

            separation = domain.separation(target[0], source[0])
            return jax.jvp(
                velocity, (separation,), (Vector(*(jnp.full_like(separation.x, x) for x in SAMPLED_DIRECTION)),)
            )

        return function
