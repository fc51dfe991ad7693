"""The particle–mesh sum: the smooth part on a grid, and the short-ranged remainder by cells."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxvortex.jax_tools import any_member, save_for_backward
from jaxvortex.summation.algebra import Vector
from jaxvortex.summation.cells import Cells
from jaxvortex.summation.devices import Devices, as_mesh
from jaxvortex.summation.mesh.grids import Grid, Shape
from jaxvortex.summation.mesh.planning import WINDOWS, Fit, Plan, fitted, planned, require_grid_fits
from jaxvortex.summation.mesh.splitting import Potential, Smoothing, Splitting, remainder_integrals, remainder_sum
from jaxvortex.summation.mesh.stencils import b_spline
from jaxvortex.summation.mesh.transfer import read, spread
from jaxvortex.summation.methods import (
    Direct,
    Kernel,
    Room,
    Side,
    Summation,
    checked_capacity,
    checked_tolerance,
    sampled_rows,
)

OUTSIDE_SAMPLES = 64
OUTSIDE_MARGIN = 0.7
"""The share of the tolerance that the samples of `_checked_outside` may use, since they only estimate the error."""


class ParticleMesh(Summation):
    """A fast sum through a mesh, for elements that fill a volume, and the one that knows all images of a periodic box.

    The smooth part of the field goes through Fourier transforms, and the short-ranged remainder through cells.
    Gaussian cores of one radius leave no remainder, if the grid resolves them. The grid follows the elements, and the
    sum is differentiable.

    Args:
        tolerance: As for `Tree`: the relative L₂ error allowed, at least 1e-6, and ten times that for derivatives.
        shape: The number of cells along each axis. By default each sum picks one of a few that suit the state's
            capacity. Any shape keeps the tolerance: a coarser grid leaves more to the cells.
        capacity: The length of the cells' list, as for `Cells`.
        devices: As for `Direct`. They share the elements, and each does the transforms.
    """

    tolerance: float = eqx.field(static=True)
    shape: Shape | None = eqx.field(static=True, metadata={"is_setting": False})
    capacity: int | None = eqx.field(static=True, metadata={"is_setting": False})

    interpolates: ClassVar[bool] = True
    sums_all_images: ClassVar[bool] = True

    def __init__(
        self,
        tolerance: float = 1e-4,
        *,
        shape: int | Sequence[int] | None = None,
        capacity: int | None = None,
        devices: Devices | None = None,
    ) -> None:
        self.tolerance = checked_tolerance(tolerance, min(WINDOWS))
        self.shape = None if shape is None else _checked_shape(shape)
        self.capacity = checked_capacity(capacity)
        self.devices = as_mesh(devices)

    def __call__(self, kernel: Kernel, targets: Side, sources: Side) -> tuple[PyTree[Array], Room | None]:
        splitting: Splitting | None = kernel.splitting
        cells = Cells(capacity=self.capacity, devices=self.devices)
        if not len(targets.points):
            return Direct()(kernel, targets, sources)
        if splitting is None:
            return cells(kernel, targets, sources)
        period, dtype = kernel.period, sources.points.dtype
        targets, sources = (side._replace(count=jnp.asarray(side.count, jnp.int32)) for side in (targets, sources))
        plan, fit = self._plan(kernel, sources), self.fit(kernel, targets, sources)
        weight, size = sources.masked(sources.rest[0]), sources.masked(sources.rest[1][:, None])

        @jax.jit
        def remainder(count: Array) -> tuple[PyTree[Array], Room | None, Array]:
            reach, mean = lax.stop_gradient(splitting.reach(fit.sizes, fit.width, plan.tolerance)), jnp.zeros(3, dtype)
            if period is not None and 0 in splitting.orders:
                integrals = remainder_integrals(splitting, size[:, 0], fit.width, reach)
                mean = jnp.where(fit.is_whole, 0, (weight * integrals[:, None]).sum(axis=0) / period.prod())
            acting = sources._replace(count=count)
            return *remainder_sum(cells, splitting, fit.width, reach, period, targets, acting), mean

        # After a blow-up the sums are NaN in any case, and the remainder could take hours to say so.
        is_finite = jnp.isfinite(sources.masked(sources.points)).all() & jnp.isfinite(weight).all()
        count = jnp.where(fit.is_whole | ~is_finite, 0, sources.count)
        if splitting.is_smoothing:
            nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(remainder, count))
            near, room, mean = lax.cond(any_member(count > 0), remainder, lambda _: nothing, count)
        else:
            near, room, mean = remainder(count)

        change = jnp.where(fit.is_whole, size - fit.width, 0)
        weight = weight * splitting.share
        derivative = self._smooth(splitting, fit, targets, sources._replace(rest=(weight, change)), mean)
        mean_source = jnp.zeros(3, dtype) if period is None else 4 * np.pi * weight.sum(axis=0) / period.prod()
        far = splitting.of_potential(Potential(derivative, Vector(*jnp.unstack(mean_source))))
        sums = jax.tree.map(lambda a, b: targets.masked(a + b), near, far)
        if dtype == np.float32 and period is None and targets.points is not sources.points:
            allowed = plan.tolerance * (10 if min(splitting.orders) > 1 else 1)
            sums = _checked_outside(sums, allowed, self.exact(), kernel, targets, sources)
        return save_for_backward(sums), room

    def fit(self, kernel: Kernel, targets: Side, sources: Side) -> Fit:
        return save_for_backward(fitted(self._plan(kernel, sources), kernel.splitting, kernel.period, targets, sources))

    def has_room(self, kernel: Kernel, sources: Side) -> bool:
        """Whether the grid fits into memory."""
        try:
            return bool(self._plan(kernel, sources))
        except (ValueError, MemoryError):
            return False

    def _plan(self, kernel: Kernel, sources: Side) -> Plan:
        split, points = kernel.splitting, sources.points
        return planned(self.tolerance, self.shape, split.smoothing, split.proportions, len(points), points.dtype)

    def _smooth(self, splitting: Splitting, fit: Fit, targets: Side, sources: Side, mean: Array) -> Any:
        """The function that gives the derivatives of the mesh's potential, less `mean`."""
        grid, window, (weight, change) = fit.grid, b_spline(fit.grid.window), sources.rest
        at_sources, at_targets = (grid.place(side.masked(side.points)) for side in (sources, targets))
        values = spread(window, at_sources, sources.count, weight, grid.shape, grid.nodes, self.devices)
        potential = grid.potential(values, splitting.smoothing, fit.width)
        if splitting.is_smoothing:
            fixed = lax.stop_gradient((grid, fit.width, at_sources, sources.count, weight))
            potential += _effect_of_sizes(splitting.smoothing, self.devices, change, fixed)

        directions = [axes for n in splitting.orders for axes in itertools.combinations_with_replacement(range(3), n)]
        orders = tuple(tuple(axes.count(axis) for axis in range(3)) for axes in directions)
        table = read(window, orders, at_targets, targets.count, potential, grid.shape, self.devices)
        columns = dict(zip(directions, grid.along_own_axes(table, directions), strict=True))

        def derivative(*axes: int) -> Vector:
            scale = 1 / grid.spacing[np.array(axes, np.int32)].prod()
            components = zip(columns[tuple(sorted(axes))], mean, strict=True)
            return Vector(*(value * scale if axes else value - offset for value, offset in components))

        return derivative


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _effect_of_sizes(smoothing: Smoothing, devices: Mesh | None, change: Array, fixed: tuple[Any, ...]) -> Array:
    """Zero, since the sources have the grid's width, but with a derivative with respect to each source's own size."""
    return jnp.zeros((fixed[0].nodes, 3), change.dtype)


