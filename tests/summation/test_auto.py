import equinox as eqx
import jax
import numpy as np
import pytest
from reference import assert_close, flow_with

import jaxvortex as jv

AUTO, N = jv.Auto(1e-2), 6000


def cloud(n, radius):
    random = np.random.default_rng(0)
    return jv.Vortons(random.random((n, 3)), random.normal(size=(n, 3)), radius, capacity=N)


CASES = [(cloud(300, 0.1), jv.Direct), (cloud(N, 0.003), jv.Tree), (cloud(N, 0.08), jv.ParticleMesh)]


@pytest.mark.slow
def test_one_program_takes_the_sum_that_it_names_for_each_state():
    flow = flow_with("Gaussian", summation=AUTO)
    velocity = eqx.filter_jit(lambda state, flow: jv.velocity(state, flow, state.position)[:300])
    for state, kind in CASES:
        choice = AUTO.choice(state, flow)
        assert type(choice) is kind
        named = jv.rates(state, flow_with("Gaussian", summation=choice)).position
        assert_close(jv.rates(state, flow).position, named, 1e-9)
        assert_close(named[:300], velocity(state, flow_with("Gaussian")), 1e-2)


def test_it_goes_by_the_count_the_core_and_the_domain():
    flow, box = flow_with("Singular", summation=AUTO), jv.Periodic(1.0, images="all")
    assert [type(AUTO.choice(state, flow)) for state, _ in CASES] == [jv.Direct, jv.Tree, jv.Tree]
    assert AUTO.choice(CASES[0][0], flow_with("Gaussian", domain=box, summation=AUTO)) == jv.ParticleMesh(1e-2)
    with pytest.raises(TypeError, match="needs values"):
        jax.jit(lambda state: AUTO.choice(state, flow))(CASES[0][0])


def test_a_small_buffer_compiles_the_direct_sum_alone():
    ring = jv.vorton_ring(1.0, 1.0, 100, core_radius=0.1)
    programs = [
        jax.jit(jv.rates).lower(ring, flow_with("Gaussian", summation=s)).as_text() for s in (AUTO, jv.Direct())
    ]
    assert programs[0] == programs[1]


@pytest.mark.slow
def test_it_has_gradients_and_names_itself_when_its_list_is_full():
    def slope(summation, state):
        return jax.grad(
            lambda x: jv.energy(state.replace(position=x), flow_with("RosenheadMoore", summation=summation))
        )

    state = CASES[1][0]
    assert_close(slope(AUTO, state)(state.position), slope(jv.Direct(), state)(state.position), 1e-2)
    with pytest.raises(jv.CapacityError, match=r"jv.Auto\(capacity=\d+\)"):
        jv.energy(state, flow_with("RosenheadMoore", summation=jv.Auto(1e-2, capacity=100)))
