"""`Wing`: a lifting surface, as users give it."""

import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, get_args

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxvortex.base import inputs
from jaxvortex.base.inputs import Numbers
from jaxvortex.jax_tools import require_memory
from jaxvortex.state.curves import turn_cosines
from jaxvortex.wings.polars.airfoils import SectionPolars
from jaxvortex.wings.polars.polar import Polar

Spacing = Literal["uniform", "cosine"]

TOUCHING = 1 / 512
"""A gap of less than this share of the chord is closed: to a wing's mirror image, or to another wing."""
Camber = str | Callable[[Any], Any] | None
"""A mean line: the height of a section above its chord, as a function of the distance along it, both in chords."""


class Wing(eqx.Module):
    """A thin lifting surface through some sections, between which it varies linearly.

    Two sections at the same place make a step, as at the end of a flap. Wings that touch or cross act as one.

    Args:
        leading_edge: A point for each section, in their order along the span, of shape (k, 3).
        chord: The length of each section along +x, or one for all.
        twist: In radians, nose up, about the leading edge; one for each section, or for all.
        panels: The numbers of panels along the chord, and along the span of one side.
        mirror: Whether its mirror image in the plane y = 0 is part of it. The root then comes first.
        camber: A NACA four-digit name such as "2412", the result of `read_airfoil`, or a JAX function from distances
            along the chord to heights, both in chords. A list has one for each section.
        spacing: "uniform" or "cosine", or one for the chord and one for the span. Cosine spacing crowds the panels
            at the edges and the tips, and makes the induced drag converge far sooner.
        polar: A `Polar`, or a list with one for each section. The wing is then a nonlinear lifting line, with drag and
            stall. It has one panel along the chord whatever `panels` says, and its camber is in the polar.
    """

    leading_edge: Float[Array, "k 3"]
    chord: Float[Array, " k"]
    twist: Float[Array, " k"]
    camber: Float[Array, "k stations"]
    axes: Float[Array, "3 3"]
    """The directions of the wing's own x, y and z, as rows. Only `rotor` turns them."""
    polar: SectionPolars | None
    panels: tuple[int, int] = eqx.field(static=True)
    mirror: bool = eqx.field(static=True)
    spacing: tuple[Spacing, Spacing] = eqx.field(static=True)

    pivot: ClassVar[float] = 0.0
    """The share of the chord about which the sections are twisted."""

    def __init__(
        self,
        leading_edge: Numbers,
        chord: Numbers,
        twist: Numbers = 0.0,
        *,
        panels: tuple[int, int] = (4, 16),
        mirror: bool = False,
        camber: Camber | Sequence[Camber] = None,
        spacing: Spacing | tuple[Spacing, Spacing] = "uniform",
        polar: Polar | Sequence[Polar] | None = None,
    ) -> None:
        dtype = inputs.float_dtype(leading_edge, chord, twist)
        self.leading_edge = inputs.vectors("leading_edge", leading_edge, dtype)
        if (k := len(self.leading_edge)) < 2:
            raise ValueError(f"leading_edge has {k} rows, so the wing has no span. Give the root and the tip at least.")
        self.chord = inputs.on_device(inputs.per_element("chord", chord, dtype, k, "positive"))
        self.twist = inputs.on_device(inputs.radians("twist", inputs.per_element("twist", twist, dtype, k), np.pi / 2))
        if polar is not None and camber is not None:
            raise ValueError("both camber and polar are given, but a polar includes its camber. Leave camber out.")
        self.polar = None if polar is None else SectionPolars.of(polar, k, dtype)
        along, across = checked_panels(panels)
        self.panels = along if polar is None else 1, across
        self.mirror, self.spacing = bool(mirror), _checked_spacing(spacing)
        require_solve_fits(_panel_count(self), f"panels is {self.panels}")
        self.camber = _camber_heights(camber, k, self.stations.astype(dtype))
        self.axes = inputs.on_device(np.eye(3, dtype=dtype))
        if not inputs.is_traced(self.leading_edge):
            points = np.asarray(self.leading_edge, float)
            size = np.ptp(points, axis=0).max() / 8 if inputs.is_traced(self.chord) else np.asarray(self.chord).max()
            _require_span(points, TOUCHING * float(size), self.mirror)

    @property
    def spine(self) -> Float[Array, "k 3"]:
        """The line through each section's `pivot`, along which the span is measured."""
        return self.leading_edge

    @property
    def stations(self) -> np.ndarray:
        """Along the chord: the edges of the panels, and their quarters."""
        edges = np.linspace(0, 1, self.panels[0] + 1)
        edges = edges if self.spacing[0] == "uniform" else (1 - np.cos(np.pi * edges)) / 2
        return np.interp(np.arange(4 * len(edges) - 3) / 4, np.arange(len(edges)), edges)

    @property
    def cuts(self) -> np.ndarray:
        """Along the span, from 0 to 1: the edges of the strips, and the control points between them."""
        even = np.linspace(0, 1, 2 * self.panels[1] + 1)
        if self.spacing[1] == "uniform":
            return even
        return np.sin(np.pi / 2 * even) if self.mirror else (1 - np.cos(np.pi * even)) / 2


