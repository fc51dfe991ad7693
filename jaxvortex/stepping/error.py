"""A step's error and round-off, as shares of the local length. Whatever a `Motion` integrates is watched."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.base.buffer import rows_at
from jaxvortex.base.geometry import dot, norm, ratio, spread
from jaxvortex.flow.cores import Singular
from jaxvortex.flow.flow import Flow
from jaxvortex.operators.base import Operator
from jaxvortex.state.base import Measure, Motion, State
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments
from jaxvortex.stepping.integrators import Advance, Estimate, Y
from jaxvortex.stepping.resolution import SHORTER_STEP

STRONG = 0.1
"""The error of an element whose strength and vorticity are below this share of the greatest counts for less."""
STRAYS = 100
"""Of the points that the flow merely carries, one in so many may be wrong, as those next to a singular element are."""
SAMPLE = 1000
"""Of more such points, this many are watched."""
PROBES = 8
"""The rows of each part whose losses to round-off are summed over a run. With their signs, so chance ones cancel."""
GOLDEN = (3 - 5**0.5) / 2
"""The share that is farthest from all simple fractions."""
GREATEST_LOSS = 0.01
"""The limit on all that round-off takes in a run, as a share of the local length."""
REST, GUST = "rest of the state", "flow's change in time"


class Assessment(NamedTuple):
    """Both arrays have a row for each of `part_names`."""

    errors: Float[Array, " parts"] | None
    lost: Float[Array, "parts probes 3"]


class _Part(NamedTuple):
    name: str
    pick: Callable[[Y], Float[Array, "n #3"]]
    weight: Float[Array, " n"]
    """What makes a row's error a share of the local length."""
    live: Array
    """The number of rows in use."""
    points: Float[Array, "n 3"] | None = None
    strays: int = 0


def part_names(state: State) -> tuple[str, ...]:
    own = ("nodes",) if isinstance(state.elements, Segments) else ("positions", "strengths", "core radii")
    others = (_name(buffer) for buffer in state.buffers.values() if buffer is not state.elements)
    return *own, *others, REST, GUST


def assessed(state: State, flow: Flow, of_elements: Motion, motion: Motion, advance: Advance) -> Assessment:
    """What a step from the flow's time made of the state. `motion` is the state's own, built on `of_elements`."""
    elements, dt = state.elements, advance.interval.dt
    parts = [*_of_elements(elements, flow, motion, dt), *_of_others(state, flow, of_elements, motion, dt)]

    def by_name(values: list[tuple[str, Array]], combine: Callable) -> Array:
        zero = jnp.zeros_like(values[0][1])
        return jnp.stack([reduce(combine, [v for n, v in values if n == name] or [zero]) for name in part_names(state)])

    lost = jax.tree.map(lambda old, new, step: step - (new - old), motion.start, advance.y, advance.increment)
    losses = by_name([(part.name, _probed(part, lost)) for part in parts], lambda _, last: last)
    if advance.error is None:
        return Assessment(None, losses)
    errors = [(part.name, _largest(part, advance.error)) for part in parts]
    errors += [(GUST, error) for error in _missed_gusts(flow, dt, parts)]
    return Assessment(by_name(errors, jnp.maximum), losses)


def measures_of(state: State, errors: Array | None, drift: Array, estimate: Estimate | None) -> list[Measure]:
    """What a run holds against its limits: a step's errors, and all the losses so far."""
    remedy = 'Use float64, by jax.config.update("jax_enable_x64", True), a nearer origin, or longer steps.'
    label = f"the sum of the increments that {drift.dtype} has lost to round-off, in local lengths,"
    found = [Measure(label, jnp.sqrt(dot(drift, drift).max()), GREATEST_LOSS, remedy)]
    if estimate is None or errors is None:
        return found
    labels = (f"a step's error in the {name}, as a share of the local length," for name in part_names(state))
    return found + [Measure(*row, estimate.limit, SHORTER_STEP) for row in zip(labels, errors, strict=True)]


def measures_between_steps(state: State, flow: Flow, operators: Sequence[Operator], dt: Scalar) -> list[Measure]:
    """What stands in for an estimate where something acts between the steps."""
    found = list(state.step_measures(flow, dt).values())
    for operator in operators:
        if (scale := operator._time_scale(state.elements, flow)) is not None:
            found.append(Measure(f"dt / the time scale of {type(operator).__name__}", dt / scale, 1, SHORTER_STEP))
    return found


