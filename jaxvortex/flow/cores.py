"""The cores that differ only in their smoothing function q(ρ). `jaxvortex.cores` gathers all cores."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.geometry import ratio
from jaxvortex.flow import gaussian
from jaxvortex.flow.own_cores import read_core
from jaxvortex.jax_tools import replaced
from jaxvortex.jax_tools.functions import UserCode
from jaxvortex.summation import moderate, rsqrt_or_zero


class Core(UserCode):
    """Subclass this for a core of your own. Its methods are JAX functions of scalars, and its fields get gradients.

    The methods must stay finite at r = 0, where an element meets itself; `rsqrt_or_zero` helps with that.
    """

    @abc.abstractmethod
    def velocity_factor(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        """q(ρ) / r³."""

    def green(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        """The smoothed 1/r, whose derivative is −q(ρ)/r². Only `energy` needs it."""
        raise TypeError(f"{type(self).__name__} has no Green's function. Give it green(distance_squared, radius).")

    def transform(self, k: Scalar, radius: Scalar) -> Scalar:
        """The factor on the velocity's Fourier transform, ∫ sin(kr)/(kr) dq. Only `energy_spectrum` needs it."""
        raise TypeError(f"{type(self).__name__} has no Fourier transform. Give it transform(k, radius).")

    @property
    def reach(self) -> ArrayLike:
        """The distance beyond which an element has no effect. `Cells` needs it to be finite."""
        return np.inf

    def can_interpolate(self, near: Array, far: Array, least: Array, most: Array, tolerance: float) -> Array:
        """For `Tree`: whether the velocity is smooth at distances from `near` to `far`, and within `tolerance` the
        same for all radii from `least` to `most`. By default, that is only where the core has become singular."""
        factor = jax.vmap(self.velocity_factor)
        errors = [jnp.abs(factor(r**2, radius) * r**3 - 1) for r, radius in ((near, most), (far, least))]
        return (near > most) & (jnp.maximum(*errors) <= tolerance / 4)

    def rescaled(self, unit: Array) -> Self | None:
        """This core for lengths measured in multiples of `unit`, or None if that is not known.

        With it, float32 sums are done in units that suit the state, where high powers of 1/r stay in range.
        """
        return None

    @property
    def _is_unread(self) -> bool:
        return not is_built_in(self)

    def _read(self, dtype: np.dtype) -> "Core":
        return read_core(self, dtype)


def is_built_in(core: Core) -> bool:
    """A subclass may have added a length that `rescaled` knows nothing of."""
    return type(core).__module__.startswith("jaxvortex.")


def _inverse_cube(core: Core, square: Scalar) -> Scalar:
    """The sums of a built-in core are done in a unit of length that suits them."""
    return rsqrt_or_zero(moderate(square) if is_built_in(core) else square) ** 3


class _ScaleFree(Core):
    """A smooth core with no length in it but the radius."""

    def can_interpolate(self, near: Array, far: Array, least: Array, most: Array, tolerance: float) -> Array:
        if not is_built_in(self):
            return super().can_interpolate(near, far, least, most, tolerance)
        thinnest, fattest = (jax.vmap(self.velocity_factor)(near**2, radius) for radius in (least, most))
        return jnp.abs(thinnest - fattest) <= tolerance * fattest

    def rescaled(self, unit: Array) -> Self | None:
        return self if is_built_in(self) else None


