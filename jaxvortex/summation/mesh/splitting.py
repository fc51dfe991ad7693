"""What a particle–mesh sum must know of a pair function: how it splits into a smooth part and a short-ranged rest.

The function is made of derivatives of a potential, Σ weight · G(r, size), where G ≈ 1/r. The mesh carries the potential
of a smooth kernel of one width for all sources, and the cells sum the difference.
"""

import abc
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
from jaxtyping import Array, Float, PyTree, Scalar

from jaxvortex.summation.algebra import Vector


class Smoothing(Hashable, Protocol):
    """The mesh's kernel, which holds no arrays."""

    def green(self, distance_squared: Any, radius: Any) -> Any:
        """Its smoothed 1/r."""

    def transform(self, k: Any, radius: Any) -> Any:
        """Its Fourier transform over 4π/k², in NumPy for NumPy arrays."""


class Potential(NamedTuple):
    """The smooth potential at the targets."""

    derivative: Callable[..., Vector]
    """Along the axes that it is given, as in derivative(0, 2), or the value for none."""
    mean_source: Vector
    """The mean of −∇² of the potential, which a periodic one has to leave out."""


class Splitting(eqx.Module):
    smoothing: Smoothing = eqx.field(static=True)
    is_smoothing: bool = eqx.field(static=True)
    """Whether G is the smoothing itself, so that no rest is left of sources whose size is the mesh's width."""
    orders: tuple[int, ...] = eqx.field(static=True)
    """Those of the derivatives that the function is made of."""
    proportions: tuple[float, ...] | None = eqx.field(static=True)
    """Of the sides of a box whose every image acts, as far as they are known. None for open space."""
    share: Scalar
    """1, or 0 for a G of finite reach, which is left to the cells whole."""

    @abc.abstractmethod
    def of_potential(self, potential: Potential) -> PyTree[Array]:
        """The sums, for the smooth part."""

    @abc.abstractmethod
    def rest(self, width: Scalar, reach: Scalar, shift: Vector) -> Callable[[Any, Any], Any]:
        """The pair function of the rest, cut off at `reach`, for sources that are `shift` beyond the nearest image."""

    @abc.abstractmethod
    def rest_potential(self, distance_squared: Scalar, size: Scalar, width: Scalar) -> Scalar: ...

    @abc.abstractmethod
    def reach(self, sizes: Float[Array, "2"], width: Scalar, tolerance: float) -> Scalar:
        """The distance beyond which the rest may be left out, for the least and the greatest size."""
