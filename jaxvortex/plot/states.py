"""Pictures of the elements themselves, and the projections and the axes of equal scale that other pictures share."""

from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogFormatter, MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from jaxvortex.base import inputs
from jaxvortex.filaments.curve import curve_through
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import Drawable
from jaxvortex.state.elements import Elements, require_state
from jaxvortex.state.segments import Segments
from jaxvortex.surfaces.surface import Surface, require_surface

COLORS = ("strength", "stretch", "core_radius")
DYE = "#d6336c"
View = Literal["3d", "plan", "elevation", "side"]
VIEW_AXES = {"3d": [0, 1, 2], "plan": [0, 1], "elevation": [0, 2], "side": [1, 2]}


def state(
    state: Drawable,
    ax: Axes | None = None,
    *,
    view: View | None = None,
    color: str | None = "strength",
    color_range: tuple[float, float] | None = None,
    bounds: Any = None,
    colorbar: bool = True,
    surface: Surface | None = None,
    smooth: bool | None = None,
) -> Axes:
    """Draw the live elements with equal axes: segments as lines, and vortons as dots with a tick along their strength.

    For a `BoundaryLayer` the picture shows the loops, with the tiles and the wall in grey. For wings it shows the
    vortons, with the vortex lattice in grey. Tracers are red dots.

    Args:
        view: "3d", or a projection: "plan" (x, y), "elevation" (x, z) or "side" (y, z). The default is
            "3d", or "plan" on flat axes.
        color: "strength", "stretch" (segments only), "core_radius", or None for one colour.
        color_range: The values at the two ends of the colour scale, which is logarithmic if they are far apart.
        bounds: The lowest and the highest (x, y, z) to show. By default the view fits the state.
        surface: A `Surface` to draw in grey beneath the elements.
        smooth: Whether to draw segments as the curve through their nodes. By default a curve is drawn for closed
            filaments whose segments are over 100 core radii long, since only `cores.Thin` can run such filaments.
    """
    require_state(drawn_elements(state))
    if surface is not None:
        require_surface(surface)
    whole, state = state, state.elements
    values, lines = color_values(state, color), element_lines(state)
    if isinstance(state, Segments) and (_are_thin(state) if smooth is None else smooth):
        lines = state.live(_arcs(state))
    axes, view = view_on(ax, view)
    shown, backdrop = VIEW_AXES[view], whole.backdrop() + ([] if surface is None else surface.backdrop())

    style: dict[str, Any] = {"colors": "C0"}
    if values is not None:
        style = {"array": values, "cmap": "viridis", "norm": _color_scale(values, color_range)}
    width = float(np.clip(25 / np.sqrt(len(lines) + 1), 0.3, 1.8))
    for ends, lightness, line_width in backdrop:
        _add_lines(axes, ends, shown, colors=str(lightness), linewidths=line_width)
    drawn = _add_lines(axes, lines, shown, linewidths=width, **style)
    if not isinstance(state, Segments) and len(lines):
        axes.scatter(*lines.mean(axis=1)[:, shown].T, s=8 * width**2, c=drawn.to_rgba(values) if color else "C0")
    if len(dye := whole.markers()):
        axes.scatter(*dye[:, shown].T, s=float(np.clip(3000 / len(dye), 0.3, 8)), c=DYE, linewidths=0)
    if color and colorbar and not isinstance(whole, Surface):
        is_log = isinstance(drawn.norm, LogNorm)
        ticks = LogFormatter(minor_thresholds=(2, 0.5)) if is_log and drawn.norm.vmin >= 0.1 else None
        add_colorbar(axes, drawn, color.replace("_", " "), format=ticks)
    frame_axes(axes, shown, fitted_bounds(extent_of(whole, surface)) if bounds is None else np.asarray(bounds))
    return axes


def drawn_elements(state: Any) -> Any:
    """`elements_of` for all that can be drawn, a `Surface` too."""
    return state.elements if isinstance(state, Drawable) else state


def _are_thin(state: Segments) -> bool:
    radius, length, links = map(state.live, (state.core_radius, state.length, state.next))
    return bool(len(links) and (links >= 0).all() and 0 < 100 * radius.max() < length.mean())


@compiled
def _arcs(state: Segments) -> Any:
    return curve_through(state).at(np.linspace(0, 1, 7))


