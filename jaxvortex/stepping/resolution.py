"""How well a run's steps resolved its flow, and the warning if they did not. It costs no sum over pairs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Scalar

from jaxvortex.base.geometry import dot
from jaxvortex.base.inputs import is_traced
from jaxvortex.base.status import warn_caller
from jaxvortex.jax_tools import Module, replaced
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments
from jaxvortex.stepping.integrators import Estimate

GREATEST_LOSS = 0.01
"""The limit on all that round-off takes in a run, as a share of the local length."""
LONGEST_STEP = 1.1
"""The limit on strain × dt and rotation × dt. In such a step a strength triples, and RK4 errs by about 1%."""
SHORTER_STEP = "Use a smaller dt, or dt=jv.Adaptive()."
BY_STRAIN, BY_ROUND_OFF = -1, -2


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
    """The first step in which the error, the strain, the rotation or round-off passed its limit, or 0."""
    _round_off: Scalar = eqx.field(repr=False)
    _cause: Int[Array, ""] = eqx.field(repr=False)
    """What passed its limit in that step: the error of one of the `_parts`, or else one of the two constants above."""
    _parts: tuple[str, ...] = eqx.field(static=True, repr=False)
    _limit: float = eqx.field(static=True, repr=False)

    @staticmethod
    def none(dtype: Any, parts: tuple[str, ...] = (), estimate: Estimate | None = None) -> "ResolutionRecord":
        zero, step, cause = jnp.zeros((), dtype), jnp.int32(0), jnp.int32(BY_STRAIN)
        error, limit = (None, 0.0) if estimate is None else (zero, estimate.limit)
        return ResolutionRecord(error, zero, zero, zero, step, zero, cause, parts, limit)

    def after(
        self, before: Elements, moved: Elements, number: Array, errors: Array | None = None, drift: Array | None = None
    ) -> "ResolutionRecord":
        """The record after step `number`, whose integration has moved the elements from `before` to `moved`."""
        strain, rotation, length = _measured(*lax.stop_gradient((before, moved)))
        round_off = self._round_off if drift is None else jnp.sqrt(dot(drift, drift).max())
        found = {"strain": strain, "rotation": rotation, "segment_length": length, "_round_off": round_off}
        is_unsafe, cause = jnp.maximum(strain, rotation) > LONGEST_STEP, jnp.int32(BY_STRAIN)
        if errors is not None:
            found["error"] = error = errors.max()
            cause = jnp.where(error > self._limit, lax.argmax(errors, 0, jnp.int32), cause)
        cause = jnp.where(round_off > GREATEST_LOSS, BY_ROUND_OFF, cause)
        is_first = (self.step == 0) & (is_unsafe | (cause != BY_STRAIN))
        worst = {name: jnp.fmax(getattr(self, name), value) for name, value in found.items()}
        step, cause = jnp.where(is_first, number, self.step), jnp.where(is_first, cause, self._cause)
        return replaced(self, **worst, step=step, _cause=cause)

    def warn(self) -> bool:
        """Warn if a step is known to have been too long, for the first member of a batch that had one."""
        if is_traced(self.step) or not np.asarray(self.step).any():
            return False
        member = tuple(np.argwhere(np.asarray(self.step))[0])
        own = jax.tree.map(lambda value: np.asarray(lax.stop_gradient(value))[member], self)
        run = f"member {', '.join(map(str, member))} of the batch" if member else "the run"
        warn_caller(f"{run} is not resolved from step {own.step:,} on, so its results may be wrong. {own._reason()}")
        return True

    def _reason(self) -> str:
        if self._cause == BY_ROUND_OFF:
            return (
                f"The round-off of {self.strain.dtype} has swallowed increments of {self._round_off:.2g} local lengths "
                'in all. Use float64, by jax.config.update("jax_enable_x64", True), an origin nearer to the state, or '
                "longer steps."
            )
        if self._cause == BY_STRAIN:
            return (
                f"Strain × dt reached {self.strain:.2g} and rotation × dt {self.rotation:.2g}, where both should stay "
                f"below {LONGEST_STEP}. {SHORTER_STEP} jv.check_resolution(state, flow, dt) tells more."
            )
        return (
            f"That step's error in the {self._parts[self._cause]} passed {self._limit} of the local length, and the "
            f"worst step's was {self.error:.2g}. {SHORTER_STEP}"
        )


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
