"""Surface files, written here by the formats' own rules, or by VTK and meshio."""

import struct
import sys

import jax
import numpy as np
import pytest
from solids import CUBE, triangles

import jaxvortex as jv

VERTICES, SQUARES = CUBE[0] * [1, 2, 3] - 0.25, CUBE[1]
CORNERS = VERTICES[triangles(SQUARES)]


def rows(word, table):
    return "".join(f"{word}{' '.join(map(str, row))}\n" for row in table.tolist())


def text_stl(corners=CORNERS, name="box"):
    facets = (f"facet normal 0 0 0\n outer loop\n{rows('  vertex ', face)} endloop\nendfacet\n" for face in corners)
    return f"solid {name}\n{''.join(facets)}endsolid {name}\n"


def binary_stl(header=b""):
    facets = (struct.pack("<12fH", 0, 0, 0, *face.ravel(), 0) for face in CORNERS)
    return header.ljust(80) + struct.pack("<I", len(CORNERS)) + b"".join(facets)


def ply_header(kind):
    properties = "".join(f"property float {axis}\n" for axis in "xyz")
    faces = "element face 6\nproperty list uchar int vertex_indices\n"
    return f"ply\nformat {kind} 1.0\nelement vertex 8\n{properties}{faces}end_header\n"


def binary_ply(order, kind):
    faces = b"".join(struct.pack(f"{order}B4i", 4, *square) for square in SQUARES)
    return ply_header(kind).encode() + VERTICES.astype(f"{order}f4").tobytes() + faces


def mixed_ply(order, kind):
    """Triangles and quads, among properties and elements that are not used."""
    polygons = [*SQUARES[:2], *triangles(SQUARES[2:4]), *SQUARES[4:]]
    header = (
        f"ply\nformat {kind} 1.0\ncomment element face 1\nelement camera 1\nproperty list uint8 float64 view\n"
        "element vertex 8\nproperty uchar red\nproperty double z\nproperty float y\nproperty float x\n"
        "element face 8\nproperty short group\nproperty list int ushort vertex_index\nproperty float quality\n"
        "end_header\n"
    )
    vertices = b"".join(struct.pack(f"{order}Bdff", 9, *point[::-1]) for point in VERTICES)
    faces = b"".join(struct.pack(f"{order}hi{len(p)}Hf", -1, len(p), *p, 0.5) for p in polygons)
    return header.encode() + struct.pack(f"{order}B2d", 2, 1, 1) + vertices + faces


def gmsh(*elements):
    """Each element is its type and its nodes, whose tags here are 10, 20 and so on."""
    nodes = "".join(f"{10 * k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(VERTICES, 1))
    listed = "".join(
        f"{k} {kind} 2 1 1 {' '.join(str(10 * node + 10) for node in corners)}\n"
        for k, (kind, corners) in enumerate(elements, 1)
    )
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n8\n{nodes}$EndNodes\n"
        f"$Elements\n{len(elements)}\n{listed}$EndElements\n"
    ).encode()


