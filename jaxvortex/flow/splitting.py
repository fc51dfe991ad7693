"""Ewald's split of any core into a Gaussian, which a grid can carry, and a short-ranged remainder."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from jaxvortex.base import inputs
from jaxvortex.flow.cores import Core, Gaussian, Singular
from jaxvortex.flow.domains import Domain
from jaxvortex.flow.laws import Law, Pair
from jaxvortex.jax_tools import read
from jaxvortex.summation import Vector
from jaxvortex.summation.mesh import Potential, Splitting
from jaxvortex.summation.mesh.splitting import MOST_IMAGES, images_within

DISTANCES = 1.05 ** np.arange(320)
"""The distances at which the remainder is sampled to find its reach, in widths of the smoothing."""


class Remainder(Core):
    """A core minus a share of a smooth core, cut off at a distance."""

    core: Core
    smooth: Any
    share: Scalar
    width: Scalar
    cutoff: Scalar

    def _difference(self, name: str, distance_squared: Scalar, radius: Scalar) -> Scalar:
        own, smooth = getattr(self.core, name), getattr(self.smooth, name)
        difference = own(distance_squared, radius) - self.share * smooth(distance_squared, self.width)
        return jnp.where(distance_squared > self.cutoff**2, 0, difference)

    def velocity_factor(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        return self._difference("velocity_factor", distance_squared, radius)

    def green(self, distance_squared: Scalar, radius: Scalar) -> Scalar:
        return self._difference("green", distance_squared, radius)


class SplitLaw(Splitting):
    law: Law = eqx.field(static=True)
    core: Core
    domain: Domain

    def __init__(self, law: Law, falloffs: tuple[int, ...], core: Core, domain: Domain, dtype: np.dtype) -> None:
        self.law, self.core, self.domain = law, core, domain
        self.is_smoothing = type(core) is Gaussian
        self.smoothing = core if self.is_smoothing else Gaussian()
        self.orders = tuple(sorted({falloff - 1 for falloff in falloffs}))
        self.proportions = domain.proportions
        self.share = jnp.isinf(jnp.asarray(core.reach, dtype)).astype(dtype)

    def _remainder(self, width: Scalar, cutoff: Any = np.inf) -> Remainder:
        return Remainder(self.core, self.smoothing, self.share, width, cutoff)

    def of_potential(self, potential: Potential) -> PyTree[Array]:
        vectors = self.law.of_potential(potential)
        return jax.tree.map(lambda v: jnp.stack([*v], axis=1), vectors, is_leaf=lambda node: isinstance(node, Vector))

    def remainder(self, width: Scalar, reach: Scalar, shift: Vector) -> Callable[[Any, Any], Any]:
        def function(target: tuple[Vector, Any], source: tuple[Vector, tuple[Vector, Scalar]]) -> Any:
            separation = self.domain.separation(target[0], source[0]) + shift
            return self.law(Pair(self._remainder(width, reach), separation, *source[1], None))

        return function

    def remainder_potential(self, distance_squared: Scalar, size: Scalar, width: Scalar) -> Scalar:
        return self._remainder(width).green(distance_squared, size)

    def reach(self, sizes: Float[Array, "2"], width: Scalar, tolerance: float) -> Scalar:
        r = width * jnp.asarray(DISTANCES, width.dtype)
        factors = jax.vmap(jax.vmap(self._remainder(width).velocity_factor, (0, None)), (None, 0))(r**2, sizes)
        error = jnp.abs(factors).max(axis=0) * r**3
        if (period := self.domain.period) is not None:
            # The images beyond r cancel the better, the more of the box's longest waves fit into r.
            error *= jnp.clip(period.max() / (2 * np.pi * r), max=1)
        reach = 1.05 * jnp.where(error > tolerance / 8, r, 0).max()
        return jnp.where(self.share == 0, jnp.asarray(self.core.reach, r.dtype), jnp.maximum(reach, 4 * width))


def require_within_images(core: Core, box: Domain, radii: np.ndarray | None, tolerance: float) -> None:
    """Raise if a core's tail reaches more periodic images than are summed, since the sum would then be NaN."""
    if radii is None or not len(radii) or inputs.is_traced((core, box)):
        return
    sides, widest = np.asarray(box.period, float), float(radii.max())
    if isinstance(core, Singular) or widest == 0 or (type(core) is Gaussian and widest < sides.min() / 2):
        return
    with jax.ensure_compile_time_eval():
        reach = float(
            _reach_in(box, read(core, radii.dtype), jnp.asarray([radii.min(), widest], radii.dtype), tolerance)
        )
    if images_within(reach, sides).prod() > MOST_IMAGES:
        raise ValueError(
            f"a {type(core).__name__} core of radius {widest:.3g} reaches more than {MOST_IMAGES} images of this "
            f"Periodic box at a tolerance of {tolerance:g}. Give a looser tolerance, smaller cores, or "
            "jv.cores.Gaussian()."
        )


@eqx.filter_jit
def _reach_in(box: Domain, core: Core, radii: Array, tolerance: float) -> Scalar:
    box, core = inputs.cast_floats((box, core), radii.dtype)
    return SplitLaw(None, (), core, box, radii.dtype).reach(radii, radii[1] / 4, tolerance)  # type: ignore[arg-type]
