"""`State`, and what a step, a file and a picture ask of one. A new kind answers these, and nothing else changes.

Below, `flow` is a `Flow` and `step` a `Step`, which this layer does not know.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Scalar

from jaxvortex.base.buffer import Buffer, frame_of
from jaxvortex.base.demands import Outcome, Summed
from jaxvortex.jax_tools import Module
from jaxvortex.state.meshes import Mesh


class Coordinates(eqx.Module):
    """The fields of a state that the equations of motion advance, or their rates of change."""

    @property
    @abc.abstractmethod
    def points(self) -> tuple[Array, ...]:
        """The fields that are positions."""


FIRST_OBSERVATION = "the first observation"
"""Among `excused_settings`, it says that an older release measured the initial state differently."""


class Measure(NamedTuple):
    """One row of `check_resolution`, or one of the values that a run watches."""

    label: str
    value: Any
    limit: float
    remedy: str
    grows_with_dt: bool = True
    """False for a value that tells of a mistake, which no shorter step would mend."""


class Unpackable(eqx.Module):
    """A result that unpacks as a named tuple does, and can gain attributes without changing how it unpacks."""

    _fields: ClassVar[tuple[str, ...]]
    """The names of the entries, in the order in which they unpack."""

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


class Loads(Unpackable):
    """The force and the moment that the fluid exerts, per unit density. The result unpacks as a named tuple does."""

    force: Float[Array, "3"]
    moment: Float[Array, "3"]

    _fields: ClassVar[tuple[str, ...]] = ("force", "moment")

    @classmethod
    def of(cls, forces: Float[Array, "n 3"], arms: Float[Array, "n 3"]) -> "Loads":
        """The sum of some forces, each of which acts at the end of its lever arm."""
        return Loads(forces.sum(axis=0), jnp.cross(arms, forces).sum(axis=0))


class Motion(NamedTuple):
    """The differential equation that one step integrates."""

    start: PyTree[Array]
    derivative: Callable[[PyTree[Array], Scalar | None], Summed]
    """The rate of change of a value like `start`, at a given time. None stands for the flow's own time."""
    rates: Callable[[PyTree[Array]], Coordinates]
    """The elements' rates, from a derivative."""
    state_at: Callable[[PyTree[Array]], Any]
    stiff: Callable[[PyTree[Array]], PyTree[Array]] | None = None
    """A part of the derivative that is cheap, and limits the step."""


class Record(Protocol):
    """What a state stored, in a file that is not trusted. Each method raises unless the entry is as described."""

    def __contains__(self, name: str) -> bool: ...
    def part(self, name: str) -> "Record": ...
    def buffer(self, kind: type[Buffer]) -> Any: ...
    def array(self, name: str, shape: tuple[int, ...], kinds: str) -> np.ndarray: ...
    def text(self, name: str) -> str: ...


class Backdrop(NamedTuple):
    """Lines that are drawn in grey beneath the elements."""

    ends: np.ndarray
    """The ends of the lines, in shape (n, 2, 3)."""
    lightness: float
    width: float


class HasElements(Module):
    """What the three interfaces below have in common."""

    @property
    @abc.abstractmethod
    def elements(self) -> Any:
        """The `Elements` that the flow carries and the operators act on. Their `count` has the shape of a stack."""

    def frame(self, index: ArrayLike) -> Self:
        """One state of a stack, such as `result.observed` or the output of `vmap`."""
        self.elements.require_frame(index)
        return frame_of(self, index)


