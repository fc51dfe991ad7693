"""Superfluid helium at 1.9 K in a counterflow: the density of line L levels off, and √L grows as the speed does."""

import time

import matplotlib.pyplot as plt
import numpy as np
from common.study import Study

import jaxvortex as jv

study = Study(__file__, __doc__)
KAPPA, CORE, BOX, ALPHA, ALPHA_PRIME = 9.97e-4, 1e-8, 0.1, 0.206, 0.00834
"""In centimetres and seconds. The friction is that at 1.9 K in the table of measurements that comes with SuperVFM."""
ROUGH_SLOPE = 140
"""A guess at √L / v, in s/cm². It only sets how long each counterflow lasts."""
SPACING, SPEEDS, EDDIES = (3e-3, (0.2, 0.25), 0.1) if study.quick else (1.6e-3, (0.3, 0.4, 0.5, 0.6), 8)
"""The least length of a segment; the counterflows; and how long each lasts, in units of 1/κL."""
operators = [jv.Reconnect(SPACING), jv.Refine(SPACING), jv.RemoveSmallLoops(5 * SPACING)]


def flow_at(speed: float) -> jv.Flow:
    box, summation = jv.Periodic(BOX, images="all"), jv.ParticleMesh(1e-2)
    if study.quick:  # The nearest image alone compiles far sooner.
        box, summation = jv.Periodic(BOX, images="nearest"), jv.Direct()
    friction = jv.Friction(ALPHA, ALPHA_PRIME, (0, 0, speed))
    return jv.Flow(jv.cores.Thin(0.5), domain=box, friction=friction, gauss_points=2, summation=summation)


def density(state: jv.Segments) -> float:
    return jv.length(state, flow_at(0.0)) / BOX**3


random, radius = np.random.default_rng(0), np.float32(BOX / 4)
placed = [{"center": BOX * random.random(3), "normal": random.normal(size=3)} for _ in range(8)]
rings = [jv.segment_ring(radius, KAPPA, int(4 * radius / SPACING), core_radius=CORE, **place) for place in placed]
state, began = jv.join(*rings, capacity=1024 if study.quick else 4096), time.perf_counter()

figure = plt.figure(figsize=(14, 4.4))
history, law = figure.add_subplot(1, 3, 1), figure.add_subplot(1, 3, 2)
elapsed, means, numbers = 0.0, [], {}
for k, speed in enumerate(SPEEDS):  # Each goes on from the tangle of the one before.
    duration = EDDIES / (KAPPA * (ROUGH_SLOPE * speed) ** 2)
    # Twice the substeps that a smooth line needs, since the segments at a fresh cusp shrink within a step.
    options = {"dt": jv.KelvinStep(2.0), "integrator": jv.Substeps(8), "until": duration, "steps": 10**6}
    result = jv.run(state, flow_at(speed), **options, operators=operators, observe=density, save_every=5)
    times, found, state = np.asarray(result.times), np.asarray(result.observed), result.final
    history.plot(elapsed + times, found, f"C{k}", label=f"{speed} cm/s")
    late = found[times > 0.4 * duration]
    means.append((np.sqrt(late).mean(), np.sqrt(late).std()))
    elapsed += duration
    numbers[f"{speed} cm/s"] = {
        "√L over the last 60%: mean and deviation": means[-1],
        "L in the later half of that, over L in the earlier": late[len(late) // 2 :].mean()
        / late[: len(late) // 2].mean(),
        "steps, nodes and reconnections": [result.steps, state.count, result.tallies["reconnections"]],
    }
history.set(xlabel="time, in s", ylabel="L, in cm⁻²", ylim=0)
history.legend()

(slope, offset), line = np.polyfit(SPEEDS, np.array(means)[:, 0], 1), np.array([0, 1.1 * max(SPEEDS)])
law.errorbar(SPEEDS, *np.transpose(means), fmt="ko", label="mean and deviation over time")
law.plot(line, slope * line + offset, "k", linewidth=1, label=f"straight line, of slope {slope:.0f} s/cm²")
law.set(xlabel="counterflow, in cm/s", ylabel="√L, in cm⁻¹", xlim=0, ylim=0)
law.legend()
shift = BOX * np.floor(state.base / BOX)
in_the_box = state.replace(base=state.base - shift, top=state.top - shift)
jv.plot.state(in_the_box, figure.add_subplot(1, 3, 3, projection="3d"), color=None)
study.save(figure, "figure")
fit = {"γ, and the speed at which the fit reaches zero": [slope, -offset / slope]}
study.report(numbers | fit | {"seconds": time.perf_counter() - began})
