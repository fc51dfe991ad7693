"""A kinked vortex in a periodic box: tables 1 to 3 and figures 2 to 9 of Chorin (1982), and an ensemble beyond.

The time steps are the paper's own. They are coarse, so a ResolutionWarning is to be expected.
"""

import time
from collections.abc import Callable

import jax
import matplotlib.pyplot as plt
import numpy as np
from common.kinked_vortex import FIRST_STEP, box, kinked_vortex, moments_before_splitting, sample_points
from common.series import power_law_exponent
from common.study import Study
from tqdm.auto import tqdm

import jaxvortex as jv

study = Study(__file__, __doc__, segments=(int, "instead, carry the paper's run to so many, such as 200000"))
PAPER = {"K": 0.03, "h": 0.1, "a_min": 0.1, "a_max": 0.3}
VARIED = {"K": (0.075, 0.05, 0.02), "h": (0.075, 0.05), "a_max": (0.2, 0.4, 0.5), "a_min": (0.075, 0.05)}
INTEGRATORS = {"Euler": jv.Euler(), "RK4": jv.RK4()}
DIMENSIONS = np.linspace(1, 4, 31)
MEMBERS, CAPACITIES, NOISE = (2, [400], 0.005) if study.quick else (6, [1000, 21_500], 0.005)
started, numbers = time.perf_counter(), {}


def advance(vortex: jv.Segments, method: str, steps: int, observe: Callable, p: dict = PAPER) -> jv.Result:
    """A full buffer is one of the two expected ends of a run."""
    options = {"integrator": INTEGRATORS[method], "operators": [jv.Split(p["h"])], "observe": observe, "throw": False}
    return jv.simulate(vortex, box(p["a_max"]), dt=jv.MaxDisplacement(p["K"]), steps=steps, **options)


def run(method: str, **changes: float) -> jv.Result:
    """The paper's steps 1 to 80. Row n − 1 of the result is its step n."""
    p = PAPER | changes
    start = kinked_vortex(4096, p["a_min"])
    return advance(jv.Split(p["h"])(start) if p["h"] < PAPER["h"] else start, method, 79, everything, p)


def stretching(vortex: jv.Segments) -> dict:
    sums = jv.hausdorff_sums(vortex, DIMENSIONS, epsilon=0.1)
    return {
        "count": vortex.count,
        "norms": jv.vorticity_norms(vortex),
        "log s": jv.stretch_moments(vortex),
        "sums": sums,
    }


def everything(vortex: jv.Segments) -> dict:
    radius = jv.entrainment_radius(vortex)
    core = jv.sample_points((0.5 - radius, 0.5 - radius, 0), (0.5 + radius, 0.5 + radius, 1), 15)
    return stretching(vortex) | {
        "state": vortex,
        "radius": radius,
        "volume": jv.material_volume(vortex),
        "in the box": {n: jv.mean_square_velocity(vortex, box(), sample_points(n)) for n in (5, 9)},
        "in the core": jv.mean_square_velocity(vortex, box(), core),
        "du/dx": jv.moments(jv.velocity_gradient(vortex, box(), core)[:, 0, 0]),
    }


def grown_dimension(history: dict) -> tuple[np.ndarray, list[float]]:
    """Steps, and D* at each from the trend over the last tenfold growth in the number of segments."""
    count = history["count"]
    (grown,), starts = np.nonzero(count >= 300), np.searchsorted(count, count / 10)
    return grown, [jv.hausdorff_dimension(DIMENSIONS, history["sums"][starts[j] : j + 1]) for j in grown]


def carry_on(goal: int) -> None:
    """The paper's run, summed by cells, until it outgrows a tenth more than the goal. Run it again to resume it."""
    study.name += "_large"
    result = jv.run(
        kinked_vortex(min(2**15, goal)),
        jv.Flow(box().core, domain=box().domain, summation=jv.Cells()),
        dt=jv.MaxDisplacement(PAPER["K"]),
        steps=1000,
        integrator=jv.Euler(),
        operators=[jv.Split(PAPER["h"])],
        observe=stretching,
        max_capacity=int(1.1 * goal),
        checkpoint=study.path(".h5"),
        throw=False,
    )
    history = jax.device_get(result.observed | {"time": result.times + FIRST_STEP})
    (grown, dimension), log_s = grown_dimension(history), history["log s"]
    curves = {
        "D*": np.array(dimension),
        **{f"{name} of ln s": getattr(log_s, name)[grown] for name in log_s._fields[1:]},
    }

    figure, axes = plt.subplots(1, 4, figsize=(14, 3.2))
    for ax, (label, curve), claim in zip(axes, curves.items(), (2.5, np.nan, 0, 3), strict=True):
        ax.semilogx(history["count"][grown], curve)
        ax.axhline(claim, color="k", linestyle="--")
        ax.set(xlabel="segments", ylabel=label)
    study.save(figure, "statistics")
    shown = np.append(np.searchsorted(history["count"][grown], [goal / 100, goal / 10]), -1)
    table = {"step": grown + 1, "time": history["time"][grown], "segments": history["count"][grown]} | curves
    study.report({name: values[shown] for name, values in table.items()} | {"seconds": time.perf_counter() - started})


