"""Vortons: points that carry a strength vector."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvortex.base import inputs
from jaxvortex.base.buffer import SCALAR, VECTOR
from jaxvortex.base.geometry import norm
from jaxvortex.base.inputs import Numbers
from jaxvortex.state.base import Coordinates, State
from jaxvortex.state.elements import Elements
from jaxvortex.state.meshes import Mesh, live_rows


class VortonCoordinates(Coordinates):
    position: Float[Array, "capacity 3"]
    strength: Float[Array, "capacity 3"]
    core_radius: Float[Array, " capacity"]

    @property
    def points(self) -> tuple[Array, ...]:
        return (self.position,)


@State.savable
class Vortons(Elements):
    """Vortex particles. One of strength a at y induces u(x) = a × (x − y) / (4π |x − y|³) far from its core.

    Args:
        position: Shape (n, 3).
        strength: Vorticity times volume, shape (n, 3).
        core_radius: One number, or shape (n,). Zero makes a vorton singular, whatever the flow's core.
        capacity: The number of slots in the buffer, by default n.
    """

    position: Float[Array, "capacity 3"]
    strength: Float[Array, "capacity 3"]

    layout: ClassVar = {"position": VECTOR, "strength": VECTOR, "core_radius": SCALAR}

    def __init__(
        self, position: Numbers, strength: Numbers, core_radius: Numbers = 0.0, *, capacity: int | None = None
    ) -> None:
        dtype = inputs.float_dtype(position, strength)
        position = inputs.vectors("position", position, dtype)
        rows = {
            "position": position,
            "strength": inputs.vectors("strength", strength, dtype, like=("position", len(position))),
            "core_radius": inputs.per_element("core_radius", core_radius, dtype, len(position), "non-negative"),
        }
        self._fill(rows, capacity)

    @classmethod
    def unchecked(cls, position: Array, strength: Array, core_radius: Array, count: Array | None = None) -> Self:
        """Vortons of exactly these arrays, of which the first `count` rows are live, or by default all."""
        count = jnp.int32(len(position)) if count is None else count
        return cls.from_fields({"position": position, "strength": strength, "core_radius": core_radius, "count": count})

    @classmethod
    def empty(cls, dtype: np.dtype, capacity: int | None = None) -> Self:
        return cls(np.zeros((0, 3), dtype), np.zeros((0, 3), dtype), capacity=capacity)

    @property
    def coordinates(self) -> VortonCoordinates:
        return VortonCoordinates(self.position, self.strength, self.core_radius)

    def as_sources(self) -> tuple[Float[Array, "capacity 3"], Float[Array, "capacity 3"]]:
        return self.position, self.strength

    def mapped(self, move: Callable[[Array], Array], turn: Callable[[Array, Array], Array] | None = None) -> Self:
        strength = self.strength if turn is None else turn(self.position, self.strength)
        return self.replace(position=move(self.position), strength=strength)

    def mesh(self) -> Mesh:
        fields = live_rows(self)
        points = fields.pop("position")
        return Mesh(points, np.arange(len(points))[:, None], fields, {})

    def _summary(self) -> list[str]:
        return [self._span("|strength|", norm(self.strength)), *super()._summary()]


def moving_points(points: Array, speed: Array) -> tuple[Vortons, VortonCoordinates]:
    """Points as vortons without strength, and their rates, for a step control to heed."""
    nothing = jnp.zeros_like(points)
    return Vortons(points, nothing), VortonCoordinates(speed, nothing, nothing[:, 0])
