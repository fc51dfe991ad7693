"""`rotor`: blades around a hub, and the thrust, torque and power of each rotor among some wings."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvortex.base import inputs
from jaxvortex.base.buffer import fields_of
from jaxvortex.base.geometry import dot, unit
from jaxvortex.base.inputs import Numbers
from jaxvortex.state.base import Record
from jaxvortex.state.shapes import on_circles
from jaxvortex.wings.polars.polar import Polar
from jaxvortex.wings.wing import Camber, Spacing, Wing, checked_panels, require_solve_fits

MOST_TWIST = 0.75 * np.pi
"""A feathered blade is twisted beyond a right angle. Anything larger is taken for degrees."""


class Blade(Wing):
    """A wing from `rotor`. Its sections and its axes are relative to the hub."""

    center: Float[Array, "3"] | None
    axis: Float[Array, "3"]
    number: int = eqx.field(static=True)
    clockwise: bool = eqx.field(static=True)

    pivot: ClassVar[float] = 0.25

    def __init__(self, shape: Wing, **own: Any) -> None:
        for name, value in (fields_of(shape) | own).items():
            setattr(self, name, value)

    @property
    def spine(self) -> Float[Array, "k 3"]:
        return self.leading_edge + _to_quarter_chord(jnp, self.chord, self.twist)


def _to_quarter_chord(xp: Any, chord: Array, twist: Array) -> Float[Array, "k 3"]:
    return chord[:, None] / 4 * xp.stack([xp.cos(twist), 0 * twist, -xp.sin(twist)], axis=1)


def rotor(
    radius: Numbers,
    chord: Numbers,
    twist: Numbers,
    *,
    blades: int = 2,
    axis: Numbers = (0, 0, 1),
    panels: tuple[int, int] = (4, 16),
    camber: Camber | Sequence[Camber] = None,
    spacing: Spacing | tuple[Spacing, Spacing] = "uniform",
    polar: Polar | Sequence[Polar] | None = None,
    center: Numbers | None = None,
    pitch: Numbers = 0.0,
    cone: Numbers = 0.0,
    clockwise: bool = False,
    prebend: Numbers | None = None,
    presweep: Numbers | None = None,
) -> tuple[Wing, ...]:
    """Evenly spaced blades around a hub. `launch` sets them turning about their centre, with `motion=Spin(rate)`.

    Options that are not described here are as for `Wing`.

    Args:
        radius: The distance of each section from the centre along the blade's pitch axis, from the root to the tip.
        chord: One for each section, or for all.
        twist: The angle of each section to the plane of the rotor, in radians. Positive twist thrusts along `axis`.
        axis: The direction of the thrust, which is forward for a propeller and downwind for a turbine.
        center: The place of the hub. By default it is the origin.
        pitch: An angle that is added to the twist, by turning each blade about its pitch axis. Give one for all
            blades, or one for each. A turbine feathers towards −π/2.
        cone: The angle by which the blades lean towards `axis`.
        clockwise: Whether the blades are made to turn clockwise about `axis`, as seen from its tip. They are then the
            mirror image of the usual ones, and their motion is a negative rotation about `axis`.
        prebend: The offset of each section's quarter chord from the pitch axis, towards `axis`. The sections stay
            square to the bent blade, and the bend turns with `pitch`.
        presweep: The offset of each section's quarter chord in the plane of the rotor, towards the trailing edge.
    """
    dtype, count = inputs.float_dtype(radius, chord, twist, prebend, presweep), inputs.whole_number("blades", blades, 1)
    radii, direction = inputs.numbers("radius", radius, dtype, "non-negative"), inputs.vector("axis", axis, dtype)
    if radii.ndim != 1 or len(radii) < 2:
        raise ValueError(f"radius has shape {radii.shape}. Give one for each section, the root and the tip at least.")
    if not inputs.is_traced(radii) and (np.diff(np.asarray(radii)) <= 0).any():
        raise ValueError("the sections cross, as radius does not increase. List them from the root to the tip.")
    if not inputs.is_traced(direction) and not np.asarray(direction).any():
        raise ValueError("axis is zero. Give the direction of the thrust, such as (0, 0, 1).")
    along, across = checked_panels(panels)
    unknowns = count * across * (along if polar is None else 1)
    require_solve_fits(unknowns, f"blades is {count:,} and panels is {along, across}")
    chords = inputs.per_element("chord", chord, dtype, len(radii), "positive")
    angles = (
        inputs.radians("twist", inputs.per_element("twist", twist, dtype, len(radii)), MOST_TWIST),
        inputs.radians("pitch", inputs.per_element("pitch", pitch, dtype, count), np.pi),
        inputs.radians("cone", inputs.scalar("cone", cone, dtype=dtype), np.pi / 3),
    )
    offsets = (
        inputs.per_element(name, 0.0 if value is None else value, dtype, len(radii))
        for name, value in (("presweep", presweep), ("prebend", prebend))
    )
    spine, edge, twists, axes, direction = _lay_blades(radii, *offsets, chords, *angles, direction, bool(clockwise))
    shape = Wing(spine, chords, twists, panels=panels, camber=camber, spacing=spacing, polar=polar)
    hub = None if center is None else inputs.vector("center", center, dtype)
    shared = {"leading_edge": edge, "center": hub, "axis": direction, "clockwise": bool(clockwise)}
    return tuple(Blade(shape, axes=own, number=number, **shared) for number, own in enumerate(axes))


@inputs.in_numpy_or_compiled
def _lay_blades(
    xp: Any,
    radius: Array,
    sweep: Array,
    bend: Array,
    chord: Array,
    twist: Array,
    pitch: Array,
    cone: Array,
    axis: Array,
    clockwise: bool,
) -> tuple[Array, Array, Array, list, Array]:
    # A wing's sections must not turn backwards, so any twist beyond a right angle counts as pitch.
    excess = xp.maximum(twist.max() - np.pi / 2, 0) + xp.minimum(twist.min() + np.pi / 2, 0)
    twist, pitch = twist - excess, (pitch + excess)[:, None]
    cosine, sine = xp.cos(excess), xp.sin(excess)
    spine = xp.stack([cosine * sweep - sine * bend, radius, sine * sweep + cosine * bend], axis=1)
    sense, one = -1 if clockwise else 1, xp.ones_like(pitch[:, 0])
    azimuth = sense * 2 * np.pi / len(one) * xp.arange(len(one), dtype=one.dtype)
    back, outward = on_circles(xp, 0 * axis, axis, one, azimuth, 0 * one)
    back, up = sense * back, xp.cross(back, outward)
    leaning, tilted = xp.cos(cone) * outward + xp.sin(cone) * up, xp.cos(cone) * up - xp.sin(cone) * outward
    axes = xp.cos(pitch) * back - xp.sin(pitch) * tilted, leaning, xp.sin(pitch) * back + xp.cos(pitch) * tilted
    return spine, spine - _to_quarter_chord(xp, chord, twist), twist, list(xp.stack(axes, axis=1)), up[0]


class RotorLoads(NamedTuple):
    """A value for each rotor, in the order given, per unit density."""

    thrust: Float[Array, " rotors"]
    """Along the rotor's axis."""
    torque: Float[Array, " rotors"]
    """The torque with which the shaft must drive the rotor, in its sense of rotation. It is negative for a turbine."""
    power: Float[Array, " rotors"]
    """The power that the shaft gives to the rotor. It is negative for a turbine."""


