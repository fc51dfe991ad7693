"""Where their motions put the wings: `Spin`, or a user's functions of time."""

from collections.abc import Callable, Sequence
from math import factorial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar
from numpy.polynomial.legendre import leggauss

from jaxvortex.base import inputs
from jaxvortex.base.functions import UserFunction, takes
from jaxvortex.base.geometry import dot, norm
from jaxvortex.summation import polynomial
from jaxvortex.wings.panels import PLACES, Panels
from jaxvortex.wings.rotors import Hubs

EXAMPLE = "lambda t: ((0, 0, 10 * t), (0, 0, 0))"
# Series in θ² of sin θ / θ and (1 − cos θ) / θ², which are at round-off for θ < 1.
_SINE, _VERSINE = (tuple((-1) ** n / factorial(2 * n + k) for n in range(9)) for k in (1, 2))


class Spin(eqx.Module):
    """A motion for `launch` that turns each rotor about its own axis and centre, and in its own sense.

    The blades start where `rotor` has put them. Wings that are no blades stay at rest.

    Args:
        rate: In radians per unit of time: a number, or a JAX function of the time, which the run integrates.
    """

    rate: Scalar | Callable[[Scalar], ArrayLike]

    def __init__(self, rate: ArrayLike | Callable[[Scalar], ArrayLike]) -> None:
        if callable(rate) and not takes(rate, 1):
            raise TypeError("rate must be a number, or a function of the time alone, such as lambda t: 2 * t.")
        self.rate = rate if callable(rate) else inputs.scalar("rate", rate, dtype=inputs.float_dtype(rate))


Path = Callable[[Scalar], tuple[Any, Any]] | Spin | None
Motions = tuple["Trajectory | None", ...]
"""One function for each wing, or one for all."""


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
    elif isinstance(motion, Spin) and set(rotors) != {0}:
        given = [motion if rotor >= 0 or max(rotors) < 0 else None for rotor in rotors]
    for k, (entry, rotor) in enumerate(zip(given, rotors, strict=False)):
        if isinstance(entry, Spin) and rotor < 0:
            raise ValueError(
                f"wing {k} has a Spin, but is no blade from jv.rotor, so it has no axis. Give it None, or a function "
                f"such as {EXAMPLE}."
            )
        if not (entry is None or isinstance(entry, Spin) or (callable(entry) and takes(entry, 1))) or entry is Spin:
            raise TypeError(f"motion must be jv.Spin(rate), or a function of the time alone, such as {EXAMPLE}.")
    wrapped = {id(entry): _wrapped(entry) for entry in given}
    return tuple(wrapped[id(entry)] for entry in given)


def _wrapped(motion: Path) -> "Trajectory | None":
    if isinstance(motion, Spin):
        return Turning(motion.rate if callable(motion.rate) else Partial(_constant, motion.rate))
    return None if motion is None else Trajectory(motion)


def _constant(rate: Scalar, _time: Scalar) -> Scalar:
    return rate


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


class Turning(Trajectory):
    """The rate of a `Spin`, as a function of the time."""

    def __init__(self, rate: Callable[[Scalar], Any]) -> None:
        super().__init__(rate)

    def _evaluate(self, time: Scalar) -> Scalar:  # type: ignore[override]
        rate = self.in_precision(time.dtype)(time)
        try:
            return _number(rate, time.dtype)
        except (TypeError, ValueError):
            raise ValueError("the rate of a Spin must return one number. Give each rotor a Spin of its own.") from None

    def angle_and_rate(self, start: Scalar, end: Scalar) -> tuple[Scalar, Scalar]:
        """The angle turned in one step, by Gauss's rule; and the rate at its end."""
        places, weights = (row.astype(end.dtype) for row in leggauss(4))
        rates = jax.vmap(self.evaluate)(end - (end - start) * np.append((1 - places) / 2, places.dtype.type(0)))
        return (end - start) / 2 * (weights * rates[:-1]).sum(), rates[-1]


def _number(value: Any, dtype: np.dtype) -> Scalar:
    return dtype.type(value) if isinstance(value, int | float) else jnp.asarray(value, dtype).reshape(())


class Poses(eqx.Module):
    """For each motion, the rotation matrix with the shift as a fourth column; and their rates of change."""

    placement: Float[Array, "motions 3 4"]
    rate: Float[Array, "motions 3 4"]

    @classmethod
    def at(
        cls, motions: Motions, time: Scalar, hubs: Hubs | None, since: tuple[Array, Scalar] | None = None
    ) -> "Poses":
        """`since` has an earlier placement and its time, from which a `Spin` goes on. Without it a `Spin` starts."""

        def path(k: int, now: Scalar) -> Array:
            if not isinstance(motion := motions[k], Turning):
                return jnp.zeros((2, 3), now.dtype) if motion is None else jnp.array(motion.evaluate(now))
            assert hubs is not None
            axis = (hubs.sense[:, None] * hubs.axis)[hubs.rotor[k]]
            angle, rate = motion.angle_and_rate(time if since is None else since[1], time)
            angle += 0 if since is None else _angle_about(axis, since[0][k, :, :3])
            return jnp.stack([axis * (angle + rate * (now - time)), 0 * axis])

        def placements(now: Scalar) -> Array:
            if all(motion is None for motion in motions):
                moved = jnp.tile(jnp.eye(3, 4, dtype=now.dtype), (len(motions), 1, 1))
            else:
                moved = jax.vmap(_placement)(jnp.stack([path(k, now) for k in range(len(motions))]))
            if hubs is None or hubs.center is None:
                return moved
            return moved + jnp.pad(hubs.center[..., None], ((0, 0), (0, 0), (3, 0)))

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

    def of_points(self, points: Float[Array, "n 3"], wing: Int[Array, " n"]) -> tuple[Array, Array]:
        """The places and the velocities of points that are given in the wings' own frames."""
        place, velocity = (_applied(table.at[wing].get(mode="clip"), points) for table in (self.placement, self.rate))
        return place, velocity

    def velocity(self, points: Float[Array, "n 3"], wing: Int[Array, " n"]) -> Float[Array, "n 3"]:
        """The velocity of the material points of the wings that are now at `points`."""
        own, rate = (table.at[wing].get(mode="clip") for table in (self.placement, self.rate))
        return _applied(rate, dot(own[..., :3].swapaxes(1, 2), (points - own[..., 3])[:, None]))


def _applied(matrices: Array, points: Array) -> Array:
    return dot(matrices[..., :3], points[:, None]) + matrices[..., 3]


def _angle_about(axis: Float[Array, "3"], turn: Float[Array, "3 3"]) -> Scalar:
    twice_sine = dot(axis, jnp.cross(jnp.eye(3, dtype=turn.dtype), turn.T).sum(axis=0))
    return jnp.arctan2(twice_sine, jnp.trace(turn) - 1)


def _placement(path: Float[Array, "2 3"]) -> Float[Array, "3 4"]:
    rotation, shift = path
    square, identity = dot(rotation, rotation), jnp.eye(3, dtype=path.dtype)
    small, angle = jnp.where(square < 1, square, 0), jnp.sqrt(jnp.where(square < 1, 1, square))
    sine = jnp.where(square < 1, polynomial(_SINE, small), jnp.sin(angle) / angle)
    versine = jnp.where(square < 1, polynomial(_VERSINE, small), (1 - jnp.cos(angle)) / angle**2)
    turned = sine * jnp.cross(identity, rotation[None]) + versine * (jnp.outer(rotation, rotation) - square * identity)
    return jnp.column_stack([identity + turned, shift])
