"""A step's error and round-off, as shares of the local length. Whatever a `Motion` integrates is watched."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.base.geometry import dot, norm, ratio
from jaxvortex.flow.cores import Singular
from jaxvortex.flow.flow import Flow
from jaxvortex.state.base import Motion, State
from jaxvortex.state.elements import Elements
from jaxvortex.state.lattice import relative_sizes
from jaxvortex.state.segments import Segments
from jaxvortex.stepping.integrators import Advance, Y

STRONG = 0.1
"""The error of an element below this share of the strongest counts in proportion to its strength."""
STRAYS = 100
"""Of the points that the flow merely carries, one in so many may be wrong, as those next to a singular element are."""
PROBES = 8
"""The rows of each part whose losses to round-off are summed over a run. With their signs, so chance ones cancel."""
BETWEEN_STAGES = (3 - 5**0.5) / 2
"""A share of the step that no period of a gust divides."""
REST, GUST = "rest of the state", "change of the flow in time"


class Assessment(NamedTuple):
    """Both arrays have a row for each of `part_names`."""

    errors: Float[Array, " parts"] | None
    lost: Float[Array, "parts probes 3"]


class _Part(NamedTuple):
    name: str
    pick: Callable[[Y], Float[Array, "n #3"]]
    weight: Float[Array, " n"]
    """What makes a row's error a share of the local length."""
    count: Array
    strays: int = 0


def part_names(state: State) -> tuple[str, ...]:
    own = ("nodes",) if isinstance(state.elements, Segments) else ("positions", "strengths", "core radii")
    others = (type(buffer).__name__.lower() for buffer in state.buffers.values() if buffer is not state.elements)
    return *own, *others, REST, GUST


def assessed(state: State, flow: Flow, of_elements: Motion, motion: Motion, advance: Advance) -> Assessment:
    """What a step from the flow's time made of the state. `motion` is the state's own, built on `of_elements`."""
    elements, names = state.elements, part_names(state)
    length = local_lengths(elements, flow, motion.rates(advance.increment).points[0], advance.interval.dt)
    weight = jnp.minimum(_shares(elements) / STRONG, 1)
    typical = ratio((weight * length).sum(), weight.sum())
    parts = [*_of_elements(elements, motion, weight, length), *_of_others(state, flow, of_elements, motion, typical)]

    def by_name(values: list[tuple[str, Array]], combine: Callable) -> Array:
        zero = jnp.zeros_like(values[0][1])
        return jnp.stack([reduce(combine, [v for own, v in values if own == name] or [zero]) for name in names])

    lost = jax.tree.map(lambda old, new, step: step - (new - old), motion.start, advance.y, advance.increment)
    losses = by_name([(part.name, _probed(part, lost)) for part in parts], jnp.add)
    if advance.error is None:
        return Assessment(None, losses)
    errors = [(part.name, _largest(part, advance.error)) for part in parts]
    errors += [(GUST, error) for error in _missed_gusts(flow, advance.interval.dt, parts, motion.start, elements)]
    return Assessment(by_name(errors, jnp.maximum), losses)


def local_lengths(
    elements: Elements, flow: Flow, moved: Float[Array, "capacity 3"] | None = None, dt: Any = None
) -> Float[Array, " capacity"]:
    """Each element's core radius, or a segment's length if that is longer.

    A singular vorton has the mean spacing instead. If it `moved` fast among the rest in a time `dt`, another must be
    nearer than that: at most as far as the strongest would have to be.
    """
    radius = elements.masked(elements.core_radius) * (not isinstance(flow.core, Singular))
    if isinstance(elements, Segments):
        return jnp.maximum(radius, elements.length)
    position, strength = elements.as_sources()
    spacing = _extent(position, elements.active) / jnp.cbrt(jnp.maximum(elements.count, 1).astype(radius.dtype))
    if moved is not None:
        strongest = _largest_size(elements.masked(strength))
        travel = norm(_centred(moved, elements.active))
        spacing = jnp.minimum(spacing, jnp.sqrt(ratio(strongest / (4 * np.pi) * dt, travel, otherwise=jnp.inf)))
    return elements.masked(jnp.where(radius > 0, radius, spacing))


def turnover_time(elements: Elements, flow: Flow) -> Scalar:
    """The shortest time in which an element turns the fluid at its local length by a radian."""
    length, strength = local_lengths(elements, flow), elements.masked(elements.as_sources()[1])
    size = relative_sizes(strength)
    rate = ratio(ratio(ratio(size / size.max() * _largest_size(strength), length), length), length)
    return ratio(jnp.full((), 4 * np.pi, rate.dtype), jnp.where(size > 0, rate, 0).max(), otherwise=jnp.inf)


def _shares(elements: Elements) -> Float[Array, " capacity"]:
    """Each element's strength over the strongest. A short segment is no weak one, so segments go by circulation."""
    if isinstance(elements, Segments):
        size = jnp.abs(elements.masked(elements.circulation))
    else:
        size = relative_sizes(elements.masked(elements.as_sources()[1]))
    return jnp.where(size.max() > 0, ratio(size, size.max()), elements.active.astype(size.dtype))


