"""Viscous flows against theory. `pytest -rP` shows the figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, flow_with

import jaxvortex as jv

pytestmark = pytest.mark.medium
H, NU, END = 0.1, 0.01, 1.0
WIDTH = 0.12
"""Of the strengths. The vorticity's is wider by the cores."""
SCHEMES = {"core spreading": jv.CoreSpreading(NU), "exchange": jv.StrengthExchange(NU, H)}


def lattice(*counts):
    return H * (np.indices(counts).reshape(3, -1).T - (np.array(counts) - 1) / 2)


def blob():
    """So weak that it only diffuses."""
    position = lattice(19, 19, 19)
    position = position[np.linalg.norm(position, axis=1) < 0.91]
    weight = np.exp(-(position**2).sum(axis=1) / (2 * WIDTH**2))
    return jv.Vortons(position, 1e-9 * weight[:, None] / weight.sum() * [0, 0, 1], H), flow_with("Gaussian")


def tube(circulation=0.1):
    position = lattice(19, 19, 12)
    position = position[np.hypot(*position.T[:2]) < 0.91]
    weight = np.exp(-(position[:, :2] ** 2).sum(axis=1) / (2 * WIDTH**2))
    state = jv.Vortons(position, circulation * 12 * H * weight[:, None] / weight.sum() * [0, 0, 1], H)
    return state, flow_with(
        "Gaussian", domain=jv.Periodic((100, 100, 12 * H), images="nearest"), stretching="transposed"
    )


def variance(state):
    """Of the vorticity along x and y."""
    weight = state.strength[:, 2]
    return (weight * ((state.position[:, :2] ** 2).mean(axis=1) + state.core_radius**2)).sum() / weight.sum()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("shape", [blob, tube])
def test_a_gaussian_spreads_as_the_heat_equation_says(shape, scheme):
    state, flow = shape()
    result = jv.simulate(state, flow, dt=END / 4, steps=4, operators=[SCHEMES[scheme]], observe=variance)
    print(growth := (result.observed[1:] - (WIDTH**2 + H**2)) / (2 * NU * result.times[1:]))
    np.testing.assert_allclose(growth, 1, rtol=5e-3)

    if shape is blob:  # At its centre, two thirds of a blob's vorticity are free of divergence.
        k = np.linspace(0, 60, 601)
        heat, exchange = np.exp(-NU * END * k**2), (1 + 2 * NU * END / 4 / H**2 * np.expm1(-((k * H) ** 2) / 2)) ** 4
        exact, of_exchange = (
            1e-9 / (3 * np.pi**2) * np.trapezoid(k**2 * np.exp(-(WIDTH**2 + H**2) * k**2 / 2) * damping, k)
            for damping in (heat, exchange)
        )
        peak = jv.vorticity(result.final, flow, [[0, 0, 0]])[0, 2]
        print(peak / exact)
        assert peak / (of_exchange if scheme == "exchange" else exact) == approx(1, rel=1e-3)


@pytest.mark.parametrize("shape", [blob, tube])
def test_a_random_walk_spreads_so_in_the_mean(shape):
    state, flow = shape()
    state = state.select(state.strength[:, 2] > 0.02 * state.strength[:, 2].max())
    state = state.resize(int(state.count))

    def growth(key):
        result = jv.simulate(state, flow, dt=END / 4, steps=4, operators=[jv.RandomWalk(NU)], key=key, throw=False)
        return (variance(result.final) - variance(state)) / (2 * NU * END)

    members = np.asarray(jax.jit(jax.vmap(growth))(jax.random.split(jax.random.key(0), 100)))
    print(mean := members.mean(), error := members.std() / 10)
    assert error < 0.025
    assert abs(mean - 1) < 3 * error


def test_core_spreading_lowers_the_energy_at_half_of_viscosity_times_enstrophy():
    """Both factors of u² diffuse, but `energy` holds the core once."""
    ring, flow = jv.vorton_ring(1.0, 1.0, 64, core_radius=0.2), flow_with("Gaussian")
    loss = jax.grad(lambda dt: jv.energy(jv.CoreSpreading(NU)(ring, flow, dt=dt), flow))(0.0)
    assert_close(-loss, NU * jv.enstrophy(ring, flow) / 2, 1e-10)


