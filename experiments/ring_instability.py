"""The unperturbed three-filament ring goes unstable: figure 6 of Chorin (1990), with and without splitting.

The time steps are the paper's own. They are coarse, so a ResolutionWarning is to be expected.
"""

import matplotlib.pyplot as plt
import numpy as np
from common.series import crossing_times
from common.study import Study, first
from tqdm.auto import tqdm

import jaxvortex as jv

study = Study(__file__, __doc__)
NODES, RESOLUTION, LIMIT = 24, 0.05, 600
RADII = (0.05,) if study.quick else (0.1, 0.05)  # The stated σ, and half of it, in case it is a diameter.
SPLIT_NODES, UNSPLIT_NODES = ((18,), (48,)) if study.quick else ((18, 24, 30), (48, 72, 96))
HIGHEST = 36
NOISE, DRAWS = 1e-7, 2 if study.quick else 8  # Displacements like the round-off of single precision.
SMALL, VISIBLE = 1e-3, 1e-2  # The amplitudes at which a wave is measured, and drawn.
flow, random = jv.Flow(jv.cores.Chorin()), np.random.default_rng(0)


def measure(ring: jv.Segments) -> tuple:
    return ring, jv.ring_modes(ring, HIGHEST)


def run(sigma: float, nodes: int, max_length: float = np.inf, noise: float = 0, move: float = RESOLUTION) -> tuple:
    """Times, states and waves, up to the first step with LIMIT segments."""
    ring = jv.ring_bundle(0.18, 1, nodes, core_radius=sigma, spread=0.05)
    base = ring.base + noise * random.normal(size=(3 * nodes, 3))
    ring = ring.replace(base=base, top=base[ring.next]).resize(1024)
    options = {"operators": [jv.Split(max_length)], "observe": measure, "throw": False}
    end = 25 * sigma if noise else 3  # A thicker core delays the waves.
    result = jv.simulate(ring, flow, dt=jv.MaxDisplacement(move), steps=400, until=end, **options)
    states, modes = result.observed
    taken = np.arange((np.argmax(states.count >= LIMIT) or result.steps) + 1)
    return np.asarray(result.times)[taken], states.frame(taken), np.asarray(modes)[taken]


def unsplit(sigma: float, nodes: int, amplitude: float, move: float = RESOLUTION) -> tuple:
    """The time, state and waves of a noisy ring when a wave first passes the amplitude, or else at the end."""
    times, states, modes = run(sigma, nodes, noise=NOISE, move=move)
    modes = modes * (np.arange(HIGHEST + 1) <= nodes // 2)  # The nodes cannot carry shorter waves.
    step = np.argmax(modes.max(axis=1) > amplitude) or -1
    return times[step], states.frame(step), modes[step]


figure, axes = plt.subplots(len(RADII), 5, figsize=(15, 3.1 * len(RADII)), squeeze=False)
numbers, picture = {}, {"view": "plan", "color": "stretch", "color_range": (1, 20), "bounds": ([-0.32] * 3, [0.32] * 3)}
for row, sigma in zip(axes, tqdm(RADII, "rings"), strict=True):
    times, states, modes = run(sigma, NODES, RESOLUTION)
    # Splitting a polygon makes one tooth for each of its sides, whatever the ring's own instability is.
    teeth = {n: run(sigma, n, RESOLUTION * NODES / n)[2][-1].argmax() for n in SPLIT_NODES}
    waves = {n: [unsplit(sigma, n, SMALL) for _ in range(DRAWS)] for n in UNSPLIT_NODES}
    with_short_steps = [unsplit(sigma, UNSPLIT_NODES[-1], SMALL, RESOLUTION / 4)[2].argmax() for _ in range(DRAWS)]
    numbers[f"sigma = {sigma}"] = {
        f"time when N reaches {LIMIT}": first(crossing_times(times, states.count, LIMIT - 0.5)),
        "dominant wavenumber then, and its amplitude": [modes[-1].argmax(), modes[-1].max()],
        "with splitting, the dominant wavenumber by the number of nodes": teeth,
        "without splitting, that of each noisy ring": {n: [w.argmax() for *_, w in ends] for n, ends in waves.items()},
        f"the same for {UNSPLIT_NODES[-1]} nodes, with a quarter of the step": with_short_steps,
        f"their mean time to reach {SMALL}": {n: np.mean([time for time, *_ in ends]) for n, ends in waves.items()},
    }
    for ax, step in zip(row, np.searchsorted(times, np.array([0, 0.75, 1]) * times[-1]), strict=False):
        jv.plot.state(states.frame(step), ax, colorbar=False, **picture)
        ax.set_title(f"Fig. 6: σ = {sigma}, split, t = {times[step]:.2f}")
    time, ring, _ = unsplit(sigma, UNSPLIT_NODES[-1], VISIBLE)
    jv.plot.state(ring, row[3], **picture).set_title(f"{UNSPLIT_NODES[-1]} nodes, not split, t = {time:.2f}")
    for n, ends in waves.items():
        shown = np.arange(2, min(n // 2, HIGHEST) + 1)
        row[4].semilogy(shown, np.mean([w[shown] for *_, w in ends], axis=0), ".-", label=f"{n} nodes")
    row[4].axvline(12, color="k", linestyle="--", linewidth=1, label="the paper")
    row[4].set(title="Waves without splitting", xlabel="wavenumber", ylabel="mean amplitude")
    row[4].legend()
study.save(figure, "figure")
study.report(numbers)
