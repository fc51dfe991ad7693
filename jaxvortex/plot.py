"""Pictures of states. Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

from os import PathLike
from pathlib import Path
from typing import Any, Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from jaxvortex.diagnostics.integrals import centroid
from jaxvortex.diagnostics.series import power_law_exponent
from jaxvortex.diagnostics.spectra import energy_spectrum
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import velocity
from jaxvortex.state import inputs
from jaxvortex.state.elements import Elements, require_state
from jaxvortex.state.segments import Segments

__all__ = ["animate", "spectrum", "state", "velocity_slice"]

View = Literal["3d", "plan", "elevation", "side"]
VIEW_AXES = {"3d": [0, 1, 2], "plan": [0, 1], "elevation": [0, 2], "side": [1, 2]}
COLORS = ("strength", "stretch", "core_radius")


def state(
    state: Elements,
    ax: Axes | None = None,
    *,
    view: View | None = None,
    color: str | None = "strength",
    color_range: tuple[float, float] | None = None,
    bounds: Any = None,
    colorbar: bool = True,
) -> Axes:
    """Draw the live elements with equal axes: segments as lines, and vortons as dots with a tick along their strength.

    Args:
        view: "3d", or a projection: "plan" (x, y), "elevation" (x, z) or "side" (y, z). By default it is
            "3d", or "plan" on flat axes.
        color: "strength", "stretch" (segments only), "core_radius", or None for one colour.
        color_range: The values at the two ends of the colour scale, which is logarithmic if they are far apart.
        bounds: The lowest and the highest (x, y, z) to show. By default it fits the state.
    """
    require_state(state)
    view = view or ("3d" if ax is None or ax.name == "3d" else "plan")
    if view not in VIEW_AXES:
        raise ValueError(f"view is {view!r}. Choose one of {tuple(VIEW_AXES)}.")
    values, lines, shown = _color_values(state, color), _lines(state), VIEW_AXES[view]
    axes: Any = ax or plt.figure(layout="constrained").add_subplot(projection="3d" if view == "3d" else None)
    if (axes.name == "3d") != (view == "3d"):
        raise ValueError(f"view is {view!r}, which does not suit ax. Axes made with projection='3d' go with view='3d'.")

    style: dict[str, Any] = {"colors": "C0"}
    if values is not None:
        style = {"array": values, "cmap": "viridis", "norm": _color_scale(values, color_range)}
    width = float(np.clip(25 / np.sqrt(len(lines) + 1), 0.3, 1.8))
    if view == "3d":
        drawn = Line3DCollection(lines, linewidths=width, **style)
        axes.add_collection(drawn, autolim=False)
    else:
        drawn = axes.add_collection(LineCollection(list(lines[..., shown]), linewidths=width, **style))
    if not isinstance(state, Segments) and len(lines):
        axes.scatter(*lines.mean(axis=1)[:, shown].T, s=8 * width**2, c=drawn.to_rgba(values) if color else "C0")
    if color and colorbar:
        is_log = isinstance(drawn.norm, LogNorm)
        ticks = LogFormatter(minor_thresholds=(2, 0.5)) if is_log and drawn.norm.vmin >= 0.1 else None
        label, pad = color.replace("_", " "), 0.12 if view == "3d" else 0.04
        axes.figure.colorbar(drawn, ax=axes, label=label, shrink=0.75, pad=pad, format=ticks)
    _frame(axes, shown, _fitted_bounds(lines) if bounds is None else np.asarray(bounds))
    return axes


def velocity_slice(
    state: Elements,
    flow: Flow,
    ax: Axes | None = None,
    *,
    view: View = "elevation",
    at: float | None = None,
    bounds: Any = None,
    resolution: int = 120,
) -> Axes:
    """Draw the speed in a plane, with the streamlines of the velocity's part in that plane.

    Args:
        view: "plan" (x, y), "elevation" (x, z) or "side" (y, z).
        at: The plane's third coordinate. By default it passes through the centroid.
        bounds: The lowest and the highest (x, y, z) to show. By default a cube around the state.
        resolution: The number of samples along each side.
    """
    require_state(state)
    if view not in VIEW_AXES or view == "3d":
        raise ValueError(f"view is {view!r}. Choose one of {tuple(VIEW_AXES)[1:]}.")
    shown, resolution = VIEW_AXES[view], inputs.whole_number("resolution", resolution, 2)
    (hidden,) = {0, 1, 2} - set(shown)
    if bounds is None:
        fitted = _fitted_bounds(_lines(state))
        bounds = fitted.mean(axis=0) + 0.8 * np.ptp(fitted, axis=0).max() * np.array([[-1], [1]])
    corners, level = np.asarray(bounds, float), float(centroid(state)[hidden] if at is None else at)

    across, up = (np.linspace(corners[0, k], corners[1, k], resolution) for k in shown)
    points = np.full((resolution, resolution, 3), level)
    points[..., shown] = np.stack(np.meshgrid(across, up), axis=2)
    field = np.asarray(velocity(state, flow, points.reshape(-1, 3))).reshape(points.shape)
    speed = np.linalg.norm(field, axis=2)

    axes = ax or plt.figure(layout="constrained").add_subplot()
    # A sample beside a singular element would take up the whole colour scale.
    image = axes.pcolormesh(across, up, speed, shading="gouraud", vmin=0, vmax=np.percentile(speed, 99.5) or 1)
    axes.streamplot(across, up, field[..., shown[0]], field[..., shown[1]], color="white", linewidth=0.6, arrowsize=0.7)
    axes.figure.colorbar(
        image, ax=axes, label=f"speed at {'xyz'[hidden]} = {round(level, 12) + 0:.3g}", extend="max", shrink=0.75
    )
    _frame(axes, shown, corners)
    return axes


def spectrum(
    state: Elements, flow: Flow, k: Any, ax: Axes | None = None, *, fit: tuple[float, float] | None = None, **style: Any
) -> Axes:
    """Draw `energy_spectrum` on logarithmic axes. `fit` is a range of k over which to fit and draw a power law.

    Other keywords, such as `label`, go to Matplotlib's `plot`.
    """
    k = np.ravel(inputs.numbers("k", k, None, "positive"))
    energy = np.asarray(energy_spectrum(state, flow, k))
    axes = ax or plt.figure(layout="constrained").add_subplot()
    axes.loglog(k, energy, **style)
    if fit is not None:
        inside = (fit[0] <= k) & (k <= fit[1])
        if inside.sum() < 2:
            raise ValueError(f"fit is {fit}, which holds fewer than two of the k. Widen it, or give more k.")
        exponent = power_law_exponent(k[inside], energy[inside])
        law = k[inside] ** exponent * np.exp(np.log(energy[inside] / k[inside] ** exponent).mean())
        axes.plot(k[inside], law, "k--", label=f"slope {exponent:.2f}")
    axes.set(xlabel="wavenumber k", ylabel="E(k)")
    if fit is not None or "label" in style:
        axes.legend()
    return axes


def animate(
    states: Elements,
    path: str | PathLike[str],
    *,
    times: Any = None,
    follow: bool = False,
    fps: float = 15,
    **options: Any,
) -> Path:
    """Write a GIF of a run, at one scale of size and colour, and return its path.

    Args:
        states: A stack of states: `result.observed`, from a run with `observe=lambda state: state`.
        times: `result.times`. They become titles, and the frames that repeat the end of the run are left out.
        follow: Whether the view travels with the centroid. Any `bounds` are then relative to it.
        options: As for `state`.
    """
    if not isinstance(states, Elements) or states.count.ndim != 1:
        raise TypeError("states must be a stack of states. Run with observe=lambda state: state, and pass .observed.")
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"path is {str(path)!r}. Give a name that ends in .gif.")
    if times is not None and np.shape(times) != states.count.shape:
        raise ValueError(
            f"times has shape {np.shape(times)}. Give one time for each of the {len(states.count)} states."
        )
    shown = np.arange(len(states.count)) if times is None else np.flatnonzero(np.diff(times, prepend=-np.inf))
    on_host = jax.device_get(states)
    frames = [on_host.frame(int(i)) for i in shown]
    centers = [np.asarray(centroid(frame)) if follow else np.zeros(3) for frame in frames]
    if (bounds := options.pop("bounds", None)) is None:
        bounds = _fitted_bounds(np.concatenate([_lines(f) - c for f, c in zip(frames, centers, strict=True)]))
    if color := options.setdefault("color", "strength"):
        values = np.concatenate([np.asarray(_color_values(frame, color)) for frame in frames])
        options.setdefault("color_range", (values.min(), values.max()) if values.size else None)

    figure, writer = Figure(figsize=(5.5, 4.5)), PillowWriter(fps=fps)  # type: ignore[arg-type]
    # Not `with writer.saving`, which upon an error would still write over any earlier file.
    writer.setup(figure, Path(path), dpi=90)
    for i, frame, center in zip(shown, frames, centers, strict=True):
        figure.clear()
        axes = figure.add_subplot(projection="3d" if options.get("view") in (None, "3d") else None)
        state(frame, axes, bounds=center + bounds, **options).set_title("" if times is None else f"t = {times[i]:.3g}")
        writer.grab_frame()
    writer.finish()
    return Path(path)


def _lines(state: Elements) -> np.ndarray:
    """The two ends of what is drawn for each live element."""
    count = int(state.count)
    if isinstance(state, Segments):
        return np.stack([np.asarray(state.base)[:count], np.asarray(state.top)[:count]], axis=1)
    position, strength = (np.asarray(array)[:count] for array in state.as_sources())
    size = np.linalg.norm(strength, axis=1, keepdims=True)
    reach = 0.04 * (np.ptp(position, axis=0).max() if count else 0)
    tick = reach * strength / np.where(size > 0, size, 1)
    return np.stack([position - tick, position + tick], axis=1)


def _color_values(state: Elements, color: str | None) -> np.ndarray | None:
    if color is None:
        return None
    if color not in COLORS or (color == "stretch" and not isinstance(state, Segments)):
        raise ValueError(f"color is {color!r}. Choose None or one of {COLORS}; only segments have a stretch.")
    values = np.linalg.norm(state.as_sources()[1], axis=1) if color == "strength" else getattr(state, color)
    return np.asarray(values)[: int(state.count)]


def _color_scale(values: np.ndarray, color_range: tuple[float, float] | None) -> Normalize:
    low, high = color_range or ((values.min(), values.max()) if values.size else (0, 1))
    if high - low <= 1e-4 * abs(high):  # Equal values should not show their round-off as colours.
        low, high = (0.5 * high, 1.5 * high) if high else (0, 1)
    return LogNorm(low, high) if 0 < 10 * low < high else Normalize(low, high)


def _fitted_bounds(lines: np.ndarray) -> np.ndarray:
    points = lines.reshape(-1, 3) if lines.size else np.zeros((1, 3))
    low, high = points.min(axis=0), points.max(axis=0)
    longest = (high - low).max() or 1.0
    half = 0.55 * np.maximum(high - low, 0.4 * longest)
    return np.stack([(low + high) / 2 - half, (low + high) / 2 + half])


def _frame(axes: Any, shown: list[int], bounds: np.ndarray) -> None:
    for name, k in zip("xyz", shown, strict=False):
        axes.set(**{f"{name}lim": tuple(bounds[:, k]), f"{name}label": "xyz"[k]})
        # Foreshortened sides have room for few labels, and those at the corners would collide.
        is_short = len(shown) == 3 and np.ptp(bounds[:, k]) < 0.7 * np.ptp(bounds, axis=0).max()
        ticks = MaxNLocator(3 if is_short else 4, steps=[1, 2, 5, 10], prune="upper" if len(shown) == 3 else None)
        getattr(axes, f"{name}axis").set_major_locator(ticks)
    if len(shown) == 3:
        axes.set_box_aspect(bounds[1] - bounds[0], zoom=0.88)
        axes.set_facecolor("none")  # It would hide the labels of the axes beside it.
    else:
        axes.set_aspect("equal")
