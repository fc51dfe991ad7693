"""Warnings for where a lifting line cannot be right: a shape that is not slender, a quick change, an unknown polar."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import dot, ratio
from jaxvortex.base.status import warn_caller
from jaxvortex.state.meshes import live_rows
from jaxvortex.wings.induction import Air
from jaxvortex.wings.panels import Panels
from jaxvortex.wings.polars.airfoils import Airfoils
from jaxvortex.wings.polars.strips import Strips

BEYOND_REYNOLDS, ADDED_MASS, LIFT = "strips_beyond_reynolds", "added_mass_squared", "lift_squared"
"""The tallies of lifting lines. The last two are forces, squared and summed over the strips and the time."""
WIDEST_SWEEP = np.radians(10)
MOST_DEPARTURE = 0.1
"""The share by which a lifting line's lift may differ from a lattice's. A rectangle of aspect ratio 4.5 is at it."""
MOST_ADDED_MASS = 0.05
"""As a share of the lift. A wing that heaves at a reduced frequency of 0.1 is at this limit."""
LEAST_GAP = 2 / 3
"""In chords from a strip's three-quarter point. A nearer wing makes one airfoil with it, as a slotted flap does."""
LEAST_LIFT = 1e-3
"""The lift coefficient with which the added mass of a wing without lift is compared."""


def warn_of_shapes(panels: Panels, airfoils: Airfoils | None) -> None:
    if airfoils is None or inputs.is_traced((panels, airfoils)):
        return
    rows = {name: array.astype(float) for name, array in live_rows(panels).items()}
    side = rows["front_right"] - rows["front_left"]
    rows["is_line"] = is_line = np.isin(np.arange(len(side)), np.asarray(airfoils.ring))
    rows["on_front"] = rows["front_left"] + rows["station"][:, None] * side
    back = rows["point"] - rows["on_front"]
    swept, straight = np.abs((side * back).sum(axis=1)), np.linalg.norm(np.cross(side, back), axis=1)
    system = np.zeros(len(side), int) if airfoils.system is None else np.asarray(airfoils.system)
    lifts = np.count_nonzero(np.asarray(airfoils.tables.coefficients)[..., 0], axis=(1, 2))
    has_lift = lifts[np.asarray(airfoils.polar)].sum(axis=1) > 0
    for whole in (system == number for number in np.unique(system[is_line][has_lift])):
        own = whole & is_line
        wings = np.unique(rows["wing"][own]).astype(int)
        sweeps = [np.arctan2(*(part[rows["wing"] == wing].sum() for part in (swept, straight))) for wing in wings]
        if max(sweeps) > WIDEST_SWEEP:
            warn_caller(
                f"wing {wings[np.argmax(sweeps)]} has a polar, and its quarter chord is swept by "
                f"{np.degrees(max(sweeps)):.0f}°. A lifting line holds for nearly straight wings alone. For the lift "
                "of a swept wing, leave the polar out."
            )
        elif abs(departure := _departure({name: array[whole] for name, array in rows.items()})) > MOST_DEPARTURE:
            warn_caller(
                f"wing {wings[0]} has a polar, but is too broad for a lifting line, or joined to a wing above or "
                f"behind it. In attached flow its lift differs from a vortex lattice's by {departure:+.0%}. For the "
                "lift of such a wing, leave the polar out."
            )
        elif (is_near := _is_near(rows, own, ~whole)).any():
            warn_caller(
                f"wing {wings[0]} has a polar, but wing {rows['wing'][is_near.argmax()]:.0f} is so near that the two "
                "make one airfoil. Give one wing with the polar of both together, or leave the polar out."
            )


def _is_near(rows: dict[str, np.ndarray], own: np.ndarray, is_other: np.ndarray) -> np.ndarray:
    """Which other rings have their fronts within `LEAST_GAP` of a strip, if a tenth of the strips has such a ring."""
    side, offset = rows["front_right"] - rows["front_left"], rows["point"][own, None] - rows["front_left"]
    along = np.clip((offset * side).sum(axis=2) / (side**2).sum(axis=1), 0, 1)
    is_near = is_other & (
        np.linalg.norm(offset - along[..., None] * side, axis=2) < LEAST_GAP * rows["chord"][own, None]
    )
    return is_near.any(axis=0) & (np.average(is_near.any(axis=1), weights=np.linalg.norm(side[own], axis=1)) > 0.1)


