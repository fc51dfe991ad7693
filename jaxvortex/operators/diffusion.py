"""Viscosity: by a random walk, by spreading cores, or by particle strength exchange."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import ratio
from jaxvortex.base.status import warn_caller
from jaxvortex.flow.cores import Core, Gaussian, WinckelmansLeonard
from jaxvortex.flow.flow import Flow
from jaxvortex.flow.induction import with_images
from jaxvortex.operators.base import Operator, Step, Viscous
from jaxvortex.operators.remesh import Remesh
from jaxvortex.state.elements import Elements
from jaxvortex.state.links import filaments
from jaxvortex.state.segments import Segments
from jaxvortex.state.vortons import Vortons
from jaxvortex.summation import Kernel, Side, Vector, nearby_sum, rsqrt_or_zero, sqrt_or_zero, whole_periods

Particle = tuple[Vector, tuple[Vector, Scalar]]


class RandomWalk(Viscous):
    """Move each vorton or node by a normal step of variance 2ν dt along each axis (Chorin 1990, eq. 2a).

    The mean over an ensemble diffuses, with any core. Linked segments stay joined, and a wall reflects.

    Args:
        viscosity: ν.
        rigid: Whether each filament takes one step as a whole. Nodes that walk apart crumple it, and its midpoints
            spread only half as fast as they do.
    """

    viscosity: Scalar
    rigid: bool = eqx.field(static=True)

    def __init__(self, viscosity: ArrayLike, *, rigid: bool = False) -> None:
        self.viscosity = inputs.scalar("viscosity", viscosity, "non-negative")
        self.rigid = bool(rigid)

    def apply(self, state: Vortons | Segments, step: Step) -> Elements:
        deviation, slot = sqrt_or_zero(2 * self.viscosity * step.dt), jnp.arange(state.capacity, dtype=jnp.int32)

        def steps(walkers: Array) -> Array:
            return state.masked(deviation * normal_draws(step.key, walkers, (3,), state.dtype))

        if isinstance(state, Vortons):
            return step.flow.domain.confined(state.replace(position=state.position + steps(slot)))
        if self.rigid:
            at_base = at_top = steps(filaments(state).leader)
        else:
            at_base = steps(2 * slot)
            at_top = jnp.where(state.linked[:, None], at_base[state.next], steps(2 * slot + 1))
        return step.flow.domain.confined(state.replace(base=state.base + at_base, top=state.top + at_top))


def normal_draws(key: PRNGKeyArray, walkers: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Normal draws with a key for each walker, so that they do not depend on the capacity."""
    return jax.vmap(lambda walker: jax.random.normal(jax.random.fold_in(key, walker), shape, dtype))(walkers)


class CoreSpreading(Viscous):
    """Grow every core as dσ²/dt = 2ν, which is how a Gaussian diffuses. It needs `cores.Gaussian()`.

    A core is carried whole, however large, so this holds only while cores are small beside the flow's own scales.
    """

    viscosity: Scalar

    def __init__(self, viscosity: ArrayLike) -> None:
        self.viscosity = inputs.scalar("viscosity", viscosity, "non-negative")

    def require_suitable(self, state: Elements, flow: Flow, dt: Scalar | None) -> None:
        if type(flow.core) is not Gaussian or flow.core.order != 2:
            raise ValueError(
                f"CoreSpreading needs a core that keeps its shape as it diffuses, but the flow's is "
                f"{type(flow.core).__name__}. Give a flow with jv.cores.Gaussian() of order 2, or use jv.RandomWalk."
            )

    def _time_scale(self, state: Elements, flow: Flow) -> Scalar:
        return _spreading_time(state, self.viscosity) / 2

    def apply(self, state: Elements, step: Step) -> Elements:
        radius, spreading = state.core_radius, 2 * self.viscosity * step.dt
        growth = ratio(spreading, radius + sqrt_or_zero(radius**2 + spreading))
        return state.replace(core_radius=state.masked(_dithered_sum(radius, growth, step.number)))


