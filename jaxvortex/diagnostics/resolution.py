"""`check_resolution`: whether the elements and a time step are fine enough for a flow."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.flow.cores import Singular
from jaxvortex.flow.flow import Flow, flow_for
from jaxvortex.flow.motion import motion_of
from jaxvortex.flow.velocity import inviscid_gradient
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import Measure, State
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments

WIDEST_GAP = 1.5
"""The most core radii between vortons, or along a segment."""
LONGEST_STEP = 1.1
"""The limit on strain × dt and rotation × dt. In such a step a strength triples, and RK4 errs by about 1%."""
SHORTER_STEP = "Use a smaller dt, dt=jv.MaxStretch(0.1, distance), or larger cores."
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
        further: For wings and boundary layers, their own measures by name, each with a `.value` and a `.limit`.
    """

    further: dict[str, Measure] = {}  # noqa: RUF012 (it is replaced, never changed)

    @property
    def ok(self) -> bool:
        return all(row.value <= row.limit for row in self._rows())

    def _rows(self) -> list[Measure]:
        known = [(value, _ROWS[name]) for name, value in self._asdict().items() if value is not None]
        own = [Measure(label, value, limit, remedy) for value, (label, limit, remedy) in known]
        return own + list(self.further.values())

    def __repr__(self) -> str:
        lines = [f"{'':28}{'worst':>9}{'safe':>8}"]
        for label, value, limit, remedy in self._rows():
            lines.append(f"{label:28}{value:9.3g}{f'≤ {limit}':>8}  {'' if value <= limit else remedy}".rstrip())
        return "\n".join(lines)


def check_resolution(state: State, flow: Flow, dt: Any) -> Resolution:
    """The overlap of vortons, the length of segments, strain × dt and rotation × dt, beside their safe ranges.

    Wings and boundary layers add how far the stream moves in a step.

    The check takes one sum of the velocity gradient, and cannot be under `jit`. `dt` is as for `simulate`.
    """
    flow, state = flow_for(state, flow), state.active_part()
    inputs.require_untraced("check_resolution", (state, flow, dt))
    if hasattr(dt, "step_size"):
        step = float(_first_step(dt.suited_to(state, flow), state, flow).checked())
    else:
        step = float(inputs.scalar("dt", dt, "positive"))
    measures = flow.discretisation.resolution(state.elements, flow, step) or _measures_from_gradient(state, flow, step)
    found = Resolution(**{"overlap": None, "segment_length": None} | measures)
    found.further = state.resolution(flow, step)
    return found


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
    from scipy.spatial import KDTree  # Slow to import.

    radius = state.live(state.core_radius, float)
    position, strength = (state.live(array, float) for array in state.as_sources())
    if isinstance(flow.core, Singular) or not radius.any():
        return None
    if isinstance(state, Segments):
        return float((state.live(state.length, float)[radius > 0] / radius[radius > 0]).max())
    if len(radius) < 2:
        return None
    box = None if flow.domain.period is None else np.asarray(flow.domain.period, float)
    position = position if box is None else position % box % box  # Round-off can leave the first at the far face.
    gap, size = KDTree(position, boxsize=box).query(position, 2)[0][:, 1], np.linalg.norm(strength, axis=1)
    counts = (size >= WEAK * size.max()) & (radius > 0)
    return float((gap[counts] / radius[counts]).max(initial=0))
