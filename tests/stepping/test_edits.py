"""Outside JAX's transformations, `simulate` runs in chunks. Its results are those of one traced program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, flow_with

import jaxvortex as jv

FLOW = flow_with("RosenheadMoore")
RINGS = jv.join(*(jv.vorton_ring(1.0, 1.0, 11, core_radius=0.6, center=(0, 0, z)) for z in (0, 0.7)))


def run(**options):
    return jv.simulate(RINGS, FLOW, **{"dt": 0.01, "observe": jv.centroid} | options)


def test_other_steps_compile_nothing_and_another_observe_does_not_compile_the_step(compilations, monkeypatch):
    first = run(steps=3)
    compilations.clear()
    longer = run(steps=200, save_every=3)
    assert not compilations
    np.testing.assert_array_equal(longer.observed[1], first.observed[3])
    monkeypatch.delattr(jv.RK4, "advance")  # So the step cannot even be traced again.
    np.testing.assert_array_equal(run(steps=3, observe=jv.impulse).final.position, first.final.position)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 0},
        {"steps": 128},
        {"steps": 300, "save_every": 2, "until": 2.005},
        {"steps": 2500, "observe": None, "dt": 1e-3},
        {"steps": 90, "observe_at": np.linspace(1, 0, 70), "throw": False},
    ],
    ids=["no steps", "whole chunks", "an early end", "unobserved", "too few steps for the times"],
)
def test_chunks_give_the_rows_of_the_traced_run(options):
    found, expected = run(**options), jax.jit(lambda: run(**options))()
    assert (found.steps, found.status) == (expected.steps, expected.status)
    for name in ("times", "observed"):
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=1e-13),
            getattr(found, name),
            getattr(expected, name),
        )
    assert_close(found.final.position, expected.final.position, 1e-13)


@pytest.mark.parametrize("options", [{"steps": 700, "observe": jv.centroid}, {"steps": 2500}])
def test_many_full_chunks_of_run_give_the_rows_of_the_traced_run(options):
    found = jv.run(RINGS, FLOW, dt=1e-3, **options)
    expected = jax.jit(lambda: jv.simulate(RINGS, FLOW, dt=1e-3, **options))()
    assert_close(found.times, expected.times, 1e-14)
    assert_close(found.final.position, expected.final.position, 1e-12)
    if expected.observed is not None:
        assert_close(found.observed, expected.observed, 1e-12)


def test_large_observations_come_in_several_parts():
    seen = run(steps=70, observe=lambda state: jnp.full(50_000, jv.centroid(state)[2])).observed
    assert_close(seen[:, -1], run(steps=70).observed[:, 2], 1e-14)


def test_a_value_that_only_observe_closes_over_has_its_gradient():
    def height(scale):
        return run(steps=3, observe=lambda state: scale * jv.centroid(state)[2]).observed[-1]

    assert jax.grad(height)(2.0) == approx(height(1.0))
