"""Segments: short straight pieces of vortex tube, which may be linked into filaments."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxvortex.base import inputs
from jaxvortex.base.buffer import INDEX, SCALAR, VECTOR, rows_at
from jaxvortex.base.geometry import norm, ratio
from jaxvortex.base.inputs import Numbers
from jaxvortex.base.raising import raise_if
from jaxvortex.jax_tools import compiled
from jaxvortex.state.base import Coordinates, Measure, State
from jaxvortex.state.elements import Elements, require_state
from jaxvortex.state.gaps import TORN, Gaps, is_another_period, sides_of, torn_error, warn_of_unlike_ends
from jaxvortex.state.meshes import Mesh, live_rows, segment_mesh

NO_LINK = -1


class SegmentCoordinates(Coordinates):
    base: Float[Array, "capacity 3"]
    top: Float[Array, "capacity 3"]

    @property
    def points(self) -> tuple[Array, ...]:
        return self.base, self.top


@State.savable
class Segments(Elements):
    """Vortex segments. Each acts as a strength of circulation × (top − base) at its midpoint, and its ends move.

    This makes unconnected segments; `filament` and `segment_ring` make linked ones.

    Args:
        base, top: The ends, each of shape (n, 3). Positive circulation has its vorticity pointing from base to top.
        circulation, core_radius: One number each, or shape (n,).
        capacity: The number of slots in the buffer, by default n. Leave room for splitting.

    Attributes:
        next: The slot of the segment whose base is this one's top, or -1.
        rest_length: The segment's share of the initial length.
        core_length: The segment's length when its core radius was last set, which `ConserveVolume` compares with.
    """

    base: Float[Array, "capacity 3"]
    top: Float[Array, "capacity 3"]
    circulation: Float[Array, " capacity"]
    next: Int[Array, " capacity"]
    rest_length: Float[Array, " capacity"]
    core_length: Float[Array, " capacity"]

    padding: ClassVar[dict[str, int]] = {"next": NO_LINK}
    layout: ClassVar = {"base": VECTOR, "top": VECTOR, "next": INDEX} | dict.fromkeys(
        ("circulation", "core_radius", "rest_length", "core_length"), SCALAR
    )

    def __init__(
        self, base: Numbers, top: Numbers, circulation: Numbers, core_radius: Numbers, *, capacity: int | None = None
    ) -> None:
        dtype = inputs.float_dtype(base, top)
        base = inputs.vectors("base", base, dtype)
        top = inputs.vectors("top", top, dtype, like=("base", len(base)))
        xp = inputs.namespace(base, top)
        length = norm(top - base) if xp is jnp else np.linalg.norm(np.asarray(top) - np.asarray(base), axis=1)
        rows = {
            "base": base,
            "top": top,
            "circulation": inputs.per_element("circulation", circulation, dtype, len(base)),
            "core_radius": inputs.per_element("core_radius", core_radius, dtype, len(base), "non-negative"),
            "next": np.full(len(base), NO_LINK, np.int32),
            "rest_length": length,
            "core_length": length,
        }
        self._fill(rows, capacity)

    @property
    def length(self) -> Float[Array, " capacity"]:
        """The length of each segment, and zero in empty slots."""
        return _length(self)

    @property
    def stretch(self) -> Float[Array, " capacity"]:
        """The stretching number: length over the segment's share of the initial length. Zero in empty slots."""
        return jnp.where(self.active, ratio(self.length, self.rest_length, otherwise=1), 0)

    @property
    def linked(self) -> Bool[Array, " capacity"]:
        """Which segments share their top with the base of another."""
        return self.active & (self.next != NO_LINK)

    @property
    def coordinates(self) -> SegmentCoordinates:
        return SegmentCoordinates(self.base, self.top)

    @property
    def nodes(self) -> Float[Array, "nodes 3"]:
        """The points that can move, each once: the base of every slot, and then the top of each loose end.

        Under `jit`, loose ends can be counted only if the links are not traced. Otherwise they raise an error.
        """
        ends, base = self._loose_ends(self.base)
        return jnp.concatenate([base, self.top[ends]]) if len(ends) else base

    def with_nodes(self, nodes: Numbers) -> Self:
        """The segments with their `nodes` moved. Each linked top moves with the next base, and keeps any period."""
        ends, nodes = self._loose_ends(inputs.vectors("nodes", nodes, self.dtype))
        if len(nodes) != self.capacity + len(ends):
            raise ValueError(
                f"nodes has {len(nodes)} rows, but there are {self.capacity} slots and {len(ends)} loose ends. Give "
                "one row for each, as segments.nodes has."
            )
        return _with_nodes(self, nodes, ends)

    def _loose_ends(self, result: Array) -> tuple[np.ndarray, Array]:
        require_state(self, "segments")
        if (known := inputs.values_of((self.next, self.count))) is not None:
            return np.flatnonzero(known[0][: known[1]] == NO_LINK), result
        return np.zeros(0, int), raise_if((self.active & ~self.linked).any(), _uncounted_ends, (), result)

    def as_sources(self) -> tuple[Float[Array, "capacity 3"], Float[Array, "capacity 3"]]:
        return (self.base + self.top) / 2, self.circulation[..., None] * (self.top - self.base)

    def mapped(self, move: Callable[[Array], Array], turn: Callable[[Array, Array], Array] | None = None) -> Self:
        return self.replace(base=move(self.base), top=move(self.top))

    @property
    def gaps(self) -> Gaps:
        return Gaps.of(jnp, self.base, self.top, self.next, self.count)

    def known_gaps(self) -> Gaps | None:
        """The gaps in NumPy, unless the values are not known."""
        known = inputs.values_of((self.base, self.top, self.next, self.count))
        return None if known is None else Gaps.of(np, *known)

    def periods(self, next_base: Array, domain: Any) -> Array:
        """The vector from each following base to the segment's top: a period for a link through a periodic box.

        The vector is NaN where the domain has no such period, so a run fails if an operator leaves such a link.
        """
        gap = self.top - next_base
        is_wrong = is_another_period(jnp, *lax.stop_gradient((gap, self.top - self.base, sides_of(domain))))
        return jnp.where((self.linked & is_wrong)[:, None], jnp.nan, gap)

    def with_tops(self, top: Array, links: Array) -> Self:
        """The segments led to other nodes. A new length is no stretching, so stretch and core radius are kept."""
        length, is_moved = self.masked(norm(top - self.base)), (top != self.top).any(axis=1)

        def rescaled(reference: Array) -> Array:
            return jnp.where(is_moved, length * ratio(reference, self.length, otherwise=1), reference)

        return self.replace(
            top=top, next=links, rest_length=rescaled(self.rest_length), core_length=rescaled(self.core_length)
        )

    def renumbered(self, new_slot: Array) -> Self:
        return self.replace(next=jnp.where(self.linked, new_slot[self.next], NO_LINK))

    def require_suitable(self, flow: Any) -> None:
        """A filament that closes through a periodic box needs a box of that period."""
        if inputs.is_traced((self.coordinates, box := sides_of(flow.domain))) or (gaps := self.known_gaps()) is None:
            return
        if gaps.vector.any() and (wrong := is_another_period(np, gaps.vector, gaps.side, np.asarray(box))).any():
            period = ", ".join(f"{x:.4g}" for x in gaps.vector[wrong.argmax()] + 0)
            kind = (
                "is not periodic"
                if flow.domain.period is None
                else f"has the sides {np.round(np.asarray(box), 4).tolist()}"
            )
            raise ValueError(
                f"state has segment {wrong.argmax()} linked to one that starts ({period}) from its top, but "
                f"flow.domain {kind}. {TORN}."
            )

    def require_runnable(self, flow: Any, key: PRNGKeyArray | None) -> None:
        """A step sets each linked top to the next base, which would silently close a gap between them."""
        self.require_whole(sides_of(flow.domain))
        if flow.domain.period is not None and (fields := flow.given_fields()) and inputs.is_outside_traces():
            warn_of_unlike_ends(self.known_gaps(), np.asarray(self.top), fields)

    def require_whole(self, box: Any) -> bool:
        """Raise if a filament is torn, in a box with these sides or in any. The result says if that could be told."""
        gaps, sides = self.known_gaps(), inputs.values_of(box)
        if gaps is None or (box is not None and sides is None and gaps.vector.any()):
            return False
        if gaps.vector.any() and (tears := gaps.tears(np, sides)).any():
            raise torn_error(tears)
        return True

    def resolution(self, flow: Any, dt: float) -> dict[str, Measure]:
        return flow.discretisation.further_resolution(self, flow)

    def mesh(self) -> Mesh:
        return segment_mesh(live_rows(self))

    def _summary(self) -> list[str]:
        spans = [self._span("length", self.length), self._span("circulation", self.circulation)]
        return [f"linked={self.linked.sum()}", *spans, *super()._summary()]


def require_segments(segments: Any, example: str = "jv.filament(...), as only segments have links") -> None:
    require_state(segments, "segments")
    inputs.require_instance("segments", segments, Segments, example)


def _uncounted_ends(_: Any) -> Exception:
    return ValueError(
        "the links are traced, so the loose ends cannot be counted. Let the function close over the state."
    )


@compiled
def _with_nodes(segments: Any, nodes: Array, ends: ArrayLike) -> Any:
    base, gaps = segments.masked(nodes[: segments.capacity], segments.base), segments.gaps
    top = jnp.where(segments.linked[:, None], rows_at(base, gaps.next) + gaps.vector, segments.top)
    return segments.replace(base=base, top=top.at[ends].set(nodes[segments.capacity :]))


@jax.jit
def _length(segments: Segments) -> Array:
    return jnp.where(segments.active, norm(segments.top - segments.base), 0)
