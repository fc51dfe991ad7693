"""Initial states: thin and thick rings, and several states joined into one."""

import math
from itertools import accumulate
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxvortex.base import inputs
from jaxvortex.base.buffer import INDEX, checked_capacity
from jaxvortex.base.geometry import unit
from jaxvortex.base.inputs import Numbers
from jaxvortex.jax_tools import require_memory
from jaxvortex.state.curves import linked
from jaxvortex.state.elements import Elements, require_state
from jaxvortex.state.segments import Segments
from jaxvortex.state.vortons import Vortons

AnyElements = TypeVar("AnyElements", bound=Elements)
EXTENT = 4.0
"""The radius that a thick ring fills, in standard deviations of the strengths. It omits 3e-4 of the circulation."""
NARROWEST = 0.6
"""The least standard deviation, in spacings, whose variance a lattice samples to 3%."""


def vorton_ring(
    radius: Numbers,
    circulation: Numbers,
    n: int,
    *,
    core_radius: Numbers = 0.0,
    center: Numbers = (0, 0, 0),
    normal: Numbers = (0, 0, 1),
    capacity: int | None = None,
) -> Vortons:
    """n vortons on a circle and tangent to it, each of strength circulation · 2π · radius / n.

    A ring of positive circulation travels along `normal`. For the default normal the first vorton lies on +x.
    """
    dtype = inputs.float_dtype(radius, circulation, core_radius, center, normal)
    points, tangents = _circle(radius, inputs.whole_number("n", n, 2), center, normal, dtype)
    circulations = inputs.per_element("circulation", circulation, dtype, n)
    xp = inputs.namespace(circulations, tangents)
    strength = xp.asarray(circulations)[:, None] * xp.asarray(tangents)
    return Vortons(points, strength, core_radius, capacity=capacity)


def segment_ring(
    radius: Numbers,
    circulation: Numbers,
    n: int,
    *,
    core_radius: Numbers,
    center: Numbers = (0, 0, 0),
    normal: Numbers = (0, 0, 1),
    capacity: int | None = None,
) -> Segments:
    """A closed filament of n segments, whose nodes lie on a circle.

    A ring of positive circulation travels along `normal`. For the default normal the first node lies on +x.
    """
    dtype = inputs.float_dtype(radius, circulation, core_radius, center, normal)
    points, _ = _circle(radius, inputs.whole_number("n", n, 3), center, normal, dtype)
    return linked(points, circulation, core_radius, capacity=capacity)


def ring_bundle(
    radius: Numbers,
    circulation: Numbers,
    n: int,
    *,
    core_radius: Numbers,
    spread: Numbers,
    filaments: int = 3,
    angle: Numbers = 0.0,
    perturbation: Numbers = (0, 0, 0),
    capacity: int | None = None,
) -> Segments:
    """The ring of Chorin (1990): several closed filaments of n segments each, which share the circulation evenly.

    It is centred on the origin and travels along +z. The first filament has the given radius, and its first node is
    displaced by `perturbation`. The others surround it evenly at the distance `spread`, starting `angle` radians
    from the direction of travel towards the outside. So by default one lies ahead of it and one behind.
    """
    dtype = inputs.float_dtype(radius, circulation, core_radius, spread, angle, perturbation)
    n, filaments = inputs.whole_number("n", n, 3), inputs.whole_number("filaments", filaments, 1)
    require_memory(f"n × filaments is {n * filaments:,}", 32 * n * filaments * dtype.itemsize, "Give fewer")
    size, offset = (
        inputs.scalar("radius", radius, "positive", dtype),
        inputs.scalar("spread", spread, "positive", dtype),
    )
    if not inputs.is_traced((radius, spread)) and np.asarray(spread) >= np.asarray(radius):
        raise ValueError(f"spread is {spread}, which reaches the ring's centre. Give less than radius, {radius}.")
    total = inputs.scalar("circulation", circulation, dtype=dtype)
    share = inputs.namespace(total).asarray(total) / filaments
    turn, push = inputs.scalar("angle", angle, dtype=dtype), inputs.vector("perturbation", perturbation, dtype)
    curves = _lay_bundle(_circle(1.0, n, (0, 0, 0), (0, 0, 1), dtype)[0], size, offset, turn, push, filaments)
    return join(*(linked(curve, share, core_radius) for curve in curves), capacity=capacity)


@inputs.in_numpy_or_compiled
def _lay_bundle(xp: Any, circle: Array, radius: Array, spread: Array, angle: Array, push: Array, n: int) -> list[Array]:
    curves = [xp.concatenate([radius * circle[:1] + push[None], radius * circle[1:]])]
    for k in range(n - 1):
        turn = angle + 2 * np.pi * k / (n - 1)
        curves.append((radius + spread * xp.sin(turn)) * circle + spread * xp.cos(turn) * xp.eye(1, 3, 2, circle.dtype))
    return curves


def _ring_placement(radius: Numbers, center: Numbers, normal: Numbers, dtype: np.dtype) -> tuple[Array, Array, Array]:
    size = inputs.scalar("radius", radius, "positive", dtype)
    middle = inputs.vector("center", center, dtype)
    axis = inputs.vector("normal", normal, dtype)
    if not inputs.is_traced(normal) and not np.any(normal):
        raise ValueError("normal is zero. Give the direction in which the ring is to travel, such as (0, 0, 1).")
    return size, middle, axis


