import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from geometries import GEOMETRIES
from reference import assert_close

import jaxvortex as jv
from jaxvortex.boundary_layers.tiles import velocity_at_tiles
from jaxvortex.summation import Kernel, Side, cells, nearby_sum
from jaxvortex.summation.blocks import sort_into_blocks

N, CUTOFF = 1500, 0.2


def vortons(name, n=N):
    """With uneven strengths, as symmetry would leave only round-off to compare."""
    position, strength, radius = GEOMETRIES[name](n, random := np.random.default_rng(0))
    return jv.Vortons(position, strength + random.normal(size=(n, 3)), radius, capacity=N + 50)


def both(measure, state, domain):
    return (
        measure(state, jv.Flow(jv.cores.Chorin(CUTOFF), domain=domain, summation=s)) for s in (jv.Cells(), jv.Direct())
    )


@pytest.mark.parametrize("domain", [jv.FreeSpace(), jv.Periodic((0.4, 0.7, 1.1)), jv.Wall()], ids=type)
def test_cells_equal_the_direct_sum(domain):
    for name in GEOMETRIES:
        jax.tree.map(lambda a, b: assert_close(a, b, 1e-13), *both(jv.rates, vortons(name), domain))
    assert not next(both(jv.rates, vortons("cloud", 0), domain)).position.any()


@pytest.mark.medium
def test_gradients_and_ensembles_equal_those_of_the_direct_sum(backend):
    points = jv.sample_points((0, 0, 0), (1, 1, 1), 7)

    @eqx.filter_jit
    def gradients(states, flow):
        return jax.vmap(eqx.filter_grad(lambda state: (jv.velocity(state, flow, points) ** 2).sum()))(states)

    states = jax.tree.map(lambda *rows: jnp.stack(rows), vortons("cloud"), vortons("large_unequal_cores", 700))
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-12), *both(gradients, states, jv.Periodic(1.0)))


@pytest.mark.medium
def test_an_accelerators_chunks_of_the_list_give_the_same_sums(as_on_a_gpu):
    assert_close(*(rates.strength for rates in both(jv.rates, vortons("cloud", 700), jv.FreeSpace())), 1e-13)


def test_pairs_exactly_at_the_cut_off_are_kept():
    grid = jv.sample_points((0, 0, 0), (2, 2, 2), 10)
    state = jv.Vortons(grid, jnp.sin(9 * grid), 0.05, capacity=N + 50)
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-13), *both(jv.rates, state, jv.FreeSpace()))


def test_blocks_hold_each_live_point_once_in_boxes_that_do_not_overlap():
    points = np.random.default_rng(0).normal(size=(1000, 3))
    blocks = jax.device_get(sort_into_blocks(points, jnp.int32(777), 16))
    np.testing.assert_array_equal(blocks.order.ravel()[blocks.place[:777]], np.arange(777))
    low, high = (corner[64 : 64 + 49] for corner in (blocks.low, blocks.high))
    np.testing.assert_array_equal(low, points[blocks.order[:49]].min(axis=1))
    np.testing.assert_array_equal(((low[:, None] < high[None]) & (high[:, None] > low[None])).all(axis=2), np.eye(49))


def test_a_full_list_is_reported_for_a_flow_and_summed_directly_for_a_search(monkeypatch):
    state = vortons("cloud")
    with pytest.raises(jv.CapacityError, match=r"jv.Cells\(capacity="):
        jv.energy(state, jv.Flow(jv.cores.Chorin(CUTOFF), summation=jv.Cells(capacity=10)))

    def is_near(first, second):
        return ((first[0] - second[0]).dot(first[0] - second[0]) < CUTOFF**2).astype(float)

    monkeypatch.setattr(cells, "list_capacity", lambda *_: (10, True))
    side, points = Side(state.position, None, state.count), np.asarray(state.position[:N])
    counts = jax.jit(lambda: nearby_sum(jv.Cells(), Kernel(is_near, jnp.array(CUTOFF)), side, side))()
    np.testing.assert_array_equal(counts[:N], (np.linalg.norm(points[:, None] - points, axis=2) < CUTOFF).sum(axis=1))


@pytest.mark.slow
def test_cells_do_not_change_reconnection():
    random = np.random.default_rng(0)
    loops = [3 * random.random(3) + random.normal(0, 0.08, (25, 3)).cumsum(axis=0) for _ in range(20)]
    state = jv.join(*(jv.filament(loop, 1.0, 0.1) for loop in loops), capacity=1024)
    binned, direct = both(jv.Reconnect(0.05), state, jv.Periodic(1.5))
    assert direct.count < state.count
    jax.tree.map(np.testing.assert_array_equal, binned, direct)


@pytest.mark.medium
@pytest.mark.parametrize("profile", ["trapezoid", "tent"])
def test_cells_do_not_change_the_velocity_of_tiles(profile):
    options = {"mesh": (12, 7), "levels": 9, "loop_strength": 0.1, "tile_capacity": 4096, "tile_profile": profile}
    layer, flow = jv.flat_plate(1, (1, 0.4), 1e-3, capacity=8, **options)
    tiles = layer.shed(flow, jax.random.key(0)).tiles
    tiles = tiles.replace(center=tiles.center + 0.05 * jax.random.uniform(jax.random.key(1), tiles.center.shape))
    binned = jv.Flow(flow.core, domain=jv.Wall(), summation=jv.Tree())
    assert_close(*(eqx.filter_jit(velocity_at_tiles)(tiles, layer.plate, f) for f in (binned, flow)), 1e-13)
