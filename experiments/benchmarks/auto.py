"""Time `Auto` against the direct sum, the tree and the mesh, for the rates of vortons. Run it on an idle machine."""

import argparse
from functools import partial

import jax
import numpy as np
from fast_sums import helical_wake, own_rates, timed

import jaxvortex as jv


def cloud(n: int) -> jv.Vortons:
    random = np.random.default_rng(0)
    return jv.Vortons(random.random((n, 3)), random.normal(size=(n, 3)), n ** (-1 / 3))


def thick_ring(n: int) -> jv.Vortons:
    random = np.random.default_rng(0)
    (around, about), depth = 2 * np.pi * random.random((2, n)), 0.3 * np.sqrt(random.random(n))
    radius, cos, sin = 1 + depth * np.cos(about), np.cos(around), np.sin(around)
    position = np.stack([radius * cos, radius * sin, depth * np.sin(about)], axis=1)
    return jv.Vortons(
        position, np.stack([-sin, cos, 0 * cos], axis=1) * np.exp(-30 * depth**2)[:, None], (1.8 / n) ** (1 / 3)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e3, 3e3, 1e4, 3e4, 1e5, 1e6])
    parser.add_argument("--tolerance", type=float, default=1e-3)
    arguments = parser.parse_args()
    auto = jv.Auto(arguments.tolerance)
    for n in map(int, arguments.sizes):
        for core in (jv.cores.Gaussian(), jv.cores.WinckelmansLeonard()):
            # The direct sum of many, and a mesh for very many algebraic cores, would take minutes to come last.
            is_hopeless = n > 30_000, False, n > 100_000 and not isinstance(core, jv.cores.Gaussian)
            methods = [
                auto,
                *(method for method, skipped in zip(auto.methods, is_hopeless, strict=True) if not skipped),
            ]
            for shape in (cloud, helical_wake, thick_ring):
                state, flows = shape(n), [jv.Flow(core, summation=method) for method in methods]
                own, *others = timed([partial(own_rates, state, flow) for flow in flows], 1 + 60_000 // (n + 5000))[
                    :, 0
                ]
                times = ", ".join(f"{type(m).__name__} {t:.3g} s" for m, t in zip(methods[1:], others, strict=True))
                chosen = type(auto.choice(state, flows[0])).__name__
                print(
                    f"{n:,} {type(core).__name__}, {shape.__name__}: {own / min(others):.2f} by {chosen}; {times}",
                    flush=True,
                )
        jax.clear_caches()


if __name__ == "__main__":
    jv.enable_cache()
    main()
