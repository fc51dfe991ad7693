"""A run with random walks and a buffer that fills. As a script, it runs for ever in the directory that it is given."""

import resource
import signal
import sys
from pathlib import Path

import jax

import jaxvortex as jv


class Jitter(jv.Operator):
    size: float

    def apply(self, state, step):
        draws = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(step.key, i), (3,)))(
            jax.numpy.arange(state.capacity)
        )
        return state.replace(base=state.base + state.masked(self.size * draws))


def measure(state):
    return {"count": state.count, "length": state.length.sum()}


def long_run(directory=None, capacity=64, function=jv.run, **changes):
    state = jv.Segments([[0, 0, 0], [0, 1, 0]], [[0.259, 0, 0], [0, 1, 0.257]], 1.0, 0.5, capacity=capacity)
    options = {"dt": 0.01, "steps": 60, "save_every": 5, "observe": measure, "key": jax.random.key(0)}
    options |= {
        "flow": jv.Flow(jv.cores.RosenheadMoore()),
        "integrator": jv.Euler(),
        "operators": [Jitter(2e-3), jv.Split(0.26)],
    }
    if directory is not None:
        options |= {"checkpoint": Path(directory, "run.h5"), "snapshots": Path(directory, "snapshots")}
    return function(**{"state": state} | options | changes)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jv.enable_cache()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell passes it on as ignored.
    directory, ending = sys.argv[1:]
    if ending == "full":  # The system then refuses to write a file beyond this size, as on a full disk.
        long_run(directory, steps=20)
        resource.setrlimit(resource.RLIMIT_FSIZE, (Path(directory, "run.h5").stat().st_size + 300,) * 2)
    long_run(directory, steps=10**9, checkpoint_seconds=1e9 if ending == "signal" else 0)