RING_FLOW = flow_with("Gaussian", stretching="transposed")


def thin_ring(n):
    """The ring, its spacing, and its speed in theory as a function of the time since it had that thickness.

    The theory is Saffman's, with the term in νt/R² of Fukumoto & Moffatt (2000), which is 1.5% of the speed here.
    """
    spacing = 2 * np.pi / n
    thickness = 2**0.5 * spacing

    def theory(times, viscosity):
        spread = thickness**2 / 2 + viscosity * times  # νt, counted from when the core had no thickness.
        return (np.log(4 / np.sqrt(spread)) - 0.558 - 3.6716 * spread) / (4 * np.pi)

    return jv.thick_ring(np.float32(1), 1, n, thickness=thickness, layers=6), spacing, theory


def test_a_resolved_viscous_ring_slows_as_theory_says():
    """At Γ/ν = 200, while √(4νt)/R grows from 0.16 to 0.22."""
    viscosity, (ring, spacing, theory) = 0.005, thin_ring(80)
    options = {"operators": [jv.StrengthExchange(viscosity, spacing)], "observe": jv.centroid}
    result = jv.simulate(ring, RING_FLOW, dt=0.15, steps=8, **options)
    times = np.asarray(result.times)
    print(ratios := np.diff(result.observed[:, 2]) / 0.15 / theory(times[1:] - 0.075, viscosity))
    np.testing.assert_allclose(ratios, 1, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("n", [80, 112])
def test_calibration_recovers_the_viscosity_from_the_speeds_of_theory(n):
    """While √(4νt)/R grows from 0.16 to 0.22 on the coarser ring, and from 0.11 to 0.16 on the finer one.

    At Γ/ν = 10 the core turns so little that Euler's method will do. The circulation is fitted too.
    """
    viscosity, dt, steps, (unit_ring, spacing, theory) = 0.1, 0.01 * (112 / n) ** 2, 4, thin_ring(n)

    def speeds(params):
        ring = unit_ring.replace(strength=jnp.float32(params["circulation"]) * unit_ring.strength)
        options = {"operators": [jv.StrengthExchange(params["viscosity"], spacing)], "observe": jv.centroid}
        result = jv.simulate(ring, RING_FLOW, dt=dt, steps=steps, integrator=jv.Euler(), throw=False, **options)
        return jnp.diff(result.observed[:, 2]) / dt

    start = {"viscosity": np.float32(0.06), "circulation": np.float32(1)}
    data = theory(dt * np.arange(steps), viscosity).astype(np.float32)
    print(fit := jv.calibrate(speeds, start, data, noise=1e-3, max_iterations=3, progress=False))
    assert fit.converged
    assert fit.params["viscosity"] == approx(viscosity, rel=0.05)


@pytest.mark.slow
def test_colliding_rings_reconnect_with_their_strength_and_impulse():
    """`ring_collision.py` with unequal tilts, so that no symmetry keeps the total strength."""
    spacing, viscosity, flow = 2 * np.pi / 56, 1 / 400, flow_with("Gaussian", summation=jv.Tree(3e-3))
    places = [{"center": (1.35 * side, 0, 0), "normal": (-side, 0.2 * (side + 1), 3**0.5)} for side in (-1, 1)]
    rings = jv.join(*(jv.thick_ring(np.float32(1), 1, 56, thickness=0.2, **place) for place in places), capacity=49152)
    operators = [jv.StrengthExchange(viscosity, spacing), jv.Remesh(spacing, every=2, threshold=1e-3)]
    end = jv.simulate(rings, flow, dt=0.4, steps=18, operators=operators).final

    print(lost := np.linalg.norm(end.strength.sum(axis=0)) / (4 * np.pi))
    print(drift := np.linalg.norm(jv.impulse(end) - jv.impulse(rings)) / np.linalg.norm(jv.impulse(rings)))
    assert max(lost, drift) < 0.01
    # The z axis passes between the rings, so it links only the vortex lines that have reconnected.
    axis = np.outer(np.linspace(-20, 20, 401), [0, 0, 1])
    print(linked := [0.1 * jv.velocity(state, flow, axis)[:, 2].sum() for state in (rings, end)])
    assert linked[0] < 0.1
    assert linked[1] > 0.5
