"""Time `stability` in fresh processes, with its compilation, beside one evaluation of the same state's rates."""

import resource
import subprocess
import sys
import time
import timeit

import jax
import numpy as np

import jaxvortex as jv


def ring(n: int) -> tuple[jv.Segments, jv.Flow]:
    return jv.segment_ring(1.0, 1.0, n, core_radius=1e-3), jv.Flow(jv.cores.Thin())


def thick_ring(n: int) -> tuple[jv.Segments, jv.Flow]:
    return jv.segment_ring(1.0, 1.0, n, core_radius=0.05), jv.Flow(jv.cores.WinckelmansLeonard())


def pair(n: int) -> tuple[jv.Segments, jv.Flow]:
    x = np.linspace(0, 20, n // 2, endpoint=False)
    lines = [jv.filament(np.c_[x, 0 * x + y, 0 * x], 2 * y, 1e-3, period=(20, 0, 0)) for y in (-0.5, 0.5)]
    return jv.join(*lines), jv.Flow(jv.cores.Thin(), domain=jv.Periodic((20, np.inf, np.inf)))


def helix(n: int, turns: int = 8) -> tuple[jv.Segments, jv.Flow]:
    t, length = np.linspace(0, 2 * np.pi * turns, n, endpoint=False), 0.6 * turns
    line = jv.filament(np.c_[np.cos(t), np.sin(t), 0.6 * t / (2 * np.pi)], 1.0, 0.01, period=(0, 0, length))
    return line, jv.Flow(jv.cores.Thin(), domain=jv.Periodic((np.inf, np.inf, length)))


CASES = {case.__name__: case for case in (ring, thick_ring, pair, helix)}


def measure(name: str, n: int) -> None:
    state, flow = CASES[name](n)
    count, start = None if n <= 200 else 10, time.perf_counter()
    growth = float(jv.stability(state, flow, count=count).eigenvalues[0].real)
    seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    rates = min(timeit.repeat(lambda: jax.block_until_ready(jv.rates(state, flow)), number=1, repeat=20))
    print(
        f"{name:11}{n:5} nodes {seconds:6.1f} s, as {seconds / rates:7,.0f} rates, {memory:.2f} GB; growth {growth:.5f}"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        jax.config.update("jax_enable_x64", True)
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        for n in ("200", "2000"):
            for name in CASES:
                subprocess.run([sys.executable, __file__, name, n], check=True)
