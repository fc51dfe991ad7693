import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from geometries import GEOMETRIES, on_a_sphere, opposed_rings
from reference import CORES, flow_with

import jaxvortex as jv

N = 4000


def vortons(name, n=N, **options):
    return jv.Vortons(*GEOMETRIES[name](n, np.random.default_rng(0)), **options)


def error(found, expected):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def errors(measure, state, core="WinckelmansLeonard", tolerance=1e-3, **options):
    """Of each array that the measure gives, against the direct sum."""
    both = (measure(state, flow_with(core, summation=s, **options)) for s in (jv.Tree(tolerance), jv.Direct()))
    return np.array(jax.tree.leaves(jax.tree.map(error, *both)))


def own_velocity(state, flow):
    return jv.velocity(state, flow, state.position)


def motion(state, flow):
    rates = jv.rates(state, flow)
    return rates.position, rates.strength


FINER = (1e-4, 8000), (1e-5, 11000), (1e-6, 16000)


@pytest.mark.parametrize(
    ("tolerance", "n"), [(1e-3, N), *(pytest.param(*case, marks=pytest.mark.medium) for case in FINER)]
)
def test_velocity_is_within_the_tolerance_for_every_geometry(tolerance, n):
    found = {name: errors(own_velocity, vortons(name, n), tolerance=tolerance)[0] for name in GEOMETRIES}
    assert max(found.values()) < tolerance, found
    assert min(found[name] for name in ("thin_rings", "sheet", "line")) > 1e-12  # So there was a far field.


@pytest.mark.medium
@pytest.mark.parametrize("core", CORES)
def test_every_core_is_within_the_tolerance_even_when_large_and_unequal(core):
    for name in GEOMETRIES:
        assert errors(own_velocity, vortons(name), core) < 1e-3, name


@pytest.mark.medium
def test_a_core_of_ones_own_with_a_kink_is_interpolated_only_beyond_it():
    class Wide(jv.cores.Core):
        def velocity_factor(self, distance_squared, radius):
            return jv.rsqrt_or_zero(jnp.maximum(distance_squared, (20 * radius) ** 2)) ** 3

    state = vortons("line")
    assert (
        1e-12 < error(*(own_velocity(state, jv.Flow(Wide(), summation=s)) for s in (jv.Tree(1e-3), jv.Direct()))) < 1e-3
    )


@pytest.mark.medium
def test_stretching_energy_and_the_velocity_gradient_are_within_the_tolerance():
    def measure(state, flow):
        return motion(state, flow), jv.energy(state, flow), jv.velocity_gradient(state, flow, state.position)

    for name in GEOMETRIES:
        state = vortons(name, capacity=N + 90)
        twisted = state.replace(strength=state.strength + 0.3 * state.masked(jnp.sin(state.position[:, ::-1] + 1)))
        assert (errors(measure, twisted, stretching="mixed") < [1e-3, 1e-2, 1e-3, 1e-2]).all(), name


@pytest.mark.parametrize("stretching", ["classical", "transposed"])
def test_each_form_of_stretching_is_applied_to_the_interpolated_gradient(stretching):
    assert errors(motion, vortons("cloud", 50), stretching=stretching).max() < 1e-13


