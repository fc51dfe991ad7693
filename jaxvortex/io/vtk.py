"""Time series in VTKHDF, the format that ParaView and VTK read.

The layout follows version 2.0 of https://docs.vtk.org/en/latest/vtk_file_formats/vtkhdf_file_format/.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvortex.base import inputs
from jaxvortex.base.inputs import Numbers
from jaxvortex.bodies.pressure import surface_pressure
from jaxvortex.flow.flow import Flow, require_flow
from jaxvortex.flow.velocity import velocity, vorticity
from jaxvortex.io.atomic import AnyPath, replacing
from jaxvortex.jax_tools import require_memory
from jaxvortex.state.base import Drawable, State
from jaxvortex.state.meshes import Mesh
from jaxvortex.surfaces.surface import Surface

States = Drawable | Iterable[Drawable]

_TOPOLOGIES = ("Vertices", "Lines", "Polygons", "Strips")
"""VTK misreads a file that lacks one of them, even an empty one."""
_CHUNK_ROWS = 1024
_OTHER_FORMATS = (".vtk", ".vtp", ".vti", ".vtu", ".pvd")
_ACCEPTED = "Give a state, a list of states, or the .observed of a run with observe=lambda state: state."
_BYTES_A_NODE = 150


def write_vtk(path: AnyPath, states: States, times: Numbers | None = None) -> Path:
    """Write the live elements of a run as a time series of VTKHDF PolyData, and return the path.

    Vortons become vertices with point data, and segments lines with cell data. A `BoundaryLayer` gives lines for its
    loops and then for its tiles, which the field `is_tile` tells apart. A `Surface` gives its triangles. Wings
    and their wake give quadrilaterals, beside their vortons.

    Args:
        path: ParaView knows the format by the ending .vtkhdf. An earlier file is replaced only by a whole new one.
        states: One state, a stack such as `result.observed`, or any iterable of states, which are taken one at a time.
        times: One for each state, increasing; by default `states.times` if there is one, and otherwise 0, 1, 2...
            The entries at the end of `result.times` that repeat or are NaN are left out, with their states.
    """
    with _series(path, "PolyData") as series:
        for time, state in timed_frames(states, times):
            _add_mesh(series, series.add_step(time), state.mesh())
    return Path(path).expanduser()


def write_vtk_grid(
    path: AnyPath,
    states: States,
    flow: Flow,
    times: Numbers | None = None,
    *,
    low: Numbers,
    high: Numbers,
    shape: int | Sequence[int],
) -> Path:
    """Write `velocity` and `vorticity` on a regular grid as a time series of VTKHDF ImageData, and return the path.

    An `Unsteady` background is taken at the `times`.

    Args:
        path, states, times: As for `write_vtk`.
        low, high: The first node and the last, each as (x, y, z).
        shape: The numbers of nodes along x, y and z, or one number for all. A 1, where low equals high, gives a plane.
    """
    grid = checked_grid(low, high, shape)
    require_flow(flow)
    with _series(path, "ImageData") as series:
        extent = np.array([(0, n - 1) for n in grid.shape], np.int64).ravel()
        series.root.attrs.update(WholeExtent=extent, Origin=grid.origin, Spacing=grid.spacing)
        series.root.attrs["Direction"] = np.eye(3).ravel()
        frames = timed_frames(states, times)
        first = list(itertools.islice(frames, 2))
        for time, state in itertools.chain(first, frames):
            _add_image(series, time, sampled_fields(state, flow.at(time), grid), is_alone=len(first) == 1)
    return Path(path).expanduser()


def write_vtk_surface(path: AnyPath, states: States, flow: Flow, times: Numbers | None = None) -> Path:
    """Write the flow's `Body` with its `surface_pressure` as a time series of VTKHDF PolyData, and return the path.

    The arguments are as for `write_vtk`, which writes a `Surface` alone.
    """
    require_flow(flow)
    with _series(path, "PolyData") as series:
        for time, state in timed_frames(states, times):
            elements: Any = state.elements if isinstance(state, Surface) else state
            fields = {"pressure": np.asarray(surface_pressure(elements, flow.at(time)))}
            _add_mesh(series, series.add_step(time), flow.domain.surface.mesh()._replace(cell_fields=fields))  # type: ignore[attr-defined]
    return Path(path).expanduser()


class _Series:
    """The group /VTKHDF, whose arrays all grow along their first axis."""

    def __init__(self, root: Any) -> None:
        self.root = root
        self._datasets: dict[str, Any] = {}

    def append(self, name: str, rows: Any) -> int:
        """Returns the number of rows that were there before."""
        rows = np.asarray(rows)
        if name not in self._datasets:
            row_shape = rows.shape[1:]
            # A grid is stored plane by plane, as HDF5 limits the size of a chunk.
            chunks = (*[1] * max(rows.ndim - 3, 1), *row_shape[-3:]) if rows.ndim > 2 else (_CHUNK_ROWS, *row_shape)
            self._datasets[name] = self.root.create_dataset(
                name, (0, *row_shape), rows.dtype, maxshape=(None, *row_shape), chunks=chunks
            )
        dataset = self._datasets[name]
        start = len(dataset)
        if len(rows):
            dataset.resize(start + len(rows), axis=0)
            dataset[start:] = rows
        return start

    def add_step(self, time: float) -> int:
        step = self.append("Steps/Values", [time])
        self.root["Steps"].attrs.modify("NSteps", step + 1)
        return step


@contextmanager
def _series(path: AnyPath, kind: str) -> Iterator[_Series]:
    import h5py

    if (suffix := Path(path).suffix).lower() in _OTHER_FORMATS:
        raise ValueError(f"path ends in {suffix}, which ParaView takes for another format. End it in .vtkhdf.")
    # Through a Python file and with no cache, so that a full disk is an OSError at the write that meets it.
    with replacing(path) as temporary, temporary.open("w+b") as stream, h5py.File(stream, "w", rdcc_nbytes=0) as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = np.array([2, 0], np.int64)
        root.attrs["Type"] = np.bytes_(kind)  # Older readers take only ASCII of a fixed length.
        yield _Series(root)


def _add_mesh(series: _Series, step: int, mesh: Mesh) -> None:
    series.append("Steps/PartOffsets", [step])
    series.append("Steps/NumberOfParts", [1])
    series.append("NumberOfPoints", [len(mesh.points)])
    series.append("Steps/PointOffsets", [series.append("Points", mesh.points)])

    cell_starts, id_starts = [], []
    given = {} if mesh.lone_points is None else {"Vertices": mesh.lone_points[:, None]}
    given[_TOPOLOGIES[min(mesh.cells.shape[1], 3) - 1]] = mesh.cells
    for name in _TOPOLOGIES:
        cells = given.get(name, mesh.cells[:0])
        series.append(f"{name}/NumberOfCells", [len(cells)])
        series.append(f"{name}/NumberOfConnectivityIds", [cells.size])
        # Each earlier step has one offset more than it has cells.
        cell_starts.append(series.append(f"{name}/Offsets", cells.shape[1] * np.arange(len(cells) + 1)) - step)
        id_starts.append(series.append(f"{name}/Connectivity", cells.ravel()))
    series.append("Steps/CellOffsets", [cell_starts])
    series.append("Steps/ConnectivityIdOffsets", [id_starts])

    for group, fields in (("PointData", mesh.point_fields), ("CellData", mesh.cell_fields)):
        for name, values in fields.items():
            series.append(f"Steps/{group}Offsets/{name}", [series.append(f"{group}/{name}", values)])


def _add_image(series: _Series, time: float, fields: dict[str, np.ndarray], *, is_alone: bool) -> None:
    # VTK has x running fastest. It refuses an array that keeps an axis of length one, even that of time.
    images = {name: values.transpose(2, 1, 0, 3).squeeze() for name, values in fields.items()}
    if is_alone:
        series.root.create_group("PointData").update(images)
        series.root["FieldData/TimeValue"] = [time]
        return
    series.add_step(time)
    for name, image in images.items():
        series.append(f"Steps/PointDataOffsets/{name}", [series.append(f"PointData/{name}", image[None])])


def timed_frames(states: States, times: Numbers | None) -> Iterator[tuple[float, Any]]:
    """Yield each time with its state in NumPy arrays, without the entries that only pad the result of a run."""
    frames, total = _one_by_one(states)
    times = getattr(states, "times", None) if times is None else times
    schedule: Iterator[float | None] = map(float, itertools.count())
    if times is not None:
        given = _checked_times(times)
        if total is not None and total != len(given):
            raise ValueError(f"times has {len(given):,} entries, but there are {total:,} states. Give one for each.")
        schedule = iter(given)

    first_kind, seen = None, 0
    for state in frames:
        kind = _checked_kind(state, f"states[{seen}]")
        first_kind = first_kind or kind
        if kind != first_kind:
            raise TypeError(
                f"states[{seen}] is {kind}, but states[0] is {first_kind}. Write each kind to its own file."
            )
        try:
            time = next(schedule)
        except StopIteration:
            raise ValueError(f"times has {seen:,} entries, but there are more states. Give one for each.") from None
        seen += 1
        if time is not None:
            yield time, jax.device_get(state)
    if not seen:
        raise ValueError("states is empty. Give at least one state.")
    if times is not None and seen < len(given):
        raise ValueError(f"times has {len(given):,} entries, but there are {seen:,} states. Give one for each.")


def _one_by_one(states: Any) -> tuple[Iterable[Any], int | None]:
    """The states, and their number if it is known beforehand."""
    if not isinstance(states, Drawable):
        if not isinstance(states, Iterable) or isinstance(states, str | np.ndarray | jax.Array):
            raise TypeError(f"states is of type {type(states).__name__}. {_ACCEPTED}")
        return states, len(states) if isinstance(states, Sized) else None
    _require_untraced(states, "states")
    shape = np.shape(states.elements.count)
    if len(shape) > 1:
        raise ValueError(f"states is a stack of shape {shape}. Pick one run of the ensemble with states.frame(i).")
    if not shape:
        return [states], 1
    stack = jax.device_get(states)
    return (jax.tree.map(itemgetter(i), stack) for i in range(shape[0])), shape[0]


def _checked_kind(state: Any, name: str) -> str:
    if not isinstance(state, Drawable):
        raise TypeError(f"{name} is of type {type(state).__name__}. {_ACCEPTED}")
    _require_untraced(state, name)
    if np.ndim(state.elements.count):
        raise ValueError(f"{name} is itself a stack. Give that stack alone, or pick a state with .frame(i).")
    return f"{type(state).__name__} in {state.elements.dtype}"


def _require_untraced(state: Drawable, name: str) -> None:
    if inputs.is_traced(state):
        raise TypeError(f"{name} is being traced, so it has no values to write. Export outside jit, grad and vmap.")


def _checked_times(times: Any) -> list[float | None]:
    """The times, with None for those at the end that repeat, or that are NaN because a run failed before them."""
    try:
        values = np.atleast_1d(np.asarray(times, np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"times is of type {type(times).__name__}. Give numbers, such as result.times.") from None
    if values.ndim != 1:
        raise ValueError(f"times has shape {values.shape}. Give one number for each state.")
    end = len(values)
    while end > 1 and (np.isnan(values[end - 1]) or values[end - 1] == values[end - 2]):
        end -= 1
    kept = values[:end]
    for i in np.flatnonzero(~np.isfinite(kept))[:1]:
        raise ValueError(f"times[{i}] is {kept[i]}. Give finite numbers.")
    for i in np.flatnonzero(np.diff(kept) <= 0)[:1]:
        raise ValueError(
            f"times[{i + 1}] is {kept[i + 1]:g}, after {kept[i]:g}. Give times that increase, or none to count steps."
        )
    return [*kept.tolist(), *[None] * (len(values) - end)]


class Grid(NamedTuple):
    origin: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]

    def nodes(self) -> np.ndarray:
        """The nodes, in shape (nx · ny · nz, 3), with z running fastest."""
        return self.origin + self.spacing * np.indices(self.shape).reshape(3, -1).T


def checked_grid(low: Numbers, high: Numbers, shape: int | Sequence[int]) -> Grid:
    sizes = np.full(3, shape) if np.ndim(shape) == 0 else np.asarray(shape)
    if sizes.shape != (3,):
        raise ValueError(f"shape is {shape!r}. Give the numbers of nodes along x, y and z, or one number for all.")
    counts = tuple(inputs.whole_number(f"shape[{k}]", n, 1) for k, n in enumerate(sizes.tolist()))
    request = f"shape is {shape!r}, which makes {math.prod(counts):,} nodes"
    require_memory(request, _BYTES_A_NODE * math.prod(counts), "Give a coarser grid")
    inputs.vector("low", low)
    inputs.vector("high", high)
    start, end = np.asarray(low, np.float64), np.asarray(high, np.float64)
    for k, axis in enumerate("xyz"):
        span = f"{axis} runs from {start[k]:g} to {end[k]:g}"
        if counts[k] == 1 and start[k] != end[k]:
            raise ValueError(f"{span}, but shape[{k}] is 1. For a plane, give low and high the same {axis}.")
        if counts[k] > 1 and start[k] >= end[k]:
            raise ValueError(f"{span}. Give high above low, or for a plane make shape[{k}] 1.")
    if max(counts) == 1:
        raise ValueError("shape is one node, which is no grid. Give more, or use jv.velocity for a single point.")
    spacing = (end - start) / np.maximum(sizes - 1, 1)
    return Grid(start, np.where(sizes > 1, spacing, spacing[sizes > 1].min()), counts)


def sampled_fields(state: State, flow: Flow, grid: Grid) -> dict[str, np.ndarray]:
    """Velocity and vorticity, each of shape (nx, ny, nz, 3)."""
    fields = {"velocity": velocity(state, flow, grid.nodes()), "vorticity": vorticity(state, flow, grid.nodes())}
    return {name: np.asarray(field).reshape(*grid.shape, 3) for name, field in fields.items()}
