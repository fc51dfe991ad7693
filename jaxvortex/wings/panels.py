"""The vortex rings of all wings in one table, and how they are laid on a `Wing`.

A ring runs from the quarter of its panel to that of the next, or to the trailing edge. No air passes its control point,
at three quarters of the panel. A lifting line has one ring to a strip.
A sheet is a wing, or one half of a mirrored one.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxvortex.base.buffer import INDEX, SCALAR, VECTOR, Buffer
from jaxvortex.base.geometry import norm
from jaxvortex.wings.joints import sheets_of
from jaxvortex.wings.polars.airfoils import Airfoils
from jaxvortex.wings.sheets import Sections, Sheet, between
from jaxvortex.wings.wing import TOUCHING, Wing

PLACES = ("front_left", "front_right", "rear_left", "rear_right", "point")


class Panels(Buffer):
    """Every slot is live. Positive circulation runs from left to right along the front."""

    front_left: Float[Array, "n 3"]
    front_right: Float[Array, "n 3"]
    rear_left: Float[Array, "n 3"]
    rear_right: Float[Array, "n 3"]
    point: Float[Array, "n 3"]
    """The control point, through which no air passes."""
    normal: Float[Array, "n 3"]
    """The normal points to the upper side."""
    station: Float[Array, " n"]
    """The control point's place, as a share of the way from the left side to the right."""
    chord: Float[Array, " n"]
    """The chord of the ring's whole strip."""
    ahead: Int[Array, " n"]
    """The ring in front, or -1."""
    last: Int[Array, " n"]
    """The ring of its strip that is at the trailing edge."""
    wing: Int[Array, " n"]
    circulation: Float[Array, " n"]
    growth: Float[Array, " n"]
    """The circulation's rate of change."""

    layout: ClassVar = (
        dict.fromkeys((*PLACES, "normal"), VECTOR)
        | dict.fromkeys(("station", "chord", "circulation", "growth"), SCALAR)
        | dict.fromkeys(("ahead", "last", "wing"), INDEX)
    )

    def between(self, left: Array, right: Array) -> Float[Array, "n 3"]:
        return left + self.station[:, None] * (right - left)

    @property
    def on_front(self) -> Float[Array, "n 3"]:
        """The point of each ring's front that lies ahead of its control point."""
        return self.between(self.front_left, self.front_right)


class TrailingEdge(eqx.Module):
    """The nodes from which the wake leaves, sheet after sheet."""

    ring: Int[Array, " nodes"]
    """The ring to the right of each node, or -1 at the end of a sheet."""
    sheets: int = eqx.field(static=True)
    core: Float[Array, " nodes"] | None = None
    """The core radius behind each node, as a multiple of the least. Files of older releases have none."""

    @property
    def width(self) -> int:
        return self.ring.shape[-1]

    @property
    def strips(self) -> Int[Array, " strips"]:
        """The last ring of each strip."""
        return self.ring[jnp.nonzero(self.ring >= 0, size=self.width - self.sheets)[0]]

    @property
    def beside(self) -> Int[Array, " nodes"]:
        """A ring that touches each node."""
        return jnp.where(self.ring < 0, jnp.roll(self.ring, 1), self.ring)

    def nodes(self, panels: Panels) -> Float[Array, "nodes 3"]:
        return jnp.where(self.ring[:, None] < 0, panels.rear_right[jnp.roll(self.ring, 1)], panels.rear_left[self.ring])

    def circulation(self, of_rings: Array) -> Float[Array, " nodes"]:
        return jnp.where(self.ring < 0, 0, of_rings[self.ring])

    def joints(self, panels: Panels) -> Bool[Array, "nodes nodes"]:
        """Which nodes lie together in a joint between wings. Joined wings share the node from which the wake leaves."""
        nodes, ring = self.nodes(panels), self.beside
        wing, width = panels.wing[ring], norm(panels.front_right - panels.front_left)[ring]
        is_shared = norm(nodes[:, None] - nodes[None]) <= jnp.minimum(width[:, None], width[None]) / 16
        return is_shared & (is_shared & (wing[:, None] != wing[None])).any(axis=1, keepdims=True)

    def side_nodes(self, panels: Panels) -> Int[Array, "2 n"]:
        """The nodes behind the left and the right side of each ring."""
        left = (self.ring[None] == panels.last[:, None]).argmax(axis=1)
        return jnp.stack([left, left + 1])

    def joined_sides(self, panels: Panels) -> Bool[Array, "2 n"]:
        """Whether the left and the right side of each ring lie in a joint with another wing."""
        return self.joints(panels).any(axis=1)[self.side_nodes(panels)]


