"""Where a user's functions of time put the wings."""

from collections.abc import Callable, Sequence
from math import factorial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxvortex.base.functions import UserFunction, takes
from jaxvortex.base.geometry import dot, norm
from jaxvortex.summation import polynomial
from jaxvortex.wings.panels import PLACES, Panels

Path = Callable[[Scalar], tuple[Any, Any]] | None
Motions = tuple["Trajectory | None", ...]
"""One function for each wing, or one for all."""

EXAMPLE = "lambda t: ((0, 0, 10 * t), (0, 0, 0))"
# Series in θ² of sin θ / θ and (1 − cos θ) / θ², which are at round-off for θ < 1.
_SINE, _VERSINE = (tuple((-1) ** n / factorial(2 * n + k) for n in range(9)) for k in (1, 2))


def checked_motions(motion: Path | Sequence[Path], rotors: Sequence[int]) -> Motions:
    """`rotors` has the rotor of each wing, or −1."""
    given: Any = motion if isinstance(motion, list | tuple) else [motion]
    bodies = [(rotor, -1) if rotor >= 0 else (-1, k) for k, rotor in enumerate(rotors)]
    distinct = list(dict.fromkeys(bodies))
    if isinstance(motion, list | tuple) and len(given) != len(bodies):
        if len(given) != len(distinct):
            raise ValueError(
                f"motion has {len(given)} entries, but there are {len(bodies)} wings, counting each blade. Give one "
                "function for all, or one for each wing or rotor, with None for a wing at rest."
            )
        given = [given[distinct.index(body)] for body in bodies]
    if not all(function is None or (callable(function) and takes(function, 1)) for function in given):
        raise TypeError(f"motion must be a function of the time alone, such as {EXAMPLE}.")
    wrapped = {id(function): Trajectory(function) for function in given if function is not None}
    return tuple(wrapped.get(id(function)) for function in given)


class Trajectory(UserFunction):
    """A user's function from the time to a rotation vector and a shift."""

    def __init__(self, function: Callable[[Scalar], Any]) -> None:
        super().__init__(function)

    def _evaluate(self, time: Scalar) -> list[list[Scalar]]:
        returned = self.in_precision(time.dtype)(time)
        try:
            rotation, shift = ([_number(x, time.dtype) for x in part] for part in returned)
            if len(rotation) == len(shift) == 3:
                return [rotation, shift]
        except (TypeError, ValueError):
            pass
        raise ValueError(f"motion must return a rotation vector and a shift, of three numbers each, as in {EXAMPLE}.")

    def _for_measuring(self, dtype: np.dtype) -> Self:
        return self._as(None)  # A measurement finds the wings where the run has put them.


def _number(value: Any, dtype: np.dtype) -> Scalar:
    return dtype.type(value) if isinstance(value, int | float) else jnp.asarray(value, dtype).reshape(())


class Poses(eqx.Module):
    """For each motion, the rotation matrix with the shift as a fourth column; and their rates of change."""

    placement: Float[Array, "motions 3 4"]
    rate: Float[Array, "motions 3 4"]

    @classmethod
    def at(cls, motions: Motions, time: Scalar, centers: Float[Array, "wings 3"] | None = None) -> "Poses":
        """`centers` are the places of the wings' own origins, about which they turn."""

        def placements(now: Scalar) -> Array:
            moved = jnp.stack([_placement(motion, now) for motion in motions])
            return moved if centers is None else moved + jnp.pad(centers[..., None], ((0, 0), (0, 0), (3, 0)))

        return cls(*jax.jvp(placements, (time,), (jnp.ones_like(time),)))

    def placed(self, panels: Panels) -> Panels:
        own = self.placement.at[panels.wing].get(mode="clip")
        places = {name: _applied(own, getattr(panels, name)) for name in PLACES}
        return panels.replace(normal=dot(own[..., :3], panels.normal[:, None]), **places)

    def is_elsewhere(self, placement: Float[Array, "motions 3 4"], panels: Panels) -> Bool[Array, ""]:
        """Whether another `placement` moves any of the panels by over a hundredth of the chord."""
        own, other = (table.at[panels.wing].get(mode="clip") for table in (self.placement, placement))
        moved = jnp.stack([norm(_applied(own - other, getattr(panels, name))) for name in ("front_left", "rear_right")])
        return (moved.max(axis=0) > panels.chord / 100).any()

    def velocity(self, points: Float[Array, "n 3"], wing: Int[Array, " n"]) -> Float[Array, "n 3"]:
        """The velocity of the material points of the wings that are now at `points`."""
        own, rate = (table.at[wing].get(mode="clip") for table in (self.placement, self.rate))
        return _applied(rate, dot(own[..., :3].swapaxes(1, 2), (points - own[..., 3])[:, None]))


def _applied(matrices: Array, points: Array) -> Array:
    return dot(matrices[..., :3], points[:, None]) + matrices[..., 3]


def _placement(motion: Trajectory | None, time: Scalar) -> Float[Array, "3 4"]:
    if motion is None:
        return jnp.eye(3, 4, dtype=time.dtype)
    rotation, shift = map(jnp.stack, motion.evaluate(time))
    square, identity = dot(rotation, rotation), jnp.eye(3, dtype=time.dtype)
    small, angle = jnp.where(square < 1, square, 0), jnp.sqrt(jnp.where(square < 1, 1, square))
    sine = jnp.where(square < 1, polynomial(_SINE, small), jnp.sin(angle) / angle)
    versine = jnp.where(square < 1, polynomial(_VERSINE, small), (1 - jnp.cos(angle)) / angle**2)
    turned = sine * jnp.cross(identity, rotation[None]) + versine * (jnp.outer(rotation, rotation) - square * identity)
    return jnp.column_stack([identity + turned, shift])
