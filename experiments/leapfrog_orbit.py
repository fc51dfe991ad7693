"""Two leapfrogging rings: their orbit, the separations at which it is unstable, and a check on Kelvin's waves."""

from functools import cache
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
from common import stability_theory as theory
from common.rendering import rendered, trimmed, tubes
from common.study import Study
from scipy.ndimage import binary_dilation
from scipy.optimize import bisect

import jaxvortex as jv

study = Study(__file__, __doc__)
SEPARATIONS = (0.6,) if study.quick else np.arange(22, 71, 2) / 100

# --- The calculation. The rings start with R = 1 and Γ = 1. ---
CORE, NODES, DT, UNSTABLE, flow = 0.01, 16, 0.01, 1.01, jv.Flow(jv.cores.Thin())


def leapfrog(separation: float) -> dict:
    rings = jv.join(*(jv.segment_ring(1.0, 1.0, NODES, core_radius=CORE, center=(0, 0, z)) for z in (0, separation)))
    tracks = np.asarray(jv.simulate(rings, flow, dt=DT, steps=600, observe=lambda state: state).observed.base)
    excess = tracks[:, 0, 0] - tracks[:, NODES, 0]  # When their radii are equal again, they have changed places.
    step = np.argmax(excess > 0)
    half = DT * np.interp(0, excess[step - 1 : step + 1], (step - 1, step))
    modes = jv.stability(rings, flow, period=half, dt=DT)  # The "gain" is its largest Floquet multiplier.
    return {"rings": rings, "tracks": tracks, "half": half, "modes": modes, "gain": np.exp(modes.eigenvalues[0] * half)}


sweep = {separation: leapfrog(separation) for separation in SEPARATIONS}
brackets = [
    (a, b) for a, b in pairwise(sweep) if (abs(sweep[a]["gain"]) > UNSTABLE) != (abs(sweep[b]["gain"]) > UNSTABLE)
]
edges = [bisect(lambda separation: abs(leapfrog(separation)["gain"]) - UNSTABLE, a, b, xtol=1e-4) for a, b in brackets]

ring = jv.segment_ring(1.0, 1.0, 2 * NODES, core_radius=CORE)
kelvin = jv.stability(ring, flow, period=1.0, dt=DT)  # A ring has its shape again after any period.
if not study.quick:  # Newton's method finds the periods from rough guesses, but is slow to compile.
    orbit = jv.equilibrium(sweep[0.6]["rings"], flow, period=3.0, dt=DT)
    wave = np.outer(np.cos(4 * np.arctan2(ring.nodes[:, 1], ring.nodes[:, 0])), (0, 0, 0.005))
    standing = jv.equilibrium(ring.with_nodes(ring.nodes + wave), flow, period=1.2, dt=DT)
# --- The comparison with theory, and the figure. ---

AZIMUTHAL, WAVES = (1, 2, 3, 4), np.arange(2, 9)


@cache
def gain(separation: float, m: int) -> float:
    return theory.leapfrog_multiplier(separation, CORE, m)


def largest_gain(separation: float) -> float:
    return max(gain(separation, m) for m in AZIMUTHAL)


found, halves = np.abs([case["gain"] for case in sweep.values()]), np.array([case["half"] for case in sweep.values()])
expected = np.array([largest_gain(separation) for separation in SEPARATIONS])
expected_halves = np.array([theory.leapfrog_half_period(separation, CORE) for separation in SEPARATIONS])
# Bands that are narrower than the sweep's step may be missed. One, of m = 3, lies just below 0.3.
expected_edges = [bisect(lambda separation: largest_gain(separation) - UNSTABLE, a, b, xtol=1e-5) for a, b in brackets]

# Each mode is named by its shape. With a period of 1 its frequency is known up to its sign and multiples of 2π,
# and theory picks among those.
shapes = [np.asarray(jv.ring_modes(kelvin.perturbed(k, 1e-4), NODES)) for k in range(len(kelvin.eigenvalues))]
names = [shape.argmax() if shape.max() > 1e-5 else 0 for shape in shapes]  # A neutral mode has no waves.
folded = np.abs([kelvin.eigenvalues[names.index(m)].imag for m in WAVES])
frequencies = np.array([theory.ring_frequency(m, CORE) for m in WAVES])
turns = 2 * np.pi * np.round(frequencies / (2 * np.pi))
unfolded = turns + np.sign(frequencies - turns) * folded

