"""Wavefront OBJ: vertices on `v` lines, and their numbers in polylines on `l` lines and in faces on `f` lines."""

from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxvortex.io.readers.refusals import DAMAGED
from jaxvortex.io.readers.tables.cells import content_lines, whole_number
from jaxvortex.io.text import Line, TextError, quoted


class Paths:
    """Lists of vertices, stored one after another in a flat array."""

    def __init__(self) -> None:
        self.vertices, self.bounds, self.lines = array("q"), array("q", [0]), array("q")

    def add(self, vertices: list[int], line: int) -> None:
        self.vertices.extend(vertices)
        self.bounds.append(len(self.vertices))
        self.lines.append(line)

    def __getitem__(self, k: int) -> list[int]:
        return self.vertices[self.bounds[k] : self.bounds[k + 1]].tolist()


class Contents(NamedTuple):
    points: np.ndarray
    lines: np.ndarray
    """The line of the file that each point is on."""
    polylines: Paths
    faces: Paths
    others: dict[str, Line]
    """The first statement with each other keyword."""


def parse(text: str, read_vertex: Callable[[list[str], int], Sequence[float]]) -> Contents:
    values, lines, paths = array("d"), array("q"), {"l": Paths(), "f": Paths()}
    others: dict[str, Line] = {}
    for line, (keyword, *words) in _statements(text):
        if keyword == "v":
            values.extend(read_vertex(words, line))
            lines.append(line)
        elif keyword in paths and len(words) > 1:
            paths[keyword].add([_vertex_index(word, line, len(lines), len(text)) for word in words], line)
        elif keyword not in others:
            others[keyword] = Line(line, " ".join([keyword, *words]))
    return Contents(np.asarray(values).reshape(-1, 3), np.asarray(lines), paths["l"], paths["f"], others)


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the words of each statement. A backslash continues a statement on the next line."""
    words: list[str] = []
    for line in content_lines(text):
        content = line.text.partition("#")[0].rstrip()
        words += content.removesuffix("\\").split()
        if words and not content.endswith("\\"):
            yield line.number, words
            words = []
    if words:
        raise TextError(line.number, f"the last line is to be continued. {DAMAGED}")


def _vertex_index(word: str, line: int, vertices_so_far: int, most: int) -> int:
    """The row of a vertex. The file counts from 1 or back from the latest, and may add a texture's index after /."""
    number = whole_number(word.partition("/")[0])
    if not number or not -vertices_so_far <= number <= most:
        raise TextError(line, f"{quoted(word)} is not the number of a vertex, which counts from 1. {DAMAGED}")
    return number - 1 if number > 0 else vertices_so_far + number
