"""Two linked rings in a superfluid reconnect. Their gap follows A √(κ |t − t₀|), with a larger A after than before."""

import matplotlib.pyplot as plt
import numpy as np
from common.rendering import rendered, tubes
from common.study import Study

import jaxvortex as jv

study = Study(__file__, __doc__)
NODES, END, WINDOW = ((24,), 0.65, 0.06) if study.quick else ((96, 192), 0.56, 0.02)
"""The rings have a unit radius and a unit circulation κ. The law is local, and is fitted within `WINDOW` of t₀."""
flow = jv.Flow(jv.cores.Thin())


def watched(state: jv.Segments) -> tuple:
    return jv.closest_approach(state).gap, jv.loop_count(state), state


figure, (*pictures, law) = plt.subplots(1, 3, figsize=(14, 4.4), width_ratios=[1, 1, 1.5])
numbers = {}
for k, nodes in enumerate(NODES):
    spacing, places = 2 * np.pi / nodes, {(-0.5, 0, 0): (0, 0, 1), (0.5, 0, 0): (0, -1, 0)}
    rings = [jv.segment_ring(1.0, 1.0, nodes, core_radius=1e-8, center=c, normal=n) for c, n in places.items()]
    operators = [jv.Reconnect(spacing / 2), jv.Refine(0.75 * spacing)]
    options = {"dt": jv.KelvinStep(0.4, spacing / 2), "operators": operators, "save_every": (nodes // 96) ** 2 or 1}
    result = jv.run(jv.join(*rings, capacity=3 * nodes), flow, until=END, steps=10**5, observe=watched, **options)
    (gap, loops, states), times = result.observed, np.asarray(result.times)
    gap, event = np.asarray(gap), int(np.argmax(np.asarray(loops) != 2))
    since, found = times - times[event], {"t₀": times[event]}
    for side, sign in {"before": -1, "after": 1}.items():
        near = (sign * since > 0) & (sign * since < WINDOW) & np.isfinite(gap)
        slope, offset = np.polyfit(np.abs(since[near]), gap[near] ** 2, 1)
        found[f"A {side}"] = np.sqrt(np.abs(slope))
        found[f"R² {side}"] = np.corrcoef(since[near], gap[near] ** 2)[0, 1] ** 2
        law.plot(since[near], slope * np.abs(since[near]) + offset, "k", linewidth=0.7, zorder=3)
    law.plot(since, gap**2, f"C{k}.", label=f"{nodes} nodes: A = {found['A before']:.2f}, then {found['A after']:.2f}")
    numbers[f"{nodes} nodes"] = found
law.set(xlabel="κ (t − t₀)", ylabel="square of the gap", xlim=(-2.5 * WINDOW, 1.5 * WINDOW), ylim=(0, 6 * WINDOW))
law.legend(title="The lines are the fits")
for axes, offset in zip(pictures, (-0.02, 0.02), strict=True):
    state = states.frame(int(np.abs(since - offset).argmin()))
    labels = np.asarray(jv.loop_labels(state))[: state.count]
    loops = tubes(state.base[: state.count], state.top[: state.count], 0.035, [f"C{label}" for label in labels])
    axes.imshow(rendered([loops], 25, -70, 60 if study.quick else 380))
    axes.set_title(f"κ (t − t₀) = {offset}")
    axes.set_axis_off()
study.save(figure, "figure")
study.report(numbers)
