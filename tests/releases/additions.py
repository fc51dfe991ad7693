"""The kinds of state and of run that came after those of `examples.py`: tracers, polars, hubs, and users' functions.

As a script it records a release. In `tests/`, run `python -m releases.additions FOLDER`. It writes the states in
`SAVED` and the checkpoints in `RESUMED`. `values.json` holds what the release measured of each, and two steps later.
"""

import functools
import json
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from releases import examples
from releases.examples import PROBES, STEPS

import jaxvortex as jv

DYE = np.array(
    [[[0.1, 0.5, 1.2], [0.4, -0.3, 1.1]], [[-0.2, 0.9, 1.3], [0.6, 0.1, 1.4]], [[1.2, 0, 0.3], [0, 1.3, 0.2]]]
)
ANGLES = np.radians([-15.0, -5, 5, 12, 20])
LIFT, DRAG = np.array([-1.0, -0.3, 0.8, 1.3, 1.4]), np.array([0.05, 0.01, 0.012, 0.03, 0.1])


def spin(time):
    return (0, 0, -4 * time), (0, 0, 0)


def rolling(time):
    return (-2 * time, 0, 0), (-1, 0, 0.5)


def propeller():
    """A rotor that has a polar and a hub of its own, in dye."""
    polar = jv.Polar(ANGLES, LIFT, DRAG, -0.05 * LIFT).extended()
    shape = {"panels": (1, 3), "center": (0.1, 0, 0.2), "pitch": 0.05, "cone": 0.1, "clockwise": True}
    blades = jv.rotor((0.3, 1.0), (0.15, 0.1), (0.6, 0.25), polar=polar, **shape)
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(0, 0, -0.6))
    state = jv.with_tracers(jv.launch(blades, flow, motion=spin, rows=1, capacity=64), DYE)

    def observe(state, flow):
        return {"thrust": jv.loads(state, flow).rotors.thrust, "tracers": state.tracers}

    return state, flow, {"dt": 0.05, "observe": observe}


def aeroplane():
    """A wing that blends two polars, one of them for two Reynolds numbers, behind a rotor that has none."""
    root = jv.Polar(ANGLES, [0.9 * LIFT, LIFT], [2 * DRAG, DRAG], reynolds=(1e4, 1e6))
    tip = jv.Polar(ANGLES[:4], 0.8 * LIFT[:4], DRAG[:4])
    wing = jv.Wing([(0, 0, 0), (0, 3, 0)], (0.5, 0.4), 0.05, panels=(1, 3), polar=[root, tip])
    blades = jv.rotor((0.15, 0.4), 0.1, (1.3, 1.0), axis=(-1, 0, 0), panels=(2, 2))
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0.05))
    state = jv.launch([wing, blades], flow, motion=MOTIONS["aeroplane"], rows=2, vortons=False, viscosity=1e-5)
    return state, flow, {"dt": 0.1, "until": 0.13}  # The last step sheds only a part of a row.


class Algebraic(jv.cores.Core):
    width: float

    def velocity_factor(self, distance_squared, radius):
        return jv.rsqrt_or_zero(distance_squared + (self.width * radius) ** 2) ** 3


class Decay(jv.Operator):
    rate: float
    acts_on = jv.Segments

    def apply(self, state, step):
        weaker = state.replace(circulation=state.circulation * jnp.exp(-self.rate * step.dt))
        return jv.Outcome(weaker, tallies={"decayed": state.count})


def hoop(circulation, z):
    return jv.segment_ring(0.5, circulation, 6, core_radius=0.4, center=(0, 0, z))


def piston(time):
    return hoop(0.3 + time, -0.3)


class Lip(eqx.Module):
    """It holds an array and a plain number."""

    speed: jax.Array
    height: float

    def __call__(self, state, step):
        return hoop((self.speed + step.time) * step.dt, self.height)


def shear(rates, point):
    return rates * point[::-1]


def jet():
    """A user's background, source of elements, fixed elements that change in time, core, operator and `observe`."""
    background = jax.tree_util.Partial(shear, jnp.array([0.1, 0, -0.05]))
    flow = jv.Flow(Algebraic(1.2), background=background, fixed=piston)
    operators = [jv.Emit(Lip(jnp.array(1.0), 0.1)), Decay(0.5), jv.Emit(lambda state, step: hoop(step.dt, -0.1))]

    def observe(state, flow):
        return {"impulse": jv.impulse(state), "probe": jv.velocity(state, flow, PROBES[0])}

    return hoop(0.2, 0.4).resize(64), flow, {"dt": 0.1, "operators": operators, "observe": observe}


