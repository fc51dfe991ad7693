"""PLY: a header that lists elements and their properties, and then their rows, as text or binary.

A property is a number, or a list that starts with its length. So one face may be a triangle and the next a quad.
"""

import itertools
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxvortex.io.readers.refusals import DAMAGED
from jaxvortex.io.readers.surfaces.polygons import Polygons
from jaxvortex.io.text import TextError, lines_of, quoted
from jaxvortex.surfaces.surface import require_few_faces

_END_OF_HEADER = r"(?m)^[ \t]*end_header[ \t]*\r?\n"
_CODES = {
    name: code
    for names in (
        "char uchar short ushort int uint float double",
        "int8 uint8 int16 uint16 int32 uint32 float32 float64",
    )
    for name, code in zip(names.split(), "bBhHiIfd", strict=True)
} | {"int64": "q", "uint64": "Q"}

Take = Callable[[str, int], Sequence[float]]
"""Gives the file's next numbers, from their code in the module `struct` and their count."""


class _Element(NamedTuple):
    name: str
    rows: int
    properties: dict[str, list[str]]
    """The code of each number, or the two codes of a list's length and its entries."""


def read_binary(content: bytes) -> Polygons:
    if not (end := re.search(_END_OF_HEADER.encode(), content)):
        raise TextError(None, f"has no end_header. {DAMAGED}")
    header, offset = content[: end.start()].decode("latin-1"), end.end()
    order = ">" if re.search(r"(?m)^\s*format\s+binary_big", header) else "<"

    def take(code: str, count: int) -> Sequence[float]:
        nonlocal offset
        layout = f"{order}{count}{code}"
        values = struct.unpack_from(layout, content, offset)
        offset += struct.calcsize(layout)
        return values

    return _polygons(_elements(header), itertools.repeat(take))


def read_text(text: str) -> Polygons:
    if not (end := re.search(_END_OF_HEADER, text + "\n")):
        raise TextError(None, f"has no end_header. {DAMAGED}")
    elements, body = _elements(text[: end.start()]), text[end.end() :]
    lines = [line for line in body.split("\n") if line.strip()]
    if len(lines) == sum(element.rows for element in elements):
        # Some programs write more on a line than they declare, so each row starts on its own line if it can.
        return _polygons(elements, (partial(_take_words, iter(line.split())) for line in lines))
    return _polygons(elements, itertools.repeat(partial(_take_words, iter(body.split()))))


def _take_words(words: Iterator[str], code: str, count: int) -> Sequence[float]:
    taken = list(itertools.islice(words, max(count, 0)))
    if len(taken) != count:
        raise EOFError
    try:
        values = [float(word) for word in taken]
    except ValueError:
        raise TextError(None, f"has {quoted(' '.join(taken))} in a row. Give numbers, with decimal points.") from None
    if code not in "fd" and not all(value.is_integer() for value in values):
        raise TextError(None, f"has {quoted(' '.join(taken))} where its header declares whole numbers. {DAMAGED}")
    return values


def _elements(header: str) -> list[_Element]:
    elements: list[_Element] = []
    for line in lines_of(header):
        match line.text.split():
            case ["element", name, rows] if rows.isascii() and rows.isdigit():
                elements.append(_Element(name, int(rows[:20]), {}))
            case ["property", "list", *kinds, name] | ["property", *kinds, name] if (
                elements and len(kinds) in (1, 2) and set(kinds) <= set(_CODES)
            ):
                elements[-1].properties[name] = [_CODES[kind] for kind in kinds]
            case ["element" | "property", *_]:
                raise TextError(line.number, f"{quoted(line.text)} is not part of a PLY header. {DAMAGED}")
    return elements


def _polygons(elements: list[_Element], takers: Iterator[Take]) -> Polygons:
    sizes = {element.name: element.rows for element in elements}
    if "tristrips" in sizes and not sizes.get("face"):
        raise TextError(None, "has strips of triangles, which are not read. Export the body with plain faces.")
    if not sizes.get("face"):
        return Polygons.of(np.zeros((0, 3)), [])
    require_few_faces(sizes["face"], "the file")
    tables: dict[str, dict[str, list]] = {}
    for element in elements:
        if not {"vertex", "face"} <= set(tables):
            tables[element.name] = _rows(element, takers)
    vertex, face = tables.get("vertex", {}), tables["face"]
    corners = face.get("vertex_indices", face.get("vertex_index"))
    if corners is None or any(set(map(len, vertex.get(axis, [()]))) != {1} for axis in "xyz"):
        raise TextError(None, "lacks x, y and z on its vertices, or vertex_indices on its faces. Export it again.")
    indices = np.array([index for polygon in corners for index in polygon], float)
    indices = np.clip(np.nan_to_num(indices, nan=-1), -1, 2**40).astype(int)
    return Polygons(np.hstack([vertex[axis] for axis in "xyz"]), indices, np.array(list(map(len, corners))))


def _rows(element: _Element, takers: Iterator[Take]) -> dict[str, list]:
    """For each property, its numbers in each row. `takers` has a source of numbers for each row."""
    table: dict[str, list] = {name: [] for name in element.properties}
    for row in range(element.rows if table else 0):
        take = next(takers)
        try:
            for name, codes in element.properties.items():
                table[name].append(take(codes[-1], _length(take, codes)))
        except (struct.error, EOFError):
            raise TextError(
                None, f"lacks numbers for {element.name} {row + 1:,} of {element.rows:,}. {DAMAGED}"
            ) from None
    return table


def _length(take: Take, codes: list[str]) -> int:
    """The number of values that a property has in this row."""
    length = take(codes[0], 1)[0] if len(codes) == 2 else 1
    return int(length) if 0 <= length < 2**31 else -1
