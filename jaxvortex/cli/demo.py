"""`jaxvortex demo`: the perturbed ring of Chorin (1990), its gradients, and a picture."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

import jaxvortex as jv

PARAMETERS = {"circulation": 1.0, "core radius": 0.05}
RESOLUTION = 0.05
"""The paper's h and p: the longest segment, and the widest hairpin."""
LONGEST_STEP = 0.005
"""All steps up to the first picture are this long, so a gradient and a finite difference see the same ones."""
ALPHA = 0.075
SNAPSHOTS = (0.11, 0.21, 0.31, 0.40)
"""The times of the pictures. Gradients are taken up to the first, before the motion turns chaotic."""
FLOW = jv.Flow(jv.cores.Chorin())


def initial_ring(parameters: Array | np.ndarray) -> jv.Segments:
    circulation, core_radius = parameters
    return jv.ring_bundle(
        0.18, circulation, 24, core_radius=core_radius, spread=0.05, perturbation=(0, 0, 0.01), capacity=768
    )


def measure(ring: jv.Segments) -> tuple[Array, Array]:
    return ring.count, jnp.stack([jv.ring_speed(ring, FLOW), jv.energy(ring, FLOW)])


def options(duration: float, *operators: jv.Operator) -> dict[str, Any]:
    operators = (jv.ConserveVolume(), jv.Split(RESOLUTION), *operators)
    return {"until": duration, "operators": operators}


def advance(ring: jv.Segments, duration: float) -> jv.Result:
    removal = jv.RemoveHairpins(ALPHA, RESOLUTION, reference_radius=PARAMETERS["core radius"])
    dt = jv.Adaptive(0.005, longest=LONGEST_STEP)
    return jv.run(ring, FLOW, dt=dt, steps=10_000, **options(duration, removal), observe=measure, progress=False)


def early_value(parameters: Array, weights: Array) -> Array:
    """A weighted sum of the ring speed and the energy, so that one compiled gradient serves both."""
    # No segment is thin enough to be a hairpin yet. The finite differences, which do look for them, confirm that.
    result = jv.simulate(initial_ring(parameters), FLOW, dt=LONGEST_STEP, steps=30, **options(SNAPSHOTS[0]))
    return measure(result.final)[1] @ weights


def compiled_gradient(parameters: np.ndarray) -> jax.stages.Compiled:
    # The gradient runs only twice, so the code around the sums is not worth optimising.
    program = jax.jit(jax.grad(early_value)).lower(parameters, np.ones(2))
    return program.compile({"xla_backend_optimization_level": 0})  # type: ignore[dict-item]


def finite_differences(parameters: np.ndarray) -> np.ndarray:
    def values(at: np.ndarray) -> np.ndarray:
        return np.asarray(advance(initial_ring(at), SNAPSHOTS[0]).observed[1])[-1]

    steps = np.diag(1e-6 * parameters)
    return np.stack([(values(parameters + h) - values(parameters - h)) / (2 * h.max()) for h in steps], axis=1)


def run_demo(out: Path) -> None:
    parameters = np.array(list(PARAMETERS.values()))
    layout = "{bar:20} {n}/{total} {elapsed} {desc}"
    with tqdm(total=len(SNAPSHOTS) + 3, bar_format=layout, desc="compiling") as progress, ThreadPoolExecutor() as pool:
        # XLA compiles mostly on one core, so a second program can be compiled beside the first.
        gradient = pool.submit(compiled_gradient, parameters)
        legs: list[jv.Result] = []
        for start, end in zip((0, *SNAPSHOTS), SNAPSHOTS, strict=False):
            legs.append(advance(legs[-1].final if legs else initial_ring(parameters), end - start))
            progress.update()
            progress.set_description_str(f"t = {end:.2f}, {legs[-1].final.count} segments")
        progress.set_description_str("finite differences")
        differences = finite_differences(parameters)
        progress.update()
        progress.set_description_str("drawing")
        draw(legs, out / "demo.png")
        progress.update()
        progress.set_description_str("compiling the gradient")
        gradients = np.stack([gradient.result()(parameters, weights) for weights in np.eye(2)])
        progress.update()
        progress.set_description_str("done")
    report(jax.device_get(legs), gradients, differences)
    print(f"\nWrote {out / 'demo.png'}")


def report(legs: list[jv.Result], gradients: np.ndarray, differences: np.ndarray) -> None:
    print(f"\nChorin's perturbed ring: three filaments, RK4, hairpin removal with alpha = {ALPHA}\n")
    print(f"{'t':>6}{'steps':>7}{'segments':>10}{'hairpins':>10}{'ring speed':>12}{'energy':>10}")
    steps = np.cumsum([0, *(leg.steps for leg in legs)])
    hairpins = np.cumsum([0, *(leg.tallies["hairpins_removed"] for leg in legs)])
    rows = [(legs[0], 0), *((leg, -1) for leg in legs)]
    for time, taken, removed, (leg, i) in zip((0, *SNAPSHOTS), steps, hairpins, rows, strict=True):
        count, (speed, energy) = leg.observed[0][i], leg.observed[1][i]
        print(f"{time:6.2f}{taken:7d}{count:10d}{removed:10d}{speed:12.5f}{energy:10.5f}")

    first, last = legs[0].observed[0][0], legs[0].final.count
    print(f"\nGradients at t = {SNAPSHOTS[0]}, through {legs[0].steps} steps that split {first} segments into {last}\n")
    print(f"{'':32}{'reverse mode':>15}{'finite difference':>19}{'relative gap':>14}")
    for i, quantity in enumerate(("ring speed", "energy")):
        for j, parameter in enumerate(PARAMETERS):
            exact, estimate = gradients[i, j], differences[i, j]
            label = f"d({quantity})/d({parameter})"
            print(f"{label:32}{exact:15.8f}{estimate:19.8f}{abs(estimate / exact - 1):14.1e}")


def draw(legs: list[jv.Result], path: Path) -> None:
    figure = plt.figure(figsize=(12, 6), layout="constrained")
    above, below = np.ravel(np.array(figure.subfigures(2, 1, height_ratios=(5, 4))))
    pictures = above.subplots(1, len(legs), subplot_kw={"projection": "3d"})
    for time, leg, axes in zip(SNAPSHOTS, legs, pictures, strict=True):
        center, half = np.asarray(jv.centroid(leg.final)), np.array([0.27, 0.27, 0.2])
        bounds = (center - half, center + half)
        jv.plot.state(leg.final, axes, color="stretch", color_range=(1, 40), bounds=bounds, colorbar=leg is legs[-1])
        axes.set_title(f"t = {time:.2f}")

    times = np.concatenate([start + np.asarray(leg.times) for start, leg in zip((0, *SNAPSHOTS), legs, strict=False)])
    counts, values = (np.concatenate([leg.observed[k] for leg in legs]) for k in (0, 1))
    for axes, curve, label in zip(
        below.subplots(1, 2), (counts, values[:, 0]), ("segments N", "ring speed U"), strict=True
    ):
        axes.plot(times, curve)
        axes.set(xlabel="time t", ylabel=label, xlim=(0, SNAPSHOTS[-1]), ylim=(min(0, curve.min()), 1.1 * curve.max()))
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)
    plt.close(figure)