class Damping(eqx.Module):
    rate: jax.Array
    share: float

    def __call__(self, vorton):
        return self.share * vorton.model - self.rate * vorton.strength


def drag(vorton):
    return -jnp.linalg.norm(vorton.gradient) * vorton.strength


def swell(point, time, height):
    return height * time * point[::-1]


def closures():
    """A user's closures, as a function and as a module, in a background that changes in time."""
    flow = jv.Flow(jv.cores.Gaussian(), background=jv.Unsteady(functools.partial(swell, height=0.2)))
    operators = [jv.Subfilter(drag), jv.Subfilter(Damping(jnp.array(0.3), 0.01))]
    options = {"dt": 0.1, "operators": operators, "observe": jv.centroid, "integrator": jv.Euler()}
    return jv.vorton_ring(1.0, 1.0, 8, core_radius=0.6), flow, options


def counterflow():
    """A normal fluid that is a user's function."""
    friction = jv.Friction(0.1, 0.01, lambda point: jnp.array([0, 0, 0.2]) * (1 + point[0]))
    options = {"dt": 0.01, "observe": lambda state: jv.length(state), "integrator": jv.Euler()}
    return jv.segment_ring(1.0, 1.0, 12, core_radius=1e-4), jv.Flow(jv.cores.Thin(), friction=friction), options


def whole(state):
    return state


def tracks():
    """This run is saved as a stack of all its states."""
    ring = jv.vorton_ring(1.0, 1.0, 8, core_radius=0.6, center=(0, 0, 0.8), capacity=12)
    return jv.with_tracers(ring, DYE), jv.Flow(jv.cores.Gaussian()), {"dt": 0.1, "observe": whole}


RUNS = {run.__name__: run for run in (propeller, aeroplane, jet, closures, counterflow, tracks)}
RESUMED = "propeller", "jet", "closures", "counterflow"
MOTIONS = {"propeller": spin, "aeroplane": [None, rolling]}
DYED = {f"dyed_{name}": name for name in ("segments", "plate", "surface_layer")}
"""The other carriers of tracers, which are final states of `examples.py`."""
SAVED = "propeller", "aeroplane", "tracks", *DYED


def flow_of(name):
    return (RUNS[name] if name in RUNS else examples.RUNS[DYED[name]])()[1]


def run(name, steps, **files):
    state, flow, options = RUNS[name]()
    return jv.run(state, flow, steps=steps, progress=False, **options, **files)


def field(name, state, time):
    """The tracers of a state or a stack, and the velocity beside its last state."""
    last = state.frame(STEPS) if name == "tracks" else state
    tracers = {"tracers": state.tracers} if hasattr(state, "tracers") else {}
    return tracers | {"velocity": jv.velocity(last, flow_of(name).at(time), PROBES)}


def loads(name, state, time):
    found = jv.loads(state, flow_of(name).at(time))
    rotors = {member: getattr(found.rotors, member) for member in ("thrust", "torque", "power")}
    return rotors | {"force": found.force, "moment": found.moment, "cl": found.span.cl, "cd": found.span.cd}


def outcome(name, result):
    observed = result.observed if isinstance(result.observed, dict) else {"": result.observed}
    history = {f"observed {key}".strip(): value for key, value in observed.items()} | {"times": result.times}
    return field(name, result.final, result.time) | history | result.tallies


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jv.enable_cache()
    folder, values = Path(sys.argv[1]), {}
    for name in (*RUNS, *DYED):
        if name in DYED:
            result = examples.run(DYED[name], STEPS)[0]
            state = jv.with_tracers(result.final, DYE[0] if name == "dyed_plate" else DYE[0, 0])
        else:
            result = run(name, STEPS, checkpoint=folder / f"{name}_checkpoint.h5" if name in RESUMED else None)
            state = result.observed if name == "tracks" else result.final
        if name in SAVED:
            jv.save(folder / f"{name}.h5", state)
        values[name] = {"time": result.time, "field": field(name, state, result.time)}
        if name in MOTIONS:
            values[name]["loads"] = loads(name, state, result.time)
        if name in RESUMED:
            values[name]["later"] = outcome(name, run(name, 2 * STEPS))
    lines = (f"{json.dumps(k)}: {json.dumps(v, default=lambda array: array.tolist())}" for k, v in values.items())
    (folder / "values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
