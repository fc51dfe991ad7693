"""How well a run's steps resolved its flow, and the warning if they did not. It costs no sum over pairs."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Scalar

from jaxvortex.base.buffer import rows_at
from jaxvortex.base.geometry import dot
from jaxvortex.base.inputs import is_traced
from jaxvortex.base.status import warn_caller
from jaxvortex.jax_tools import Module, replaced
from jaxvortex.state.base import Measure
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments

LONGEST_STEP = 1.1
"""The limit on strain × dt and rotation × dt. In such a step a strength triples, and RK4 errs by about 1%."""
SHORTER_STEP = "Use a smaller dt, or dt=jv.Adaptive(1e-4)."


class ResolutionRecord(Module):
    """The worst of a run's steps. Weak elements count for little, as a short piece of filament may do anything."""

    error: Scalar | None
    """The estimate of one step's error, as a share of the local length. `Euler` has none."""
    strain: Scalar
    """Strain × dt: the logarithm of the factor by which the largest strength grew."""
    rotation: Scalar
    """Rotation × dt: the angle by which the strengths turned, in a mean that is weighted by their squares."""
    segment_length: Scalar
    """The longest segment, in its core radii. It is zero for vortons, and without a core."""
    step: Int[Array, ""]
    """The first step in which any measure passed its limit, or 0."""
    _cause: Int[Array, ""] = eqx.field(repr=False)
    _reached: Scalar = eqx.field(repr=False)
    """Which of the measures that was, and its worst value since."""
    _measures: tuple[Measure, ...] = eqx.field(static=True, repr=False)

    @staticmethod
    def none(dtype: Any, measures: Sequence[Measure] = (), has_error: bool = False) -> "ResolutionRecord":
        zero, first = jnp.zeros((), dtype), jnp.int32(0)
        own = (Measure(f"{name} × dt", None, LONGEST_STEP, SHORTER_STEP) for name in ("strain", "rotation"))
        rows = (*own, *(measure._replace(value=None) for measure in measures))
        return ResolutionRecord(zero if has_error else None, zero, zero, zero, first, first, zero, rows)

    def after(
        self, before: Elements, moved: Elements, number: Array, measures: Sequence[Measure] = (), error: Any = None
    ) -> "ResolutionRecord":
        """The record after step `number`, whose integration has moved the elements from `before` to `moved`."""
        strain, rotation, length = _measured(*lax.stop_gradient((before, moved)))
        values = lax.stop_gradient(jnp.stack([strain, rotation, *(measure.value for measure in measures)]))
        excess = values / jnp.array([row.limit for row in self._measures[: len(values)]], values.dtype)
        greatest = lax.argmax(jnp.fmax(excess, 0), 0, jnp.int32)
        is_first = (self.step == 0) & (rows_at(excess, greatest) > 1)
        step, cause = jnp.where(is_first, number, self.step), jnp.where(is_first, greatest, self._cause)
        found = {"strain": strain, "rotation": rotation, "segment_length": length, "error": error}
        found["_reached"] = jnp.where(step > 0, rows_at(values, cause), 0)
        worst = {name: jnp.fmax(getattr(self, name), value) for name, value in found.items() if value is not None}
        return replaced(self, **worst, step=step, _cause=cause)

    def warn(self) -> bool:
        """Warn if a step is known to have been too long, for the first member of a batch that had one."""
        if is_traced(self.step) or not np.asarray(self.step).any():
            return False
        member = tuple(np.argwhere(np.asarray(self.step))[0])
        own = jax.tree.map(lambda value: np.asarray(lax.stop_gradient(value))[member], self)
        run = f"member {', '.join(map(str, member))} of the batch" if member else "the run"
        label, _, limit, remedy, _ = self._measures[own._cause]
        warn_caller(
            f"{run} is not resolved from step {own.step:,} on, so its results may be wrong. {label[0].upper()}"
            f"{label[1:]} should stay below {limit}, but reached {own._reached:.2g}. {remedy}"
        )
        return True


def _measured(before: Elements, moved: Elements) -> tuple[Scalar, Scalar, Scalar]:
    (_, old), (_, new) = before.as_sources(), moved.as_sources()
    old_square, new_square = dot(old, old), dot(new, new)
    length = jnp.zeros_like(old_square)
    if isinstance(moved, Segments):
        side = moved.top - moved.base
        length = jnp.where(moved.core_radius > 0, dot(side, side) / moved.core_radius**2, 0)

    def combine(a: list[Array], b: list[Array]) -> list[Array]:
        return [*map(lax.max, a[:3], b[:3]), *map(lax.add, a[3:], b[3:])]

    # As one reduction, which is one pass over the buffer and one program to compile.
    columns = [old_square, new_square, length, dot(old, new), jnp.sqrt(old_square) * jnp.sqrt(new_square)]
    zeros = [jnp.zeros((), old.dtype)] * len(columns)
    was, now, length, aligned, whole = lax.reduce(list(map(before.masked, columns)), zeros, combine, (0,))
    strain = jnp.where(was > 0, jnp.log(now / was) / 2, 0)
    return strain, jnp.where(aligned < whole, jnp.arccos(jnp.maximum(aligned / whole, -1)), 0), jnp.sqrt(length)
