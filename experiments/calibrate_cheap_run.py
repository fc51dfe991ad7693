"""Choose the two thresholds of hairpin removal so that a cheap run has the statistics of a costly one.

The time steps are Chorin's own. They are coarse, and their error is part of the model that is fitted.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common.study import Study

import jaxvortex as jv

study = Study(__file__, __doc__)
COSTLY = {"ln alpha": np.log(0.015), "ln distance": np.log(0.05)}
PAPER = {"ln alpha": np.log(0.075), "ln distance": np.log(0.05)}
SAVING = 1.1 if study.quick else 10
"""The aim for the ratio of work. Without one, the best match would be the costly run itself."""
TIMES = np.array([0.2, 0.22] if study.quick else [0.2, 0.25, 0.3, 0.35, 0.4])
COSTLY_RUNS, CHECKS, MEMBERS, ROUNDS = (2, 2, 8, 2) if study.quick else (8, 24, 64, 10)
COSTLY_CAPACITY, CHEAP_CAPACITY = (640, 640) if study.quick else (2048, 640)
STATISTICS, STEPS = ("height", "ln energy"), 300
flow = jv.Flow(jv.cores.Chorin())


@partial(jax.jit, static_argnames="capacity")
def predict(p: dict, key: jax.Array, capacity: int = CHEAP_CAPACITY) -> dict:
    """Run Chorin's ring with one node displaced at random. Its work is the sum over steps of segments squared."""
    kick = 0.01 * jax.random.normal(key, (3,))
    ring = jv.ring_bundle(0.18, 1.0, 24, core_radius=0.05, spread=0.05, perturbation=kick, capacity=capacity)
    removal = jv.RemoveHairpins(jnp.exp(p["ln alpha"]), jnp.exp(p["ln distance"]), reference_radius=0.05)
    result = jv.simulate(
        ring,
        flow,
        dt=jv.MaxDisplacement(0.05),
        steps=STEPS,
        until=TIMES[-1],
        operators=[jv.ConserveVolume(), jv.Split(0.05), removal],
        observe=lambda ring: (ring.count.astype(float), jv.centroid(ring)[2], jnp.log(jv.energy(ring, flow))),
        throw=False,
    )
    counts, *histories = result.observed
    measured = {name: jnp.interp(TIMES, result.times, each) for name, each in zip(STATISTICS, histories, strict=True)}
    measured["ln work"] = jnp.log(jnp.sum(counts**2, where=jnp.arange(STEPS + 1) < result.steps))
    return jax.tree.map(lambda value: jnp.where(result.ok, value, jnp.nan), measured)


def sample(p: dict, seed: int, count: int, **options: int) -> dict:
    runs = [predict(p, key, **options) for key in jax.random.split(jax.random.key(seed), count)]
    return jax.tree.map(lambda *values: np.stack(values), *runs)


costly = sample(COSTLY, 0, COSTLY_RUNS, capacity=COSTLY_CAPACITY)
data = {name: costly[name].mean(axis=0) for name in STATISTICS} | {"ln work": costly["ln work"].mean() - np.log(SAVING)}
# Here the noise says how close a match is good enough: 1% of the distance flown, 5% in energy, and 10% in work.
tolerance = {"height": 0.004, "ln energy": 0.05, "ln work": 0.1}
options = {"noise": tolerance, "repeats": COSTLY_RUNS, "members": MEMBERS, "max_iterations": ROUNDS}
fit = jv.calibrate_ensemble(predict, PAPER, data, spread=0.7, key=jax.random.key(1), **options)
print(fit)

# Fresh runs judge the result. A second set of costly runs shows how much misfit is only chance.
cases = {
    "costly": (COSTLY, sample(COSTLY, 2, COSTLY_RUNS, capacity=COSTLY_CAPACITY)),
    "Chorin's choice": (PAPER, sample(PAPER, 3, CHECKS)),
    "fitted": (fit.params, sample(fit.params, 4, CHECKS)),
}
numbers = {"converged, failed members": [fit.converged, fit.rejected], "loss": fit.loss}
numbers["standard errors of ln alpha and ln distance"] = list(fit.standard_error.values())
figure, panels = plt.subplots(1, 2, figsize=(9, 3.4))
for name, axes in zip(STATISTICS, panels, strict=True):
    axes.plot(TIMES, data[name], "ko", label="data")
    axes.set(xlabel="time", ylabel=name)
for label, (p, runs) in cases.items():
    numbers[label] = {
        "alpha, distance": np.exp(list(p.values())),
        "work saved, as a factor": np.exp(costly["ln work"]).mean() / np.nanmean(np.exp(runs["ln work"])),
        "failed runs": np.isnan(runs["ln work"]).sum(),
    }
    for name, axes in zip(STATISTICS, panels, strict=True):
        mean, scatter = np.nanmean(runs[name], axis=0), np.nanstd(runs[name], axis=0, ddof=1)
        numbers[label][f"misfit of {name}, root mean square"] = np.sqrt(np.mean((mean - data[name]) ** 2))
        axes.plot(TIMES, mean, label=label)
        axes.fill_between(TIMES, mean - scatter, mean + scatter, alpha=0.2)
panels[0].legend()
study.save(figure, "statistics")
study.report(numbers)
