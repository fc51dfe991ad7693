"""Time the rates of 1,000 elements with all their images along one axis, beside those in free space."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from direct_sum import best_times

import jaxvortex as jv

COUNT, PERIOD = 1000, 4.0
ROW = jv.Periodic((np.inf, np.inf, PERIOD))


def knot(dtype: type, core_radius: float) -> jv.Segments:
    """A closed filament, so that one state serves both domains. It is as tall as the period."""
    t = 2 * np.pi * np.arange(COUNT) / COUNT
    points = np.c_[(2 + np.cos(3 * t)) * np.cos(2 * t), (2 + np.cos(3 * t)) * np.sin(2 * t), PERIOD / 2 * np.sin(3 * t)]
    return jv.filament(points.astype(dtype), 1.0, core_radius)


def derivative(state: jv.Segments, flow: jv.Flow) -> jax.Array:
    return jax.jvp(lambda nodes: jv.rates(state.with_nodes(nodes), flow).base, (state.base,), (state.top,))[1]


def cases(dtype: type) -> dict[str, tuple[Callable, jv.Segments | jv.Vortons, jv.cores.Core]]:
    thick, thin = knot(dtype, 0.1), knot(dtype, 1e-3)
    return {
        "vortons, RosenheadMoore": (jv.rates, jv.to_vortons(thick), jv.cores.RosenheadMoore()),
        "vortons, Gaussian": (jv.rates, jv.to_vortons(thick), jv.cores.Gaussian()),
        "segments, RosenheadMoore": (jv.rates, thick, jv.cores.RosenheadMoore()),
        "segments, WinckelmansLeonard": (jv.rates, thick, jv.cores.WinckelmansLeonard()),
        "segments, Gaussian": (jv.rates, thick, jv.cores.Gaussian()),
        "segments, Chorin": (jv.rates, thick, jv.cores.Chorin()),
        "segments, Straight": (jv.rates, thick, jv.cores.Straight()),
        "thin filaments": (jv.rates, thin, jv.cores.Thin()),
        "thin filaments, forward mode": (derivative, thin, jv.cores.Thin()),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for dtype in (np.float32, np.float64):
        for name, (function, state, core) in cases(dtype).items():
            flows = jv.Flow(core), jv.Flow(core, domain=ROW)
            free, row = best_times([partial(jax.jit(partial(function, flow=flow)), state) for flow in flows], seconds=1)
            print(f"{dtype.__name__} {name:30}{1e3 * free:6.2f} ms free, {1e3 * row:6.2f} ms, {row / free:4.1f} times")
