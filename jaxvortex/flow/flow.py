"""`Flow`: everything that decides the motion of a state, other than the state itself."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal, Self, TypeVar, get_args

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Condition
from jaxvortex.base.guards import guarded
from jaxvortex.base.inputs import Numbers
from jaxvortex.base.status import warn_caller
from jaxvortex.flow.background import Background, ClockedFunction, Fixed, FixedInTime, Unsteady, checked_fixed
from jaxvortex.flow.clock import Clock
from jaxvortex.flow.cores import Chorin, Core, Singular, is_built_in
from jaxvortex.flow.discretisation import Discretisation
from jaxvortex.flow.domains import Domain, FreeSpace, Periodic
from jaxvortex.flow.induction import Induction
from jaxvortex.flow.laws import Stretching
from jaxvortex.flow.rows import TOO_WIDE, is_too_wide
from jaxvortex.flow.splitting import require_within_images
from jaxvortex.jax_tools import Module, replaced
from jaxvortex.state.base import State
from jaxvortex.state.conversion import checked_gauss_points
from jaxvortex.state.elements import Elements, elements_of, require_state
from jaxvortex.state.gaps import sides_of
from jaxvortex.state.segments import Segments
from jaxvortex.state.tears import untorn
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Cells, Direct, ParticleMesh, Summation

Formulation = Literal["classical", "reformulated"]
AnyState = TypeVar("AnyState", bound=State)
_UNCHOSEN = Direct()
"""The default summation, which a `Periodic` box with all its images replaces by one that can sum them."""
_CHORDS = Discretisation()


class Flow(Module):
    """The physics of a run, and how its sums are done.

    Args:
        core: One of `jv.cores`, or a core of your own.
        domain: The space that the elements live in: `FreeSpace()`, `Periodic(size)`, `Wall()` or `Body(surface)`.
        freestream: A uniform velocity, added everywhere. Beside a `Wall` it must be parallel to it.
        background: A JAX function from one point, of shape (3,), to a velocity that is added there. It carries and
            stretches the elements, which do not change it. It should have no divergence, and not cross a `Wall`.
            For one that changes in time, give `Unsteady(function)`.
        stretching: How a vorton's strength a changes. "classical" is (a·∇)u. "transposed" is (∇u)ᵀa, which conserves
            the total strength when all cores are equal. "mixed" is their mean. Segments stretch by their ends alone.
        formulation: With "classical", a vorton keeps its core radius. With "reformulated", the method of Alvarez &
            Ning, it thins as it is stretched, and its strength grows only 2/5 as fast.
        gauss_points: At how many points a segment acts. One is the papers' midpoint rule. `cores.Thin` needs more,
            and takes three in its place.
        summation: How sums over pairs are done: `Direct()`, `Tree(tolerance)`, `ParticleMesh(tolerance)`, `Cells()`,
            or `Auto(tolerance)`, which picks one. In a `Periodic` box of three sides with all images, the default
            is `ParticleMesh()`.
        friction: For `cores.Thin`, the `Friction` with a normal fluid.
        fixed: `Vortons` or `Segments` that induce velocity through the same core, but neither move nor stretch, such
            as the rings of a nozzle. For strengths that change, give a JAX function from the time to such elements.
            Integrals such as `energy` leave them out, as they do a background.
    """

    core: Core
    domain: Domain
    freestream: Float[Array, "3"]
    background: Background | None = eqx.field(metadata={"if_absent": None})
    stretching: Stretching = eqx.field(static=True)
    formulation: Formulation = eqx.field(static=True, metadata={"if_absent": "classical"})
    gauss_points: int = eqx.field(static=True, metadata={"if_absent": 1})
    summation: Summation
    friction: Any = eqx.field(metadata={"omitted_at": None})
    fixed: Elements | FixedInTime | None = eqx.field(metadata={"omitted_at": None})
    _clock: Clock = eqx.field(repr=False, metadata={"is_setting": False})

    def __init__(
        self,
        core: Core,
        *,
        domain: Domain = FreeSpace(),
        freestream: Numbers = (0, 0, 0),
        background: Callable[[Float[Array, "3"]], Numbers] | Unsteady | None = None,
        stretching: Stretching = "classical",
        formulation: Formulation = "classical",
        gauss_points: int = 1,
        summation: Summation = _UNCHOSEN,
        friction: Any = None,
        fixed: Fixed | None = None,
    ) -> None:
        inputs.require_instance("core", core, Core, "jv.cores.RosenheadMoore()")
        inputs.require_instance("domain", domain, Domain, "jv.FreeSpace()")
        inputs.require_instance("summation", summation, Summation, "jv.Direct() or jv.Tree()")
        inputs.require_choice("stretching", stretching, get_args(Stretching))
        inputs.require_choice("formulation", formulation, get_args(Formulation))
        if isinstance(domain, Periodic):
            summation = ParticleMesh() if domain.proportions and summation is _UNCHOSEN else summation
            _require_summable_images(core, domain, summation)
            domain = _warned_of_nearest(core, domain)
        if isinstance(summation, Cells) and not inputs.is_traced(core.reach) and np.isinf(core.reach):
            raise ValueError(
                "summation is Cells, but the core has no cut-off. Give cores.Chorin(cutoff), or jv.Tree()."
            )
        self.core = inputs.cast_floats(core, inputs.float_dtype())
        if friction is not None:
            self.discretisation.require_friction(friction)
        self.domain = domain
        self.freestream = inputs.vector("freestream", freestream)
        if domain.has_wall:
            _require_along_wall(freestream)
        self.background = None if background is None else Background(background)
        self.stretching = stretching
        self.formulation = formulation
        points = checked_gauss_points(gauss_points)
        self.gauss_points = self.discretisation.default_gauss_points if points == 1 else points
        self.summation = summation
        self.friction = friction
        self._clock = Clock.unset()
        self.fixed = None if fixed is None else checked_fixed(fixed)
        if (elements := self.fixed_elements(self.freestream.dtype)) is not None:
            _require_fixable(elements, self)

    @property
    def time(self) -> Scalar:
        """The time at which the flow is read, and at which a run starts. It is 0 until `at` sets it."""
        return self._clock.time

    def at(self, time: ArrayLike) -> Self:
        """The flow at another time: for `velocity` and the like to read it there, or for a run to start there."""
        clock = self._clock.at(time)

        def set_to_time(node: Any) -> Any:
            return replaced(node, clock=clock) if _is_clocked(node) and node.clock is not None else node

        given = {"background": self.background, "friction": self.friction, "fixed": self.fixed}
        return replaced(self, _clock=clock, **jax.tree.map(set_to_time, given, is_leaf=_is_clocked))

    @property
    def is_unsteady(self) -> bool:
        """Whether any of the user's functions takes the time."""
        nodes = jax.tree.leaves((self.background, self.friction, self.fixed), is_leaf=_is_clocked)
        return any(_is_clocked(node) and node.clock is not None for node in nodes)

    def following(self, time: Scalar) -> AbstractContextManager:
        """While a run reads a user's function, this flow reads `time` even if the function closes over it."""
        return self._clock.running_at(time)

    def fixed_elements(self, dtype: np.dtype) -> Elements | None:
        """The fixed elements at the flow's time."""
        if isinstance(self.fixed, FixedInTime):
            return self.fixed(dtype)
        return inputs.cast_floats(self.fixed, dtype)

    def conditions(self, state: Elements) -> tuple[Condition, ...]:
        """What must hold at the flow's time, and could not be checked for all times when the run began."""
        found = () if (is_wide := _is_wide_for_row(state, self)) is None else (Condition.fails_if(is_wide, *TOO_WIDE),)
        if not isinstance(self.fixed, FixedInTime):
            return found
        elements, domain = lax.stop_gradient((self.fixed(state.dtype), self.domain))
        problem = "fixed has put elements behind a wall or inside a body"
        return (*found, Condition.fails_if(elements.has_strays(domain), problem, "Keep them in the fluid"))

    @property
    def discretisation(self) -> Discretisation:
        return self.core if isinstance(self.core, Discretisation) else _CHORDS

    @property
    def induction(self) -> Induction:
        return Induction(self.core, self.domain, self.summation)

    def quadrature(self, state: Elements) -> Elements:
        """The state with one element for each point from which it acts."""
        return self.discretisation.quadrature_sources(state, self.gauss_points)

    def for_sizes(self, targets: int, sources: int) -> Self:
        """The flow with the simplest summation that its own amounts to, for buffers of these sizes."""
        simpler = self.induction.for_sizes(targets, sources).summation
        return self if simpler is self.summation else replaced(self, summation=simpler)

    def given_fields(self) -> dict[str, Background]:
        """The velocities that are a user's functions."""
        fields = {"background": self.background, "normal fluid": self.friction and self.friction.field}
        return {name: field for name, field in fields.items() if isinstance(field, Background)}