@partial(_effect_of_sizes.defjvp, symbolic_zeros=True)
def _effect_of_sizes_jvp(
    smoothing: Smoothing, devices: Mesh | None, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    zero = _effect_of_sizes(smoothing, devices, *primals)
    if isinstance(tangents[0], SymbolicZero):
        return zero, zero
    grid: Grid
    grid, width, place, count, weight = primals[1]
    values = spread(b_spline(grid.window), place, count, weight * tangents[0], grid.shape, grid.nodes, devices)
    # The potential is linear, but JAX 0.7 can transpose a loop only if that loop comes from a derivative.
    return zero, jax.jvp(lambda given: grid.potential(given, smoothing, width, slope=True), (zero,), (values,))[1]


def _checked_shape(shape: Any) -> Shape:
    sides = np.asarray(shape)
    if sides.dtype.kind not in "iu" or sides.shape not in ((), (3,)) or (sides < 1).any():
        raise ValueError(
            f"shape is {shape!r}. Give one positive int or three, or None for a shape that suits the state."
        )
    checked = tuple(np.broadcast_to(sides, 3).tolist())
    require_grid_fits(checked, 4, name="shape")
    return checked


def _checked_outside(
    sums: PyTree[Array], tolerance: float, direct: Direct, kernel: Kernel, targets: Side, sources: Side
) -> PyTree[Array]:
    """The sums, or the direct sums if all targets lie outside the sources and samples of the first output err too much.

    A float32 grid's round-off is relative to the potential at the sources. Far from closed loops the field can be
    smaller. Targets are skipped by a count of zero, so neither direct sum costs time unless it is needed.
    """
    low, high = sources.range_of(sources.points)
    is_inside = ((targets.points >= low[None]) & (targets.points <= high[None])).all(axis=1, keepdims=True)
    is_outside = ~targets.masked(is_inside, False).any()
    rows = sampled_rows(targets.count, OUTSIDE_SAMPLES)
    samples = Side(targets.points[rows], None, jnp.where(is_outside, OUTSIDE_SAMPLES, 0))
    exact = lax.stop_gradient(jnp.stack(jax.tree.leaves(direct(kernel, samples, sources)[0][0])))
    found = lax.stop_gradient(jnp.stack([output[rows] for output in jax.tree.leaves(sums[0])]))
    scale = jnp.maximum(jnp.abs(exact).max(), jnp.abs(found).max())  # The squares could leave float32's range.
    error, size = (((values / scale) ** 2).sum() for values in (found - exact, exact))
    has_missed = is_outside & (error > (OUTSIDE_MARGIN * tolerance) ** 2 * size)
    return direct.redo_if(has_missed, sums, kernel, targets, sources)
