"""VTK's files: legacy .vtk, and the XML of .vtp and .vtu.

meshio reads no PolyData. On recent Pythons it also refuses the base64 that VTK writes, so it gets only legacy grids.
"""

import base64
import itertools
import lzma
import re
import zlib
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxvortex.io.readers.surfaces import grids
from jaxvortex.io.readers.surfaces.polygons import Polygons
from jaxvortex.io.text import CONVERT, MOST_BYTES, TextError

_LEGACY_TYPES = {b"float": "f4", b"double": "f8", b"int": "i4", b"vtktypeint32": "i4", b"vtktypeint64": "i8"}
_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_CELL_TYPES = {
    "point or curve": (0, 1, 2, 3, 4, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (9, 23, 28, 30, 70, 77),
    "polygon": (7,),
    "tetra": (10, 24, 71, 78),
    "pyramid": (14, 27, 37),
    "wedge": (13, 26, 31, 32, 73, 80),
    "hexahedron": (12, 25, 29, 33, 72, 79),
}
"""VTK's numbers for the cells of each shape, in all orders."""
_SHAPES = {number: shape for shape, numbers in _CELL_TYPES.items() for number in numbers}
_FAULTS = (ValueError, LookupError, TypeError, AttributeError, OverflowError, SyntaxError, zlib.error, lzma.LZMAError)

Cells = tuple[np.ndarray, np.ndarray]
"""The corners of all cells, and the number that each cell has."""
_NO_CELLS = np.zeros(0, int), np.zeros(0, int)


def read(content: bytes, xml_type: bytes | None) -> Polygons:
    """The polygons of a legacy file, or of XML with the given `type`."""
    if xml_type not in (None, b"PolyData", b"UnstructuredGrid"):
        raise TextError(None, f"is VTK's {xml_type.decode()}. Extract the surface, and {CONVERT}.")
    if not xml_type and not re.search(rb"(?im)^\s*DATASET\s+POLYDATA", content[:4096]):
        return grids.read_legacy_vtk(content)
    try:
        return _XmlFile(content).polygons() if xml_type else _LegacyBody(content).polygons()
    except _FAULTS as error:
        raise TextError(None, f"is VTK that cannot be read ({error}). If the file is whole, {CONVERT}.") from None


def _checked(corners: np.ndarray, sizes: np.ndarray) -> Cells:
    if (sizes < 0).any() or sizes.sum() != len(corners):
        raise ValueError("its offsets do not fit its cells")
    return corners, sizes


def _with_strips(points: np.ndarray, polygons: Cells, strips: Cells) -> Polygons:
    """Add the triangles of strips, in which every three corners in a row make one, to the polygons."""
    strip = np.repeat(np.arange(len(strips[1])), strips[1])
    triangles = strips[0][np.flatnonzero(strip[2:] == strip[:-2])[:, None] + np.arange(3)]
    corners, sizes = np.append(polygons[0], triangles), np.append(polygons[1], np.full(len(triangles), 3))
    return Polygons(points.reshape(-1, 3), corners.astype(int), sizes.astype(int))


def _blocks(corners: np.ndarray, sizes: np.ndarray, types: np.ndarray) -> grids.Blocks:
    """The cells of a grid, in runs of one type and size."""
    if unknown := set(types.tolist()) - set(_SHAPES):
        raise ValueError(f"it has cells of type {min(unknown):g}")
    blocks, start = [], 0
    for (number, size), run in itertools.groupby(zip(types.tolist(), sizes.tolist(), strict=True)):
        count = len(list(run))
        nodes, start = corners[start : start + count * size].reshape(count, size), start + count * size
        blocks.append((_SHAPES[number], nodes[:, [0, 2, 1, 3, 5, 4]] if number == 13 else nodes))  # As Gmsh's wedge
    return blocks


class _LegacyBody:
    """Keywords on lines of their own, each followed by numbers, as text or as big-endian binary."""

    def __init__(self, content: bytes) -> None:
        self.content, self.offset = content, 0
        self.is_binary = self.find(rb"(ASCII|BINARY)(?=\s+DATASET)") in ((b"BINARY",), (b"binary",))
        self.start = self.offset

    def polygons(self) -> Polygons:
        count, kind = self.find(rb"POINTS\s+(\d+)\s+(\w+)") or (b"0", b"float")
        return _with_strips(self.numbers(3 * int(count), kind), self.cells(b"POLYGONS"), self.cells(b"TRIANGLE_STRIPS"))

    def find(self, pattern: bytes) -> tuple[bytes, ...] | None:
        """Move past the next line that starts with the pattern, and return the pattern's groups."""
        line = re.compile(rb"^[ \t]*" + pattern + rb"[ \t\r]*\n?", re.MULTILINE | re.IGNORECASE)
        if match := line.search(self.content, self.offset):
            self.offset = match.end()
        return match.groups() if match else None

    def numbers(self, count: int, kind: bytes) -> np.ndarray:
        code = _LEGACY_TYPES[kind.lower()]
        if self.is_binary:
            return np.frombuffer(self.content, f">{code}", count, self.offset)
        words = self.content[self.offset :].split(maxsplit=count)[:count]
        if len(words) < count:
            raise ValueError(f"it ends after {len(words):,} of {count:,} numbers")
        return np.array(words, float if code[0] == "f" else int)

    def cells(self, keyword: bytes) -> Cells:
        self.offset = self.start
        if not (counts := self.find(keyword + rb"\s+(\d+)\s+(\d+)")):
            return _NO_CELLS
        cells, entries = map(int, counts)
        if self.content.startswith(b"OFFSETS", self.offset):  # From version 5 on
            offsets = self.numbers(cells, *self.find(rb"OFFSETS\s+(\w+)") or ())
            return _checked(self.numbers(entries, *self.find(rb"CONNECTIVITY\s+(\w+)") or ()), np.diff(offsets))
        values, starts = self.numbers(entries, b"int"), [0]  # Each cell starts with its number of corners.
        for _ in range(cells):
            starts.append(starts[-1] + 1 + abs(int(values[starts[-1]])))
        return _checked(np.delete(values, starts[:-1]), values[starts[:-1]])


class _XmlFile:
    """Arrays as text, or as bytes that follow their length. The bytes may be compressed, in base64 and appended."""

    def __init__(self, content: bytes) -> None:
        appended = re.search(rb"<AppendedData([^>]*)>\s*_", content)  # Raw bytes, which are not XML, may follow.
        self.root = ElementTree.fromstring(content[: appended.start()] + b"</VTKFile>" if appended else content)
        self.appended = content[appended.end() :] if appended else b""
        self.is_raw = bool(appended and b"raw" in appended[1])

    def polygons(self) -> Polygons:
        pieces = [self.piece(element) for element in self.root.iter("Piece")]
        starts = np.cumsum([0, *(len(piece.vertices) for piece in pieces)])
        shifted = [piece._replace(corners=piece.corners + start) for piece, start in zip(pieces, starts, strict=False)]
        return Polygons(*map(np.concatenate, zip(*shifted, strict=True)))

    def piece(self, piece: ElementTree.Element) -> Polygons:
        points = self.array(stored := piece.find("Points/DataArray")).reshape(-1, 3)
        if stored is None or piece.find("Cells") is None:
            return _with_strips(points, self.cells(piece, "Polys"), self.cells(piece, "Strips"))
        blocks = _blocks(*self.cells(piece, "Cells"), self.array(piece.find("Cells/*[@Name='types']")))
        return grids.surface_of(points.astype(self._dtype(stored.attrib["type"])), blocks)

    def cells(self, piece: ElementTree.Element, name: str) -> Cells:
        if not int(piece.get(f"NumberOf{name}", 0)):
            return _NO_CELLS
        corners, ends = (self.array(piece.find(f"{name}/*[@Name='{part}']")) for part in ("connectivity", "offsets"))
        return _checked(corners.astype(int), np.diff(ends.astype(int), prepend=0))

    def array(self, element: ElementTree.Element | None) -> np.ndarray:
        if element is None:
            raise ValueError("an array is missing")
        if element.get("format") == "ascii":
            return np.array("".join([element.text or "", *(child.tail or "" for child in element)]).split(), float)
        if element.get("format") == "appended":
            data = self.appended[int(element.attrib["offset"]) :]
            data = data if self.is_raw else _from_base64(data.partition(b"<")[0])
        else:
            data = _from_base64((element.text or "").encode())
        return np.frombuffer(self._unpacked(data), self._dtype(element.attrib["type"]))

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self.root.get("byte_order") == "BigEndian" else "<")

    def _unpacked(self, data: bytes) -> bytes:
        word = self._dtype(self.root.get("header_type", "UInt32"))
        count = int(np.frombuffer(data, word, 1)[0])
        if not (compressor := self.root.get("compressor")):
            return np.frombuffer(data, np.uint8, count, word.itemsize).tobytes()
        if compressor not in _DECOMPRESSORS:
            raise ValueError(f"it is compressed by {compressor}")
        # The header has the number of blocks, their unpacked size, that of the last, and each one's packed size.
        _, block_bytes, _, *sizes = np.frombuffer(data, word, 3 + count).tolist()
        if count and not 0 < count * block_bytes <= MOST_BYTES:
            raise ValueError(f"it declares {count * block_bytes:,} bytes in an array")
        starts = np.cumsum([(3 + count) * word.itemsize, *sizes]).tolist()
        blocks = (data[start : start + size] for start, size in zip(starts, sizes, strict=False))
        return b"".join(_DECOMPRESSORS[compressor]().decompress(block, block_bytes) for block in blocks)


def _from_base64(text: bytes) -> bytes:
    """VTK encodes an array's header and its data apart, so padding may come in the middle."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
