"""`Remesh`, which puts vortons back on a lattice."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.demands import Demand, Outcome
from jaxvortex.base.geometry import cross, dot, norm, ratio
from jaxvortex.flow.flow import Flow
from jaxvortex.jax_tools import any_member, replaced
from jaxvortex.operators.base import Operator, Step, Viscous
from jaxvortex.operators.remesh.dense import box_around, dense_deposit
from jaxvortex.operators.remesh.lattice import STABLE, Contributions, Deposit, Lattice, diffused
from jaxvortex.operators.remesh.sparse import sparse_deposit
from jaxvortex.operators.scheduled import Scheduled
from jaxvortex.state.elements import Elements
from jaxvortex.state.lattice import above_threshold, relative_sizes
from jaxvortex.state.vortons import Vortons

FARTHEST = 2**30
"""The greatest distance from the origin that 32-bit indices allow, in spacings."""
FEW = 4096
"""Smaller buffers always take the sparse method, since compiling the dense one would cost more than it saves."""
CONCENTRATED = 0.3
"""The least |mean of exp(2πi x/L)|, weighted by strength, for vorticity to have a centre along an axis."""


class Remesh(Scheduled, Viscous):
    """Replace the vortons by new ones on a cubic lattice, by Monaghan's M4′ interpolation.

    Each vorton shares its strength between the 64 nodes around it, which keeps its moments up to the second, and so
    the total strength and the impulse. The nodes lie at (i + ½, j + ½, k + ½) × spacing. A node takes the mean core
    radius of the vortons that reach it. What falls behind a wall returns as its image, and a body reflects what falls
    inside it. Along a periodic axis a vortex stays in one piece where it is, and vorticity that fills the period is
    wrapped to the range from 0 to the period.

    Args:
        spacing: The distance between the nodes, at most about the core radius.
        every: The number of steps from one remeshing to the next.
        threshold: Vortons weaker than this fraction of the strongest are dropped first, or each remeshing would add
            two layers of nodes for ever. The others take over their strength and impulse. With 0 no vorton is dropped,
            which a gradient by a strength that starts at zero needs. With a viscosity or a `StrengthExchange`, a
            short step spares the weak vortons beside the others, so that it does not hold back diffusion.
        viscosity: If given, the strengths then diffuse between the nodes, by finite differences of the fourth order,
            for the time since the last remeshing. That needs ν × that time ≤ 2h²/3, and works with any core. A run
            that ends at a given time then ends with a remeshing.
    """

    spacing: Scalar
    threshold: Scalar
    viscosity: Scalar | None = eqx.field(metadata={"omitted_at": None})
    _others_viscosity: Scalar | None = eqx.field(repr=False, metadata={"is_setting": False})

    acts_on: ClassVar[type] = Vortons

    def __init__(
        self, spacing: ArrayLike, *, every: int = 1, threshold: ArrayLike = 1e-4, viscosity: ArrayLike | None = None
    ) -> None:
        self.spacing = inputs.scalar("spacing", spacing, "positive")
        self.every = inputs.whole_number("every", every, 1)
        self.threshold = inputs.scalar("threshold", threshold, "non-negative")
        self.viscosity = None if viscosity is None else inputs.scalar("viscosity", viscosity, "non-negative")
        self._others_viscosity = None
        if not inputs.is_traced(self.threshold) and np.asarray(self.threshold) >= 1:
            raise ValueError(f"threshold is {self.threshold:g}, which drops every vorton. Give a fraction, like 1e-4.")

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        if not inputs.is_traced((state, self.spacing)) and state.count:
            # By the median, so that a few vortons that have blown up are not blamed on the spacing.
            distance = np.median(np.abs(state.live(state.coordinates.points[0])).max(axis=1))
            if distance > FARTHEST * float(self.spacing):
                raise ValueError(
                    f"spacing is {float(self.spacing):g}, so the vortons lie more than {FARTHEST:,} cells from the "
                    "origin. Give a spacing near the core radius, or move the state nearer to the origin."
                )
        if (period := flow.domain.period) is not None and not inputs.is_traced((period, self.spacing)):
            sides = np.asarray(period)[np.isfinite(np.asarray(period))]
            cells = sides / np.asarray(self.spacing)
            if not np.allclose(cells, np.rint(cells), rtol=1e-5, atol=0):
                raise ValueError(
                    f"spacing is {float(self.spacing):g}, which does not divide the sides of the Periodic box. "
                    f"Give a whole fraction of each, such as {sides[0] / np.ceil(cells[0]):.7g}."
                )
        if dt is not None and self.viscosity is not None and not inputs.is_traced((dt, self.viscosity, self.spacing)):
            most = STABLE * float(self.spacing) ** 2 / self.every
            if float(self.viscosity) * float(dt) > most:
                raise ValueError(
                    f"dt is {float(dt):g}, at which diffusion on the lattice is unstable for this viscosity and "
                    f"spacing. Give less than {most / float(self.viscosity):.3g}."
                )

    @property
    def _catches_up(self) -> bool:
        return self.viscosity is not None and 1 < self.every < 2**31

    def _beside(self, others: tuple[Operator, ...]) -> Self:
        viscosities = [other.viscosity for other in others if isinstance(other, Viscous) and other.exchanges_strength]
        return replaced(self, _others_viscosity=viscosities[0]) if viscosities else self

    def _time_scale(self, state: Vortons, flow: Flow) -> Scalar | None:
        if self.viscosity is None:
            return None
        return STABLE / self.every * self.spacing * ratio(self.spacing, self.viscosity, otherwise=jnp.inf)

    def act(self, state: Vortons, step: Step) -> Outcome:
        domain = step.flow.domain
        place = state.masked(state.position / self.spacing - 0.5)
        strength, share, is_kept = _without_weak(place, state.masked(state.strength), state.active, self.threshold)
        corner = jnp.floor(lax.stop_gradient(place))
        cells = jnp.clip(corner, -FARTHEST, FARTHEST).astype(jnp.int32)
        period = None if domain.period is None else _nodes_in(domain.period, self.spacing)
        radii = jnp.stack([share * state.masked(state.core_radius), share], axis=1)
        diffuse = None
        if (viscosity := self._others_viscosity if self.viscosity is None else self.viscosity) is not None:
            number = viscosity * step._time_since_due(self.every) / self.spacing / self.spacing
            diffuse = partial(self._diffused_with_front, place, state, share, number)
        incoming = Contributions(cells, place - corner, is_kept, strength, radii)
        lattice = Lattice(period, domain.has_wall, domain.is_box)
        indices, needed, strength, radius = _on_lattice(lattice, incoming, diffuse)
        if period is not None:
            first = _first_nodes(period, incoming, share)[None]
            indices = first + lattice.wrapped(indices - first)

        # A state that has blown up, if only beyond the indices' range, must not come back as if it had not.
        is_finite = (jnp.abs(corner) <= FARTHEST).all() & jnp.isfinite(state.masked(state.strength)).all()
        position = jnp.where(is_finite, (indices.astype(state.dtype) + 0.5) * self.spacing, jnp.nan)
        count = jnp.where(is_finite, jnp.minimum(needed, state.capacity), state.count)
        rows = {"position": position, "strength": strength, "core_radius": radius}
        demand = Demand("remeshing", "vortons or more", needed, state.capacity)
        return Outcome(domain.confined(state.repacked(rows, count)), (demand,))

    def _diffused_with_front(
        self, place: Array, state: Vortons, share: Array, number: Scalar, lattice: Lattice, deposit: Deposit
    ) -> Float[Array, "capacity 3"]:
        """Any diffusion by ν dt/h² = `number`, after the weak vortons that so short a step may not drop are put back.

        What reaches an empty node is in proportion to the step, so a fixed threshold would stop the front. It is whole
        for the longest stable step, and for one that moves the vortons by h/6. The front makes no nodes of its own.
        """
        nearest, strength = jnp.rint(lax.stop_gradient(place)), state.masked(state.strength)
        moved = ratio(norm(place - nearest).sum(), state.count.astype(state.dtype))
        is_spared = (number > 0) & above_threshold(strength, self.threshold * (number / STABLE + 6 * moved))
        front = jnp.where((is_spared & (share == 0))[:, None], strength, 0)
        rows = deposit.find(lattice.wrapped(jnp.clip(nearest, -FARTHEST, FARTHEST).astype(jnp.int32)))
        front, share = (
            jnp.zeros_like(x).at[rows].add(x, mode="drop", wrap_negative_indices=False) for x in (front, share)
        )
        # The other vortons took it over, so they give it up again.
        change = front - _taken_over(deposit.indices.astype(state.dtype), share, front)
        deposit = deposit._replace(sums=deposit.sums.at[:, :3].add(change))
        return deposit.sums[:, :3] if self.viscosity is None else diffused(lattice, deposit, number)


def _nodes_in(sides: Float[Array, "3"], spacing: Scalar) -> Int[Array, "3"]:
    return jnp.rint(jnp.where(jnp.isinf(sides), 0, sides) / spacing).astype(jnp.int32)


def _first_nodes(period: Int[Array, "3"], incoming: Contributions, share: Float[Array, " n"]) -> Int[Array, "3"]:
    """Where the period that holds the new vortons starts: at zero, unless that would cut a vortex in two."""
    (low, high), share = incoming.reach(), lax.stop_gradient(share)[:, None]
    length, place = jnp.maximum(period, 1).astype(share.dtype), incoming.cells.astype(share.dtype)
    # A vortex whose tail fills the period still has a centre, which the mean around the period finds.
    mean = (share * place).sum(axis=0)
    angle = 2 * np.pi * (place - mean[None]) / length[None]
    sine, cosine = ((share * wave(angle)).sum(axis=0) for wave in (jnp.sin, jnp.cos))
    centered = jnp.rint(mean + 1 + length * (jnp.arctan2(sine, cosine) / (2 * np.pi) - 0.5)).astype(jnp.int32)
    return jnp.where(high - low < period, low, jnp.where(jnp.hypot(sine, cosine) > CONCENTRATED, centered, 0))


def _on_lattice(lattice: Lattice, incoming: Contributions, diffuse: Callable[..., Array] | None) -> tuple[Array, ...]:
    """The nodes, how many there are, and their strengths and radii, after any diffusion."""

    def by(depositing: Callable[[Lattice, Contributions], Deposit]) -> tuple[Array, ...]:
        deposit = depositing(lattice, incoming)
        strength = deposit.sums[:, :3] if diffuse is None else diffuse(lattice, deposit)
        return deposit.indices, deposit.needed, strength, ratio(deposit.sums[:, 3], deposit.sums[:, 4])

    if len(incoming.cells) < FEW:
        return by(sparse_deposit)
    box = box_around(lattice, incoming)
    # Reverse mode fills the saved values of the branch not taken with zeros, so the large branch saves none.
    sparse = jax.checkpoint(lambda: by(sparse_deposit), prevent_cse=False)
    return lax.cond(any_member(~box.fits), sparse, lambda: by(partial(dense_deposit, box)))


def _without_weak(
    position: Float[Array, "n 3"], strength: Float[Array, "n 3"], is_live: Bool[Array, " n"], threshold: Scalar
) -> tuple[Float[Array, "n 3"], Float[Array, " n"], Bool[Array, " n"]]:
    """The strengths once the weak vortons are dropped, each kept vorton's share of Σ|a|, and which are kept."""
    is_kept = is_live & (above_threshold(strength, threshold) | (threshold == 0))
    # A vorton without strength keeps a tiny share, so that the nodes around it still get its core radius.
    weight = jnp.where(is_kept, jnp.maximum(relative_sizes(strength), float(jnp.finfo(strength.dtype).eps)), 0)
    share = ratio(weight, weight.sum())
    lost = jnp.where(is_kept[:, None], 0, strength)
    return strength - lost + _taken_over(position, share, lost), share, is_kept


