"""`read_blade`: the sections of a rotor's blade, from AeroDyn or from UIUC's propeller data."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxvortex.base import inputs
from jaxvortex.io.atomic import AnyPath
from jaxvortex.io.readers.refusals import reading
from jaxvortex.io.readers.tables import loose
from jaxvortex.io.readers.tables.loose import Row
from jaxvortex.io.text import Advice, TextError

AERODYN = {name: (name,) for name in ("blspn", "blcrvac", "blswpac", "blcrvang", "bltwist", "blchord", "blafid")}
UIUC = {"radius": ("rr",), "chord": ("cr",), "twist": ("beta", "twist", "β")}
LAYOUTS = "Give AeroDyn's blade file, or a table with the heading r/R c/R beta."
_ADVICE = Advice("export the blade for AeroDyn, or as text headed r/R c/R beta", "Give the table of one blade.")


class _Sections(NamedTuple):
    radius: Float[np.ndarray, " sections"]
    chord: Float[np.ndarray, " sections"]
    twist: Float[np.ndarray, " sections"]
    airfoil: Int[np.ndarray, " sections"]
    """The number of each section's airfoil, counted from 0."""


class BladeTable(_Sections):
    """A tuple of four arrays, which starts with the first three arguments of `rotor`, and two further attributes."""

    @cached_property
    def prebend(self) -> Float[np.ndarray, " sections"]:
        """Each section's offset along the rotor's axis, which is downwind for a turbine."""
        return np.zeros(np.shape(self.radius))

    @cached_property
    def presweep(self) -> Float[np.ndarray, " sections"]:
        """Each section's offset in the plane of the rotor, against the rotation."""
        return np.zeros(np.shape(self.radius))

    def _replace(self, **changes: Any) -> "BladeTable":
        offsets = {name: changes.pop(name) for name in _OFFSETS if name in changes}
        blade = super()._replace(**changes)
        vars(blade).update(vars(self) | offsets)
        return blade

    __replace__ = _replace


# As a plain named tuple, a blade would come out of `jit` or `tree.map` without its offsets.
_OFFSETS = "prebend", "presweep"
_LEAVES = *BladeTable._fields, *_OFFSETS
jax.tree_util.register_pytree_with_keys(
    BladeTable,
    lambda blade: ([(jax.tree_util.GetAttrKey(name), getattr(blade, name)) for name in _LEAVES], None),
    lambda _, leaves: BladeTable._make([None] * 4)._replace(**dict(zip(_LEAVES, leaves, strict=True))),
)


def read_blade(path: AnyPath, *, hub_radius: float | None = None, tip_radius: float | None = None) -> BladeTable:
    """The `.radius`, `.chord`, `.twist` and `.airfoil` of a blade's sections, as `rotor` takes them.

    The twist is in radians. AeroDyn's twist is negated, which suits a turbine whose `axis` points downwind. The result
    unpacks to those four arrays. It also has `.prebend` and `.presweep`, without which `rotor` makes straight blades.

    Args:
        path: AeroDyn's blade file, or UIUC's table of r/R, c/R and beta.
        hub_radius: For AeroDyn, whose span counts from the root: the distance of that root from the axis.
        tip_radius: For UIUC, whose lengths are shares of it: half the propeller's diameter.
    """
    with reading(path, _ADVICE) as (text, doubts):
        rows = loose.rows_of(text)
        if counts := [(rows[k:], n) for k, row in enumerate(rows) if (n := row.value_of("numblnds")) is not None]:
            lines, blade = _aerodyn(
                *loose.counted_rows(*counts[0], doubts), _length("hub_radius", hub_radius, tip_radius)
            )
        else:
            lines, blade = _uiuc(loose.without_notes(rows, UIUC), hub_radius, tip_radius, doubts)
        for k in np.flatnonzero(np.diff(blade.radius) <= 0)[:1]:
            raise TextError(lines[k + 1].line, "the radius does not increase. List the sections from root to tip.")
        for k in np.flatnonzero((blade.chord <= 0) | (blade.radius < 0))[:1]:
            raise TextError(lines[k].line, "the chord or the radius is not positive. Give a pointed tip a small chord.")
    return blade


def _length(name: str, wanted: float | None, other: float | None) -> float:
    if wanted is None or other is not None:
        reason = (
            "counts the span from the blade's root" if name == "hub_radius" else "has lengths over the tip's radius"
        )
        raise TextError(None, f"{reason}, which it does not give. Give {name}, and no other radius.")
    return float(inputs.scalar(name, wanted, "non-negative" if name == "hub_radius" else "positive"))


def _aerodyn(above: list[Row], rows: list[Row], hub_radius: float) -> tuple[list[Row], BladeTable]:
    values = loose.table_of(rows, 2)
    header = loose.last_header(above, AERODYN)
    columns = header.columns if header else {name: k for k, name in enumerate(AERODYN)}
    if len(rows) < 2:
        raise TextError(rows[0].line, "this is the only section. Give two or more.")
    if max(columns.get(name, np.inf) for name in ("blspn", "bltwist", "blchord", "blafid")) >= values.shape[1]:
        raise TextError(rows[0].line, f"the columns BlSpn, BlTwist, BlChord and BlAFID are not all here. {LAYOUTS}")
    span, twist, chord, airfoil = (values[:, columns[name]] for name in ("blspn", "bltwist", "blchord", "blafid"))
    for k in np.flatnonzero((airfoil < 1) | (airfoil % 1 != 0))[:1]:
        raise TextError(rows[k].line, f"BlAFID is {airfoil[k]:g}. Give the number of an airfoil, counted from 1.")
    prebend, presweep = (values[:, columns[name]] if name in columns else 0 * span for name in ("blcrvac", "blswpac"))
    blade = BladeTable(hub_radius + span, chord, -np.radians(twist), airfoil.astype(int) - 1)
    return rows, blade._replace(prebend=prebend, presweep=presweep)


def _uiuc(
    rows: list[Row], hub_radius: float | None, tip_radius: float | None, doubts: list[TextError]
) -> tuple[list[Row], BladeTable]:
    start = next((k for k, row in enumerate(rows) if len(row.numbers) >= 3), len(rows))
    header = loose.last_header(rows[:start], UIUC)
    end = max((k + 1 for k, row in enumerate(rows) if row.is_numeric), default=0)
    end += any(row.is_damaged_like(rows[end - 1]) for row in rows[end : end + 1])
    doubts += loose.left_out(rows[end : end + 1])
    below = rows[rows.index(header.row) + 1 : end] if header else []
    table = [row for row in below if row.numeric_cells]
    if header is None or len(columns := header.columns) < 3 or len(table) < 2:
        raise TextError(None, f"has no table of a blade. {LAYOUTS}")
    values = loose.table_of(table, max(columns.values()) + 1)
    radius, chord, twist = (values[:, columns[name]] for name in UIUC)
    unit = loose.stated_unit(rows[rows.index(header.row) : start])
    if radius.max() > 1.01:
        raise TextError(None, f"has r/R up to {radius.max():g}. Give radii and chords as shares of the tip's radius.")
    if unit is None and 0 < np.abs(twist).max() < np.pi / 2:
        raise TextError(header.row.line, "the twist may be in degrees or radians. Name it beta(deg) or beta(rad).")
    size = _length("tip_radius", tip_radius, hub_radius)
    twist = twist if unit == "radians" else np.radians(twist)
    return table, BladeTable(size * radius, size * chord, twist, np.zeros(len(table), int))
