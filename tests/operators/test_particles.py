"""Relaxation and remeshing."""

from collections import defaultdict
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import approx, assert_close, cloud, flow_with, live

import jaxvortex as jv

GAUSSIAN = flow_with("Gaussian")


@pytest.mark.parametrize("keep_magnitude", [False, True])
def test_relaxation_turns_strengths_towards_the_curl_of_the_velocity(keep_magnitude):
    position, strength, radius = cloud(40)
    strength[3] = 0
    d = reference.velocity_gradient("Gaussian", position, position, strength, radius, h=1e-5)
    curl = np.stack([d[:, 2, 1] - d[:, 1, 2], d[:, 0, 2] - d[:, 2, 0], d[:, 1, 0] - d[:, 0, 1]], axis=1)
    size = np.linalg.norm(strength, axis=1, keepdims=True)
    expected = 0.7 * strength + 0.3 * size * curl / np.linalg.norm(curl, axis=1, keepdims=True)
    if keep_magnitude:
        expected *= size / np.maximum(np.linalg.norm(expected, axis=1, keepdims=True), 1e-300)
    state = jv.Vortons(position, strength, radius, capacity=48)
    assert_close(live(jv.Relax(0.3, keep_magnitude=keep_magnitude)(state, GAUSSIAN), "strength"), expected, 1e-7)


def m4_prime(x):
    x = abs(x)
    return 1 - 5 * x**2 / 2 + 3 * x**3 / 2 if x < 1 else (2 - x) ** 2 * (1 - x) / 2


def remeshed(position, strength, spacing):
    nodes = defaultdict(lambda: np.zeros(3))
    for place, a in zip(position / spacing - 0.5, strength, strict=True):
        for node in product(*(range(k - 1, k + 3) for k in np.floor(place).astype(int))):
            nodes[node] += a * np.prod([m4_prime(x) for x in place - node])
    return nodes


@pytest.mark.parametrize("domain", [jv.FreeSpace(), jv.Wall(), jv.Periodic(1.0, images="nearest")])
def test_remeshing_equals_the_m4_prime_sum_over_vortons_and_their_images(domain):
    position, strength, _ = cloud(30)
    if isinstance(domain, jv.Wall):
        both = np.concatenate([position, position * [1, 1, -1]]), np.concatenate([strength, strength * [-1, -1, 1]])
        expected = {node: a for node, a in remeshed(*both, 0.125).items() if node[2] >= 0}
    else:
        position -= 0.7
        expected = defaultdict(lambda: np.zeros(3))
        for node, a in remeshed(position, strength, 0.125).items():
            expected[tuple(np.mod(node, 8)) if isinstance(domain, jv.Periodic) else node] += a
    state = jv.Remesh(0.125)(jv.Vortons(position, strength, 0.15, capacity=1200), flow_with("Gaussian", domain=domain))
    assert_close(live(state, "position"), (np.array(sorted(expected)) + 0.5) * 0.125, 1e-15)
    assert_close(live(state, "strength"), [expected[node] for node in sorted(expected)], 1e-13)
    np.testing.assert_allclose(live(state, "core_radius"), 0.15, rtol=1e-14)


@pytest.mark.parametrize(("dtype", "scale"), [(np.float64, 1), (np.float32, 1e-6), (np.float32, 1e6)])
def test_remeshing_keeps_strength_and_impulse_even_when_it_drops_half_the_vortons(dtype, scale):
    position, strength, radius = (x.astype(dtype) for x in cloud(30))
    state = jv.Vortons(scale * position, scale * strength, scale * radius, capacity=1200)
    whole, thinned = (jv.Remesh(0.125 * scale, threshold=threshold)(state) for threshold in (0, 0.5))
    assert int(thinned.count) < 0.9 * int(whole.count)
    for new in (whole, thinned):
        assert_close(new.strength.sum(axis=0), state.strength.sum(axis=0), 300 * np.finfo(dtype).eps)
        assert_close(jv.impulse(new), jv.impulse(state), 300 * np.finfo(dtype).eps)
        assert 0.05 < live(new, "core_radius").min() / scale < live(new, "core_radius").max() / scale < 0.3


@pytest.mark.parametrize(("strengths", "count"), [([], 0), ([0], 0), ([1], 64), ([1, 1, 1e-9], 80)])
def test_remeshing_copes_with_no_strength_one_vorton_and_a_line(strengths, count):
    index = np.arange(len(strengths))[:, None]
    state = jv.Vortons(index * [0, 0, 0.125], np.outer(strengths, [1.0, 2, 3]), 0.1, capacity=1200)
    new = jv.Remesh(0.125)(state)
    assert new.count == count
    assert_close(new.strength.sum(axis=0), state.strength.sum(axis=0), 1e-14)


