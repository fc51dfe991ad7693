"""The interface that all summations share, and the direct sum."""

import abc
import dataclasses
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, Scalar

from jaxvortex.jax_tools import require_memory
from jaxvortex.summation.blocks import Blocks
from jaxvortex.summation.devices import Devices, as_mesh
from jaxvortex.summation.pairs import summed
from jaxvortex.summation.traversal import MOST_TILES

BYTES_AN_ENTRY = 24
"""An entry of an interaction list is two 32-bit indices, and a sum holds about three copies of the list."""


class Side(NamedTuple):
    """The targets or the sources of a sum. The pair function gets a row of `(points, rest)`."""

    points: Float[Array, "n 3"]
    rest: PyTree[Array]
    count: ArrayLike  # type: ignore[assignment]

    def masked(self, rows: Array, fill: ArrayLike = 0) -> Array:
        return jnp.where((jnp.arange(len(rows), dtype=jnp.int32) < self.count)[:, None], rows, fill)

    def range_of(self, rows: Array) -> tuple[Array, Array]:
        """The least and the greatest of each column over the live rows, or zero if there are none."""
        rows = lax.stop_gradient(self.masked(rows, jnp.where(jnp.greater(self.count, 0), rows[:1], 0)))
        return rows.min(axis=0), rows.max(axis=0)


class Kernel(NamedTuple):
    """A pair function, and what a fast sum may assume about it."""

    function: Callable[[Any, Any], Any]
    reach: Scalar
    """The distance beyond which the function is zero."""
    period: Float[Array, "3"] | None = None
    """The sides of the periodic box, if the function uses the nearest image in one."""
    far_field: Any = None
    """The function's `FarField`, which `Tree` needs."""
    splitting: Any = None
    """The function's `Splitting` into a smooth and a short-ranged part, if it has one. `ParticleMesh` needs it."""


class Room(eqx.Module):
    """The length that an interaction list needed. If that exceeds its capacity, the sums are NaN."""

    needed: Int[Array, ""]
    capacity: int = eqx.field(static=True)


class Summation(eqx.Module):
    devices: Mesh | None = eqx.field(static=True, metadata={"is_setting": False})

    interpolates: ClassVar[bool] = False
    """Whether the sum interpolates. Targets must then be bare points, and the `rest` of a source must be a vector, in
    which the function is linear, and a size."""
    sums_all_images: ClassVar[bool] = False
    """Whether it sums all images of a periodic box, and not just the nearest."""

    @abc.abstractmethod
    def __call__(self, kernel: Kernel, targets: Side, sources: Side) -> tuple[PyTree[Array], Room | None]:
        """The sums, and the room that they needed, or None if they cannot lack room."""

    def exact(self) -> "Direct":
        """The direct sum on the same devices, which cannot lack room."""
        return Direct(devices=self.devices)

    def for_sizes(self, targets: int, sources: int) -> "Summation":
        """The simpler summation that this one reduces to for buffers of these sizes, or itself."""
        return self

    def with_capacity(self, capacity: int) -> Self:
        """This summation with another capacity, for a sum that reports its `Room`."""
        return dataclasses.replace(self, capacity=capacity)  # type: ignore[call-arg]


class Direct(Summation):
    """Sum over every pair: exact, in O(N²) time and O(N) memory.

    Args:
        devices: The devices to share each sum between: `jax.devices()`, some of them, or a `Mesh`.
    """

    def __init__(self, *, devices: Devices | None = None) -> None:
        self.devices = as_mesh(devices)

    def __call__(self, kernel: Kernel, targets: Side, sources: Side) -> tuple[PyTree[Array], None]:
        sums = summed(kernel.function, targets[:2], sources[:2], targets.count, sources.count, devices=self.devices)
        return sums, None

    def redo_if(self, has_failed: Array, sums: Any, kernel: Kernel, targets: Side, sources: Side) -> PyTree[Array]:
        """The direct sums in place of `sums` that have failed. Otherwise no target is live, which costs no time."""
        exact, _ = self(kernel, targets._replace(count=jnp.where(has_failed, targets.count, 0)), sources)
        return jax.tree.map(partial(jnp.where, has_failed), exact, sums)


def sampled_rows(count: ArrayLike, samples: int) -> Int[Array, " samples"]:
    """Rows below `count`, spread by the golden ratio so that they do not fall into step with a lattice."""
    fractions = jnp.asarray(np.arange(0.5, samples) * 0.618034 % 1, np.float32)
    return (fractions * jnp.asarray(count, np.float32)).astype(jnp.int32)


def checked_capacity(capacity: Any) -> int | None:
    try:
        if capacity is None or 0 < operator.index(capacity) <= 2 * MOST_TILES:
            return capacity and operator.index(capacity)
    except TypeError:
        pass
    raise ValueError(
        f"capacity is {capacity!r}. Give a positive int of at most {2 * MOST_TILES:,}, or None for a capacity that "
        "suits the state."
    )


def checked_tolerance(tolerance: Any, least: float) -> float:
    try:
        number = float(tolerance)
    except (TypeError, ValueError):
        raise TypeError(f"tolerance is {tolerance!r}. Give a plain number, such as 1e-4.") from None
    if not least <= number < 1:
        raise ValueError(f"tolerance is {number:g}. Give a relative error of {least:g} or more, or use Direct().")
    return number


def list_capacity(capacity: int | None, targets: Blocks, sources: Blocks, parts: int = 1) -> tuple[int, bool]:
    """The length of an interaction list, and whether it can overflow. One of its `parts` is in memory at a time.

    No list needs more entries than there are pairs of leaves.
    """
    most = targets.leaves * sources.leaves
    wanted = capacity or max(2**20, 512 * (targets.leaves + sources.leaves))
    wanted = min(wanted, MOST_TILES - 1)
    if capacity is not None:
        size = BYTES_AN_ENTRY * min(wanted, most) / parts
        require_memory(f"the summation's capacity is {capacity:,}", size, "Give a smaller one", on_host=False)
    return min(wanted, most), wanted < most
