"""Sources: the parts of a state that induce velocity. Every field and every integral is a sum over a state's list."""

import abc

import equinox as eqx
from jaxtyping import Array, ArrayLike

from jaxvortex.base.demands import Summed
from jaxvortex.base.geometry import dot
from jaxvortex.flow.induction import Induction, induced
from jaxvortex.flow.laws import Law, blob_law, curl_law, gradient_law, potential_law, velocity_law
from jaxvortex.state.elements import Elements

FALLOFF = {potential_law: 1, velocity_law: 2, gradient_law: 3, curl_law: 3, blob_law: 3}
"""The power of the distance by which each law falls off."""


class Source(eqx.Module):
    """Vorticity of one geometric kind, such as points or straight lines."""

    @abc.abstractmethod
    def as_points(self) -> Elements:
        """A quadrature of the vorticity: one element for each point, with the strength that it stands for."""

    def field(self, law: Law, induction: Induction, points: Array, count: ArrayLike | None = None) -> Summed:
        """What the law sums to at the first `count` points, over this source and its images."""
        (total,), demands = induced(law, (FALLOFF[law],), self.as_points(), induction, points, count=count)
        return Summed(total, demands)

    def on_itself(self, law: Law, induction: Induction) -> Summed:
        """The integral of the vorticity times the source's own field. For the potential that is twice the energy."""
        return self.against(self, law, induction)

    def against(self, other: "Source", law: Law, induction: Induction) -> Summed:
        """The integral of this source's vorticity times the field of the other source."""
        points = self.as_points()
        position, strength = map(points.masked, points.as_sources())
        field, demands = other.field(law, induction, position, points.count)
        return Summed(points.masked(dot(strength, field)).sum(), demands)


class Points(Source):
    """Elements that act from one point each, through the flow's core."""

    elements: Elements

    def as_points(self) -> Elements:
        return self.elements

    def on_itself(self, law: Law, induction: Induction) -> Summed:
        # Without points of its own, a fast sum sorts the elements only once.
        (field,), demands = induced(law, (FALLOFF[law],), self.elements, induction)
        return Summed(dot(self.elements.masked(self.elements.as_sources()[1]), field).sum(), demands)
