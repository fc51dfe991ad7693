"""What the readers refuse: formats that are not read, and columns that a state cannot hold."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from jaxvortex.base import inputs
from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.text import CONVERT, Advice, TextError, naming, quoted, read_text

UNKNOWN = f"If the file is in a format that is not read here, {CONVERT}."
DAMAGED = "The file is cut short or damaged, so get a whole copy or export it again."
_SEARCHED = 2**16
_GEOMVIEW = (
    r"(?:[\s{=]++|#.*+)*+"
    r"(?:(?:ST)?C?N?4?n?(?:OFF|SKEL|MESH)(?:\s++|#.*+)++\d+\s+\d|(?:LIST|INST|appearance|define\s[^{]*+)\s*+\{)"
)
_MARKS = {
    "legacy VTK": r"\s*+# vtk DataFile",
    "XML": r"\s*+<(?:\?xml|VTKFile|Xdmf)",
    "JSON": r'\s*+(?:\{\s*+"|\[\s*+[\[{])',
    "PLY": r"(?s)ply\s.*\nelement (?:edge|face) +[1-9]",
    "STL": r"\s*+solid\b.*+\s++facet\b",
    "Gmsh": r"\s*+\$MeshFormat",
    "Geomview other than one plain VECT": _GEOMVIEW,
}
_WEAK_MARKS = {
    "a C81 table": r"(?:#.*+\n)*+(?:.{29} |[A-Za-z].{0,29})(?:[ \d]\d){6}[ \t]*+\n {7}",
    "windIO's YAML": r"(?s)(?:.*\n)?(?:airfoils|components):",
    "a file of QBlade other than a polar": r"-++QBlade (?!Multi RE)",
    "a structural file of OpenFAST": r"(?i)[- ]++(?:Elasto|Beam)Dyn",
}
"""Formats that no reader could take for its own. So their marks are only looked for to explain a failure."""


@contextmanager
def reading(path: AnyPath, advice: Advice) -> Iterator[tuple[str, list[TextError]]]:
    """Give a file's text, and a list for what could be read but perhaps not as meant. Each doubt becomes a warning."""
    doubts: list[TextError] = []
    with naming(path, advice):
        text = read_text(path)
        try:
            yield text, doubts
        except TextError:
            refuse_other_formats(text, _MARKS | _WEAK_MARKS)
            raise
    for doubt in doubts:
        warnings.warn(f"{path}{doubt}", stacklevel=4)


def refuse_other_formats(text: str, marks: dict[str, str] = _MARKS) -> None:
    """Raise for a format whose rows of numbers could pass for a table of points, with the links lost."""
    for name, mark in marks.items():
        if re.match(mark, text[:_SEARCHED]):
            raise TextError(None, f"is {name}, which is not read. Open it in a program that can, and {CONVERT}.")


def checked_column(columns: dict[str, np.ndarray], name: str, lines: np.ndarray) -> np.ndarray:
    """A column in the precision of the state, so that later checks see the numbers that the state will hold."""
    values, dtype = columns[name], inputs.float_dtype()
    for row in np.flatnonzero(np.abs(values) > np.finfo(dtype).max)[:1]:
        problem = f"{name} is {values[row]:g}, which is too large for {dtype}."
        raise TextError(lines[row], f"{problem} Give the whole file in larger units.")
    if name == "core_radius":
        for row in np.flatnonzero(values < 0)[:1]:
            raise TextError(lines[row], f"{name} is {values[row]:g}. Give zero or a positive number.")
    return values.astype(dtype)


def checked_vectors(columns: dict[str, np.ndarray], names: Sequence[str], lines: np.ndarray) -> np.ndarray:
    return np.stack([checked_column(columns, name, lines) for name in names], axis=1)


def missing_column(name: str, unused: Sequence[str]) -> TextError:
    fix = f"In a table, add one of that name; for any file, pass {name}=..."
    return TextError(None, f"has no {name} column. {fix}{listed_as_unused(unused)}")


def listed_as_unused(names: Sequence[str]) -> str:
    return f" The columns {', '.join(map(quoted, names))} are not used." if names else ""
