"""Rows in a padded buffer, of which the first `count` are live."""

import dataclasses
import math
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxvortex.base import inputs
from jaxvortex.jax_tools import Module, compiled, replaced, require_memory

MOST_ROWS = 2**30
"""Counts stop here, so that a runaway demand for room cannot overflow 32-bit integers."""
VECTOR, SCALAR, INDEX, FLAG = ((3,), "f"), ((), "f"), ((), "i"), ((), "b")


class Buffer(Module):
    """Every field but `count` has one row for each slot. The first of them holds floats."""

    count: Int[Array, ""]

    padding: ClassVar[dict[str, int]] = {}
    """What empty slots hold, for the fields where that is not zero."""
    layout: ClassVar[dict[str, tuple[tuple[int, ...], str]]]
    """The shape and the kind of number of a row of each field, which a file is checked against."""

    @property
    def capacity(self) -> int:
        return self._first_field.shape[np.ndim(self.count)]

    @property
    def dtype(self) -> np.dtype:
        return self._first_field.dtype

    @property
    def _first_field(self) -> Array:
        return getattr(self, dataclasses.fields(self)[1].name)

    @property
    def active(self) -> Bool[Array, " capacity"]:
        """Which slots are live."""
        return _active(self.count, self.capacity)

    def replace(self, **fields: inputs.Numbers) -> Self:
        """A copy with other values in some fields: for each, one number, or an array padded to the capacity."""
        present, fitted = fields_of(self), {}
        for name, value in fields.items():
            if name not in present:
                raise TypeError(f"{type(self).__name__} has no field {name!r}. Choose from {', '.join(present)}.")
            dtype, shape = present[name].dtype, present[name].shape
            if isinstance(value, jax.Array) and (value.shape, value.dtype, value.weak_type) == (shape, dtype, False):
                fitted[name] = value
                continue
            inputs.require_unmasked(name, value)
            xp = inputs.namespace(value)
            array = xp.asarray(value, dtype)
            if array.shape not in ((), shape):
                raise ValueError(
                    f"{name} has shape {array.shape}. Give one number, or shape {shape}, padding included."
                )
            fitted[name] = inputs.on_device(xp.broadcast_to(array, shape))
        if "count" in fields and not inputs.is_traced(count := fields["count"]):
            checked_capacity(self.capacity, int(np.asarray(count).max()))
        return replaced(self, **fitted)

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """A buffer of exactly these fields, unchecked."""
        return replaced(object.__new__(cls), **fields)

    def resize(self, capacity: int) -> Self:
        """These elements in a buffer of another size."""
        capacity = inputs.whole_number("capacity", capacity, 1)
        if not inputs.is_traced(self.count):
            checked_capacity(capacity, int(self.count))
        elif capacity < self.capacity:
            raise ValueError(
                f"capacity {capacity:,} is below the present {self.capacity:,}, and the count is not known while "
                "tracing, so elements could be lost. Shrink the state outside jit and vmap."
            )
        return replaced(self, **self.padded(self.rows(), capacity))

    def frame(self, index: ArrayLike) -> Self:
        """One state of a stack, such as `result.observed` or the output of `vmap`; for many indices, a new stack."""
        self.require_frame(index)
        return frame_of(self, index)

    def require_frame(self, index: ArrayLike) -> None:
        if not self.count.ndim:
            raise ValueError("this is one state, not a stack. To pick some of its elements, use .select.")
        if not inputs.is_traced(index) and not np.isin(index, range(-len(self.count), len(self.count))).all():
            raise IndexError(f"index is {index}, but the stack has {len(self.count)} states.")

    def compacted(self, kept: Array, capacity: int) -> Self:
        """The rows `kept`, live or not, as the live elements of a buffer of `capacity`, as far as they fit."""
        new_slot, old_slot = jnp.cumsum(kept, dtype=jnp.int32) - 1, jnp.arange(len(kept), dtype=jnp.int32)
        slots = jnp.zeros(capacity, jnp.int32).at[jnp.where(kept, new_slot, capacity)].set(old_slot, mode="drop")
        moved = self.renumbered(jnp.where(kept, new_slot, -1))
        rows = {name: rows_at(array, slots) for name, array in moved.rows().items()}
        return self.repacked(rows, jnp.minimum(new_slot[-1] + 1, capacity))

    def extended(self, rows: dict[str, Array], added: Array) -> Self:
        """The live rows, and after them `added` more, as far as they fit, from the same slots of `rows`."""
        merged = {name: self.masked(array, rows[name]) for name, array in self.rows().items()}
        return self.repacked(merged, jnp.minimum(self.count + added, self.capacity))

    def rows(self) -> dict[str, Array]:
        """The fields that have a row for each slot."""
        return {name: array for name, array in fields_of(self).items() if name != "count"}

    def live(self, array: Any, dtype: type | None = None) -> np.ndarray:
        """The live rows of an array with a row for each slot, in NumPy."""
        return np.asarray(array, dtype)[: int(self.count)]

    def masked(self, array: Array, fill: ArrayLike = 0) -> Array:
        """An array with a row for each slot, with `fill` in the empty ones."""
        return _masked(self.count, array, fill)

    def repacked(self, rows: dict[str, Array], count: Array) -> Self:
        """A state of which the first `count` of `rows` are live. The other rows become padding."""
        state = replaced(self, **rows, count=count.astype(jnp.int32))
        return state.replace(**{name: state.masked(row, self.padding.get(name, 0)) for name, row in rows.items()})

    def renumbered(self, new_slot: Array) -> Self:
        """The state with any reference to slot i changed to new_slot[i], which is -1 for an element that is gone."""
        return self

    @classmethod
    def padded(cls, rows: dict[str, Array], capacity: int) -> dict[str, Array]:
        row = sum(math.prod(array.shape[1:]) * array.dtype.itemsize for array in rows.values())
        require_memory(f"capacity is {capacity:,}", 2 * row * capacity, "Give a smaller capacity")

        def pad(array: Array, fill: int) -> Array:
            if len(array) == capacity and inputs.is_traced(array):
                return array
            widths = [(0, max(capacity - len(array), 0)), *[(0, 0)] * (array.ndim - 1)]
            xp = inputs.namespace(array)
            return inputs.on_device(xp.pad(xp.asarray(array)[:capacity], widths, constant_values=fill))

        return {name: pad(array, cls.padding.get(name, 0)) for name, array in rows.items()}

    def _fill(self, rows: dict[str, Array], capacity: int | None) -> None:
        """Set all fields, from within a constructor."""
        count = len(next(iter(rows.values())))
        for name, array in self.padded(rows, checked_capacity(capacity, count)).items():
            setattr(self, name, array)
        self.count = inputs.known_count(count)

    def __repr__(self) -> str:
        name = type(self).__name__
        if self.count is None or not all(eqx.is_array(leaf) and leaf.ndim for leaf in self.rows().values()):
            return eqx.tree_pformat(self)
        buffer = f"capacity={self.capacity}, {self.dtype}"
        if self.count.ndim:
            return f"{name}(stack of {'×'.join(map(str, self.count.shape))}, {buffer})"
        if inputs.is_traced(self):
            return f"{name}(traced, {buffer})"
        return f"{name}({', '.join([f'count={self.count}', buffer, *(self._summary() if self.count else ())])})"

    def _summary(self) -> list[str]:
        return []

    def _span(self, name: str, values: Array) -> str:
        live = self.live(values)
        low, high = f"{live.min():.3g}", f"{live.max():.3g}"
        return f"{name}={low}" if low == high else f"{name}={low} to {high}"


