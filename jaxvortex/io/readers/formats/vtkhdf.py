"""The last step of the vortons that `write_vtk` wrote."""

from typing import Any

import numpy as np

from jaxvortex.io.hdf5 import DamagedError, UnsuitableError, member, read_array, stored_dataset
from jaxvortex.io.readers.particles import NO_RADII, Particles, read_rows


def matches(file: Any) -> bool:
    return "VTKHDF" in file


def read(file: Any, needs_radius: bool) -> Particles:
    root = member(file, "VTKHDF")
    if "PointData/strength" not in root:
        raise UnsuitableError(
            "is VTKHDF with no strength on its points, as for segments or a grid. "
            "Give a file that jv.write_vtk wrote from Vortons."
        )
    sizes, fields = read_array(root, "NumberOfPoints", kinds="i").ravel(), member(root, "PointData")
    steps = member(root, "Steps") if "Steps" in root else None
    if steps is not None:
        sizes = sizes[_last(steps, "PartOffsets") :][: _last(steps, "NumberOfParts")]
    if not len(sizes):
        raise DamagedError("its last step has no number of points")
    count = sum(sizes.tolist())

    def rows(group: Any, name: str, offsets: str, row_shape: tuple[int, ...]) -> np.ndarray:
        dataset = stored_dataset(group, name, kinds="f")
        start = 0 if steps is None else _last(steps, offsets)
        if not dataset.shape or dataset.shape[1:] != row_shape or not 0 <= count <= len(dataset) - start:
            raise DamagedError(f"{dataset.name} has shape {dataset.shape}, which cannot hold {count:,} more points")
        return read_rows(dataset, start, count)

    return Particles(
        rows(root, "Points", "PointOffsets", (3,)),
        rows(fields, "strength", "PointDataOffsets/strength", (3,)),
        rows(fields, "core_radius", "PointDataOffsets/core_radius", ()) if needs_radius else NO_RADII,
    )


def _last(steps: Any, path: str) -> int:
    """The last step's entry, in an array that has one for each."""
    folder, _, name = path.rpartition("/")
    entries = read_array(member(steps, folder) if folder else steps, name, stored_dataset(steps, "Values").shape, "i")
    if entries.ndim != 1 or not len(entries) or entries[-1] < 0:
        raise DamagedError(f"{steps.name}/{path} has no place for the last step")
    return int(entries[-1])
