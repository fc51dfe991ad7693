"""`check_resolution`: whether the elements and a time step are fine enough for a flow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.flow.cores import Singular
from jaxvortex.flow.flow import Flow, flow_for, measurable
from jaxvortex.flow.motion import motion_of
from jaxvortex.flow.velocity import inviscid_gradient
from jaxvortex.jax_tools import compiled, on_any_mesh
from jaxvortex.state.base import Measure, Motion, State
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments
from jaxvortex.stepping.adaptive import Adaptive
from jaxvortex.stepping.arguments import checked_control, require_integrator
from jaxvortex.stepping.controls import FixedStep, StepControl
from jaxvortex.stepping.integrators import RK4, Advance, Integrator, Interval, Y
from jaxvortex.stepping.reading import read_run
from jaxvortex.stepping.resolution import LONGEST_STEP, SHORTER_STEP
from jaxvortex.stepping.step import Scheme, integrated

WIDEST_GAP = 1.5
"""The most core radii between vortons, or along a segment."""
WEAK = 0.01
"""Vortons below this share of the largest strength may lie apart, as they do at the edge of a lattice."""

_ROWS = {
    "overlap": ("spacing / core radius", WIDEST_GAP, "Use more vortons, a larger core_radius, or jv.Remesh."),
    "segment_length": ("segment length / core radius", WIDEST_GAP, "Use more nodes, or jv.Split(core_radius)."),
    "strain": ("strain × dt", LONGEST_STEP, SHORTER_STEP),
    "rotation": ("rotation × dt", LONGEST_STEP, SHORTER_STEP),
    "turning": ("curvature × segment length", 0.8, "Use more nodes, or jv.Refine with an angle."),
    "kelvin_periods": (
        "dt / shortest Kelvin period",
        0.7,
        "Use dt=jv.KelvinStep(); jv.Substeps(n) allows n times this.",
    ),
}


class _OfElements(NamedTuple):
    overlap: float | None
    """The distance from a vorton to its nearest neighbour, in its core radii."""
    segment_length: float | None
    """The length of a segment, in its core radii."""
    strain: float
    """The largest principal rate of strain at an element, times dt."""
    rotation: float
    """Half the vorticity at an element, times dt."""
    turning: float | None = None
    """For `cores.Thin`: the angle by which the curve turns along a segment."""
    kelvin_periods: float | None = None
    """For `cores.Thin`: dt over the period of the shortest Kelvin wave."""


class Resolution(_OfElements):
    """The largest value of each measure among the elements, or None where it does not apply. Print it for a table.

    Attributes:
        error: The estimated error of one trial step, as a share of the local length.
        further: For wings, layers and thin filaments, their own measures by name, each with a `.value` and a `.limit`.
    """

    error: float | None = None
    _integrator: Any = RK4()
    further: dict[str, Measure] = {}  # noqa: RUF012 (it is replaced, never changed)

    @property
    def ok(self) -> bool:
        return all(row.value <= row.limit for row in self._rows())

    def _rows(self) -> list[Measure]:
        rows = {name: Measure(_ROWS[name][0], value, *_ROWS[name][1:]) for name, value in self._asdict().items()}
        waves = rows["kelvin_periods"]
        rows["kelvin_periods"] = waves._replace(limit=round(waves.limit * getattr(self._integrator, "count", 1), 6))
        if self.error is not None:
            rows["error"] = Measure("error / local length", self.error, self._integrator.estimate.limit, SHORTER_STEP)
        return [row for row in rows.values() if row.value is not None] + list(self.further.values())

    def __repr__(self) -> str:
        lines = [f"{'':28}{'worst':>9}{'safe':>8}"]
        for label, value, limit, remedy, _ in self._rows():
            lines.append(f"{label:28}{value:9.3g}{f'≤ {limit}':>8}  {'' if value <= limit else remedy}".rstrip())
        return "\n".join(lines)


def check_resolution(state: State, flow: Flow, dt: Any, *, integrator: Integrator = RK4()) -> Resolution:
    """The overlap of vortons, the length of segments, strain × dt, rotation × dt and a step's error, with their limits.

    Wings and boundary layers add how far the stream moves in a step, and thin filaments their narrowest gap.

    The check takes one sum of the velocity gradient and one trial step, and cannot be under `jit`. `dt` and
    `integrator` are as for `simulate`. The error of `Euler` is its difference from `RK4`.
    """
    flow, active = flow_for(state, flow), state.active_part()
    inputs.require_untraced("check_resolution", (state, flow, dt))
    measurable(state, flow)
    require_integrator(integrator, control := checked_control(dt, state, flow))
    integrator = integrator if integrator.estimate else _AgainstRK4(integrator)
    step, error = _trial_step(state, flow, control, integrator)
    if isinstance(control, FixedStep):
        step = float(control.dt)
    elif error is None or not step:
        step = float(_first_step(control, active, flow).checked())
    measures = flow.discretisation.resolution(state.elements, flow, step) or _measures_from_gradient(active, flow, step)
    found = Resolution(**{"overlap": None, "segment_length": None} | measures)
    found.further = {name: row._replace(value=float(row.value)) for name, row in active.resolution(flow, step).items()}
    found.error, found._integrator = error, integrator
    return found


def spacing_measures(state: Elements, flow: Flow) -> list[Measure]:
    """The rows of `check_resolution` that go by the distances between elements alone."""
    label, limit, remedy = _ROWS["segment_length" if isinstance(state, Segments) else "overlap"]
    rows = [Measure(label, _widest_gap(state, flow), limit, remedy), *state.resolution(flow, 0).values()]
    return [row for row in rows if row.value is not None]


class _AgainstRK4(Integrator):
    """An integrator without an estimate, which gets one at the cost of another step."""

    own: Integrator

    def advance(self, motion: Motion, time: Scalar, choose: Callable[[Y], Interval]) -> Advance:
        own, better = (method.advance(motion, time, choose) for method in (self.own, RK4()))
        return better._replace(error=jax.tree.map(jnp.subtract, own.increment, better.increment))


def _trial_step(state: State, flow: Flow, control: StepControl, integrator: Integrator) -> tuple[float, float | None]:
    """The length and the error of a first step. A state that cannot be run, like wings from a file, has no error."""
    try:
        state.require_runnable(flow, jax.random.key(0))
    except ValueError:
        if isinstance(control, Adaptive):
            raise
        return np.nan, None
    scheme = Scheme(flow, control, np.full(1, np.inf), integrator, (), None, flow.time, None)  # type: ignore[arg-type]
    reading = on_any_mesh(read_run)(state, inputs.cast_floats(scheme, state.elements.dtype), None)
    dt, error = map(float, _tried(reading.scheme, reading.state).checked())
    return dt, np.inf if np.isnan(error) else error


@on_any_mesh
@eqx.filter_jit
def _tried(scheme: Scheme, state: State) -> Summed:
    _, interval, demands, (errors, _), *_ = integrated(scheme, scheme.before_any_step(state))
    assert errors is not None
    return Summed((interval.dt, errors.max()), tuple(d for d in demands if d.is_for_a_sum))


@compiled
def _first_step(control: Any, state: State, flow: Flow) -> Summed:
    """The length of the step that a run would take from this state."""
    control, flow = inputs.cast_floats((control, flow), state.elements.dtype)
    motion = state.motion(motion_of(state.elements, flow), flow)
    slope, demands = motion.derivative(motion.start, None)
    step = control.step_size(state.elements, motion.rates(slope))
    if (limiters := state.step_limiters(flow)) is None:
        return Summed(step, demands)
    return Summed(jnp.minimum(step, control.step_size(*limiters.value)), demands + limiters.demands)


def _measures_from_gradient(state: State, flow: Flow, step: float) -> dict[str, Any]:
    elements = state.elements
    gradient = elements.live(inviscid_gradient(state, flow, elements.as_sources()[0], elements.count).checked(), float)
    if not np.isfinite(gradient).all():
        raise ValueError("the velocity gradient of state is not finite. Check the last good state, result.final.")
    turning = (gradient - gradient.swapaxes(1, 2)) / 2
    strain = np.abs(np.linalg.eigvalsh(gradient - turning)).max(initial=0)
    rotation = np.sqrt((turning**2).sum(axis=(1, 2)).max(initial=0) / 2)
    speeds = {"strain": strain, "rotation": rotation}
    in_a_step = {name: float(rate and rate * step) for name, rate in speeds.items()}  # A flow at rest allows any step.
    return in_a_step | {"segment_length" if isinstance(elements, Segments) else "overlap": _widest_gap(elements, flow)}


def _widest_gap(state: Elements, flow: Flow) -> float | None:
    radius = state.live(state.core_radius, float)
    position, strength = (state.live(array, float) for array in state.as_sources())
    if isinstance(flow.core, Singular) or not radius.any():
        return None
    if isinstance(state, Segments):
        return float((state.live(state.length, float)[radius > 0] / radius[radius > 0]).max())
    if len(radius) < 2:
        return None
    gap, size = flow.domain.search_tree(position).query(position, 2)[0][:, 1], np.linalg.norm(strength, axis=1)
    counts = (size >= WEAK * size.max()) & (radius > 0)
    return float((gap[counts] / radius[counts]).max(initial=0))