def turnover_time(elements: Elements, flow: Flow) -> Scalar:
    """The shortest time in which an element turns the fluid by a radian, at its core or else at the mean spacing."""
    position, strength = elements.as_sources()
    spacing = spread(position, elements.active) / jnp.cbrt(jnp.maximum(elements.count, 1).astype(position.dtype))
    length = _local_lengths(elements, flow, spacing)
    rate = elements.masked(ratio(ratio(_sizes(strength), length * length), length)).max()
    return ratio(jnp.full_like(rate, 4 * np.pi), rate, otherwise=jnp.inf)


def _local_lengths(elements: Elements, flow: Flow, of_singular_vortons: Scalar) -> Float[Array, " capacity"]:
    """Each element's core radius, or a segment's length if that is longer."""
    radius = jnp.zeros_like(elements.core_radius) if isinstance(flow.core, Singular) else elements.core_radius
    if isinstance(elements, Segments):
        return jnp.maximum(radius, elements.length)
    return jnp.where(radius > 0, radius, of_singular_vortons)


def _gauges(elements: Any, flow: Flow, dt: Scalar) -> tuple[Array, Array, Array]:
    """How much each element counts, its local length, and its strength.

    A singular vorton has no length. It gets the distance at which the strongest turns the fluid by a radian in `dt`.
    """
    # A short segment is no weak one, so segments go by their circulation.
    is_segment = isinstance(elements, Segments)
    size = elements.masked(jnp.abs(elements.circulation) if is_segment else _sizes(elements.strength))
    strongest = size.max()
    length = _local_lengths(elements, flow, jnp.cbrt(strongest * dt / (4 * np.pi)))
    # A small vortex may be weak beside a large one, and yet turn faster.
    vorticity = ratio(ratio(size, length * length), jnp.ones_like(length) if is_segment else length)
    share = jnp.maximum(ratio(size, strongest, otherwise=1), ratio(vorticity, vorticity.max()))
    return elements.masked(jnp.minimum(share / STRONG, 1)), length, size


