"""`NoSlip`: a body in a viscous flow of vortons, by penalisation."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Demand, Outcome, Summed, unless_full
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.bodies.mask import MARGIN, mask, ramp, removed_velocity
from jaxvortex.flow.domains import FreeSpace, Periodic
from jaxvortex.flow.flow import Flow, flow_for, require_finite_vorticity
from jaxvortex.flow.motion import motion_of
from jaxvortex.flow.velocity import with_given_flow
from jaxvortex.jax_tools import compiled, read, require_memory
from jaxvortex.operators.base import Operator, Step, diffusing
from jaxvortex.operators.remesh import Remesh
from jaxvortex.state.base import Loads, State
from jaxvortex.state.elements import Elements
from jaxvortex.state.lattice import above_threshold, checked_shape
from jaxvortex.state.vortons import Vortons
from jaxvortex.stepping.integrators import RK4, Integrator, Interval
from jaxvortex.stepping.operating import operate
from jaxvortex.surfaces.proximity import signed_distance
from jaxvortex.surfaces.surface import Surface, require_surface

FADE = 4
"""The width, in spacings, of the band inside the region's boundary in which strengths fade."""


class NoSlip(Operator):
    """A body at rest in a viscous flow of vortons. Its vortons fill the body too, so the flow has no `Body` domain.

    After each step it remeshes and diffuses as `Remesh` does, and then adds the vortons that stop the fluid inside the
    body, from −∇ × (χu) for a smooth mask χ. A run may start from `Vortons([], [])`, and tallies `body_impulse`, which
    over the run's duration is the mean force. The body feels all of the state, wings included. For several bodies,
    `join` their surfaces into one.

    Args:
        spacing: The particle lattice's spacing. Give 16 or more across the body, and two across its boundary layer.
        viscosity: The kinematic viscosity. Keep dt below 2h²/3ν, and at about h/3U.
        region: The lowest and the highest (x, y, z) of a box. Vortons that leave it are dropped, so that a long run
            reaches a steady cost. By default none are.
        core_radius: The radius of the vortons that it makes; by default the spacing.
        threshold: As for `Remesh`. With 0, a run is smooth in every parameter.
        shape: The cells along each axis of a box that holds the body. It is needed only if the surface or the spacing
            is traced by `jit` or `vmap`. If it is then too small, the run is not finite.
    """

    remesh: Remesh
    core_radius: Scalar
    region: Float[Array, "2 3"] | None
    corner: Int[Array, "3"]
    """The first node of the box around the body."""
    distance: Float[Array, "nx ny nz"]
    """The distance from each node of the box to the surface, in spacings, and negative inside."""

    acts_on: ClassVar[type] = Vortons

    def __init__(
        self,
        surface: Surface,
        spacing: ArrayLike,
        viscosity: ArrayLike,
        *,
        region: Numbers | None = None,
        core_radius: ArrayLike | None = None,
        threshold: ArrayLike = 1e-4,
        shape: int | Sequence[int] | None = None,
    ) -> None:
        require_surface(surface)
        self.remesh = Remesh(spacing, threshold=threshold, viscosity=inputs.scalar("viscosity", viscosity, "positive"))
        h = self.remesh.spacing
        self.core_radius = h if core_radius is None else inputs.scalar("core_radius", core_radius, "positive")
        bounds, width = inputs.values_of(surface.vertices), inputs.values_of(h)
        known = None if bounds is None or width is None else np.stack([bounds.min(0), bounds.max(0)]) / width
        self.region = None if region is None else _checked_region(region, known, width)
        self.corner, distance, needed = _distances(surface, h, _box(shape, known))
        fits = (needed <= np.array(distance.shape, np.int32) - 2 * MARGIN).all()
        if (least := inputs.values_of(needed)) is not None and not fits:
            raise ValueError(f"shape is too small for the body. Give at least {tuple(least.tolist())}.")
        self.distance = jnp.where(fits, distance, jnp.nan)
        if (depth := inputs.values_of(self.distance)) is not None and depth.min() > -1:
            raise ValueError(
                f"spacing is {float(np.asarray(width)):g}, at which no node lies well inside the body, so the flow "
                "would pass through it. Give a quarter of its thickness, or less."
            )

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        if flow.domain.has_wall or not isinstance(flow.domain, FreeSpace | Periodic):
            raise ValueError(
                f"flow.domain is a {type(flow.domain).__name__} with a boundary, but NoSlip keeps the flow out by "
                "itself, and knows of no other boundary. Leave the domain out. For the ground, join the body to its "
                "mirror image."
            )
        require_finite_vorticity("NoSlip", state, flow)
        self.remesh.require_suitable(state, flow, dt)

    def check_other_operators(self, others: tuple[Operator, ...]) -> None:
        if any(isinstance(other, NoSlip) for other in others):
            raise ValueError(
                "operators holds more than one NoSlip, and each would diffuse the whole flow. Make one body of them, "
                "as in jv.NoSlip(jv.join(first_surface, second_surface), spacing, viscosity)."
            )
        if twice := diffusing(others):
            raise ValueError(
                f"operators holds a {type(twice[0]).__name__} with a viscosity, but NoSlip already remeshes and "
                "diffuses the whole flow. Leave that operator out, and give the viscosity to NoSlip alone."
            )

    def _time_scale(self, state: Vortons, flow: Flow) -> Scalar:
        """That of diffusion, or the time in which the given flow passes a cell and a half of the body."""
        h, shape = self.remesh.spacing, jnp.array(self.distance.shape, jnp.int32)
        middle = (self.corner + shape // 2).astype(h.dtype)[None] * h
        speed = norm(with_given_flow(jnp.zeros_like(middle), flow, middle, None))[0]
        return jnp.minimum(self.remesh._time_scale(state, flow), ratio(1.5 * h, speed, otherwise=jnp.inf))  # type: ignore[arg-type]

    def apply(self, state: Vortons, step: Step) -> Outcome:
        # Penalisation comes last, so that the next step's motion carries nothing through the surface.
        (state, nodes, share, momentum), demands = self._penalised(state, step)
        strength = -_curl(momentum).reshape(-1, 3) / self.remesh.spacing
        is_reached = jnp.stack([jnp.roll(share > 0, way, axis) for axis in range(3) for way in (-1, 1)]).any(axis=0)
        made = Vortons(nodes, strength, self.core_radius).select(is_reached.ravel() & above_threshold(strength, 0))
        padded = made.padded(made.rows(), state.capacity)
        rows = {name: jnp.roll(array, state.count, axis=0) for name, array in padded.items()}
        room = Demand("NoSlip", "vortons", state.count + made.count, state.capacity)
        tallies = {"body_impulse": momentum.sum(axis=(0, 1, 2))}
        return Outcome(state.extended(rows, made.count), (*demands, room), tallies)

    def loads(
        self, state: State, flow: Flow, dt: ArrayLike, *, about: Numbers = (0, 0, 0), integrator: Integrator = RK4()
    ) -> Loads:
        """The `.force` and the `.moment` on the body, per unit density, over the step that would follow this state.

        This method takes that step, so give the run's own `dt` and integrator. If the step lacks room, that raises a
        `CapacityError`, or under `jit` gives NaN.
        """
        flow, dtype = flow_for(state, flow), state.elements.dtype
        self.check(state.elements, flow, interval := inputs.scalar("dt", dt, "positive", dtype))
        state.require_runnable(flow, None)
        tally = _LoadTally(self, inputs.vector("about", about, dtype))
        found, demands = _loads(tally, read(state, dtype), flow, interval, integrator)
        return found if inputs.is_traced(demands) else unless_full(found, demands)

    def _penalised(self, state: Vortons, step: Step) -> Summed:
        """The remeshed state, the box's nodes, and at each node the mask and the momentum that the body takes."""
        h, remeshed = self.remesh.spacing, self.remesh.apply(self._faded(state), step)
        nodes = _nodes(self.corner, self.distance.shape, h)
        speed, demands = step.velocity_with(remeshed.state, nodes)
        share = mask(self.distance, step.flow.core, self.core_radius / h, self.remesh.viscosity / h * step.dt / h)  # type: ignore[operator]
        momentum = removed_velocity(share, speed.reshape(*share.shape, 3)) * h * h * h
        return Summed((remeshed.state, nodes, share, momentum), remeshed.demands + demands)

    def _faded(self, state: Vortons) -> Vortons:
        if self.region is None:
            return state
        within = jnp.minimum(state.position - self.region[:1], self.region[1:] - state.position)
        x, y, z = jnp.split(ramp(2 * within / (FADE * self.remesh.spacing) - 1), 3, axis=1)
        return state.replace(strength=state.strength * x * y * z)


class _LoadTally(Operator):
    """Tallies the loads with which a body stops the fluid."""

    body: NoSlip
    about: Array

    def apply(self, state: Vortons, step: Step) -> Outcome:
        (_, nodes, _, momentum), demands = self.body._penalised(state, step)
        found = Loads.of(momentum.reshape(-1, 3) / step.dt, nodes - self.about[None])
        return Outcome(state, demands, {"force": found.force, "moment": found.moment})


@compiled
def _loads(tally: _LoadTally, state: State, flow: Flow, dt: Scalar, integrator: Integrator) -> Summed:
    flow = inputs.cast_floats(flow, dt.dtype)
    motion, start = state.motion(motion_of(state.elements, flow), flow), flow.time
    y, interval, demands, *_ = integrator.advance(motion, start, lambda _: Interval(dt, start + dt))
    moved = Outcome(motion.state_at(y).at_time(interval.end), demands)
    outcome, _ = operate(state, moved, flow, (tally,), None, jnp.int32(1), interval, {})
    is_full = jnp.stack([demand.unmet for demand in outcome.demands]).any()
    found = Loads(*(jnp.where(is_full, jnp.nan, outcome.tallies[name]) for name in ("force", "moment")))
    return Summed(found, outcome.demands)


def _curl(field: Array) -> Array:
    """The curl by central differences, times the spacing. The field is zero on the box's faces."""
    dx, dy, dz = ((jnp.roll(field, -1, axis) - jnp.roll(field, 1, axis)) / 2 for axis in range(3))
    return jnp.stack([dy[..., 2] - dz[..., 1], dz[..., 0] - dx[..., 2], dx[..., 1] - dy[..., 0]], axis=3)


def _nodes(corner: Array, shape: tuple[int, ...], spacing: Scalar) -> Array:
    return ((jnp.indices(shape, jnp.int32).reshape(3, -1).T + corner[None]).astype(spacing.dtype) + 0.5) * spacing


@compiled
def _distances(surface: Surface, spacing: Scalar, cells: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The box's first node, the distances, and the cells that the body needs."""
    spacing, shape = spacing.astype(surface.dtype), tuple(n + 2 * MARGIN for n in cells)
    low, high = jax.lax.stop_gradient(surface.bounds / spacing)
    corner = jnp.floor(low).astype(jnp.int32) - MARGIN
    distance = signed_distance(surface, _nodes(corner, shape, spacing)).reshape(shape) / spacing
    return corner, distance, jnp.ceil(high - low).astype(jnp.int32)


def _box(shape: Any, bounds: np.ndarray | None) -> tuple[int, ...]:
    if shape is not None:
        cells = checked_shape(shape)
    elif bounds is not None:
        cells = tuple(int(side) + 2 for side in bounds[1] - bounds[0])
    else:
        raise TypeError(
            "shape is missing, and the body's size is not known while it is traced. Give the number of cells across "
            "it along each axis, with a few to spare, as in shape=20."
        )
    request = f"the body is {' × '.join(f'{n:,}' for n in cells)} spacings wide"
    require_memory(request, 400.0 * math.prod(n + 2 * MARGIN for n in cells), "Give a larger spacing")
    return cells


def _checked_region(region: Numbers, bounds: np.ndarray | None, spacing: Any) -> Array:
    box = inputs.numbers("region", region, None)
    inputs.require_shape("region", box, [(2, 3)], "its lowest and its highest corner, each as (x, y, z)")
    if bounds is not None and (corners := inputs.values_of(box)) is not None:
        least = spacing * (bounds + (FADE + 2) * np.array([[-1], [1]]))
        if np.maximum(corners[0] - least[0], least[1] - corners[1]).max() > 0.01 * spacing:
            raise ValueError(
                f"region leaves no room around the body. Let it reach at least from {np.round(least[0], 4).tolist()} "
                f"to {np.round(least[1], 4).tolist()}."
            )
    return box
