"""How well a run's steps resolved its flow, judged by what each did to the strengths. It costs no sum over pairs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Scalar

from jaxvortex.base.geometry import dot
from jaxvortex.base.inputs import is_traced
from jaxvortex.base.status import warn_caller
from jaxvortex.diagnostics.resolution import LONGEST_STEP, SHORTER_STEP
from jaxvortex.jax_tools import Module
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments


class ResolutionRecord(Module):
    """The worst of a run's steps. Weak elements count for little, as a short piece of filament may do anything."""

    strain: Scalar
    """Strain × dt: the logarithm of the factor by which the largest strength grew."""
    rotation: Scalar
    """Rotation × dt: the angle by which the strengths turned, in a mean that is weighted by their squares."""
    segment_length: Scalar
    """The longest segment, in its core radii. It is zero for vortons, and without a core."""
    step: Int[Array, ""]
    """The first step in which strain or rotation passed the safe limit, or 0."""

    @staticmethod
    def none(dtype: Any) -> "ResolutionRecord":
        zero = jnp.zeros((), dtype)
        return ResolutionRecord(zero, zero, zero, jnp.int32(0))

    def after(self, before: Elements, moved: Elements, number: Array) -> "ResolutionRecord":
        """The record after step `number`, whose integration has moved the elements from `before` to `moved`."""
        strain, rotation, length = _measured(*lax.stop_gradient((before, moved)))
        is_first = (self.step == 0) & (jnp.maximum(strain, rotation) > LONGEST_STEP)
        worst = map(jnp.fmax, (self.strain, self.rotation, self.segment_length), (strain, rotation, length))
        return ResolutionRecord(*worst, jnp.where(is_first, number, self.step))  # type: ignore[call-arg]

    def warn(self) -> bool:
        """Warn if a step is known to have been too long, for the first member of a batch that had one."""
        if is_traced(self.step) or not np.asarray(self.step).any():
            return False
        member = tuple(np.argwhere(np.asarray(self.step))[0])
        own = jax.tree.map(lambda value: np.asarray(lax.stop_gradient(value))[member], self)
        run = f"member {', '.join(map(str, member))} of the batch" if member else "the run"
        message = (
            f"{run} is not resolved from step {own.step:,} on, so its results may be wrong. Strain × dt reached "
            f"{own.strain:.2g} and rotation × dt {own.rotation:.2g}, where both should stay below {LONGEST_STEP}. "
            f"{SHORTER_STEP} jv.check_resolution(state, flow, dt) tells more."
        )
        warn_caller(message)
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
