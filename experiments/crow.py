"""Crow's instability of a pair of trailing vortices: its growth rate, and a run towards the ground until they link."""

import matplotlib.pyplot as plt
import numpy as np
from common.rendering import rendered, trimmed, tubes
from common.stability_theory import crow_growth
from common.study import Study, first

import jaxvortex as jv

study = Study(__file__, __doc__)
WAVELENGTHS = (6.0, 20.0) if study.quick else (6.0, 6.5, 7.0, 8.0, 8.6, *np.arange(10.0, 21.0))
HEIGHTS = (4.0,) if study.quick else (4.0, 3.0, 2.0)

# --- The calculation. The spacing b and the circulation Γ are 1. ---
CORE, NODES, FASTEST, AMPLITUDE, TIMES = 0.0985, 24, 8.6, 0.05, np.linspace(0, 17, 69)


def crow_mode(wavelength: float) -> tuple[float, jv.Segments]:
    line = np.outer(np.arange(NODES) / NODES, (wavelength, 0, 0))
    lines = [jv.filament(np.add(line, (0, side / 2, 0)), side, CORE, period=(wavelength, 0, 0)) for side in (-1, 1)]
    modes = jv.stability(jv.join(*lines), jv.Flow(jv.cores.Thin(), domain=jv.Periodic((wavelength, np.inf, np.inf))))
    # In a long period a harmonic grows faster, so take the first mode that has a single wave.
    waves = [modes.perturbed(k, AMPLITUDE) for k in range(8)]
    k = [np.abs(np.fft.rfft(wave.nodes[:NODES, 2])).argmax() for wave in waves].index(1)
    return modes.eigenvalues[k].real, waves[k]


def descent(pair: jv.Segments, height: float) -> tuple:
    flow = jv.Flow(jv.cores.Thin(), domain=jv.Periodic((FASTEST, np.inf, np.inf), within=jv.Wall()))
    start = jv.join(pair.with_nodes(np.add(pair.nodes, (0, 0, height))), capacity=3 * NODES)
    operators = [jv.Reconnect(2 * CORE), jv.Refine(2.5 * CORE)]  # They link where their cores touch.

    def observe(state: jv.Segments) -> tuple:
        return state, jv.closest_approach(state, flow).gap, jv.loop_count(state)

    options = {"operators": operators, "observe": observe, "observe_at": TIMES}
    return jv.simulate(start, flow, dt=jv.Adaptive(1e-5), steps=2000, **options).observed


growth = np.array([crow_mode(wavelength)[0] for wavelength in WAVELENGTHS])
rate, pair = crow_mode(FASTEST)
runs = {height: descent(pair, height) for height in HEIGHTS}
# --- The comparison with theory, and the figure. ---

UNIT = 2 * np.pi
"""The time in which the pair descends by its spacing, 2πb²/Γ."""
theory = np.array([crow_growth(wavelength, CORE) for wavelength in WAVELENGTHS])
errors = UNIT * growth / theory - 1
linking = {height: first(TIMES[np.asarray(loops) != 2]) for height, (_, _, loops) in runs.items()}


def scene(state: jv.Segments) -> list:
    """Two periods of the pair, above their shadows on a ruled ground."""
    base, top = np.asarray(state.base[: state.count]), np.asarray(state.top[: state.count])
    wrap = np.outer((base[:, 0] + top[:, 0]) / 2 // FASTEST, (FASTEST, 0, 0))
    base, top = (np.concatenate([ends - wrap + (k * FASTEST, 0, 0) for k in (0, 1)]) for ends in (base, top))
    along = [((0, y, 0), (2 * FASTEST, y, 0)) for y in np.linspace(-2, 2, 5)]
    across = [((x, -2, 0), (x, 2, 0)) for x in np.linspace(0, 2 * FASTEST, 17)]
    ground = tubes(*np.transpose(along + across, (1, 0, 2)), 0.02, "0.85")
    return [ground, tubes(base * (1, 1, 0), top * (1, 1, 0), 0.04, "0.6"), tubes(base, top, CORE, "C0")]


plt.rcParams["font.size"] = 12
figure, axes = plt.subplot_mosaic("aabbcc;dddeee", figsize=(14, 6.8), height_ratios=[1, 1.45])
states, gaps, _ = runs[HEIGHTS[0]]
for name, time in zip("abc", (8.0, 15.0, 17.0), strict=True):
    picture = rendered(scene(states.frame(int(np.searchsorted(TIMES, time)))), 17, -42, 60 if study.quick else 480)
    axes[name].imshow(trimmed(picture))
    axes[name].set_title(f"t = {time / UNIT:.2f}")
    axes[name].set_anchor("N")
    axes[name].set_axis_off()
fine = np.linspace(5, 20.5, 400)
axes["d"].plot(fine, [crow_growth(wavelength, CORE) for wavelength in fine], "k", linewidth=1, label="Crow's theory")
axes["d"].plot(WAVELENGTHS, UNIT * growth, "o", label=f"jv.stability, within {np.abs(errors).max():.2%}")
axes["d"].set(xlabel="wavelength / b", ylabel="growth rate × 2πb²/Γ", ylim=(0, 0.9), title=f"A core of {CORE} b")
axes["d"].legend(loc="lower center")
linear = 1 - (1 - gaps[0]) * np.exp(rate * TIMES)
axes["e"].plot(TIMES / UNIT, linear, "k", linewidth=1, label="the linear mode, with no ground")
for k, (height, (_, gap, _)) in enumerate(runs.items()):
    is_apart = ~(linking[height] <= TIMES)
    axes["e"].plot(TIMES[is_apart] / UNIT, gap[is_apart], f"C{k}", linewidth=2, label=f"from a height of {height:g} b")
    if not is_apart.all():
        end = TIMES[is_apart][-1] / UNIT, gap[is_apart][-1]
        axes["e"].plot(*end, f"C{k}*", markersize=14)
        axes["e"].annotate("they link", end, xytext=(-12, -14), textcoords="offset points", ha="right", color=f"C{k}")
axes["e"].set(xlabel="time t, in 2πb²/Γ", ylabel="least gap / b", ylim=(0, 1.6), title="The ground parts a lower pair")
axes["e"].legend(loc="lower left")
study.save(figure, "figure")
study.report(
    {"wavelength": WAVELENGTHS, "growth rate": UNIT * growth, "Crow's": theory, "relative error": errors}
    | {"largest relative error": np.abs(errors).max()}
    | {
        f"from a height of {height:g}": {"linked by the time": linking[height] / UNIT, "least gap": gap.min()}
        for height, (_, gap, _) in runs.items()
    }
)
