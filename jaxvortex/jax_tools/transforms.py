"""Steering JAX's transformations: what reverse mode saves, and branches that stay real under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool

T = TypeVar("T")
NAME = "jaxvortex"


def save_for_backward(values: T) -> T:
    """Mark values that took a long search to find, so that reverse mode keeps them."""
    return jax.tree.map(lambda value: checkpoint_name(value, NAME), values)


def _is_saved(primitive: Any, *_arguments: Any, **parameters: Any) -> bool:
    return primitive.name == "pair_sum" or (primitive.name == "name" and parameters["name"] == NAME)


def rematerialise(function: Callable[..., T]) -> Callable[..., T]:
    """The function, of which reverse mode keeps only the arguments, the pair sums and what `save_for_backward` marks.

    The rest is cheap beside a sum. To keep it would take more memory, and much longer to compile.
    """
    return jax.checkpoint(function, prevent_cse=False, policy=_is_saved)


@jax.custom_batching.custom_vmap
def any_member(conditions: Bool[Array, "*n"]) -> Bool[Array, "*n"]:
    """The conditions, or under `vmap` whether each holds for any member. A `cond` on one stays a real branch."""
    return conditions


any_member.def_vmap(lambda _size, _batched, conditions: (any_member(conditions.any(axis=0)), False))
