"""The laws. Each draws changes that must leave a result as it is, once the change is undone."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from laws.changes import Change
from scipy.spatial.transform import Rotation

import jaxvortex as jv

SPACING = 0.25
"""The spacing of every particle lattice in the table."""
FAST_SUM_TOLERANCE = 1e-3
TREE = jv.Tree(FAST_SUM_TOLERANCE, capacity=900)
"""The large scenes have 32 × 32 pairs of leaves or more. This list is too short for those, so the sum fails unless
its far field is used."""


class Law(NamedTuple):
    changes: st.SearchStrategy
    tolerance: float = 1e-8
    """The error allowed, as a share of the result's size. Round-off far from the origin takes up to a tenth of it."""
    reference: Change = Change()
    """The problem that the changed ones are held against."""
    keeps_elements: bool = True
    """Whether a state must end with the same elements, and not just with the same velocity."""


def _numbers(least, most):
    """Numbers of either sign. Hypothesis starts from the simplest, which must not be a change that does nothing."""
    return st.builds(lambda size, sign: size * sign, st.floats(least, most), st.sampled_from([1, -1]))


def _rotations(axes, angles):
    return st.builds(lambda axis, angle: Rotation.from_rotvec(angle * _unit(axis)).as_matrix(), axes, angles)


def _mirrors(normals):
    return normals.map(lambda normal: np.eye(3) - 2 * np.outer(_unit(normal), _unit(normal)))


def _unit(vector):
    return np.array(vector) / np.linalg.norm(vector)


def _by_matrix(matrices):
    return matrices.map(lambda matrix: Change(matrix=tuple(map(tuple, np.asarray(matrix).tolist()))))


def _by_shift(*components):
    return st.builds(Change, shift=st.tuples(*components), delay=_numbers(0.5, 20))


def _by_stream(*components):
    return st.builds(Change, runs=st.just(True), stream=st.tuples(*components))


_SPEEDS = _numbers(0.5, 20)
_ZERO, _SEEDS, _ANGLES, _DISTANCES = st.just(0), st.integers(0, 999), _numbers(0.3, 3.1), _numbers(0.3, 100)
_DIRECTIONS = st.tuples(_numbers(0.1, 1), _numbers(0.2, 1), _numbers(0.3, 1))
_SCALES = _numbers(0.3, 6).map(lambda exponent: 10**exponent)
_CUBE = [np.rint(matrix) for matrix in Rotation.create_group("O").as_matrix() if np.trace(matrix) < 2.5]
_X, _Y, _Z = np.eye(3)

LAWS = {
    "shift": Law(_by_shift(_DISTANCES, _DISTANCES, _DISTANCES)),
    "rotation": Law(_by_matrix(_rotations(_DIRECTIONS, _ANGLES))),
    "mirror": Law(_by_matrix(_mirrors(_DIRECTIONS))),
    "units": Law(st.builds(Change, length=_SCALES, time=_SCALES.map(lambda scale: 3 / scale))),
    "order": Law(st.builds(Change, order=_SEEDS)),
    "capacity": Law(st.just(Change(spare=37))),
    "nudge": Law(st.builds(Change, nudge=_SEEDS), 1e-5),
    "halves": Law(
        st.builds(Change, runs=st.just(True), pause=st.integers(1, 3), by_start=st.booleans()),
        reference=Change(runs=True),
    ),
    "sliver": Law(
        st.builds(Change, runs=st.just(True), sliver=st.floats(5, 8).map(lambda exponent: 10**-exponent)),
        1e-3,
        Change(runs=True, sliver=0),
        keeps_elements=False,
    ),
    "stream": Law(_by_stream(_SPEEDS, _SPEEDS, _SPEEDS), reference=Change(runs=True, stream=(0, 0, 0))),
    "saving": Law(st.just(Change(saved=True)), 0),
    # The manual allows ten times the tolerance for derivatives.
    "fast_sum": Law(st.just(Change(summation=TREE)), 10 * FAST_SUM_TOLERANCE, Change(summation=jv.Direct())),
    "pieces": Law(st.builds(Change, pieces=_SEEDS), keeps_elements=False),
}

# The fewer changes to which the table may limit a law.

HORIZONTAL_SHIFTS = _by_shift(_DISTANCES, _DISTANCES, _ZERO)
HORIZONTAL_STREAMS = _by_stream(_SPEEDS, _SPEEDS, _ZERO)
SHIFTS_ALONG_THE_MIRROR = _by_shift(_DISTANCES, _ZERO, _DISTANCES)
SHIFTS_IN_TIME = _by_shift(_ZERO, _ZERO, _ZERO)
SHIFTS_BY_CELLS = _by_shift(*[_numbers(1, 400).map(lambda cells: SPACING * round(cells))] * 3)
TURNS_ABOUT_Z = _by_matrix(_rotations(st.just(_Z), _ANGLES))
UPRIGHT_MIRRORS = _by_matrix(_mirrors(st.tuples(_numbers(0.1, 1), _numbers(0.2, 1), _ZERO)))
ROLLS = _by_matrix(_rotations(st.just(_X), _numbers(0.2, 0.9)))
MIRROR_IN_Y = _by_matrix(_mirrors(st.just(_Y)))
TURNS_OF_A_CUBE = _by_matrix(st.sampled_from(_CUBE))
MIRRORS_OF_A_CUBE = _by_matrix(st.sampled_from([-matrix for matrix in _CUBE]))
CYCLES_OF_AXES = _by_matrix(st.sampled_from([[_Y, _Z, _X], [_Z, _X, _Y]]))
SWAPS_OF_AXES = _by_matrix(st.sampled_from([[_Y, _X, _Z], [_Z, _Y, _X], [_X, _Z, _Y]]))
UNITS_OF_TIME = st.builds(Change, time=_SCALES)
NUDGES_THAT_KEEP_ZEROS = st.builds(Change, nudge=_SEEDS, keeps_zeros=st.just(True))
PAUSES_AT_EVEN_STEPS = st.just(Change(runs=True, pause=2))
BY_THE_MESH = st.just(Change(summation=jv.ParticleMesh(FAST_SUM_TOLERANCE)))
