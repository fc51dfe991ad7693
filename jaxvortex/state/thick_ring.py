"""A ring whose Gaussian core is resolved by many vortons."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxvortex.base import inputs
from jaxvortex.base.inputs import Numbers
from jaxvortex.jax_tools import require_memory
from jaxvortex.state.shapes import on_circles, ring_placement
from jaxvortex.state.vortons import Vortons

EXTENT = 4.0
"""The radius that vortons fill, in standard deviations of their strengths. It leaves out 3e-4 of the circulation."""
NARROWEST = 0.6
"""The least standard deviation, in spacings, whose variance a lattice samples to 3%."""


def thick_ring(
    radius: Numbers,
    circulation: Numbers,
    n: int,
    *,
    thickness: Numbers,
    core_radius: Numbers | None = None,
    layers: int | None = None,
    center: Numbers = (0, 0, 0),
    normal: Numbers = (0, 0, 1),
    capacity: int | None = None,
) -> Vortons:
    """A ring with the vorticity Γ/(2πs²) · exp(−d²/2s²) at the distance d from its centre line, for `cores.Gaussian()`.

    It is made of circles of vortons that are h = 2π · radius / n apart in all directions, so each stands for the
    volume h³. It travels along `normal`, at about Saffman's Γ/(4πR) · [ln(8R/(√2 s)) − 0.558].

    Args:
        n: The number of vortons on the centre line.
        thickness: s, which includes the vortons' own smoothing.
        core_radius: The vortons' own, by default h. The ring must be somewhat thicker.
        layers: How many spacings from the centre line the vortons reach, by default as far as their strengths matter.
            It fixes their number, so give it if the radius, thickness or core radius is traced.
    """
    dtype = inputs.float_dtype(radius, circulation, thickness, core_radius, center, normal)
    n = inputs.whole_number("n", n, 8)
    size, middle, axis = ring_placement(radius, center, normal, dtype)
    thickness = inputs.scalar("thickness", thickness, "positive", dtype)
    given = None if core_radius is None else inputs.scalar("core_radius", core_radius, "positive", dtype)
    if not inputs.is_traced((size, thickness, given)):
        layers = _checked_layers(layers, n, float(size), float(thickness), given)
    elif layers is None:
        raise TypeError("layers is missing, and cannot follow from a traced radius or thickness. Give it as an int.")
    else:
        layers = _within_ring(inputs.whole_number("layers", layers, 1), n)

    count = round(np.pi * (layers + 0.5) ** 2) * n
    request = f"n is {n:,}, which with {layers:,} layers makes about {count:,} vortons"
    require_memory(request, 32 * count * dtype.itemsize, "Give a smaller n or a thinner ring")
    total = inputs.scalar("circulation", circulation, dtype=dtype)
    return Vortons(
        *_lay_out(_layout(n, layers, dtype), n, size, thickness, given, total, middle, axis), capacity=capacity
    )


def _checked_layers(layers: int | None, n: int, radius: float, thickness: float, given: Array | None) -> int:
    spacing = 2 * np.pi * radius / n
    sigma = spacing if given is None else float(given)
    if thickness < (least := math.hypot(sigma, NARROWEST * spacing)):
        raise ValueError(
            f"thickness is {thickness:g}, but vortons {spacing:.3g} apart with a core_radius of {sigma:.3g} resolve "
            f"no less than {least:.3g}. Give a larger n or a smaller core_radius, or use jv.vorton_ring."
        )
    if layers is not None:
        return _within_ring(inputs.whole_number("layers", layers, 1), n)
    deviation = math.sqrt(thickness**2 - sigma**2) / spacing
    if _most_layers(n) < 3 * deviation:
        raise ValueError(
            f"thickness is {thickness:g}, so the core reaches the ring's axis. Give at most a quarter of radius, and "
            "an n large enough to resolve that."
        )
    return min(math.ceil(EXTENT * deviation), _most_layers(n))


def _most_layers(n: int) -> int:
    return int((n - 3) / (2 * np.pi))


def _within_ring(layers: int, n: int) -> int:
    if layers > _most_layers(n):
        raise ValueError(f"layers is {layers}, which reaches the ring's axis. Give at most {_most_layers(n)}.")
    return layers


def _layout(n: int, layers: int, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """For each vorton: its circle's offsets outwards and forwards, in spacings, its circle's size, and its angle."""
    outward, forward = np.indices((2 * layers + 1,) * 2).reshape(2, -1) - layers
    inside = outward**2 + forward**2 <= layers**2
    sizes = np.rint(n + 2 * np.pi * outward[inside]).astype(int)
    angle = np.concatenate([2 * np.pi * np.arange(size) / size for size in sizes])
    columns = *(np.repeat(column, sizes) for column in (outward[inside], forward[inside], sizes)), angle
    return tuple(column.astype(dtype) for column in columns)


@inputs.in_numpy_or_compiled
def _lay_out(
    xp: Any,
    layout: tuple[Array, ...],
    n: int,
    radius: Array,
    thickness: Array,
    core_radius: Array | None,
    circulation: Array,
    center: Array,
    normal: Array,
) -> tuple[Array, Array, Array]:
    """The positions, the strengths and the core radius."""
    (outward, forward, circle_size, angle), spacing = layout, 2 * np.pi * radius / n
    sigma = spacing if core_radius is None else core_radius
    variance = (thickness / spacing) ** 2 - (sigma / spacing) ** 2
    variance = xp.where(variance > 0, variance, np.nan)  # A traced thickness could not be refused.
    share = xp.exp(-(outward**2 + forward**2) / (2 * variance)) / circle_size
    distance = radius + spacing * outward
    position, tangent = on_circles(xp, center, normal, distance, angle, spacing * forward)
    return position, (circulation * (share / share.sum()) * 2 * np.pi * distance)[:, None] * tangent, sigma