def _dithered_sum(value: Array, increment: Array, number: Array) -> Array:
    """The sum, rounded up in just such a share of the steps that increments below the last digit still add up."""
    # frac(½ + n × the golden ratio), in integers so that it stays even for any n.
    turns = number.astype(jnp.uint32) * np.uint32(0x9E3779B9) + np.uint32(2**31)
    dither = (turns >> 8).astype(value.dtype) / 2**24
    digit = jnp.maximum(jnp.spacing(lax.stop_gradient(value + increment)), jnp.finfo(value.dtype).tiny)
    rounding = digit * jnp.floor(increment / digit + dither) - increment
    return value + (increment + lax.stop_gradient(rounding))


def _spreading_time(state: Elements, viscosity: Scalar) -> Scalar:
    """σ²/ν for the thinnest core that has any width."""
    thinnest = jnp.where(state.active & (state.core_radius > 0), state.core_radius, jnp.inf).min()
    return thinnest * ratio(thinnest, viscosity, otherwise=jnp.inf)


class Exchange(NamedTuple):
    weight: Callable[[Scalar], Scalar]
    """η = −ζ′/ρ as a function of ρ², where ζ is the core's vorticity."""
    reach: float
    """The ρ beyond which lies about 1e-4 of the weight's second moment."""
    overlap: float
    """The least σ/h at which a lattice gets that moment, and so the viscosity, right to 1%."""
    longest_step: float
    """The ν dt/σ² up to which Euler's method is stable, 1/∫η dV."""


EXCHANGES: dict[type[Core], Exchange] = {
    Gaussian: Exchange(lambda square: (2 * np.pi) ** -1.5 * jnp.exp(-square / 2), 5.2, 0.7, 1.0),
    WinckelmansLeonard: Exchange(lambda square: 105 / (8 * np.pi) * lax.rsqrt(square + 1) ** 9, 14.0, 2.0, 0.25),
}


