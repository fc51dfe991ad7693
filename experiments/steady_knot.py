"""A trefoil knot that moves and turns without changing its shape, its modes, and a run that confirms the fastest."""

import matplotlib.pyplot as plt
import numpy as np
from common.rendering import rendered, trimmed, tubes
from common.study import Study
from scipy.spatial import KDTree

import jaxvortex as jv

study = Study(__file__, __doc__)
NODES, END = ((60,), 8) if study.quick else ((144, 96), 14)

# --- The calculation. The guess winds twice around a torus of R = 1 and three times through it, with Γ = 1. ---
CORE, THICKNESS, AMPLITUDE, flow = 0.01, 0.16, 1e-4, jv.Flow(jv.cores.Thin())


def knot(nodes: int) -> tuple:
    angle = np.linspace(0, 2 * np.pi, nodes, endpoint=False)
    radius, height = 1 + THICKNESS * np.cos(3 * angle), THICKNESS * np.sin(3 * angle)
    guess = jv.filament(np.column_stack([radius * np.cos(2 * angle), radius * np.sin(2 * angle), height]), 1.0, CORE)
    steady = jv.equilibrium(guess, flow)
    return steady, jv.stability(steady.state, flow)


knots = {nodes: knot(nodes) for nodes in NODES}
steady, modes = knots[NODES[-1]]
options = {"dt": 0.005, "steps": 200 * END, "save_every": 20, "observe": lambda state: (state, jv.centroid(state))}
calm, run = (jv.simulate(start, flow, **options) for start in (steady.state, modes.perturbed(0, AMPLITUDE)))

# The mode breaks the threefold symmetry, so the centroid spirals away from the axis at the mode's complex rate.
times, offset = np.asarray(run.times), np.asarray(run.observed[1]) @ (1, 1j, 0)
is_small = AMPLITUDE * np.abs(offset / offset[0]) < 0.01
in_frame = offset * np.exp(-1j * steady.angular_velocity[2].item() * times)
growth = np.polyfit(times[is_small], np.log(np.abs(in_frame[is_small])), 1)[0]
frequency = abs(np.polyfit(times[is_small], np.unwrap(np.angle(in_frame[is_small])), 1)[0])
# --- The comparison with the modes, and the figure. ---

fastest, speed, spin = modes.eigenvalues[0].item(), steady.velocity[2].item(), steady.angular_velocity[2].item()


def curve(state: jv.Segments, time: float, points: int) -> np.ndarray:
    """The smooth curve through the nodes, carried back to the start by the knot's frame."""
    nodes = np.asarray(state.nodes)
    x, y, z = np.fft.irfft(np.fft.rfft(nodes, axis=0), points, axis=0).T * points / len(nodes)
    turned = (x + 1j * y) * np.exp(-1j * spin * time)
    return np.column_stack([turned.real, turned.imag, z - speed * time])


# Nodes slide along the knot, so a change of shape is the distance to the first curve, and not to the first nodes.
departure = KDTree(curve(steady.state, 0, 2**17)).query(curve(calm.final, END, 1000))[0].max()

plt.rcParams["font.size"] = 12
figure, axes = plt.subplot_mosaic(
    "aabbcc;dddeee", figsize=(14, 7.4), height_ratios=[1, 1.15], gridspec_kw={"hspace": 0.08}
)
pictures = {
    "a": (calm.final, END, f"Left alone, it still has its shape at t = {END}"),
    "b": (modes.perturbed(0, 0.12), 0, "Its fastest mode, about the steady shape"),
    "c": (run.final, END, f"Displaced by {AMPLITUDE:g} R, at t = {END}"),
}
for name, (state, time, title) in pictures.items():
    shown = curve(state, time, 800)
    shown[:, 2] -= shown[:, 2].mean()
    parts = [tubes(shown, np.roll(shown, -1, axis=0), 0.045, "C0" if name == "a" else "C1")]
    if name != "a":
        start = curve(steady.state, 0, 800)
        parts.append(tubes(start, np.roll(start, -1, axis=0), 0.015, "C0"))
    axes[name].imshow(trimmed(rendered(parts, 55, -90, 60 if study.quick else 440)))
    axes[name].set_title(title)
    axes[name].set_axis_off()
for (nodes, (_, found)), style in zip(reversed(knots.items()), ("C0o", "k+"), strict=False):
    axes["d"].plot(found.eigenvalues.imag, found.eigenvalues.real, style, markersize=8, label=f"{nodes} nodes")
axes["d"].set(xlabel="frequency × R²/Γ", ylabel="growth rate × R²/Γ", xlim=(-8, 8), ylim=(-0.7, 0.7))
axes["d"].set_title(f"The modes, in a frame with a speed of {speed:.3f} and a spin of {spin:.3f}")
axes["d"].legend(loc="upper center")
axes["e"].semilogy(times[::4], np.abs(offset[::4]), "C1o", label=f"the run: {growth:.4f} ± {frequency:.4f}i")
label = f"the fastest mode: {fastest.real:.4f} ± {fastest.imag:.4f}i"
axes["e"].semilogy(times, np.abs(offset[0]) * np.exp(fastest.real * times), "k", linewidth=1, label=label)
axes["e"].set(xlabel="time t × Γ/R²", ylabel="centroid's distance from the axis / R", title="A run confirms the mode")
axes["e"].legend(loc="upper left")
study.save(figure, "figure")
study.report(
    {
        f"{nodes} nodes": {
            "speed": root.velocity[2],
            "spin": root.angular_velocity[2],
            "residual": root.residual,
            "growth rate": found.eigenvalues[0].real,
            "frequency": found.eigenvalues[0].imag,
            "growing modes": (found.eigenvalues.real > 0).sum(),
        }
        for nodes, (root, found) in knots.items()
    }
    | {"the run": {"growth rate": growth, "frequency": frequency, "change of shape when left alone": departure}}
)