def _of_elements(elements: Any, motion: Motion, weight: Array, length: Array) -> Iterator[_Part]:
    def part(name: str, field: str, scale: Array) -> _Part:
        def pick(y: Y) -> Array:
            return getattr(motion.rates(y), field).reshape(elements.capacity, -1)

        return _Part(name, pick, ratio(weight, scale), elements.count)

    if isinstance(elements, Segments):
        yield from (part("nodes", end, length) for end in ("base", "top"))
        return
    yield part("positions", "position", length)
    yield part("strengths", "strength", _shares(elements) * _largest_size(elements.masked(elements.strength)))
    yield part("core radii", "core_radius", elements.core_radius)


def _of_others(state: State, flow: Flow, of_elements: Motion, motion: Motion, typical: Scalar) -> Iterator[_Part]:
    """All else that is integrated. Points go by the finest length in the flow, and other values by their own size."""
    of_buffers = {id(rows): buffer for buffer in state.buffers.values() for rows in buffer.rows().values()}
    taken = set(map(id, jax.tree.leaves(of_elements.start)))
    for index, start in enumerate(jax.tree.leaves(motion.start)):
        if id(start) in taken:
            continue
        is_points, buffer = start.shape[1:] == (3,), of_buffers.get(id(start))
        rows = start.reshape(-1, 3 if is_points else 1)
        count = buffer.count if buffer is not None and buffer.capacity == len(rows) else jnp.int32(len(rows))
        is_live = jnp.arange(len(rows), dtype=jnp.int32) < count
        scale = _finest_length(state, flow, typical, rows, is_live) if is_points else jnp.abs(rows).max()
        yield _Part(
            REST if buffer is None else type(buffer).__name__.lower(),
            lambda y, index=index, shape=rows.shape: jax.tree.leaves(y)[index].reshape(shape),  # type: ignore[misc]
            ratio(is_live.astype(rows.dtype), scale),
            count,
            len(rows) // STRAYS,
        )


def _finest_length(state: State, flow: Flow, typical: Scalar, points: Array, is_live: Array) -> Scalar:
    """The shortest length of all that shapes the flow. A bare background has none, so the points' own extent serves."""
    lengths = [typical, state.finest_length(), flow.domain.finest_length()]
    if (fixed := flow.fixed_elements(points.dtype)) is not None:
        lengths.append(ratio(local_lengths(fixed, flow).sum(), fixed.count.astype(points.dtype)))
    known = jnp.stack([length.astype(points.dtype) for length in lengths if length is not None])
    extent = _extent(points, is_live)
    return jnp.where((known > 0).any(), jnp.where(known > 0, known, jnp.inf).min(), extent)


def _missed_gusts(flow: Flow, dt: Scalar, parts: list[_Part], start: Y, elements: Elements) -> Iterator[Scalar]:
    """How far a given velocity strays between the times of the stages, at which alone the integrator has seen it."""
    s = BETWEEN_STAGES
    shares = jnp.array([0, 0.5, 1, s], dt.dtype)
    against_parabola = jnp.array([(2 * s - 1) * (s - 1), 4 * s * (1 - s), s * (2 * s - 1), -1], dt.dtype)
    carried = [part for part in parts if part.name not in part_names(elements)[:-2]]
    places = [(elements.coordinates.points[0], parts[0].weight), *((p.pick(start), p.weight) for p in carried)]
    for name, field in flow.given_fields().items():
        if field.clock is None:
            continue
        chosen = [(rows[jnp.argmax(weight)], weight.max()) for rows, weight in places if rows.shape[1] == 3]
        points, weights = map(jnp.stack, zip(*chosen, strict=True))

        def speed_at(share: Scalar, name: str = name, points: Array = points) -> Array:
            return flow.at(flow.time + share * dt).given_fields()[name].velocity(points)

        missed = (against_parabola[:, None, None] * jax.vmap(speed_at)(shares)).sum(axis=0)
        yield jnp.where(weights > 0, norm(missed * dt * weights[:, None]), 0).max()


def _largest(part: _Part, error: Y) -> Scalar:
    shares = part.pick(error) * part.weight[:, None]
    squares = dot(shares, shares) if shares.shape[1] == 3 else shares[:, 0] ** 2
    if not part.strays:
        return jnp.sqrt(squares.max())
    # XLA has a quick search for float32 alone.
    return jnp.sqrt(squares[lax.top_k(squares.astype(jnp.float32), part.strays + 1)[1][-1]])


def _probed(part: _Part, lost: Y) -> Float[Array, "probes 3"]:
    rows = jnp.arange(1, 2 * PROBES, 2, dtype=jnp.int32) * part.count // (2 * PROBES)
    return jnp.broadcast_to((part.pick(lost) * part.weight[:, None])[rows], (PROBES, 3))


def _largest_size(vectors: Float[Array, "n 3"]) -> Scalar:
    return relative_sizes(vectors).max() * jnp.abs(vectors).max()


def _centred(rows: Float[Array, "n 3"], is_live: Array) -> Float[Array, "n 3"]:
    share = ratio(is_live.astype(rows.dtype), is_live.sum().astype(rows.dtype))[:, None]
    return jnp.where(is_live[:, None], rows - (share * rows).sum(axis=0, keepdims=True), 0)


def _extent(points: Float[Array, "n 3"], is_live: Array) -> Scalar:
    """The root of the mean square distance from the middle. A lone point has only its distance from the origin."""
    arms = _centred(points - points[:1], is_live)
    extent = jnp.sqrt(ratio(dot(arms, arms).sum(), is_live.sum().astype(points.dtype)))
    return jnp.where(extent > 0, extent, norm(points[0]))