def _add_lines(axes: Any, lines: np.ndarray, shown: list[int], **style: Any) -> Any:
    if len(shown) == 3:
        axes.add_collection(drawn := Line3DCollection(lines, **style), autolim=False)
        return drawn
    return axes.add_collection(LineCollection(list(lines[..., shown]), **style))


def extent_of(state: Drawable, surface: Surface | None = None) -> np.ndarray:
    """The ends of all the lines that are drawn for a state, which the view must contain."""
    backdrop = state.backdrop() + ([] if surface is None else surface.backdrop())
    dye = np.stack([state.markers()] * 2, axis=1)
    return np.concatenate([*(lines.ends for lines in backdrop), element_lines(state.elements), dye])


def element_lines(state: Elements) -> np.ndarray:
    """The two ends of the line drawn for each live element: a segment itself, or the tick through a vorton."""
    if isinstance(state, Segments):
        return np.stack([state.live(state.base), state.live(state.top)], axis=1)
    position, strength = map(state.live, state.as_sources())
    size = np.linalg.norm(strength, axis=1, keepdims=True)
    reach = 0.04 * (np.ptp(position, axis=0).max() if len(position) else 0)
    tick = reach * strength / np.where(size > 0, size, 1)
    return np.stack([position - tick, position + tick], axis=1)


def color_values(state: Elements, color: str | None) -> np.ndarray | None:
    if color is None:
        return None
    if color not in COLORS or (color == "stretch" and not isinstance(state, Segments)):
        raise ValueError(f"color is {color!r}. Choose None or one of {COLORS}; only segments have a stretch.")
    values = np.linalg.norm(state.as_sources()[1], axis=1) if color == "strength" else getattr(state, color)
    return state.live(values)


def _color_scale(values: np.ndarray, color_range: tuple[float, float] | None) -> Normalize:
    low, high = color_range or ((values.min(), values.max()) if values.size else (0, 1))
    if high - low <= 1e-4 * abs(high):  # Equal values should not show their round-off as colours.
        low, high = (0.5 * high, 1.5 * high) if high else (0, 1)
    return LogNorm(low, high) if 0 < 10 * low < high else Normalize(low, high)


def view_on(ax: Any, view: View | None) -> tuple[Any, View]:
    """Return the given or new axes, and the view. The default view is "3d", or "plan" on flat axes."""
    view = view or ("3d" if ax is None or ax.name == "3d" else "plan")
    inputs.require_choice("view", view, VIEW_AXES)
    axes = ax or plt.figure(layout="constrained").add_subplot(projection="3d" if view == "3d" else None)
    if (axes.name == "3d") != (view == "3d"):
        raise ValueError(f"view is {view!r}, which does not suit ax. Axes made with projection='3d' go with view='3d'.")
    return axes, view


def fitted_bounds(lines: np.ndarray) -> np.ndarray:
    points = lines.reshape(-1, 3) if lines.size else np.zeros((1, 3))
    low, high = points.min(axis=0), points.max(axis=0)
    longest = (high - low).max() or 1.0
    half = 0.55 * np.maximum(high - low, 0.4 * longest)
    return np.stack([(low + high) / 2 - half, (low + high) / 2 + half])


def frame_axes(axes: Any, shown: list[int], bounds: np.ndarray) -> None:
    for name, k in zip("xyz", shown, strict=False):
        axes.set(**{f"{name}lim": tuple(bounds[:, k]), f"{name}label": "xyz"[k]})
        # Foreshortened sides have room for few labels, and those at the corners would collide.
        is_short = len(shown) == 3 and np.ptp(bounds[:, k]) < 0.7 * np.ptp(bounds, axis=0).max()
        ticks = MaxNLocator(3 if is_short else 4, steps=[1, 2, 5, 10], prune="upper" if len(shown) == 3 else None)
        getattr(axes, f"{name}axis").set_major_locator(ticks)
    if len(shown) == 3:
        axes.set_box_aspect(bounds[1] - bounds[0], zoom=0.88)
        axes.set_facecolor("none")  # A background would hide the labels of the axes beside it.
    else:
        axes.set_aspect("equal")


def flat_axes(ax: Axes | None) -> Axes:
    return ax or plt.figure(layout="constrained").add_subplot()


def add_colorbar(axes: Any, drawn: Any, label: str, **style: Any) -> None:
    axes.figure.colorbar(drawn, ax=axes, label=label, shrink=0.75, pad=0.12 if axes.name == "3d" else 0.04, **style)
