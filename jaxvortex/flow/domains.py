"""Domains: the space that the elements live in."""

from collections.abc import Callable
from typing import Any, Literal, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxvortex.base import inputs
from jaxvortex.base.demands import Demand, Summed
from jaxvortex.base.guards import guarded
from jaxvortex.base.inputs import Numbers
from jaxvortex.jax_tools import Module, compiled, replaced
from jaxvortex.state.elements import Elements
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Summation, Vector, whole_periods

AnyElements = TypeVar("AnyElements", bound=Elements)


class Reaction:
    """What a domain makes of the outer flow: that of the elements, their images and the stream."""

    demands: tuple[Demand, ...] = ()
    """The room that its fast sums have needed so far. Read it after the methods below have been called."""

    def velocity(self, outer: Array, points: Array, count: ArrayLike | None) -> Array:
        return outer

    def gradient(self, outer: Array, points: Array) -> Array:
        return outer

    def on_vortons(self, speed: Array, stretching: Array, vortons: Any) -> tuple[Array, Array]:
        return speed, stretching

    def potential(self, points: Array) -> ArrayLike:
        """The function whose gradient the reaction adds to the velocity."""
        return 0

    def energy(self, vector_potential: Callable[[Array], Summed]) -> ArrayLike:
        """What the reaction adds to the kinetic energy."""
        return 0


