"""The time at which a flow is read, and how a function that closes over a flow learns the time of a run."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.status import warn_caller
from jaxvortex.jax_tools import Module
from jaxvortex.jax_tools.functions import provided, providing

NEVER_SET, SET = 0.0, 1.0


class _Now(NamedTuple):
    """What a user's function that is being read knows of the time. A steady background knows nothing."""

    given: "Clock | None" = None
    time: Any = None


def without_time() -> AbstractContextManager:
    return providing(_Now())


class Mark:
    """The identity of one call of `flow.at`, which casts and `jit` pass on.

    JAX must not compile anew for each, so marks are equal. A trace that has compared them must tell them apart.
    """

    is_compared = False
    """Whether a function closes over this flow in a trace that has the run's flow as an argument."""

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        own = (run := provided()) and run.given and run.given.mark
        return isinstance(other, Mark) and (self is other or not any(m is own or m.is_compared for m in (self, other)))


class Clock(Module):
    """The time of a flow. In a user's function, a run's own flow follows the run, as does one that was never set."""

    reading: Scalar
    setting: Scalar
    """One of the two constants above. It is a float, so that a flow can be differentiated as a whole."""
    mark: Mark = eqx.field(static=True, repr=False)

    @classmethod
    def unset(cls) -> "Clock":
        return cls(inputs.scalar("time", 0.0), inputs.scalar("time", NEVER_SET), Mark())

    def at(self, time: ArrayLike) -> "Clock":
        dtype = inputs.float_dtype(self.reading)
        return Clock(inputs.scalar("time", time, dtype=dtype), dtype.type(SET), Mark())

    @property
    def time(self) -> Scalar:
        if (run := provided()) is None or run.given is None:
            # A clock that was never set has no gradient, so an optimiser that updates a whole flow leaves it at 0.
            return jnp.where(self.setting == NEVER_SET, 0, self.reading) if inputs.is_traced(self) else self.reading
        given, now = run.given, run.time.astype(self.reading.dtype)
        follows = self.setting == NEVER_SET
        if inputs.is_traced(given.reading) and not inputs.is_traced(self) and np.asarray(self.setting) == SET:
            self.mark.is_compared = True
        if self.mark is given.mark:  # So do all the flows that one compiled function returns, whatever their times.
            follows |= self.reading.astype(given.reading.dtype) == given.reading
        return jnp.where(follows, now, self.reading)

    def stopped(self) -> "Clock":
        """The clock at its present time, for compiled code, which knows of no run around it."""
        if (run := provided()) is None:
            return self
        if run.given is None and not inputs.is_traced(self) and np.asarray(self.setting) == NEVER_SET:
            warn_caller(
                "a steady background reads a flow that changes in time, which stands still at t = 0 there. Give the "
                "background as jv.Unsteady(function), or if the flow is meant to stand still, use flow.at(0).",
                UserWarning,
            )
        return self.at(self.time)

    def running_at(self, time: Scalar) -> AbstractContextManager:
        """While a run with this clock reads a user's function, make the flows that it closes over read `time`."""
        return providing(_Now(self, time))
