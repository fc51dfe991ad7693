"""Branches that stay real under `vmap`."""

import jax
from jaxtyping import Array, Bool


@jax.custom_batching.custom_vmap
def any_member(conditions: Bool[Array, "*n"]) -> Bool[Array, "*n"]:
    """The conditions, or under `vmap` whether each holds for any member. A `cond` on one stays a real branch."""
    return conditions


any_member.def_vmap(lambda _size, _batched, conditions: (any_member(conditions.any(axis=0)), False))
