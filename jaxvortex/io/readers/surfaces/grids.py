"""Grids of cells, of which a volume gives its outer faces. meshio parses Gmsh's .msh and VTK's legacy grids."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np

from jaxvortex.io.readers.refusals import DAMAGED
from jaxvortex.io.readers.surfaces.polygons import Polygons
from jaxvortex.io.text import CONVERT, TextError

# Both formats list the corners of a cell first, and then any further nodes of a higher order.
_CORNERS = {"triangle": 3, "quad": 4, "polygon": None}
_SIDES = {
    "tetra": ["021", "013", "123", "032"],
    "pyramid": ["0321", "014", "124", "234", "304"],
    "wedge": ["021", "345", "0143", "1254", "2035"],
    "hexahedron": ["0321", "4567", "0154", "1265", "2376", "3047"],
}
Blocks = list[tuple[str, np.ndarray]]
"""Each block is the name of a shape, and an array with the nodes of one cell in each row."""


def read_gmsh(content: bytes) -> Polygons:
    """Only the nodes and elements are passed on, since meshio refuses a file in which only some are in a group."""
    sections = []
    for name in (b"MeshFormat", b"Nodes", b"Elements"):
        start, end = content.find(b"$" + name), content.find(b"$End" + name)
        if not 0 <= start < end:
            raise TextError(None, f"has no whole section ${name.decode()}. If it was saved with a mesh: {DAMAGED}")
        sections.append(content[start:end] + b"$End" + name + b"\n")
    sections[0] = re.sub(rb"\n4 ", b"\n4.0 ", sections[0])  # Gmsh writes 4 for 4.0, which meshio takes for 4.1.
    return _read(b"".join(sections), "gmsh", "Gmsh")


def read_legacy_vtk(content: bytes) -> Polygons:
    return _read(re.split(rb"\n(?:POINT|CELL)_DATA +\d", content, maxsplit=1)[0] + b"\n", "vtk", "VTK")


def _read(content: bytes, module: str, format_name: str) -> Polygons:
    try:
        import meshio
    except ImportError:
        raise ImportError(f"read_surface needs meshio for {format_name}. Install it by: pip install meshio") from None
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (path := Path(folder, "mesh")).write_bytes(content)
        try:
            mesh = getattr(meshio, module).read(path)
        except Exception as error:  # A damaged file, or a part of the format that meshio lacks, raises any kind.
            cause = str(error).strip() or type(error).__name__
            problem = f"is {format_name} that meshio cannot read ({cause})."
            raise TextError(None, f"{problem} If the file is whole, {CONVERT}.") from None
    return surface_of(mesh.points, [(block.type.rstrip("0123456789"), block.data) for block in mesh.cells])


def surface_of(points: np.ndarray, blocks: Blocks) -> Polygons:
    faces = [nodes[:, : _CORNERS[shape]] for shape, nodes in blocks if shape in _CORNERS]
    return Polygons.of(points, _outer_faces(blocks) or faces)


def _outer_faces(blocks: Blocks) -> list[np.ndarray]:
    """The sides that belong to just one solid cell. Empty if there are no solid cells."""
    sides: dict[int, list[np.ndarray]] = {}
    for shape, corners in _SIDES.items():
        count = int(max("".join(corners))) + 1
        if cells := [nodes[:, :count] for name, nodes in blocks if name == shape]:
            distinct = np.unique(np.concatenate(cells), axis=0)  # Gmsh 2 lists a cell once for each of its groups.
            for side in corners:
                sides.setdefault(len(side), []).append(distinct[:, list(map(int, side))])
    outer = []
    for faces in map(np.concatenate, sides.values()):
        _, first, uses = np.unique(np.sort(faces, axis=1), axis=0, return_index=True, return_counts=True)
        outer.append(faces[first[uses == 1]])
    return outer