class Hubs(eqx.Module):
    """The rotors among some wings."""

    axis: Float[Array, "rotors 3"]
    sense: Float[Array, " rotors"]
    center: Float[Array, "wings 3"] | None
    """The origin of each wing's axes, about which it turns, or None if no rotor has a centre."""
    rotor: tuple[int, ...] = eqx.field(static=True)
    """The rotor of each wing, or −1."""

    @classmethod
    def of(cls, wings: tuple[Wing, ...]) -> "Hubs | None":
        numbers = rotor_numbers(wings)
        blades: list[Any] = [wings[numbers.index(k)] for k in range(max(numbers) + 1)]
        if not blades:
            return None
        centers, origin = [getattr(wing, "center", None) for wing in wings], jnp.zeros_like(blades[0].axis)
        is_placed = any(center is not None for center in centers)
        return cls(
            jnp.stack([blade.axis for blade in blades]),
            jnp.array([-1 if blade.clockwise else 1 for blade in blades], origin.dtype),
            jnp.stack([origin if center is None else center for center in centers]) if is_placed else None,
            numbers,
        )

    @property
    def has(self) -> np.ndarray:
        """Whether each rotor has each wing."""
        return np.array(self.rotor)[None] == np.arange(len(self.sense))[:, None]

    def moved(self, poses: Any) -> tuple[Float[Array, "rotors 3"], ...]:
        """Each rotor's hub, axis and angular velocity. Blades may pitch or flap, so these are means over the blades."""
        shares = jnp.asarray(self.has / self.has.sum(axis=1, keepdims=True), self.axis.dtype)[..., None]
        turn = poses.placement[..., :3]
        spins = jnp.cross(turn, poses.rate[..., :3], axis=1).sum(axis=2)[None] / 2
        of_blades = poses.placement[None, ..., 3], dot(turn[None], self.axis[:, None, None]), spins
        hub, axis, spin = ((shares * rows).sum(axis=1) for rows in of_blades)
        return hub, unit(axis), spin

    def loads(self, poses: Any, wing: Array, forces: Array, places: Array, moments: Array) -> RotorLoads:
        """From each ring's wing, its forces, the places where they act, and its further moment."""
        hub, axis, spin = self.moved(poses)
        is_own, arms = jnp.asarray(self.has)[:, wing, None], places[None] - hub[:, None, None]
        parts = forces.sum(axis=0)[None], moments[None] + jnp.cross(arms, forces[None]).sum(axis=1)
        thrust, moment = (dot(jnp.where(is_own, rows, 0).sum(axis=1), axis) for rows in parts)
        return RotorLoads(thrust, -self.sense * moment, -dot(spin, axis) * moment)

    def stored(self) -> dict[str, Any]:
        fields = fields_of(self) | {"rotor": np.array(self.rotor), "wings": np.int32(len(self.rotor))}
        return {name: value for name, value in fields.items() if value is not None}

    @classmethod
    def restored(cls, record: Record, stack: tuple[int, ...]) -> "Hubs":
        rotor = tuple(record.array("rotor", (int(record.array("wings", (), "i")),), "i").tolist())
        if (count := max(rotor, default=-1) + 1) < 1 or count > len(rotor) or set(rotor) - {-1} != set(range(count)):
            raise ValueError("its rotors are not numbered in order")

        def read(name: str, *shape: int) -> Any:
            return record.array(name, (*stack, *shape), "f")

        center = read("center", len(rotor), 3) if "center" in record else None
        return cls(read("axis", count, 3), read("sense", count), center, rotor)


