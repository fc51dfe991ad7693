"""Fields on a cubic lattice, and vortons from one."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxvortex.base import inputs
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.jax_tools import Traced, require_memory
from jaxvortex.state.vortons import Vortons


def lattice_vortons(
    vorticity: Callable[[Float[Array, "3"]], Any] | Float[ArrayLike, "nx ny nz 3"],
    spacing: ArrayLike,
    shape: int | Sequence[int] | None = None,
    *,
    low: Numbers = (0, 0, 0),
    core_radius: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    capacity: int | None = None,
) -> Vortons:
    """A vorton of strength ω h³ at the centre of each cell of a lattice, low + (i + ½, j + ½, k + ½) h.

    These are the nodes of `Remesh`, if `low` is a whole number of spacings.

    Args:
        vorticity: A JAX function from one point, of shape (3,), to ω there; or ω at the centres, as (nx, ny, nz, 3).
        spacing: h.
        shape: The number of cells along each axis, for a function.
        low: The lattice's lowest corner.
        core_radius: By default h.
        threshold: If given, only the vortons stronger than this fraction of the strongest are kept.
        capacity: By default the number of vortons, or of cells where that is not known under `jit`.
    """
    dtype = inputs.float_dtype(spacing, low, core_radius, None if callable(vorticity) else vorticity)
    spacing = inputs.scalar("spacing", spacing, "positive", dtype)
    field = vorticity if callable(vorticity) else inputs.numbers("vorticity", vorticity, dtype)
    sides = _sides(field, shape)
    require_memory(f"shape is {sides}", 20 * math.prod(sides) * dtype.itemsize, "Give fewer cells")
    corner = inputs.vector("low", low, dtype)
    if callable(field):
        point = inputs.namespace(corner, spacing).add(corner, spacing)
        field = Traced.of(partial(_checked_value, field), point, may_vary=True)
    position, strength = _sampled(field, sides, spacing, corner)
    radius = spacing if core_radius is None else inputs.scalar("core_radius", core_radius, "non-negative", dtype)
    if threshold is None:
        return Vortons(position, strength, radius, capacity=capacity)
    is_kept = above_threshold(strength, inputs.scalar("threshold", threshold, "non-negative", dtype))
    state = Vortons(position, strength, radius).select(is_kept)
    if capacity is None:
        return state if inputs.is_traced(state.count) else state.resize(max(int(state.count), 1))
    return state.resize(capacity)


def relative_sizes(strength: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """|a| in units of the largest component, so that its square stays within float32's range."""
    return norm(ratio(strength, jax.lax.stop_gradient(jnp.abs(strength).max())))


def above_threshold(strength: Float[Array, "n 3"], threshold: ArrayLike) -> Bool[Array, " n"]:
    """Which strengths exceed a fraction of the strongest.

    If that limit is zero, the zero strengths count too while they are being differentiated. They add nothing to any
    field, but any small change would lift them above the limit, so they carry a gradient.
    """
    size = relative_sizes(strength)
    limit = threshold * size.max()
    return (size > limit) | ((limit == 0) & (_is_differentiated(strength) > 0))


@jax.custom_jvp
def _is_differentiated(values: Array) -> Array:
    """1 if the values have a tangent, and otherwise 0."""
    return jnp.zeros((), values.dtype)


_is_differentiated.defjvp(lambda primals, _: (jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)))


def gradient_part(modes: Complex[Array, "3 nx ny half_nz"], shape: Sequence[int]) -> Complex[Array, "3 nx ny half_nz"]:
    """The part of a vector field's `rfftn` that lies along each wave vector. Its mean is zero.

    A wave that is two nodes long runs both ways, so it gets the mean over both signs. That keeps the field real.
    """
    turns = np.ix_(np.fft.fftfreq(shape[0]), np.fft.fftfreq(shape[1]), np.fft.rfftfreq(shape[2]))
    is_shortest = [2 * np.rint(np.abs(k) * n) == n for k, n in zip(turns, shape, strict=True)]
    kx, ky, kz = (jnp.asarray(np.where(s, 0, k), modes.real.dtype) for k, s in zip(turns, is_shortest, strict=True))
    sx, sy, sz = (jnp.asarray(s / 4, modes.real.dtype) for s in is_shortest)

    def along_waves(part: Array) -> Array:
        along = kx * part[0] + ky * part[1] + kz * part[2]
        scaled = jnp.stack([kx * along + sx * part[0], ky * along + sy * part[1], kz * along + sz * part[2]])
        return ratio(scaled, (kx**2 + sx + ky**2 + sy + kz**2 + sz)[None])

    return jax.lax.complex(along_waves(modes.real), along_waves(modes.imag))


def checked_shape(shape: Any) -> tuple[int, ...]:
    if np.shape(shape) not in ((), (3,)):
        raise ValueError(f"shape is {shape!r}. Give one int, or three.")
    return tuple(inputs.whole_number("shape", n, 1) for n in (shape if np.ndim(shape) else [shape] * 3))


def _sides(field: Any, shape: Any) -> tuple[int, ...]:
    shape = None if shape is None else checked_shape(shape)
    if callable(field):
        if shape is None:
            raise TypeError("shape is missing, but a function needs it. Give the number of cells, as in shape=32.")
        return shape
    if field.ndim != 4 or field.shape[3] != 3 or shape not in (None, field.shape[:3]):
        wanted = "(nx, ny, nz, 3)" if shape is None else (*shape, 3)
        raise ValueError(f"vorticity has shape {field.shape}. Give a function of one point, or an array of {wanted}.")
    return field.shape[:3]


def _checked_value(function: Callable[[Array], Any], point: Float[Array, "3"]) -> Float[Array, "3"]:
    value = jnp.asarray(function(point), point.dtype)
    if value.shape != (3,):
        raise ValueError(f"vorticity returned shape {value.shape}. It gets one point, and must return three numbers.")
    return value


@partial(jax.jit, static_argnums=1)
def _sampled(field: Any, sides: tuple[int, ...], spacing: Array, low: Array) -> tuple[Array, Array]:
    position = low[None] + spacing * (jnp.indices(sides, spacing.dtype).reshape(3, -1).T + 0.5)
    return position, (jax.vmap(field)(position) if callable(field) else field.reshape(-1, 3)) * spacing**3