@partial(jax.jit, static_argnums=1)
def _active(count: Array, capacity: int) -> Array:
    return lax.broadcasted_iota(jnp.int32, (*count.shape, capacity), count.ndim) < count[..., None]


@jax.jit
def _masked(count: Array, array: Array, fill: ArrayLike) -> Array:
    return jnp.where(lax.broadcasted_iota(jnp.int32, array.shape, 0) < count, array, jnp.asarray(fill, array.dtype))


def frame_of(stack: Any, index: ArrayLike) -> Any:
    if isinstance(jax.tree.leaves(stack)[0], np.ndarray) and not inputs.is_traced(index):
        return jax.tree.map(lambda field: field[index], stack)
    fields, structure = jax.tree.flatten(stack)
    return jax.tree.unflatten(structure, _frame(fields, inputs.namespace(index).asarray(index)))


@compiled
def _frame(fields: list[Array], index: Array) -> list[Array]:
    return [field[index] for field in fields]


def fields_of(module: eqx.Module) -> dict[str, Any]:
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}


@jax.jit
def rows_at(array: Array, index: Int[Array, "*n"]) -> Array:
    """`array[index]`, for indices that are in range. Without the guards, it and its derivatives compile sooner."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_where(which: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """The rows that are true, padded with n, and their number. `jnp.nonzero` compiles to twice as many programs."""
    total, row = jnp.cumsum(which, dtype=jnp.int32), jnp.arange(len(which), dtype=jnp.int32)
    rows = jnp.full_like(row, len(row)).at[jnp.where(which, total - 1, len(row))].set(row, mode="drop")
    return rows, total[-1] if len(row) else jnp.int32(0)


def rows_needed(sizes: Int[Array, " n"]) -> Int[Array, ""]:
    """The sum of some numbers of rows, or MOST_ROWS if that is less."""
    return jnp.where(sizes.astype(jnp.float32).sum() < MOST_ROWS, sizes.sum(dtype=jnp.int32), MOST_ROWS)


def checked_capacity(capacity: int | None, count: int) -> int:
    if capacity is None:
        return max(count, 1)
    capacity = inputs.whole_number("capacity", capacity, 1)
    if capacity < count:
        raise ValueError(f"capacity is {capacity:,}, but there are {count:,} elements. Give at least {count:,}.")
    return capacity
