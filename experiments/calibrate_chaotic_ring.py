"""Fit the hairpin threshold, circulation and core radius of Chorin's ring, far beyond the gradient's horizon.

The time steps are Chorin's own. They are coarse, and their error is part of the model that is fitted.
"""

import json
import time
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common.study import Study
from tqdm.auto import tqdm

import jaxvortex as jv

study = Study(__file__, __doc__, draws=(int, "how many single runs to fit (default: 40)"))
TRUTH = {"ln alpha": np.log(0.075), "ln circulation": np.log(1.0), "ln core radius": np.log(0.05)}
START = {"ln alpha": np.log(0.15), "ln circulation": np.log(1.2), "ln core radius": np.log(0.04)}
SPREAD = {"ln alpha": 1.0, "ln circulation": 0.3, "ln core radius": 0.3}
NOISE = {"height": 0.003, "ln energy": 0.02, "ln length": 0.02}
TIMES = np.array([0.1, 0.2, 0.3, 0.4, 0.5])
DRAWS = {1: 1} if study.quick else {1: study.options["draws"] or 40, 4: 8, 16: 8}
"""How many sets of data are fitted, for each number of runs that a set is the mean of."""
flow = jv.Flow(jv.cores.Chorin())


def measure(ring: jv.Segments) -> dict:
    energy, length = jv.energy(ring, flow), jv.length(ring)
    return {"height": jv.centroid(ring)[2], "ln energy": jnp.log(energy), "ln length": jnp.log(length)}


@jax.jit
def predict(p: dict, key: jax.Array) -> dict:
    """Run the ring with one node displaced at random. A run that fails leaves NaN, so the fit leaves it out."""
    alpha, circulation, core_radius = (jnp.exp(p[name]) for name in TRUTH)
    kick = 0.01 * jax.random.normal(key, (3,))
    ring = jv.ring_bundle(0.18, circulation, 24, core_radius=core_radius, spread=0.05, perturbation=kick, capacity=640)
    operators = [jv.ConserveVolume(), jv.Split(0.05), jv.RemoveHairpins(alpha, 0.05, reference_radius=0.05)]
    options = {"dt": jv.MaxDisplacement(0.05), "steps": 200, "operators": operators, "throw": False}
    return jv.simulate(ring, flow, **options, observe=measure, observe_at=TIMES).observed


def fit_one(repeats: int, draw: int) -> tuple[jv.Calibration, dict]:
    """Make noisy data from runs at the truth, and fit them. Draws share neither data nor members."""
    data_key, fit_key = jax.random.split(jax.random.key(1000 * repeats + draw))
    random, runs = (
        np.random.default_rng([repeats, draw]),
        [predict(TRUTH, k) for k in jax.random.split(data_key, repeats)],
    )
    data = {name: np.mean([random.normal(run[name], NOISE[name]) for run in runs], axis=0) for name in NOISE}
    noise = {name: value / np.sqrt(repeats) for name, value in NOISE.items()}
    members, rounds = (10, 2) if study.quick else (32, 9) if repeats == 1 else (64, 12)
    options = {"noise": noise, "repeats": repeats, "members": members, "max_iterations": rounds, "progress": False}
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jv.CalibrationWarning)
        fit = jv.calibrate_ensemble(predict, START, data, spread=SPREAD, key=fit_key, **options)
    return fit, {
        "error": [fit.params[name] - TRUTH[name] for name in TRUTH],
        "standard error": [fit.standard_error[name] for name in TRUTH],
        "runs": members * (len(fit.loss_history) - 1),
        "failed": fit.rejected,
        "converged": fit.converged,
        "loss": fit.loss,
        "processor seconds": time.process_time() - began,
        "warnings": [str(warning.message) for warning in caught],
    }


def summary(fits: list[dict]) -> dict:
    error, bar = (np.array([fit[name] for fit in fits]) for name in ("error", "standard error"))
    runs, seconds = (np.array([fit[name] for fit in fits]) for name in ("runs", "processor seconds"))
    typical = np.sqrt(np.mean(bar**2, axis=0))
    return {
        "fits, converged, with a warning": [
            len(fits),
            *(sum(bool(f[k]) for f in fits) for k in ("converged", "warnings")),
        ],
        "95% intervals that cover the truth": (np.abs(error) < 1.96 * bar).sum(axis=0),
        "root mean square standard error": typical,
        "root mean square error": np.sqrt(np.mean(error**2, axis=0)),
        "mean error": error.mean(axis=0),
        "standard error / scatter of the fits": typical / error.std(axis=0, ddof=1) if len(fits) > 1 else np.nan,
        "runs: median, most, all, failed": [np.median(runs), runs.max(), runs.sum(), sum(f["failed"] for f in fits)],
        "processor seconds: first with compiling, median, most": [seconds[0], np.median(seconds), seconds.max()],
    }


def draw_errors(results: dict[int, list[dict]]) -> plt.Figure:
    figure, (*panels, last) = plt.subplots(1, 4, figsize=(13, 3.2))
    for i, (name, axes) in enumerate(zip(TRUTH, panels, strict=True)):
        error, bar = (np.array([fit[what][i] for fit in results[1]]) for what in ("error", "standard error"))
        axes.errorbar(np.arange(len(error)), error, 1.96 * bar, fmt="o", markersize=3, elinewidth=0.8)
        axes.axhline(0, color="k", linewidth=0.8)
        axes.axhline(START[name] - TRUTH[name], color="C1", linestyle="--", label="start")
        axes.set(xlabel="draw", title=f"error in {name}, with 95% interval")
    panels[0].legend()
    for repeats, fits in results.items():
        last.loglog([repeats] * len(fits), [fit["standard error"][0] for fit in fits], "C0o", markersize=3)
    counts, single = np.array([1, 4, 16]), np.median([fit["standard error"][0] for fit in results[1]])
    last.loglog(counts, single / np.sqrt(counts), "k:", label="1 / √runs")
    last.set(xlabel="runs in the data", title="standard error of ln alpha", xticks=counts, xticklabels=counts)
    last.xaxis.minorticks_off()
    last.legend()
    return figure


results: dict[int, list[dict]] = {}
# The cases take turns, and the numbers are written after each fit, so a study that is cut short still has results.
cases = sorted(((n, draw) for n in DRAWS for draw in range(DRAWS[n])), key=lambda case: case[1] / DRAWS[case[0]])
for repeats, draw in tqdm(cases, "fits"):
    fit, record = fit_one(repeats, draw)
    results.setdefault(repeats, []).append(record)
    if (repeats, draw) == (1, 0):
        print(fit)
        study.save(jv.plot.fit(fit, TIMES, xlabel="time"), "fit")
    study.path("_fits.json").write_text(json.dumps(results, default=float, indent=1))
study.save(draw_errors(results), "errors")
study.report({"parameters": list(TRUTH)} | {f"data from {n} runs": summary(fits) for n, fits in results.items()})
