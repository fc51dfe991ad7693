"""One helix and three, as behind a rotor: their speed, and the growth of their pairing, against the pitch."""

import matplotlib.pyplot as plt
import numpy as np
from common.rendering import rendered, trimmed, tubes
from common.stability_theory import helix_growth, helix_speed
from common.study import Study

import jaxvortex as jv

study = Study(__file__, __doc__)
PITCHES = np.array([1.5] if study.quick else [0.4, 0.5, 0.6, 0.8, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0])

# --- The calculation. Each helix has R = 1 and Γ = 1, and rises by the pitch in a turn. ---
CORE, NODES, TURNS = 0.02, 144, 2  # Pairing moves neighbouring turns in opposite ways, so it repeats after two.


def helices(count: int, pitch: float) -> tuple[jv.Segments, jv.Flow]:
    angle = np.linspace(0, 2 * np.pi * TURNS, NODES // count, endpoint=False)
    coil = np.column_stack([np.cos(angle), np.sin(angle), pitch * angle / (2 * np.pi)])
    coils = [np.add(coil, (0, 0, pitch * k / count)) for k in range(count)]
    state = jv.join(*(jv.filament(points, 1.0, CORE, period=(0, 0, TURNS * pitch)) for points in coils))
    return state, jv.Flow(jv.cores.Thin(), domain=jv.Periodic((np.inf, np.inf, TURNS * pitch)))


modes = {count: {pitch: jv.stability(*helices(count, pitch)) for pitch in PITCHES} for count in (1, 3)}
speed = {count: np.array([found.velocity[2] for found in row.values()]) for count, row in modes.items()}
growth = {count: np.array([found.eigenvalues[0].real for found in row.values()]) for count, row in modes.items()}
# --- The comparison with theory, and the figure. ---

NAMES, SHOWN = {1: "one helix", 3: "three helices"}, 1.5
WAVENUMBERS = np.arange(4) / TURNS
"""The longest waves that fit the period, in waves to a turn."""


def picture(count: int) -> tuple[np.ndarray, float]:
    """Some periods of the helices, displaced by the fastest mode, with their axis across the page; and the pitch."""
    pitch = SHOWN if count > 1 else min(PITCHES, key=lambda pitch: abs(pitch - SHOWN / 3))
    state, period = modes[count][pitch].perturbed(0, 0.3 * pitch / count), np.array([0, 0, TURNS * pitch])
    along = np.outer(np.arange(8 * NODES // count) / (8 * NODES // count), period)
    parts = []
    for k, nodes in enumerate(np.asarray(state.nodes).reshape(count, -1, 3)):
        # Less its rise a helix is periodic, so Fourier's series gives the smooth curve through its nodes.
        curve = along + 8 * np.fft.irfft(np.fft.rfft(nodes - along[::8], axis=0), len(along), axis=0)
        curve = np.concatenate([curve + n * period for n in range(-1, int(6 / period[2]) + 1)])
        curve = curve[(curve[:, 2] > 0) & (curve[:, 2] < 6)][:, [2, 1, 0]] * (1, -1, 1)
        parts.append(tubes(curve[:-1], curve[1:], 0.035, f"C{k + count // 3}"))
    return trimmed(rendered(parts, 0, -82, 60 if study.quick else 640)), pitch


plt.rcParams["font.size"] = 12
figure, (pictures, (speeds, rates)) = plt.subplots(2, 2, figsize=(14, 7.4), height_ratios=[1, 1.4])
numbers = {"pitch": PITCHES}
for k, (count, name) in enumerate(NAMES.items()):
    expected_speed = np.array([helix_speed(pitch, CORE, count) for pitch in PITCHES])
    expected_growth = np.array([max(helix_growth(pitch, CORE, n, count) for n in WAVENUMBERS) for pitch in PITCHES])
    numbers[name] = {}
    for axes, label, found, expected in (
        (speeds, "speed", speed[count], expected_speed),
        (rates, "growth rate", growth[count], expected_growth),
    ):
        errors = found / expected - 1
        axes.loglog(PITCHES, expected, "k", linewidth=1, label=None if k else "theory")
        axes.loglog(PITCHES, found, f"C{k}o", label=f"{name}, largest error {100 * np.abs(errors).max():.2g}%")
        numbers[name][label] = {"found": found, "theory": expected, "relative error": errors}
    row = np.pi / (4 * (PITCHES / count) ** 2)
    rates.loglog(PITCHES, row, "k:", linewidth=1, label="a row of point vortices, πΓ/4h²" if k else None)
    image, pitch = picture(count)
    pictures[k].imshow(image)
    pictures[k].set_title(f"The fastest mode of {name} at a pitch of {pitch:g} R")
    pictures[k].set_axis_off()
speeds.set(ylabel="speed × R/Γ", title="The shape moves along its axis")
rates.set(ylabel="growth rate × R²/Γ", title="Turns that are a gap h apart pair up")
for axes, ticks in (speeds, (0.5, 1, 2, 4)), (rates, (0.1, 1, 10)):
    axes.set_xlabel("pitch / R")
    axes.set_xticks((0.4, 0.6, 1, 2, 3), ("0.4", "0.6", "1", "2", "3"))
    axes.set_yticks(ticks, list(map(str, ticks)))
    axes.minorticks_off()
    axes.legend()
study.save(figure, "figure")
study.report(numbers)
