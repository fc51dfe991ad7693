from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.path import Path
from reference import approx, assert_close, live

from jaxvortex.boundary_layers.advance import shed
from jaxvortex.boundary_layers.partition import partition
from jaxvortex.boundary_layers.slip import slip_potential
from jaxvortex.boundary_layers.tiles import Tiles

CELL, LEVELS = np.array([0.5, 0.25]), 6
X, Y = np.meshgrid(CELL[0] * np.arange(5), CELL[1] * np.arange(7), indexing="ij")
CHECKER = (-1.0) ** np.indices(X.shape).sum(axis=0)
FIELDS = {
    "curved": np.sin(2 * X) * np.cos(3 * Y) + X,
    "saddles with many levels": CHECKER * np.random.default_rng(0).uniform(0.1, 1, X.shape),
    "saddle points on a level": np.where(CHECKER > 0, 6.0, 1.0) - ((X == 0) & (Y == 0.25)),
    "noise": np.random.default_rng(1).normal(size=X.shape),
    "levels on mesh lines": -0.3 * X,
    "levels on nodes and diagonals": X / CELL[0] + Y / CELL[1] * 4 / 3,
    "plateaus on levels": np.random.default_rng(2).choice([0, 0.5, 1.5, 1.5, 2.5, 6], X.shape),
}
compiled_partition = jax.jit(partition, static_argnums=2)


def polygons_of(potential):
    found = jax.device_get(compiled_partition(potential, CELL, LEVELS))
    rows = np.flatnonzero(found.sides)
    return [found.vertices[row, : found.sides[row]] for row in rows], found.strength[rows]


def area(outline):
    x, y = outline.T
    return (x * np.roll(y, -1) - y * np.roll(x, -1)).sum() / 2


def interpolated(potential, point):
    along_y = [np.interp(point[1], Y[0], column) for column in potential]
    return np.interp(point[0], X[:, 0], along_y)


@pytest.mark.parametrize("name", FIELDS)
def test_the_polygons_tile_the_plate_exactly(name):
    outlines, _ = polygons_of(FIELDS[name])
    assert min(map(area, outlines)) > 1e-9
    assert sum(map(area, outlines)) == approx(2 * 1.5, rel=1e-14)
    points = np.random.default_rng(0).random((3000, 2)) * [2, 1.5]
    assert (sum(Path(outline).contains_points(points).astype(int) for outline in outlines) == 1).all()


@pytest.mark.parametrize("name", FIELDS)
def test_shared_sides_cancel_except_on_level_curves_where_one_step_is_left(name):
    potential, net = FIELDS[name], Counter()
    step = np.ptp(potential) / LEVELS
    for outline, strength in zip(*polygons_of(potential), strict=True):
        for start, end in zip(outline.round(9), np.roll(outline, -1, axis=0).round(9), strict=True):
            net[tuple(start), tuple(end)] += strength
            net[tuple(end), tuple(start)] -= strength
    left = {side: total for side, total in net.items() if abs(total) > 1e-12}
    inner = {
        side: total
        for side, total in left.items()
        if np.mean(side, axis=0).min() > 0 and (np.mean(side, axis=0) < [2, 1.5]).all()
    }
    assert inner
    for side, total in inner.items():
        assert abs(total) == approx(step)
        start, end = ((interpolated(potential, point) - potential.min()) / step - 0.5 for point in side)
        assert start == approx(round(start), abs=1e-6)
        assert end == approx(start, abs=1e-6)


@pytest.mark.parametrize("name", FIELDS)
def test_each_polygon_carries_its_bands_potential_centred_on_zero(name):
    potential = FIELDS[name]
    middle, step = (potential.max() + potential.min()) / 2, np.ptp(potential) / LEVELS
    for outline, strength in zip(*polygons_of(potential), strict=True):
        assert max(abs(interpolated(potential, vertex) - middle - strength) for vertex in outline) <= 0.500001 * step


def test_a_saddle_cell_joins_the_corners_that_its_bilinear_surface_joins():
    # The saddle is at (8·4 − 0·2)/(8 + 4 − 0 − 2) = 3.2. The level at 3 is beneath it, and so cuts off the low corners.
    found = compiled_partition(np.array([[8.0, 2], [0, 4]]), np.ones(2), 4)
    assert found.sides.reshape(5, 2).tolist() == [[3, 0], [4, 3], [7, 0], [4, 0], [3, 0]]


def test_no_slip_sheds_nothing():
    found = compiled_partition(np.zeros(X.shape), CELL, LEVELS)
    assert (found.sides > 0).sum() == 4 * 6
    assert shed(Tiles.empty(8, np.dtype(float)), found, 0.1, jax.random.key(0)).state.count == 0
    assert np.isfinite(jax.jit(jax.grad(lambda g: partition(g, CELL, LEVELS).vertices.sum()))(jnp.zeros(X.shape))).all()


def test_the_potential_of_a_gradient_is_the_trapezoidal_integral_along_any_path():
    slip = np.stack([1 + 2 * X + 3 * Y, 3 * X - Y - 4], axis=2)
    exact, found = -(X + X**2 + 3 * X * Y - Y**2 / 2 - 4 * Y), slip_potential(slip, np.array([2, 1.5]))
    assert_close(found - found[0, 0], exact, 1e-13)


def test_the_potential_of_any_slip_is_the_same_with_the_axes_swapped():
    slip = np.random.default_rng(0).normal(size=(5, 7, 2))
    swapped = slip_potential(slip.swapaxes(0, 1)[..., ::-1], np.array([1.5, 2]))
    assert_close(swapped.T, slip_potential(slip, np.array([2, 1.5])), 1e-13)


@jax.jit
def tiles_for(potential, key):
    return shed(Tiles.empty(2048, np.dtype(float)), partition(potential, CELL, LEVELS), 0.37, key).state


def test_each_cluster_is_a_closed_loop_and_only_sides_on_the_edge_are_marked():
    tiles = tiles_for(FIELDS["curved"], jax.random.key(0))
    center, side, cluster = (live(tiles, name) for name in ("center", "side", "cluster"))
    assert set(np.diff(cluster)) == {0, 1}
    for k in range(cluster[-1] + 1):
        own = cluster == k
        np.testing.assert_allclose((center + side / 2)[own], np.roll((center - side / 2)[own], -1, axis=0), atol=1e-15)
    is_outermost = (center[:, :2] == 0) | (center[:, :2] == [2, 1.5])
    np.testing.assert_array_equal(live(tiles, "on_edge"), is_outermost.any(axis=1))


def test_whole_loops_have_the_polygons_strength_on_average():
    tiles = jax.vmap(tiles_for, (None, 0))(FIELDS["curved"], jax.random.split(jax.random.key(0), 400))
    impulses = 0.37 * np.cross(tiles.center, tiles.side)[..., 2].sum(axis=1) / 2
    outlines, strengths = polygons_of(FIELDS["curved"])
    assert impulses.std() > 0
    assert impulses.mean() == approx(np.dot(list(map(area, outlines)), strengths), abs=3 * impulses.std() / 20)
