"""A table with one point on each line, whose filaments are told apart by ids, by blank lines or by jumps."""

import itertools

import numpy as np

from jaxvortex.io.readers.curves import Curves, Options
from jaxvortex.io.readers.jumps import find_jumps, looks_closed
from jaxvortex.io.readers.linking import SOME_CLOSED
from jaxvortex.io.readers.tables.headers import AXES, FILAMENTS
from jaxvortex.io.readers.tables.layout import find_layout, table_lines
from jaxvortex.io.readers.tables.rows import Runs, Table, read_table
from jaxvortex.io.text import TextError, quoted
from jaxvortex.state.curves import ends_on_start, first_repeat, leg_lengths

_NUMBERS_POINTS = "If that column numbers the points, rename it, and put a blank line after each filament."


def read(text: str, options: Options) -> Curves:
    layout = find_layout(table_lines(text), FILAMENTS, options.header)
    table = read_table(layout, options.decimal, options.header is not None)
    return Curves(table.columns, table.lines, filament_starts(table, options), unused=table.header.unused)


def filament_starts(table: Table, options: Options) -> np.ndarray:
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
