"""`Polar`: an airfoil's lift, drag and moment, by the angle of attack and the Reynolds number."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvortex.base import inputs
from jaxvortex.base.inputs import Numbers
from jaxvortex.base.status import warn_caller
from jaxvortex.jax_tools import compiled
from jaxvortex.wings.polars.tables import SLACK, Entry, Tables, on_common_angles
from jaxvortex.wings.polars.viterna import around_the_circle

EXTEND = "Give polar.extended(), or a table with more angles"


class Coefficients(NamedTuple):
    lift: Float[Array, "*n"]
    drag: Float[Array, "*n"]
    moment: Float[Array, "*n"]


class Polar(eqx.Module):
    """The coefficients of an airfoil, as a table. With a polar, a `Wing` or a `rotor` is a nonlinear lifting line.

    Between the angles the coefficients are cubics with a continuous slope. Between Reynolds numbers they are linear in
    ln Re. All arrays get gradients, so a polar can be calibrated.

    Args:
        angle: The angles of attack in radians, increasing, within ±π.
        lift: The lift coefficient at each angle. For several Reynolds numbers, give one row for each.
        drag: The drag coefficient, in the same shape, or one number for all.
        moment: The moment coefficient about the quarter chord, nose up. By default it is zero.
        reynolds: The Reynolds number of each row, increasing.
        covered: The first and the last angle of each row, if some rows have no data for all the angles. A row's other
            entries are not used, and `extended` goes on from its own ends.
    """

    angle: Float[Array, " angles"]
    lift: Float[Array, "*rows angles"]
    drag: Float[Array, "*rows angles"]
    moment: Float[Array, "*rows angles"]
    reynolds: Float[Array, "*rows"] | None
    covered: Float[Array, "rows 2"] | None = eqx.field(default=None, metadata={"omitted_at": None})

    def __init__(
        self,
        angle: Numbers,
        lift: Numbers,
        drag: Numbers,
        moment: Numbers | None = None,
        *,
        reynolds: Numbers | None = None,
        covered: Numbers | None = None,
    ) -> None:
        dtype = inputs.float_dtype(angle, lift, drag, moment)
        self.angle = _checked_angles(angle, dtype)
        self.reynolds = None if reynolds is None else _checked_reynolds(reynolds, dtype)
        shape = (*(() if self.reynolds is None else self.reynolds.shape), len(self.angle))
        columns = {"lift": lift, "drag": drag, "moment": 0.0 if moment is None else moment}
        self.lift, self.drag, self.moment = (_column(name, values, shape, dtype) for name, values in columns.items())
        self.covered = None if covered is None else _checked_ends(covered, self.angle, shape[:-1])
        # Measured tables do hold slightly negative drags.
        if not inputs.is_traced(self.drag) and (least := np.asarray(self.drag).min()) < -0.05:
            raise ValueError(f"drag falls to {least:g}. Give the columns in the order angle, lift, drag, moment.")

    def __call__(self, angle: Numbers, reynolds: Numbers | None = None) -> Coefficients:
        """The `.lift`, `.drag` and `.moment` at any angles, in radians, and Reynolds numbers.

        Beyond the table they keep the values at its edge, with a `ResolutionWarning` unless they are being traced.
        """
        tables, dtype = self.tables(), self.angle.dtype
        if reynolds is None and tables.needs_reynolds:
            raise ValueError("this polar has several Reynolds numbers. Give one, as in polar(angle, 1e6).")
        number = inputs.numbers("reynolds", 1.0 if reynolds is None else reynolds, dtype, "positive")
        coefficients, *beyond = _looked_up(tables, inputs.numbers("angle", angle, dtype), number)
        if not inputs.is_traced(beyond):
            if np.any(beyond[0]):
                warn_caller(f"an angle is beyond the polar's table, whose end stands in for it. {EXTEND}.")
            if np.any(beyond[1]):
                warn_caller("a Reynolds number is beyond the polar's tables, so the nearest table stands in for it.")
        return Coefficients(*coefficients)

    def extended(self, aspect_ratio: Numbers = 10.0) -> "Polar":
        """The polar out to ±180°, by the method of Viterna and Corrigan. A polar that reaches so far is left as it is.

        The table should reach the stall. One that starts above −5° gets its negative side from its positive side. The
        blade's aspect ratio sets the drag broadside on, 1.11 + 0.018 times it. Each side goes on from its own end of
        the table, whereas AirfoilPrep takes the lift beyond the negative stall as −0.7 times that of the positive side.
        """
        if inputs.is_traced((self.angle, self.covered)):
            raise TypeError("the polar's angles are traced, but they decide the new ones. Extend it before tracing.")
        known, dtype = np.asarray(self.angle, float), self.angle.dtype
        if self.covered is None and min(-known[0], known[-1]) > np.pi - SLACK:
            return self
        most_drag = 1.11 + 0.018 * inputs.scalar("aspect_ratio", aspect_ratio, "positive", dtype).clip(max=50)
        columns: Any = inputs.namespace(self).stack([self.lift, self.drag, self.moment])
        if self.covered is None:
            angle, columns = around_the_circle(known, list(columns), most_drag)
        else:
            owned = [np.flatnonzero((low <= known) & (known <= high)) for low, high in np.asarray(self.covered)]
            rows = [around_the_circle(known[own], list(columns[:, k, own]), most_drag) for k, own in enumerate(owned)]
            angle, columns = on_common_angles(rows)
        return Polar(angle.astype(dtype), *columns, reynolds=self.reynolds)

    def tables(self) -> Tables:
        xp = inputs.namespace(self)
        numbers = xp.ones(1, self.angle.dtype) if self.reynolds is None else xp.atleast_1d(xp.asarray(self.reynolds))
        columns = xp.stack([self.lift, self.drag, self.moment], axis=-1).reshape(1, len(numbers), -1, 3)
        covered = None if self.covered is None else xp.asarray(self.covered)[None]
        tables = Tables(xp.asarray(self.angle)[None], xp.log(numbers)[None], columns, covered)
        return jax.tree.map(inputs.on_device, tables)


@compiled
def _looked_up(tables: Tables, angle: Array, reynolds: Array) -> tuple:
    angle, reynolds = jnp.broadcast_arrays(angle, reynolds)
    found: Entry = jax.vmap(tables.at, (None, 0, 0))(jnp.int32(0), angle.ravel(), jnp.log(reynolds).ravel())
    return [column.reshape(angle.shape) for column in found.coefficients.T], *found[1:]


def _checked_angles(angle: Numbers, dtype: np.dtype) -> Array:
    angles = inputs.numbers("angle", angle, dtype)
    if angles.ndim != 1 or len(angles) < 2:
        raise ValueError(f"angle has shape {angles.shape}. Give a list of two angles or more, the same for all rows.")
    if not inputs.is_traced(angles):
        if (most := np.abs(known := np.asarray(angles)).max()) > np.pi + 10 * SLACK:
            raise ValueError(f"angle reaches {most:g}. Give radians between −π and π, as by np.radians(angle).")
        for k in np.flatnonzero(np.diff(known) <= 0)[:1]:
            raise ValueError(f"angle does not increase after angle[{k}]. Sort the table, and give each angle once.")
    return angles


def _checked_reynolds(reynolds: Numbers, dtype: np.dtype) -> Array:
    numbers = inputs.numbers("reynolds", reynolds, dtype, "positive")
    is_sorted = inputs.is_traced(numbers) or (np.diff(np.ravel(np.asarray(numbers))) > 0).all()
    if numbers.ndim > 1 or not numbers.size or not is_sorted:
        raise ValueError("reynolds does not increase. Give one number for each row of the table, the lowest first.")
    return numbers


def _checked_ends(covered: Numbers, angle: Array, rows: tuple[int, ...]) -> Array:
    """The angles of the table that are nearest to the given ones."""
    given = inputs.numbers("covered", covered, angle.dtype)
    if not rows or given.shape != (*rows, 2):
        raise ValueError(f"covered has shape {given.shape}. Give two angles for each of several Reynolds numbers.")
    xp: Any = jnp if inputs.is_traced((given, angle)) else np  # Known ends stay known under jit, for `extended`.
    ends = xp.asarray(angle)[xp.abs(xp.asarray(given)[..., None] - xp.asarray(angle)[None, None]).argmin(axis=-1)]
    if not inputs.is_traced(ends) and ((np.diff(ends) <= 0).any() or np.abs(np.subtract(ends, given)).max() > SLACK):
        raise ValueError("covered does not fit angle. Give two of the table's angles for each row, the lower first.")
    return inputs.numbers("covered", ends, angle.dtype)


def _column(name: str, values: Numbers, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    array = inputs.numbers(name, values, dtype)
    if array.shape not in ((), shape[-1:], shape):
        raise ValueError(
            f"{name} has shape {array.shape}, but angle and reynolds ask for {shape}. Give a value for each angle, "
            "and for several rows give their reynolds."
        )
    return inputs.on_device(inputs.namespace(array).broadcast_to(array, shape))
