"""`with_tracers`: any state, and points that its flow carries."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import VECTOR, Buffer
from jaxvortex.base.demands import Outcome, Summed
from jaxvortex.base.inputs import Numbers
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import velocity_at
from jaxvortex.state.base import Motion, Record, State
from jaxvortex.state.elements import Compound, Elements, elements_of, require_state
from jaxvortex.state.meshes import Mesh
from jaxvortex.surfaces.measures import place_text

NUMBERS_PER_TRACER = 24
"""About what a run holds for each tracer: its start, its end and the integrator's stages."""


def with_tracers(state: State, points: Numbers) -> "WithTracers":
    """The state with passive points, of shape (..., 3), that move with `velocity` in a run.

    The tracers induce nothing, and the operators do not see them. So the rest of the state runs as it would without
    them, unless `Adaptive` shortens the steps for their sake. A wall or a body reflects a tracer that a step carries
    into it. In a periodic box the tracers are not wrapped, so that their tracks are continuous.

    The result has `.tracers`, in the shape of `points`, and `.without_tracers`, which is the given state.
    """
    require_state(elements_of(state))
    if isinstance(state, WithTracers):
        raise TypeError("state has tracers already. Give state.without_tracers, with all the points in one array.")
    inputs.require_points_fit(points, NUMBERS_PER_TRACER, state.elements.dtype)
    positions = inputs.points("points", points, state.elements.dtype)
    if not positions.size:
        raise ValueError("points is empty. Give at least one point.")
    return WithTracers(state, Tracers(positions.reshape(-1, 3)), positions.shape[:-1])


class Tracers(Buffer):
    position: Float[Array, "capacity 3"]

    layout: ClassVar = {"position": VECTOR}

    def __init__(self, position: Float[Array, "n 3"]) -> None:
        self._fill({"position": position}, None)


def _forwarding(kind: Any) -> Any:
    """A decorator that hands to `without_tracers` each method of `State` that the class does not define.

    A method that takes or gives a state is left out, since the tracers must be taken off that state or put back.
    """

    def forwarded(name: str) -> Callable[..., Any]:
        return wraps(getattr(kind, name))(lambda self, *args, **kw: getattr(self.without_tracers, name)(*args, **kw))

    for name, method in inspect.getmembers(State, inspect.isfunction):
        if not name.startswith("_") and name not in vars(kind) and Self not in method.__annotations__.values():
            setattr(kind, name, forwarded(name))
    return kind


