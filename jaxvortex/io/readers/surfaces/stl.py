"""STL: loose triangles, as binary records or as text. Their normals are not read, since `Surface` works them out."""

import re

import numpy as np

from jaxvortex.io.readers.surfaces.polygons import Polygons
from jaxvortex.io.text import TextError, lines_of, quoted

HEADER_BYTES = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_FIRST_FACET = re.compile(r"^[ \t]*+facet\b.*+\s++outer\s+loop", re.IGNORECASE | re.MULTILINE)


def declared_faces(content: bytes) -> int:
    return int.from_bytes(content[HEADER_BYTES - 4 : HEADER_BYTES], "little")


def is_binary(content: bytes) -> bool:
    """Only the length tells, because a binary header may begin with "solid" too."""
    spare = len(content) - HEADER_BYTES - _FACET.itemsize * declared_faces(content)
    return spare == 0 or (declared_faces(content) > 0 and 0 < spare < _FACET.itemsize)


def read_binary(content: bytes) -> Polygons:
    return _triangles(np.frombuffer(content, _FACET, declared_faces(content), HEADER_BYTES)["corners"])


def is_text(text: str) -> bool:
    return bool(re.match(r"\s*+solid", text, re.IGNORECASE) or _FIRST_FACET.search(text, 0, 2**16))


def read_text(text: str) -> Polygons:
    """Only the first word of a line is a keyword, so a solid's name may hold any word."""
    points, loop = [], []
    for line in lines_of(text):
        keyword, *words = line.text.lower().split() or [""]
        if keyword == "vertex":
            loop.append(vertex(words, line.number))
        elif keyword in ("endloop", "endfacet") and loop:
            if len(loop) != 3:
                raise TextError(line.number, f"this facet has {len(loop)} vertices, not 3. Export the body again.")
            points += loop
            loop = []
    if loop:
        raise TextError(None, "ends inside a facet, so it is cut short. Export the body again.")
    return _triangles(np.array(points))


def vertex(words: list[str], line: int) -> tuple[float, float, float]:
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
