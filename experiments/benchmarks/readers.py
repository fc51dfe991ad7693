"""Time every reader at two sizes, and on files that it must refuse, under a cap on memory. Run it on an idle Linux."""

import argparse
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import jax
import numpy as np

import jaxvortex as jv

jax.config.update("jax_enable_x64", True)

GROWTH = 8
ABSURD = 10**12
COILS = "periods 1\nbegin filament\nmirror NIL\n"
FILAMENTS = partial(jv.read_filaments, circulation=1.0, core_radius=0.1)


def rings(points: int, each: int) -> np.ndarray:
    angle = 2 * np.pi * np.arange(each) / each
    circle = np.c_[np.cos(angle), np.sin(angle), 0 * angle]
    return circle + np.arange(points // each)[:, None, None] * [0, 0, 1.0]


def rows(points: np.ndarray, before: str = "", after: str = "\n") -> str:
    return "".join(f"{before}{x:.9f} {y:.9f} {z:.9f}{after}" for x, y, z in points.reshape(-1, 3).tolist())


def table(loops: np.ndarray) -> str:
    return "id x y z\n" + "".join(rows(loop, f"{k} ") for k, loop in enumerate(loops))


def vect(loops: np.ndarray) -> str:
    count, each, _ = loops.shape
    return f"VECT\n{count} {count * each} 0\n{f'-{each} ' * count}\n{'0 ' * count}\n{rows(loops)}"


def obj(loops: np.ndarray) -> str:
    vertices = 1 + np.arange(loops.size // 3).reshape(loops.shape[:2])
    edges = np.random.default_rng(0).permutation(np.c_[vertices.ravel(), np.roll(vertices, -1, axis=1).ravel()])
    return rows(loops, "v ") + "".join(f"l {a} {b}\n" for a, b in edges.tolist())


def coils(loops: np.ndarray) -> str:
    return COILS + "".join(rows(loop, after=" 1\n") + rows(loop[0], after=" 0 1 coil\n") for loop in loops) + "end\n"


def blocks(loops: np.ndarray) -> str:
    return "".join(f"{len(loop)}\n{rows(loop)}" for loop in loops)


def lines(loops: np.ndarray) -> str:
    return "".join(rows(loop, after=" ") + "\n" for loop in loops)


def particles(loops: np.ndarray) -> str:
    return "x y z gamma_x gamma_y gamma_z sigma\n" + rows(loops, after=" 0.25 0.5 0.75 0.1\n")


def as_text(format_of: Callable[[np.ndarray], str]) -> Callable[[Path, np.ndarray], object]:
    return lambda path, loops: path.write_text(format_of(loops))


def write_vtkhdf(path: Path, loops: np.ndarray) -> None:
    jv.write_vtk(path, jv.Vortons(loops.reshape(-1, 3), loops.reshape(-1, 3), 0.1))


def write_flowvpm(path: Path, loops: np.ndarray, declared: int | None = None) -> None:
    points = loops.reshape(-1, 3)
    with h5py.File(path, "w") as file:
        file.update(np=declared or len(points), X=points, Gamma=points, sigma=np.ones(len(points)))


# The writer, the reader, and the points in each ring. None puts them all in one.
CASES = {
    "table with ids": (as_text(table), FILAMENTS, 100),
    "table split at jumps": (as_text(rows), partial(FILAMENTS, split_at_jumps=True), 100),
    "table of one curve": (as_text(rows), FILAMENTS, None),
    "counted blocks": (as_text(blocks), FILAMENTS, 100),
    "one filament on each line": (as_text(lines), FILAMENTS, 100),
    "one filament on one line": (as_text(lines), FILAMENTS, None),
    "VECT": (as_text(vect), FILAMENTS, 100),
    "VECT of squares": (as_text(vect), FILAMENTS, 4),
    "OBJ, one curve of shuffled edges": (as_text(obj), FILAMENTS, None),
    "MAKEGRID": (as_text(coils), FILAMENTS, 100),
    "table of particles": (as_text(particles), jv.read_vortons, 100),
    "VTKHDF": (write_vtkhdf, jv.read_vortons, 100),
    "FLOWVPM": (write_flowvpm, jv.read_vortons, 100),
}


def write_gigabyte(path: Path) -> None:
    with path.open("wb") as file:
        file.truncate(2**30)


REFUSALS = {
    "filaments, 1 GiB": (write_gigabyte, FILAMENTS),
    "particles, 1 GiB": (write_gigabyte, jv.read_vortons),
    "VECT, 10¹² vertices": (lambda path: path.write_text(f"VECT\n1 {ABSURD} 0\n-{ABSURD}\n0\n0 0 0\n"), FILAMENTS),
    "a block of 10¹²": (lambda path: path.write_text(f"{ABSURD}\n0 0 0\n"), FILAMENTS),
    "OBJ, vertex 10¹²": (lambda path: path.write_text(f"v 0 0 0\nl 1 {ABSURD}\n"), FILAMENTS),
    "FLOWVPM, 10¹² particles": (partial(write_flowvpm, loops=rings(4, 4), declared=ABSURD), jv.read_vortons),
}


def cap_memory(mebibytes: int) -> None:
    """On top of the address space that JAX has reserved so far. To go over it is a MemoryError."""
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + mebibytes * 2**20, resource.getrlimit(resource.RLIMIT_AS)[1]))


def reading_time(read: Callable[[Path], jv.Segments | jv.Vortons], path: Path, points: int) -> float:
    start = time.perf_counter()
    if (count := jax.block_until_ready(read(path)).count) != points:
        raise SystemExit(f"{count} elements were read from {points} points, so the time would mean nothing.")
    return time.perf_counter() - start


def refusing_time(read: Callable[[Path], object], path: Path) -> float:
    start = time.perf_counter()
    try:
        read(path)
    except ValueError:
        return time.perf_counter() - start
    raise SystemExit("A file that had to be refused was read.")


def main(path: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hundreds", type=int, default=250, help="of points in the smaller file (default: 250)")
    parser.add_argument("--cap", type=int, default=256, help="MiB of memory for reading (default: 256)")
    arguments = parser.parse_args()
    sizes = (100 * arguments.hundreds, 100 * arguments.hundreds * GROWTH)
    for name in ("VECT", "FLOWVPM"):  # JAX compiles once for each size, which is no part of reading.
        for points in sizes:
            CASES[name][0](path, rings(points, 100))
            CASES[name][1](path)
    cap_memory(arguments.cap)

    print(f"{sizes[1]:,} points, and their time over that of {sizes[0]:,} (linear: {GROWTH}), in {arguments.cap} MiB")
    for name, (write, read, each) in CASES.items():
        seconds = []
        for points, repeats in zip(sizes, (2, 1), strict=True):
            write(path, rings(points, each or points))
            seconds.append(min(reading_time(read, path, points) for _ in range(repeats)))
        size = path.stat().st_size / 2**20
        print(f"  {name:34}{size:6.1f} MiB{seconds[1]:8.3f} s{seconds[1] / seconds[0]:7.1f}", flush=True)
    print("Refused")
    for name, (write, read) in REFUSALS.items():
        write(path)
        print(f"  {name:34}{1e3 * refusing_time(read, path):8.2f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        main(Path(directory, "points"))