def rotor_numbers(wings: tuple[Wing, ...]) -> tuple[int, ...]:
    """The rotor of each wing, or −1. A new rotor begins where the number of a blade recurs."""
    numbers: list[int] = []
    seen: set[int] = set()
    for wing in wings:
        if not isinstance(wing, Blade):
            numbers.append(-1)
            continue
        if wing.number in seen:
            seen = set()
        numbers.append(max(numbers, default=-1) + (not seen))
        seen.add(wing.number)
    return tuple(numbers)


def lone_blades(wings: tuple[Wing, ...]) -> tuple[tuple[int, ...], ...]:
    """The blades that can be seen to join no other wing, in groups that share the arrays of one shape.

    The search for joints, and the cutting of each blade by itself, would be most of what `launch` compiles.
    """
    rotors = np.array(rotor_numbers(wings))
    groups: dict[tuple, list[int]] = {}
    centers = [np.zeros(3) if (center := getattr(wing, "center", None)) is None else center for wing in wings]
    is_apart = rotors[:, None] == rotors[None]
    if not inputs.is_traced((centers, chords := [wing.chord for wing in wings])):
        places = np.array([np.asarray(center) for center in centers])
        is_apart |= np.linalg.norm(places[:, None] - places[None], axis=2) > max(np.asarray(c).max() for c in chords)
    for k in np.flatnonzero(is_apart.all(axis=1) & (rotors >= 0)).tolist():
        wing = wings[k]
        arrays = jax.tree.leaves((wing.leading_edge, wing.chord, wing.twist, wing.camber, wing.polar))
        groups.setdefault((*map(id, arrays), wing.panels, wing.spacing), []).append(k)
    return tuple(map(tuple, groups.values()))
