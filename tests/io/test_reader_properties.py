"""Seeded properties of the readers: every spelling reads back the same, and any damage is at worst a ValueError."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxvortex as jv
from jaxvortex.io.readers import vortons
from jaxvortex.io.readers.curves import filaments

SEGMENTS = 24
"""In every file, so that JAX compiles once."""
NUMBERS = (repr, "{:.17e}".format, "{:+.17g}".format, lambda x: f"{x:.17E}".replace("E", "D"))
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")


def random_loops(rng):
    """Wavy rings of any size, place and tilt."""
    first, second = rng.integers(6, 10, 2)
    scale, loops = 10.0 ** rng.integers(-6, 7), []
    for n in (first, second, SEGMENTS - first - second):
        angle = 2 * np.pi * np.arange(n) / n
        flat = np.c_[np.cos(angle), np.sin(angle), 0 * angle] + rng.uniform(-0.05, 0.05, (n, 3))
        loops.append(scale * (flat @ np.linalg.qr(rng.normal(size=(3, 3)))[0] + rng.uniform(-9, 9, (1, 3))))
    return loops


class Writer:
    """Writes each format with a random choice of what it leaves free."""

    def __init__(self, rng):
        self.rng = rng
        self.number, self.space = self.any_of(NUMBERS), self.any_of([" ", "   ", "\t"])
        self.separator = self.any_of([self.space, ",", ", ", ";", "|"])
        self.mark = self.any_of(".,") if self.separator == ";" else "."

    def any_of(self, choices):
        return choices[self.rng.integers(len(choices))]

    def spaced(self, values):
        return self.space.join(self.number(float(value)) for value in np.ravel(values))

    def row(self, values):
        return self.separator.join(self.number(float(value)).replace(".", self.mark) for value in np.ravel(values))

    def ended(self, loop):
        return self.any_of([loop, np.r_[loop, loop[:1]]])

    def table(self, loops):
        order = self.rng.permutation(4)
        yield self.separator.join(np.array(["x", "Y", "z", self.any_of(["id", "Loop"])])[order])
        for k, loop in enumerate(loops):
            yield from (self.row(np.r_[point, k][order]) for point in self.ended(loop))

    def spaced_table(self, loops):
        for loop in loops:
            yield from [*map(self.row, self.ended(loop)), ""]

    def vect(self, loops):
        yield from ["VECT", f"3 {SEGMENTS} 1", self.any_of(" \n").join(str(-len(loop)) for loop in loops), "1 0 0"]
        yield from map(self.spaced, np.array_split(np.concatenate(loops).ravel(), self.rng.integers(1, 30)))
        yield "1 0 0 1"

    def obj(self, loops):
        yield from (f"v {self.spaced(point)}" for point in np.concatenate(loops))
        paths, start = [], 1
        for loop in loops:
            around, step = [*range(start, start + len(loop)), start], self.any_of([1, 2, 5, SEGMENTS])
            paths += [around[k : k + step + 1] for k in range(0, len(loop), step)]
            start += len(loop)
        yield from (f"l {' '.join(map(str, paths[k]))}" for k in self.rng.permutation(len(paths)))

    def coils(self, loops):
        yield from ["periods  5", "begin filament", self.any_of(["mirror NIL", "mirror NUL"])]
        for loop in loops:
            yield from (self.spaced([*point, 1.5]) for point in loop)
            yield f"{self.spaced([*loop[0], 0])} 1 {self.any_of(['coil', 'TF coil', '7'])}"
        yield "end"

    def blocks(self, loops):
        yield from self.any_of([[], ["3"]])
        for loop in map(self.ended, loops):
            yield from [str(len(loop)), *map(self.row, loop)]

    def lines(self, loops):
        is_counted = self.any_of([False, True])
        for loop in map(self.ended, loops):
            yield f"{len(loop)}{self.separator}" * is_counted + self.row(loop)

    def particles(self, loops):
        order, stem, ends = self.rng.permutation(7), self.any_of(["strength_", "Gamma"]), self.any_of(["xyz", "123"])
        yield self.separator.join(np.array([*"xyz", *(stem + end for end in ends), "sigma"])[order])
        yield from (self.row(np.r_[point, -2 * point, 0.5][order]) for point in np.concatenate(loops))

    def saved(self, kind, loops):
        lines = [*self.any_of([[], ["# Wirbelfäden"]]), *getattr(self, kind)(loops), *self.any_of([[], [""], ["", ""]])]
        return self.any_of(["\n", "\r\n", "\r"]).join(lines).encode(self.any_of(ENCODINGS))


FORMATS = ("table", "spaced_table", "vect", "obj", "coils", "blocks", "lines", "particles")


def read(path, kind):
    return jv.read_vortons(path) if kind == "particles" else jv.read_filaments(path, circulation=1.0, core_radius=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FORMATS)
def test_curves_read_back_the_same_in_any_spelling(tmp_path, kind):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        loops = random_loops(rng)
        (tmp_path / f"seed {seed}").write_bytes(Writer(rng).saved(kind, loops))
        state, points = read(tmp_path / f"seed {seed}", kind), np.concatenate(loops)
        if kind == "particles":
            assert_array_equal(np.c_[state.position, state.strength], np.c_[points, -2 * points])
            continue
        tops = np.concatenate([np.roll(loop, -1, axis=0) for loop in loops])
        assert_array_equal(np.c_[state.base, state.top, points[np.asarray(state.next)]], np.c_[points, tops, tops])


SLIPS = (b"", b"\n", b"\n\n", b" ", b",", b'"', b"-", b"#", b"\\\n", b"\0", b"\xff", b"nan", b"e300", b"9" * 30, b" 0 ")


def damaged(content, rng):
    start, end = np.sort(rng.integers(len(content), size=2))
    start = rng.choice([start, start % 64])  # Headers are short, and matter most.
    slip = SLIPS[rng.integers(len(SLIPS))]
    return [
        content[:start],
        content[start:],
        content[:start] + content[end:],
        content[:end] + content[start:],
        content[:start] + slip + content[start + rng.integers(4) :],
        content[:start] + rng.bytes(3) + content[start + 3 :],
    ][rng.integers(6)]


class Accepted(Exception):
    """Raised in the place of making a state, for which JAX would compile at each new size."""


@pytest.fixture
def is_refused(monkeypatch, tmp_path):
    def accept(*arrays, capacity):
        assert all(np.isfinite(array).all() for array in arrays)
        raise Accepted

    monkeypatch.setattr(filaments, "Segments", accept)
    monkeypatch.setattr(vortons, "Vortons", accept)

    def is_refused(content, kind):
        (tmp_path / "damaged").write_bytes(content)
        with pytest.raises((ValueError, Accepted)) as caught:
            read(tmp_path / "damaged", kind)
        # One that NumPy let slip would not name the file.
        assert caught.type is Accepted or (caught.type is ValueError and str(caught.value).startswith(str(tmp_path)))
        return caught.type is ValueError

    return is_refused


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("kind", FORMATS)
def test_a_cut_or_garbled_file_raises_nothing_but_a_value_error(is_refused, kind):
    rng = np.random.default_rng(0)
    files = [Writer(rng).saved(kind, random_loops(rng)) for _ in range(10)]
    assert sum(is_refused(damaged(content, rng), kind) for content in files for _ in range(10)) > 50


@pytest.mark.parametrize("kind", ["vect", "coils", "blocks"])
def test_a_format_that_says_where_it_ends_is_never_read_in_silence_when_cut_at_any_line(is_refused, kind):
    def is_noticed(content):
        try:
            return is_refused(content, kind)
        except UserWarning as warning:  # Coils that are cut between two of them
            return kind == "coils" and 'no line "end"' in str(warning)

    rng = np.random.default_rng(0)
    lines = list(getattr(Writer(rng), kind)(random_loops(rng)))
    lines = ["3", *lines] if kind == "blocks" and lines[0] != "3" else lines
    with warnings.catch_warnings(action="error"):
        refusals = [is_noticed("\n".join(lines[:count]).encode()) for count in range(len(lines) + 1)]
    assert refusals == [True] * len(lines) + [False]


def test_a_cut_hdf5_file_of_particles_is_refused(is_refused, tmp_path):
    points = np.concatenate(random_loops(np.random.default_rng(0)))
    whole = jv.write_vtk(tmp_path / "whole.vtkhdf", jv.Vortons(points, points, 0.5)).read_bytes()
    sizes = np.random.default_rng(0).integers(len(whole), size=20)
    assert [is_refused(whole[:size], "particles") for size in [0, 8, *sizes, len(whole)]] == [True] * 22 + [False]
