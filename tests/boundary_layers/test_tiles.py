import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, assert_links_hold, live

import jaxvortex as jv
from jaxvortex.boundary_layers.advance import regroup
from jaxvortex.boundary_layers.tiles import Tiles, velocity_at_tiles

WIDTH, STRENGTH, STREAM = 0.2, 0.03, np.array([0.5, -1, 0])


def layer_with(center, side, cluster=None, on_edge=None, **options):
    options = {"mesh": 4, "levels": 4, "loop_strength": STRENGTH, "tile_width": WIDTH, "thickness": 0.3} | options
    layer, flow = jv.flat_plate(1, STREAM, 1e-3, capacity=32, **options)
    n = len(center)
    cluster, on_edge = np.zeros(n) if cluster is None else cluster, np.zeros(n) if on_edge is None else on_edge
    fields = map(jnp.asarray, (n, center, side, cluster, on_edge), (jnp.int32, float, float, jnp.int32, bool))
    count, center, side, cluster, on_edge = fields
    return eqx.tree_at(lambda s: s.tiles, layer, Tiles(count, center, side, on_edge, cluster).resize(64)), flow


def random_tiles(n):
    random = np.random.default_rng(0)
    return random.random((n, 3)) * [0.5, 0.5, 0.3], random.uniform(-0.25, 0.25, (n, 3)) * [1, 1, 0]


def sizes_of(side):
    return (abs(side[0]), WIDTH) if abs(side[1]) <= abs(side[0]) else (WIDTH, abs(side[1]))


def test_tiles_move_by_the_papers_sums_for_unequal_sizes():
    center, side = random_tiles(40)
    center[1::4, 2] = center[::4, 2]
    on_edge, expected = np.arange(40) % 7 == 0, np.zeros((40, 3))
    for i, j in np.ndindex(40, 40):
        own, size = np.array(sizes_of(side[i])), np.array(sizes_of(side[j]))
        sheet = 0 if on_edge[j] else STRENGTH / size.prod()
        deficit = sheet * np.array([-side[j, 1], side[j, 0]])

        def overlap(shift, i=i, j=j, size=size):
            return np.maximum(1 - np.abs(center[i, :2] + shift - center[j, :2]) / size, 0).prod()

        expected[i, :2] += deficit * overlap(0) * np.heaviside(center[j, 2] - center[i, 2], 0.5)
        for axis, shift in enumerate(np.diag(own + size) / 4):
            change = (overlap(shift) - overlap(-shift)) / (2 * shift[axis])
            expected[i, 2] -= deficit[axis] * change * min(center[i, 2], center[j, 2])
    layer, flow = layer_with(center, side, on_edge=on_edge, tile_profile="tent")
    assert_close(velocity_at_tiles(layer.tiles, layer.plate, flow)[:40], expected, 1e-13)


@pytest.mark.parametrize("profile", ["trapezoid", "tent"])
@pytest.mark.parametrize("side", [(0.25, 0.1, 0), (-0.05, 0.1, 0), (0.1, -0.1, 0)])
def test_a_tile_holds_the_vorticity_of_its_side_and_acts_only_beneath_itself(profile, side):
    layer, flow = layer_with([[0.5, 0.5, 0.1]], [side], tile_profile=profile)
    points = jv.sample_points((0.2, 0.2, 0), (0.8, 0.8, 0.2), 48).reshape(48, 48, 48, 3)[:, :, [0, -1]]
    added = (jv.velocity(layer, flow, points.reshape(-1, 3)) - STREAM[None]).reshape(points.shape)
    beneath, above = added.sum(axis=(0, 1))[:, :2] * (0.6 / 48) ** 2
    assert_close(-beneath, STRENGTH * np.array([side[1], -side[0]]), 1e-12)  # ∫ω_y = ∫∂u/∂z, and ∫ω_x = −∫∂v/∂z.
    assert not above.any()


def test_a_side_acts_like_its_parts_together_and_like_the_papers_tile_when_it_is_square():
    points = jv.sample_points((0.2, 0.2, 0), (0.8, 0.8, 0.2), 9)
    whole = jv.velocity(*layer_with([[0.5, 0.5, 0.1]], [[WIDTH, 0, 0]]), points)
    parts = jv.velocity(*layer_with([[0.41, 0.5, 0.1], [0.51, 0.5, 0.1]], [[0.02, 0, 0], [0.18, 0, 0]]), points)
    assert_close(parts, whole, 1e-14)
    assert_close(
        jv.velocity(*layer_with([[0.5, 0.5, 0.1]], [[WIDTH, 0, 0]], tile_profile="tent"), points), whole, 1e-14
    )


def test_w_balances_the_flux_through_the_sides_of_a_column():
    center, _ = random_tiles(40)
    layer, flow = layer_with(center, WIDTH * np.eye(3)[np.arange(40) % 2])
    column = np.array([0.3, 0.2, 0])[None] + np.outer((np.arange(20000) + 0.5) / 20000, [0, 0, 0.2])
    outflow = sum(
        sign * 0.2 * jv.velocity(layer, flow, column + sign * WIDTH / 2 * np.eye(3)[axis][None])[:, axis].mean()
        for axis in (0, 1)
        for sign in (1, -1)
    )
    w = jv.velocity(layer, flow, [[0.3, 0.2, 0.2], [0.3, 0.2, 0]])[:, 2]
    assert w.tolist() == approx([float(-outflow / WIDTH), 0], rel=1e-3, abs=1e-15)


def test_above_the_layer_only_loops_act_and_beneath_the_plate_is_its_image():
    ring = jv.segment_ring(0.3, 1.0, 16, core_radius=0.1, center=(0.5, 0.5, 0.5), normal=(1, 0, 1))
    layer, flow = layer_with(*random_tiles(40), loops=ring)
    inside, above = random_tiles(9)[0], random_tiles(9)[0] + np.array([0, 0, 0.3])
    assert_close(jv.velocity(layer, flow, above), jv.velocity(ring, flow, above), 1e-15)
    flip = np.array([[1.0, 1, -1]])
    assert_close(jv.velocity(layer, flow, flip * inside), flip * jv.velocity(layer, flow, inside), 1e-15)


def test_a_cluster_regroups_into_its_sides_and_a_connector_after_each():
    center, side = random_tiles(12)
    cluster = np.repeat([0, 1, 2], [4, 5, 3])
    ring = jv.segment_ring(0.3, 1.0, 5, core_radius=0.1, center=(0, 0, 1))
    layer, _ = layer_with(center, side, cluster, on_edge=np.arange(12) % 2, loops=ring)
    outcome = jax.jit(regroup)(layer.loops, layer.tiles, layer.tiles.cluster != 1, layer.plate)
    loops = outcome.state
    assert_links_hold(loops)
    assert live(loops, "next").tolist() == [1, 2, 3, 4, 0, *range(6, 13), 5, *range(14, 19), 13]
    assert_close(live(loops, "base")[5::2], (center - side / 2)[cluster != 1], 1e-15)
    assert_close(live(loops, "top")[5::2], (center + side / 2)[cluster != 1], 1e-15)
    assert live(loops, "circulation")[5:].tolist() == [STRENGTH] * 14
    assert live(loops, "core_radius")[5:] == approx([WIDTH / np.pi] * 14)
    assert outcome.tallies == {"loops_created": 2, "segments_created": 14}