class StrengthExchange(Viscous):
    """Particle strength exchange: daᵢ/dt = (2ν h³/σ⁵) Σ (aⱼ − aᵢ) η(rᵢⱼ/σ), by one Euler step. It keeps Σa.

    It needs `cores.Gaussian()` or `cores.WinckelmansLeonard()`, and vortons that fill the space into which vorticity
    is to spread, with overlapping cores. `thick_ring` lays them out so, and `Remesh` keeps them so. A step with
    ν dt above σ² (Gaussian) or σ²/4 would be unstable: it is refused or, if that is not known beforehand, gives NaN.

    Args:
        viscosity: ν.
        spacing: h, such that each vorton stands for the volume h³. A warning tells if the vortons or a `Remesh`
            have another.
    """

    viscosity: Scalar
    spacing: Scalar

    acts_on: ClassVar[type] = Vortons
    exchanges_strength: ClassVar[bool] = True

    def __init__(self, viscosity: ArrayLike, spacing: ArrayLike) -> None:
        self.viscosity = inputs.scalar("viscosity", viscosity, "non-negative")
        self.spacing = inputs.scalar("spacing", spacing, "positive")

    def require_suitable(self, state: Vortons, flow: Flow, dt: Scalar | None) -> None:  # type: ignore[override]
        if type(flow.core) not in EXCHANGES:
            raise ValueError(
                f"StrengthExchange needs a smooth core with a short tail, but the flow's is {type(flow.core).__name__}"
                ". Give a flow with jv.cores.Gaussian() or jv.cores.WinckelmansLeonard(), or use jv.RandomWalk."
            )
        if (radii := state.known_radii()) is not None and len(radii):
            self._require_resolved(EXCHANGES[type(flow.core)], radii, flow.domain.period, dt)
        if not inputs.is_traced((state, self.spacing, flow.domain.period)) and state.live(state.strength).any():
            self._check_volume(_densities(state, EXCHANGES[type(flow.core)], flow.domain.period))

    def check_other_operators(self, others: tuple[Operator, ...]) -> None:
        super().check_other_operators(others)
        for other in others:
            if isinstance(other, Remesh) and not inputs.is_traced((self.spacing, other.spacing)):
                own, given = float(self.spacing), float(other.spacing)
                if abs((factor := (own / given) ** 3) - 1) > 0.01:
                    warn_caller(
                        f"spacing is {own:g} for StrengthExchange but {given:g} for Remesh, which multiplies the "
                        f"viscosity by {factor:.3g}. Give both the same spacing.",
                        UserWarning,
                    )

    def _check_volume(self, densities: np.ndarray) -> None:
        # A thin cloud is all edge, which lowers the density. So only the highest can show that it is too low.
        factors = densities * float(self.spacing) ** 3
        if abs((factor := np.clip(1, np.median(factors), factors.max())) - 1) > 0.1:
            warn_caller(
                f"spacing is {float(self.spacing):g}, but the vortons fill space as if it were "
                f"{float(self.spacing) / np.cbrt(factor):.3g}, so StrengthExchange diffuses at a wrong rate. Give the "
                "spacing of their lattice. If they have none, or too few layers, start from jv.Remesh(spacing)(state).",
                UserWarning,
            )

    def _require_resolved(self, exchange: Exchange, radii: np.ndarray, period: Array | None, dt: Scalar | None) -> None:
        thinnest, span = radii.min(), 2 * exchange.reach * radii.max()
        if not inputs.is_traced(self.spacing) and thinnest < (least := exchange.overlap * float(self.spacing)) * 0.999:
            raise ValueError(
                f"state has a core_radius of {thinnest:.3g}, too small to overlap at this spacing, so "
                f"StrengthExchange would diffuse too slowly. With this core, give at least {least:.3g}."
            )
        if period is not None and not inputs.is_traced(period) and np.min(np.asarray(period)) < span:
            raise ValueError(
                f"StrengthExchange reaches more than the nearest image in this Periodic box. Give sides of at least "
                f"{span:.3g}, or smaller cores."
            )
        most = exchange.longest_step * thinnest**2
        if dt is not None and not inputs.is_traced((dt, self.viscosity)) and float(self.viscosity) * float(dt) > most:
            raise ValueError(
                f"dt is {float(dt):g}, at which StrengthExchange is unstable for this viscosity and core_radius. "
                f"Give less than {most / float(self.viscosity):.3g}."
            )

    def _time_scale(self, state: Vortons, flow: Flow) -> Scalar:
        return EXCHANGES[type(flow.core)].longest_step * _spreading_time(state, self.viscosity)

    def apply(self, state: Vortons, step: Step) -> Vortons:
        # Lengths are in spacings, so that their powers stay within float32's range.
        exchange, domain = EXCHANGES[type(step.flow.core)], step.flow.domain.rescaled(self.spacing)
        radius, spreading = state.core_radius / self.spacing, self.viscosity * step.dt / self.spacing / self.spacing

        def gain(target: Particle, source: Particle) -> Vector:
            (x, (a, own)), (y, (b, other)) = target, source
            separation, inverse = domain.separation(x, y), rsqrt_or_zero((own**2 + other**2) / 2)
            square = separation.dot(separation) * inverse**2
            return (b - a) * jnp.where(square < exchange.reach**2, exchange.weight(square) * inverse**5, 0)

        particles = Side(state.position / self.spacing, (state.strength, radius), state.count)
        kernel = Kernel(gain, exchange.reach * state.masked(radius).max(), domain.period)
        gains: Array = nearby_sum(step.flow.summation, kernel, particles, with_images(domain, particles))
        is_stable = spreading <= exchange.longest_step * state.masked(radius, jnp.inf).min() ** 2
        strength = jnp.where(is_stable, state.strength + 2 * spreading * gains, jnp.nan)
        return state.replace(strength=state.masked(strength))


def _densities(state: Vortons, exchange: Exchange, period: Array | None) -> np.ndarray:
    """The number of vortons per volume around some of the strong ones, which an incompressible flow leaves as it is."""
    position, strength = state.live(state.position, float), state.live(state.strength, float)
    weight = np.abs(strength).sum(axis=1).cumsum()
    widths = state.live(state.core_radius, float) * EXCHANGES[Gaussian].overlap / exchange.overlap

    def around(row: int) -> tuple[np.floating, np.floating]:
        apart = position - position[row]
        if period is not None:
            apart -= whole_periods(apart, period)
        near = np.exp(-((apart / widths[row]) ** 2).sum(axis=1) / 2)
        return near.sum() / (np.sqrt(2 * np.pi) * widths[row]) ** 3, np.linalg.norm(near @ apart)

    # At uneven steps, which cannot fall in with the rows of a lattice.
    rows = np.searchsorted(weight, weight[-1] * (np.arange(1, 33) * np.sqrt(2) % 1))
    density, lopsidedness = np.transpose([around(row) for row in rows])
    return density[np.argsort(lopsidedness)[:16]]  # The others may lie at an edge.
