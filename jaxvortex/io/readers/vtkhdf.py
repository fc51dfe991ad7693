"""The last step of a VTKHDF file, as `write_vtk` writes it: its vortons, or its polygons."""

import math
import warnings
from typing import Any

import numpy as np

from jaxvortex.base import inputs
from jaxvortex.io import text
from jaxvortex.io.hdf5 import DamagedError, UnsuitableError, member, read_array, stored_dataset
from jaxvortex.io.readers.surfaces.polygons import Polygons

NO_RADII = np.empty(0)
Particles = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Positions, strengths and core radii. The radii are empty if the caller gives them, so the file need not."""


def read_rows(dataset: Any, start: int = 0, count: int | None = None) -> np.ndarray:
    """Read some rows of a dataset, or all. Single precision is kept."""
    count = len(dataset) if count is None else count
    if count * math.prod(dataset.shape[1:]) * dataset.dtype.itemsize > text.MOST_BYTES:
        raise UnsuitableError(
            f"has {count:,} rows in {dataset.name}, which are over the limit of {text.MOST_BYTES // 2**20} MiB. "
            "Read its arrays with h5py, and pass them to jv.Vortons."
        )
    stored = dataset[start : start + count]
    with np.errstate(over="ignore", invalid="ignore"):
        values = stored.astype(inputs.float_dtype(stored))
    is_wrong = ~np.isfinite(values) | ((values < 0) & (values.ndim == 1))  # The only scalar is the core radius.
    for index in map(tuple, np.argwhere(is_wrong)[:1]):
        raise UnsuitableError(
            f"has {stored[index]:g} in row {start + index[0]:,} of {dataset.name}, which is not a valid value in "
            f"{values.dtype}. If the run had blown up, read an earlier time."
        )
    return values


_TOPOLOGIES = ("Vertices", "Lines", "Polygons", "Strips")
_VERTEX_TYPES = (1, 2)
"""VTK's numbers for the cells of an unstructured grid that are loose points."""


def read_particles(file: Any, needs_radius: bool) -> Particles:
    """The points that are vortons, and not just the corners of lines and polygons."""
    root = member(file, "VTKHDF")
    if "PointData/strength" not in root or "Points" not in root:
        raise UnsuitableError(
            "is VTKHDF with no strength on its points, as for segments or a grid. "
            "Give a file that jv.write_vtk wrote from Vortons."
        )
    if needs_radius and "PointData/core_radius" not in root:
        raise UnsuitableError("has no core_radius on its points. Pass core_radius=...")
    if "Types" in root and not np.isin(read_array(root, "Types"), _VERTEX_TYPES).all():
        raise UnsuitableError("is a grid of cells, whose points are not vortons. Export the vortons alone.")
    step = _LastStep(root)
    position, rows = step.points(), np.arange(step.point_count)
    if any(len(step.cells(name)[0]) for name in _TOPOLOGIES[1:]):
        rows = np.unique(step.cells("Vertices")[0])
        warnings.warn(
            f"only the file's {len(rows):,} vortons are read, and not its lines or polygons, such as a wing's vortex "
            "lattice. To keep a whole state, use jv.save and jv.load.",
            stacklevel=4,
        )
    if "PointData/is_tracer" in root:
        rows = rows[step.field("is_tracer", (), "u")[rows] == 0]
    radius = step.field("core_radius", ())[rows] if needs_radius else NO_RADII
    return position[rows], step.field("strength", (3,))[rows], radius


def read_polygons(file: Any) -> Polygons:
    root = member(file, "VTKHDF")
    if "Polygons" not in root:
        raise UnsuitableError("is VTKHDF without polygons. Extract the surface, and export it as PolyData.")
    step = _LastStep(root)
    return Polygons(step.points(), *step.cells("Polygons"))


class _LastStep:
    """A file's arrays hold step after step, and within a step, part after part."""

    def __init__(self, root: Any) -> None:
        self.root, self.steps = root, member(root, "Steps") if "Steps" in root else None
        first = self._start("PartOffsets")
        self.parts = slice(first, None if self.steps is None else first + self._start("NumberOfParts"))
        self.part_sizes = self._per_part(root, "NumberOfPoints")
        self.point_count = sum(self.part_sizes)

    def points(self) -> np.ndarray:
        return self._rows(self.root, "Points", "PointOffsets", (3,))

    def field(self, name: str, row_shape: tuple[int, ...], kinds: str = "f") -> np.ndarray:
        return self._rows(member(self.root, "PointData"), name, f"PointDataOffsets/{name}", row_shape, kinds)

    def cells(self, topology: str) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the points of all cells of one topology, and the number of points that each cell has."""
        corners, sizes = [np.zeros(0, int)], [np.zeros(0, int)]
        if topology not in self.root:
            return corners[0], sizes[0]
        group, column = member(self.root, topology), _TOPOLOGIES.index(topology)
        all_offsets, all_ids = (stored_dataset(group, name, kinds="iu") for name in ("Offsets", "Connectivity"))
        # Each earlier part has one offset more than it has cells.
        first_offset = self._start("CellOffsets", column) + self.parts.start
        first_id, first_point = self._start("ConnectivityIdOffsets", column), 0
        counts = (self._per_part(group, name) for name in ("NumberOfCells", "NumberOfConnectivityIds"))
        for points, cells, ids in zip(self.part_sizes, *counts, strict=True):
            rows = all_ids[first_id : first_id + ids].astype(int)
            sizes.append(np.diff(all_offsets[first_offset : first_offset + cells + 1].astype(int)))
            if (
                not sizes[-1].sum() == len(rows) == ids
                or (sizes[-1] < 0).any()
                or ((rows < 0) | (rows >= points)).any()
            ):
                raise DamagedError(f"{group.name} does not fit its points")
            corners.append(first_point + rows)
            first_offset, first_id, first_point = first_offset + cells + 1, first_id + ids, first_point + points
        return np.concatenate(corners), np.concatenate(sizes)

    def _per_part(self, group: Any, name: str) -> list[int]:
        if not (counts := read_array(group, name, kinds="iu").ravel()[self.parts].tolist()):
            raise DamagedError(f"its last step has no {name}")
        return counts

    def _rows(self, group: Any, name: str, offsets: str, row_shape: tuple[int, ...], kinds: str = "f") -> np.ndarray:
        dataset, start, count = stored_dataset(group, name, kinds=kinds), self._start(offsets), self.point_count
        if not dataset.shape or dataset.shape[1:] != row_shape or not 0 <= count <= len(dataset) - start:
            raise DamagedError(f"{dataset.name} has shape {dataset.shape}, which cannot hold {count:,} more points")
        return read_rows(dataset, start, count)

    def _start(self, path: str, column: int = 0) -> int:
        """The last step's entry in an array under /Steps, which has a row for each step. Zero if there are no steps."""
        if self.steps is None:
            return 0
        folder, _, name = path.rpartition("/")
        entries = read_array(member(self.steps, folder) if folder else self.steps, name, kinds="iu")
        is_whole = entries.size and entries.shape[:1] == stored_dataset(self.steps, "Values").shape
        if not is_whole or np.size(entries[-1]) <= column or np.ravel(entries[-1])[column] < 0:
            raise DamagedError(f"{self.steps.name}/{path} has no place for the last step")
        return int(np.ravel(entries[-1])[column])