plt.rcParams["font.size"] = 12
figure, axes = plt.subplot_mosaic("aab;ccd", figsize=(14, 7.4), height_ratios=[1, 1.25])
shown = sweep[0.6]
tracks = shown["tracks"][: int(2 * shown["half"] / DT) + 2, ::NODES]
for k in range(2):
    axes["a"].plot(tracks[:, k, 2], tracks[:, k, 0], f"C{k}", linewidth=2)
for step in np.rint(np.linspace(0, 2, 9) * shown["half"] / DT).astype(int):
    axes["a"].plot(tracks[step, :, 2], tracks[step, :, 0], "0.6", linewidth=0.8, zorder=0)
    axes["a"].scatter(tracks[step, :, 2], tracks[step, :, 0], c=["C0", "C1"], zorder=3)
axes["a"].set(xlabel="distance along the axis / R", ylabel="radius / R", aspect="equal", ylim=(0.5, 1.5))
axes["a"].set_title(f"The orbit from a separation of 0.6 R. The rings change places in {shown['half']:.3f} R²/Γ")
nodes = np.asarray(shown["modes"].perturbed(0, 0.2).nodes).reshape(2, NODES, 3)
curves = np.fft.irfft(np.fft.rfft(nodes, axis=1), 8 * NODES, axis=1) * 8  # Smooth, as the model's curves are.
loops = [tubes(curve, np.roll(curve, -1, axis=0), 0.04, f"C{k}") for k, curve in enumerate(curves)]
axes["b"].imshow(trimmed(rendered(loops, 14, -150, 60 if study.quick else 420)))
axes["b"].set_title("Its growing mode tilts and shifts them")
axes["b"].set_axis_off()
# The curves rise as square roots, so they need more points beside their edges.
fine = np.union1d(SEPARATIONS, np.add.outer(expected_edges, (-0.01, -0.006, -0.002, -2e-4, 2e-4, 0.002, 0.006, 0.01)))
axes["c"].axhline(1, color="0.7", linewidth=1)
for m in AZIMUTHAL:
    curve = np.array([gain(separation, m) for separation in fine])
    if (is_shown := binary_dilation(curve > UNSTABLE)).any():
        axes["c"].plot(fine, np.where(is_shown, curve, np.nan), f"C{m + 1}", linewidth=2, label=f"theory, m = {m}")
axes["c"].plot(SEPARATIONS, found, "ko", markersize=5, label=f"jv.stability, {NODES} nodes a ring")
for edge in edges[-1:]:
    axes["c"].axvline(edge, color="0.5", linestyle=":")
    axes["c"].set_title(f"It is unstable beyond {edge:.4f} R (theory: {expected_edges[-1]:.4f} R), and in bands below")
axes["c"].set(xlabel="separation / R", ylabel="largest multiplier in half a period")
axes["c"].legend(loc="upper left")
axes["d"].plot(WAVES, frequencies, "k", linewidth=1, label="theory")
axes["d"].plot(WAVES, unfolded, "o", label=f"Floquet's exponents, {2 * NODES} nodes")
axes["d"].set(
    xlabel="waves around the ring, m", ylabel="frequency × R²/Γ", title="The check: Kelvin's waves on one ring"
)
axes["d"].legend(loc="upper left")
study.save(figure, "figure")

numbers = {
    "separation": SEPARATIONS,
    "half period": {"found": halves, "relative error": halves / expected_halves - 1},
    "largest multiplier": {"found": found, "theory": expected, "relative error": found / expected - 1},
    "edges of the unstable bands": {"found": edges, "theory": expected_edges},
    "Kelvin's waves": {"m": WAVES, "frequency": unfolded, "relative error": unfolded / frequencies - 1},
}
if not study.quick:
    numbers["periods by equilibrium"] = {
        "half the leapfrog's, and theory": (orbit.period, theory.leapfrog_half_period(0.6, CORE)),
        "a standing wave's, and theory": (standing.period, 2 * np.pi / theory.ring_frequency(4, CORE)),
    }
study.report(numbers)