OBJ = "# A box\nmtllib box.mtl\n" + rows("v ", VERTICES) + rows("f ", SQUARES + 1)
FILES = {
    "text STL": text_stl().encode(),
    "text STL from Windows": text_stl().upper().replace("\n", "\r\n").encode("utf-16"),
    "text STL that faces inward": text_stl(CORNERS[:, ::-1]).encode(),
    "binary STL": binary_stl(),
    "binary STL that looks like text": binary_stl(b"solid box"),
    "OBJ": OBJ.encode(),
    "OBJ with textures and tabs": (
        rows("v\t", VERTICES)
        + "vt 0 0\nvn 0 0 1\n"
        + "".join(f"f {'/1/1 '.join(map(str, s))}/1/1\n" for s in SQUARES + 1)
    ).encode("utf-8-sig"),
    "text PLY": (ply_header("ascii") + rows("", VERTICES) + rows("4 ", SQUARES)).encode(),
    "little-endian PLY": binary_ply("<", "binary_little_endian"),
    "big-endian PLY": binary_ply(">", "binary_big_endian"),
    "PLY of triangles and quads": mixed_ply("<", "binary_little_endian"),
    "big-endian PLY of triangles and quads": mixed_ply(">", "binary_big_endian"),
    "text PLY with undeclared colours": (
        ply_header("ascii") + rows("", VERTICES) + rows("4 ", SQUARES).replace("\n", " 0.5 1\n")
    ).encode(),
    "text STL named with keywords": text_stl(name="vertex normal of endsolid facet endfacet").encode(),
    "Gmsh": gmsh((15, [0]), (1, [0, 1]), *((3, s) for s in SQUARES[:3]), *((2, t) for t in triangles(SQUARES[3:]))),
    "Gmsh of a volume": gmsh((2, [0, 1, 3]), (6, [0, 4, 6, 1, 5, 7]), *[(6, [0, 6, 2, 1, 7, 3])] * 2),
    "VTK": (
        f"# vtk DataFile Version 2.0\nPOINTS of a box\nASCII\nDATASET POLYDATA\nPOINTS 8 float\n{rows('', VERTICES)}"
        f"POLYGONS 6 30\n{rows('4 ', SQUARES)}"
    ).encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "body.dat").write_bytes(content if isinstance(content, bytes) else content.encode())
        surface = jv.read_surface(tmp_path / "body.dat")
        vertices = np.asarray(surface.vertices)
        return np.unique(vertices, axis=0), np.linalg.det(vertices[np.asarray(surface.faces)]).sum() / 6

    return read


@pytest.mark.parametrize("name", FILES)
def test_each_spelling_gives_the_box_whatever_the_file_is_called(read, name):
    vertices, volume = read(FILES[name])
    np.testing.assert_array_equal(vertices, VERTICES)
    assert volume == pytest.approx(6)


@pytest.mark.parametrize(
    "content",
    [
        text_stl() + text_stl(2 * CORNERS + 9, "other"),
        "".join(f"o part\n{rows('v ', points)}{rows('f ', SQUARES - 8)}" for points in (VERTICES, 2 * VERTICES + 9)),
    ],
)
def test_all_objects_of_a_file_become_bodies(read, content):
    vertices, volume = read(content)
    assert (len(vertices), volume) == pytest.approx((16, 6 * 9))