if study.options["segments"] is not None:
    carry_on(max(study.options["segments"], 1000))
    raise SystemExit

# The paper's own run, and the same with RK4.
methods = list(INTEGRATORS)[: 1 if study.quick else 2]
runs = {method: run(method) for method in tqdm(methods, "the paper's run")}
distances, cube = np.geomspace(0.01, 0.2, 13), jv.sample_points((0, 0, 0), (1, 1, 1), 20)
structure = {
    method: jv.structure_function(r.observed["state"].frame(39), box(), cube, distances) for method, r in runs.items()
}
for method, result in runs.items():
    times, seen = np.asarray(result.times) + FIRST_STEP, result.observed
    last, tabled = seen["state"].frame(39), np.array([1, *range(5, 41, 5)]) - 1
    coarse = run(method, K=0.1).observed["in the box"][9].sum(1)
    table_3 = [moments_before_splitting(seen["state"].frame(row - 1), INTEGRATORS[method]) for row in tabled[1:]]
    numbers[method] = {
        "time at steps 10, 20, 30, 40": times[9:40:10],
        "time step at step 40": times[39] - times[38],
        "segments at steps 40 and 80": [seen["count"][39], seen["count"][79]],
        "growth of the L1 norm by step 40": seen["norms"].l1[39] / seen["norms"].l1[0],
        "least and most stretch at step 40": [last.stretch[: last.count].min(), last.stretch.max()],
        "entrainment radius at steps 1 and 40": [seen["radius"][0], seen["radius"][39]],
        "largest change of volume": np.ptp(seen["volume"]),
        "largest share of w^2 in the box": (seen["in the box"][9][:40, 2] / seen["in the box"][9][:40].sum(1)).max(),
        "table 1, mean u^2 at steps 1, 5, ... 30": {
            f"{n}^3": u[tabled[:7]].sum(1) for n, u in seen["in the box"].items()
        },
        "table 2, K = 0.1, at steps 1, 5, 10, 12, 14, 16": coarse[np.array([1, 5, 10, 12, 14, 16]) - 1],
        "table 3, at steps 5, 10, ... 40": {m: [getattr(row, m) for row in table_3] for m in ("skewness", "flatness")},
        "skewness and flatness of log s at step 80": [seen["log s"].skewness[79], seen["log s"].flatness[79]],
        "S(3) at step 40 over its start": seen["sums"][39, 20] / seen["sums"][0, 20],
        "D* over steps 20 to 40": jv.hausdorff_dimension(DIMENSIONS, seen["sums"][19:40]),
        "structure exponent for r in 0.01 to 0.045, and to 0.2": [
            power_law_exponent(distances[part], structure[method][part]) for part in (slice(7), slice(6, None))
        ],
    }

figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), sharex=True, sharey=True)
portraits = numbers["Euler, L2 where L1 reaches 8"] = {}
for ax, (name, values) in zip(axes, tqdm(VARIED.items(), "parameters"), strict=True):
    for value in (PAPER[name], *values[: 1 if study.quick else None]):
        l1, l2 = run("Euler", **{name: value}).observed["norms"]
        portraits[f"{name} = {value}"] = np.interp(8, l1, l2, right=np.nan)
        ax.plot(l1, l2, label=f"{name} = {value}", color="k" if value == PAPER[name] else None)
    ax.set(title=f"Fig. 2: varying {name}", xlabel="L₁ norm", xlim=(0, 16), ylim=(0, 30))
    ax.legend()
axes[0].set_ylabel("L₂ norm")
study.save(figure, "parameters")

times, seen = np.asarray(runs["Euler"].times) + FIRST_STEP, runs["Euler"].observed
figure, axes = plt.subplots(1, 4, figsize=(13, 4.5), subplot_kw={"projection": "3d"})
for ax, step in zip(axes, (10, 20, 30, 40), strict=True):
    options = {"color_range": (1, 100), "bounds": ((0.2, 0.2, 0), (0.8, 0.8, 1.1)), "colorbar": step == 40}
    jv.plot.state(seen["state"].frame(step - 1), ax, color="stretch", **options)
    ax.set_title(f"Fig. 4: step {step}, t = {times[step - 1]:.2f}")
study.save(figure, "evolution")

figure, axes = plt.subplots(2, 4, figsize=(15, 6.6))
(growth, detail, other_detail, sums), (histogram, components, derivative, differences) = axes
for method, result in runs.items():
    growth.plot(result.times[:40] + FIRST_STEP, result.observed["norms"].l1[:40], ".-", label=method)
    differences.loglog(distances, structure[method], ".-", label=method)
