"""Extending a polar through the stall to ±180°, after Viterna and Corrigan.

Each side goes on from its own end of the table, by the same formulas. So a symmetric airfoil stays symmetric.
AirfoilPrep fits the formulas to the positive end alone, and gives the negative side −0.7 times that lift.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Scalar

from jaxvortex.base import inputs
from jaxvortex.wings.polars.tables import SLACK

BACKWARD_LIFT = 0.7
"""The lift of an airfoil that meets the air trailing edge first, beyond ±90°, as a share of the usual lift."""
LEAST_STALL, STEP = np.radians(4.99), np.radians(2.5)
Columns = Sequence[Array]
"""Lift, drag and moment, each with the angle along its last axis."""


def around_the_circle(angle: np.ndarray, columns: Columns, most_drag: Scalar) -> tuple[np.ndarray, list[Array]]:
    if angle[-1] < LEAST_STALL:
        raise ValueError(f"the polar ends at {np.degrees(angle[-1]):.3g}°. To be extended it must reach the stall.")
    if angle[0] > LEAST_STALL:
        raise ValueError(f"the polar starts at {np.degrees(angle[0]):.3g}°. To be extended it must reach down to 0°.")
    xp = inputs.namespace(columns, most_drag)
    columns, most_drag = [xp.asarray(column) for column in columns], xp.asarray(most_drag)
    if angle[0] > -LEAST_STALL:
        angle, columns = _with_negative_stall(xp, angle, columns)
    least_drag = columns[1].min(axis=-1, keepdims=True)
    above, upper = _beyond(xp, angle[-1], [column[..., -1:] for column in columns], least_drag, most_drag)
    below, lower = _beyond(xp, -angle[0], [column[..., :1] for column in _flipped(columns)], least_drag, most_drag)
    parts = zip(_flipped(lower), columns, upper, strict=True)
    return np.concatenate([-below[::-1], angle, above]), [xp.concatenate([a[..., ::-1], b, c], -1) for a, b, c in parts]


def _with_negative_stall(xp: Any, angle: np.ndarray, columns: Columns) -> tuple[np.ndarray, Columns]:
    """A table that shows no negative stall gets the mirror image of its positive side, which is exact without camber.

    What camber adds to the lift and the moment is the same on both sides, and fades out as the airfoil turns broadside.
    """
    rows = np.flatnonzero(angle > min(abs(angle[0]) + STEP, angle[-1] - SLACK))[::-1]
    near = np.argsort(np.abs(angle))[:2]
    first, second = (angle[near[::-1]] * [1, -1] / np.diff(angle[near])).tolist()
    lift, drag, moment = columns
    fading = (np.maximum(np.cos(angle[rows]), 0) ** 2).astype(lift.dtype).reshape((1,) * (lift.ndim - 1) + (-1,))

    def mirrored(column: Array) -> Array:
        at_zero = first * column[..., near[:1]] + second * column[..., near[1:]]
        return 2 * at_zero * fading - column[..., rows]

    images = mirrored(lift), drag[..., rows], mirrored(moment)
    return np.append(-angle[rows], angle), [xp.concatenate(pair, axis=-1) for pair in zip(images, columns, strict=True)]


def _flipped(columns: Columns) -> Columns:
    return -columns[0], columns[1], -columns[2]


def _beyond(xp: Any, stall: float, end: Columns, least_drag: Array, most_drag: Scalar) -> tuple[np.ndarray, Columns]:
    """The angles from `stall` to π, and the coefficients there, which go on from those at the `end` of the table."""
    lift, drag, moment = end
    if stall > np.pi - SLACK:
        return np.zeros(0), [column[..., :0] for column in end]

    def row(values: np.ndarray) -> np.ndarray:
        return values.astype(lift.dtype).reshape((1,) * (lift.ndim - 1) + (-1,))

    if stall > np.pi / 2 - STEP:  # The table reaches broadside on. Its end fades into a flat plate's values.
        angle = np.linspace(stall, np.pi, int(np.ceil((np.pi - stall) / STEP)) + 1)
        sine, cosine, fading = row(np.sin(angle)), row(np.cos(angle)), row((np.pi - angle) / (np.pi - stall))
        plate = BACKWARD_LIFT * most_drag * sine * cosine, least_drag + most_drag * sine**2, 0 * sine
        return angle[1:], [(c + (last - c[..., :1]) * fading)[..., 1:] for c, last in zip(plate, end, strict=True)]
    ahead = np.linspace(stall, np.pi / 2, int(np.ceil((np.pi / 2 - stall) / STEP)) + 1)
    angle = np.concatenate([ahead[1:], np.pi - ahead[-2::-1], [np.pi]])
    sine, cosine, s, c = np.abs(np.sin(angle)), np.abs(np.cos(angle)), float(np.sin(stall)), float(np.cos(stall))
    is_last = row(angle == np.pi) > 0
    fading = row(cosine**2 / np.maximum(sine, s) * s / c**2)
    new_lift = most_drag * row(sine * cosine) + (lift - most_drag * s * c) * fading
    new_lift = xp.where(is_last, 0, new_lift * row(np.where(angle > np.pi / 2, -BACKWARD_LIFT, 1)))
    new_drag = xp.where(is_last, least_drag, most_drag * row(sine**2) + (drag - most_drag * s**2) * row(cosine / c))
    # The normal force moves back to the middle of the chord when broadside on, and to three quarters when reversed.
    normal = new_lift * row(np.cos(angle)) + new_drag * row(sine)
    arm, kept = (np.interp(angle, [stall, np.pi / 2, np.pi], values) for values in ([0, 0.25, 0.5], [1, 0, 0]))
    return angle, (new_lift, new_drag, moment * row(kept) - normal * row(arm))