class Domain(Module):
    """The space that holds the fluid. The default methods describe unbounded space."""

    def reaction(self, velocity: Callable[[Array], Summed], summation: Summation) -> Reaction:
        """The domain's answer to an outer flow, which is given as a function of points."""
        return Reaction()

    def finest_length(self) -> Array | None:
        """The size of the boundary's smallest features, if it has any, by which the error of tracers is judged."""
        return None

    def require_in_fluid(self, state: Elements) -> None:
        """Raise if elements are known to be outside the fluid."""

    def loads(self, state: Elements, flow: Any, about: Numbers) -> Any:
        """What `jv.loads` returns for plain elements in this domain."""
        raise ValueError(
            f"flow.domain is {type(self).__name__}, which has no body. Give domain=jv.Body(surface). With a NoSlip "
            "operator, call its own loads(state, flow, dt)."
        )

    def pressure(self, in_fluid: Callable[[Array], Summed], state: Elements, flow: Any, points: Array) -> Summed:
        """The pressure at any points, given a function for those that are well within the fluid."""
        value, demands = in_fluid(points)
        return Summed(jnp.where(self.holds(points), value, jnp.nan), demands)

    def origin(self, dtype: np.dtype) -> Float[Array, "3"]:
        """The point at which the potential of a background is taken as zero."""
        return jnp.zeros(3, dtype)

    def separation(self, target: Vector, source: Vector) -> Vector:
        """The vector from a source to a target."""
        return target - source

    def image_near(self, points: Float[Array, "*n 3"], reference: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
        """The periodic image of each point that is nearest to its reference point."""
        return points

    @property
    def has_wall(self) -> bool:
        """Whether the fluid ends at the plane z = 0."""
        return False

    @property
    def period(self) -> Float[Array, "3"] | None:
        """The sides of a periodic box, of which two may be infinite."""
        return None

    @property
    def proportions(self) -> tuple[float, ...] | None:
        """The rough ratios of the sides of a box whose every image acts, for the shape of a grid. Otherwise None."""
        return None

    @property
    def is_box(self) -> bool:
        """Whether all three axes are periodic."""
        return False

    @property
    def row_axis(self) -> int | None:
        """The only periodic axis, if every image along it acts."""
        return None

    def images(self, position: Vector, strength: Vector) -> tuple[tuple[Vector, Vector], ...]:
        """The positions and strengths with which one element acts."""
        return ((position, strength),)

    def confined(self, state: AnyElements) -> AnyElements:
        """The state with anything that a step has carried out of the fluid put back."""
        return state

    def reflected(self, points: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
        """The points, with any that a step has carried out of the fluid put back."""
        return self.confined(Vortons.unchecked(points, jnp.zeros_like(points), jnp.zeros_like(points[:, 0]))).position

    @compiled
    def holds(self, points: Float[Array, "n 3"]) -> Bool[Array, " n"]:
        """Whether each point is in the fluid or, within round-off, on its boundary."""
        round_off = 64 * float(jnp.finfo(points.dtype).eps) * jnp.abs(points).max()
        return ~(jnp.abs(self.reflected(points) - points).max(axis=1) > round_off)

    def search_tree(self, points: Float[np.ndarray, "n 3"]) -> Any:
        """SciPy's tree of the points, whose distances are those to the nearest image."""
        from scipy.spatial import KDTree  # Slow to import.

        if self.period is None:
            return KDTree(points)
        box = np.nan_to_num(np.asarray(self.period, float), posinf=0)  # To SciPy, a side of zero has no period.
        for _ in range(2):  # Round-off can leave a point at the far face.
            points = np.mod(points, box, out=np.array(points), where=box > 0)
        return KDTree(points, boxsize=box)

    def rescaled(self, unit: Array) -> Self:
        """This domain for lengths measured in multiples of `unit`."""
        return self


class FreeSpace(Domain):
    """Unbounded fluid."""


class Wall(Domain):
    """The fluid above the plane z = 0, along which it slips freely. Each element acts together with its mirror image.

    Below the plane, `velocity` gives the mirrored flow. For a wall without slip, see `flat_plate`.
    """

    @property
    def has_wall(self) -> bool:
        return True

    def images(self, position: Vector, strength: Vector) -> tuple[tuple[Vector, Vector], ...]:
        mirrored = Vector(position.x, position.y, -position.z), Vector(-strength.x, -strength.y, strength.z)
        return (position, strength), mirrored

    def confined(self, state: AnyElements) -> AnyElements:
        # No flow crosses the wall, but a step's error can carry a point through it. Its image then takes its place.
        flip = jnp.array([[1, 1, -1]], state.dtype)
        return state.mapped(
            lambda points: jnp.where(points[:, 2:] < 0, flip * points, points),
            lambda points, strength: jnp.where(points[:, 2:] < 0, -flip * strength, strength),
        )

    def require_in_fluid(self, state: Elements) -> None:
        if not inputs.is_traced((state.coordinates, state.count)):
            height = np.min([state.live(points)[:, 2] for points in state.coordinates.points], axis=0)
            size = max(np.abs(points).max() for points in map(np.asarray, state.coordinates.points))
            if (height < -64 * np.finfo(state.dtype).eps * size).any():
                raise ValueError(
                    f"state has element {height.argmin()} at z = {height.min():.3g}, behind the wall. "
                    "The fluid is at z ≥ 0: move the elements up, as with center=(0, 0, height)."
                )


class Periodic(Domain):
    """A box that is periodic along all three axes, or along one. No step wraps positions, so filaments stay whole.

    Args:
        size: The box's side, or its three sides. Two of them may be infinite, as in (length, inf, inf).
        images: With "all", the velocity is that of the periodic Biot–Savart law. That is the default along one axis.
            A box with three sides then has no mean flow, and sums by `ParticleMesh` or `Auto`. With "nearest", each
            element acts from its nearest image alone, as in Chorin (1982). That suits `cores.Chorin(cutoff)` with a
            cut-off of at most half the box; any other core is cut off abruptly where the nearest image changes. It is
            the default for three sides, where a `Flow` warns of it unless its core has a cut-off.
        within: `FreeSpace()`, or `Wall()` for a period along x or y alone.
    """

    size: Float[Array, "3"]
    all_images: bool = eqx.field(static=True, metadata={"omitted_at": False})
    within: Domain = eqx.field(metadata={"omitted_at": FreeSpace()})
    axes: tuple[int, ...] = eqx.field(static=True, repr=False, metadata={"is_setting": False})
    is_nearest_by_default: bool = eqx.field(static=True, repr=False, metadata={"is_setting": False})
    _proportions: tuple[float, ...] | None = eqx.field(static=True, repr=False, metadata={"is_setting": False})

    def __init__(
        self, size: Numbers, *, images: Literal["nearest", "all"] | None = None, within: Domain = FreeSpace()
    ) -> None:
        sides = inputs.require_shape(
            "size", inputs.numbers("size", size, None, "positive", infinite=True), [(), (3,)], "one side, or three"
        )
        if images is not None:
            inputs.require_choice("images", images, ("nearest", "all"))
        self.axes, self.within = _periodic_axes(size), within
        _require_periodic_within(within, self.axes)
        if inputs.is_traced(sides) and sides.ndim and not isinstance(size, list | tuple):
            sides = guarded(jnp.isinf(sides).sum() != 3 - len(self.axes), _hidden_axis, sides)
        with jax.ensure_compile_time_eval():
            self.size = jnp.broadcast_to(sides, (3,))
        self.is_nearest_by_default = self.is_box and images is None
        self.all_images = images != "nearest" and not self.is_nearest_by_default
        known = np.ones(3) if inputs.is_traced(size) else np.broadcast_to(np.asarray(size, float), 3)
        has_grid = self.all_images and self.is_box
        self._proportions = tuple(float(f"{side:.4g}") for side in known / known.max()) if has_grid else None

    @property
    def proportions(self) -> tuple[float, ...] | None:
        return self._proportions

    @property
    def period(self) -> Float[Array, "3"]:
        return self.size

    @property
    def is_box(self) -> bool:
        return len(self.axes) == 3

    @property
    def row_axis(self) -> int | None:
        return self.axes[0] if self.all_images and not self.is_box else None

    @property
    def has_wall(self) -> bool:
        return self.within.has_wall

    def separation(self, target: Vector, source: Vector) -> Vector:
        offsets = enumerate(zip(target - source, jnp.unstack(self.size), strict=True))
        return Vector(*(d - side * jnp.round(d / side) if k in self.axes else d for k, (d, side) in offsets))

    def image_near(self, points: Float[Array, "*n 3"], reference: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
        return points + whole_periods(jnp.asarray(reference - points), self.size)

    def images(self, position: Vector, strength: Vector) -> tuple[tuple[Vector, Vector], ...]:
        return self.within.images(position, strength)

    def confined(self, state: AnyElements) -> AnyElements:
        return self.within.confined(state)

    def require_in_fluid(self, state: Elements) -> None:
        self.within.require_in_fluid(state)

    def rescaled(self, unit: Array) -> Self:
        return replaced(self, size=self.size * (1 / unit))


def _periodic_axes(size: Any) -> tuple[int, ...]:
    """The axes whose sides are not known to be infinite."""
    known = [inputs.values_of(side, float) for side in (size if isinstance(size, list | tuple) else [size])]
    sides = np.broadcast_to(np.hstack([1 if side is None else side for side in known]), 3)
    if len(axes := np.flatnonzero(np.isfinite(sides)).tolist()) not in (1, 3) or not (sides > 0).all():
        raise ValueError(
            f"size is {sides.tolist()}, but images are summed along one axis or along all three. Give three finite "
            "sides, or one as in (length, inf, inf). For no period, give jv.FreeSpace()."
        )
    return tuple(axes)


def _hidden_axis(_: Any) -> Exception:
    return ValueError("size is one traced array, which hides its infinite sides. Give a tuple: (length, inf, inf).")


def _require_periodic_within(within: Any, axes: tuple[int, ...]) -> None:
    inputs.require_instance("within", within, Domain, "jv.Wall()")
    if not isinstance(within, FreeSpace | Wall):
        raise ValueError(
            f"within is a {type(within).__name__}, but a period can only lie in jv.FreeSpace() or above a jv.Wall(). "
            "For a body in a Periodic box, use jv.NoSlip."
        )
    if within.has_wall and 2 in axes:
        raise ValueError(
            "within is a Wall, at z = 0, so the fluid cannot be periodic along z. Give the size as a tuple with one "
            "finite side: (length, inf, inf) or (inf, length, inf)."
        )
