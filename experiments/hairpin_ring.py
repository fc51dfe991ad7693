"""The perturbed ring with hairpin removal: figures 7 to 10 of Chorin (1990), and what they are sensitive to.

The time steps are the paper's own. They are coarse, so a ResolutionWarning is to be expected.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common.series import crossing_times, smoothed_rate
from common.study import Study, first
from tqdm.auto import tqdm

import jaxvortex as jv

study = Study(__file__, __doc__)
RESOLUTION, END, LIMIT = 0.05, 0.4, 800  # The paper's h = τ = p, its last time, and its largest N.
ALPHAS = (0, 0.075) if study.quick else (0, 0.025, 0.05, 0.075, 0.15)
# The paper says neither where the outer filaments lie nor which way the node is displaced, and its σ may be a diameter.
STATED = {"core_radius": 0.05, "angle": 0.0, "perturbation": (0, 0, 0.01)}
CASES = {
    "as stated": {},
    "σ halved": {"core_radius": 0.025},
    "filaments side by side": {"angle": np.pi / 2},
    "node displaced outwards": {"perturbation": (0.01, 0, 0)},
    "node displaced backwards": {"perturbation": (0, 0, -0.01)},
}
# The runs are chaotic. So each case is repeated, with α = 0.075 and a small random change to the node's displacement.
NUDGES = 1e-4 * np.random.default_rng(0).normal(size=(2 if study.quick else 12, 3))
TIMES = np.linspace(0.02, END, 77)
flow = jv.Flow(jv.cores.Chorin())


def measure(ring: jv.Segments) -> dict:
    """The paper's radius A is measured from the initial axis, and not from the line through the centroid."""
    center, strength = ring.as_sources()
    weight = ring.active * jnp.linalg.norm(strength, axis=1)
    return {
        "state": ring,
        "height": jv.centroid(ring)[2],
        "radius": jnp.sqrt(jnp.average((center[:, :2] ** 2).sum(axis=1), weights=weight)),
        "ring_speed": jv.ring_speed(ring, flow),
        "energy": jv.energy(ring, flow),
    }


def run(case: str, alpha: float, nudge: np.ndarray | float = 0) -> dict:
    """Without removal the buffer fills before the end, as it did for the paper."""
    options = STATED | CASES[case]
    options["perturbation"] = np.add(options["perturbation"], nudge)
    ring = jv.ring_bundle(0.18, 1, 24, spread=0.05, capacity=1024 if study.quick else 3000, **options)
    removal = jv.RemoveHairpins(alpha, RESOLUTION, reference_radius=options["core_radius"])
    operators, control = [jv.ConserveVolume(), jv.Split(RESOLUTION), removal], jv.MaxDisplacement(RESOLUTION)
    result = jv.simulate(
        ring, flow, dt=control, steps=400, until=END, operators=operators, observe=measure, throw=False
    )
    taken = slice(result.steps + 1)
    history = {name: np.asarray(result.observed[name])[taken] for name in ("height", "radius", "ring_speed", "energy")}
    history |= {"times": np.asarray(result.times)[taken], "count": np.asarray(result.observed["state"].count)[taken]}
    history["speed"] = smoothed_rate(history["times"], history["height"], window=5)[1]
    history["work"] = np.cumsum([0, *(4 * history["count"][:-1].astype(float) ** 2)])
    return history | {"result": result}


cases = list(CASES)[: 2 if study.quick else None]
runs = {key: run(*key) for key in tqdm([(case, alpha) for case in cases for alpha in ALPHAS], "rings")}

numbers = {case: {} for case in cases}
for (case, alpha), h in runs.items():
    result, without = h["result"], runs[case, 0]
    early = h["speed"][h["times"][1:] <= 0.1]
    numbers[case][f"alpha = {alpha}"] = {
        "last time, steps, segments": [result.time, result.steps, result.final.count],
        f"time when N passes {LIMIT}": first(crossing_times(h["times"], h["count"], LIMIT + 0.5)),
        "least and most speed up to t = 0.1": [early.min(), early.max()],
        "speed at t = 0.2, least speed, last speed": [
            np.interp(0.2, h["times"][1:], h["speed"]),
            h["speed"].min(),
            h["speed"][-1],
        ],
        "first, largest and last energy": [h["energy"][0], h["energy"].max(), h["energy"][-1]],
        "hairpins removed, length lost": [result.tallies["hairpins_removed"], result.tallies["length_lost"]],
        f"work saved by the time when N would pass {LIMIT}, and fill the buffer": [
            np.interp(t, without["times"], without["work"]) / np.interp(t, h["times"], h["work"])
            for t in (np.interp(LIMIT, np.maximum.accumulate(without["count"]), without["times"]), without["times"][-1])
        ],
    }

