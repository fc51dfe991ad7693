import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sequential_hairpins as sequential
from reference import approx, assert_close, assert_links_hold, central_difference, live

import jaxvortex as jv
from jaxvortex.operators.hairpins.bins import BLOCK, SPARE
from jaxvortex.operators.hairpins.loops import FEW

CAPACITY = 256
REMOVE = jv.RemoveHairpins(0.5, 0.15, reference_radius=0.1)


def rows(state):
    return np.column_stack([live(state, name) for name in ("base", "top", "circulation", "core_radius")])


def sequentially(state, *parameters):
    segments = [sequential.Segment(row[:3], row[3:6], *row[6:]) for row in rows(state).astype(float)]
    segments, pairs = sequential.remove_hairpins(segments, *(parameters or (0.5, 0.15, 0.1)))
    table = np.array([[*s.base, *s.top, s.circulation, s.radius] for s in segments]).reshape(-1, 8)
    return table, pairs, max((s.generation for s in segments), default=0)


def random_table(seed, n=80):
    random = np.random.default_rng(seed)
    base = 0.6 * random.random((n, 3))
    circulation = random.choice([-1.0, 1.0], n) * (random.uniform(0.5, 2, n) if seed % 2 else 1)
    return np.column_stack([base, base + 0.08 * random.normal(size=(n, 3)), circulation, random.uniform(0.02, 0.1, n)])


def from_table(table, capacity=CAPACITY):
    table = jnp.asarray(table)
    return jv.Segments(table[:, :3], table[:, 3:6], table[:, 6], table[:, 7], capacity=capacity)


@pytest.mark.parametrize("seed", range(12))
def test_removal_equals_the_sequential_version(seed):
    state = from_table(random_table(seed))
    state = jv.Split(0.15)(state) if seed >= 6 else state  # Halves tie in radius and in distance.
    expected, pairs, generations = sequentially(state)
    assert pairs > 20
    assert generations > 2
    after = REMOVE(state)
    assert_close(rows(after), expected, 1e-11)
    assert_links_hold(after)


@pytest.mark.medium
def test_removal_is_the_same_on_a_jax_that_gets_no_hint(monkeypatch):
    monkeypatch.setattr("jaxvortex.operators.hairpins.loops.HINTED_VERSIONS", ())
    state = from_table(random_table(1), FEW + 1)  # It takes bins, and is a new shape.
    assert_close(rows(REMOVE(state)), sequentially(state)[0], 1e-11)


@pytest.mark.medium
def test_removal_equals_the_sequential_version_in_float32():
    state = from_table(random_table(1).astype(np.float32))
    after = REMOVE(state)
    assert after.dtype == np.float32
    assert_close(rows(after), sequentially(state)[0], 1e-4)


