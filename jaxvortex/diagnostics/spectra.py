"""Energy by wavenumber, and the interaction energy of vortons (Aksman, Novikov & Orszag 1985, eqs. 8 to 11)."""

from functools import reduce
from math import factorial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.functions import at_live_rows
from jaxvortex.base.geometry import dot
from jaxvortex.base.inputs import Numbers
from jaxvortex.diagnostics.integrals import live_sources, rate_of
from jaxvortex.flow.cores import Singular
from jaxvortex.flow.domains import Domain, FreeSpace, Wall
from jaxvortex.flow.flow import Flow, measurable_elements
from jaxvortex.flow.induction import induced
from jaxvortex.flow.laws import Pair
from jaxvortex.jax_tools import compiled
from jaxvortex.state.elements import Elements, require_state
from jaxvortex.state.tears import untorn
from jaxvortex.summation import Side, Vector, pair_sum, polynomial, rsqrt_or_zero
from jaxvortex.summation.mesh.grids import RESOLVED, fourier_modes
from jaxvortex.summation.mesh.planning import fast_length, require_grid_fits

# Power series in z² of (φ₁ − 2/3)/z² and φ₂/z², which are at round-off for z < 1. Their closed forms cancel there.
_PHI_1 = tuple((-1) ** n * 4 * (n + 1) ** 2 / factorial(2 * n + 3) for n in range(1, 10))
_PHI_2 = tuple((-1) ** (n + 1) * 4 * n * (n + 1) / factorial(2 * n + 3) for n in range(1, 10))


def interaction_energy(vortons: Elements, flow: Flow | None = None) -> Scalar:
    """(1/8π) Σ over pairs of [a·b + (a·n)(b·n)] / r, where n is the direction between two elements.

    This is the energy of singular elements, less their infinite self-energy. It is not conserved. Only the domain of
    `flow` counts, by default free space; beside a `Wall` the result is half that of the elements and their images.
    """
    require_state(vortons, "vortons")
    vortons = untorn(vortons) if flow is None else measurable_elements(vortons, flow)
    if flow is not None:
        _require_unbounded(flow, "interaction_energy")
    return _interaction_energy(FreeSpace() if flow is None else flow.domain, vortons)


def inviscid_dissipation(vortons: Elements, flow: Flow) -> Scalar:
    """The time derivative of `interaction_energy`, negative while stretching turns it into self-energy."""
    vortons = measurable_elements(vortons, flow)
    _require_unbounded(flow, "inviscid_dissipation")
    return rate_of(eqx.Partial(_interaction_energy, flow.domain), vortons, flow).checked()


def energy_spectrum(state: Elements, flow: Flow, k: Numbers) -> Float[Array, "*k"]:
    """E(k) of the induced velocity, at wavenumbers `k` of any shape, such that ∫E dk = ½∫|u|² dV.

    Singular elements level off at Σ|a|²/6π² for large k. A core smooths the velocity, so it enters E twice, whereas
    it enters `energy` once: the integral of E is the smaller of the two. Beside a `Wall` it is half the spectrum of
    the elements and their images, for the half of space that holds fluid.

    With all images of a `Periodic` box, it is one box's energy in the shell from k − Δ/2 to k + Δ/2, over Δ, where Δ is
    2π over the longest side. If `k` or the box is traced, it is NaN for waves too short for the capacity.
    """
    state = measurable_elements(state, flow)
    has_all_images = flow.domain.proportions is not None
    if not has_all_images:
        _require_unbounded(flow, "energy_spectrum")
    wavenumbers = inputs.numbers("k", k, state.dtype, "non-negative")
    state = flow.quadrature(state)
    arguments = state, inputs.cast_floats(flow, state.dtype), wavenumbers.ravel()
    if has_all_images:
        return _periodic_spectrum(*arguments, _cells_for(state, flow, k)).reshape(wavenumbers.shape)
    return _open_spectrum(*arguments).reshape(wavenumbers.shape)


def _require_unbounded(flow: Flow, name: str) -> None:
    if not isinstance(flow.domain, FreeSpace | Wall):
        raise ValueError(
            f"{name} holds in free space or beside a wall, but flow.domain is {type(flow.domain).__name__}. "
            "Pass a flow in jv.FreeSpace()."
        )


def _interaction_law(pair: Pair) -> tuple[Vector]:
    inverse = rsqrt_or_zero(pair.distance_squared)
    direction = pair.separation * inverse
    return ((pair.strength + direction * pair.strength.dot(direction)) * inverse,)


@compiled
def _interaction_energy(domain: Domain, state: Elements) -> Scalar:
    (potential,), _ = induced(_interaction_law, (1,), state, Flow(Singular(), domain=domain).induction)
    return dot(live_sources(state)[1], potential).sum() / 4