@pytest.mark.parametrize("name", FILES)
def test_a_cut_or_garbled_file_is_read_or_raises_a_value_error_and_a_cut_one_is_never_another_shape(read, name):
    content, random = FILES[name], np.random.default_rng(0)
    for end in random.integers(len(content), size=25):
        try:
            assert read(content[:end])[1] == pytest.approx(6)
        except ValueError as error:
            assert "body.dat" in str(error)  # noqa: PT017
    for place, byte in random.integers([len(content), 256], size=(25, 2)):
        try:
            assert read(content[:place] + bytes([byte]) + content[place + 1 :])[1] > 0
        except ValueError as error:
            assert "body.dat" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text_stl(CORNERS[1:]), r"body.dat: the surface is open: 3 edges"),
        (OBJ.replace("0.75", "0,75"), "with decimal points"),
        (binary_stl()[:-60], "binary STL of 12 faces"),
        (bytes(80) + struct.pack("<I", 100_001) + bytes(50 * 100_001), "limit is 100,000"),
        (ply_header("ascii").replace("face 6", "face 999999999"), "limit is 100,000"),
        (rows("v ", VERTICES), "has no faces"),
        ("x,y,z\n1,2,3\n", "not STL, OBJ or PLY"),
        (OBJ + "f 1 2 9\n", "not among its 8 vertices"),
        (OBJ.replace("0.75", "nan"), "not three finite numbers"),
        ("v 0 0 0\nv 3 2 0\nv 3 0 0\nv 0 1 0\nf 1 2 3 4\n", r"polygon, from \(0, 0, 0\), that crosses itself"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused_with_its_remedy(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def write_with_vtk(path, kind, settings):
    """The box with two of its squares as strips, or as one solid cell, and with a field on its points."""
    from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML
    from vtkmodules.util.numpy_support import numpy_to_vtk

    data, points = getattr(vtkCommonDataModel, f"vtk{kind.removeprefix('XML')}")(), vtkCommonCore.vtkPoints()
    points.SetData(numpy_to_vtk(VERTICES, deep=True))
    data.SetPoints(points)
    data.GetPointData().SetScalars(numpy_to_vtk(VERTICES[:, 0].copy(), deep=True))
    data.Allocate(8)
    cells = [(9, s) for s in SQUARES[:2]] + [(5, t) for t in triangles(SQUARES[2:4])]
    cells += [(6, s[[0, 1, 3, 2]]) for s in SQUARES[4:]]
    for cell_type, corners in cells if "PolyData" in kind else [(12, np.array([0, 4, 6, 2, 1, 5, 7, 3]))]:
        data.InsertNextCell(cell_type, len(corners), corners.tolist())
    writer = getattr(vtkIOXML if "XML" in kind else vtkIOLegacy, f"vtk{kind}Writer")(file_name=str(path), **settings)
    writer.SetInputData(data)
    assert writer.Write()


@pytest.mark.parametrize("kind", ["PolyData", "UnstructuredGrid"])
@pytest.mark.parametrize(
    "settings",
    [
        *({"file_type": mode, "file_version": version} for mode in (1, 2) for version in (42, 51)),
        *({"data_mode": mode, "compressor_type": packing} for mode in (0, 1, 2) for packing in (0, 1)),
        {"data_mode": 2, "encode_appended_data": False, "compressor_type": 0},
        {"data_mode": 2, "encode_appended_data": False, "compressor_type": 3, "header_type": 64},
    ],
    ids=str,
)
def test_what_vtk_writes_is_read(read, tmp_path, kind, settings):
    write_with_vtk(tmp_path / "box", "XML" * ("data_mode" in settings) + kind, settings)
    vertices, volume = read((tmp_path / "box").read_bytes())
    np.testing.assert_array_equal(vertices, VERTICES)
    assert volume == pytest.approx(6)


def vtu(*cells):
    """Each cell is its type and its nodes."""
    types, nodes = zip(*cells, strict=True)
    arrays = {"connectivity": np.concatenate(nodes), "offsets": np.cumsum(list(map(len, nodes))), "types": types}
    listed = "".join(
        f'<DataArray type="Int32" Name="{name}" format="ascii">{" ".join(map(str, values))}</DataArray>'
        for name, values in arrays.items()
    )
    return (
        f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid><Piece NumberOfPoints="8" NumberOfCells="{len(cells)}">'
        f'<Points><DataArray type="Float64" format="ascii">{rows("", VERTICES)}</DataArray></Points>'
        f"<Cells>{listed}</Cells></Piece></UnstructuredGrid></VTKFile>"
    )


@pytest.mark.parametrize(
    "cells",
    [
        [(3, [0, 1]), (7, SQUARES[0]), (23, [*SQUARES[1], 0, 0, 0, 0]), *((5, t) for t in triangles(SQUARES[2:]))],
        [(5, [0, 1, 3]), (13, [0, 6, 4, 1, 7, 5]), (13, [0, 2, 6, 1, 3, 7])],
        [(10, t) for t in ([0, 1, 2, 4], [3, 1, 2, 7], [5, 1, 4, 7], [6, 2, 4, 7], [1, 2, 4, 7])],
    ],
    ids=["faces", "wedges", "tetrahedra"],
)
def test_a_vtu_file_needs_no_meshio(read, cells, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    assert read(vtu(*cells))[1] == pytest.approx(6)


def test_cells_that_are_not_read_are_not_left_out_of_a_grid(read):
    with pytest.raises(ValueError, match="cells of type 11"):
        read(vtu((10, [0, 1, 2, 4]), (11, range(8))))


def test_a_saved_stack_of_surfaces_is_exported_as_a_series(read, tmp_path):
    boxes = [jv.Surface(size * VERTICES, triangles(SQUARES)) for size in (1, 2)]
    stack = jv.load(jv.save(tmp_path / "stack.h5", jax.tree.map(lambda *rows: np.stack(rows), *boxes)))
    assert read(jv.write_vtk(tmp_path / "run.vtkhdf", stack).read_bytes())[1] == pytest.approx(6 * 2**3)


def test_the_last_surface_of_an_export_is_read(read, tmp_path):
    series = [jv.sphere(1.0, 1), jv.Surface(VERTICES, triangles(SQUARES))]
    assert read(jv.write_vtk(tmp_path / "run.vtkhdf", series).read_bytes())[1] == pytest.approx(6)