@State.savable
@_forwarding
class WithTracers(Compound):
    """A state and its tracers. `with_tracers` makes one. All but the tracers' own motion is left to that state."""

    without_tracers: State
    buffer: Tracers
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def tracers(self) -> Float[Array, "*points 3"]:
        """The positions, in the shape that they were given in, after any axes of a stack."""
        return self.buffer.position.reshape(*self.buffer.count.shape, *self.shape, 3)

    def with_motion(self, motion: Any) -> Self:
        """For wings that were loaded from a file, as their own `with_motion`."""
        if not hasattr(self.without_tracers, "with_motion"):
            raise TypeError(f"a {type(self.without_tracers).__name__} has no motion. Only wings from launch have one.")
        return self._with(self.without_tracers.with_motion(motion))

    def _with(self, state: State) -> Self:
        return dataclasses.replace(self, without_tracers=state)

    def active_part(self) -> State:
        return self.without_tracers

    # The tracers' own part

    def require_runnable(self, flow: Flow, key: PRNGKeyArray | None) -> None:
        self.without_tracers.require_runnable(flow, key)
        if inputs.is_traced((self.buffer, flow.domain)):
            return
        is_held = flow.domain.holds(self.buffer.position)
        if not inputs.is_traced(is_held) and (outside := np.flatnonzero(~np.asarray(is_held))).size:
            raise ValueError(
                f"state has {outside.size:,} tracers behind a wall or inside a body, the first at "
                f"{place_text(np.asarray(self.buffer.position)[outside[0]])}. Leave those points out."
            )

    def has_strays(self, domain: Any) -> Array:
        return self.without_tracers.has_strays(domain) | ~domain.holds(self.buffer.position).all()

    def motion(self, of_elements: Motion, flow: Flow) -> Motion:
        own, tracers = self.without_tracers.motion(of_elements, flow), self.buffer

        def derivative(y: tuple[Any, Array], time: Scalar | None) -> Summed:
            (slope, demands), now = own.derivative(y[0], time), own.state_at(y[0])
            now, flow_now = (now, flow) if time is None else (now.at_time(time), flow.at(time))
            speed, more = velocity_at(now, flow_now, y[1], tracers.count)
            return Summed((slope, tracers.masked(speed)), demands + more)

        def state_at(y: tuple[Any, Array]) -> WithTracers:
            moved = tracers.replace(position=flow.domain.reflected(y[1]))
            return WithTracers(own.state_at(y[0]), moved, self.shape)

        def stiff(y: tuple[Any, Array]) -> tuple[Any, Array]:
            return own.stiff(y[0]), jnp.zeros_like(y[1])  # type: ignore[misc]

        start = own.start, tracers.position
        return Motion(start, derivative, lambda slope: own.rates(slope[0]), state_at, own.stiff and stiff)

    def stored(self) -> dict[str, Any]:
        state, shape = self.without_tracers, np.array(self.shape, np.int32)
        if State.kinds.get(kind := type(state).__name__) is not type(state):
            raise TypeError(f"a {kind} cannot be saved, so neither can its tracers. Save state.tracers with NumPy.")
        sizes = {"axes": np.int32(len(shape)), "shape": np.append(shape, np.int32(3))}
        return {"carrier_kind": kind, "carrier": state.stored(), "tracers": self.buffer} | sizes

    @classmethod
    def restored(cls, record: Record) -> Self:
        if (kind := State.kinds.get(name := record.text("carrier_kind"))) is None or kind is cls:
            raise ValueError(f"its tracers belong to a kind of state, {name!r}, that is not defined here")
        tracers = record.part("tracers").buffer(Tracers)
        shape = tuple(record.array("shape", (int(record.array("axes", (), "i")) + 1,), "i").tolist()[:-1])
        state = kind.restored(record.part("carrier"))
        is_whole = min(shape, default=1) > 0 and (tracers.count == math.prod(shape)).all()
        if not is_whole or tracers.capacity != math.prod(shape) or tracers.count.shape != state.elements.count.shape:
            raise ValueError(f"its tracers do not have the shape {shape}")
        return cls(cast(State, state), tracers, shape)

    def mesh(self) -> Mesh:
        return self.without_tracers.mesh().with_vertices(self.markers(), "is_tracer")

    def markers(self) -> np.ndarray:
        return np.asarray(self.buffer.position)

    def __repr__(self) -> str:
        return f"WithTracers({self.without_tracers!r}, tracers of shape {(*self.shape, 3)})"

    # What the state answers, with the tracers put back

    @property
    def elements(self) -> Elements:
        return self.without_tracers.elements

    def with_elements(self, elements: Elements) -> Self:
        return self._with(self.without_tracers.with_elements(elements))

    @property
    def buffers(self) -> dict[str, Buffer]:
        return self.without_tracers.buffers | {"tracers": self.buffer}

    def resize(self, *capacity: Any, **capacities: Any) -> Self:
        return self._with(self.without_tracers.resize(*capacity, **capacities))

    def at_time(self, time: Scalar) -> Self:
        return self._with(self.without_tracers.at_time(time))

    def after_motion(self, moved: Self, step: Any) -> Outcome | None:
        outcome = self.without_tracers.after_motion(moved.without_tracers, step)
        return outcome and dataclasses.replace(outcome, state=moved._with(outcome.state))

    def excused_settings(self, saved: Self, settings: dict[str, str]) -> tuple[str, ...]:
        names = self.without_tracers.excused_settings(getattr(saved, "without_tracers", saved), settings)
        return tuple(name.replace("state.", "state.without_tracers.", 1) for name in names)

    def resumed(self, saved: Self) -> Self:
        return saved._with(self.without_tracers.resumed(saved.without_tracers))
