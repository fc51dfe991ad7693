import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import CORES, assert_close, flow_with, live

import jaxvortex as jv
from jaxvortex.flow.motion import summed_rates

SOURCES = POSITION, STRENGTH, RADIUS = reference.cloud(21)
PROBES = reference.cloud(7, seed=5)[0]
STREAM = np.array([0.3, -0.2, 0.1])


@pytest.mark.parametrize("core", CORES)
def test_velocity_and_its_gradient_match_numpy_with_the_free_stream(backend, core):
    state, flow = jv.Vortons(*SOURCES, capacity=32), flow_with(core, freestream=STREAM)
    assert_close(jv.velocity(state, flow, PROBES), reference.velocity(core, PROBES, *SOURCES) + STREAM, 1e-13)
    assert_close(jv.velocity_gradient(state, flow, PROBES), reference.velocity_gradient(core, PROBES, *SOURCES), 1e-8)


@pytest.mark.parametrize("stretching", ["classical", "transposed", "mixed"])
def test_vortons_move_and_stretch_with_the_flow(stretching):
    state = jv.Vortons(*SOURCES, capacity=32)
    rates = jv.rates(state, flow_with("Gaussian", stretching=stretching, freestream=STREAM))
    gradient = reference.velocity_gradient("Gaussian", POSITION, *SOURCES)
    classical, transposed = np.einsum("nij,nj->ni", gradient, STRENGTH), np.einsum("nji,nj->ni", gradient, STRENGTH)
    expected = {"classical": classical, "transposed": transposed, "mixed": (classical + transposed) / 2}[stretching]
    assert_close(rates.position[:21], reference.velocity("Gaussian", POSITION, *SOURCES) + STREAM, 1e-13)
    assert_close(rates.strength[:21], expected, 1e-8)
    assert not rates.position[21:].any()
    assert not rates.strength[21:].any()


@pytest.mark.parametrize(("stretching", "sign"), [("classical", 1), ("transposed", -1), ("mixed", 0)])
def test_stretching_of_a_singular_pair(stretching, sign):
    """The case is from cvortex's tests."""
    pair = jv.Vortons([[0, 0, 0], [0, 0, 1]], [[0, 0, 1], [1, 0, 0]])
    rate = jv.rates(pair, flow_with("Singular", stretching=stretching)).strength[1]
    np.testing.assert_allclose(rate, [0, sign / (4 * np.pi), 0], atol=1e-16)


def test_both_ends_of_linked_and_free_segments_move_with_the_flow():
    loose = jv.Segments(PROBES, PROBES + 0.1, -2, 0.2)
    parts = jv.filament(POSITION[:9], 1, RADIUS[:9]), loose, jv.filament(POSITION[9:], 3, 0.1, closed=False)
    state = jv.join(*parts, capacity=40)
    base, top = live(state, "base"), live(state, "top")
    sources = (base + top) / 2, live(state, "circulation")[:, None] * (top - base), live(state, "core_radius")
    rates = jv.rates(state, flow_with("Chorin", freestream=STREAM))
    for actual, ends in ((rates.base, base), (rates.top, top)):
        assert_close(actual[:27], reference.velocity("Chorin", ends, *sources) + STREAM, 1e-13)
        assert not actual[27:].any()


def test_a_shared_node_is_evaluated_once():
    ring = jv.segment_ring(1, 1, 8, core_radius=0.1)
    # A linked top is not looked at as a target: moved away, it still gets the velocity of the next base.
    rates = summed_rates(ring.replace(top=ring.top + 0.1), flow_with("Chorin")).value
    np.testing.assert_array_equal(rates.top, np.roll(rates.base, -1, axis=0))


def everything(state, flow):
    probes = state.coordinates.points[0][:4]
    fields = jv.velocity(state, flow, probes), jv.velocity_gradient(state, flow, probes), jv.rates(state, flow)
    return fields, jv.energy(state, flow), jv.ring_speed(state, flow), jv.centroid(state), jv.impulse(state)


