"""Loops shed from a flat plate: figures 1 to 3 of Summers (1991), and the method against Stokes and Blasius.

The time steps are the paper's own. They are coarse, so a ResolutionWarning is to be expected.
"""

import math
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from common.series import power_law_exponent
from common.study import Study
from scipy.integrate import solve_ivp
from scipy.special import erf
from tqdm.auto import tqdm

import jaxvortex as jv

study = Study(__file__, __doc__)
VISCOSITY, STREAM = 1e-3, (1, 0)  # The paper has a unit plate in a unit stream, and gives no viscosity.
STEPS = 12 if study.quick else 120
key, numbers = jax.random.key(0), {}
progress = tqdm(total=4, desc="studies")

# The paper's run. Eq. (2) gives its first polygons ±0.1, ±0.3 and ±0.5, so loops of 0.1 are the fewest that are exact.
# Its layer is "several" deviations of a random step thick: here two.
THIN = 2 * math.sqrt(2 * VISCOSITY * 0.5 / 6)
layer, flow = jv.flat_plate(
    1, STREAM, VISCOSITY, mesh=6, levels=5, loop_strength=0.1, thickness=THIN, capacity=4096, tile_capacity=4096
)
started = time.perf_counter()
result = jv.run(layer, flow, dt=jv.CFL(), steps=STEPS, key=key, observe=lambda state: state)
states, seconds = result.observed, time.perf_counter() - started
created = [states.frame(k).shed(flow, key).tiles.count - states.tiles.count[k] for k in range(4)]
numbers["the paper's run, steps 1 to 4"] = {
    "tiles to cancel the slip, paper": [778, 714, np.nan, 574],
    "tiles to cancel the slip, ours": created,
    "tiles in the layer, paper": [778, np.nan, 1590, 1953],
    "tiles in the layer, ours": states.tiles.count[1:5],
    "segments, paper": [0, 342, 1709, 3687],
    "segments, ours": states.loops.count[1:5],
}
shown = np.linspace(0, STEPS, 7).astype(int)[1:]
numbers["the paper's run, continued"] = {
    "steps": shown,
    "times": result.times[shown],
    "tiles": states.tiles.count[shown],
    "segments": states.loops.count[shown],
    "loops": [jv.loop_count(states.loops.frame(k)) for k in shown],
    "tallies": result.tallies,
    "seconds, compiling included": seconds,
}

figure, axes = plt.subplots(3, 4, figsize=(14, 7.2), height_ratios=(5, 5, 2))
for column, step, name in zip(axes.T, (2, 3, 4, STEPS), ("Fig. 1", "Fig. 2", "Fig. 3", "Later"), strict=True):
    bounds = ([-0.1, -0.1, 0], [1.4, 1.1, 0.1]) if step < STEPS else ([-0.3, -1.7, 0], [5.2, 2.7, 0.4])
    jv.plot.partition(states.frame(step - 1), flow, column[0]).set_title(f"{name}: partition, step {step}")
    for ax, view in zip(column[1:], ("plan", "elevation"), strict=True):
        jv.plot.state(states.frame(step), ax, view=view, color=None, bounds=bounds)
    column[2].set_aspect("auto")
    column[1].set_title(f"{states.loops.count[step]} segments after it, at t = {result.times[step]:.2f}")
study.save(figure, "figures")
figure, (slips, stokes, blasius, growth) = plt.subplots(1, 4, figsize=(15, 4))
growth.semilogy(states.tiles.count, "k--", label="the paper's run")
growth.semilogy(states.loops.count, "k")
progress.update()

# How much of a smooth slip with curved level lines is left: that of a ring above the plate, in an oblique stream.
ring = jv.segment_ring(0.3, 1.0, 200, core_radius=0.05, center=(0.45, 0.55, 0.3))
on_plate = np.pad(np.random.default_rng(0).uniform(0.25, 0.75, (1000, 2)), ((0, 0), (0, 1)))


def slip_left(mesh: int, profile: str) -> float:
    levels = mesh**2 // 2
    options = {"loops": ring, "capacity": 200, "tile_capacity": 2**19 if mesh > 8 else 2**14, "tile_profile": profile}
    layer, flow = jv.flat_plate(
        1, (0.5, 0.2), VISCOSITY, mesh=mesh, levels=levels, loop_strength=0.5 / levels, **options
    )
    before, after = (jv.velocity(state, flow, on_plate) for state in (layer, layer.shed(flow, key)))
    return np.linalg.norm(after) / np.linalg.norm(before)


meshes = (4, 8) if study.quick else (4, 8, 12, 16)
numbers["slip left"] = {"cells a side": meshes}
for profile in ("trapezoid", "tent")[: 1 if study.quick else None]:
    left = [slip_left(mesh, profile) for mesh in meshes]
    numbers["slip left"] |= {profile: left, f"{profile}, order": -power_law_exponent(meshes, left)}
    slips.loglog(meshes, left, "o-", label=profile)
