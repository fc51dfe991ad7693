"""The faces of Wavefront OBJ: vertices on `v` lines, and on `f` lines their numbers. No other file is opened."""

import re

import numpy as np

from jaxvortex.io.readers.curves.obj import statements, vertex_index
from jaxvortex.io.readers.surfaces.polygons import Polygons
from jaxvortex.io.text import Line, TextError, quoted


def matches(text: str) -> bool:
    return bool(re.search(r"^[ \t]*+v[ \t]++[-+.\d]", text, re.MULTILINE))


def read(text: str) -> Polygons:
    vertices, corners, sizes = [], [], []
    for number, (keyword, *words) in statements(text):
        if keyword == "v":
            vertices.append(point(words, Line(number, " ".join([keyword, *words]))))
        elif keyword == "f":
            corners += [vertex_index(word, number, len(vertices), len(text)) for word in words]
            sizes.append(len(words))
        elif keyword == "surf":
            raise TextError(number, "a spline surface starts here. Export the body as a mesh of polygons.")
    return Polygons(np.array(vertices), np.array(corners, int), np.array(sizes, int))


def point(words: list[str], line: Line) -> tuple[float, float, float]:
    """The first three words as numbers. A weight or a colour may follow them."""
    try:
        x, y, z = (float(word.lower().replace("d", "e")) for word in words[:3])
    except ValueError:
        problem = f"{quoted(line.text.strip())} is not a vertex."
        raise TextError(line.number, f"{problem} Give three numbers, with decimal points.") from None
    return x, y, z