@eqx.filter_jit
def values_and_gradients(state, flow):
    def total(arguments):
        values = everything(*arguments)
        return sum(leaf.sum() for leaf in jax.tree.leaves(values)), values

    return eqx.filter_grad(total, has_aux=True)((state, flow))[::-1]


@pytest.mark.medium
@pytest.mark.parametrize("core", CORES)
def test_coincident_weak_and_coreless_vortons_give_no_nan(core):
    position = [[0, 0, 0], [0, 0, 0], [1, 0, 0], [0, 1, 0]]
    state = jv.Vortons(position, [[0, 0, 1], [0, 1, 0], [0, 0, 0], [1, 0, 0]], [0.1, 0, 0.1, 0], capacity=6)
    for case in (state, state.replace(strength=0 * state.strength), jv.Vortons([], [], capacity=6)):
        assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(values_and_gradients(case, flow_with(core))))


@pytest.mark.medium
def test_degenerate_segments_give_no_nan_and_padding_has_no_influence():
    points = np.array([[0, 0, 0], [0, 0, 0], [1, 0, 0], [0.5, 0, 0], [0, 1, 0]], float)
    state = jv.Segments(points, np.roll(points, -1, axis=0), [1, 1, 1, 0, 1], 0.1, capacity=8)
    state, flow = state.replace(next=[1, 2, 3, 4, 0, -1, -1, -1]), flow_with("Chorin", freestream=STREAM)
    littered = jax.tree.map(lambda x: x.at[5:].set(3) if x.ndim else x, state)
    clean, dirty = (jax.tree.leaves(values_and_gradients(case, flow)) for case in (state, littered))
    for a, b in zip(dirty, clean, strict=True):
        assert_close(a, b, 0)


@pytest.mark.medium
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-4)])
@pytest.mark.parametrize("core", ["Singular", "Chorin", "Gaussian"])
def test_a_problem_in_other_units_gives_the_scaled_answer(core, dtype, tolerance):
    @jax.jit
    def scaled_answers(length):
        def measure(position, strength, radius):
            # Speeds stay of order one, so circulation scales as a length.
            state = jv.Vortons(position * length, strength * length**2, radius * length)
            flow = jv.Flow(jv.cores.Chorin(0.8 * length)) if core == "Chorin" else flow_with(core)
            rates = jv.rates(state, flow)
            values = (
                rates.position,
                rates.strength / length,
                jv.energy(state, flow) / length**3,
                jv.centroid(state) / length,
            )
            return sum(value.sum() for value in values), values

        return jax.grad(measure, argnums=(0, 1, 2), has_aux=True)(*(array.astype(dtype) for array in SOURCES))

    expected = jax.tree.leaves(scaled_answers(dtype(1)))
    for length in (1e-6, 1e6):
        for a, b in zip(jax.tree.leaves(scaled_answers(dtype(length))), expected, strict=True):
            assert_close(a, b, tolerance)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jv.Flow(jv.cores.Gaussian), "core is the class Gaussian, not an instance"),
        (lambda: jv.Flow("gaussian"), r"core is of type str. Give something like jv.cores"),
        (lambda: flow_with("Gaussian", stretching="transpose"), "stretching is 'transpose'. Choose one of"),
        (lambda: flow_with("Gaussian", freestream=1.0), "freestream has shape .* Give three numbers"),
        (lambda: flow_with("Gaussian", domain="free"), "domain is of type str"),
        (lambda: jv.cores.Chorin(cutoff=0), "cutoff is 0. Give a positive number"),
        (lambda: jv.velocity(jv.Vortons(*SOURCES), jv.cores.Gaussian(), PROBES), "flow is of type Gaussian"),
        (lambda: jv.velocity(jv.Vortons(*SOURCES), flow_with("Chorin"), np.ones((3, 2))), "points .* Transpose it"),
        (
            lambda: jv.rates(jv.Vortons(*SOURCES), jax.tree.map(lambda x: x[None], flow_with("Chorin"))),
            "stack of flows",
        ),
        (lambda: jv.rates(POSITION, flow_with("Chorin")), "state is of type ndarray"),
    ],
)
def test_bad_input_is_named_with_its_fix(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
