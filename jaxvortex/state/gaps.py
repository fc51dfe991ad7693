"""The gaps between linked segments: a period of a box, or else a tear. These functions serve NumPy and JAX alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvortex.base.status import warn_caller
from jaxvortex.summation import whole_periods

TORN = "Move a filament by segments.with_nodes. One with a period needs a flow in a jv.Periodic box of that size"


class Gaps(NamedTuple):
    vector: Float[Array, "capacity 3"]
    """From the next base to each linked top. It is zero in the other slots, and where it would be round-off."""
    side: Float[Array, "capacity 3"]
    next: Int[Array, " capacity"]
    is_joint: Bool[Array, " capacity"]
    """Which segments are linked to another one than themselves."""
    round_off: Float[Array, ""]

    @classmethod
    def of(cls, xp: Any, base: Any, top: Any, links: Any, count: Any) -> "Gaps":
        slot, following = xp.arange(len(links), dtype=links.dtype), xp.maximum(links, 0)
        is_linked, gap = (slot < count) & (links >= 0), top - base[following]
        round_off = 64 * float(np.finfo(top.dtype).eps) * xp.where((slot < count)[:, None], xp.abs(top), 0).max()
        vector = xp.where((is_linked & (xp.abs(gap).max(axis=1) > round_off))[:, None], gap, 0)
        return cls(vector, top - base, following, is_linked & (links != slot), round_off)

    def tears(self, xp: Any, box: Any) -> Float[Array, " capacity"]:
        """By how much each gap is not a period of a box with these sides, which are infinite in free space."""
        if box is None:
            return xp.where(self._may_be_periods(xp), 0, xp.abs(self.vector).max(axis=1))
        width = xp.abs(self.vector - whole_periods(self.vector, box)).max(axis=1)
        return xp.where(width > self.round_off, width, 0)

    def _may_be_periods(self, xp: Any) -> Bool[Array, " capacity"]:
        """Without a box to go by: a period spans more than the segments beside it, and not every joint has one."""
        own, before, after = (
            xp.abs((self.vector * x).sum(axis=1)) for x in (self.vector, self.side, self.side[self.next])
        )
        is_everywhere = ((own > 0) | ~self.is_joint).all() & (self.is_joint.sum() > 2)
        return ~self.is_joint | ((own > 1.001 * xp.maximum(before, after)) & ~is_everywhere)


def torn_error(tears: Float[Array | np.ndarray, " capacity"]) -> Exception:
    first = (tears > 0).argmax()
    return ValueError(f"state has segment {first} linked to one that starts {tears[first]:.3g} from its top. {TORN}.")


def is_another_period(xp: Any, gap: Any, side: Any, box: Any) -> Any:
    """A gap far shorter than its segment is not meant as a period, but is what a nudge of one end leaves."""
    width, rest, length = (xp.abs(x).max(axis=1) for x in (gap, gap - whole_periods(gap, box), side))
    return (width > 0.9 * length) & (rest > 0.01 * length + 1e-5 * width)


def sides_of(domain: Any) -> Any:
    return np.full(3, np.inf) if domain.period is None else domain.period


def warn_of_unlike_ends(gaps: Any, top: np.ndarray, fields: dict[str, Any]) -> None:
    """Warn if a user's velocity differs between the two images of the node at which a periodic filament closes."""
    closes = gaps.vector.any(axis=1)
    for name, field in fields.items() if closes.any() else ():
        here, there = np.split(np.asarray(field.velocity(np.concatenate([top, top - gaps.vector]))), 2)
        if np.abs(here - there)[closes].max() > 1e-4 * np.abs([here, there]).max():
            warn_caller(
                f"the {name} does not repeat with the period of the filaments, so it would tear them from their "
                "images, and results have no meaning. Give a function that has the domain's period.",
                UserWarning,
            )