@pytest.mark.parametrize(("others", "threshold"), [(1.0, 0.0), (0.0, 0.0), (0.0, 1e-4)])
def test_a_strength_that_starts_at_zero_keeps_its_gradient_through_remeshing(others, threshold):
    """Remeshing is linear in the strengths, so the derivative is the field of the remeshed change."""
    position, strength, _ = cloud(4)
    position[2:] += 3
    change, probe = strength * [[0], [0], [1], [1]], position[2:3] + 0.1
    state = jv.Vortons(position, others * (strength - change), 0.15, capacity=1200)
    nodes = remeshed(position[2:], change[2:], 0.125)
    sources = (np.array(list(nodes)) + 0.5) * 0.125, np.array(list(nodes.values())), 0.15

    def speed(strength):
        return jv.velocity(jv.Remesh(0.125, threshold=threshold)(state.replace(strength=strength)), GAUSSIAN, probe)

    _, slope = jax.jvp(speed, (state.strength,), (np.pad(change, ((0, 1196), (0, 0))),))
    assert_close(slope, reference.velocity("Gaussian", probe, *sources), 1e-12)


@pytest.mark.parametrize(("others", "keep_magnitude", "factor"), [(1, False, 0.7), (0, False, 1), (1, True, 1)])
def test_a_strength_that_starts_at_zero_keeps_its_gradient_through_relaxation(others, keep_magnitude, factor):
    """The term f |a| ω/|ω| is even in a. Where ω is zero too, a strength is left as it is."""
    position, strength, radius = cloud(40)
    strength[3] = 0
    state, relax = jv.Vortons(position, others * strength, radius, capacity=48), jv.Relax(keep_magnitude=keep_magnitude)
    change = np.outer(np.arange(48) == 3, [1.0, 2, 3])
    _, slope = jax.jvp(lambda a: relax(state.replace(strength=a), GAUSSIAN).strength[3], (state.strength,), (change,))
    assert_close(slope, factor * change[3], 1e-14)


@pytest.mark.parametrize(("field", "value"), [("strength", np.nan), ("position", np.nan), ("position", 1e30)])
def test_remeshing_does_not_hide_a_blow_up(field, value):
    state = jv.Vortons(*cloud(3), capacity=1200)
    new = jv.Remesh(0.125)(state.replace(**{field: getattr(state, field).at[1].set(value)}))
    assert np.isnan(live(new, "position")).any()


@pytest.mark.medium
def test_remeshing_keeps_to_its_schedule_and_run_grows_its_buffer():
    ring = jv.vorton_ring(1.0, 1.0, 8, core_radius=0.4, capacity=256)
    options = {"dt": 0.1, "steps": 3, "operators": [jv.Remesh(0.4, every=2)], "integrator": jv.Euler()}
    with pytest.raises(jv.CapacityError, match=r"remeshing needs \d+ vortons or more at step 2"):
        jv.simulate(ring, GAUSSIAN, **options)
    result = jv.run(ring, GAUSSIAN, observe=lambda state: state.count, **options)
    assert result.observed[0] == result.observed[1] < 256 < result.observed[2] == result.observed[3]


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:spacing is .* but the vortons fill space")
def test_a_batch_of_runs_has_exact_gradients_through_all_the_particle_schemes():
    position, strength, _ = cloud(4)
    state = jv.Vortons(0.3 * position, 0.02 * strength, 0.3, capacity=600)
    flow = flow_with("Gaussian", formulation="reformulated")

    def energy(viscosity):
        operators = [jv.StrengthExchange(viscosity, 0.25), jv.Relax(), jv.Remesh(0.25, every=2, threshold=0.02)]
        result = jv.simulate(state, flow, dt=0.1, steps=4, integrator=jv.Euler(), operators=operators, throw=False)
        return jv.energy(result.final, flow), result.ok

    batch = jax.jit(jax.vmap(jax.value_and_grad(energy, has_aux=True)))
    (values, ok), slopes = batch(jnp.array([0.02, 0.02 - 1e-6, 0.02 + 1e-6]))
    assert ok.all()
    assert slopes[0] == approx((values[2] - values[1]) / 2e-6, rel=1e-6)


@pytest.mark.medium
def test_the_particle_schemes_lower_for_accelerators(without_x64):
    def height(viscosity):
        ring = jv.vorton_ring(1.0, 1.0, 8, core_radius=0.4, capacity=256)
        operators = [jv.StrengthExchange(viscosity, 0.4), jv.Relax(), jv.Remesh(0.4, every=2)]
        result = jv.simulate(ring, flow_with("Gaussian"), dt=0.1, steps=2, operators=operators, throw=False)
        return jv.centroid(result.final)[2]

    program = jax.export.export(jax.jit(height), platforms=("cuda", "tpu"))(0.01).mlir_module()
    assert "callback" not in program
    assert "f64" not in program


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"fraction is 1\.5"):
        jv.Relax(1.5)
    with pytest.raises(ValueError, match="threshold is 1, which drops every vorton"):
        jv.Remesh(0.1, threshold=1)
    with pytest.raises(ValueError, match="infinite where core_radius is 0"):
        jv.Relax()(jv.vorton_ring(1, 1, 8), GAUSSIAN)
    with pytest.raises(ValueError, match=r"spacing is 1e-12, .* cells from the origin"):
        jv.Remesh(1e-12)(jv.vorton_ring(1, 1, 8))
    with pytest.raises(ValueError, match="every is 0"):
        jv.Remesh(0.1, every=0)
    with pytest.raises(ValueError, match=r"spacing is 0\.3, which does not divide .* such as 0\.25"):
        jv.Remesh(0.3)(jv.vorton_ring(1, 1, 8), flow_with("Gaussian", domain=jv.Periodic(1, images="nearest")))
