import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, assert_links_hold, central_difference, live

import jaxvortex as jv

CAPACITY = 1024
BOX = jv.Flow(jv.cores.Chorin(), domain=jv.Periodic(4.0, images="nearest"))


def two_rings(n=64, gap=0.04, circulations=(1, 1), second_normal=1, scale=1.0, shift=0):
    """Coplanar rings of radius 1, whose near sides are opposed if the circulations have one sign."""
    centers = np.array([[-1 - gap / 2, 0, 0], [1 + gap / 2 + shift, 0, 0]]) * scale
    rings = [
        jv.segment_ring(scale, circulation, n, core_radius=0.1 * scale, center=center, normal=(0, 0, normal))
        for circulation, center, normal in zip(circulations, centers, (1, second_normal), strict=True)
    ]
    return jv.join(*rings, capacity=CAPACITY)


def figure_of_eight(n, circulation=1.0):
    t = 2 * np.pi * (np.arange(n) + 0.3) / n
    points = np.stack([np.sin(t), np.sin(t) * np.cos(t), 0.01 * np.cos(t)], axis=1)
    return jv.filament(points, circulation, 0.1, capacity=CAPACITY)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def assert_closed(state):
    assert_links_hold(state)
    assert (live(state, "next") >= 0).all()


@pytest.mark.parametrize("circulation", [1.0, -1.0])
def test_a_bridge_takes_the_mean_of_the_segments_at_its_ends(circulation):
    rings = two_rings(circulations=(circulation, circulation))
    is_left = np.arange(CAPACITY) < 64
    rings = rings.replace(core_radius=np.where(is_left, 0.1, 0.2), rest_length=rings.length / np.where(is_left, 1.0, 3))
    result = jv.Reconnect(0.05)(rings)
    is_bridge = live(result, "base")[:, 0] * live(result, "top")[:, 0] < 0
    assert_close(live(result, "core_radius")[is_bridge], [0.15, 0.15], 1e-14)
    assert_close(live(result, "stretch")[is_bridge], [1.5, 1.5], 1e-14)


# The first two cases are from VortexPasta.jl's tests.
@pytest.mark.parametrize("n", [31, 100, 1000])
@pytest.mark.parametrize("circulation", [1.0, -1.0])
def test_figure_of_eight_splits_into_its_two_lobes(n, circulation):
    result = jv.Reconnect(0.05)(figure_of_eight(n, circulation))
    assert jv.loop_count(result) == 2
    assert_closed(result)
    assert (live(result, "circulation") == circulation).all()
    nodes = live(figure_of_eight(n), "base")
    halves = [nodes[side * nodes[:, 0] > 0] for side in (-1, 1)]
    areas = [np.cross(half, np.roll(half, -1, axis=0)).sum(axis=0)[2] / 2 for half in halves]
    found = sorted(circulation * jv.impulse(result.select(jv.loop_labels(result) == k))[2] for k in (0, 1))
    assert found == approx(sorted(areas), abs=0.05**2)


@pytest.mark.parametrize("n", [16, 33, 64, 157, 500])
@pytest.mark.parametrize("distance", [0.05, 0.2])
def test_coplanar_rings_join_at_any_resolution_and_stay_joined(n, distance):
    rings = two_rings(n, gap=0.04 if n % 2 == 0 else 0.02)
    joined = jv.Reconnect(distance)(rings)
    assert jv.loop_count(joined) == 1
    assert_closed(joined)
    assert joined.length.sum() < rings.length.sum()
    kept, nodes = ({tuple(node) for node in live(state, "base")} for state in (joined, rings))
    assert {node for node in nodes if abs(node[0]) > 0.5} <= kept <= nodes
    assert_same(jv.Reconnect(distance)(joined), joined)


def test_a_swap_exchanges_the_tops_and_keeps_stretch_and_volume():
    square = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
    pair = jv.join(*(jv.filament(square + np.array([x, 0, 0]), 2.0, 0.1) for x in (0, 1.1)), capacity=CAPACITY)
    pair = pair.replace(rest_length=pair.rest_length / 3)
    joined = jv.Reconnect(0.15)(pair)
    assert live(joined, "next").tolist() == [1, 4, 3, 0, 5, 6, 7, 2]
    np.testing.assert_array_equal(joined.base, pair.base)
    assert live(joined, "length") == approx([1, 0.1, 1, 1, 1, 1, 1, 0.1])
    assert live(joined, "stretch") == approx([3] * 8)
    assert live(jv.ConserveVolume()(joined), "core_radius") == approx([0.1] * 8)


@pytest.mark.parametrize(
    "options", [{"gap": 0.051}, {"circulations": (1, 1.001)}, {"circulations": (1, -1)}, {"second_normal": -1}]
)
def test_distant_unequal_or_parallel_strands_are_left_alone(options):
    rings = two_rings(**options)
    assert_same(jv.Reconnect(0.05)(rings), rings)


def test_a_ring_described_backwards_reconnects_like_any_other():
    joined = jv.Reconnect(0.05)(two_rings(circulations=(1, -1), second_normal=-1))
    assert jv.loop_count(joined) == 1
    assert_closed(joined)
    assert_close(jv.impulse(joined), jv.impulse(two_rings()), 0.01)


