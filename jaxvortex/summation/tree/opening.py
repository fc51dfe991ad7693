"""Which pairs of boxes may meet through their proxies: those whose estimated error is within a budget.

The budget is a share of the field itself, which a few targets sample. So a sum in which much cancels, as far from
closed loops, opens its boxes further, and one that the nearest neighbours rule pays for no more than it needs.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxvortex.summation.algebra import Vector
from jaxvortex.summation.blocks import Blocks, finite
from jaxvortex.summation.methods import Kernel, Side, list_capacity, sampled_rows
from jaxvortex.summation.pairs import summed
from jaxvortex.summation.traversal import Boxes, length

ORDERS = {2e-4: 4, 2e-5: 5, 3e-6: 6, 1e-6: 7}
"""The number of proxies along a side of a box, by the least tolerance that they serve."""
NEAREST = 2.2
"""The distance from a box's centre, in halves of its longest side, within which its proxies never stand for it."""
FURTHEST = {False: 30.0, True: 9.0}
"""The distance beyond which the proxies always stand for a box, by whether the list could overflow. It bounds the cost
if all the field cancels."""
SHARES = 0.05, 2.0
"""The shares of the tolerance that one pair of boxes may err by, in the field and in its derivative. They are
empirical, from errors in and around clouds, rings, wakes, lattices, sheets and lines."""
SAMPLES, OUTLIERS = 64, 2


class FarField(abc.ABC):
    """What the tree asks of a pair function at a distance.

    `near` and `far` bound the distances between two boxes, and `least` and `most` the sizes of the sources in one.
    """

    falloffs: tuple[int, ...]
    """The power of the distance by which each output of the singular function falls."""

    @abc.abstractmethod
    def is_smooth(self, near: Array, far: Array, least: Array, most: Array, tolerance: float) -> Array:
        """Whether the function can be interpolated, with one size standing for all the sources."""

    @abc.abstractmethod
    def is_singular(self, near: Array, far: Array, least: Array, most: Array, tolerance: float) -> Array:
        """Whether the singular function can stand for the function."""

    @abc.abstractmethod
    def singular(self, unit: Scalar, dtype: np.dtype) -> Callable[[Vector, tuple[Vector, Vector]], Any]:
        """The function's limit far away. It takes a target, and a source with its weight, with lengths in `unit`."""

    @abc.abstractmethod
    def reference_field(self) -> Callable[[Any, Any], tuple[Vector, Vector]]:
        """A pair function for a field that falls as weight / distance², and for a derivative of that field.

        The tree weighs its errors against these two.
        """


@dataclass
class Opening:
    kernel: Kernel
    trees: tuple[Blocks, Blocks]
    sizes: tuple[Array, Array]
    """The least and the greatest size in each node of the sources."""
    strength: Float[Array, " nodes"]
    """The strength of each node of the sources, in the unit of `field`."""
    field: Float[Array, "2"]
    """The typical size of the reference field at the targets, and that of its derivative."""
    order: int
    tolerance: float
    round_off: Array
    """The round-off of a separation in the singular sum."""
    precision_lost: float
    """The relative error of a term of the singular sum, if that is done in a lower precision than the state's."""

    def __call__(self, target_leaves: int, boxes: Boxes, target: Array, source: Array) -> tuple[Array, Array]:
        """For pairs of nodes: whether their proxies are accurate enough, and whether the singular sum may take them."""
        # A leaf has its own points, which are right at any distance.
        leaves = target_leaves, self.trees[1].leaves
        apart = [
            jnp.where(node >= n, jnp.inf, length(jnp.maximum(boxes.offset - other, 0)) / half.max(axis=1))
            for node, n, half, other in zip((target, source), leaves, boxes[1:], boxes[:0:-1], strict=True)
        ]
        # Chebyshev's series falls by the size of the Bernstein ellipse through the nearest singularity.
        decay = sum((s + jnp.sqrt(jnp.maximum(s * s - 1, 0))) ** -self.order for s in apart)
        least, most = (bound[source, 0] for bound in self.sizes)
        distance = length(boxes.offset)
        size, budget = self.strength[source] / (distance**2 + least**2), SHARES[0] * self.tolerance * self.field[0]
        error = size * decay
        steepness = self.order / jnp.maximum(boxes.target_half.max(axis=1), distance / 9)
        is_accurate = error <= budget
        is_accurate &= error * steepness <= SHARES[1] * self.tolerance * self.field[1]
        # A node without strength adds no error to the field, but it does to a derivative by its strengths.
        is_accurate &= (size > 0) | (decay <= 3 * self.tolerance)
        is_apart = jnp.minimum(*apart) >= jnp.where(is_accurate, NEAREST, FURTHEST[list_capacity(None, *self.trees)[1]])

        is_continuous, far_field = jnp.array(True), self.kernel.far_field
        if self.kernel.period is not None:  # The function jumps where the nearest image changes.
            is_continuous = (boxes.span < 0.4999 * lax.stop_gradient(self.kernel.period)[None]).all(axis=1)
        ranges = boxes.nearest, length(boxes.span), least, most, self.tolerance
        is_singular = is_continuous & far_field.is_singular(*ranges)
        is_singular &= boxes.nearest * self.tolerance >= 12 * self.round_off
        # Where the terms cancel to far less than their size, as far from closed loops, they need the full precision.
        is_precise = size * self.precision_lost <= budget if self.precision_lost else True
        return is_apart & is_continuous & (is_singular | far_field.is_smooth(*ranges)), is_singular & is_precise


def node_strengths(weights: Float[Array, "nodes block 3"]) -> Float[Array, " nodes"]:
    """How strongly each node acts. Weights that add up beyond chance count for more, since their errors add up too."""
    scattered = jnp.sqrt((weights**2).sum(axis=(1, 2)))
    return 0.7 * scattered + 1.5 * jnp.maximum(length(weights.sum(axis=1)) - 1.4 * scattered, 0)


def sampled_field(kernel: Kernel, targets: Side, tree: Blocks, sources: Side, unit: Array) -> Float[Array, "2"]:
    """The root mean squares of the reference field and its derivative at some targets.

    The largest samples are left out, since one that lay beside a source would make the budget too lax.
    """
    points = targets.points[tree.order.ravel()[sampled_rows(tree.count, SAMPLES)]]
    sides = lax.stop_gradient(((points, None), sources[:2]))
    sums = summed(kernel.far_field.reference_field(), *sides, None, sources.count)
    return jnp.sqrt(jnp.sort((finite(jnp.stack(sums) / unit) ** 2).sum(axis=2))[:, :-OUTLIERS].mean(axis=1))
