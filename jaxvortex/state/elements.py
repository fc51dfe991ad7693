"""What all kinds of vortex element share."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxvortex.base import inputs
from jaxvortex.base.buffer import Buffer, fields_of
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import Coordinates, Drawable, Record, State

NO_VORTICITY = (
    "a {} holds no vorticity. Give it to the flow, as in jv.Flow(core, domain=jv.Body(surface)), and as the state give "
    "elements, or none by jv.Vortons([], [])."
)


class Elements(Buffer, State):
    """Vortex elements, in a padded buffer."""

    core_radius: Float[Array, " capacity"]

    @property
    @abc.abstractmethod
    def coordinates(self) -> Coordinates:
        """The fields that move, as the same kind of PyTree that `rates` returns."""

    @abc.abstractmethod
    def as_sources(self) -> tuple[Float[Array, "capacity 3"], Float[Array, "capacity 3"]]:
        """The position and the strength vector with which each element induces velocity."""

    @abc.abstractmethod
    def mapped(self, move: Callable[[Array], Array], turn: Callable[[Array, Array], Array] | None = None) -> Self:
        """The elements with their points moved. A strength that is a vector of its own becomes turn(point, it)."""

    def with_coordinates(self, coordinates: Coordinates) -> Self:
        return self.replace(**fields_of(coordinates))

    def known_radii(self) -> np.ndarray | None:
        """The live core radii, for checks of input, unless they are being traced."""
        return None if inputs.is_traced((self.core_radius, self.count)) else self.live(self.core_radius)

    def select(self, which: Bool[ArrayLike, " capacity"] | slice) -> Self:
        """Only the elements in the slots `which`, a mask or a slice, packed in order into the same capacity."""
        require_state(self)
        inputs.require_unmasked("which", which)
        slots = np.arange(self.capacity)
        mask = np.isin(slots, slots[which]) if isinstance(which, slice) else inputs.namespace(which).asarray(which)
        if mask.dtype != bool or mask.shape != (self.capacity,):
            raise ValueError(f"which is {mask.dtype} of shape {mask.shape}. Give a slice, or one boolean per slot.")
        return _selected(self, mask)

    @property
    def elements(self) -> Self:
        return self

    def with_elements(self, elements: Any) -> Self:
        return elements

    @property
    def buffers(self) -> dict[str, Buffer]:
        return {"capacity": self}

    def loads(self, flow: Any, about: inputs.Numbers) -> Any:
        return flow.domain.loads(self, flow, about)

    def stored(self) -> Self:
        return self

    @classmethod
    def restored(cls, record: Record) -> Self:
        return record.buffer(cls)

    def _summary(self) -> list[str]:
        return [self._span("core_radius", self.core_radius)]


@compiled
def _selected(state: Any, mask: Any) -> Any:
    return state.compacted(mask & state.active, state.capacity)


class Compound(State):
    """A state that is more than one buffer of elements."""

    @property
    def dtype(self) -> np.dtype:
        return self.elements.dtype

    def with_elements(self, elements: Elements) -> Self:
        return eqx.tree_at(lambda state: state.elements, self, elements)

    def loads(self, flow: Any, about: inputs.Numbers) -> Any:
        raise TypeError(f"a {type(self).__name__} has no loads. They are for a jv.Body, jv.NoSlip and wings.")


def require_state(state: Any, name: str = "state") -> None:
    if not isinstance(state, Elements):
        _refuse(state, name)
    if state.count.ndim:
        raise ValueError(
            f"{name} is a stack of states, of shape {state.count.shape}. Use jax.vmap, or pick one with "
            f"{name}.frame(i)."
        )


def _refuse(state: Any, name: str) -> None:
    if isinstance(state, Compound):
        field = next((key for key, value in fields_of(state).items() if value is state.elements), "elements")
        raise TypeError(
            f"{name} is a {type(state).__name__}, but this takes plain elements. Pass {name}.{field}, if you mean "
            "that part of its vorticity alone."
        )
    if isinstance(state, Drawable) and not isinstance(state, State):
        raise TypeError(NO_VORTICITY.format(type(state).__name__))
    inputs.require_instance(name, state, Elements, "jv.Vortons(...), jv.Segments(...) or a result's .final")


def elements_of(state: Any) -> Any:
    """The elements of a state. Anything else is returned as it is, for `require_state` to refuse by name."""
    return state.elements if isinstance(state, State) else state
