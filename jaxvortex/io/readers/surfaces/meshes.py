"""`read_surface`: the format of a mesh, and the faces of STL and OBJ. Their normals are not read."""

import re
from pathlib import Path

import numpy as np

from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.hdf5 import UnsuitableError, is_hdf5, is_ours, opened
from jaxvortex.io.readers import obj, vtkhdf
from jaxvortex.io.readers.refusals import DAMAGED
from jaxvortex.io.readers.surfaces import grids, ply, vtk
from jaxvortex.io.readers.surfaces.polygons import Polygons, triangulated
from jaxvortex.io.text import CONVERT, Advice, TextError, bytes_of, lines_of, naming, quoted, text_of, wide_encoding
from jaxvortex.surfaces.surface import Surface, require_few_faces

_ADVICE = Advice(
    convert="export the body as STL, OBJ or PLY",
    too_large="Simplify the mesh first: a few thousand faces are enough for most bodies.",
)
_GMSH = re.compile(rb"\s*+(?:\$Comments(?s:.*?))?\$MeshFormat")
_LEGACY_VTK = re.compile(rb"\s*+# vtk DataFile", re.IGNORECASE)
_BINARY = re.compile(rb"\s*+(?:# vtk DataFile.*\n.*\n\s*BINARY|\$MeshFormat\s+\S+ 1 )", re.IGNORECASE)
_OBJ_VERTEX = re.compile(r"^[ \t]*+v[ \t]++[-+.\d]", re.MULTILINE)
_XML_VTK = re.compile(rb"""<VTKFile[^>]*\stype=["'](\w+)""")
_STL_HEADER_BYTES = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_FIRST_FACET = re.compile(r"^[ \t]*+facet\b.*+\s++outer\s+loop", re.IGNORECASE | re.MULTILINE)


def read_surface(path: AnyPath) -> Surface:
    """The closed surface in an STL, OBJ, PLY, Gmsh or VTK file, text or binary, mended as `Surface` does.

    The content tells the format. Polygons are cut into triangles, even if they are concave or bent, and all objects in
    the file become bodies of the one surface. A mesh of a volume gives its outer faces. Gmsh files and VTK's
    legacy grids need meshio, which the extra `jaxvortex[surfaces]` installs.
    """
    with naming(path, _ADVICE), np.errstate(over="ignore", invalid="ignore"):  # A garbled number may be very large.
        polygons = _checked(_polygons_in(path))
        require_few_faces(int(np.maximum(polygons.sizes - 2, 0).sum()), str(path))
        triangles = triangulated(polygons)
    try:
        return Surface(polygons.vertices, triangles)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _polygons_in(path: AnyPath) -> Polygons:
    if is_hdf5(path):
        with opened(path) as file:
            if "VTKHDF" in file:
                return vtkhdf.read_polygons(file)
            fix = "a saved state. Read it with jv.load" if is_ours(file) else f"not VTKHDF. Instead, {_ADVICE.convert}"
            raise UnsuitableError(f"is {fix}.")
    content = bytes_of(Path(path).expanduser())
    if re.match(rb"ply\s+(?:comment.*\n\s*)*format\s+binary", content):
        return ply.read_binary(content)
    if _BINARY.match(content) or _XML_VTK.search(content, 0, 4096):
        return _gmsh_or_vtk(content)
    # Only its length tells binary STL, because its header may begin with "solid" too.
    faces = int.from_bytes(content[_STL_HEADER_BYTES - 4 : _STL_HEADER_BYTES], "little")
    spare = len(content) - _STL_HEADER_BYTES - _FACET.itemsize * faces
    if spare == 0 or (faces > 0 and 0 < spare < _FACET.itemsize):
        return _triangles(np.frombuffer(content, _FACET, faces, _STL_HEADER_BYTES)["corners"])
    if 0 < faces < 2**24 and b"\0\0" in content[_STL_HEADER_BYTES:] and not wide_encoding(content):
        problem = f"is not text, nor as long as binary STL of {faces:,} faces."
        raise TextError(None, f"{problem} If it is in another format or cut short, {CONVERT}.")
    text = text_of(content)
    if re.match(r"\s*+ply\s", text):
        return ply.read_text(text)
    if _GMSH.match(start := text[: 2**16].encode()) or _LEGACY_VTK.match(start) or _XML_VTK.search(start):
        return _gmsh_or_vtk(text.lstrip().encode())
    if re.match(r"\s*+solid", text, re.IGNORECASE) or _FIRST_FACET.search(text, 0, 2**16):
        return _text_stl(text)
    if _OBJ_VERTEX.search(text):
        return _obj_faces(text)
    problem = "is not STL, OBJ or PLY, nor a mesh of Gmsh or VTK" if text.strip() else "is empty"
    raise TextError(None, f"{problem}. Instead, {CONVERT}.")


def _gmsh_or_vtk(content: bytes) -> Polygons:
    if _GMSH.match(content):
        return grids.read_gmsh(content)
    xml = _XML_VTK.search(content, 0, 2**16)
    return vtk.read(content, xml[1] if xml else None)


def _obj_faces(text: str) -> Polygons:
    contents = obj.parse(text, _vertex)
    if spline := contents.others.get("surf"):
        raise TextError(spline.number, "a spline surface starts here. Export the body as a mesh of polygons.")
    return Polygons(contents.points, np.asarray(contents.faces.vertices), np.diff(contents.faces.bounds))


def _checked(polygons: Polygons) -> Polygons:
    """The polygons with their vertices in float64, once there are some and all their corners are finite points."""
    vertices, corners, sizes = polygons
    if not (sizes > 2).any():
        raise TextError(None, "has no faces. Export the body as a mesh, not as points or curves.")
    if ((corners < 0) | (corners >= len(vertices))).any():
        raise TextError(None, f"has a face with a corner that is not among its {len(vertices):,} vertices. {DAMAGED}")
    vertices = np.asarray(vertices, float)
    if vertices.shape[1:] != (3,) or not (np.abs(vertices) < np.finfo(np.float32).max).all():
        raise TextError(None, "has a vertex that is not three finite numbers below 3e38. Export the body again.")
    return Polygons(vertices, corners, sizes)


def _text_stl(text: str) -> Polygons:
    """Only the first word of a line is a keyword, so a solid's name may hold any word."""
    points, loop = [], []
    for line in lines_of(text):
        keyword, *words = line.text.lower().split() or [""]
        if keyword == "vertex":
            loop.append(_vertex(words, line.number))
        elif keyword in ("endloop", "endfacet") and loop:
            if len(loop) != 3:
                raise TextError(line.number, f"this facet has {len(loop)} vertices, not 3. Export the body again.")
            points += loop
            loop = []
    if loop:
        raise TextError(None, "ends inside a facet, so it is cut short. Export the body again.")
    return _triangles(np.array(points))


def _vertex(words: list[str], line: int) -> tuple[float, float, float]:
    """The first three words as numbers, in STL or OBJ. A weight or a colour may follow them."""
    try:
        x, y, z = (float(word.lower().replace("d", "e")) for word in words[:3])
    except ValueError:
        problem = f"{quoted(' '.join(words))} is not a vertex."
        raise TextError(line, f"{problem} Give three numbers, with decimal points.") from None
    return x, y, z


def _triangles(corners: np.ndarray) -> Polygons:
    vertices = corners.reshape(-1, 3)
    return Polygons.of(vertices, [np.arange(len(vertices)).reshape(-1, 3)])
