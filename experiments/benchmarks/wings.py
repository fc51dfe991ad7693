"""A suddenly started wing with a free wake, beside PteraSoftware. Run it on an idle machine."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxvortex as jv

STEPS, ALPHA, SECTIONS = 161, np.radians(5), 25
UNIFORM = np.stack([np.ones(SECTIONS), np.zeros(SECTIONS)])


def lifts(shape: jax.Array) -> jax.Array:
    """At each step, from the chords and the twists. Both codes take Euler steps."""
    flow = jv.Flow(jv.cores.RosenheadMoore(), freestream=(np.cos(ALPHA), 0, np.sin(ALPHA)))
    wing = jv.Wing(np.outer(np.linspace(0, 4, SECTIONS), (0, 1, 0)), *shape, panels=(4, 26))
    state = jv.launch(wing, flow, rows=STEPS, vortons=False)
    options = {"dt": 1 / 16, "steps": STEPS, "integrator": jv.Euler()}
    force = jv.simulate(state, flow, **options, observe=lambda state: jv.loads(state, flow).force).observed
    return force @ np.array([-np.sin(ALPHA), 0, np.cos(ALPHA)]) / 2


def timed(function: Callable, *arguments: Any) -> tuple[float, Any]:
    began, result = time.perf_counter(), jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began, result


def fresh(*command: str | Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        cold = os.environ | {"JAXVORTEX_CACHE_DIR": cache, "NUMBA_CACHE_DIR": cache}
        return timed(lambda: subprocess.run([sys.executable, *command], env=cold, check=True, capture_output=True))[0]


def main() -> None:
    run, both = jax.jit(lifts), jax.jit(jax.value_and_grad(lambda shape: lifts(shape)[16:].mean()))
    ours, gradient = (min(timed(function, UNIFORM)[0] for _ in range(3)) for function in (run, both))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Value and gradient in {UNIFORM.size} parameters: {gradient / ours:.1f} runs, in {memory:.1f} GB")

    import ptera_wing  # Only now, so that its memory and its import do not count as ours.

    ptera_wing.lifts(ptera_wing.solver(3))
    theirs, their_lifts = timed(ptera_wing.lifts, ptera_wing.solver(STEPS))
    np.testing.assert_allclose(run(UNIFORM)[16:-1], their_lifts[16:], rtol=0.03)
    print(f"The run: {theirs / ours:.1f} times as fast, at {ours:.1f} s against {theirs:.0f} s")
    ours, theirs = fresh(__file__, "once"), fresh(Path(__file__).with_name("ptera_wing.py"))
    print(f"A fresh process: {theirs / ours:.1f} times as fast, at {ours:.1f} s against {theirs:.0f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:] == ["once"]:
        print(lifts(UNIFORM))
    else:
        main()
