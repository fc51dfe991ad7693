"""The picture on the first page, with four kinds of flow from a few lines each, and the animation of the gallery."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from common.rendering import Balls, balls, rendered, tubes
from common.rotors import plain_airfoil
from common.study import Study
from matplotlib import colormaps
from PIL import Image

import jaxvortex as jv

study = Study(__file__, __doc__)
PIXELS, SHARE = (60, 0.1) if study.quick else (420, 1)
pictures = {}


def filaments(state: jv.Segments, radius: float, color: Any) -> Balls:
    return tubes(state.base[: state.count], state.top[: state.count], radius, color)


def knot_picture(state: jv.Segments, pixels: int, width: float | None = None) -> np.ndarray:
    """Coloured by the curvature, on the smooth curve through the nodes."""
    smooth = jv.Split(0.08)(state.resize(2048), thin)
    color = colormaps["plasma"](0.1 + 0.8 * np.tanh(np.asarray(jv.curvature(smooth))[: smooth.count] / 1.5))
    return rendered([filaments(smooth, 0.16, color)], 58, -60, pixels, width)


t, thin = np.linspace(0, 2 * np.pi, 64, endpoint=False), jv.Flow(jv.cores.Thin())
points = np.stack([np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)], axis=1)
options = {"dt": jv.KelvinStep(0.3), "steps": 10**5, "operators": [jv.Reconnect(0.25), jv.Refine(0.25)]}
knot, times = jv.filament(points, 1.0, 1e-6, capacity=256), np.linspace(0, 9, round(60 * SHARE))
knots = jv.run(knot, thin, **options, observe=lambda state: state, observe_at=times).observed
pictures["A knot unties"] = knot_picture(knots.frame(round(38 * SHARE)), PIXELS)
frames = [Image.fromarray(np.uint8(255 * knot_picture(knots.frame(k), PIXELS * 3 // 4, 8))) for k in range(len(times))]
frames[0].save(study.path("_knot.gif"), save_all=True, append_images=frames[1:], duration=80, loop=0)

ring = jv.ring_bundle(0.18, 1.0, 96, core_radius=0.05, spread=0.05, perturbation=(0, 0, 0.01), capacity=2000)
options = {"dt": jv.Adaptive(5e-3), "steps": 10_000, "operators": [jv.ConserveVolume(), jv.Split(0.02)]}
# The run ends just before the cores collapse.
tangle = jv.simulate(ring, jv.Flow(jv.cores.Chorin()), until=0.234 * SHARE, **options).final
stretch = np.log(np.asarray(tangle.stretch)[: tangle.count])
color = colormaps["viridis"](0.15 + 0.85 * (stretch - stretch.min()) / np.ptp(stretch))
pictures["A ring turns turbulent"] = rendered([filaments(tangle, 0.006, color)], 40, -60, PIXELS)

rings = jv.join(*(jv.vorton_ring(1.0, 1.0, 64, core_radius=0.2, center=(0, 0, z)) for z in (0, 0.9)))
radius, angle = np.meshgrid(np.linspace(0.3, 1.6, round(1200 * SHARE)), np.linspace(0.5, 0.5 + 1.4 * np.pi, 90))
sheets = [np.stack([radius * np.cos(angle), radius * np.sin(angle), 0 * angle + z], axis=-1) for z in (0.15, 1.05)]
dyed = jv.simulate(jv.with_tracers(rings, np.array(sheets)), jv.Flow(jv.cores.Gaussian()), dt=0.05, steps=70).final
parts = []
for sheet, nodes, name in zip(
    dyed.tracers, np.reshape(dyed.without_tracers.position, (2, -1, 3)), ("Reds", "Blues"), strict=True
):
    between = np.linspace(sheet[:-1], sheet[1:], 4, endpoint=False)[:, :, ::2]
    parts += [balls(between, 0.016, colormaps[name](0.6)), tubes(nodes, np.roll(nodes, 1, axis=0), 0.05, "0.3")]
pictures["Leapfrogging rings roll up dye"] = rendered(parts, 18, -25, PIXELS)

radius, flow = np.linspace(0.15, 1, 9), jv.Flow(jv.cores.Gaussian(), freestream=(0.17, 0, 0))
chord, twist = np.interp(radius, [0.15, 0.5, 1], [0.14, 0.24, 0.1]), np.arctan(0.2 / radius) + 0.08
blades = jv.rotor(radius, chord, twist, blades=3, axis=(-1, 0, 0), panels=(1, 10), polar=plain_airfoil())
state = jv.launch(blades, flow, motion=jv.Spin(1.0), rows=round(90 * SHARE), vortons=False)
flight = jv.simulate(state, flow, dt=0.12, steps=round(170 * SHARE), integrator=jv.Euler()).final
wake, rings = np.reshape(flight.wake.position, (-1, 3, 11, 3)), flight.lattice.panels
front, rear = (
    np.linspace(*ends, 16) for ends in ((rings.front_left, rings.front_right), (rings.rear_left, rings.rear_right))
)
parts = [tubes(front, rear, 0.014, "0.35"), balls((0.05, 0, 0), 0.16, "0.35")]
for node in range(11):
    size = 0.03 if node == 10 else 0.008
    parts.append(
        tubes(wake[:-1, :, node], wake[1:, :, node], size, "C1" if node == 10 else colormaps["GnBu"](0.9 - node / 25))
    )
pictures["A propeller sheds its wake"] = rendered(parts, 14, -122, PIXELS)

figure = plt.figure(figsize=(16, 4.4))
for axes, (title, picture) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
    axes.imshow(picture)
    axes.set_title(title, fontsize="x-large")
    axes.set_axis_off()
study.save(figure, "figure")
study.report({"segments in the tangle": tangle.count})
