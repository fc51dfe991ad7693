"""A small propeller's thrust, power and efficiency against its advance ratio.

With --files it is the APC 10x5, beside the wind tunnel of the University of Illinois. Give a clone of
github.com/byuflowlab/CCBlade.jl, whose tutorial has the blade and the measurements, and whose data has the polar.
Without them it is a made-up propeller of that pitch, beside blade-element momentum theory.
"""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from common.rotors import blade_elements, draw_wake, found_in, plain_airfoil
from common.study import Study

import jaxvortex as jv

study = Study(__file__, __doc__, files=(Path, "a clone of CCBlade.jl"))
STRIPS, PER_TURN, TURNS = (6, 12, 2) if study.quick else (18, 24, 8)
ADVANCE_RATIOS = (0.401,) if study.quick else (0.2, 0.291, 0.401, 0.466, 0.548)
NAMES = "thrust coefficient", "power coefficient", "efficiency"

if folder := study.options["files"]:
    tutorial = found_in(folder, "tutorial.md").read_text(encoding="utf-8")
    blade, tunnel = (
        np.loadtxt(re.findall(rf"{key} = \[(.*?)\]", tutorial, re.S)[0].split("\n")) for key in ("propgeom", "exp")
    )
    radius, chord, twist = blade[:, 0], blade[:, 1], np.radians(blade[:, 2])
    polar = jv.read_polar(found_in(folder, "naca4412.dat"))
else:
    radius = np.linspace(0.15, 1, 18)
    chord, twist = np.interp(radius, [0.15, 0.4, 0.7, 1], [0.12, 0.19, 0.15, 0.05]), np.arctan(0.16 / radius)
    polar = plain_airfoil()


def coefficients(advance_ratio: float, thrust: float, power: float) -> np.ndarray:
    """The radius, the spin and the density are 1."""
    return np.array([thrust * np.pi**2 / 4, power * np.pi**3 / 4, thrust * advance_ratio / np.pi / power])


@jax.jit
def propeller(advance_ratio: float) -> tuple:
    blades = jv.rotor(radius, chord, twist, axis=(-1, 0, 0), panels=(1, STRIPS), polar=polar)
    flow = jv.Flow(jv.cores.Gaussian(), freestream=(advance_ratio / np.pi, 0, 0))
    rows = TURNS * PER_TURN
    state = jv.launch(blades, flow, motion=jv.Spin(1.0), rows=rows, vortons=False)
    # The two further turns carry the starting vortex off the end of the wake.
    final = jv.simulate(state, flow, dt=2 * np.pi / PER_TURN, steps=rows + 2 * PER_TURN, integrator=jv.Euler()).final
    return jv.loads(final, flow).rotors, final


numbers, ours, theory = {}, [], []
for ratio in ADVANCE_RATIOS:
    loads, final = propeller(ratio)
    ours.append(coefficients(ratio, loads.thrust[0], loads.power[0]))
    momentum = blade_elements((radius, chord, twist), lambda _: polar, 2, ratio / np.pi, 1)
    theory.append(coefficients(ratio, *momentum[:2]))
    numbers[f"J = {ratio}"] = {"CT, CP and efficiency": ours[-1], "by momentum theory": theory[-1]}
    if folder:
        numbers[f"J = {ratio}"]["measured"] = tunnel[tunnel[:, 0] == ratio][0, 1:]
    if ratio == 0.401:
        shown = final

figure = plt.figure(figsize=(14, 7.5))
panels = figure.subplot_mosaic([["wake"] * 3, NAMES])
draw_wake(panels["wake"], shown, 2)
panels["wake"].set(title="The wake at J = 0.401")
for k, name in enumerate(NAMES):
    if folder:
        panels[name].plot(tunnel[:, 0], tunnel[:, k + 1], "ko", fillstyle="none", label="wind tunnel")
    panels[name].plot(ADVANCE_RATIOS, np.array(ours)[:, k], "C0o-", label="free wake")
    panels[name].plot(ADVANCE_RATIOS, np.array(theory)[:, k], "C1:", label="momentum theory")
    panels[name].set(xlabel="advance ratio J", ylabel=name, ylim=(0, None))
panels[NAMES[0]].legend()
study.save(figure, "figure")
study.report(numbers)
