"""Every state × core × domain × summation × operator either traces, or is refused at once with the reason.

The rules below are the manual's table. Holding a cell to them takes only the checks of input, so all cells are held.
Tracing a step takes a second or more, so the quick test traces a few cells, and the slow one pairs of values.
"""

import functools
import itertools
import math

import equinox as eqx
import jax
import pytest

import jaxvortex as jv
from jaxvortex.stepping.arguments import checked_scheme

BALL, HERE, KEY = jv.sphere(0.5, 0, (0, 0, 6)), {"center": (0, 0, 2), "capacity": 16}, jax.random.key(0)
LAYER = {"levels": 2, "loop_strength": 1, "capacity": 16, "tile_capacity": 32}
WING = jv.Wing([(0, 0, 2), (0, 1, 2)], 1.0, panels=(1, 2))

STATES = {
    "vortons": lambda: jv.vorton_ring(1.0, 1.0, 8, core_radius=0.2, **HERE),
    "segments": lambda: jv.segment_ring(1.0, 1.0, 8, core_radius=0.2, **HERE),
    "wings": lambda: jv.launch(WING, jv.Flow(jv.cores.Gaussian(), freestream=(1, 0, 0)), rows=1, capacity=16),
    "plate": lambda: jv.flat_plate((1, 1), (1, 0), 0.01, mesh=(2, 2), **LAYER)[0],
    "layer on a body": lambda: jv.boundary_layer(BALL, (1, 0, 0), 0.01, **LAYER)[0],
}
CORES = {name: getattr(jv.cores, name) for name in ("Singular", "Gaussian", "Straight", "Thin")}
CORES["Chorin"] = lambda: jv.cores.Chorin(2.0)
DOMAINS = {
    "free": jv.FreeSpace,
    "wall": jv.Wall,
    "nearest images": lambda: jv.Periodic(8.0, images="nearest"),
    "all images": lambda: jv.Periodic(8.0, images="all"),
    "one axis": lambda: jv.Periodic((math.inf, math.inf, 8.0)),
    "one axis above a wall": lambda: jv.Periodic((8.0, math.inf, math.inf), within=jv.Wall()),
    "body": lambda: jv.Body(BALL),
    "body above a wall": lambda: jv.Body(BALL, within=jv.Wall()),
}
SUMMATIONS = {name: getattr(jv, name) for name in ("Direct", "Cells")}
SUMMATIONS |= {name: functools.partial(getattr(jv, name), 1e-2) for name in ("Tree", "ParticleMesh", "Auto")}
FOR_SEGMENTS = {
    "Split": lambda: jv.Split(1.0),
    "Refine": lambda: jv.Refine(0.1),
    "Reconnect": lambda: jv.Reconnect(0.1),
    "ConserveVolume": jv.ConserveVolume,
    "RemoveCorners": lambda: jv.RemoveCorners(2.0),
    "RemoveSmallLoops": lambda: jv.RemoveSmallLoops(0.1),
    "RemoveHairpins": lambda: jv.RemoveHairpins(0.1, 0.1, reference_radius=0.2),
}
FOR_VORTONS = {
    "Remesh": lambda: jv.Remesh(0.25),
    "Relax": lambda: jv.Relax(0.3),
    "Subfilter": lambda: jv.Subfilter(0.5),
    "StrengthExchange": lambda: jv.StrengthExchange(0.01, 0.125),
    "RemoveDivergence": lambda: jv.RemoveDivergence(0.125),
    "RemoveDivergence in a box": lambda: jv.RemoveDivergence(1.0, 8),
    "NoSlip": lambda: jv.NoSlip(jv.sphere(0.7, 0), 0.25, 0.01),
}
FOR_BOTH = {"CoreSpreading": lambda: jv.CoreSpreading(0.01), "RandomWalk": lambda: jv.RandomWalk(0.01)}
OPERATORS = {"none": lambda: None} | FOR_BOTH | FOR_SEGMENTS | FOR_VORTONS
AXES = STATES, CORES, DOMAINS, SUMMATIONS, OPERATORS
HOMES = {"wings": ("free", "wall"), "plate": ("wall",), "layer on a body": ("body",)}