def _departure(rows: dict[str, np.ndarray]) -> float:
    """By what share a system's lines with the polar 2πα lift more than as a lattice, with a wake straight back."""
    ends, normal = (rows["front_left"], rows["front_right"]), rows["normal"]
    legs = [_unit(rows[name] - end) for name, end in zip(("rear_left", "rear_right"), ends, strict=True)]
    width = (np.cross(legs[0], ends[1] - ends[0]) * normal).sum(axis=1)
    # The straight wake of one blade says nothing about the next blade, whose chord points elsewhere.
    acts = (rows["wing"][:, None] == rows["wing"]) | (legs[0] @ legs[0].T > 0.95)

    def of_leg(offset: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The velocity at an offset from the start of a unit vortex without end, with a thin core."""
        swirl, cosine = np.cross(direction, offset), (_unit(offset) * direction).sum(axis=2)
        return swirl * ((1 + cosine) / (4 * np.pi) / ((swirl**2).sum(axis=2) + (1e-4 * rows["chord"]) ** 2))[..., None]

    def downwash(points: np.ndarray, with_own_bound: bool) -> np.ndarray:
        left, right = (points[:, None] - end for end in ends)
        velocity = of_leg(right, legs[1]) - of_leg(left, legs[0])
        along = _unit(ends[1] - ends[0])
        is_apart = with_own_bound | ~np.eye(len(points), dtype=bool)
        velocity += is_apart[..., None] * (of_leg(left, along) - of_leg(right, along))
        return -np.sign(width) * acts * (velocity * normal[:, None]).sum(axis=2)

    of_line, of_lattice = (
        np.diag(1 / (np.pi * rows["chord"])) + downwash(rows["on_front"], False),
        downwash(rows["point"], True),
    )
    matrices, ones = (np.where(rows["is_line"][:, None], of_line, of_lattice), of_lattice), np.ones_like(width)
    line, lattice = (np.abs(width * rows["is_line"]) @ np.linalg.solve(matrix, ones) for matrix in matrices)
    return line / lattice - 1


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def haste_tallies(
    panels: tuple[Panels, Panels], airs: tuple[Air, Air], strips: Strips, circulation: Array, dt: Scalar
) -> dict[str, Array]:
    """The force of the added mass, which a lifting line lacks, and its lift: from the start and the end of a step."""
    ring, width = strips.airfoils.ring, jnp.abs(strips.width)
    winds = [air.stream(rings.point[ring], rings.wing[ring]) for rings, air in zip(panels, airs, strict=True)]
    before, after = (dot(wind, rings.normal[ring]) for wind, rings in zip(winds, panels, strict=True))
    impulse, square = np.pi / 4 * strips.chord**2 * width * (after - before), dot(winds[1], winds[1])
    lift = width**2 * square * (circulation[ring] ** 2 + (LEAST_LIFT / 2 * strips.chord) ** 2 * square)
    return lax.stop_gradient({ADDED_MASS: ratio(impulse**2, dt).sum(), LIFT: dt * lift.sum()})


def warn_of_tallies(tallies: dict[str, Array]) -> None:
    if inputs.is_traced(tallies):
        return
    beyond, added, lift = (np.asarray(tallies.get(name, 0)) for name in (BEYOND_REYNOLDS, ADDED_MASS, LIFT))
    if beyond.any():
        warn_caller(
            "some strips have a Reynolds number beyond their polar's tables, so the nearest table stands in. The "
            "loads' .span.reynolds shows which. Check the viscosity, or give tables for those numbers too."
        )
    if (share := np.sqrt(added / np.where(lift > 0, lift, np.inf)).max()) > MOST_ADDED_MASS:
        warn_caller(
            "the wind of a wing with a polar changes too quickly for a lifting line, which has no added mass. That "
            f"force would be about {share:.0%} of the lift. For a quick motion or gust, leave the polar out."
        )


def warn_of_older_method(airfoils: Airfoils | None) -> None:
    if airfoils is not None and not airfoils.feels_curvature:
        warn_caller(
            "the state is from an older release, whose lifting lines felt everything at the quarter chord, and they go "
            "on doing so. That errs near a wall or another wing, in sideslip, and for blades that cone or pitch. For "
            "the present method, launch the wings again."
        )
