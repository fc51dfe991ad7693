"""The Taylor–Green vortex at Re = 1600, against a spectral code, with and without the subfilter model."""

import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from common.lattice_flows import FLOW, VOLUME, means, on_lattice, operators, taylor_green
from common.study import Study

import jaxvortex as jv

study = Study(__file__, __doc__, cells=(int, "only this many a side, without a model, past the peak of dissipation"))
VISCOSITY = 1 / 1600
# At 512³, from the International Workshop on High-Order CFD Methods (van Rees et al. 2011), as PetIBM distributes it.
SPECTRAL = {
    3: (0.123024, 0.90121),
    5: (0.118436, 3.3017),
    7: (0.107025, 5.8917),
    9: (0.086404, 10.284),
    11: (0.063665, 8.0783),
    13: (0.047194, 5.0688),
    16: (0.032513, 2.8974),
    19: (0.023596, 1.7995),
}
"""By time: the means of ½u² and of ½ω²."""
PEAK_TIME, PEAK = 8.97, 0.0128575
MODELS = {"no model": None, "C = 0.1": jv.Subfilter(0.1), "dynamic": jv.Subfilter()}


def history(n: int, model: jv.Subfilter | None, until: float) -> dict:
    """The step is in proportion to the spacing, as a finer lattice resolves faster turning."""
    every = max(round(n / 32), 1)
    options = {"dt": 0.2 / every, "steps": round(until / 0.2) * every, "save_every": every, "throw": False}
    started = time.perf_counter()
    result = jv.run(
        on_lattice(taylor_green, n), FLOW, operators=operators(n, VISCOSITY, model), observe=means, **options
    )
    times, seen = np.asarray(result.times, float), jax.tree.map(lambda x: np.asarray(x, float), result.observed)
    shells = np.arange(1, n // 2)
    return seen | {
        "times": times,
        "middles": (times[1:] + times[:-1]) / 2,
        "dissipation": -np.diff(seen["energy"]) / np.diff(times),
        "spectrum": (shells, np.asarray(jv.energy_spectrum(result.final, FLOW, shells)) / VOLUME),
        "result": result,
        "seconds": time.perf_counter() - started,
    }


def peak(run: dict) -> tuple[float, float]:
    """The time and the height of the vertex of a parabola through the three highest neighbours."""
    top = np.clip(run["dissipation"].argmax(), 1, len(run["middles"]) - 2)
    parabola = np.polynomial.Polynomial.fit(*(run[name][top - 1 : top + 2] for name in ("middles", "dissipation")), 2)
    (when,) = parabola.deriv().roots()
    return when, parabola(when)


def summary(run: dict) -> dict:
    (when, height), result = peak(run), run["result"]
    times = [t for t in SPECTRAL if t <= run["times"][-1] + 1e-3]
    errors = {
        name: np.array([np.interp(t, run["times"], run[name]) / SPECTRAL[t][i] - 1 for t in times])
        for i, name in enumerate(("energy", "enstrophy"))
    }
    numbers = {"time reached": result.time, "sound": result.ok & (result.resolution.step == 0)}
    numbers["estimate of the worst step's error"] = result.resolution.error
    if 3 in times:
        numbers["errors of energy and enstrophy at t = 3, %"] = [100 * e[times.index(3)] for e in errors.values()]
        numbers["largest error of energy, %"] = 100 * errors["energy"][np.abs(errors["energy"]).argmax()]
        numbers["peak of dissipation: time, and height over the spectral one"] = [when, height / PEAK]
    if "subfilter_coefficient" in result.tallies:
        numbers["mean coefficient"] = result.tallies["subfilter_coefficient"] / result.steps
    return numbers | {"seconds": run["seconds"]}


if study.options["cells"]:
    cases, end = [(study.options["cells"], "no model")], 10.4
elif study.quick:
    cases, end = [(12, "dynamic")], 0.6
else:
    cases, end = [(n, name) for n in (32, 64) for name in MODELS], 20.0
runs = {(n, name): history(n, MODELS[name], end) for n, name in cases}

sizes = sorted({n for n, _ in cases})
figure, rows = plt.subplots(len(sizes), 4, figsize=(14, 3.3 * len(sizes)), squeeze=False)
times, (energies, enstrophies) = list(SPECTRAL), np.transpose(list(SPECTRAL.values()))
for n, (energy, dissipation, enstrophy, spectrum) in zip(sizes, rows, strict=True):
    for name, run in ((name, run) for (size, name), run in runs.items() if size == n):
        energy.plot(run["times"], run["energy"], label=name)
        dissipation.plot(run["middles"], run["dissipation"])
        enstrophy.plot(run["times"], run["enstrophy"])
        spectrum.loglog(*run["spectrum"])
    energy.plot(times, energies, "ko", markersize=4, label="spectral, 512³")
    dissipation.plot([*times, PEAK_TIME], [*(2 * VISCOSITY * enstrophies), PEAK], "ko", markersize=4)
    enstrophy.plot(times, enstrophies, "ko", markersize=4)
    for ax, label in ((energy, "mean of ½u²"), (dissipation, "−dE/dt"), (enstrophy, "mean of ½ω²")):
        ax.set(xlabel="time", ylabel=label, title=f"{n}³", xlim=(0, 1.02 * end), ylim=0)
    spectrum.set(xlabel="k", ylabel="E(k)", title=f"{n}³, at the end", ylim=(1e-8, 0.2))
    energy.legend()
study.save(figure, "figure")
study.report({f"{n}³, {name}": summary(run) for (n, name), run in runs.items()})