@pytest.mark.medium
def test_segments_with_free_ends_beside_a_wall_and_probes_on_both_sides_of_it():
    position, strength, radius = GEOMETRIES["large_unequal_cores"](N // 2, np.random.default_rng(0))
    loose = jv.Segments(position + 0.1, position + 0.1 + 0.01 * strength, 1.0, radius / 4)
    state = jv.join(loose, jv.segment_ring(2.0, 1.0, 500, core_radius=0.05, center=(4, 0, 1)), capacity=N)
    points = jv.sample_points((-4, -2, -2), (12, 3, 2), 12)
    found = errors(lambda s, f: (jv.rates(s, f), jv.velocity(s, f, points)), state, "Chorin", domain=jv.Wall())
    assert (found > 1e-12).all()
    assert (found < 1e-3).all()


@pytest.mark.medium
def test_a_periodic_box_with_a_cut_off_or_without():
    state, box = vortons("thin_rings"), jv.Periodic((1.5, 2.5, 3.0), images="nearest")
    for cutoff in (0.7, np.inf):
        flows = (jv.Flow(jv.cores.Chorin(cutoff), domain=box, summation=s) for s in (jv.Tree(1e-3), jv.Direct()))
        assert 1e-12 < error(*(own_velocity(state, flow) for flow in flows)) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize(("tolerance", "n"), [(1e-3, N), pytest.param(1e-6, 12000, marks=pytest.mark.slow)])
def test_derivatives_in_both_modes_are_within_ten_times_the_tolerance(tolerance, n):
    weights = np.random.default_rng(1).normal(size=(n, 3)) + 1

    @eqx.filter_jit
    def derivatives(state, flow):
        def speed(position, strength, radius, points):
            return jv.velocity(jv.Vortons(position, strength, radius), flow, points)

        arguments = state.position, state.strength, state.core_radius, state.position
        tangents = weights, weights[::-1], weights[:, 0], np.roll(weights, 1, axis=1)
        return jax.vjp(speed, *arguments)[1](weights), jax.jvp(speed, arguments, tangents)[1]

    for name in GEOMETRIES:
        assert errors(derivatives, vortons(name, n), "RosenheadMoore", tolerance).max() < 10 * tolerance, name


@pytest.mark.medium
def test_the_derivative_by_strengths_that_are_zero_is_within_ten_times_the_tolerance():
    @eqx.filter_jit
    def slope(state, flow):
        def speed(amplitude):
            return own_velocity(state.replace(strength=amplitude * state.strength), flow)

        return jax.jvp(speed, (0.0,), (1.0,))[1]

    for name in GEOMETRIES:
        assert errors(slope, vortons(name, 8000), tolerance=2e-4)[0] < 2e-3, name


@pytest.mark.slow
def test_a_run_is_differentiated_through_the_tree():
    @eqx.filter_jit
    def gradient(state, flow):
        def drift(strength):
            result = jv.simulate(state.replace(strength=strength), flow, dt=1e-6, steps=2, integrator=jv.Euler())
            return ((result.final.position - state.position) ** 2).sum()

        return jax.grad(drift)(state.strength)

    assert 1e-12 < errors(gradient, vortons("sheet", 2000)) < 1e-2


@pytest.mark.medium
def test_an_ensemble_of_unequal_counts_equals_its_members():
    states = [vortons(name, n, capacity=N) for name, n in (("sheet", N), ("line", 1300), ("cloud", 3), ("cloud", 0))]
    flow = flow_with("WinckelmansLeonard", summation=jv.Tree(1e-3))
    together = jax.vmap(own_velocity, (0, None))(jax.tree.map(lambda *rows: jnp.stack(rows), *states), flow)
    np.testing.assert_allclose(together, [own_velocity(state, flow) for state in states], rtol=0, atol=1e-9)


@pytest.mark.medium
def test_float32_at_any_scale_on_both_lowerings(backend, without_x64):
    position, strength, radius = GEOMETRIES["sheet"](2000, np.random.default_rng(0))
    expected = own_velocity(jv.Vortons(position, strength, radius), flow_with("RosenheadMoore"))
    flow = flow_with("RosenheadMoore", summation=jv.Tree(1e-3))
    for scale in (1, 1e-6, 1e6):
        found = own_velocity(jv.Vortons(scale * position, scale**2 * strength, scale * radius), flow)
        assert found.dtype == np.float32
        assert error(found, expected) < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has no NVIDIA card:jaxvortex.FallbackWarning")
def test_the_gradient_lowers_for_accelerators():
    flow, state = flow_with("Gaussian", summation=jv.Tree(1e-3)), vortons("cloud", 200)
    traced = jax.jit(jax.grad(lambda x: jv.energy(state.replace(position=x), flow))).trace(state.position)
    for platform in ("cuda", "tpu"):
        assert "custom_call @jaxvortex" not in traced.lower(lowering_platforms=(platform,)).as_text()


CRAMPED = flow_with("WinckelmansLeonard", summation=jv.Tree(1e-3, capacity=700))


@pytest.mark.medium
def test_a_full_list_is_an_error_that_names_a_capacity_that_is_enough():
    with pytest.raises(
        jv.CapacityError, match=r"interaction list, but the capacity is 700.*Tree\(capacity=\d+\)"
    ) as full:
        jv.energy(vortons("cloud", 2048), CRAMPED)
    size = int(str(full.value).split("capacity=")[1].split(")")[0])
    assert (
        jv.energy(vortons("cloud", 2048), flow_with("WinckelmansLeonard", summation=jv.Tree(1e-3, capacity=size))) > 0
    )


@pytest.mark.medium
def test_a_run_rebuilds_the_tree_and_tells_a_full_list_from_a_blow_up():
    def run(state, flow=CRAMPED, dt=2e-4):
        return jv.simulate(state, flow, dt=dt, steps=5, throw=False)

    rings = vortons("thin_rings", 1024, capacity=2048)
    rings = rings.replace(strength=0.01 * rings.strength.at[:, 2].set(0.1 * rings.position[:, 0]))
    fast, direct = run(rings), run(rings, flow_with("WinckelmansLeonard"))
    assert fast.ok
    assert error(fast.final.position - rings.position, direct.final.position - rings.position) < 1e-3
    full = run(vortons("cloud", 2048))
    assert (full.status, full.steps) == (jv.Status.FULL, 0)
    with pytest.raises(jv.CapacityError, match="interaction list at step 1"):
        full.check()
    assert run(rings, dt=1e308).status == jv.Status.NON_FINITE


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jv.Tree(1e-9), "1e-06 or more"),
        (lambda: jv.Tree(float("nan")), "tolerance is nan"),
        (lambda: jv.Tree("tight"), "plain number"),
        (lambda: jv.Tree(capacity=0), "positive int"),
        (lambda: jv.Tree(capacity=10**12), "capacity is 1000000000000.* at most"),
        (lambda: jv.Cells(capacity=2.5), "positive int"),
        (lambda: jv.Direct(devices=4), r"jax.devices\(\)"),
        (lambda: flow_with("Gaussian", summation=jv.Cells()), "no cut-off"),
        (lambda: flow_with("Gaussian", summation=jv.Tree), "Call it"),
    ],
)
def test_mistakes_name_their_fix(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.medium
@pytest.mark.parametrize("tolerance", [1e-3, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_the_tolerance_holds_at_probes_outside_where_most_of_the_field_cancels(tolerance):
    for name in GEOMETRIES:
        state = vortons(name, capacity=N + 90)
        closed = state.replace(strength=state.masked(state.strength * jnp.cos(6 * state.position[:, :1])))
        probes = np.ptp(state.position) * (np.random.default_rng(1).random((N + 90, 3)) + np.array([1.2, 0.5, 0]))
        found = errors(
            lambda s, f, x=probes: (jv.velocity(s, f, x), jv.velocity_gradient(s, f, x)), closed, tolerance=tolerance
        )
        assert (found < [tolerance, 10 * tolerance]).all(), name


@pytest.mark.parametrize("distance", [30, 300, 3000])
def test_the_tolerance_holds_where_the_field_cancels_below_the_round_off_of_float32(distance):
    state, probes = jv.Vortons(*opposed_rings(N)), on_a_sphere(N, distance)
    assert 0 < errors(lambda s, f: jv.velocity(s, f, probes), state)[0] < 1e-3


def test_a_list_that_cannot_fit_is_refused_before_it_is_made(monkeypatch):
    state = vortons("cloud", 100_000)
    monkeypatch.setenv("JAXVORTEX_MEMORY_GB", "0.05")
    for summation in (jv.Tree(1e-3, capacity=10**9), jv.Cells(capacity=10**9)):
        with pytest.raises(ValueError, match=r"capacity is 1,000,000,000, which would take .* GB"):
            own_velocity(state, jv.Flow(jv.cores.Chorin(0.1), summation=summation))


@pytest.mark.medium
def test_targets_that_are_taken_in_parts_get_the_same_sums(monkeypatch):
    monkeypatch.setattr("jaxvortex.summation.tree.method.MOST_AT_ONCE", 1024)
    assert 1e-12 < errors(own_velocity, vortons("thin_rings", 2600, capacity=4001))[0] < 1e-3
