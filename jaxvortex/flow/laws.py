"""The Biot–Savart law and its derivatives, for one target and one source, without the factor 1/4π."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from jaxvortex.flow.cores import Core
from jaxvortex.summation import Vector
from jaxvortex.summation.mesh import Potential

Stretching = Literal["classical", "transposed", "mixed"]


class Pair(NamedTuple):
    """What a law is given."""

    core: Core
    separation: Vector
    """The vector from the source to the target."""
    strength: Vector
    """The strength of the source."""
    radius: Scalar
    """The core radius of the source."""
    carried: Any
    """The target's row of whatever else the law needs."""

    @property
    def distance_squared(self) -> Scalar:
        return self.separation.dot(self.separation)


@dataclass(frozen=True)
class Law:
    """A function of a pair, and its sum in terms of the vector potential ψ = Σ a G(r), which is what a mesh gives."""

    of_pair: Callable[[Pair], tuple[Any, ...]]
    of_potential: Callable[[Potential], tuple[Any, ...]]

    def __call__(self, pair: Pair) -> tuple[Any, ...]:
        return self.of_pair(pair)

    def __add__(self, other: "Law") -> "Law":
        """Both laws in one sum."""
        return Law(lambda pair: self(pair) + other(pair), lambda psi: self.of_potential(psi) + other.of_potential(psi))


def summing_to(of_potential: Callable[[Potential], tuple[Any, ...]]) -> Callable[[Any], Law]:
    return partial(Law, of_potential=of_potential)


def _curl(psi: Potential, *axes: int) -> Vector:
    """∇ × ψ, or its derivative along an axis."""
    dx, dy, dz = (psi.derivative(axis, *axes) for axis in range(3))
    return Vector(dy.z - dz.y, dz.x - dx.z, dx.y - dy.x)


def _laplacian(psi: Potential) -> Vector:
    return psi.derivative(0, 0) + psi.derivative(1, 1) + psi.derivative(2, 2)


def _gradient_of_divergence(psi: Potential) -> Vector:
    return Vector(*(psi.derivative(0, i).x + psi.derivative(1, i).y + psi.derivative(2, i).z for i in range(3)))


@summing_to(lambda psi: (psi.derivative(),))
def potential_law(pair: Pair) -> tuple[Vector]:
    return (pair.strength * pair.core.green(pair.distance_squared, pair.radius),)


@summing_to(lambda psi: (_curl(psi),))
def velocity_law(pair: Pair) -> tuple[Vector]:
    return (pair.strength.cross(pair.separation) * pair.core.velocity_factor(pair.distance_squared, pair.radius),)


def factor_and_slope(pair: Pair) -> tuple[Scalar, Scalar]:
    """f = q/r³, and the g for which ∇f = g · separation."""
    square = pair.distance_squared
    return jax.jvp(lambda x: pair.core.velocity_factor(x, pair.radius), (square,), (jnp.full_like(square, 2),))


@summing_to(lambda psi: (tuple(_curl(psi, axis) for axis in range(3)),))
def gradient_law(pair: Pair) -> tuple[tuple[Vector, ...]]:
    """The columns of ∇u: ∂u/∂xⱼ = f a × eⱼ + g rⱼ a × r."""
    factor, slope = factor_and_slope(pair)
    a, swirl = pair.strength * factor, pair.strength.cross(pair.separation) * slope
    zero = jnp.zeros_like(factor)
    turned = Vector(zero, a.z, -a.y), Vector(-a.z, zero, a.x), Vector(a.y, -a.x, zero)
    return (tuple(column + swirl * r for column, r in zip(turned, pair.separation, strict=True)),)


@summing_to(lambda psi: (_gradient_of_divergence(psi) - _laplacian(psi),))
def curl_law(pair: Pair) -> tuple[Vector]:
    factor, slope = factor_and_slope(pair)
    a, r = pair.strength, pair.separation
    return (a * (2 * factor + slope * pair.distance_squared) - r * (slope * a.dot(r)),)


@summing_to(lambda psi: (psi.mean_source - _laplacian(psi),))
def blob_law(pair: Pair) -> tuple[Vector]:
    """The strength spread over its core, −a ∇²G. The curl is the part of this that has no divergence."""
    factor, slope = factor_and_slope(pair)
    return (pair.strength * (3 * factor + slope * pair.distance_squared),)


@summing_to(lambda psi: (_gradient_of_divergence(psi),))
def closing_law(pair: Pair) -> tuple[Vector]:
    """The curl less the blob: the gradient that closes the vortex lines which the strengths leave open."""
    factor, slope = factor_and_slope(pair)
    a, r = pair.strength, pair.separation
    return (-(a * factor + r * (slope * a.dot(r))),)


def vorton_law(stretching: Stretching) -> Law:
    """The velocity of a vorton, and the rate of change of the strength b that it carries."""
    return Law(partial(_on_vorton, stretching), partial(_on_vorton_by_potential, stretching))


def _on_vorton_by_potential(stretching: Stretching, psi: Potential) -> tuple[Vector, Vector]:
    b, (dx, dy, dz) = psi.carried, (_curl(psi, axis) for axis in range(3))
    along, across = dx * b.x + dy * b.y + dz * b.z, Vector(dx.dot(b), dy.dot(b), dz.dot(b))
    return _curl(psi), {"classical": along, "transposed": across, "mixed": (along + across) * 0.5}[stretching]


def _on_vorton(stretching: Stretching, pair: Pair) -> tuple[Vector, Vector]:
    factor, slope = factor_and_slope(pair)
    a, b, r = pair.strength, pair.carried, pair.separation
    swirl = a.cross(r)
    along, across = swirl * (slope * b.dot(r)), r * (slope * b.dot(swirl))
    match stretching:
        case "classical":
            return swirl * factor, along + a.cross(b) * factor
        case "transposed":
            return swirl * factor, across - a.cross(b) * factor
        case "mixed":
            return swirl * factor, (along + across) * 0.5
