"""Pictures of walls: the pressure on a body, and a boundary layer's partition."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import CenteredNorm
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from jaxvortex.base import inputs
from jaxvortex.bodies.pressure import surface_pressure
from jaxvortex.boundary_layers.layer import BoundaryLayer
from jaxvortex.flow.flow import Flow
from jaxvortex.plot import states
from jaxvortex.plot.states import VIEW_AXES, View, add_colorbar, fitted_bounds, frame_axes, view_on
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
        add_colorbar(axes, drawn, "pressure / density")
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


def partition(layer: BoundaryLayer, flow: Flow, ax: Axes | None = None, *, colorbar: bool = True) -> Axes:
    """Draw the polygons that the next step will shed, coloured by their circulation."""
    layer = layer.active_part() if isinstance(layer, State) else layer  # type: ignore[assignment]
    inputs.require_instance("layer", layer, BoundaryLayer, "the state from jv.flat_plate(...)")
    polygons = jax.device_get(layer.partition(flow))
    (rows,) = np.nonzero(polygons.sides)
    corners = np.pad(polygons.vertices, ((0, 0), (0, 0), (0, 3 - polygons.vertices.shape[2])))
    outlines, is_flat = [corners[row, : polygons.sides[row]] for row in rows], polygons.vertices.shape[2] == 2
    axes, view = view_on(ax, "plan" if is_flat else None)
    drawn = filled(axes, outlines, VIEW_AXES[view], polygons.strength[rows], edgecolors="k", linewidths=0.4)
    if colorbar:
        axes.figure.colorbar(drawn, ax=axes, label="circulation", shrink=0.75, pad=0.12 if view == "3d" else 0.05)
    frame_axes(axes, VIEW_AXES[view], layer.region()[0] if is_flat else fitted_bounds(np.concatenate(outlines)))
    return axes
