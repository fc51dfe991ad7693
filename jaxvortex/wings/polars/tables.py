"""Several polars in arrays of one shape, and the interpolation in them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import ratio

SLACK = 1e-3
"""A table counts as covering this much more at each end, in radians or in ln Re, since files round their numbers."""


class Entry(NamedTuple):
    coefficients: Float[Array, "3"]
    """Lift, drag and moment. Beyond the table they keep the values at its edge."""
    is_beyond_angles: Bool[Array, ""]
    is_beyond_reynolds: Bool[Array, ""]


class Tables(eqx.Module):
    """A smaller polar is padded by repeating its last angle and its last Reynolds number."""

    angle: Float[Array, "polars angles"]
    log_reynolds: Float[Array, "polars numbers"]
    coefficients: Float[Array, "polars numbers angles 3"]
    covered: Float[Array, "polars numbers 2"] | None = eqx.field(default=None, metadata={"omitted_at": None})
    """The first and the last angle that each row has data for, unless all rows have all angles."""

    @classmethod
    def joined(cls, parts: Sequence["Tables"]) -> "Tables":
        xp: Any = inputs.namespace(parts)
        if any(part.covered is not None for part in parts):
            parts = [part if part.covered is not None else part._with_covered(xp) for part in parts]

        def stacked(*arrays: Array) -> Array:
            shape = np.max([array.shape[1:] for array in arrays], axis=0)
            padded = [xp.pad(x, [(0, 0), *((0, n) for n in shape - x.shape[1:])], "edge") for x in arrays]
            return inputs.on_device(xp.concatenate(padded))

        return jax.tree.map(stacked, *parts)

    def _with_covered(self, xp: Any) -> "Tables":
        ends = xp.broadcast_to(xp.asarray(self.angle)[:, None, np.array([0, -1])], (*self.log_reynolds.shape, 2))
        return Tables(self.angle, self.log_reynolds, self.coefficients, ends)

    @property
    def needs_reynolds(self) -> bool:
        return self.log_reynolds.shape[-1] > 1

    def with_losses(self) -> "Tables":
        """The tables with two columns: the lift, and the sum of all its falls up to each angle."""
        lift = self.coefficients[..., :1]
        falls = jnp.diff(lift, axis=2, prepend=lift[:, :, :1])
        loss = jnp.cumsum(jnp.where(falls < 0, -falls, 0), axis=2)
        return Tables(self.angle, self.log_reynolds, jnp.concatenate([lift, loss], axis=3), self.covered)

    def at(self, polar: Int[Array, ""], angle: Scalar, log_reynolds: Scalar) -> Entry:
        """A cubic in the angle, with a continuous slope; and linear in ln Re."""
        angle = jnp.where(jnp.abs(angle) > np.pi, (angle + np.pi) % (2 * np.pi) - np.pi, angle)
        rows, levels, share, is_beyond_reynolds = _bracket(self.log_reynolds, polar, log_reynolds)

        def in_row(row: Array) -> tuple[Array, Array]:
            ends = None if self.covered is None else self.covered[polar, row]
            columns, nodes, along, is_beyond = _bracket(self.angle, polar, angle, ends)
            return _cubic(jnp, nodes[:, None], self.coefficients[polar, row, columns], along), is_beyond

        (lower, upper), is_beyond = jax.vmap(in_row)(rows[1:3])
        is_beyond_angles = (is_beyond & (jnp.stack([1 - share, share]) > SLACK)).any()
        return Entry(lower + share * (upper - lower), is_beyond_angles, is_beyond_reynolds & (levels[2] > levels[1]))


def on_common_angles(tables: Sequence[tuple[np.ndarray, Any]]) -> tuple[np.ndarray, Float[Array, "3 rows angles"]]:
    """All the angles of several tables, and the lift, drag and moment of each table there. Its ends are held.

    Known values are interpolated in NumPy, because JAX would compile a program for each length of table.
    """
    xp = inputs.namespace(tables)
    common = np.unique(np.concatenate([angle for angle, _ in tables]))
    common, rows = common[np.diff(common, prepend=-np.inf) > 1e-6], []
    for angle, columns in tables:
        first = np.clip(np.searchsorted(angle, common, side="right") - 1, 0, len(angle) - 2)
        near = np.clip(first[None] + np.arange(-1, 3)[:, None], 0, len(angle) - 1)
        values = xp.stack(list(columns), axis=1)[near]
        along = np.clip((common - angle[first]) / np.diff(angle)[first], 0, 1)
        rows.append(_cubic(xp, angle[near, None].astype(values.dtype), values, along[:, None].astype(values.dtype)))
    return common, xp.moveaxis(xp.stack(rows), 2, 0)


def _bracket(
    table: Array, polar: Array, value: Scalar, ends: Array | None = None
) -> tuple[Array, Array, Scalar, Array]:
    """The indices and values of the four nodes around a value, its place in the middle gap, and if it is outside."""
    nodes = lax.stop_gradient(table[polar])
    low, high = (nodes[0], nodes[-1]) if ends is None else ends
    start, last = 0 if ends is None else (nodes < low).sum(dtype=jnp.int32), (nodes < high).sum(dtype=jnp.int32)
    first = jnp.clip((nodes <= value).sum(dtype=jnp.int32) - 1, start, jnp.maximum(last - 1, start))
    indices = jnp.clip(first + np.arange(-1, 3, dtype=np.int32), start, last)
    near = table[polar, indices]
    place = ratio(value - near[1], near[2] - near[1])
    held = jnp.where(place < 0, 0, jnp.where(place > 1, 1, place))  # `clip` would halve the derivative on a node.
    return indices, near, held, (value < low - SLACK) | (value > high + SLACK)


def _cubic(xp: Any, nodes: Float[Any, "4 *n 1"], values: Float[Any, "4 *n 3"], t: Any) -> Float[Array, "*n 3"]:
    """Hermite's cubic with van Albada's slopes, which are smooth in the values and hardly overshoot at a stall."""
    divide = ratio if xp is jnp else lambda above, below: above / np.where(below == 0, np.inf, below)
    widths = xp.diff(nodes, axis=0)
    secants = divide(xp.diff(values, axis=0), widths)
    own = secants[1:2]
    beside = xp.where(widths[::2] > 0, secants[::2], own)
    start, end = widths[1:2] * (divide(own * beside * (own + beside), own**2 + beside**2) - own)
    return values[1] + t * (values[2] - values[1]) + t * (1 - t) * ((1 - t) * start - t * end)