def lattice_of(
    wings: tuple[Wing, ...],
    placement: Float[Array, "n 3 4"] | None = None,
    viscosity: Scalar | None = None,
    lone: tuple[tuple[int, ...], ...] = (),
) -> tuple[Panels, TrailingEdge, Airfoils | None]:
    """`placement` is where each wing's motion starts, or one for all. Only wings that start alike can be joined.

    `lone` lists wings that are known to join no other, in groups of one shape. Each group is cut into strips once.
    """
    shapes = {number: wings[group[0]] for group in lone for number in group}
    tables, trailing, lines, count = [], [], [], 0
    for number, sheet, trailing_nodes in _all_sheets(wings, _share_axes(wings, placement), lone):
        wing = shapes.get(number, wings[number])
        index = count + np.arange(np.prod(wing.panels), dtype=np.int32).reshape(wing.panels)
        links = {
            "ahead": np.concatenate([np.full_like(index[:1], -1), index[:-1]]),
            "last": np.broadcast_to(index[-1], index.shape),
            "wing": np.full_like(index, number),
        }
        tables.append(_rings(sheet, trailing_nodes, wings[number].axes) | links)
        trailing.append(np.append(index[-1], np.int32(-1)))
        if wing.polar is not None:
            lines.append((index[0], _polars_of_strips(wing, sheet), wing.polar.tables))
        count += index.size
    rows = {name: jnp.concatenate([t[name].reshape(-1, *t[name].shape[2:]) for t in tables]) for name in tables[0]}
    rows |= dict.fromkeys(("circulation", "growth"), jnp.zeros_like(rows["chord"])) | {"count": jnp.int32(count)}
    edge = TrailingEdge(jnp.asarray(np.concatenate(trailing)), len(tables))
    return Panels.from_fields(rows), edge, Airfoils.of(lines, viscosity)


def _all_sheets(
    wings: tuple[Wing, ...], share_axes: Array, lone: tuple[tuple[int, ...], ...]
) -> list[tuple[int, Sheet, Array]]:
    sheets = []
    for group in lone:
        halves = sheets_of([wings[group[0]]], share_axes[:1, :1])
        sheets += [(number, sheet, nodes) for number in group for _, sheet, nodes in halves]
    if rest := [k for k in range(len(wings)) if not any(k in group for group in lone)]:
        joined = sheets_of([wings[k] for k in rest], share_axes[np.ix_(rest, rest)] if lone else share_axes)
        sheets += [(rest[k], sheet, nodes) for k, sheet, nodes in joined]
    return sorted(sheets, key=lambda entry: entry[0])


def _polars_of_strips(wing: Any, sheet: Sheet) -> Float[Array, "strips polars"]:
    """The mean share of each polar in each strip."""
    sections, edges = Sections.of(wing), jnp.abs(jnp.stack([sheet.distance[:-1], sheet.distance[1:]]))
    return sections._replace(table=wing.polar.shares).mean(edges.min(axis=0), edges.max(axis=0))


def _share_axes(wings: tuple[Wing, ...], placement: Array | None) -> Bool[Array, "wings wings"]:
    """Which wings have their sections in the same frame of reference."""
    frames = jnp.stack([wing.axes for wing in wings])
    if placement is not None and len(placement) > 1:
        chord = jnp.concatenate([wing.chord for wing in wings]).mean()
        frames = jnp.concatenate([frames, placement[..., :3], placement[..., 3:] / chord], axis=2)
    return jnp.abs(frames[:, None] - frames[None]).max(axis=(2, 3)) <= TOUCHING


def _rings(sheet: Sheet, trailing_nodes: Array, axes: Float[Array, "3 3"]) -> dict[str, Array]:
    def turned(vectors: Array) -> Array:
        return (vectors[..., None] * axes[None, None]).sum(axis=2)

    nodes = turned(jnp.concatenate([sheet.surface[1::4], trailing_nodes[None]]))
    shape = sheet.normal.shape[:2]
    return {
        "front_left": nodes[:-1, :-1],
        "front_right": nodes[:-1, 1:],
        "rear_left": nodes[1:, :-1],
        "rear_right": nodes[1:, 1:],
        "point": turned(between(sheet.surface[3::4], sheet.station)),
        "normal": turned(sheet.normal),
        "station": jnp.broadcast_to(sheet.station, shape),
        "chord": jnp.broadcast_to(sheet.chord, shape),
    }
