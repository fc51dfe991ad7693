"""Moving filaments by their nodes, and refusing those that are torn."""

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, assert_links_hold, flow_with

import jaxvortex as jv

RING, FLOW = jv.segment_ring(1.0, 1.0, 12, core_radius=0.4), flow_with("RosenheadMoore")
TURN = 2 * np.pi * np.arange(12) / 12
# Its period is shorter than its segments.
HELIX = jv.filament(np.c_[np.cos(TURN), np.sin(TURN), 0.3 * np.arange(12) / 12], 1.0, 0.05, period=(0, 0, 0.3))
POINTS, NOISE = np.random.default_rng(0).normal(size=(5, 3)), 0.02 * np.random.default_rng(1).normal(size=(12, 3))
TORN = RING.replace(base=RING.base + NOISE)
WITH_A_FLOW = jv.rates, jv.energy, jv.helicity, jv.enstrophy, jv.ring_speed, jv.closest_approach, jv.impulse, jv.length
WITHOUT = jv.impulse, jv.length, jv.centroid, jv.ring_radius, jv.curvature, jv.writhe, jv.vorticity_norms


def test_the_nodes_are_the_bases_and_then_the_loose_ends():
    arc = jv.filament(POINTS, 1.0, 0.1, closed=False)
    np.testing.assert_array_equal(arc.nodes, POINTS)
    np.testing.assert_array_equal(RING.nodes, RING.base)
    both = jv.join(arc, RING, capacity=20)
    moved = jax.jit(lambda nodes: both.with_nodes(nodes))(2 * both.nodes)
    assert both.nodes.shape == (21, 3)
    assert_links_hold(moved)
    np.testing.assert_array_equal(moved.top, 2 * both.top)


def test_a_line_keeps_its_period_in_a_batch():
    moved = jax.vmap(lambda size: HELIX.with_nodes(HELIX.nodes + size * NOISE))(jnp.arange(2.0)).frame(1)
    expected = jv.filament(HELIX.base + NOISE, 1.0, 0.05, period=(0, 0, 0.3))
    assert_close(moved.top, expected.top, 1e-15)
    assert_close(jv.length(moved), jv.length(expected), 1e-15)


def test_wrong_nodes_and_loose_ends_that_cannot_be_counted_are_refused():
    arc = jv.filament(POINTS, 1.0, 0.1, closed=False)
    with pytest.raises(ValueError, match="4 rows, but there are 4 slots and 1 loose ends"):
        arc.with_nodes(arc.base)
    with pytest.raises(ValueError, match="Transpose"):
        arc.with_nodes(POINTS.T)
    doubled = jax.jit(lambda state: state.with_nodes(2 * state.nodes))
    np.testing.assert_array_equal(doubled(RING).top, 2 * RING.top)
    with pytest.raises(Exception, match="loose ends cannot be counted"):
        jax.block_until_ready(doubled(arc))


@pytest.mark.parametrize(
    "state",
    [TORN, RING.replace(base=RING.base + 5), RING.replace(base=RING.base.at[3, 2].add(2.0))],
    ids=["shaken", "shifted", "one node"],
)
def test_the_rates_and_the_measurements_refuse_a_torn_state(state):
    further = (lambda s: jv.velocity(s, FLOW, POINTS), lambda s: jv.pressure(s, FLOW, POINTS), jv.interaction_energy)
    for measure in (*WITHOUT, *further, *(lambda s, f=f: f(s, FLOW) for f in WITH_A_FLOW)):
        with pytest.raises(ValueError, match=r"from its top.*with_nodes"):
            measure(state)


@pytest.mark.parametrize("state", [TORN, HELIX], ids=["torn", "a line in free space"])
def test_a_transformation_raises_the_same_error(state):
    def speed(circulation, state):
        return jv.rates(state.replace(circulation=circulation * state.circulation), FLOW).base[0, 2]

    pair = jax.tree.map(lambda *rows: jnp.stack(rows), RING, state)
    for call in (
        lambda: jax.jit(speed)(1.0, state),
        lambda: jax.vmap(speed, (None, 0))(1.0, pair),
        lambda: eqx.filter_grad(lambda state: speed(1.0, state))(state),
        lambda: jax.jit(jv.impulse)(state, FLOW),
        lambda: jax.jit(jax.grad(lambda x: jv.impulse(state.replace(base=x), FLOW)[2]))(state.base),
    ):
        with pytest.raises(Exception, match="from its top"):
            jax.block_until_ready(call())


@pytest.mark.medium
@pytest.mark.parametrize("measure", [lambda s: jv.rates(s, FLOW).top, jv.ring_radius], ids=["rates", "ring_radius"])
def test_a_tangent_of_the_bases_alone_does_not_tear(measure):
    def of(make):
        return lambda nodes: (measure(make(nodes)) ** 2).sum()

    nodes, whole = RING.base + NOISE, of(lambda x: jv.filament(x, 1.0, 0.4))
    bases_alone = of(lambda x: RING.with_nodes(nodes).replace(base=x))
    expected = (whole(nodes + 1e-4 * NOISE[::-1]) - whole(nodes - 1e-4 * NOISE[::-1])) / 2e-4
    assert_close(jax.jvp(bases_alone, (nodes,), (NOISE[::-1],))[1], expected, 1e-6)
    assert_close((jax.jit(jax.grad(bases_alone))(nodes) * NOISE[::-1]).sum(), expected, 1e-6)


def test_an_exported_measurement_cannot_call_the_host_and_gives_nan_instead():
    exported = jax.export.export(jax.jit(lambda base: jv.length(RING.replace(base=base))))(RING.base)
    assert "custom_call" not in exported.mlir_module()
    assert_close(exported.call(RING.base), 24 * np.sin(np.pi / 12), 1e-14)
    assert np.isnan(exported.call(TORN.base))


@pytest.mark.medium
def test_a_traced_run_of_a_torn_state_fails_by_name_without_calling_the_host():
    options = {"dt": 0.01, "steps": 1, "integrator": jv.Euler(), "throw": False}
    run = jax.jit(lambda state: jv.simulate(state, FLOW, observe=jv.ring_radius, **options))
    assert run(RING).ok
    for state in (TORN, HELIX):
        with pytest.raises(jv.SimulationError, match="does not start at its top"):
            run(state).check()
    own = jax.jit(lambda state: jv.simulate(state, FLOW, observe=lambda s: jv.energy(s, FLOW), **options))
    for program in (run, own):
        assert "callback" not in program.trace(RING).lower(lowering_platforms=("tpu",)).as_text()
