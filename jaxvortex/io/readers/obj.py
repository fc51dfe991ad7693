"""Wavefront OBJ: vertices on `v` lines, and their numbers in polylines on `l` lines and in faces on `f` lines.

Blender writes an `l` line for each edge, in any order and direction, so the lines are joined where their ends meet.
Other programs write a closed curve as one face.
"""

import itertools
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxvortex.io.readers.curves.linking import Curves, Options, coordinates, starts_of
from jaxvortex.io.readers.refusals import DAMAGED
from jaxvortex.io.readers.tables.headers import FILAMENTS, header_in
from jaxvortex.io.readers.tables.points import opening_lines
from jaxvortex.io.readers.tables.tokens import LONGEST_ROW, NumberReader, content_lines, whole_number
from jaxvortex.io.text import Line, TextError, quoted

_VERTEX = re.compile(r"\s*v\s")
_LINKS = re.compile(r"^[ \t]*+[lf][ \t]", re.MULTILINE)
_SKIPPED = {"o", "g", "s", "p", "vt", "vn", "vp", "mg", "mtllib", "usemtl", "usemap", "maplib", "lod"}
_SKIPPED |= {"bevel", "c_interp", "d_interp", "shadow_obj", "trace_obj", "ctech", "stech"}
_FREE_FORM = {"cstype", "deg", "curv", "curv2", "surf"}
_LARGEST_MESH_FACE = 4
_NO_PARTNER = -1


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


def matches(text: str, options: Options) -> bool:
    opening = opening_lines(text)
    if not opening or not _VERTEX.match(opening[-1].text):
        return False
    if any(header_in(line, FILAMENTS) for line in opening if len(line.text) <= LONGEST_ROW):
        return False  # It is a table whose first id is v.
    return options.header is None or bool(_LINKS.search(text))


def read(text: str, options: Options) -> Curves:
    options.require_no_columns("OBJ")
    reader = NumberReader(" ", options.decimal)

    def vertex(words: list[str], line: int) -> list[float]:
        if len(words) not in (3, 4, 6, 7):  # A weight or a colour may follow.
            raise TextError(line, f"{quoted(' '.join(['v', *words]))} is not a vertex. {DAMAGED}")
        return [reader.read(word, line, axis) for word, axis in zip(words, "xyz", strict=False)]

    points, lines, paths, faces, others = parse(text, vertex)
    for keyword, (line, statement) in others.items():
        if keyword in _FREE_FORM:
            raise TextError(line, "a spline starts here. Convert the curves to polylines, and export them again.")
        if keyword not in _SKIPPED:
            raise TextError(line, f"{quoted(statement)} is not a vertex or a polyline. {DAMAGED}")
    reader.require_clear_mark()

    if is_curves_alone := _are_outlines(faces):
        for k, line in enumerate(faces.lines):
            paths.add([*faces[k], faces[k][0]], line)
    if not paths.lines:
        found = "a surface" if faces.lines else "loose vertices"
        raise TextError(None, f"has {found}, but no polylines on l lines. Export curves, with their edges.")
    for k in np.flatnonzero(np.asarray(paths.vertices) >= len(lines))[:1]:
        problem = f"there is no vertex {paths.vertices[k] + 1:,} among the file's {len(lines):,}."
        raise TextError(paths.lines[np.searchsorted(paths.bounds, k, side="right") - 1], f"{problem} {DAMAGED}")
    if not is_curves_alone:
        fix = "If any is meant as a filament, export it as edges."
        options.doubts.append(TextError(faces.lines[0], f"the faces, which start here, are left out. {fix}"))
    elif len(loose := np.setdiff1d(np.arange(len(lines)), paths.vertices)):
        problem = f"{len(loose):,} vertices, from this one on, are on no polyline, and are left out."
        options.doubts.append(TextError(lines[loose[0]], f"{problem} Is the file cut short?"))

    chains = sorted(_chains(paths), key=min)
    order = np.fromiter(itertools.chain.from_iterable(chains), np.int64)
    sizes, closed = np.array([len(chain) for chain in chains]), np.array([chain[0] == chain[-1] for chain in chains])
    return Curves(coordinates(points[order]), lines[order], starts_of(sizes), closed)


def _are_outlines(faces: Paths) -> bool:
    """Whether the faces are separate curves, and not the mesh of a surface."""
    return bool((np.diff(faces.bounds) > _LARGEST_MESH_FACE).all()) and len(set(faces.vertices)) == len(faces.vertices)


def _partners(paths: Paths) -> array:
    """For each end of a path, the end of another path that it meets. Path k has the ends 2k and 2k + 1."""
    bounds = np.asarray(paths.bounds)
    at = np.asarray(paths.vertices)[np.stack([bounds[:-1], bounds[1:] - 1], axis=1)]
    ends = np.flatnonzero(np.repeat(at[:, 0] != at[:, 1], 2))  # A path that is closed is complete.
    ends = ends[np.argsort(at.ravel()[ends], kind="stable")]
    vertices = at.ravel()[ends]
    for k in np.flatnonzero(vertices[2:] == vertices[:-2])[:1]:
        raise TextError(
            paths.lines[ends[k + 2] // 2],
            f"three polylines end at vertex {vertices[k] + 1:,}, and a filament cannot branch. "
            "Give each filament vertices of its own.",
        )
    meet = np.flatnonzero(vertices[1:] == vertices[:-1])
    one, other = ends[meet], ends[meet + 1]
    # An edge may point either way, but longer paths that oppose each other are meant to.
    is_edge = np.diff(bounds) == 2
    joins = (one % 2 != other % 2) | is_edge[one // 2] | is_edge[other // 2]
    partners = np.full(at.size, _NO_PARTNER, np.int64)
    partners[one[joins]], partners[other[joins]] = other[joins], one[joins]
    return array("q", partners.tobytes())


def _chains(paths: Paths) -> Iterator[list[int]]:
    """Join the paths into curves, each directed as most of its edges are. A closed one starts at its first vertex."""
    partners, is_used = _partners(paths), bytearray(len(paths.lines))
    loose_ends = (end for end, partner in enumerate(partners) if partner == _NO_PARTNER)
    for end in itertools.chain(loose_ends, range(0, len(partners), 2)):
        chain: list[int] = []
        forward = 0
        while end != _NO_PARTNER and not is_used[end // 2]:
            is_used[end // 2], path = True, paths[end // 2]
            chain[-1:] = path[::-1] if end % 2 else path
            forward += (len(path) - 1) * (-1 if end % 2 else 1)
            end = partners[end ^ 1]
        if chain:
            chain = chain[::-1] if forward < 0 else chain
            first = chain.index(min(chain)) if chain[0] == chain[-1] else 0
            yield chain[first:] + chain[1 : first + 1]
