"""Pictures of the velocity that a state induces."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxvortex.base import inputs
from jaxvortex.diagnostics.integrals import centroid
from jaxvortex.diagnostics.spectra import energy_spectrum
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.velocity import velocity
from jaxvortex.jax_tools import require_memory
from jaxvortex.plot.states import VIEW_AXES, View, extent_of, fitted_bounds, flat_axes, frame_axes
from jaxvortex.state.base import State
from jaxvortex.state.elements import Elements, elements_of, require_state


def velocity_slice(
    state: State,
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
        at: The plane's third coordinate. By default it passes through the centroid, through the middle of a body
            or of wings and their wake, or low over a plate's centre.
        bounds: The lowest and the highest (x, y, z) to show. By default a cube around the state, or a plate's layer.
        resolution: The number of samples along each side.
    """
    require_state(elements_of(state))
    inputs.require_choice("view", view, tuple(VIEW_AXES)[1:])
    shown, resolution = VIEW_AXES[view], inputs.whole_number("resolution", resolution, 2)
    require_memory(f"resolution is {resolution:,}", 200 * resolution**2, "Give a smaller resolution")
    (hidden,) = {0, 1, 2} - set(shown)
    box, middle = state.region() or _around(state, getattr(flow.domain, "surface", None))
    corners, level = np.asarray(box if bounds is None else bounds, float), float(middle[hidden] if at is None else at)

    across, up = (np.linspace(corners[0, k], corners[1, k], resolution) for k in shown)
    points = np.full((resolution, resolution, 3), level)
    points[..., shown] = np.stack(np.meshgrid(across, up), axis=2)
    field = np.asarray(velocity(state, flow, points))
    speed = np.linalg.norm(field, axis=2)

    shown_level = level if abs(level) > 1e-6 * np.ptp(corners, axis=0).max() else 0  # A centroid has round-off.
    axes = flat_axes(ax)
    # A sample beside a singular element would take up the whole colour scale.
    image = axes.pcolormesh(across, up, speed, shading="gouraud", vmin=0, vmax=np.percentile(speed, 99.5) or 1)
    axes.streamplot(across, up, field[..., shown[0]], field[..., shown[1]], color="white", linewidth=0.6, arrowsize=0.7)
    axes.figure.colorbar(
        image, ax=axes, label=f"speed at {'xyz'[hidden]} = {shown_level:.3g}", extend="max", shrink=0.75
    )
    frame_axes(axes, shown, corners)
    return axes


def _around(state: State, surface: Any) -> tuple[np.ndarray, np.ndarray]:
    fitted = fitted_bounds(extent_of(state, surface))
    cube = fitted.mean(axis=0) + 0.8 * np.ptp(fitted, axis=0).max() * np.array([[-1], [1]])
    if surface is not None:
        return cube, np.asarray(surface.bounds.mean(axis=0))
    return cube, np.asarray(centroid(own)) if isinstance(own := state.active_part(), Elements) else cube.mean(axis=0)


def ftle(exponents: Any, points: Any, ax: Axes | None = None, *, colorbar: bool = True, **style: Any) -> Axes:
    """Draw the result of `jv.ftle` over its points, which must lie in a plane. `style` goes to Matplotlib.

    The points may be a grid of two dimensions, or be scattered. A tilted plane gets coordinates of its own.
    """
    places = np.asarray(inputs.points("points", points, np.dtype(inputs.float_dtype(points))), float)
    if (values := np.asarray(exponents, float)).shape != places.shape[:-1]:
        raise ValueError(f"exponents has shape {values.shape}. Give one for each point, in shape {places.shape[:-1]}.")
    (across, up), names = _in_own_plane(places.reshape(-1, 3))
    axes = flat_axes(ax)
    style = {"cmap": "magma", "shading": "gouraud", "vmin": 0, "vmax": np.nanpercentile(values, 99.5)} | style
    if (grid := values.squeeze()).ndim == 2:
        image: Any = axes.pcolormesh(across.reshape(grid.shape), up.reshape(grid.shape), grid, **style)
    else:
        image = axes.tripcolor(across, up, values.ravel(), **style)
    if colorbar:
        axes.figure.colorbar(image, ax=axes, label="finite-time Lyapunov exponent", extend="max", shrink=0.75)
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    return axes


def _in_own_plane(points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Two coordinates of each point, and their names."""
    _, extents, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if len(extents) < 3 or not extents[2] < 1e-4 * extents[1]:
        raise ValueError("points do not span a plane, and only that. Give one slice, such as points[:, 0].")
    if len(shown := np.flatnonzero(np.abs(directions[2]) < 1e-4)) == 2:
        return points[:, shown].T, ["xyz"[k] for k in shown]
    return directions[:2] @ points.T, ["along the plane", "across the plane"]


def spectrum(
    state: Elements, flow: Flow, k: Any, ax: Axes | None = None, *, fit: tuple[float, float] | None = None, **style: Any
) -> Axes:
    """Draw `energy_spectrum` on logarithmic axes. `fit` is a range of k over which to fit and draw a power law.

    Other keywords, such as `label`, go to Matplotlib's `plot`.
    """
    k = np.ravel(inputs.numbers("k", k, None, "positive"))
    energy = np.asarray(energy_spectrum(state, flow, k))
    axes = flat_axes(ax)
    axes.loglog(k, energy, **style)
    if fit is not None:
        inside = (fit[0] <= k) & (k <= fit[1])
        if inside.sum() < 2:
            raise ValueError(f"fit is {fit}, which holds fewer than two of the k. Widen it, or give more k.")
        if (energy[inside] <= 0).any():
            raise ValueError(f"fit is {fit}, where E(k) is not all positive, so no power law fits. Give another range.")
        exponent, offset = np.polyfit(np.log(k[inside]), np.log(energy[inside]), 1)
        axes.plot(k[inside], np.exp(offset) * k[inside] ** exponent, "k--", label=f"slope {exponent:.2f}")
    axes.set(xlabel="wavenumber k", ylabel="E(k)")
    if fit is not None or "label" in style:
        axes.legend()
    return axes
