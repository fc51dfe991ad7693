"""The IEA 15 MW turbine from its own files, bent, swept, coned and tilted, beside OLAF on the same geometry.

Usage: python iea_turbine.py FILES OPENFAST. FILES is the folder OpenFAST/IEA-15-240-RWT of
github.com/IEAWindTask37/IEA-15-240-RWT, and OPENFAST is as for olaf.py. `aerodyn_driver` must be on the PATH.
"""

import sys
from pathlib import Path

import numpy as np
from aerodyn import DENSITY, Turbine, olaf

import jaxvortex as jv

FILES, OPENFAST = (Path(argument).resolve() for argument in sys.argv[1:3])
BLADE, POLARS = FILES / "IEA-15-240-RWT_AeroDyn15_blade.dat", sorted(FILES.glob("Airfoils/*Polar_*.dat"))
TURBINE, PER_TURN, STEPS = Turbine(BLADE, POLARS, 3.97, wind=8.18, rpm=5.809, cone=-4, tilt=-6), 24, 240


def ours(strips: int) -> tuple[float, float]:
    blade, tables = jv.read_blade(BLADE, hub_radius=TURBINE.hub_radius), [jv.read_polar(path) for path in POLARS]
    cone, tilt, rate = np.radians(TURBINE.cone), np.radians(TURBINE.tilt), TURBINE.rpm * np.pi / 30
    shape = {"prebend": blade.prebend, "presweep": blade.presweep, "cone": cone, "blades": 3, "panels": (1, strips)}
    polars = [tables[k] for k in blade.airfoil]
    blades = jv.rotor(*blade[:3], axis=(np.cos(tilt), 0, np.sin(tilt)), polar=polars, **shape)
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(TURBINE.wind, 0, 0))
    state = jv.launch(blades, flow, motion=jv.Spin(rate), rows=STEPS, vortons=False)
    result = jv.simulate(state, flow, dt=2 * np.pi / PER_TURN / rate, steps=STEPS, integrator=jv.Euler())
    loads = jv.loads(result.final, flow).rotors
    return -DENSITY * float(loads.power[0]), DENSITY * float(loads.thrust[0])


def report(name: str, power: float, thrust: float) -> None:
    print(f"{name}: {power / 1e6:.3f} MW and {thrust / 1e6:.3f} MN", flush=True)


if __name__ == "__main__":
    report("OLAF, with the file's 49 strips", *olaf(TURBINE, OPENFAST, PER_TURN, STEPS))
    for count in (49, 24):
        report(f"Ours, with {count} strips", *ours(count))