class Steppable(HasElements):
    """What a run asks, in the order of a step. By default the elements move, and nothing else happens."""

    @abc.abstractmethod
    def with_elements(self, elements: Any) -> Self: ...

    def require_runnable(self, flow: Any, key: PRNGKeyArray | None) -> None:
        """Raise if a run cannot start from this state, at the flow's time."""

    def has_strays(self, domain: Any) -> Array:
        """Whether anything that moves with the fluid is behind a wall or inside a body."""
        elements = self.elements
        is_held = domain.holds(jnp.concatenate(elements.coordinates.points)).reshape(-1, elements.capacity)
        return (elements.active[None] & ~is_held).any()

    def motion(self, of_elements: Motion, flow: Any) -> Motion:
        """What is integrated. By default that is the elements alone."""
        return of_elements._replace(state_at=lambda y: self.with_elements(of_elements.state_at(y)))

    def step_limiters(self, flow: Any) -> Summed | None:
        """Further elements and their rates, which a step control heeds too."""
        return None

    def step_measures(self, flow: Any, dt: Scalar) -> dict[str, Measure]:
        """Measures of `after_motion` that take no sum. `Adaptive` keeps those small that grow in proportion to dt."""
        return {}

    def finest_length(self) -> Scalar | None:
        """The length of any vorticity beside the elements, by which the error of other moving points is judged."""
        return None

    def at_time(self, time: Scalar) -> Self:
        """The state with its own time set to that of the run."""
        return self

    def after_motion(self, moved: Self, step: Any) -> Outcome | None:
        """The state's own work in a step, from its start and what the integration made of it."""
        return None

    def upkeep(self) -> tuple[Any, ...]:
        """The operators that precede the user's."""
        return ()

    def warn_of(self, tallies: dict[str, Array]) -> None:
        """Give any warning that the tallies of a finished run call for."""


class Storable(HasElements):
    """What a saved file and a checkpoint ask."""

    kinds: ClassVar[dict[str, type["Storable"]]] = {}
    """The kinds that can be saved, by the name that files know them by."""

    @classmethod
    def savable(cls, kind: Any) -> Any:
        """A decorator for a kind that has `stored` and `restored`."""
        cls.kinds[kind.__name__] = kind
        return kind

    def stored(self) -> Buffer | dict[str, Any]:
        """What `save` writes: a buffer, or by name some buffers, arrays, strings and further dictionaries."""
        raise TypeError(f"a {type(self).__name__} cannot be saved. Give it the methods stored and restored.")

    @classmethod
    def restored(cls, record: Record) -> Self:
        """The inverse of `stored`. A `ValueError` marks the file as damaged."""
        raise TypeError(f"a {cls.__name__} cannot be loaded. Give it the methods stored and restored.")

    def sampled(self, flow: Any, time: float) -> dict[str, Array]:
        """Values at a later time of any functions that it holds, by which a checkpoint notices a change in them."""
        return {}

    def excused_settings(self, saved: Self, settings: dict[str, str]) -> tuple[str, ...]:
        """The first words of those settings of a checkpoint that may differ, because an older release wrote it."""
        return ()

    def resumed(self, saved: Self) -> Self:
        """Reattach the functions that a checkpoint cannot store."""
        return saved


class Drawable(HasElements):
    """What a picture shows beside the elements, in Matplotlib or in ParaView. The answers are in NumPy."""

    @abc.abstractmethod
    def mesh(self) -> Mesh:
        """What `write_vtk` writes."""

    def backdrop(self) -> list[Backdrop]:
        return []

    def markers(self) -> np.ndarray:
        """Points that are drawn as dye."""
        return np.zeros((0, 3))

    def region(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The corners of the box that a picture of the velocity shows, and a point of its plane, if not the usual."""
        return None


class State(Steppable, Storable, Drawable):
    """The vorticity at one time: its buffers, and what a measurement asks of it."""

    @property
    @abc.abstractmethod
    def buffers(self) -> dict[str, Buffer]:
        """All buffers, each under the argument of `resize` that enlarges it."""

    @abc.abstractmethod
    def resize(self, capacity: int) -> Self: ...

    def active_part(self) -> "State":
        """The state without any part that the flow merely carries, such as tracers."""
        return self

    def own_time(self) -> Scalar | None:
        """The time of a state that keeps one, as moving wings must. Measurements read the flow at that time."""
        return None

    def require_suitable(self, flow: Any) -> None:
        """Raise if the state has no meaning in this flow."""

    def sources(self, flow: Any) -> tuple[Any, ...]:
        """All that induces velocity, as `Source` objects. Every field and every integral is a sum over these."""
        return flow.discretisation.sources(self.elements, flow.gauss_points)

    def thin_layer(self) -> Any:
        """The `ThinLayer` of vorticity that lies on a wall, if there is one."""
        return None

    @abc.abstractmethod
    def loads(self, flow: Any, about: Any) -> Any:
        """What `jv.loads` returns."""

    def resolution(self, flow: Any, dt: float) -> dict[str, Measure]:
        """What `check_resolution` holds against its limits, beyond the measures of the elements."""
        return {}

    def pacemakers(self, flow: Any) -> Summed | None:
        """The released name of `step_limiters`."""
        return self.step_limiters(flow)
