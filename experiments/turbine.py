"""A wind turbine with a free wake, below its rated wind, pitched, and stalled.

With --files it is the NREL 5 MW turbine, beside OLAF. The files are in data/NREL5MW/5MW_Baseline of the repository
github.com/ebranlard/welib. Without them it is a made-up turbine of that size, beside blade-element momentum theory.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from common.rotors import blade_elements, draw_wake, found_in, plain_airfoil
from common.study import Study

import jaxvortex as jv

study = Study(__file__, __doc__, files=(Path, "a folder that holds the NREL 5 MW files, at any depth"))
KILO = 1.225e-3
"""The density of air, over 1,000: it turns loads per unit density into kN and kW."""
CASES = {"8 m/s": (8, 9.156, 0, 10), "18 m/s": (18, 12.1, 14.92, 5), "15 m/s, stalled": (15, 9.156, 0, 5)}
"""The wind, the revolutions per minute, the pitch in degrees, and the number of turns."""
OLAF = {"8 m/s": (2110, 405.8), "18 m/s": (5355, 356), "15 m/s, stalled": (5787, 645)}
"""Power and thrust by OpenFAST 5.0.0 after as many turns, with steps of 15° and a wholly free wake."""
AIRFOILS = "Cylinder1", "Cylinder2", "DU40_A17", "DU35_A17", "DU30_A17", "DU25_A17", "DU21_A17", "NACA64_A17"
STRIPS, PER_TURN, SHARE = (6, 12, 0.2) if study.quick else (18, 24, 1)
STEPS = round(10 * PER_TURN * SHARE)

if folder := study.options["files"]:
    radius, chord, twist, airfoil = jv.read_blade(found_in(folder, "*5MW_AeroDyn_blade.dat"), hub_radius=1.5)
    tables = [jv.read_polar(found_in(folder, f"{name}.dat")) for name in AIRFOILS]
else:
    radius = np.linspace(1.5, 63, 19)
    chord = np.interp(radius, [1.5, 15, 40, 58, 63], [3.5, 4.6, 3.0, 2.0, 1.2])
    twist = np.maximum(np.radians(5) - np.arctan(5.6 / radius), -0.25)
    tables, airfoil = [jv.Polar([-np.pi, np.pi], 0.0, 0.5), plain_airfoil()], (radius > 9).astype(int)


@jax.jit
def turbine(wind: float, spin: float, pitch: float, turns: float) -> jv.Result:
    options = {"blades": 3, "axis": (1, 0, 0), "panels": (1, STRIPS), "pitch": -pitch}
    blades = jv.rotor(radius, chord, twist, polar=[tables[k] for k in airfoil], **options)
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(wind, 0, 0))
    state = jv.launch(blades, flow, motion=jv.Spin(spin), rows=STEPS, vortons=False)
    period = 2 * np.pi / spin
    run = {"dt": period / PER_TURN, "steps": STEPS + 1, "until": turns * period, "integrator": jv.Euler()}
    return jv.simulate(state, flow, **run, observe=lambda state: jv.loads(state, flow))


figure = plt.figure(figsize=(14, 7.5))
panels = figure.subplot_mosaic([["wake"] * 3, ["power", "circulation", "angle"]], height_ratios=[1.2, 1])
numbers = {}
for k, (name, (wind, rpm, pitch, turns)) in enumerate(CASES.items()):
    spin, last = rpm * np.pi / 30, round(turns * SHARE * PER_TURN)
    result = turbine(float(wind), spin, np.radians(pitch), float(turns * SHARE))
    rotors, span = result.observed.rotors, jax.tree.map(lambda rows, at=last: rows[at, :STRIPS], result.observed.span)
    ours = np.array([-rotors.power[last, 0], rotors.thrust[last, 0]]) * KILO
    sections = radius, chord, twist - np.radians(pitch)
    theory = blade_elements(sections, lambda r: tables[airfoil[np.abs(radius - r).argmin()]], 3, -wind, spin)
    numbers[name] = {"kW and kN": ours, "by momentum theory": [-KILO * theory.power, KILO * theory.thrust]}
    if folder:
        numbers[name] |= {"by OLAF": OLAF[name], "error": ours / OLAF[name] - 1}
        panels["power"].plot(turns, OLAF[name][0] / 1000, f"C{k}o", label=None if k else "OLAF")
    powers = -KILO * np.asarray(rotors.power[: last + 1, 0])
    numbers[name]["kW after each turn"] = powers[PER_TURN::PER_TURN]
    place = np.hypot(*np.asarray(span.position)[:, 1:].T)
    panels["power"].plot(np.arange(2, last + 1) / PER_TURN, powers[2:] / 1000, f"C{k}", label=name)
    panels["circulation"].plot(place, span.circulation, f"C{k}.-", label=None if k else "free wake")
    panels["circulation"].plot(theory.radius, theory.circulation, f"C{k}:", label=None if k else "momentum theory")
    panels["angle"].plot(place, np.degrees(span.angle), f"C{k}.-")
    if not k:
        draw_wake(panels["wake"], result.final, 3)
        panels["wake"].set(title=f"The wake at {name}, after {turns * SHARE:g} turns")
panels["power"].set(xlabel="turns", ylabel="power (MW)")
panels["circulation"].set(xlabel="radius (m)", ylabel="circulation (m²/s)")
panels["angle"].set(xlabel="radius (m)", ylabel="angle of attack (degrees)", ylim=(-5, 45))
panels["power"].legend()
panels["circulation"].legend()
study.save(figure, "figure")
study.report(numbers)
