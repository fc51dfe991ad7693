"""Tune the threshold of hairpin removal with `smoothed` and Optax, until a tangled ring has a given size.

The time steps are Chorin's own. They are coarse, and their error is part of the model that is fitted.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common.study import Study
from tqdm.auto import tqdm

import jaxvortex as jv

study = Study(__file__, __doc__)
TARGET, START, SPREAD, END = 180, np.log(0.06), 0.2, 0.3
ITERATIONS, MEMBERS, CHECKS = (2, 6, 6) if study.quick else (24, 16, 64)
flow = jv.Flow(jv.cores.Chorin())


@jax.jit
def ln_segments(ln_alpha: jax.Array, key: jax.Array) -> jax.Array:
    """Count the segments of Chorin's ring. Neither the count nor the threshold has an exact derivative."""
    kick = 0.01 * jax.random.normal(key, (3,))
    ring = jv.ring_bundle(0.18, 1.0, 24, core_radius=0.05, spread=0.05, perturbation=kick, capacity=640)
    operators = [jv.ConserveVolume(), jv.Split(0.05), jv.RemoveHairpins(jnp.exp(ln_alpha), 0.05, reference_radius=0.05)]
    result = jv.simulate(
        ring, flow, dt=jv.MaxDisplacement(0.05), steps=200, until=END, operators=operators, throw=False
    )
    return jnp.where(result.ok, jnp.log(result.final.count.astype(float)), jnp.nan)


mean_ln_segments = jv.smoothed(ln_segments, SPREAD, members=MEMBERS, batch_size=1)


@jax.jit
@jax.value_and_grad
def loss(ln_alpha: jax.Array, key: jax.Array) -> jax.Array:
    return (mean_ln_segments(ln_alpha, key) - np.log(TARGET)) ** 2


optimizer = optax.adam(optax.cosine_decay_schedule(0.15, ITERATIONS), b1=0.5)
path, losses = [jnp.array(START)], []
state = optimizer.init(path[0])
for key in tqdm(jax.random.split(jax.random.key(0), ITERATIONS), "steps"):
    value, gradient = loss(path[-1], key)
    change, state = optimizer.update(gradient, state)
    path.append(optax.apply_updates(path[-1], change))
    losses.append(value)


def plain_runs(ln_alphas: np.ndarray, seed: int) -> np.ndarray:
    keys = jax.random.split(jax.random.key(seed), len(ln_alphas))
    return np.array([ln_segments(ln_alpha, key) for ln_alpha, key in zip(ln_alphas, keys, strict=True)])


before, after = (plain_runs(np.full(CHECKS, path[i]), seed) for i, seed in ((0, 1), (-1, 2)))
numbers = {
    "alpha: start, end": np.exp([path[0], path[-1]]),
    "segments: target, at the start, at the end": [TARGET, np.exp(before.mean()), np.exp(after.mean())],
    "relative standard error of the last": after.std(ddof=1) / np.sqrt(CHECKS),
}
if not study.quick:
    # Three ways to the slope at the start, from the same number of runs.
    paired = jv.smoothed(ln_segments, SPREAD, members=2 * CHECKS, batch_size=1).estimate(START, jax.random.key(3))
    offsets = SPREAD * np.random.default_rng(0).normal(size=2 * CHECKS)
    results = plain_runs(START + offsets, 4)
    (slope, _), covariance = np.polyfit(offsets, results, 1, cov=True)
    scores = results * offsets / SPREAD**2
    numbers["slope by ln alpha, and its standard error"] = {
        "smoothed: opposed pairs with common keys": [paired.slope, paired.standard_error],
        "regression on independent runs": [slope, np.sqrt(covariance[0, 0])],
        "the plain score estimator": [scores.mean(), scores.std(ddof=1) / np.sqrt(len(scores))],
    }

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2))
left.plot(np.exp(np.array(path)), ".-")
left.set(xlabel="iteration", ylabel="α")
right.semilogy(losses, ".-")
right.set(xlabel="iteration", ylabel="loss")
study.save(figure, "descent")
study.report(numbers)
