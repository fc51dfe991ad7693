"""Pictures of wings, their wake, and the load along their span."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxvortex.base import inputs
from jaxvortex.flow.cores import Singular
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import compiled
from jaxvortex.plot import states
from jaxvortex.plot.bodies import filled
from jaxvortex.plot.states import VIEW_AXES, View, add_colorbar, flat_axes, view_on
from jaxvortex.state.base import State
from jaxvortex.wings.export import ON_WING, rings_of
from jaxvortex.wings.flight import Flight
from jaxvortex.wings.forces import SpanLoad
from jaxvortex.wings.launching import launch
from jaxvortex.wings.steady import SteadyLoads
from jaxvortex.wings.wing import Wing, checked_wings


def wings(
    state: Any, ax: Axes | None = None, *, view: View | None = None, bounds: Any = None, colorbar: bool = True
) -> Axes:
    """Draw the vortex lattice of some wings, of the result of `steady`, or of a state from `launch`.

    The last two have a wake, and their rings are coloured by circulation. The options are as for `state`.
    """
    if not isinstance(state.active_part() if isinstance(state, State) else state, Flight | SteadyLoads):
        state, colorbar = _at_rest(checked_wings(state)), False
    axes, view = view_on(ax, view)
    states.state(state, axes, view=view, color=None, bounds=bounds)
    corners, circulation = rings_of(state.active_part().mesh(), ON_WING)
    drawn = filled(axes, corners, VIEW_AXES[view], circulation, edgecolors="k", linewidths=0.3, zorder=3)
    if colorbar:
        add_colorbar(axes, drawn, "circulation")
    return axes


@compiled
def _at_rest(wings: tuple[Wing, ...]) -> Flight:
    """Values are not checked in a compiled function, so even wings that lie in each other can be looked at."""
    return launch(wings, Flow(Singular()), rows=1, vortons=False)


def span_load(loads: Any, ax: Axes | None = None, *, direction: inputs.Numbers = (0, 0, 1), **style: Any) -> Axes:
    """Draw the force per unit span along `direction`, with a line for each wing. `style` goes to Matplotlib.

    Args:
        loads: The result of `steady`, or of `loads` for wings. The abscissa is y, or for wings that do not all lie
            along y, such as blades, the distance from the middle of them all.
    """
    span: Any = getattr(loads, "span", loads)
    inputs.require_instance("loads", span, SpanLoad, "jv.steady(wing, flow), or jv.loads(state, flow)")
    if span.wing.ndim != 1:
        raise ValueError("loads is a stack. Pick one, as by jax.tree.map(lambda rows: rows[-1], loads).")
    position, force, wing = (np.asarray(rows) for rows in (span.position, span.force, span.wing))
    along = np.asarray(inputs.vector("direction", direction))
    each = [wing == k for k in np.unique(wing)]
    lies_along_y = all(position[rows, 1][-1] > position[rows, 1][0] for rows in each)
    place = position[:, 1] if lies_along_y else np.linalg.norm(position - position.mean(axis=0), axis=1)
    axes = flat_axes(ax)
    for k, rows in enumerate(each):
        own: dict[str, Any] = {"marker": ".", "label": f"wing {k}"} | style
        axes.plot(place[rows], force[rows] @ along / np.linalg.norm(along), **own)
    axes.set(xlabel="y" if lies_along_y else "distance from the middle", ylabel="force per unit span / density")
    return axes