def on_circles(
    xp: Any, center: Array, normal: Array, radius: Array, angle: Array, height: Array
) -> tuple[Array, Array]:
    """The points of these cylindrical coordinates about an axis, and the unit tangents there."""
    # The shortest turn from ±z to the normal carries x and ±y with it. It is singular at the opposite pole.
    x, y, z = axis = unit(normal) if xp is jnp else normal / np.hypot.reduce(normal)
    pole = xp.where(z < -0.95, -1, 1).astype(z.dtype)
    first = xp.stack([1 - x * x / (1 + pole * z), -x * y / (1 + pole * z), -pole * x])[None]
    second = xp.cross(axis[None], first)
    cos, sin = xp.cos(angle)[:, None], xp.sin(angle)[:, None]
    points = center[None] + radius[:, None] * (cos * first + sin * second) + height[:, None] * axis[None]
    return points, cos * second - sin * first


def _circle(radius: Numbers, n: int, center: Numbers, normal: Numbers, dtype: np.dtype) -> tuple[Array, Array]:
    """Evenly spaced points, and tangents as long as the arc between two of them."""
    require_memory(f"n is {n:,}", 32 * n * dtype.itemsize, "Give a smaller n")
    return _lay_circle(*_ring_placement(radius, center, normal, dtype), np.arange(n, dtype=dtype))


@inputs.in_numpy_or_compiled
def _lay_circle(xp: Any, radius: Array, center: Array, normal: Array, index: Array) -> tuple[Array, Array]:
    step = 2 * np.pi / len(index)
    points, tangents = on_circles(xp, center, normal, radius[None], step * index, xp.zeros(1, index.dtype))
    return points, step * radius * tangents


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
    size, middle, axis = _ring_placement(radius, center, normal, dtype)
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
    rows = _lay_thick_ring(_thick_layout(n, layers, dtype), n, size, thickness, given, total, middle, axis)
    return Vortons(*rows, capacity=capacity)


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


def _thick_layout(n: int, layers: int, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """For each vorton: its circle's offsets outwards and forwards, in spacings, its circle's size, and its angle."""
    outward, forward = np.indices((2 * layers + 1,) * 2).reshape(2, -1) - layers
    inside = outward**2 + forward**2 <= layers**2
    sizes = np.rint(n + 2 * np.pi * outward[inside]).astype(int)
    angle = np.concatenate([2 * np.pi * np.arange(size) / size for size in sizes])
    columns = *(np.repeat(column, sizes) for column in (outward[inside], forward[inside], sizes)), angle
    return tuple(column.astype(dtype) for column in columns)


@inputs.in_numpy_or_compiled
def _lay_thick_ring(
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


def join(*states: AnyElements, capacity: int | None = None) -> AnyElements:
    """One state with the elements of all, in order, links included. By default it has their capacities together.

    Surfaces are joined too, into one of several bodies.
    """
    if not states:
        raise ValueError("join needs at least one state, as in jv.join(first, second).")
    if len(states) == 1 and isinstance(states[0], list | tuple):
        raise TypeError("join takes states one by one, not in a list. Write jv.join(*states).")
    if hasattr(kind := type(states[0]), "joined") and all(isinstance(state, kind) for state in states):
        return kind.joined(states)  # type: ignore[attr-defined]
    for i, state in enumerate(states):
        require_state(state, f"states[{i}]")
    if len(kinds := sorted({type(state).__name__ for state in states})) > 1:
        raise TypeError(f"states holds both {' and '.join(kinds)}. Join states of one kind only.")

    states, counts = inputs.cast_floats(states, inputs.float_dtype(states)), [state.count for state in states]
    if inputs.is_traced(counts):
        return _concatenate(states) if capacity is None else _concatenate(states).resize(capacity)
    sizes = tuple(map(int, counts))
    slots = checked_capacity(sum(state.capacity for state in states) if capacity is None else capacity, sum(sizes))
    rows = _stacked(type(states[0]), [state.rows() for state in states], sizes, slots)
    return states[0].from_fields(rows | {"count": inputs.known_count(sum(sizes))})  # It stays known under jit.


@inputs.in_numpy_or_compiled
def _stacked(xp: Any, kind: Any, parts: list[dict[str, Array]], sizes: tuple[int, ...], slots: int) -> dict[str, Array]:
    """The live rows of all, one after another."""
    starts = [0, *accumulate(sizes)]

    def column(name: str) -> Array:
        live = [part[name][:size] for part, size in zip(parts, sizes, strict=True)]
        if kind.layout[name] == INDEX:
            live = [xp.where(link < 0, link, link + start) for link, start in zip(live, starts, strict=False)]
        return xp.concatenate(live)

    return kind.padded({name: column(name) for name in parts[0]}, slots)


@jax.jit
def _concatenate(states: tuple[AnyElements, ...]) -> AnyElements:
    rows = states[0].padded(states[0].rows(), sum(state.capacity for state in states))
    count = states[0].count
    for state in states[1:]:
        more = state.renumbered(count + jnp.arange(state.capacity, dtype=jnp.int32)).rows()
        rows = {name: lax.dynamic_update_slice_in_dim(rows[name], more[name], count, axis=0) for name in rows}
        count = count + state.count
    return states[0].repacked(rows, count)
