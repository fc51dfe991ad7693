"""The measurements that take more than a line in the table. Each is a function of a `Posed` scene."""

import equinox as eqx
import numpy as np
from laws.changes import live_rows
from laws.quantities import POINT

import jaxvortex as jv


def _live(scene, *columns):
    return [np.asarray(column)[: int(scene.state.count)] for column in columns]


def velocity(scene):
    return jv.velocity(scene.state, scene.flow, scene.probes)


def rates(scene):
    """Each element's place, the velocity of that place, and the rate of change of its strength."""
    found, rows = jv.rates(scene.state, scene.flow), live_rows(scene.state)
    if isinstance(scene.state, jv.Vortons):
        return rows["position"], *_live(scene, found.position, found.strength)
    base, top = _live(scene, found.base, found.top)
    return rows["base"], base, rows["circulation"][:, None] * (top - base)


def impulse(scene):
    """The impulse about a point of the scene. The manual says how it depends on the origin, if lines are open."""
    state, about = scene.state, scene.probes[0]
    if isinstance(state, jv.Segments | jv.Vortons):
        parts = [state]
    else:
        parts = [part.as_points() for part in (*state.sources(scene.flow), state.thin_layer()) if part is not None]
    total = sum(np.asarray(part.as_sources()[1])[: int(part.count)].sum(axis=0) for part in parts)
    return np.asarray(jv.impulse(state, scene.flow)) - np.cross(about, total) / 2


def resolution(scene):
    found = jv.check_resolution(scene.state, scene.flow, scene.dt)
    further = [measure.value for measure in getattr(found, "further", {}).values()]
    return np.array([value for value in (*found, *further, found.error) if value is not None])


def curvature(scene):
    return _live(scene, scene.state.base, jv.curvature(scene.state))


def loop_sizes(scene):
    """Each segment's place, and the number of segments with its label, which itself depends on the order."""
    base, labels = _live(scene, scene.state.base, jv.loop_labels(scene.state))
    return base, np.where(labels < 0, -1, np.bincount(labels + 1)[labels + 1])


def linking_numbers(scene):
    """The table, with the loops in the order of their numbers of segments."""
    (labels,) = _live(scene, jv.loop_labels(scene.state))
    order = np.argsort(np.bincount(labels[labels >= 0], minlength=4), kind="stable")
    return np.asarray(jv.linking_numbers(scene.state, loops=4))[np.ix_(order, order)]


def hausdorff_sums(scene):
    return jv.hausdorff_sums(scene.state, np.array([1.0, 2.2, 3.0]))


def as_vortons(scene):
    rows = live_rows(jv.to_vortons(scene.state, 2))
    return rows["position"], rows["strength"], rows["core_radius"]


def faces(scene):
    surface = scene.state
    return surface.volume, (surface.centers, surface.normals, surface.areas)


def pressure(scene):
    return scene.flow.domain.surface.centers, jv.surface_pressure(scene.state, scene.flow)


def least_gap(scene):
    gap = jv.closest_approach(scene.state, scene.flow).gap
    return gap if np.isfinite(gap) else 0.0


def pressure_differences(scene):
    """A background leaves the constant undetermined."""
    return np.diff(jv.pressure(scene.state, scene.flow, scene.probes))


def exponents(scene):
    return jv.ftle(scene.state, scene.flow, scene.probes, scene.flow.time + scene.dt * np.arange(3.0))


def tracers(scene):
    final = jv.simulate(jv.with_tracers(scene.state, scene.probes), scene.flow, dt=scene.dt, steps=2).final
    return np.asarray(final.tracers) - np.multiply(scene.change.stream or 0, 2 * scene.dt)


def beside_fixed(scene):
    flow = jv.Flow(scene.flow.core, fixed=scene.state)
    return jv.velocity(jv.Vortons([], []), flow, scene.probes)


def loads(scene):
    found = jv.loads(scene.state, scene.flow, about=_pivot(scene))
    return found.force, found.moment


def steady(scene):
    found = jv.steady(scene.state, scene.flow, about=_pivot(scene))
    return found.force, found.moment, found.induced_drag


def span(scene):
    strips = jv.steady(scene.state, scene.flow).span
    return strips.position, strips.force, strips.width, strips.chord


def _pivot(scene):
    return scene.change.exactly(POINT, (0.3, -0.2, 0.1))


structure_function = eqx.filter_jit(jv.structure_function)


def steady_knot(scene):
    found = jv.equilibrium(scene.state, scene.flow)
    return [found.state.live(found.state.base)], found.velocity, found.angular_velocity


def modes_of_a_knot(scene):
    found = jv.stability(jv.equilibrium(scene.state, scene.flow).state, scene.flow)
    return np.sort(np.abs(found.eigenvalues))[12:], found.velocity, found.angular_velocity