def _sizes(vectors: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """The norms, whose squares may be beyond the range of float32."""
    largest = reduce(jnp.maximum, jnp.unstack(jnp.abs(vectors), axis=1))
    return largest * norm(ratio(vectors, largest[:, None]))


def _of_elements(elements: Elements, flow: Flow, motion: Motion, dt: Scalar) -> Iterator[_Part]:
    weight, length, size = _gauges(elements, flow, dt)

    def part(name: str, field: str, per_unit: Array, points: Array | None = None) -> _Part:
        def pick(y: Y) -> Array:
            return getattr(motion.rates(y), field).reshape(elements.capacity, -1)

        return _Part(name, pick, per_unit, elements.count, points)

    if isinstance(elements, Segments):
        yield part("nodes", "top", ratio(weight, length))
        yield part("nodes", "base", ratio(weight, length), elements.base)
        return
    yield part("positions", "position", ratio(weight, length), elements.as_sources()[0])
    yield part("strengths", "strength", ratio(weight, size))
    if flow.formulation != "classical":
        yield part("core radii", "core_radius", ratio(weight, elements.core_radius))


def _of_others(state: State, flow: Flow, of_elements: Motion, motion: Motion, dt: Scalar) -> Iterator[_Part]:
    """All else that is integrated. Points go by the finest length in the flow, and other values by their own size."""
    of_buffers = {id(rows): buffer for buffer in state.buffers.values() for rows in buffer.rows().values()}
    taken = set(map(id, jax.tree.leaves(of_elements.start)))
    for index, start in enumerate(jax.tree.leaves(motion.start)):
        if id(start) in taken:
            continue
        is_points, buffer = start.shape[1:] == (3,), of_buffers.get(id(start))
        width = 3 if is_points else 1
        slots = _sample(start.size // width)

        def pick(y: Y, index: int = index, width: int = width, slots: np.ndarray = slots) -> Array:
            return rows_at(jax.tree.leaves(y)[index].reshape(-1, width), slots)

        rows = pick(motion.start)
        is_buffered = buffer is not None and buffer.capacity * width == start.size
        is_live = slots < buffer.count if is_buffered else jnp.ones(len(slots), bool)  # type: ignore[union-attr]
        scale = _finest_length(state, flow, dt, rows, is_live) if is_points else jnp.abs(rows).max()
        weight, name = jnp.where(is_live, ratio(jnp.ones_like(scale), scale), 0), _name(buffer)
        yield _Part(name, pick, weight, is_live.sum(dtype=jnp.int32), rows if is_points else None, len(rows) // STRAYS)


def _sample(rows: int) -> np.ndarray:
    """All slots, or some at uneven steps, which cannot fall in with the lines of a grid."""
    chosen = np.arange(rows) if rows <= SAMPLE else np.sort(np.arange(SAMPLE) * GOLDEN % 1 * rows)
    return chosen.astype(np.int32)


def _name(buffer: Any) -> str:
    return REST if buffer is None else type(buffer).__name__.lower()


def _finest_length(state: State, flow: Flow, dt: Scalar, points: Array, is_live: Array) -> Scalar:
    """The shortest length of all that shapes the flow, or else the background's speed over its gradient."""
    lengths = [state.finest_length(), flow.domain.finest_length()]
    for elements in (state.elements, flow.fixed_elements(points.dtype)):
        if elements is not None:
            weight, length, _ = _gauges(elements, flow, dt)
            lengths.append(ratio((weight * length).sum(), weight.sum()))
    known = jnp.stack([length.astype(points.dtype) for length in lengths if length is not None])
    finest = jnp.where(known > 0, known, jnp.inf).min()
    if (field := flow.at(flow.time + GOLDEN * dt).background) is None:
        return finest
    count = is_live.sum(dtype=jnp.int32)
    speed, gradient = (f(points, count).reshape(len(points), -1) for f in (field.velocity, field.gradient))
    speed, gradient = (jnp.sqrt(jnp.where(is_live[:, None], rows**2, 0).sum()) for rows in (speed, gradient))
    return jnp.where(finest < jnp.inf, finest, jnp.where(gradient > 0, ratio(speed, gradient), spread(points, is_live)))


def _missed_gusts(flow: Flow, dt: Scalar, parts: list[_Part]) -> Iterator[Scalar]:
    """How far a given velocity strays from the parabola through its values at the stages, at one point of each part."""
    s = GOLDEN
    shares = jnp.array([0, 0.5, 1, s], dt.dtype)
    factors = jnp.array([(2 * s - 1) * (s - 1), 4 * s * (1 - s), s * (2 * s - 1), -1], dt.dtype)
    for name in (name for name, field in flow.given_fields().items() if field.clock is not None):
        chosen = [(p.points[jnp.argmax(p.weight)], p.weight.max()) for p in parts if p.points is not None]
        points, weights = map(jnp.stack, zip(*chosen, strict=True))
        speeds = jax.vmap(partial(_given_velocity, flow, name, points))(flow.time + shares * dt)
        missed = dt * weights * norm((factors[:, None, None] * (speeds - speeds[:1])).sum(axis=0))
        yield jnp.where(weights > 0, missed, 0).max()


def _given_velocity(flow: Flow, name: str, points: Array, time: Scalar) -> Array:
    return flow.at(time).given_fields()[name].velocity(points)


def _largest(part: _Part, error: Y) -> Scalar:
    shares = part.pick(error) * part.weight[:, None]
    squares = dot(shares, shares) if shares.shape[1] == 3 else shares[:, 0] ** 2
    if not part.strays:
        return jnp.sqrt(squares.max())
    # XLA sorts all rows unless they are float32 and all that it finds are used.
    return jnp.sqrt(rows_at(squares, lax.top_k(squares.astype(jnp.float32), part.strays + 1)[1]).min())


def _probed(part: _Part, lost: Y) -> Float[Array, "probes 3"]:
    rows = jnp.arange(1, 2 * PROBES, 2, dtype=jnp.int32) * part.live // (2 * PROBES)
    shares = rows_at(part.pick(lost) * part.weight[:, None], rows)
    return jnp.pad(shares, ((0, 0), (0, 3 - shares.shape[1])))