class Singular(_ScaleFree):
    """No smoothing, q = 1, whatever the radius. An element does not act on a point at its own position."""

    def velocity_factor(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        return _inverse_cube(self, distance_squared)

    def green(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        return rsqrt_or_zero(distance_squared)

    def transform(self, k: Scalar, radius: Scalar) -> Scalar:
        return jnp.ones_like(radius)


class Chorin(Core):
    """The core of Chorin (1982, 1990), q(ρ) = min(ρ², 1): singular outside the radius, of constant speed inside.

    At r = 0, where the velocity has no limit, it and its derivatives are taken as zero.

    Args:
        cutoff: The distance beyond which an element has no effect.
    """

    cutoff: Scalar

    def __init__(self, cutoff: ArrayLike = float("inf")) -> None:
        self.cutoff = inputs.scalar("cutoff", cutoff, "positive", infinite=True)

    def velocity_factor(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        inverse = rsqrt_or_zero(distance_squared)
        factor = inverse * jnp.where(distance_squared < radius**2, rsqrt_or_zero(radius**2) ** 2, inverse**2)
        return jnp.where(distance_squared > self.cutoff**2, 0, factor)

    def green(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        def uncut(square: Scalar) -> Scalar:
            inverse, inverse_radius = rsqrt_or_zero(square), rsqrt_or_zero(radius**2)
            return jnp.where(square < radius**2, (2 - square * inverse * inverse_radius) * inverse_radius, inverse)

        is_cut = jnp.isfinite(self.cutoff)
        at_cutoff = jnp.where(is_cut, uncut(jnp.where(is_cut, self.cutoff, 1) ** 2), 0)
        omitted = (distance_squared > self.cutoff**2) | (distance_squared + radius**2 == 0)
        return jnp.where(omitted, 0, uncut(distance_squared) - at_cutoff)

    def transform(self, k: Scalar, radius: Scalar) -> Scalar:
        # q rises as ρ² to the edge of the core, or to the cut-off, where it drops to zero.
        is_cut = jnp.isfinite(self.cutoff)
        edge = jnp.minimum(radius, self.cutoff)
        drop = jnp.where(is_cut, jnp.sinc(k * jnp.where(is_cut, self.cutoff, 1) / np.pi), 0)
        return ratio(edge, radius, otherwise=1) ** 2 * (jnp.sinc(k * edge / (2 * np.pi)) ** 2 - drop)

    @property
    def reach(self) -> Scalar:
        return self.cutoff

    def can_interpolate(self, near: Array, far: Array, least: Array, most: Array, tolerance: float) -> Array:
        if not is_built_in(self):
            return super().can_interpolate(near, far, least, most, tolerance)
        is_inside = (far < least) & (most - least <= tolerance / 2 * least)
        return ((near > most) | is_inside) & (far < self.cutoff)

    def rescaled(self, unit: Array) -> Self | None:
        return replaced(self, cutoff=self.cutoff * (1 / unit)) if is_built_in(self) else None


class RosenheadMoore(_ScaleFree):
    """Algebraic core, q(ρ) = ρ³ / (ρ² + 1)^(3/2). The cheapest smooth core, with the slowest tail: 1 − q ≈ 3/(2ρ²)."""

    def velocity_factor(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        return _inverse_cube(self, distance_squared + radius**2)

    def green(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        return rsqrt_or_zero(distance_squared + radius**2)

    def transform(self, k: Scalar, radius: Scalar) -> Scalar:
        return _bessel_decay(1, k * radius)


class WinckelmansLeonard(_ScaleFree):
    """High-order algebraic core, q(ρ) = ρ³ (ρ² + 5/2) / (ρ² + 1)^(5/2), with the tail 1 − q ≈ 15/(8ρ⁴)."""

    def velocity_factor(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        inverse = rsqrt_or_zero(distance_squared + radius**2)
        return inverse**3 * (1 + 1.5 * radius**2 * inverse**2)

    def green(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        inverse = rsqrt_or_zero(distance_squared + radius**2)
        return inverse * (1 + 0.5 * radius**2 * inverse**2)

    def transform(self, k: Scalar, radius: Scalar) -> Scalar:
        return _bessel_decay(2, k * radius)


class Gaussian(_ScaleFree):
    """Vorticity in proportion to exp(−ρ²/2), so that q(ρ) = erf(ρ/√2) − √(2/π) ρ exp(−ρ²/2).

    Args:
        order: 2, 4, 6 or 8. The core changes a smooth flow by a fraction of the order of (kσ)^order. Above 2, the
            Gaussian is multiplied by a polynomial that cancels its moments, so it has shells of opposite vorticity.
    """

    order: int = eqx.field(static=True, default=2, kw_only=True, metadata={"omitted_at": 2})

    def __check_init__(self) -> None:
        if inputs.whole_number("order", self.order, 2) not in (2, 4, 6, 8):
            raise ValueError(f"order is {self.order}. Choose 2, 4, 6 or 8.")

    def velocity_factor(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        return gaussian.of_order(self.order, 3, distance_squared, radius)

    def green(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        return gaussian.of_order(self.order, 1, distance_squared, radius)

    def transform(self, k: Scalar, radius: Scalar) -> Scalar:
        return gaussian.transform(self.order, (k * radius) ** 2 / 2)

    def can_interpolate(self, near: Array, far: Array, least: Array, most: Array, tolerance: float) -> Array:
        is_alike = super().can_interpolate(near, far, least, most, tolerance)
        # Where q swings about 1, two radii may agree by chance.
        return is_alike if self.order == 2 else is_alike & ((near > 6 * most) | (most - least <= tolerance * least))


def _with_order(self: Gaussian, order: int = 2) -> None:
    object.__setattr__(self, "order", order)


# Set afterwards, so that a subclass still gets a constructor that takes its own fields first.
Gaussian.__init__ = _with_order  # type: ignore[method-assign]


def _bessel_decay(order: int, x: Scalar) -> Scalar:
    """xⁿ Kₙ(x) over its value at 0, from ∫ tⁿ⁻¹ exp(−t − x²/4t) dt. In ln t the trapezoidal rule is at round-off."""
    t = np.exp(np.arange(-38, 4.6, 0.125))
    weight = t**order * np.exp(-t)
    return (jnp.asarray(weight / weight.sum(), x.dtype) * jnp.exp(-(x**2) * jnp.asarray(0.25 / t, x.dtype))).sum()
