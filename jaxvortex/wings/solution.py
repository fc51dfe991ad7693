"""The result of `steady`: loads that are also a state, so that their flow can be probed and drawn."""

from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import Buffer
from jaxvortex.base.demands import Summed
from jaxvortex.base.inputs import Numbers
from jaxvortex.flow.flow import Flow, flow_for
from jaxvortex.flow.lines import StraightLines
from jaxvortex.flow.pairs import Law
from jaxvortex.flow.sources import Source
from jaxvortex.flow.velocity import directly
from jaxvortex.state.base import Backdrop
from jaxvortex.state.elements import Compound
from jaxvortex.state.meshes import Mesh
from jaxvortex.state.vortons import Vortons
from jaxvortex.wings.checks import checked_flow
from jaxvortex.wings.export import lattice_backdrop, lattice_mesh
from jaxvortex.wings.forces import WingLoads
from jaxvortex.wings.wake import VortexLattice

LINES_DRAWN = 3
"""Pictures and files show the endless wake up to this line of its nodes, which is four chords behind the wings."""


class SteadyLoads(WingLoads, Compound):
    """The loads on wings in a steady stream, with the vortex lattice that carries them."""

    induced_drag: Scalar
    about: Float[Array, "3"]
    """The point about which the moment is taken."""
    lattice: VortexLattice
    vortons: Vortons
    """An empty buffer, since the whole wake is in the lattice."""
    status: Int[Array, ""]
    """Zero, or `Status.INVALID` if a lifting line left its polar or did not converge. The loads are then NaN."""

    _fields: ClassVar[tuple[str, ...]] = ("force", "moment", "induced_drag", "span")

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    @property
    def elements(self) -> Vortons:
        return self.vortons

    @property
    def buffers(self) -> dict[str, Buffer]:
        return {"capacity": self.vortons}

    def resize(self, capacity: int) -> Self:
        return self.with_elements(self.vortons.resize(capacity))

    def require_suitable(self, flow: Flow) -> None:
        checked_flow(flow, self.dtype)

    def sources(self, flow: Flow) -> tuple[Source, ...]:
        return (_EndlessLines(self.lattice.lines(on_wings=True)),)

    def loads(self, flow: Flow, about: Numbers) -> Self:
        """The loads in the flow that `steady` was given, with the moment about another point."""
        flow_for(self, flow)
        point = inputs.vector("about", about, self.dtype)
        return self._replace(moment=self.moment + jnp.cross(self.about - point, self.force), about=point)

    def require_runnable(self, flow: Flow, key: Any) -> NoReturn:
        raise TypeError("state is the result of jv.steady, which has no time. For a run, give jv.launch(wings, flow).")

    def resolution(self, flow: Flow, dt: float) -> NoReturn:
        self.require_runnable(flow, None)

    def mesh(self) -> Mesh:
        lattice = jax.device_get(self.lattice)
        drawn = lattice.wake.replace(count=np.int32(LINES_DRAWN * lattice.edge.width))
        return lattice_mesh(lattice._replace(wake=drawn), self.vortons)

    def backdrop(self) -> list[Backdrop]:
        return lattice_backdrop(self.mesh())

    def __repr__(self) -> str:
        return f"SteadyLoads({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"


class _EndlessLines(StraightLines):
    """A lattice whose wake has no end."""

    def as_points(self) -> NoReturn:
        raise ValueError(
            "the wake of jv.steady has no end, so its impulse and its energy are infinite. For each unit of its length "
            "they follow from .force and .induced_drag. For a finite wake, run jv.launch(wings, flow)."
        )

    def field(self, law: Law, flow: Flow, points: Array, count: ArrayLike | None = None) -> Summed:
        # Every point is near lines of such a length, so a fast sum would save nothing.
        return super().field(law, directly(flow), points, count)


def no_vortons(dtype: np.dtype) -> Vortons:
    nothing = jnp.zeros((0, 3), dtype)
    return Vortons(nothing, nothing, capacity=1)