@pytest.fixture(scope="module")
def tangles():
    """Tables that fit in a cube of side 2 about the origin, each with what the sequential version makes of it."""
    tables = [random_table(seed) for seed in range(6)]
    tables[::3] = [rows(jv.Split(0.15)(from_table(table))) for table in tables[::3]]
    tables = [table - np.array([[0.3] * 6 + [0, 0]]) for table in tables]
    # Pairs that each leave three pieces. There are enough to fill a block, which then outgrows its spare places.
    pair = np.array([[0, 0, 0, 0.1, 0, 0, 3, 0.08], [0.125, 0.01, 0, 0.025, 0.01, 0, 1, 0.06]])
    corners = 0.25 * (np.argwhere(np.ones((5, 5, 5))) - 2)
    tables.append(np.concatenate([pair + np.r_[corner, corner, 0, 0] for corner in corners]))
    expected = [sequentially(from_table(table))[0] for table in tables]
    assert len(expected[-1]) - len(tables[-1]) > SPARE * (len(tables[-1]) // BLOCK + 8)
    return tables[:-1] * 4 + tables[-1:], expected[:-1] * 4 + expected[-1:]


@pytest.mark.medium
@pytest.mark.parametrize("is_periodic", [False, True])
def test_the_search_in_many_blocks_equals_the_sequential_version(tangles, is_periodic):
    """The tangles lie on a lattice, too far apart to meet. Most are cut by the periodic box's faces."""
    (tables, expected), random, box = tangles, np.random.default_rng(0), 6
    sites = 2.0 * np.argwhere(np.ones((3, 3, 3)))[: len(tables)]
    owner = random.permutation(np.repeat(np.arange(len(tables)), [len(table) for table in tables]))
    table = np.empty((len(owner), 8))
    table[np.argsort(owner, kind="stable")] = np.concatenate(tables)
    table[:, :6] += np.tile(sites[owner] + is_periodic * box * random.integers(-2, 3, (len(owner), 3)), 2)
    assert len(table) > 32 * BLOCK  # More than one group of blocks.

    flow = jv.Flow(jv.cores.Chorin(cutoff=1), domain=jv.Periodic(box), summation=jv.Cells()) if is_periodic else None
    after = rows(REMOVE(from_table(table, 4 * FEW), flow))
    site = 2 * np.round((after[:, :3] + after[:, 3:6]) / 4)
    after[:, :6] -= np.tile(site, 2)
    assert len(after) == sum(map(len, expected))
    for own_site, own_rows in zip(sites, expected, strict=True):
        assert_close(after[(site % box == own_site).all(axis=1)], own_rows, 1e-10)


def test_a_worked_example_with_rotation_partial_overlap_and_unequal_circulations():
    # The thin segment is 1 long, tilted and centred on (0.75, 0.1). It weighs 1 against 3: they meet at y = 0.025.
    state = from_table([[0, 0, 0, 1, 0, 0, 3, 0.08], [1.15, 0.1, 0.3, 0.35, 0.1, -0.3, 1, 0.06]])
    expected = [
        [0, 0.025, 0, 0.25, 0.025, 0, 3, 0.08],
        [1.25, 0.025, 0, 1, 0.025, 0, 1, 0.06],
        [0.25, 0.025, 0, 1, 0.025, 0, 2, 0.1],
    ]
    after = REMOVE(state)
    assert_close(rows(after), expected, 1e-15)
    assert_close(live(after, "stretch"), [1, 1, 0.5], 1e-15)
    assert_close(rows(jv.ConserveVolume()(after)), expected, 1e-15)


@pytest.mark.parametrize(
    "other",
    [
        pytest.param([0, 0.1, 0, 1, 0.1, 0, 1, 0.05], id="parallel"),
        pytest.param([1, 0.1, 0, 0, 0.1, 0, -1, 0.05], id="reversed twice"),
        pytest.param([1, 0.16, 0, 0, 0.16, 0, 1, 0.05], id="too far across"),
        pytest.param([1.81, 0.1, 0, 0.81, 0.1, 0, 1, 0.05], id="too far along"),
        pytest.param([1, 0.1, 0, 0, 0.1, 0, 1, 0.071], id="too fat"),
    ],
)
def test_a_pair_that_misses_one_condition_is_left_alone(other):
    state = from_table([[0, 0, 0, 1, 0, 0, 1, 0.08], other])
    np.testing.assert_array_equal(rows(REMOVE(state)), rows(state))


@pytest.mark.parametrize("seed", range(10))
def test_removal_keeps_the_total_strength_and_volume_of_an_antiparallel_pair(seed):
    random = np.random.default_rng(seed)
    e, across = np.linalg.qr(random.normal(size=(3, 2)))[0].T
    (a, b, fat, thin), start = random.uniform(0.5, 2, 4), random.normal(size=3)
    center = start + (a / 2 + random.uniform(-0.39, 0.39) * (a + b)) * e + 0.1 * across
    before = from_table(
        [[*start, *(start + a * e), fat, 0.09], [*(center + b / 2 * e), *(center - b / 2 * e), thin, 0.05]]
    )
    after = REMOVE(before)
    assert after.count == 3
    assert_close(after.as_sources()[1].sum(axis=0), (a * fat - b * thin) * e, 1e-12)
    assert (after.core_radius**2 * after.length).sum() == approx(a * 0.09**2 + b * 0.05**2, rel=1e-13)


def test_a_perfect_hairpin_vanishes_and_cuts_its_filament_open():
    points = [[-1, 0, 0], [0, 0, 0], [0, 1, 0], [0.1, 1, 0], [0.1, 0, 0], [1, 0, 0], [2, 0, 0]]
    state = jv.filament(points, 1, [0.1, 0.05, 0.1, 0.05, 0.1, 0.1], closed=False, capacity=CAPACITY)
    after = jv.RemoveHairpins(0.5, 0.15, reference_radius=0.1, min_strength=0)(state)
    np.testing.assert_array_equal(rows(after), rows(state)[[0, 2, 4, 5]])
    assert live(after, "next").tolist() == [-1, -1, 3, -1]


def test_segments_without_circulation_stay_if_no_strength_is_too_small():
    ring = jv.segment_ring(1.0, 0.0, 12, core_radius=0.05, capacity=CAPACITY)
    after = jv.RemoveHairpins(0.5, 0.15, reference_radius=0.1, min_strength=0)(ring)
    np.testing.assert_array_equal(rows(after), rows(ring))


def test_a_run_tallies_the_hairpins_and_the_length_lost():
    state = from_table(random_table(0))
    table, pairs, _ = sequentially(state)
    result = jv.simulate(state, jv.Flow(jv.cores.Chorin()), dt=1e-15, steps=1, operators=[REMOVE])
    assert result.tallies["hairpins_removed"] == pairs
    remaining = np.linalg.norm(table[:, 3:6] - table[:, :3], axis=1).sum()
    assert result.tallies["length_lost"] == approx(float(state.length.sum()) - remaining)


def test_weak_segments_are_dropped():
    state = from_table([[0, 0, 0, 1, 0, 0, 9e-4, 0.1], [0, 5, 0, 0, 5, 0, 1, 0.1], [0, 9, 0, 1, 9, 0, 2e-3, 0.1]])
    np.testing.assert_array_equal(rows(REMOVE(state)), rows(state)[2:])


def test_the_result_does_not_depend_on_capacity_or_units():
    table, units = random_table(3), np.array([1e-6] * 6 + [1, 1e-6])
    small = jv.RemoveHairpins(0.5, 0.15e-6, reference_radius=0.1e-6, min_strength=1e-9)(from_table(table * units, 700))
    assert_close(rows(small) / units, rows(REMOVE(from_table(table))), 1e-11)


def test_too_little_room_for_the_pieces_is_an_error():
    state = from_table([[0, 0, 0, 1, 0, 0, 3, 0.08], [1.25, 0.1, 0, 0.25, 0.1, 0, 1, 0.06]], capacity=2)
    with pytest.raises(jv.CapacityError, match="hairpin removal needs 3 segments, but the capacity is 2"):
        REMOVE(state)


def test_a_search_that_outgrows_its_working_space_is_an_error():
    dense = random_table(1)
    dense[:, :6] -= 0.9 * np.tile(dense[:, :3], 2)
    with pytest.raises(jv.CapacityError, match="working space needs 257 or more slots, but the capacity is 256"):
        jv.RemoveHairpins(2, 0.15, reference_radius=0.1)(from_table(dense))


@pytest.mark.medium
def test_each_member_of_a_batch_is_treated_as_if_alone():
    states = [from_table(random_table(seed, n)) for seed, n in ((0, 80), (1, 5), (3, 60))]
    batch = jax.vmap(lambda state: REMOVE(state))(jax.tree.map(lambda *x: jnp.stack(x), *states))
    for i, state in enumerate(states):
        assert_close(rows(jax.tree.map(lambda x, i=i: x[i], batch)), sequentially(state)[0], 1e-11)


@pytest.mark.medium
def test_removal_compiles_with_constant_inputs_and_a_field_that_it_does_not_use():
    """Either would leave the search's kernel with an unused parameter, on which XLA aborts."""

    class Labelled(jv.FreeSpace):
        label: jax.Array

    state, flow = from_table(random_table(0)), jv.Flow(jv.cores.Chorin(), domain=Labelled(jnp.ones(2)))
    assert_close(rows(jax.jit(lambda: REMOVE(state, flow))()), sequentially(state)[0], 1e-11)


@pytest.mark.medium
def test_first_and_second_derivatives_go_through_pieces_that_are_paired_again():
    table, direction = random_table(1), np.random.default_rng(9).normal(size=(80, 8))

    def measure(table):
        after = REMOVE(from_table(table))
        return jnp.sin(jnp.column_stack([after.base, after.top, after.circulation, after.core_radius])).sum()

    def expected(table):
        return np.sin(sequentially(from_table(table))[0]).sum()

    gradient = jax.jit(lambda table: jax.jvp(jax.grad(measure), (table,), (direction,)))
    slope, curvature = gradient(table)
    assert np.vdot(slope, direction) == approx(central_difference(expected, table, direction, 1e-8), rel=1e-6)
    assert_close(curvature, central_difference(lambda x: gradient(x)[0], table, direction, 1e-8), 1e-6)


@pytest.mark.medium
def test_reverse_mode_works_when_only_one_field_varies():
    def height(circulation):
        ends = [[0, 0, 0], [1.25, 0.1, 0]], [[1, 0, 0], [0.25, 0.1, 0]]
        return REMOVE(jv.Segments(*ends, [circulation, 1.0], [0.08, 0.06], capacity=3)).base[0, 1]

    assert jax.jit(jax.grad(height))(3.0) == approx(-0.1 / 4**2)  # They meet at y = 0.1 / (circulation + 1).


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 0.6}, "beta is 0.6.*at most 0.5"),
        ({"alpha": -1}, "alpha is -1"),
        ({"distance": np.nan}, "distance is nan"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jv.RemoveHairpins(**({"alpha": 0.1, "distance": 0.1, "reference_radius": 0.1} | options))