def checked_panels(panels: Any) -> tuple[int, int]:
    if not isinstance(panels, list | tuple) or len(panels) != 2:
        raise ValueError(f"panels is {panels!r}. Give the numbers along the chord and the span, such as (4, 16).")
    along, across = (inputs.whole_number(f"panels[{k}]", n, 1) for k, n in enumerate(panels))
    return along, across


def _checked_spacing(spacing: Any) -> tuple[Spacing, Spacing]:
    both = tuple(spacing) if isinstance(spacing, list | tuple) else (spacing, spacing)
    if len(both) != 2 or any(choice not in get_args(Spacing) for choice in both):
        raise ValueError(f"spacing is {spacing!r}. Choose from {get_args(Spacing)}, or give a pair for chord and span.")
    return both


def _require_span(points: np.ndarray, tolerance: float, mirror: bool) -> None:
    """`tolerance` is the distance within which two sections are at the same place."""
    steps, y = np.diff(points[:, 1:], axis=0), points[:, 1]
    if np.ptp(points[:, 1:], axis=0).max() <= tolerance / 16:
        raise ValueError(
            "the sections have the same y and z, so there is no span between them. The chord lies along x: give "
            "leading edges that differ in y or z."
        )
    (wide,) = np.nonzero(np.linalg.norm(steps, axis=1) > tolerance / 16)
    for k in wide[1:][turn_cosines(steps[wide[:-1]], steps[wide[1:]]) < -0.7][:1]:
        raise ValueError(f"the sections cross: the span turns back at section {k}. List them in order along it.")
    if mirror and (min(-y.min(), y.max()) > tolerance or np.abs(y).max() <= tolerance):
        raise ValueError("the wing crosses its own mirror image in y = 0. Give one side alone, or mirror=False.")
    if mirror and abs(y[0]) - abs(y[-1]) > np.ptp(points[:, 2]) + tolerance:
        raise ValueError("the sections run from the tip to the root. For a mirrored wing, list the root first.")


def _panel_count(wing: Wing) -> int:
    return wing.panels[0] * wing.panels[1] * (1 + wing.mirror)


def require_solve_fits(panels: int, request: str) -> None:
    require_memory(f"{request}, so the solve has {panels:,} unknowns", 128.0 * panels**2, "Give fewer panels")


def checked_wings(wings: Any) -> tuple[Wing, ...]:
    """One wing, or any nest of lists of them, in one precision."""

    def listed(entry: Any) -> list[Any]:
        return [wing for part in entry for wing in listed(part)] if isinstance(entry, list | tuple) else [entry]

    found = tuple(listed(wings))
    for wing in found or (None,):
        inputs.require_instance("wings", wing, Wing, "jv.Wing(...), jv.rotor(...), or a list of them")
    require_solve_fits(sum(map(_panel_count, found)), f"there are {len(found):,} wings")
    return inputs.cast_floats(found, inputs.float_dtype(found))


def _camber_heights(camber: Camber | Sequence[Camber], sections: int, x: np.ndarray) -> Float[Array, "sections x"]:
    """The heights of each section at the distances x, from one mean line for all sections or from one for each."""
    lines = camber if isinstance(camber, list | tuple) else [camber]
    if isinstance(camber, list | tuple) and len(lines) != sections:
        raise ValueError(f"camber has {len(lines)} entries, but there are {sections} sections. Give one, or one each.")
    rows = [inputs.numbers("camber", _mean_line(line, x), x.dtype) for line in lines]
    if any(row.shape != x.shape for row in rows):
        raise ValueError("camber does not return one height for each distance. Return the shape of its argument.")
    xp = inputs.namespace(rows)
    return inputs.on_device(xp.broadcast_to(xp.stack(rows), (sections, len(x))))


def _mean_line(line: Any, x: np.ndarray) -> Any:
    if line is None:
        return np.zeros_like(x)
    if callable(line):
        return line(x)
    if not (digits := re.fullmatch(r"(?:naca)?[ _-]*(\d)(\d)\d\d", str(line).strip().lower())):
        raise ValueError(
            f"camber is {line!r}. Give a NACA four-digit name such as '2412', a function, or for a file "
            "jv.read_airfoil(path)."
        )
    peak, place = int(digits[1]) / 100, int(digits[2]) / 10
    if peak and not place:
        raise ValueError(f"camber is {line!r}, whose highest point would be its nose. Give a second digit above 0.")
    return peak * (1 - ((x - place) / np.where(x < place, place or 1, 1 - place)) ** 2)
