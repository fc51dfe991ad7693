"""The NREL 5 MW turbine at 8 m/s beside OLAF, with as many strips, the same step and the same wake.

Usage, on an idle machine: python olaf.py FILES OPENFAST. FILES is the folder data/NREL5MW/5MW_Baseline of
github.com/ebranlard/welib, and OPENFAST is a clone of github.com/OpenFAST/openfast at version 5, whose example inputs
are edited here. `aerodyn_driver` must be on the PATH.
"""

import resource
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from aerodyn import Turbine, olaf
from wings import fresh, timed

import jaxvortex as jv

WIND, RPM, PER_TURN, STEPS, DENSITY = 8.0, 9.156, 24, 240, 1.225
SPIN, DT = RPM * np.pi / 30, 60 / RPM / PER_TURN
AIRFOILS = "Cylinder1", "Cylinder2", "DU40_A17", "DU35_A17", "DU30_A17", "DU25_A17", "DU21_A17", "NACA64_A17"
FILES, OPENFAST = (Path(argument).resolve() for argument in sys.argv[1:3])
BLADE, POLARS = FILES / "NRELOffshrBsline5MW_AeroDyn_blade.dat", [FILES / f"Airfoils/{name}.dat" for name in AIRFOILS]


def ours(changes: jax.Array) -> jax.Array:
    """The power at each step, with changes to the chords, the twists, the pitch and the cone."""
    blade, tables = jv.read_blade(BLADE, hub_radius=1.5), [jv.read_polar(path) for path in POLARS]
    chord, twist, (pitch, cone) = jnp.split(changes, [19, 38])
    options = {"blades": 3, "axis": (1, 0, 0), "panels": (1, 18), "polar": [tables[k] for k in blade.airfoil]}
    blades = jv.rotor(blade.radius, blade.chord + chord, blade.twist + twist, pitch=pitch, cone=cone, **options)
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(WIND, 0, 0))
    state = jv.launch(blades, flow, motion=jv.Spin(SPIN), rows=STEPS, vortons=False)
    run = {"dt": DT, "steps": STEPS, "integrator": jv.Euler()}
    return -DENSITY * jv.simulate(state, flow, **run, observe=lambda s: jv.loads(s, flow).rotors.power[0]).observed


def main() -> None:
    nothing = np.zeros(40)
    run, both = jax.jit(ours), jax.jit(jax.value_and_grad(lambda changes: ours(changes)[-PER_TURN:].mean()))
    compiled = (function.lower(nothing).compile() for function in (run, both))
    (warm, powers), (gradient, _) = (timed(function, nothing) for function in list(compiled))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Value and gradient in 40 parameters: {gradient / warm:.1f} runs, in {memory:.1f} GB", flush=True)
    theirs, (their_power, _) = timed(olaf, Turbine(BLADE, POLARS, 1.5, WIND, RPM), OPENFAST, PER_TURN, STEPS)
    print(f"The power is {powers[-1] / 1000:.0f} kW, and by OLAF {their_power / 1000:.0f} kW")
    print(f"The run: {theirs / warm:.1f} times as fast, at {warm:.1f} s against {theirs:.0f} s")
    with jax.enable_x64(False):
        single = timed(jax.jit(ours).lower(start := nothing.astype(np.float32)).compile(), start)[0]
    print(f"In float32, which is OLAF's precision: {theirs / single:.1f} times as fast, at {single:.1f} s")
    cold = fresh(__file__, FILES, OPENFAST, "once")
    print(f"A fresh process: {theirs / cold:.1f} times as fast, at {cold:.1f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[3:] == ["once"]:
        print(ours(np.zeros(40))[-1])
    else:
        main()