def _is_clocked(node: Any) -> bool:
    return isinstance(node, ClockedFunction)


def _require_fixable(elements: Elements, flow: Flow) -> None:
    try:
        if isinstance(elements, Segments):
            flow.discretisation.require_suitable(elements)
        elements.require_suitable(flow)
        flow.domain.require_in_fluid(elements)
    except ValueError as error:
        raise ValueError(f"fixed does not suit the flow. As a state it would be refused, because {error}") from None


def _require_summable_images(core: Core, box: Periodic, summation: Summation) -> None:
    if not box.is_box and isinstance(summation, ParticleMesh):
        raise ValueError(
            "summation is ParticleMesh, which has no grid for a domain that is periodic along one axis. Leave it out, "
            "as the direct sum takes all those images, or give jv.Tree()."
        )
    if box.proportions and not summation.sums_all_images:
        raise ValueError(
            f'the Periodic box has images="all", but {type(summation).__name__} knows only the nearest. '
            "Give summation=jv.ParticleMesh()."
        )
    if not box.all_images and isinstance(summation, ParticleMesh):
        raise ValueError(
            "summation is ParticleMesh, which sums all images of a Periodic box, but this one has only the nearest. "
            'Give jv.Periodic(size, images="all"), or another summation.'
        )
    if not box.proportions and isinstance(core, Chorin):
        _require_one_image(core.cutoff, box.size)