slips.set(title="The slip left by one shedding", xlabel="cells a side", ylabel="r.m.s., over that before")
slips.set_xticks(meshes, labels=meshes)
slips.set_xticks([], minor=True)
progress.update()

# Stokes' first problem holds at the centre until the leading edge makes itself felt there.
MEMBERS, EARLY = 4 if study.quick else 64, (0.02, 0.1)
heights = np.linspace(0, 0.05, 41)
above_center = np.stack([np.full(41, 0.5), np.full(41, 0.5), heights], axis=1)
layer, flow = jv.flat_plate(
    1, STREAM, VISCOSITY, mesh=6, levels=12, loop_strength=0.02, capacity=64, tile_capacity=8192
)


def early_profiles(key: jax.Array) -> jax.Array:
    options = {"observe": lambda state: jv.velocity(state, flow, above_center)[:, 0], "observe_at": EARLY}
    return jv.simulate(layer, flow, dt=0.02, steps=5, key=key, **options).observed


profiles = jax.vmap(early_profiles)(jax.random.split(key, MEMBERS))
numbers["Stokes"] = {}
for t, members in zip(EARLY, profiles.swapaxes(0, 1), strict=True):
    mean, exact = members.mean(axis=0), erf(heights / (2 * math.sqrt(VISCOSITY * t)))
    error = {"largest error": np.abs(mean - exact).max(), "standard error": members.std(axis=0).max() / MEMBERS**0.5}
    numbers["Stokes"][f"t = {t}"] = error
    stokes.plot(exact, heights, "k", linewidth=1)
    stokes.plot(mean, heights, ".", label=f"t = {t}")
stokes.set(title=f"Stokes: the mean of {MEMBERS} runs", xlabel="u / U", ylabel="z")
progress.update()

# Blasius, at mid-plate: averaged over the middle of the span and over the last three quarters of the run.
CASES = {
    "weak loops": {"loop_strength": 0.005},
    "strong loops": {"loop_strength": 0.04},
    "thin layer": {"loop_strength": 0.02, "thickness": THIN},
}
eta = np.linspace(0, 10, 101)
exact = solve_ivp(lambda _, f: [f[1], f[2], -f[0] * f[2] / 2], (0, 10), [0, 0, 0.332057], t_eval=eta, rtol=1e-9).y[1]
probes = np.array([[0.5, y, z] for y in np.linspace(0.3, 0.7, 9) for z in eta * math.sqrt(VISCOSITY * 0.5)])


def sample(state: jv.BoundaryLayer) -> tuple:
    return jv.velocity(state, flow, probes)[:, 0].reshape(-1, len(eta)), state.tiles.count, state.loops.count


blasius.plot(exact, eta, "k", linewidth=1)
for color, (case, options) in enumerate(list(CASES.items())[-1 if study.quick else 0 :]):
    layer, flow = jv.flat_plate(1, STREAM, VISCOSITY, mesh=5, levels=5, capacity=8192, **options)
    started = time.perf_counter()
    result = jv.run(layer, flow, dt=jv.CFL(), steps=STEPS, key=key, observe=sample)
    speeds, tiles, segments = map(np.asarray, result.observed)
    late = speeds[-(3 * STEPS // 4) :]
    mean, thirds = late.mean(axis=(0, 1)), late.reshape(3, -1, len(eta)).mean(axis=1)
    thickness = np.trapezoid(1 - thirds, eta) / np.trapezoid(1 - exact, eta)
    numbers[f"Blasius, {case}"] = {
        "largest error of the profile": np.abs(mean - exact).max(),
        "displacement thickness over Blasius', and its standard error": [thickness.mean(), thickness.std() / 2**0.5],
        "largest r.m.s. fluctuation": late.std(axis=0).mean(axis=0).max(),
        "final time": result.time,
        "tiles": tiles[shown],
        "segments": segments[shown],
        "seconds": time.perf_counter() - started,
    }
    blasius.plot(mean, eta, ".", markersize=4, label=case)
    growth.semilogy(tiles, "--", color=f"C{color}", label=case)
    if case == "thin layer":
        growth.semilogy(segments, color=f"C{color}")
blasius.set(title="Blasius: the mean at mid-plate", xlabel="u / U", ylabel="z √(U / νx)", ylim=(0, 8))
growth.set(title="Tiles (dashed) and segments", xlabel="step", ylabel="number", ylim=(1, 5e4))
for ax in (slips, stokes, blasius, growth):
    ax.legend()
study.save(figure, "profiles")
progress.update()
progress.close()
study.report(numbers)
