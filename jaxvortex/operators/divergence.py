"""Two remedies for the divergence of the vortons' field: Pedrizzetti's relaxation, and a projection on a lattice."""

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import rows_at
from jaxvortex.base.demands import Outcome
from jaxvortex.base.geometry import dot, unit
from jaxvortex.flow.flow import Flow, require_finite_vorticity
from jaxvortex.flow.induction import induced
from jaxvortex.flow.laws import closing_law, curl_law
from jaxvortex.operators.base import Step
from jaxvortex.operators.remesh.lattice import M4_PRIME
from jaxvortex.operators.scheduled import Scheduled
from jaxvortex.state.elements import Elements
from jaxvortex.state.lattice import checked_shape, gradient_part
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation.mesh.planning import require_grid_fits
from jaxvortex.summation.mesh.transfer import SLACK, VALUE, read, spread

OVERLAP = 0.7
"""The smallest σ/h that is allowed. With thinner cores the correction would overshoot."""


class Relax(Scheduled):
    """Turn each strength towards the vorticity ω = curl u at its vorton: a ← (1 − f) a + f |a| ω/|ω|.

    Strengths drift out of line with ω. That gives their field a divergence, and makes a long run blow up.
    Relaxation delays that, but keeps neither the total strength nor the impulse.

    Args:
        fraction: f, from 0 to 1, each time that it is applied.
        keep_magnitude: Whether to restore |a|, which otherwise shrinks as it turns.
        every: The number of steps from one relaxation to the next.
    """

    fraction: Scalar
    keep_magnitude: bool = eqx.field(static=True)

    acts_on: ClassVar[type] = Vortons

    def __init__(self, fraction: ArrayLike = 0.3, *, keep_magnitude: bool = False, every: int = 1) -> None:
        self.fraction = inputs.scalar("fraction", fraction, "non-negative")
        if not inputs.is_traced(self.fraction) and np.asarray(self.fraction) > 1:
            raise ValueError(
                f"fraction is {self.fraction:g}, which turns strengths past the vorticity. Give at most 1."
            )
        self.keep_magnitude = bool(keep_magnitude)
        self.every = inputs.whole_number("every", every, 1)

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        require_finite_vorticity("Relax", state, flow)

    def act(self, state: Vortons, step: Step) -> Outcome:
        (vorticity,), demands = induced(curl_law, (3,), state, step.flow.induction)
        strength = state.masked(state.strength)
        own, wanted = unit(strength), unit(vorticity)
        turned = own + self.fraction * (_unless_zero(wanted, own) - own)
        direction = _unless_zero(unit(turned), own) if self.keep_magnitude else turned
        # |a| has no derivative at a = 0. There the linear part alone carries the gradient, as in a central difference.
        linear = (
            strength if self.keep_magnitude else strength - self.fraction * jnp.where(_is_zero(wanted), 0, strength)
        )
        relaxed = jnp.where(_is_zero(strength), linear, dot(strength, own)[:, None] * direction)
        return Outcome(state.replace(strength=relaxed), demands)


def _is_zero(vectors: Array) -> Array:
    return (vectors == 0).all(axis=1, keepdims=True)


def _unless_zero(vectors: Array, otherwise: Array) -> Array:
    return jnp.where(_is_zero(vectors), otherwise, vectors)


