"""PyTrees that cost little on the host, where a tiny run spends most of its time."""

from types import MethodType
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import equinox as eqx
import jax
from jax.tree_util import Partial

T = TypeVar("T")


@jax.tree_util.register_pytree_node_class
class Packed(Generic[T]):
    """A PyTree that `jit` takes apart in microseconds, however many modules it holds. All but its arrays is static."""

    def __init__(self, arrays: Any, form: Any) -> None:
        self.arrays, self.form = arrays, form

    @staticmethod
    def of(tree: T) -> "Packed[T]":
        leaves, structure = jax.tree.flatten(tree)
        # With their types, as 1 and True are equal but may trace differently.
        others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return Packed(arrays, (structure, others))

    def unpacked(self) -> T:
        (structure, others), arrays = self.form, iter(self.arrays)
        return jax.tree.unflatten(structure, [next(arrays) if other is None else other[1] for other in others])

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.arrays, self.form

    @classmethod
    def tree_unflatten(cls, form: Any, arrays: Any) -> "Packed[Any]":
        return cls(arrays, form)


class Module(eqx.Module):
    """An `equinox.Module` whose methods are quick to look up. They are PyTrees, as Equinox's are.

    Equinox builds and checks a whole module for each bound method, which would be a quarter of a tiny run's time.
    """

    if not TYPE_CHECKING:  # The type checker would otherwise accept any attribute.

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not MethodType or found.__self__ is not self or name.startswith("__"):
                return found
            method = Partial(found.__func__, self)
            method.__name__, method.__doc__ = name, found.__doc__
            return method


def replaced(module: T, **fields: Any) -> T:
    """A module with other fields, without a call of its constructor. `equinox.tree_at` is much slower."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module) | fields)
    return copy