def test_long_segments_touch_where_they_pass_though_their_centres_are_far_apart():
    first = [[0, 0, 0], [10, 0, 0], [5, -8, 0]]
    second = [[14, 0.1, 0], [4, 0.1, 0], [9, 8, 0]]
    pair = jv.join(jv.filament(first, 1, 0.1), jv.filament(second, 1, 0.1), capacity=CAPACITY)
    assert [jv.loop_count(jv.Reconnect(distance)(pair)) for distance in (0.099, 0.101)] == [2, 1]


def test_rings_join_across_a_periodic_boundary():
    rings = two_rings(shift=8)
    assert jv.loop_count(jv.Reconnect(0.05)(rings)) == 2
    wide = jv.Flow(jv.cores.Chorin(), domain=jv.Periodic(8.0, images="nearest"))
    joined, expected = jv.Reconnect(0.05)(rings, wide), jv.Reconnect(0.05)(two_rings())
    assert jv.loop_count(joined) == 1
    assert joined.length.sum() == approx(float(expected.length.sum()), rel=1e-12)
    gap = live(joined, "top") - live(joined, "base")[live(joined, "next")]
    assert_close(gap, 8 * np.round(gap / 8), 1e-15)


def test_a_ring_that_touches_its_own_image_becomes_two_lines_through_the_box():
    ring = jv.segment_ring(1.98, 1.0, 128, core_radius=0.1, capacity=CAPACITY)
    box = jv.Flow(jv.cores.Chorin(), domain=jv.Periodic((4.0, 8.0, 8.0), images="nearest"))
    lines = jv.RemoveSmallLoops(100)(jv.Reconnect(0.05)(ring, box), box)
    side, labels = np.asarray(lines.top - lines.base), jv.loop_labels(lines)
    assert_close(sorted(side[labels == k].sum(axis=0).tolist() for k in (0, 1)), [[-4, 0, 0], [4, 0, 0]], 1e-14)


def test_a_straight_line_of_two_segments_through_the_box_is_no_collapsed_loop():
    line = jv.filament([[0, 0, 0], [0, 0, 2]], 1, 0.1, period=(0, 0, 4), capacity=CAPACITY)
    for operator in (jv.Reconnect(0.05), jv.RemoveCorners(1.0), jv.RemoveSmallLoops(10)):
        assert_same(operator(line, BOX), line)


@pytest.mark.medium
def test_rings_that_joined_in_a_run_do_not_part_on_later_steps():
    operators = [jv.Split(0.12), jv.Reconnect(0.1)]
    flow = jv.Flow(jv.cores.RosenheadMoore())
    result = jv.simulate(two_rings(), flow, dt=0.02, steps=20, operators=operators, observe=jv.loop_count)
    assert result.observed.tolist() == [2] + [1] * 20
    assert result.tallies["reconnections"] >= 1


@pytest.mark.medium
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_reconnection_has_no_scale_of_its_own_in_float32(scale):
    small = jax.tree.map(lambda x: x.astype("float32") if eqx.is_inexact_array(x) else x, two_rings(scale=scale))
    joined, expected = jv.Reconnect(0.2 * scale)(small), jv.Reconnect(0.2)(two_rings())
    assert jv.loop_count(joined) == 1
    assert joined.length.sum() / scale == approx(float(expected.length.sum()), rel=1e-5)


@pytest.mark.medium
def test_the_gradient_follows_the_geometry_through_a_reconnection():
    rings = two_rings(33, gap=0.02)

    @jax.jit
    def length(nodes):
        state = rings.replace(base=nodes, top=rings.masked(nodes[rings.next]))
        return jv.RemoveCorners(2.0)(jv.Reconnect(0.2)(state)).length.sum()

    nodes = rings.base + 1e-3 * rings.masked(jax.random.normal(jax.random.key(0), rings.base.shape))
    direction = jax.random.normal(jax.random.key(1), nodes.shape)
    slope = jnp.vdot(jax.grad(length)(nodes), direction)
    assert slope == approx(central_difference(length, nodes, direction, 1e-7), rel=1e-6)


@pytest.mark.medium
@pytest.mark.parametrize("seed", range(8))
def test_loops_stay_exactly_closed_under_any_sequence_of_operators(seed):
    random = np.random.default_rng(seed)
    walks = [
        random.random(3) + 0.12 * random.normal(size=(random.integers(3, 15), 3)).cumsum(axis=0) for _ in range(10)
    ]
    state = jv.join(*(jv.filament(walk, random.choice([1, 1, -1, 2]), 0.1) for walk in walks), capacity=CAPACITY)
    choices = [
        (jv.Split, 0.08, 0.3),
        (jv.Reconnect, 0.01, 0.1),
        (jv.RemoveCorners, 0, 1),
        (jv.RemoveSmallLoops, 0, 0.3),
    ]
    changes = 0
    for k in random.integers(4, size=30):
        kind, low, high = choices[k]
        before, state = state, kind(random.uniform(low, high))(state)
        assert_closed(state)
        labels = np.asarray(jv.loop_labels(state))[: int(state.count)]
        assert (labels[live(state, "next")] == labels).all()
        assert (live(state, "circulation")[live(state, "next")] == live(state, "circulation")).all()
        assert (np.bincount(labels) >= 3).all()
        assert state.length.sum() <= before.length.sum() * (1 + 1e-12)
        changes += kind is jv.Reconnect and not np.array_equal(before.next, state.next)
        shaken = state.base + 0.02 * state.masked(random.normal(size=state.base.shape))
        state = state.replace(base=shaken, top=state.masked(shaken[state.next]))
    assert changes >= 2
    assert state.count > 0
