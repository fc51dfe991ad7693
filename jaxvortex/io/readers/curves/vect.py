"""Geomview's VECT, as its manual defines it under "VECT Files".

After the keyword come the numbers of polylines, vertices and colours; each polyline's number of vertices, negative if
it is closed; each one's number of colours; the vertices; and the colours. Line breaks mean nothing.
"""

import itertools
import re
from array import array
from collections.abc import Iterator

import numpy as np

from jaxvortex.io.readers.curves.linking import Curves, Options, coordinates, starts_of
from jaxvortex.io.readers.refusals import DAMAGED
from jaxvortex.io.readers.tables.tokens import NumberReader, content_lines, whole_number
from jaxvortex.io.text import CONVERT, TextError, quoted

_KEYWORD = re.compile(r"[\s{=]*+4?VECT(?:\s*+(?:#|$)|\s+\d)")
Words = Iterator[tuple[int, str]]


def matches(text: str, options: Options) -> bool:
    opening = [line.text for line in itertools.islice(content_lines(text), 2)]
    return any(_KEYWORD.match(" ".join(opening[:count])) for count in (1, 2))


def read(text: str, options: Options) -> Curves:
    options.require_no_columns("VECT")
    words = _words(text)
    line, keyword = next(words)
    width = 4 if keyword == "4VECT" else 3
    polylines, vertices, colours = _counts(words, 3, len(text), "counts of the header").tolist()
    numbers = 2 * polylines + width * vertices + 4 * colours
    if min(polylines, vertices) < 1 or colours < 0 or numbers > len(text) / 2:
        raise TextError(
            line,
            f"the header declares {polylines:,} polylines, {vertices:,} vertices and {colours:,} colours, "
            f"which a file of {len(text):,} characters cannot hold as curves. {DAMAGED}",
        )
    signed = _counts(words, polylines, len(text), "counts of vertices")
    sizes = np.abs(signed)
    if sizes.sum() != vertices:
        problem = f"the header declares {vertices:,} vertices, but the polylines have {sizes.sum():,}."
        raise TextError(line, f"{problem} {DAMAGED}")
    _counts(words, polylines, len(text), "counts of colours")

    reader, values, lines = NumberReader(" ", options.decimal), array("d"), array("q")
    for k, (line, word) in enumerate(_next(words, width * vertices, "coordinates")):
        values.append(reader.read(word, line, "xyzw"[k % width]))
        if not k % width:
            lines.append(line)
    reader.require_clear_mark()
    for line, word in _next(words, 4 * colours, "values of colours"):  # A number that is lost above shows only here.
        reader.read(word, line, "a colour")
    for line, word in words:
        problem = f"{quoted(word)} follows all that the header declares."
        raise TextError(
            line, f"{problem} If another object starts here, give it its own file. If not, correct the header."
        )

    points = np.asarray(values).reshape(-1, width)
    if width == 4:
        for row in np.flatnonzero(points[:, 3] == 0)[:1]:
            raise TextError(lines[row], f"w is 0, so the point is at infinity. If w is not a divisor, {CONVERT}.")
        points = points[:, :3] / points[:, 3:]
    return Curves(coordinates(points), np.asarray(lines), starts_of(sizes)[sizes > 0], signed[sizes > 0] < 0)


def _words(text: str) -> Words:
    for line in content_lines(text):
        for word in re.findall(r"[^\s{}=]+", line.text.partition("#")[0]):
            yield line.number, word


def _next(words: Words, count: int, what: str) -> Words:
    found = 0
    for word in itertools.islice(words, count):
        found += 1
        yield word
    if found < count:
        raise TextError(None, f"ends after {found:,} of the {count:,} {what}. {DAMAGED}")


def _counts(words: Words, count: int, most: int, what: str) -> np.ndarray:
    counts = array("q")
    for line, word in _next(words, count, what):
        if (value := whole_number(word)) is None:
            raise TextError(line, f"{quoted(word)} is among the {what}, but is not a whole number. {DAMAGED}")
        if abs(value) > most:
            raise TextError(line, f"{quoted(word)} is among the {what}, which the file cannot hold. {DAMAGED}")
        counts.append(value)
    return np.asarray(counts)
