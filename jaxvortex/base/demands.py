"""Reports of the room needed in a buffer, and the error for one that is too small."""

import operator
from collections.abc import Iterable
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Int

from jaxvortex.base.inputs import is_traced
from jaxvortex.base.raising import raise_if
from jaxvortex.base.status import CapacityError, Status

T = TypeVar("T")


class Demand(eqx.Module):
    """The room that was needed in a buffer. If that exceeds the capacity, the step does not count."""

    activity: str = eqx.field(static=True)
    buffer: str = eqx.field(static=True)
    needed: Int[Array, ""]
    capacity: int = eqx.field(static=True)
    argument: str = eqx.field(static=True, default="capacity")
    """The argument of the state's `resize` that enlarges the buffer."""

    status: ClassVar[Status] = Status.FULL
    """How a run ends if the demand is unmet."""

    @property
    def unmet(self) -> Array:
        return self.needed > self.capacity

    @property
    def is_for_a_sum(self) -> bool:
        return isinstance(self, SumDemand)

    def advice(self, capacity: int) -> str:
        keyword = "" if self.argument == "capacity" else f"{self.argument}="
        return f"Start from state.resize({keyword}{capacity})"


class SumDemand(Demand):
    """The room that a fast sum needed in its interaction list. `argument` is the name of the summation."""

    def advice(self, capacity: int) -> str:
        return f"Give jv.{self.argument}(capacity={capacity})"


class Condition(Demand):
    """A demand that no room can meet."""

    status: ClassVar[Status] = Status.INVALID

    @classmethod
    def fails_if(cls, is_broken: Array, problem: str, remedy: str) -> "Condition":
        return cls(problem, "", is_broken.astype("int32"), 0, remedy)

    @property
    def problem(self) -> str:
        return self.activity

    @property
    def remedy(self) -> str:
        return self.argument


class Summed(NamedTuple):
    """The value of some sums, and the room that they needed. If they lacked room, the value is NaN."""

    value: Any
    demands: tuple[Demand, ...]

    @classmethod
    def total(cls, terms: Iterable["Summed"]) -> "Summed":
        values, demands = zip(*terms, strict=True)
        return cls(reduce(partial(jax.tree.map, operator.add), values), sum(demands, ()))

    def checked(self) -> Any:
        return unless_full(*self)


class Outcome(eqx.Module):
    """An operator's new state, with the room that it needed and any numbers to be summed over the run."""

    state: Any
    demands: tuple[Demand, ...] = ()
    tallies: dict[str, Array] = eqx.field(default_factory=dict)


def shortage(demands: tuple[Demand, ...], when: str = "") -> str:
    """A sentence that says how much room the first unmet demand lacks."""
    demand = first_unmet(demands)
    return (
        f"{demand.activity} needs {int(demand.needed):,} {demand.buffer}{when}, but the capacity is {demand.capacity:,}"
    )


def first_unmet(demands: tuple[Demand, ...]) -> Demand:
    return next(demand for demand in demands if int(demand.needed) > demand.capacity)


def capacity_error(demands: tuple[Demand, ...], when: str = "") -> CapacityError:
    """`when` is empty outside a run."""
    demand = first_unmet(demands)
    fix = demand.advice(1 << int(demand.needed).bit_length())
    otherwise = ", or use jv.run, which grows the buffer by itself" if when else ""
    return CapacityError(f"{shortage(demands, when)}. {fix} or larger{otherwise}.")


def unless_full(result: T, demands: tuple[Demand, ...]) -> T:
    """The result, or a `CapacityError` if it did not fit."""
    if not demands:
        return result
    known = demands if is_traced(demands) else jax.device_get(demands)
    return raise_if(reduce(operator.or_, (demand.unmet for demand in known)), capacity_error, demands, result)
