"""Fields at a user's points, which may have any leading shape, and may be shared between devices."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxvortex.base import inputs
from jaxvortex.base.demands import Summed
from jaxvortex.flow.flow import Flow, measurable
from jaxvortex.jax_tools import read, replicated
from jaxvortex.jax_tools.functions import providing
from jaxvortex.state.base import State

Field = Callable[[Any, Flow, Array], Summed]


def at_probes(field: Field, state: State, flow: Flow, points: Any) -> Array:
    """The field, which takes points of shape (m, 3), with the leading shape and the sharding of `points`."""
    state = measurable(state, flow)
    dtype, sharding = state.elements.dtype, _sharding(points)
    if sharding is None or flow.summation.devices is not None:
        return _shaped(field, state, flow, inputs.points("points", points, dtype))
    state, flow = read((state, flow), dtype, for_measuring=True)
    with providing(None):
        return _on_each_device(field, sharding, state, flow, points.astype(dtype))


def _shaped(field: Field, state: State, flow: Flow, points: Array) -> Array:
    if not points.size:  # No field need then cope with an empty array.
        like = eqx.filter_eval_shape(field, state, flow, jnp.zeros((1, 3), points.dtype)).value
        return jnp.zeros((*points.shape[:-1], *like.shape[1:]), like.dtype)
    if points.ndim == 2:
        return field(state, flow, points).checked()
    values = field(state, flow, points.reshape(-1, 3)).checked()
    return values.reshape(*points.shape[:-1], *values.shape[1:])


def _sharding(points: Any) -> NamedSharding | None:
    """How the points are dealt out, if they are, and if that is known: under `jit` it is for explicit axes alone."""
    if not isinstance(points, jax.Array) or points.shape[-1:] != (3,):
        return None
    sharding = jax.typeof(points).sharding if inputs.is_traced(points) else points.sharding
    if not isinstance(sharding, NamedSharding):
        return None
    spec = [*sharding.spec, *[None] * points.ndim][: points.ndim]
    return NamedSharding(sharding.mesh, PartitionSpec(*spec[:-1])) if any(spec) and not spec[-1] else None


@eqx.filter_jit
def _on_each_device(field: Field, sharding: NamedSharding, state: State, flow: Flow, points: Array) -> Array:
    arrays, others = eqx.partition((state, flow), eqx.is_array)

    def own_share(arrays: Any, points: Array) -> Array:
        state, flow = eqx.combine(arrays, others)
        return _shaped(field, state, flow, points)

    specs = PartitionSpec(), sharding.spec
    mapped = jax.shard_map(own_share, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec)
    return mapped(jax.tree.map(replicated, arrays), points)
