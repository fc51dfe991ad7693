"""Time steps for thin filaments, whose shortest Kelvin wave limits them."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import ratio, spread
from jaxvortex.filaments.thin import friction_factor, kelvin_frequency
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import rematerialise, replaced
from jaxvortex.state.base import Coordinates, Motion, State
from jaxvortex.state.segments import Segments
from jaxvortex.stepping.controls import StepControl, top_speed
from jaxvortex.stepping.integrators import RK4, Advance, Integrator, Interval, Y


class KelvinStep(StepControl):
    """For `cores.Thin`: steps of some periods of the shortest Kelvin wave, which is two of the shortest segments long.

    Args:
        periods: `RK4` is stable up to 0.6 for segments of 1,000 core radii, and up to nearly 0.7 for longer ones.
            `Substeps(n)` then allows n times as much. Strong `Friction` shortens the steps, so that this still holds.
        distance: The limit on how far a node moves, as in `MaxDisplacement`. With `Reconnect`, give its distance, so
            that no strand jumps over another.
    """

    periods: Scalar
    distance: Scalar | None
    _friction_factor: Scalar | None = eqx.field(repr=False, metadata={"is_setting": False})

    def __init__(self, periods: ArrayLike = 0.5, distance: ArrayLike | None = None) -> None:
        self.periods = inputs.scalar("periods", periods, "positive")
        self.distance = None if distance is None else inputs.scalar("distance", distance, "positive")
        self._friction_factor = None

    def suited_to(self, state: State, flow: Flow | None = None) -> Self:
        if not isinstance(state, Segments):
            raise TypeError(
                "dt is KelvinStep, which goes by the segments of filaments. Give jv.MaxDisplacement(distance)."
            )
        friction = None if flow is None else flow.friction
        return replaced(self, _friction_factor=None if friction is None else friction_factor(friction))

    def step_size(self, state: Any, rates: Coordinates) -> Scalar:
        rate = kelvin_frequency(state) / (2 * np.pi * self.periods)
        if self._friction_factor is not None:
            rate *= self._friction_factor
        if self.distance is not None:
            rate = jnp.maximum(rate, top_speed(rates) / self.distance)
        return ratio(jnp.ones_like(rate), rate, otherwise=jnp.inf)


class Substeps(Integrator):
    """For `cores.Thin`: the local term, which is cheap and limits the step, takes `count` steps of its own in each.

    The method is Strang's splitting, of the second order: half of the substeps, one step of the rest with its four
    sums, and the other half, all by `RK4`. A step control that goes by the speeds takes a fifth sum.

    Args:
        count: An even number, up to about 16. Give steps that many times as long, as by `KelvinStep(0.5 * count)`.
    """

    count: int = eqx.field(static=True)

    def __init__(self, count: int = 8) -> None:
        self.count = inputs.whole_number("count", count, 2)
        if self.count % 2:
            raise ValueError(
                f"count is {count}, but half of the substeps go on each side of the sums. Give {count + 1}."
            )

    def advance(self, motion: Motion, time: Scalar, choose: Callable[[Y], Interval]) -> Advance:
        if (stiff := motion.stiff) is None:
            raise ValueError("integrator is Substeps, which is for the local term of cores.Thin. Give jv.RK4().")
        interval = choose(motion.derivative(motion.start, time).value)
        # A first sum that lacked room is NaN. With no step, the next one lacks the same, and reports it.
        dt = jnp.where(jnp.isnan(interval.dt), 0, interval.dt)

        def by_rk4(derivative: Callable[[Y, Any], Summed], y: Y, dt: Scalar) -> Advance:
            return RK4().advance(motion._replace(start=y, derivative=derivative), time, lambda _: Interval(dt, time))

        def added(watched: tuple[Y, Y], part: Advance) -> tuple[Y, Y]:
            return jax.tree.map(jnp.add, watched, (part.increment, part.error))

        @rematerialise
        def substep(carry: tuple[Y, tuple[Y, Y]], _: None) -> tuple[tuple[Y, tuple[Y, Y]], None]:
            part = by_rk4(lambda y, _: Summed(stiff(y), ()), carry[0], dt / self.count)
            return (part.y, added(carry[1], part)), None

        def rest(y: Y, time: Scalar) -> Summed:
            slope, demands = motion.derivative(y, time)
            return Summed(jax.tree.map(jnp.subtract, slope, stiff(y)), demands)

        zero = jax.tree.map(jnp.zeros_like, motion.start)
        y, watched = lax.scan(substep, (motion.start, (zero, zero)), length=self.count // 2)[0]
        middle = by_rk4(rest, y, dt)
        y, (increment, error) = lax.scan(substep, (middle.y, watched), length=self.count // 2)[0]
        factor = _splitting_factor(increment, middle.increment)
        middle = middle._replace(error=jax.tree.map(lambda rows: factor * rows, middle.error))
        return Advance(y, interval, middle.demands, *added((increment, error), middle))


def _splitting_factor(by_local_term: Y, by_rest: Y) -> Scalar:
    """By how much the splitting errs beyond the estimate of its middle step.

    That estimate is the error of a midpoint rule along the motion by the sums alone. Strang's splitting is such a rule
    along the whole motion, and its error grows as the square of how far the points move among each other.
    """
    local, rest = (jnp.concatenate([x.reshape(-1, 3) for x in jax.tree.leaves(y)]) for y in (by_local_term, by_rest))
    is_live = (rest != 0).any(axis=1)
    # Where the rest is uniform its estimate is round-off, which must not be magnified without bound.
    return jnp.minimum(1 + ratio(spread(local, is_live), spread(rest, is_live)), 20) ** 2
