"""The scenes of segments and vortons. The scenes in each group share their compiled programs."""

from functools import cache, partial

import jax
import numpy as np
from laws import states
from laws.changes import Change
from laws.laws import FAST_SUM_TOLERANCE
from laws.quantities import LENGTH
from laws.scenes import gusty_flow, of_elements

import jaxvortex as jv

FAR, BOX = (3000, -7000, 5000), 4.0


@cache
def _after(operator, state):
    return operator(Change())(state(), gusty_flow(Change()), dt=0.02, key=jax.random.key(0))


def cut_ring():
    return _after(states.hairpin_removal, states.ring_with_hairpin)


def reconnected_rings():
    return _after(states.reconnection, states.touching_rings)


def _cut_ring_of_vortons():
    return states.as_vortons(cut_ring())


def _beside_a_wall(change, center):
    return gusty_flow(change, domain=jv.Wall())


def _in_nearest_images(change, center):
    core, box = jv.cores.Chorin(change(LENGTH, 0.45 * BOX)), jv.Periodic(change.exactly(LENGTH, BOX))
    return gusty_flow(change, core, domain=box, background=None)


def _of_a_superfluid(change, center):
    friction = jv.Friction(0.1, 0.02, change.streaming((0.1, 0.3, -0.2)))
    return gusty_flow(change, jv.cores.Thin(), friction=friction)


def _of_thin_filaments(change, center):
    return gusty_flow(change, jv.cores.Thin(), background=None)


def _in_all_images(change, center):
    box, mesh = jv.Periodic(change.exactly(LENGTH, BOX), images="all"), jv.ParticleMesh(1e-4)
    return gusty_flow(change, domain=box, background=None, summation=mesh)


def _along_one_axis(change, center):
    """The axis turns with the problem."""
    period = np.abs(np.array(change.matrix, float)[:, 2]) * change.exactly(LENGTH, BOX)
    return gusty_flow(change, domain=jv.Periodic(np.where(period > period.max() / 2, period, np.inf)), background=None)


def with_core(core, state):
    return (of_elements(f"a state with {core}", state, flow=partial(gusty_flow, core=core), slow=True),)


def _summed_by(summation):
    flow, probes = partial(gusty_flow, summation=summation), _many_probes(17, 1, 1)
    return (
        of_elements("many vortons, far away", states.many_vortons, flow=flow, probes=probes, center=FAR, slow=True),
    )


def _many_probes(*half_sides):
    return np.random.default_rng(0).uniform(-1, 1, (states.MANY, 3)) * half_sides


SEGMENTS = (
    of_elements("a ring after hairpin removal", cut_ring, "Segments"),
    of_elements("rings after reconnection", reconnected_rings, "Segments"),
    of_elements("an open filament", states.open_filament, "Segments"),
    of_elements("linked rings, and one without circulation", states.linked_rings, "Segments"),
    of_elements("a ring with a hairpin, far away", states.ring_with_hairpin, "Segments", center=FAR),
    of_elements("rings that touch", states.touching_rings, "Segments"),
)
VORTONS = (
    of_elements("vortons of a cut ring, far away", _cut_ring_of_vortons, "Vortons", center=FAR),
    of_elements("a cloud with zero strengths", states.cloud_with_zeros, "Vortons"),
)
ROUGH_VORTONS = (*VORTONS, of_elements("a cloud of noise", states.cloud_of_noise, "Vortons"))
THIN = (
    of_elements(
        "thin filaments",
        lambda: states.linked_rings(1e-3, -0.5),
        "cores.Thin",
        flow=_of_a_superfluid,
        dt=0.002,
        slow=True,
    ),
)
WALL = (
    of_elements(
        "a cloud beside a wall", states.cloud_with_zeros, "Wall", flow=_beside_a_wall, center=(0, 0, 0.4), slow=True
    ),
)
PERIODIC = (
    of_elements(
        "a line through a box", lambda: states.line_through_a_box(BOX), "Periodic", flow=_in_nearest_images, slow=True
    ),
)
ALL_IMAGES = (
    of_elements("a line through all images", lambda: states.line_through_a_box(BOX), flow=_in_all_images, slow=True),
)
ONE_AXIS = (
    of_elements("a line along one axis", lambda: states.line_through_a_box(BOX), flow=_along_one_axis, slow=True),
)
KNOT = (of_elements("a knot", states.trefoil, "cores.Thin", flow=_of_thin_filaments, dt=0.002, slow=True),)
BY_TREE, BY_MESH = _summed_by(jv.Tree(FAST_SUM_TOLERANCE)), _summed_by(jv.ParticleMesh(FAST_SUM_TOLERANCE))
MANY_SEGMENTS = (of_elements("many segments", states.many_segments, "Segments", probes=_many_probes(2, 64, 1)),)
MANY_VORTONS = (of_elements("many vortons", states.many_vortons, "Vortons", probes=_many_probes(17, 1, 1)),)
