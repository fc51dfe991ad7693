"""Time the tree against FMM3D and the direct sum, and measure its memory. Run it on an idle machine."""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxvortex as jv

jax.config.update("jax_enable_x64", True)

ERROR, N = 2e-4, 100_000
CORE = jv.cores.Singular()  # The only one that FMM3D has.
Job = Callable[[], np.ndarray]


def cloud(n: int, side: float = 1) -> jv.Vortons:
    random = np.random.default_rng(0)
    return jv.Vortons(side * random.random((n, 3)), random.normal(size=(n, 3)), 0.01)


def thin_rings(n: int) -> jv.Vortons:
    random = np.random.default_rng(0)
    places = zip(random.random((10, 3)), random.normal(size=(10, 3)), strict=True)
    return jv.join(*(jv.vorton_ring(0.5, 1, n // 10, center=center, normal=normal) for center, normal in places))


def helical_wake(n: int) -> jv.Vortons:
    """Ten turns behind one blade, with cores that overlap."""
    across = round(np.sqrt(n / 60))
    radius, angle = np.resize(np.linspace(0.2, 1, across), n), np.arange(n) // across * (20 * np.pi * across / n)
    cos, sin = radius * np.cos(angle), radius * np.sin(angle)
    strength = np.stack([-sin, cos, np.full(n, 0.08)], axis=1) * (radius**4 - 0.25)[:, None]
    return jv.Vortons(np.stack([cos, sin, 0.08 * angle], axis=1), strength, 1.2 / across)


own_rates = jax.jit(jv.rates)


@jax.jit
def own_velocity(state: jv.Vortons, flow: jv.Flow) -> jax.Array:
    return jv.velocity(state, flow, state.position)


@jax.jit
def value_and_gradient(state: jv.Vortons, flow: jv.Flow) -> tuple:
    def loss(position: jax.Array, strength: jax.Array) -> jax.Array:
        return (own_velocity(state.replace(position=position, strength=strength), flow) ** 2).sum()

    return jax.value_and_grad(loss, argnums=(0, 1))(state.position, state.strength)


def tree(state: jv.Vortons, tolerance: float = 1e-4, function: Callable = own_velocity) -> Job:
    return partial(function, state, jv.Flow(CORE, summation=jv.Tree(tolerance)))


def fmm3d(state: jv.Vortons, eps: float) -> Job:
    import fmm3dpy  # Here, as Matplotlib is below, so that neither counts towards our memory.

    sources, charges = (np.asfortranarray(np.asarray(array).T) for array in state.as_sources())

    def job() -> np.ndarray:
        d = fmm3dpy.lfmm3d(eps=eps, sources=sources, charges=charges, pg=2, nd=3).grad  # ∂ψᵢ/∂xⱼ
        return np.stack([d[2, 1] - d[1, 2], d[0, 2] - d[2, 0], d[1, 0] - d[0, 1]], axis=1)

    return job


def timed(jobs: list[Job], rounds: int = 3) -> np.ndarray:
    """For each job, which take turns, its best time and the threads that were busy during it."""
    runs = []
    for job in jobs * (rounds + 1):
        start, busy = time.perf_counter(), time.process_time()
        jax.block_until_ready(job())
        runs.append([(seconds := time.perf_counter() - start), (time.process_time() - busy) / seconds])
    return np.array([min(runs[i + len(jobs) :: len(jobs)]) for i in range(len(jobs))])


def error(job: Job, state: jv.Vortons) -> float:
    """At 2,000 of the points."""
    probes = np.random.default_rng(1).choice(state.capacity, 2000, replace=False)
    exact = np.asarray(jv.velocity(state, jv.Flow(CORE), state.position[probes]))
    return np.linalg.norm(job()[probes] - exact) / np.linalg.norm(exact)


def first_call(n: int, wanted: str) -> tuple[float, float]:
    """Its seconds and the peak memory in GB, for a new process with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as os.environ["JAXVORTEX_CACHE_DIR"]:
        function = own_velocity if wanted == "value" else value_and_gradient
        job, start = tree(cloud(n), ERROR, function), time.perf_counter()
        jax.block_until_ready(job())
        return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="directory for the figure (default: out)")
    parser.add_argument("--largest", action="store_true", help="sum 10⁷ vortons too, which takes some gigabytes")
    (out := (arguments := parser.parse_args()).out).mkdir(parents=True, exist_ok=True)
    report = partial(print, flush=True)

    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for n, wanted in [(N, "value"), (10 * N, "value"), (N, "gradient")] + [(100 * N, "value")] * arguments.largest:
            seconds, memory = pool.apply(first_call, (n, wanted))
            report(f"First {wanted} at N = {n:,}: {seconds:.1f} s, {memory:.2f} GB")

    for shape in (thin_rings, cloud):
        state = shape(N)
        eps = next(eps for eps in (0.5, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6) if error(fmm3d(state, eps), state) <= ERROR)
        jobs = {f"FMM3D at {eps}": fmm3d(state, eps), f"Tree({ERROR})": tree(state, ERROR)}
        times = timed(list(jobs.values()), rounds=4)
        report(f"{shape.__name__}: FMM3D over the tree is {times[0, 0] / times[1, 0]:.2f}")
        for (name, job), (seconds, threads) in zip(jobs.items(), times, strict=True):
            report(f"  {name}: {seconds:.2f} s, error {error(job, state):.1e}, {threads:.1f} threads busy")

    value, both = timed([tree(state, ERROR), tree(state, ERROR, value_and_gradient)])[:, 0]
    report(f"Value and gradient by the tree: {both / value:.1f} times the value")
    flows = [jv.Flow(core, summation=jv.Tree(1e-3)) for core in (jv.cores.Gaussian(), jv.cores.WinckelmansLeonard())]
    gaussian, algebraic = timed([partial(own_rates, helical_wake(N), flow) for flow in flows])[:, 0]
    report(
        f"Rates of a helical wake: Gaussian over Winckelmans–Leonard is {gaussian / algebraic:.2f}, at {gaussian:.2f} s"
    )

    sizes = 2_000, 5_000, 10_000, 20_000, 50_000, N, 10 * N
    curves = {
        "Direct()": (lambda state: partial(own_velocity, state, jv.Flow(CORE)), sizes[:-2]),
        f"Tree({ERROR:g})": (partial(tree, tolerance=ERROR), sizes),
        f"FMM3D, eps = {eps:g}, one thread": (partial(fmm3d, eps=eps), sizes[:-1]),
    }
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure, axes = plt.subplots(figsize=(6, 4.2), layout="constrained")
    for label, (make, counts) in curves.items():
        seconds = [timed([make(cloud(n))], rounds=3 if n < N else 1)[0, 0] for n in counts]
        report(label, *(f"{n}: {s:.3g}" for n, s in zip(counts, seconds, strict=True)), sep="  ")
        axes.loglog(counts, seconds, "o-", label=label)
    axes.set(xlabel="random vortons N", ylabel="seconds for their velocity")
    axes.legend()
    figure.savefig(out / "fast_sums.png", dpi=90)


if __name__ == "__main__":
    main()