def _shell_average(target: tuple[Vector, Vector], source: tuple[Vector, Vector]) -> Scalar:
    """(φ₁ − 2/3) a·b + φ₂ (a·n)(b·n), for positions in units of 1/k."""
    (x, a), (y, b) = target, source
    z = x - y
    square = z.dot(z)
    is_near = square < 1
    small, large = jnp.where(is_near, square, 0), jnp.where(is_near, 1, square)
    inverse = lax.rsqrt(large)
    sinc, cos = jnp.sin(large * inverse) * inverse, jnp.cos(large * inverse)
    bessel = (sinc - cos) * inverse**2
    first = jnp.where(is_near, small * polynomial(_PHI_1, small), sinc - bessel - 2 / 3)
    second = jnp.where(is_near, polynomial(_PHI_2, small), (3 * bessel - sinc) * inverse**2)
    return first * a.dot(b) + second * a.dot(z) * b.dot(z)


@compiled
def _open_spectrum(state: Elements, flow: Flow, wavenumbers: Array) -> Array:
    position, strength = live_sources(state)
    is_mirrored = isinstance(flow.domain, Wall)
    # So that scaling by k rounds no distant origin in. A wall must stay where it is.
    position = position - lax.stop_gradient(position[:1]) * jnp.array([[1, 1, not is_mirrored]], state.dtype)

    def with_images(target: tuple[Vector, Vector], source: tuple[Vector, Vector]) -> Array:
        return reduce(jnp.add, (_shell_average(target, image) for image in flow.domain.images(*source)))

    @jax.checkpoint
    def at(k: Scalar) -> Scalar:
        factors = at_live_rows(lambda radius: flow.core.transform(k, radius), state.count, state.core_radius)
        smoothed = strength * factors[:, None]
        elements = k * position, smoothed
        pairs = pair_sum(with_images, elements, elements, target_count=state.count, source_count=state.count)
        # φ₁'s constant 2/3 is summed apart, as it cancels for closed loops and would drown what is left at small k.
        total = smoothed.sum(axis=0)
        square = 2 * total[2] ** 2 if is_mirrored else dot(total, total)
        return (2 / 3 * square + pairs.sum()) / (4 * np.pi**2)

    return lax.map(at, wavenumbers)


def _cells_for(state: Elements, flow: Flow, k: Any) -> tuple[int, ...]:
    """A mesh that resolves all of `k`, or if that is traced, all that a lattice of the state's capacity could hold."""
    box: Any = flow.domain
    if inputs.is_traced((k, box.size)):
        shares = np.array(box.proportions)
        turns = shares * (state.capacity / shares.prod()) ** (1 / 3) / 2 + 2
    else:
        sides = np.asarray(box.size, float)
        turns = sides * (np.max(np.asarray(k), initial=0) / (2 * np.pi) + 0.5 / sides.max())
    cells = tuple(fast_length(min(max(1.001 * 2 * np.pi * n / RESOLVED, 12), 2**20)) for n in turns)
    require_grid_fits(cells, state.dtype.itemsize, fix="Ask for smaller wavenumbers")
    return cells


@compiled
def _periodic_spectrum(state: Elements, flow: Flow, wavenumbers: Array, cells: tuple[int, ...]) -> Array:
    """The energy in shells of wavenumber, for a periodic box with all its images."""
    period: Any = flow.domain.period
    position, strength = state.as_sources()
    sources = Side(position, (strength, state.core_radius), state.count)
    modes = fourier_modes(flow.core.transform, sources, period, cells)
    turns = np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in cells[:2]), np.arange(cells[2] // 2 + 1))
    along_axes = (2 * np.pi / side * n.astype(state.dtype) for side, n in zip(period, turns, strict=True))
    k = jnp.stack(jnp.broadcast_arrays(*along_axes))
    squares = (k**2).sum(axis=0)
    swirl = sum((jnp.cross(k, part, axis=0) ** 2).sum(axis=0) for part in (modes.real, modes.imag))
    # Each mode off the plane k_z = 0 stands for its opposite too.
    energy = jnp.where(k[2] == 0, swirl / 2, swirl) / jnp.where(squares == 0, 1, squares) ** 2 / period.prod()
    size, width = jnp.sqrt(lax.stop_gradient(squares)), 2 * np.pi / period.max()
    shortest = RESOLVED * (jnp.array(cells, state.dtype) / period).min()

    @jax.checkpoint
    def in_shell(middle: Array) -> Array:
        # The edges lie just off the halves, so that round-off does not decide on a wave that lies on one.
        total = jnp.where(jnp.floor((size - middle) / width + 0.5001) == 0, energy, 0).sum() / width
        return jnp.where(middle + width / 2 <= shortest, total, jnp.nan)

    return lax.map(in_shell, wavenumbers)