def _warned_of_nearest(core: Core, box: Periodic) -> Periodic:
    """The box, marked so that flows that are made from this one do not warn again."""
    if not box.is_nearest_by_default or inputs.is_traced(core.reach) or np.isfinite(core.reach):
        return box
    warn_caller(
        "Periodic(size) lets each element act from its nearest image alone, but the core has no cut-off, so the "
        'velocity is not that of a periodic flow. Give images="all", or (length, inf, inf) for a period along one '
        'axis. To keep the nearest image, give images="nearest".',
        UserWarning,
    )
    return replaced(box, is_nearest_by_default=False)


def _is_wide_for_row(state: Elements, flow: Flow) -> Array | None:
    """Whether the images along one axis would be summed wrongly for these elements, or None if they cannot be."""
    if (axis := flow.domain.row_axis) is None or (isinstance(flow.core, Singular) and is_built_in(flow.core)):
        return None
    parts = [part for part in (state, flow.fixed_elements(state.dtype)) if part is not None]
    return is_too_wide(parts, flow.core, sides_of(flow.domain), axis, flow.discretisation.acts_as_lines)


def _wide_error(_: Any) -> Exception:
    return ValueError("{}. {}.".format(*TOO_WIDE))


def _require_one_image(cutoff: Array, size: Array) -> None:
    if not inputs.is_traced((cutoff, size)) and (half := np.min(np.asarray(size)) / 2) < np.asarray(cutoff) < np.inf:
        raise ValueError(
            f"the core's cutoff is {cutoff:g}, which reaches more than the nearest image in a Periodic box. "
            f"Give at most {half:g}, half its shortest side."
        )


def _require_along_wall(freestream: Any) -> None:
    # The z component is checked alone, as it may be a known zero beside two traced components.
    if not inputs.is_traced(freestream) or isinstance(freestream, list | tuple):
        upward = freestream[2]
        if not inputs.is_traced(upward) and (speed := float(upward)) != 0:
            raise ValueError(
                f"freestream has the z component {speed:g}, which flows through the wall at z = 0. Give (x, y, 0)."
            )


def require_flow(flow: Any) -> None:
    inputs.require_instance("flow", flow, Flow, "jv.Flow(jv.cores.RosenheadMoore())")
    if flow.freestream.ndim > 1:
        raise ValueError(f"flow is a stack of flows, of shape {flow.freestream.shape[:-1]}. Use jax.vmap.")


def flow_for(state: State, flow: Any) -> Flow:
    """The flow in which to measure any kind of state, after both are checked. A state with a clock sets the time."""
    require_state_and_flow(elements := elements_of(state), flow)
    if elements is not state:
        state.require_suitable(flow)
    return flow if (time := state.own_time()) is None else flow.at(time)


def require_state_and_flow(state: Elements, flow: Any) -> None:
    """Check the arguments of a function that takes only `Vortons` or `Segments`."""
    require_state(state)
    require_flow(flow)
    if flow.formulation == "reformulated" and not isinstance(state, Vortons):
        raise ValueError(
            'flow.formulation is "reformulated", which is a law for vortons. For segments leave it out, and thin their '
            "cores by the operator jv.ConserveVolume(), or convert them by jv.to_vortons."
        )
    flow.discretisation.require_suitable(state)
    state.require_suitable(flow)
    flow.domain.require_in_fluid(state)
    if flow.domain.proportions is not None and (tolerance := getattr(flow.summation, "tolerance", None)):
        require_within_images(flow.core, flow.domain, state.known_radii(), tolerance)
    if inputs.is_outside_traces() and _is_wide_for_row(state, flow):
        raise _wide_error(())


def measurable(state: AnyState, flow: Any) -> AnyState:
    """The state for a measurement to use, after the checks above. It raises for what they leave to a run to find."""
    state = untorn(state, flow.domain)
    if inputs.is_outside_traces() or (is_wide := _is_wide_for_row(elements := state.elements, flow)) is None:
        return state
    coordinates = guarded(is_wide, _wide_error, elements.coordinates)
    return state.with_elements(elements.with_coordinates(coordinates))


def measurable_elements(state: AnyState, flow: Any) -> AnyState:
    """`measurable`, with the checks, for a function that takes only `Vortons` or `Segments`."""
    require_state_and_flow(state, flow)  # type: ignore[arg-type]
    return measurable(state, flow)


def require_finite_vorticity(name: str, state: Elements, flow: Flow) -> None:
    """Raise unless the vorticity is finite at each element's own position."""
    if isinstance(flow.core, Singular | Chorin):
        raise ValueError(
            f"{name} needs the vorticity at each element, which is infinite for a {type(flow.core).__name__} core. "
            "Give a flow with a smooth one, such as jv.cores.Gaussian()."
        )
    if (radii := state.known_radii()) is not None and not radii.all():
        raise ValueError(
            f"{name} needs the vorticity at each element, which is infinite where core_radius is 0. "
            "Give the state a core_radius about as large as its spacing."
        )
