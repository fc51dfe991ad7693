"""What the library asks of JAX itself. Nothing here knows about vortices, or about sums over pairs."""

from jaxvortex.jax_tools.functions import Traced, compiled, read
from jaxvortex.jax_tools.memory import require_memory
from jaxvortex.jax_tools.sharding import on_any_mesh, replicated, require_uniform
from jaxvortex.jax_tools.transforms import any_member, rematerialise, save_for_backward
from jaxvortex.jax_tools.trees import Module, Packed, replaced

__all__ = [
    "Module",
    "Packed",
    "Traced",
    "any_member",
    "compiled",
    "on_any_mesh",
    "read",
    "rematerialise",
    "replaced",
    "replicated",
    "require_memory",
    "require_uniform",
    "save_for_backward",
]