growth.set(title="Fig. 3: 40 steps", xlabel="time", ylabel="L₁ norm")
differences.set(title="Structure function, step 40", xlabel="r", ylabel="mean |u(x + r) − u(x)|²")
vortex = seen["state"].frame(27)
focus = np.asarray(vortex.base[vortex.stretch.argmax()])
for ax, view in ((detail, "elevation"), (other_detail, "side")):
    jv.plot.state(
        vortex,
        ax,
        view=view,
        color="stretch",
        color_range=(1, 30),
        bounds=(focus - 0.25, focus + 0.25),
        colorbar=view == "side",
    )
    ax.set_title(f"Fig. 5: step 28, {view}")
for i in (10, 13, 15, 17, 20):
    sums.semilogy(times[:40], seen["sums"][:40, i], label=f"D = {DIMENSIONS[i]:.1f}")
sums.set(title="Fig. 6: ε = 0.1", xlabel="time", ylabel="S(D)")
vortex, x = seen["state"].frame(39), np.linspace(-3.5, 3.5, 100)
standard = (np.log(vortex.stretch[: vortex.count]) - seen["log s"].mean[39]) / seen["log s"].deviation[39]
histogram.hist(standard, np.linspace(-3.5, 3.5, 15), density=True, label="computed")
histogram.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "k", label="normal")
histogram.set(title="Fig. 7: step 40", xlabel="ln s, standardised", ylabel="density")
components.plot(times[:40], seen["in the core"][:40], label=["u²", "v²", "w²"])
components.set(title="Fig. 8: central region", xlabel="time", ylabel="mean square")
for name in ("skewness", "flatness"):
    derivative.plot(times[:40], getattr(seen["du/dx"], name)[:40], label=name)
derivative.set_yscale("symlog", linthresh=3)
derivative.set(title="Fig. 9: central region", xlabel="time", ylabel="moments of ∂u/∂x")
for ax in (growth, sums, histogram, components, derivative, differences):
    ax.legend()
study.save(figure, "statistics")
numbers["seconds for the paper's runs"] = time.perf_counter() - started


def ensemble(method: str) -> list[dict]:
    """Each member's history. Its nodes are displaced at random, and it runs until the last of the buffers is full."""
    noise = NOISE * jax.random.normal(jax.random.key(0), (MEMBERS, 14, 3))
    vortices = jax.vmap(lambda x: kinked_vortex(CAPACITIES[0], noise=x))(noise)
    stages, elapsed = [], np.full((MEMBERS, 1), FIRST_STEP)
    for capacity in tqdm(CAPACITIES, f"{method} ensemble"):
        result = jax.vmap(lambda v, size=capacity: advance(v.resize(size), method, 1500, stretching))(vortices)
        stages.append(jax.device_get(result.observed | {"time": elapsed + result.times}))
        vortices, elapsed = result.final, elapsed + result.time[:, None]
    joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *stages)
    distinct = np.diff(joined["time"], prepend=-1) > 0
    return [jax.tree.map(lambda x, i=i: x[i, distinct[i]], joined) for i in range(MEMBERS)]


# Beyond the paper.
figure, axes = plt.subplots(1, 4, figsize=(14, 3.4))
for method, color in zip(methods, ("C0", "C1"), strict=False):
    histories, members = ensemble(method), []
    for seen in histories:
        count, log_s = seen["count"], seen["log s"]
        grown, dimension = grown_dimension(seen)
        members.append([seen["time"][-1], len(count), dimension[-1], *(moment[-1] for moment in log_s)])
        style = {"color": color, "linewidth": 0.7, "label": method if seen is histories[0] else None}
        axes[0].semilogy(count, **style)
        for ax, curve in zip(axes[1:], (dimension, log_s.skewness[grown], log_s.flatness[grown]), strict=True):
            ax.semilogx(count[grown], curve, **style)
    names = ("time", "steps", "D*", "mean of log s", "deviation of log s", "skewness of log s", "flatness of log s")
    mean, error = np.mean(members, axis=0), np.std(members, axis=0, ddof=1) / np.sqrt(MEMBERS)
    numbers[f"{method} ensemble of {MEMBERS}, mean and standard error"] = {
        "fewest segments": min(seen["count"][-1] for seen in histories),
        **{name: [value, bar] for name, value, bar in zip(names, mean, error, strict=True)},
    }
axes[0].set(xlabel="step", ylabel="segments")
for ax, label, expected in zip(axes[1:], ("D*", "skewness of ln s", "flatness of ln s"), (2.5, 0, 3), strict=True):
    ax.axhline(expected, color="k", linestyle="--", label="the paper's claim")
    ax.set(xlabel="segments", ylabel=label)
axes[1].legend()
axes[0].legend()
study.save(figure, "ensemble")
study.report(numbers)