class RemoveDivergence(Scheduled):
    """Take the gradient part out of the strengths. It belongs after `Remesh`.

    The gradient part induces no velocity, but it is stretched like the rest, and so makes a long run blow up.

    In a `Periodic` box Fourier transforms remove all of it, and also the waves that are two nodes long. The lattice may
    have any offset. Vortons that have moved off it are interpolated, with the error of one remeshing.

    In any other domain, or with one periodic axis, a ← a + h³ ∇(∇·ψ), where ψ is the vector potential, which costs one
    sum. The core smooths ψ, so the fraction `core.transform(k, σ)` of each wave is removed. No correction is made
    where there are no vortons.

    Args:
        spacing: h, such that each vorton stands for the volume h³.
        shape: In a `Periodic` box, the number of cells along each side.
        every: The number of steps from one projection to the next.
    """

    spacing: Scalar
    shape: tuple[int, ...] | None = eqx.field(static=True)

    acts_on: ClassVar[type] = Vortons

    def __init__(self, spacing: ArrayLike, shape: int | Sequence[int] | None = None, *, every: int = 1) -> None:
        self.spacing = inputs.scalar("spacing", spacing, "positive")
        self.shape = None if shape is None else checked_shape(shape)
        self.every = inputs.whole_number("every", every, 1)
        if self.shape is not None:
            require_grid_fits(self.shape, 4, name="shape", fix="Give a larger spacing, and so fewer cells")

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        if (period := flow.domain.period) is not None and flow.domain.is_box:
            return self._require_shape_of(period)
        if self.shape is not None:
            raise ValueError("shape counts the cells of a Periodic box, but the flow has no such box. Leave it out.")
        require_finite_vorticity("RemoveDivergence", state, flow)
        if (radii := state.known_radii()) is None or not len(radii) or inputs.is_traced(self.spacing):
            return
        if radii.min() < 0.999 * (least := OVERLAP * float(self.spacing)):
            raise ValueError(
                f"state has a core_radius of {radii.min():.3g}, too small to overlap at this spacing, so "
                f"RemoveDivergence would overshoot. Give at least {least:.3g}."
            )

    def _require_shape_of(self, period: Array) -> None:
        cells = None if inputs.is_traced((period, self.spacing)) else np.asarray(period) / np.asarray(self.spacing)
        if self.shape is None or (cells is not None and not np.allclose(cells, self.shape, rtol=1e-5, atol=0)):
            wanted = "" if cells is None else f", which is ({', '.join(f'{n:.6g}' for n in cells)})"
            raise ValueError(
                f"shape is {self.shape}, but RemoveDivergence needs the whole number of cells along each side of the "
                f"Periodic box{wanted}."
            )

    def act(self, state: Vortons, step: Step) -> Outcome:
        if self.shape is not None:
            return Outcome(state.replace(strength=_projected(state, self.spacing, self.shape)))
        (closing,), demands = induced(closing_law, (3,), state, step.flow.induction)
        change = closing * self.spacing * self.spacing * self.spacing
        return Outcome(state.replace(strength=state.masked(state.strength + change)), demands)


def _projected(state: Vortons, spacing: Scalar, shape: tuple[int, ...]) -> Array:
    """The strengths without their gradient part.

    They go to a grid, and the change comes back, by the M4′ kernel. For vortons on the grid's nodes that is exact.
    """
    place, cells = state.masked(state.position) / spacing, jnp.array([shape], state.dtype)
    place -= _lattice_offset(state, place)
    place -= cells * jnp.floor(lax.stop_gradient(place) / cells)
    # The kernel overhangs the box, so each node of the padded grid names the node that it wraps onto.
    sides = [n + M4_PRIME.width - 1 for n in shape]
    x, y, z = (index % n for index, n in zip(jnp.indices(sides, jnp.int32, sparse=True), shape, strict=True))
    node = jnp.pad(((x * shape[1] + y) * shape[2] + z).ravel(), (0, SLACK))
    rows, padded_shape = jnp.pad(state.strength, ((0, 0), (0, 1)), constant_values=1), jnp.array(sides, jnp.int32)
    padded = spread(M4_PRIME, place, state.count, state.masked(rows), padded_shape, len(node))
    grid = jnp.zeros((math.prod(shape), 4), state.dtype).at[node].add(padded)

    modes = jnp.fft.rfftn(grid[:, :3].T.reshape(3, *shape), axes=(1, 2, 3))
    # A wave that is two nodes long has no direction, so all of it goes. That also keeps the spectrum Hermitian.
    i, j, k = (2 * number == n for number, n in zip(jnp.indices(modes.shape[1:], sparse=True), shape, strict=True))
    excess = jnp.fft.irfftn(jnp.where((i | j | k)[None], modes, gradient_part(modes, shape)), shape, axes=(1, 2, 3))
    grid = jnp.concatenate([excess.reshape(3, -1).T, grid[:, 3:]], axis=1)
    found = read(M4_PRIME, VALUE, place, state.count, rows_at(grid, node), padded_shape)[:, 0]
    # The last column counts the vortons at a node, which share its change.
    return state.masked(state.strength - found[:, :3] / jnp.maximum(found[:, 3:], 1))


def _lattice_offset(state: Vortons, place: Float[Array, "capacity 3"]) -> Float[Array, "1 3"]:
    """Where the vortons lie within their cells, in spacings: the circular mean along each axis."""
    angle = 2 * np.pi * (place - jnp.floor(lax.stop_gradient(place)))
    sine, cosine = (state.masked(wave(angle)).sum(axis=0, keepdims=True) for wave in (jnp.sin, jnp.cos))
    return jnp.arctan2(sine, jnp.where((sine == 0) & (cosine == 0), 1, cosine)) / (2 * np.pi)