figure, axes = plt.subplots(1, len(cases), figsize=(3 * len(cases), 3.3), sharey=True)
for ax, case in zip(axes, tqdm(cases, "ensembles"), strict=True):
    members = [run(case, 0.075, nudge) for nudge in NUDGES]
    speeds = np.array([np.interp(TIMES, h["times"][1:], h["speed"]) for h in members])
    at_instants = np.array([np.interp(TIMES, h["times"], h["ring_speed"]) for h in members])
    widening, travel = (np.array([h[name][-1] - h[name][0] for h in members]) for name in ("radius", "height"))
    found = {
        "dA/dx from end to end": widening / travel,
        "speed at t = 0.2": [np.interp(0.2, TIMES, speed) for speed in speeds],
        "least speed": speeds.min(axis=1),
        "time of the least speed": TIMES[speeds.argmin(axis=1)],
        "last speed": speeds[:, -1],
        "last jv.ring_speed": at_instants[:, -1],
    }
    numbers[case][f"ensemble of {len(NUDGES)}, mean and standard error"] = {
        name: [np.mean(values), np.std(values, ddof=1) / np.sqrt(len(NUDGES))] for name, values in found.items()
    }
    ax.fill_between(TIMES, speeds.min(axis=0), speeds.max(axis=0), alpha=0.25, label="range of the paper's U")
    ax.plot(TIMES, speeds.mean(axis=0), label="mean of the paper's U")
    ax.plot(TIMES, at_instants.mean(axis=0), "k--", linewidth=1, label="mean of jv.ring_speed")
    ax.set(title=case, xlabel="time", ylim=(-0.3, 1.7))
axes[0].set_ylabel("ring speed")
axes[0].legend(loc="lower left")
study.save(figure, "ensemble")

figure, axes = plt.subplots(2, 3, figsize=(13, 6.5), sharex=True)
for alpha in ALPHAS:
    h = runs["as stated", alpha]
    curves = h["count"], np.diff(h["times"])[:-1], h["speed"], h["radius"], h["energy"], h["work"][1:]
    starts = 0, 1, 1, 0, 0, 1
    for ax, curve, start in zip(axes.flat, curves, starts, strict=True):
        ax.plot(h["times"][start : start + len(curve)], curve, label=f"α = {alpha}")
labels = (
    "segments N",
    "time step Δt",
    "ring speed U, mean of five steps",
    "ring radius A, from the initial axis",
    "energy",
    "pairs summed so far",
)
for ax, title, label in zip(axes.flat, ("Fig. 7", "Fig. 8", "Fig. 9", "", "", ""), labels, strict=True):
    ax.set(title=title, xlabel="time", ylabel=label)
axes[0, 0].set_ylim(0, 1.25 * LIMIT)
axes[0, 0].legend()
axes[0, 1].set_yscale("log")
axes[0, 2].set_ylim(0, 2)
axes[1, 1].set_ylim(0, 0.32)
axes[1, 2].set_yscale("log")
study.save(figure, "histories")

figure, axes = plt.subplots(2, len(cases), figsize=(3 * len(cases), 5.5), sharex=True, sharey="row")
for column, case in zip(axes.T, cases, strict=True):
    for alpha in ALPHAS:
        h = runs[case, alpha]
        column[0].plot(h["times"], h["count"], label=f"α = {alpha}")
        column[1].plot(h["times"][1:], h["speed"])
    column[0].set(title=case, ylim=(0, 1.25 * LIMIT))
    column[1].set(xlabel="time", ylim=(-0.5, 2))
axes[0, 0].set_ylabel("segments N")
axes[1, 0].set_ylabel("ring speed U")
axes[0, 0].legend()
study.save(figure, "sensitivity")

figure, axes = plt.subplots(2, 4, figsize=(13, 6.2))
for row, case in zip(axes, cases, strict=False):
    h = runs[case, 0.075]
    for ax, time in zip(row, (0.11, 0.16, 0.21, END), strict=True):
        step = np.abs(h["times"] - time).argmin()
        options = {"color_range": (1, 40), "bounds": ([-0.33] * 3, [0.33] * 3), "colorbar": time == END}
        jv.plot.state(h["result"].observed["state"].frame(step), ax, view="plan", color="stretch", **options)
        ax.set_title(f"Fig. 10: {case}, t = {h['times'][step]:.2f}")
study.save(figure, "pictures")
if not study.quick:
    shown = runs["as stated", 0.075]["result"]
    jv.plot.animate(shown.observed["state"], study.path("_ring.gif"), times=shown.times, color="stretch", fps=6)
study.report(numbers)