def reasons(state, core, domain, summation, operator):
    """Words of each error that the cell may be refused with. A cell without any must work."""
    has_vortons, is_box = state in ("vortons", "wings"), domain.endswith("images")
    needs_vorticity = operator in ("Relax", "Subfilter", "NoSlip", "RemoveDivergence")
    rules = {
        "knows only the nearest": domain == "all images" and summation not in ("ParticleMesh", "Auto"),
        "has only the nearest": domain == "nearest images" and summation == "ParticleMesh",
        "has no grid": domain.startswith("one axis") and summation == "ParticleMesh",
        "has no cut-off": summation == "Cells" and core != "Chorin",
        "flow.domain is": state in HOMES and domain not in HOMES[state],
        "Thin": core == "Thin" and (state != "segments" or operator == "RemoveHairpins"),
        "acts on": operator in (FOR_SEGMENTS if has_vortons else FOR_VORTONS),
        "which is infinite": needs_vorticity and core in ("Singular", "Chorin"),
        "NoSlip keeps the flow out": operator == "NoSlip" and ("wall" in domain or "body" in domain),
        "jv.RandomWalk": operator in ("CoreSpreading", "StrengthExchange") and core != "Gaussian",
        "shape": operator == ("RemoveDivergence" if is_box else "RemoveDivergence in a box"),
    }
    return [words for words, applies in rules.items() if applies]


@functools.cache
def made(axis, name):
    return AXES[axis][name]()


@functools.cache
def flow_of(core, domain, summation):
    return jv.Flow(made(1, core), domain=made(2, domain), summation=made(3, summation), freestream=(1, 0, 0))


def arguments(cell):
    return made(0, cell[0]), flow_of(*cell[1:4]), [] if cell[4] == "none" else [made(4, cell[4])]


def refusal(cell):
    try:
        state, flow, operators = arguments(cell)
        checked_scheme(state, flow, 0.01, None, None, jv.Euler(), operators, KEY, None)
    except (TypeError, ValueError) as error:
        return str(error)
    return None


CELLS = list(itertools.product(*AXES))


def covering(groups):
    """Working cells that hold every combination of values, along each group of axes, that any working cell holds."""
    working = (cell for cell in CELLS if not reasons(*cell))
    parts = {cell: {(group, *(cell[axis] for axis in group)) for group in groups} for cell in working}
    left, chosen = set().union(*parts.values()), []
    while left:
        chosen.append(max(parts, key=lambda cell: len(parts[cell] & left)))
        left -= parts[chosen[-1]]
    return chosen


# No rule joins the summation to the state or the operator, so the quick test leaves those pairs out.
QUICK = [cell for cell in CELLS if cell[3] == "Auto" or (cell[0], cell[4]) == ("segments", "none")]


@pytest.mark.parametrize("cells", [QUICK, pytest.param(CELLS, marks=pytest.mark.slow)], ids=["quick", "all"])
def test_each_cell_is_accepted_or_refused_as_the_rules_say(cells):
    found = {cell: (refusal(cell), reasons(*cell)) for cell in cells}
    wrong = {
        cell: (error, expected)
        for cell, (error, expected) in found.items()
        if (bool(expected) if error is None else not any(words in error for words in expected))
    }
    assert not wrong, list(wrong.items())[:: len(wrong) // 12 + 1]


def assert_traces(cell):
    state, flow, operators = arguments(cell)
    options = {"dt": 0.01, "steps": 1, "integrator": jv.Euler(), "operators": operators, "key": KEY, "throw": False}
    final = eqx.filter_eval_shape(lambda: jv.simulate(state, flow, **options).final)
    assert [leaf.shape for leaf in jax.tree.leaves(final)] == [leaf.shape for leaf in jax.tree.leaves(state)], cell


@pytest.mark.medium
def test_each_state_core_domain_and_summation_works_in_some_cell():
    for cell in covering([(0,), (1,), (2,), (3,)]):
        assert_traces(cell)


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_each_pair_of_values_works_in_some_cell(part):
    for cell in covering([*itertools.combinations(range(4), 2), (0, 4), (2, 4)])[part::4]:
        assert_traces(cell)
