"""The picture of a body."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import CenteredNorm
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from jaxvortex.bodies.pressure import surface_pressure
from jaxvortex.flow.flow import Flow
from jaxvortex.plot import states
from jaxvortex.plot.views import VIEW_AXES, View, fitted_bounds, view_on
from jaxvortex.state.base import State
from jaxvortex.surfaces.surface import Surface


def body(
    state: State | Surface,
    flow: Flow,
    ax: Axes | None = None,
    *,
    view: View | None = None,
    bounds: Any = None,
    colorbar: bool = True,
) -> Axes:
    """Draw the flow's `Body`, coloured by `surface_pressure`, with the elements. The options are as for `state`."""
    whole: Any = state.elements if isinstance(state, Surface) else state
    pressure, corners = np.asarray(surface_pressure(whole, flow)), np.asarray(flow.domain.surface.corners)  # type: ignore[attr-defined]
    if bounds is None:
        bounds = fitted_bounds(np.concatenate([corners[:, :2], states.extent_of(whole)]))
    axes, view = view_on(ax, view)
    states.state(whole, axes, view=view, color=None, bounds=bounds)
    drawn = filled(axes, corners, VIEW_AXES[view], pressure, antialiased=False, linewidths=0)
    if colorbar:
        axes.figure.colorbar(
            drawn, ax=axes, label="pressure / density", shrink=0.75, pad=0.12 if view == "3d" else 0.04
        )
    return axes


def filled(axes: Any, polygons: Any, shown: list[int], values: np.ndarray, **style: Any) -> Any:
    """Draw polygons in space, coloured by a signed value. In a projection, near polygons cover far ones."""
    style |= {"cmap": "coolwarm", "norm": CenteredNorm()}
    if len(shown) == 3:
        axes.add_collection(drawn := Poly3DCollection(polygons, array=values, **style), autolim=False)
        return drawn
    toward_viewer = np.cross(*np.eye(3)[shown])
    order = np.argsort([polygon.mean(axis=0) @ toward_viewer for polygon in polygons])
    return axes.add_collection(PolyCollection([polygons[k][:, shown] for k in order], array=values[order], **style))
