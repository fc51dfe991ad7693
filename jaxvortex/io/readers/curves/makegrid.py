"""The coils files of MAKEGRID, as STELLOPT's module biotsavart reads and writes them.

Three lines of header are followed by rows of x, y, z and the current, and usually by "end". A coil's last row
repeats its first point with no current, and adds a group's number and name. Every coil is listed, whatever the number
of periods.
"""

import re
from array import array

import numpy as np

from jaxvortex.io.readers.curves.linking import Curves, Options
from jaxvortex.io.readers.refusals import DAMAGED
from jaxvortex.io.readers.tables import tokens
from jaxvortex.io.text import Line, TextError, quoted
from jaxvortex.state.curves import ends_on_start

_HEADER = re.compile(r"^[ \t]*+(?:periods\b.*+\s++begin +filament.*+(?:\s++mirror\b.*)?)", re.IGNORECASE | re.MULTILINE)
_END = re.compile(r"\s*end\b", re.IGNORECASE)
_COLUMNS = ("x", "y", "z", "circulation")


def matches(text: str, options: Options) -> bool:
    return bool(_HEADER.search(text))


def read(text: str, options: Options) -> Curves:
    options.require_no_columns("MAKEGRID")
    rows, lines, ends = _rows(text, options)
    starts, closed = np.array([0, *ends[:-1]]), np.zeros(len(ends), bool)
    for k, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if end - start == 1:
            fix = "Write out its points, or make it with jv.segment_ring and jv.join it to the others."
            raise TextError(lines[start], f"a coil of one row stands for a circle about the z axis. {fix}")
        closed[k] = ends_on_start(rows[start:end, :3])
        if not closed[k] and options.closed is None:
            raise TextError(
                lines[end - 1],
                f"the coil ends here, but not on its first point, of line {lines[start]}. If a segment should close "
                'every such coil, pass closed=True. If such coils are open, pass closed="repeated".',
            )
        rows[end - 1, 3] = rows[end - 2, 3]  # The circulation of a segment that closes the coil.
    return Curves(dict(zip(_COLUMNS, rows.T, strict=True)), lines, starts, closed)


def _rows(text: str, options: Options) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The numbers of each row, its line, and the row that follows each coil."""
    header = next(_HEADER.finditer(text))
    header_lines = text.count("\n", 0, header.end()) + 1
    body = (line for line in tokens.content_lines(text) if line.number > header_lines)
    values, lines, ends, separator = array("d"), array("q"), [0], ""
    has_end, line = False, Line(header_lines, "")
    for line in body:
        if has_end := bool(_END.match(line.text)):
            break
        if not separator:
            separator = tokens.separator_of(line).replace("\t", " ")
            reader = tokens.NumberReader(separator, options.decimal)
        cells = _cells(line, separator)
        values.extend(reader.read(cell, line.number, name) for cell, name in zip(cells, _COLUMNS, strict=False))
        lines.append(line.number)
        # Older files have no groups, and only stop the current.
        if len(cells) > 4 or (values[-1] == 0 and values[4 * ends[-1] + 3] != 0):
            ends.append(len(lines))
    rows = np.asarray(values).reshape(-1, 4)
    is_complete = bool(lines) and ends[-1] == len(lines)
    if is_complete and not has_end and len(cells) == 4:  # A current of 0 may be what a cut left of 0.5.
        is_complete = ends_on_start(rows[ends[-2] :, :3])
    if not is_complete:
        raise TextError(line.number, f"the file ends without the row that completes a coil. {DAMAGED}")
    if (second := _HEADER.search(text, header.end())) is not None:
        start = text.count("\n", 0, second.start()) + 1
        raise TextError(start, "another set of coils starts here. Give each a file of its own, and jv.join them.")
    reader.require_clear_mark()
    if not has_end:
        problem = f'has no line "end". All its coils are complete, and there are {len(ends) - 1:,}.'
        options.doubts.append(TextError(None, f'{problem} If none is missing, add "end" to silence this.'))
    return rows, np.asarray(lines), ends[1:]


def _cells(line: Line, separator: str) -> list[str]:
    cells = tokens.without_empty_end(tokens.split(line.text, separator))
    if len(cells) < 4 or (len(cells) > 4 and tokens.whole_number(cells[4].partition(" ")[0]) is None):
        problem = f"{quoted(line.text)} is not x, y, z and a current, with or without a group's number and name."
        raise TextError(line.number, f"{problem} {DAMAGED}")
    return cells
