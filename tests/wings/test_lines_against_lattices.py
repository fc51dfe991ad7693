"""A slender wing with the polar 2πα must answer its surroundings as the same wing does as a vortex lattice.

Alone, the two differ as their theories do. So each is taken by its change from the lone wing.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from reference import approx, flow_with

import jaxvortex as jv

ANGLE, HALF_SPAN, ALPHA, TOLERANCE = np.radians([-30.0, 0, 30]), 12.0, 0.06, 0.03
THIN = jv.Polar(ANGLE, 2 * np.pi * ANGLE, 0.0)


def wing(polar, *, place=(0, 0, 0), twist=ALPHA, dihedral=0.0, half_span=HALF_SPAN):
    """Its quarter chord passes through `place`."""
    root = np.add(place, (-np.cos(twist) / 4, 0, np.sin(twist) / 4))
    tip = root + half_span * np.array([0, np.cos(dihedral), np.sin(dihedral)])
    return jv.Wing([root, tip], 1.0, twist, mirror=True, panels=(8, 12), spacing=("uniform", "cosine"), polar=polar)


def gust(numbers, x):
    strength, along, across, phase = numbers
    return jnp.array([0, 0, strength * jnp.sin(along * x[0] + phase) * jnp.cos(across * x[1] + phase)])


def scene(kinds, seed):
    """The options of the wing, those of a second wing or None, and the flow."""
    draw = np.random.default_rng([seed, *map(ord, "".join(kinds))]).uniform

    def drawn(kind, low, high):
        return draw(low, high) if kind in kinds else 0.0

    height, slip, tilt = drawn("ground", 0.45, 2), drawn("sideslip", -0.15, 0.15), drawn("tilt", -0.02, 0.06)
    own = {"place": (0, 0, height), "dihedral": drawn("dihedral", 0, 0.2), "twist": ALPHA - tilt}
    other = None
    if "tandem" in kinds or "biplane" in kinds:
        offset = (draw(3, 8) * np.sign(draw(-1, 1)), 0, draw(0.8, 2)) if "tandem" in kinds else (draw(-1, 1), 0, draw(1, 2))
        other = own | {"place": np.add(own["place"], offset), "half_span": draw(9, 15), "twist": draw(0.02, 0.08) - tilt}
    numbers = jnp.array([drawn("gust", 0.01, 0.04), draw(0.2, 1), draw(0, 0.15), draw(0, 2 * np.pi)])
    stream = np.array([np.cos(tilt) * np.cos(slip), np.sin(slip), np.sin(tilt) * np.cos(slip)])
    domain = jv.Wall() if "ground" in kinds else jv.FreeSpace()
    return own, other, flow_with("Gaussian", freestream=stream, background=Partial(gust, numbers), domain=domain)


def loads(polar, wings, flow, about):
    found = jv.steady([wing(polar, **each) for each in wings], flow, about=about)
    return np.array([*found.force, *found.moment, found.induced_drag])


def compared(own, other, flow):
    """By how much the changes of force, moment and induced drag differ, each as a share of the lattice's."""
    wings, tilt = [each for each in (own, other) if each], ALPHA - own["twist"]
    level = [each | {"twist": each["twist"] + tilt, "dihedral": 0.0} for each in wings]
    found, alone = (
        [sum(loads(polar, group, stream, own["place"]) for group in groups) for polar in (THIN, None)]
        for groups, stream in (([wings], flow), ([[each] for each in level], scene((), 0)[2]))
    )
    difference = (found[0] - alone[0]) - (found[1] - alone[1])
    errors, *sizes = ([np.linalg.norm(part) for part in np.split(row, [3, 6])] for row in (difference, found[1], alone[1]))
    force, moment, drag = np.max(sizes, axis=0)
    return np.divide(errors, [force, max(moment, force), drag])


KINDS = [
    *(("ground",), ("sideslip",), ("dihedral",), ("gust",), ("tilt",)),
    *(("sideslip", "dihedral"), ("tilt", "sideslip", "gust"), ("ground", "sideslip", "dihedral")),
    *(("tandem",), ("biplane",), ("tandem", "tilt", "sideslip"), ("tandem", "ground", "dihedral")),
]


@pytest.mark.medium
@pytest.mark.parametrize("kinds", KINDS, ids="-".join)
def test_a_slender_line_answers_its_surroundings_as_its_lattice_does(kinds):
    """Moments are in chords times the lift, unless they are larger than that."""
    worst = np.zeros(3)
    for seed in range(8):
        with warnings.catch_warnings(action="error"):
            worst = np.maximum(worst, compared(*scene(kinds, seed)))
    print("force, moment and induced drag:", worst)
    assert worst.max() < TOLERANCE
