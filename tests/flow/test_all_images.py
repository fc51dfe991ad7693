import ewald
import jax
import numpy as np
import pytest
from reference import assert_close, flow_with

import jaxvortex as jv
from jaxvortex.running.settings import described, difference

BOX = np.array([1.0, 1.3, 1.7])


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def in_box(core, tolerance, size=BOX):
    return flow_with(core, domain=jv.Periodic(size, images="all"), summation=jv.ParticleMesh(tolerance))


def scattered(least, most, n=40):
    """Over several boxes, and with a net strength."""
    random = np.random.default_rng(1)
    return (3 * random.random((n, 3)) - 1) * BOX, random.normal(size=(n, 3)) + 0.3, random.uniform(least, most, n)


@pytest.mark.parametrize(("least", "most"), [(0.01, 0.05), (0.15, 0.15), (0.05, 0.25)])
def test_gaussian_vortons_have_the_velocity_stretching_and_energy_of_an_ewald_sum(least, most):
    rows = scattered(least, most)
    state, flow = jv.Vortons(*rows, capacity=300), in_box("Gaussian", 1e-6)

    def exact(points):
        return ewald.velocity("Gaussian", BOX, points, *rows)

    rates, energy = jv.rates(state, flow), jv.energy(state, flow)
    stretching = (exact(rows[0] + 1e-6 * rows[1]) - exact(rows[0] - 1e-6 * rows[1])) / 2e-6
    assert error(rates.position[:40], exact(rows[0])) < 1e-6
    assert error(rates.strength[:40], stretching) < 1e-5
    assert energy == pytest.approx(ewald.gaussian_energy(BOX, *rows), rel=1e-6)


@pytest.mark.medium
@pytest.mark.parametrize("core", ["RosenheadMoore", pytest.param("Singular", marks=pytest.mark.slow)])
def test_other_cores_have_it_too_at_probes_even_if_their_tails_reach_further_images(core):
    rows, points = scattered(0.02, 0.06), np.random.default_rng(2).random((10, 3))
    found = jv.velocity(jv.Vortons(*rows), in_box(core, 1e-3), points)
    assert error(found, ewald.velocity(core, BOX, points, *rows, shells=4)) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize(
    ("box", "is_traced"),
    [((8.0, 8, 1), False), ((8.0, 8, 1), True), pytest.param((1.0, 40, 1), False, marks=pytest.mark.slow)],
)
def test_a_flat_or_a_long_box_has_the_velocity_of_an_ewald_sum(box, is_traced):
    """The sides of a traced box are not known when the grid is planned, so its cells are far from cubic."""
    rows = scattered(0.01, 0.05, 3)

    def speed(size):
        return jv.velocity(jv.Vortons(*rows), in_box("Gaussian", 1e-4, size), rows[0])

    found = jax.jit(speed)(np.array(box)) if is_traced else speed(box)
    assert error(found, ewald.velocity("Gaussian", box, rows[0], *rows)) < 1e-4


def test_a_box_whose_grid_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="sides that differ less"):
        jv.energy(jv.Vortons(*scattered(0.01, 0.05)), in_box("Gaussian", 1e-4, (1e6, 1e6, 1)))


def test_a_tail_that_reaches_too_many_images_is_refused():
    with pytest.raises(ValueError, match="looser tolerance"):
        jv.energy(jv.Vortons(*scattered(0.2, 0.3)), in_box("RosenheadMoore", 1e-6))


@pytest.mark.parametrize(("least", "most"), [(0.1, 0.1), (0.0, 0.2)])
def test_the_spectrum_is_the_energy_of_the_exact_modes_in_each_shell(least, most):
    position, strength, radius = rows = scattered(least, most)
    width, shells = 2 * np.pi / BOX.max(), np.arange(5)
    k = 2 * np.pi / BOX * (np.indices((11,) * 3).reshape(3, -1).T - 5)
    size = np.linalg.norm(k, axis=1)
    modes = np.exp(-1j * k @ position.T - np.outer(size, radius) ** 2 / 2) @ strength
    energy = (np.abs(np.cross(k, modes)) ** 2).sum(axis=1) / np.where(size > 0, size, 1) ** 4 / (2 * BOX.prod())
    expected = [energy[np.round(size / width) == shell].sum() / width for shell in shells]
    assert_close(jv.energy_spectrum(jv.Vortons(*rows), in_box("Gaussian", 1e-4), width * shells), expected, 1e-6)


@pytest.mark.slow
def test_the_energy_falls_as_one_over_the_size_of_the_whole_arrangement():
    position, strength, _ = scattered(0.1, 0.1)

    def energy(scale):
        state = jv.Vortons(scale * position, strength, 0.2 * scale, capacity=300)
        return jv.energy(state, in_box("Gaussian", 1e-4, scale * BOX))

    value, slope = jax.jit(jax.value_and_grad(energy))(1.0)
    assert slope == pytest.approx(-float(value), rel=1e-3)


def test_a_checkpoint_knows_the_images_the_order_and_the_viscosity_but_not_the_mesh():
    state = jv.Vortons(*scattered(0.1, 0.1))

    def settings(order=2, images="all", viscosity=None, **mesh):
        summation = jv.ParticleMesh(**mesh) if images == "all" else jv.Direct()
        flow = jv.Flow(jv.cores.Gaussian(order), domain=jv.Periodic(BOX, images=images), summation=summation)
        return described(state, flow, operators=[jv.Remesh(0.1, viscosity=viscosity)])

    assert difference(settings(), settings(shape=32, capacity=99)) is None
    for name, change in {"order": {"order": 4}, "images": {"images": "nearest"}, "viscosity": {"viscosity": 1}}.items():
        assert name in difference(settings(), settings(**change))
        assert not any(name in key for key in settings(images="nearest").texts)  # As in older checkpoints.
