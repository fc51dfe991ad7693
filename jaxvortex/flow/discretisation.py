"""How segments stand for a filament: the points that they act from, how they move, and what they must be like."""

from typing import Any, ClassVar

from jaxvortex.flow.sources import Points, Source
from jaxvortex.jax_tools import Module
from jaxvortex.state.base import Measure, Motion
from jaxvortex.state.conversion import to_vortons
from jaxvortex.state.elements import Elements
from jaxvortex.state.segments import Segments


class Discretisation(Module):
    """By default a segment is straight, acts from the flow's Gauss points, and its ends move with the fluid.

    A core that also subclasses this is a model of filaments of its own, as `cores.Thin` and `cores.Straight` are.
    Below, `flow` is the `Flow` that holds that core.
    """

    default_gauss_points: ClassVar[int] = 1
    needs_closed_loops: ClassVar[bool] = False
    """If so, no operator may leave a loose end, or a loop too short to carry a curve."""
    acts_as_lines: ClassVar[bool] = False
    """Whether a segment acts by the exact law of a straight line."""

    def require_suitable(self, state: Elements) -> None:
        """Raise if the elements are known not to suit the model."""

    def require_friction(self, friction: Any) -> None:
        raise ValueError("friction acts on thin filaments, but the core is of another kind. Give jv.cores.Thin().")

    def quadrature_sources(self, state: Elements, gauss_points: int) -> Elements:
        """The state with one element for each point from which it acts."""
        is_refined = isinstance(state, Segments) and gauss_points > 1
        return to_vortons(state, gauss_points) if is_refined else state  # type: ignore[arg-type]

    def sources(self, state: Elements, gauss_points: int) -> tuple[Source, ...]:
        return (Points(self.quadrature_sources(state, gauss_points)),)

    def motion(self, segments: Segments, flow: Any, usual: Motion) -> Motion:
        """How the segments move. In the `usual` motion their nodes follow the velocity of the sources."""
        return usual

    def curve(self, segments: Segments) -> Any:
        """The smooth curve through the nodes, on which new nodes lie and lengths are measured, or None for chords."""
        return None

    def resolution(self, state: Elements, flow: Any, dt: float) -> dict[str, float] | None:
        """The entries of `check_resolution`, if the model does not go by the velocity gradient and the core radius."""
        return None

    def watched(self, segments: Any, flow: Any) -> dict[str, Measure]:
        """What a run can tell of `further_resolution` without a search."""
        return {}

    def further_resolution(self, segments: Segments, flow: Any) -> dict[str, Measure]:
        """The model's own rows of `check_resolution`."""
        return {}