def _taken_over(position: Float[Array, "n 3"], share: Float[Array, " n"], lost: Float[Array, "n 3"]) -> Array:
    """The least change, in the norm Σ|δa|²/share, that has the Σa and the Σx × a of `lost`.

    It has the form of a rigid motion, δa = share (λ + μ × x).
    """
    arm = position - (share[:, None] * position).sum(axis=0, keepdims=True)
    moments = (share[:, None, None] * arm[:, :, None] * arm[:, None, :]).sum(axis=0)
    size_squared = jnp.trace(moments)
    # Vortons on one line cannot make up a moment about it, and the small term leaves that part out.
    inertia = (1 + 64 * float(jnp.finfo(arm.dtype).eps)) * jnp.eye(3, dtype=arm.dtype) - ratio(moments, size_squared)
    turning = ratio(_solve(inertia, cross(arm, lost).sum(axis=0)), size_squared)
    return share[:, None] * (lost.sum(axis=0, keepdims=True) + cross(turning[None], arm))


def _solve(symmetric: Array, right: Array) -> Array:
    cofactors = cross(jnp.roll(symmetric, -1, axis=0), jnp.roll(symmetric, -2, axis=0))
    return ratio(dot(cofactors, right[None]), dot(cofactors[0], symmetric[0]))
