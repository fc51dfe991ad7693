"""A propeller's chord and twist, designed through its free wake for the least power at a given thrust.

The start is a plank with one twist. The result is set beside the optimum of Betz and Goldstein.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common.rotors import goldstein, plain_airfoil
from common.study import Study
from scipy.optimize import minimize
from scipy.stats import binom

import jaxvortex as jv

study = Study(__file__, __doc__)
SPEED, THRUST, ROOT, BLADES = 0.25, 0.03, 0.15, 2
"""The radius, the spin and the density are 1."""
STRIPS, PER_TURN, TURNS, ITERATIONS = (6, 12, 1, 2) if study.quick else (14, 24, 2, 50)
ALONG, CONTROLS = (1 - np.cos(np.linspace(0, np.pi, 15))) / 2, 5
RADIUS, CURVES = ROOT + (1 - ROOT) * ALONG, binom.pmf(np.arange(CONTROLS)[:, None], CONTROLS - 1, ALONG)
"""The chord and the twist are Bézier curves. With free sections, an optimiser distorts the tip and the root."""
START = np.repeat([0.12, 0.45], CONTROLS)
polar, flow = plain_airfoil(), jv.Flow(jv.cores.Gaussian(), freestream=(SPEED, 0, 0))


def cost(shape: jax.Array) -> tuple[jax.Array, tuple]:
    """The inverse of the efficiency, and a penalty on the thrust. `shape` has the chords and then the twists."""
    options = {"blades": BLADES, "axis": (-1, 0, 0), "panels": (1, STRIPS), "spacing": "cosine", "polar": polar}
    blades, rows = jv.rotor(RADIUS, *shape.reshape(2, -1) @ CURVES, **options), TURNS * PER_TURN
    state = jv.launch(blades, flow, motion=jv.Spin(1.0), rows=rows, vortons=False)
    run = {"dt": 2 * np.pi / PER_TURN, "steps": rows + PER_TURN // 2, "integrator": jv.Euler(), "throw": False}
    result = jv.simulate(state, flow, **run)
    loads = jv.loads(result.final, flow)
    thrust, power = loads.rotors.thrust[0], loads.rotors.power[0]
    value = power / (thrust * SPEED) + 5 * (thrust / THRUST - 1) ** 2
    return jnp.where(result.ok & (thrust > 0), value, jnp.nan), (thrust, thrust * SPEED / power, loads.span)


with_gradient, SCALE = jax.jit(jax.value_and_grad(cost, has_aux=True)), 0.05
"""The search takes its first step in this unit of chord and of twist."""


def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
    """A trial that fails counts as very poor, so the search steps back."""
    (value, (_, efficiency, _)), gradient = jax.device_get(with_gradient(SCALE * x))
    efficiencies.append(efficiency if np.isfinite(value) else np.nan)
    return (value, SCALE * gradient) if np.isfinite(value) else (10.0, 0 * x)


efficiencies: list[float] = []
bounds = np.repeat([(0.01, 0.3), (0, 1.4)], CONTROLS, axis=0) / SCALE
options = {"maxfun": ITERATIONS, "maxiter": ITERATIONS, "maxcor": 30}
best = SCALE * minimize(objective, START / SCALE, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
(first_thrust, _, first_span), (thrust, efficiency, span) = (
    jax.device_get(with_gradient(x)[0][1]) for x in (START, best)
)
least_drag = 1 / np.max(np.asarray(polar.lift / polar.drag))
ideal = goldstein(thrust, SPEED, BLADES, ROOT, least_drag)
ideal_efficiency, place = thrust * SPEED / ideal.power, np.hypot(*span.position[:STRIPS, 1:].T)
betz = ideal.radius**2 / (ideal.radius**2 + SPEED**2)
betz *= np.trapezoid(ideal.circulation * ideal.radius, ideal.radius) / np.trapezoid(betz * ideal.radius, ideal.radius)

figure, (progress, loading, outline, angles) = plt.subplots(1, 4, figsize=(16, 4))
progress.plot(efficiencies, ".-", label="design")
progress.axhline(ideal_efficiency, color="k", linestyle="--", label="Goldstein, at the best lift over drag")
progress.set(xlabel="run", ylabel="efficiency")
loading.plot(place, span.circulation[:STRIPS], "o", label="design")
loading.plot(place, first_span.circulation[:STRIPS], color="0.6", label="start")
loading.plot(ideal.radius, ideal.circulation, "k--", label="Goldstein")
loading.plot(ideal.radius, betz, "k:", label="Betz, for countless blades")
loading.set(xlabel="radius", ylabel="circulation")
for shape, color, label in ((best, "C0", "design"), (START, "0.6", "start")):
    chord, twist = shape.reshape(2, -1) @ CURVES
    outline.fill_between(RADIUS, chord / 4, -3 * chord / 4, color=color, alpha=0.5, label=label)
    angles.plot(RADIUS, np.degrees(twist), ".-", color=color, label=label)
outline.set(xlabel="radius", ylabel="outline of the blade", aspect="equal", ylim=(-0.4, 0.3))
angles.set(xlabel="radius", ylabel="twist (degrees)")
for axes in figure.axes:
    axes.legend()
study.save(figure, "figure")
departure = span.circulation[:STRIPS] - np.interp(place, ideal.radius, ideal.circulation)
study.report(
    {
        "efficiency at the start, at the end, and by Goldstein": [efficiencies[0], efficiency, ideal_efficiency],
        "thrust over the wanted one, at the start and at the end": [first_thrust / THRUST, thrust / THRUST],
        "the largest departure from Goldstein's circulation, over its peak": np.abs(departure).max()
        / ideal.circulation.max(),
        "runs with gradients": len(efficiencies),
    }
)
