"""A table with one point on each line, whose filaments are told apart by ids, blank lines, counts or jumps.

A count stands alone on the line above its block of rows. The number of blocks may come first.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxvortex.io.readers.curves.jumps import find_jumps, looks_closed
from jaxvortex.io.readers.curves.linking import SOME_CLOSED, Curves, Options
from jaxvortex.io.readers.refusals import DAMAGED
from jaxvortex.io.readers.tables.headers import AXES, FILAMENTS
from jaxvortex.io.readers.tables.points import Runs, Table, find_layout, opening_lines, read_table, table_lines
from jaxvortex.io.readers.tables.tokens import COMMENT, is_blank, lone_count
from jaxvortex.io.text import Line, TextError, quoted
from jaxvortex.state.curves import ends_on_start, first_repeat, leg_lengths

_NUMBERS_POINTS = "If that column numbers the points, rename it, and put a blank line after each filament."


def read(text: str, options: Options) -> Curves:
    counts = _first_counts(text)
    layout = find_layout(_without_counts(text, counts) if counts else table_lines(text), FILAMENTS, options.header)
    table = read_table(layout, options.decimal, options.header is not None)
    # A count that stands alone may be that of all the filaments together, so its rows are checked as any table's are.
    if counts and len(table.after_blank) > 1 and options.split_at_jumps is None:
        options = options._replace(split_at_jumps=False)
    starts = _filament_starts(table, options)
    starts = np.union1d(table.after_blank, starts) if counts else starts
    return Curves(table.columns, table.lines, starts, unused=table.header.unused)


def _filament_starts(table: Table, options: Options) -> np.ndarray:
    roles, starts = table.header.roles, table.after_blank
    if "id" in roles:
        starts = _starts_by_id(table.runs[roles.index("id")], table.lines)
    else:
        for k, runs in table.runs.items():
            _refuse_unknown_ids(table.header.names[k], runs, table)
    if options.split_at_jumps or options.split_at_jumps is None:
        starts = _starts_with_jumps(table, starts, options)
    return starts


def _starts_by_id(runs: Runs, lines: np.ndarray) -> np.ndarray:
    first_lines: dict[str, int] = {}
    for row, label in runs:
        line = int(lines[row])
        if not label:
            raise TextError(line, "the id is empty. Fill it in on every row.")
        if (earlier := first_lines.setdefault(label.casefold(), line)) != line:
            fix = "Keep a filament's rows together and spell its id alike, or give this one another id."
            if len(runs) > len(lines) / 2:  # Sorting by such a column would make a filament of all the first points.
                fix = f"{_NUMBERS_POINTS} If it does name the filaments, keep the rows of each together."
            problem = f"the id {quoted(label)} is that of the filament which starts on line {earlier}."
            raise TextError(line, f"{problem} {fix}")
    starts = np.array([row for row, _ in runs])
    for k in np.flatnonzero(np.diff(starts, append=len(lines)) == 1)[:1]:
        raise TextError(
            lines[starts[k]],
            f"no other row has the id {quoted(runs[k][1])}, and one point is no filament. "
            f"{_NUMBERS_POINTS} If not, correct the id, or remove the row if it is no point of any filament.",
        )
    return starts


def _refuse_unknown_ids(name: str, runs: Runs, table: Table) -> None:
    """Raise if an unused column groups the rows, because ignoring it would join separate filaments into one."""
    starts, labels = np.array([row for row, _ in runs]), {label for _, label in runs}
    unmarked = np.setdiff1d(starts, table.after_blank)
    is_grouping = "" not in labels and len(labels) == len(runs) and np.diff(starts, append=len(table.lines)).min() > 1
    if is_grouping and len(unmarked):
        raise TextError(
            int(table.lines[unmarked[0]]),
            f"the column {quoted(name)} changes here as if a new filament began. "
            "If so, name it id; if not, pass columns with None in its place.",
        )


def _starts_with_jumps(table: Table, starts: np.ndarray, options: Options) -> np.ndarray:
    points = np.stack([table.columns[axis] for axis in AXES], axis=1)
    found, sure = [], []
    for start, end in itertools.pairwise([*starts, len(points)]):
        if first_repeat(points[start:end]) is not None and not options.split_at_jumps:
            continue  # A repeated point gets an error of its own later.
        jumps = find_jumps(points[start:end])
        rows = [start + k for k in jumps.starts]
        if "id" in table.header.roles and not options.split_at_jumps:  # Within one id, a long step is meant.
            rows = rows if rows and ends_on_start(points[start : rows[0]]) else []
        found += rows
        sure += rows if jumps.is_sure else []
    split = np.union1d(starts, np.array(found, int))
    if options.split_at_jumps or not found:
        return split
    report = _report(points, table.lines, split, (sure or found)[0], options)
    if sure:
        raise report
    options.doubts.append(report)
    return starts


def _report(points: np.ndarray, lines: np.ndarray, starts: np.ndarray, row: int, options: Options) -> TextError:
    listed = ", ".join(map(str, lines[starts[:6]])) + (", ..." if len(starts) > 6 else "")
    are_closed = [len(piece) > 2 and looks_closed(piece) for piece in np.split(points, starts[1:])]
    also = " and closed=False" if options.closed is None and not any(are_closed) else ""
    fix = f"If there are {len(starts):,} filaments, which start on lines {listed}, pass split_at_jumps=True{also}."
    if options.closed is None and any(are_closed) and not all(are_closed):
        fix += f" Only some of them look closed, so also {SOME_CLOSED}."
    fix += " If there is no new filament here, pass split_at_jumps=False. For any other division, add an id column."

    start = starts[np.searchsorted(starts, row) - 1]
    if ends_on_start(points[start:row]):
        problem = f"the filament is back at its first point, of line {lines[start]}, but goes on."
        return TextError(lines[row - 1], f"{problem} {fix}")
    usual, jump = leg_lengths(points[row - 2 : row + 1])
    problem = f"the points jump by {jump:.3g}, after a step of {usual:.3g}, as if a new curve began."
    return TextError(lines[row], f"{problem} {fix}")


def _first_counts(text: str) -> list[tuple[int, int]]:
    """The line number and the value of the one or two counts just above the first row."""
    counts = [(line.number, lone_count(line)) for line in opening_lines(text)[-3:-1]]
    kept = itertools.takewhile(lambda pair: pair[1] is not None, reversed(counts))
    return [(line, count or 0) for line, count in kept][::-1]


def _without_counts(text: str, counts: list[tuple[int, int]]) -> Iterator[Line]:
    """Check the counts, and yield the lines as a table whose only blank lines stand where the counts stood."""
    last_line = text.count("\n") + 1
    start, size, left, blocks, blank = 0, 0, 0, 0, 0
    for line in table_lines(text):
        if len(counts) == 2 and line.number == counts[0][0]:
            continue
        if is_blank(line.text):
            blank = line.number if 0 < left < size else 0
        elif line.number < counts[0][0] or COMMENT.match(line.text):
            yield line
        elif not left:
            start, blocks = line.number, blocks + 1
            size = left = _checked_count(line, last_line - line.number)
            yield Line(line.number, "")
        elif lone_count(line) is None:
            if blank:
                fix = f"If a filament ends here, give each its own count, and not one for all on line {start}."
                raise TextError(blank, f"a blank line is inside a block. {fix} If none does, remove the blank line.")
            left -= 1
            yield line
        else:
            break
    if left:
        raise TextError(start, f"the count is {size:,}, but {size - left:,} rows follow. {DAMAGED}")
    if len(counts) == 2 and counts[0][1] not in (0, blocks):
        problem = f"the file declares {counts[0][1]:,} blocks, but has {blocks:,}."
        raise TextError(counts[0][0], f"{problem} {DAMAGED}")


def _checked_count(line: Line, lines_left: int) -> int:
    count = lone_count(line)
    if count is None:
        problem = f"the block above has as many rows as its count, so {quoted(line.text)} should be the next count."
        raise TextError(line.number, f"{problem} {DAMAGED}")
    if count < 0 or count == 1:
        raise TextError(line.number, f"the count is {count:,}, but a filament has at least two points. {DAMAGED}")
    if count > lines_left:
        raise TextError(line.number, f"the count is {count:,}, which the rest of the file cannot hold. {DAMAGED}")
    return count
