"""What wings ask of a flow and of each other. Values are checked wherever they are known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Condition
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.base.status import warn_caller
from jaxvortex.flow.domains import FreeSpace, Wall
from jaxvortex.flow.flow import Flow, require_flow
from jaxvortex.state.meshes import live_rows
from jaxvortex.wings.panels import PLACES, Panels

LONGEST_PANEL = 3
"""In heights above a wall. Thin-airfoil theory beside a wall shows that such panels overstate the lift by a tenth."""
TOO_NEAR = "nearer to the wall than the panels resolve"
MORE_PANELS = (
    f"Give more panels along the chord, so that none is over {LONGEST_PANEL} times as long as its height. A wing with "
    "a polar has only one, so leave its polar out"
)
WIDEST_SWIRL = np.radians(30)
"""The angle by which the wind may turn from one part of the wings to another, for a straight wake to make sense."""


def checked_flow(flow: Any, dtype: np.dtype) -> Flow:
    require_flow(flow)
    if not isinstance(flow.domain, FreeSpace | Wall):
        raise ValueError(f"flow.domain is {type(flow.domain).__name__}, but wings need jv.FreeSpace() or jv.Wall().")
    return inputs.cast_floats(flow, dtype)


@jax.jit
def length_over_height(panels: Panels) -> Scalar:
    """The largest ratio of a panel's length, as a wall at z = 0 sees it, to its height. It is infinite on contact."""
    length = 2 * norm(panels.point - panels.on_front)
    lowest = jnp.stack([getattr(panels, name)[:, 2] for name in PLACES]).min()
    return jnp.where(lowest <= 0, jnp.inf, ratio(length * jnp.abs(panels.normal[:, 2]), panels.point[:, 2]).max())


def is_too_near_wall(panels: Panels, flow: Flow) -> bool:
    is_known = isinstance(flow.domain, Wall) and inputs.namespace(panels) is np
    return is_known and float(length_over_height(panels)) > LONGEST_PANEL


def require_airborne(panels: Panels, wind: Any, flow: Flow, is_exempt: Any = False) -> None:
    """Part of a wing may meet the air backwards, as a blade does in forward flight, but not half of it.

    `is_exempt` has the rings that may meet the air from any side.
    """
    if inputs.is_traced((panels, wind, is_exempt)):
        return
    rows = live_rows(panels)
    if isinstance(flow.domain, Wall) and (lowest := min(rows[name][:, 2].min() for name in PLACES)) <= 0:
        raise ValueError(f"the wings reach down to z = {lowest:.3g}, but the wall is at z = 0. Raise them above it.")
    back = rows["rear_left"] + rows["rear_right"] - rows["front_left"] - rows["front_right"]
    is_reversed = ((back * np.asarray(wind)).sum(axis=1) < 0) & ~np.asarray(is_exempt)
    for wing in np.unique(rows["wing"]):
        if is_reversed[rows["wing"] == wing].mean() > 0.5:
            raise ValueError(
                f"the air meets wing {wing} from behind. Chords run along +x, so give a freestream like (1, 0, 0.1), "
                "or move the wing nose first. A rotor must turn anticlockwise about its axis, unless it has "
                "clockwise=True. jv.Spin(rate) does so for any positive rate."
            )


def warn_of_swirl(wind: Float[Array, "n 3"]) -> None:
    """Blades that were built as plain wings, in a background that turns, must not pass for a steady case."""
    if inputs.is_traced(wind):
        return
    direction = (speed := np.asarray(wind, float)) / np.maximum(np.linalg.norm(speed, axis=1, keepdims=True), 1e-300)
    mean = direction.mean(axis=0)
    if ((direction @ mean) < np.cos(WIDEST_SWIRL) * np.linalg.norm(mean)).mean() > 0.25:
        warn_caller("the background turns the wind by a wide angle, but steady has a straight wake. Use jv.launch.")


def require_apart(panels: Panels) -> None:
    """Refuse surfaces that lie in each other, and warn of those whose gap is too narrow for their panels."""
    if inputs.is_traced(panels):
        return
    rows = live_rows(panels)
    gap, point, ring = _narrowest_gap(rows)
    first, second = sorted(rows["wing"][[point, ring]].tolist())
    which = f"wings {first} and {second}" if first != second else f"two parts of wing {first}"
    where = f"near ({', '.join(f'{x:.3g}' for x in rows['point'][point])})"
    if gap < 0.05:
        raise ValueError(
            f"{which} lie in each other {where}, so their loads are not determined. Give each surface once. A wing "
            "with mirror=True already has both its sides."
        )
    if gap < 2 / LONGEST_PANEL:  # Each surface is to the other what its image in a wall would be.
        warn_caller(
            f"{which} lie over each other {where}, with a gap of {gap:.2g} panel lengths, so their loads may be wrong. "
            "Give more panels along the chord, so that none is much longer than the gap."
        )


def _narrowest_gap(rows: dict[str, np.ndarray]) -> tuple[float, int, int]:
    """The least distance of a control point from a parallel ring of another strip, in lengths of that ring's panel.

    The numbers of that point and that ring follow.
    """
    a, b, c, d = (rows[name].astype(float) for name in PLACES[:4])
    point, middle = rows["point"].astype(float), (a + b + c + d) / 4
    along, across = (c + d - a - b) / 2, (b + d - a - c) / 2
    normal = np.cross(along, across)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    length = 2 * np.linalg.norm(point - a - rows["station"][:, None] * (b - a), axis=1, keepdims=True)
    to_ring = np.linalg.pinv(np.stack([along, across, normal * length], axis=2))
    found = [(np.inf, 0, 0)]
    for points in np.array_split(np.arange(len(point)), 1 + len(point) ** 2 // 10**6):
        u, v, w = (np.abs(point[points] @ axis.T - (axis * middle).sum(axis=1)) for axis in to_ring.swapaxes(0, 1))
        is_parallel = np.abs(normal[points] @ normal.T) > 0.9
        gaps = np.where((u < 0.5) & (v < 0.45) & is_parallel & (rows["last"][points, None] != rows["last"]), w, np.inf)
        row, ring = np.unravel_index(gaps.argmin(), gaps.shape)
        found.append((gaps[row, ring], points[row], int(ring)))
    return min(found)


def wall_conditions(panels: Panels, flow: Flow) -> list[Condition]:
    """What must hold for a step to count that has brought the panels here."""
    if not isinstance(flow.domain, Wall):
        return []
    nearness = length_over_height(lax.stop_gradient(panels))
    return [
        Condition.fails_if(jnp.isposinf(nearness), "the wings hit the wall", "Keep them above z = 0"),
        Condition.fails_if(nearness > LONGEST_PANEL, f"the wings come {TOO_NEAR}", MORE_PANELS),
    ]
