"""Flows on a lattice: laying the vortons out, remeshing through a grid, diffusion, and the projection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, cloud, flow_with, live

import jaxvortex as jv
from jaxvortex.operators.remesh.operator import FEW

BOX = flow_with("Gaussian", domain=jv.Periodic(2 * np.pi, images="nearest"))


def centres(shape, spacing):
    return spacing * (np.indices(shape).reshape(3, -1).T + 0.5)


def test_a_function_and_an_array_give_a_vorton_of_the_cells_vorticity_at_each_centre():
    points = centres((2, 3, 4), 0.5) + np.array([-1, 0, 2])
    field = points[:, ::-1] ** 2
    for vorticity, shape in ((lambda point: point[::-1] ** 2, (2, 3, 4)), (field.reshape(2, 3, 4, 3), None)):
        state = jv.lattice_vortons(vorticity, 0.5, shape, low=(-1, 0, 2), capacity=30)
        assert (state.count, state.capacity) == (24, 30)
        assert_close(live(state, "position"), points, 1e-15)
        assert_close(live(state, "strength"), field / 8, 1e-15)
        np.testing.assert_array_equal(live(state, "core_radius"), 0.5)
    strong, size = jv.lattice_vortons(field.reshape(2, 3, 4, 3), 0.5, threshold=0.6), np.linalg.norm(field, axis=1)
    assert_close(strong.strength, field[size > 0.6 * size.max()] / 8, 1e-15)


@pytest.mark.medium
@pytest.mark.parametrize("domain", [jv.FreeSpace(), jv.Wall(), jv.Periodic(1.0, images="nearest")])
def test_a_large_buffer_remeshes_and_diffuses_as_a_small_one_does_whether_or_not_its_box_fits(domain):
    position, strength, radius = cloud(12)
    remesh, flow = jv.Remesh(0.125, viscosity=0.01), flow_with("Gaussian", domain=domain)
    for apart in (0, 50):
        rows = position + apart * (np.arange(12) % 2)[:, None], strength, radius
        small, large = (remesh(jv.Vortons(*rows, capacity=capacity), flow, dt=0.3) for capacity in (800, FEW))
        for name in ("position", "strength", "core_radius"):
            assert_close(live(large, name), live(small, name), 1e-12)


def test_diffusion_on_the_lattice_damps_a_wave_as_theory_says_to_the_fourth_order():
    def error(n):
        spacing, k = 2 * np.pi / n, np.array([1, 2, 1])
        wave = np.sin(centres((n,) * 3, spacing) @ k + 1)[:, None] * np.array([1, 0, -1])
        state = jv.lattice_vortons(wave.reshape(n, n, n, 3), spacing, capacity=FEW)
        new = jv.Remesh(spacing, threshold=0, viscosity=0.01)(state, BOX, dt=0.1)
        factor = (live(new, "strength") * wave).sum() / (wave**2).sum() / spacing**3
        return abs(np.log(factor) / (-0.01 * 0.1 * (k @ k)) - 1)

    # The stencil's error is (kh)⁴/90 along each axis.
    assert error(16) == pytest.approx((2 + 2**6) / 6 * (2 * np.pi / 16) ** 4 / 90, rel=0.1)
    assert error(8) / error(16) == pytest.approx(16, rel=0.2)


def test_diffusion_in_free_space_keeps_the_strength_and_widens_a_blob_by_two_nu_t():
    points = centres((12,) * 3, 1.0) - 6
    blob = np.exp(-(points**2).sum(axis=1) / 2)[:, None] * np.array([1, 2, 3])
    state = jv.lattice_vortons(blob.reshape(12, 12, 12, 3), 1.0, low=(-6, -6, -6), capacity=FEW)
    new = jv.Remesh(1.0, threshold=0, viscosity=0.5)(state, flow_with("Gaussian"), dt=0.4)
    before, after = ((s.strength[:, :1] * s.position**2).sum(axis=0) / s.strength[:, 0].sum() for s in (state, new))
    assert_close(new.strength.sum(axis=0), blob.sum(axis=0), 1e-13)
    assert_close(after - before, np.full(3, 2 * 0.5 * 0.4), 1e-6)


def test_a_field_that_starts_at_zero_keeps_its_gradient_through_the_threshold():
    def total(amplitude):
        return jv.lattice_vortons(amplitude * jnp.ones((2, 3, 4, 3)), 0.5, threshold=0.6).strength.sum()

    assert jax.grad(total)(0.0) == 2 * 3 * 4 * 3 * 0.5**3


@pytest.mark.parametrize("offset", [0.0, -0.5, (0.3, 0.5, -7.5 + 1e-12)])
def test_in_a_box_the_projection_takes_out_a_gradient_of_any_length_and_leaves_a_curl(offset):
    shape, spacing = (12, 6, 9), np.pi / 7
    points, box = centres(shape, spacing) + spacing * np.array(offset), spacing * np.array(shape)
    long, short = 2 * np.pi / box * np.array([[1, 1, 0], [5, -2, 4]])
    curl = sum(np.outer(np.sin(points @ k), np.cross(k, [1, 2, 3])) for k in (long, short)) + 0.7
    gradient = sum(np.outer(np.cos(points @ k), k) for k in (long, short))
    order = np.random.default_rng(0).permutation(len(points))
    state = jv.Vortons((points - box)[order], (gradient + curl)[order], spacing, capacity=700)
    found = jv.RemoveDivergence(spacing, shape)(state, flow_with("Gaussian", domain=jv.Periodic(box, images="nearest")))
    assert_close(live(found, "strength"), curl[order], 1e-13)


def test_vortons_that_have_left_the_lattice_are_projected_to_the_second_order_at_least():
    """A shear carries them up to two spacings, and keeps their volumes. The field has no divergence."""

    def change(n):
        spacing = 2 * np.pi / n
        x, y, z = centres((n,) * 3, spacing).T
        x = x + 0.5 * np.sin(y)
        field = np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), np.sin(x + y)], axis=1)
        found = jv.RemoveDivergence(spacing, n)(jv.Vortons(np.stack([x, y, z], axis=1), field, spacing), BOX)
        return np.linalg.norm(found.strength - field) / np.linalg.norm(field)

    assert change(24) < min(0.01, change(12) / 4)


@pytest.mark.medium
def test_every_inverse_transform_is_given_the_spectrum_of_a_real_field(monkeypatch):
    """Otherwise its result is not defined, and a GPU's differs from a CPU's."""
    errors, inverse = [], jnp.fft.irfftn

    def checked(modes, shape, axes):
        field = inverse(modes, shape, axes)
        error = jnp.abs(jnp.fft.rfftn(field, axes=axes) - modes).max() / jnp.abs(modes).max()
        jax.debug.callback(errors.append, error)
        return field

    monkeypatch.setattr(jnp.fft, "irfftn", checked)
    state = jv.lattice_vortons(np.random.default_rng(0).normal(size=(4, 6, 4, 3)), 0.5, capacity=97)
    box = jv.Periodic((2, 3, 2), images="all")
    flow = flow_with("Gaussian", domain=box, summation=jv.ParticleMesh(0.1))
    jv.velocity(jv.RemoveDivergence(0.5, (4, 6, 4))(state, flow), flow, [[0, 0, 0]])
    jax.effects_barrier()
    assert len(errors) == 2
    assert max(errors) < 1e-14


def test_in_free_space_it_takes_out_a_gradient_as_the_core_sees_it():
    points = centres((14,) * 3, 1.0) - 7

    def of_blob(variance):
        return points * np.exp(-(points**2).sum(axis=1, keepdims=True) / (2 * variance)) / variance**2.5

    curl = np.cross(of_blob(2), [1, 0, 2])
    found = jv.RemoveDivergence(1.0)(jv.Vortons(points, of_blob(2) + curl, 1.0), flow_with("Gaussian"))
    assert_close(found.strength, curl + of_blob(2) - of_blob(2 + 1), 1e-3)


@pytest.mark.medium
def test_a_step_too_long_for_diffusion_that_could_not_be_foreseen_gives_nan():
    state, remesh = jv.Vortons(*cloud(12), capacity=800), jv.Remesh(0.125, viscosity=0.01)
    outcome = remesh.apply(state, jv.Step(flow_with("Gaussian"), 1, 0.0, jnp.array(2.0), None))
    assert np.isnan(live(outcome.state, "strength")).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.lattice_vortons(jnp.sin, 0.1), "as in shape=32"),
        (lambda: jv.lattice_vortons(jnp.sin, 0.1, (4, 4)), "one int, or three"),
        (lambda: jv.lattice_vortons(jnp.sin, 0.1, 5000), "shape is .* GB"),
        (lambda: jv.lattice_vortons(jnp.sum, 0.1, 4), "must return three numbers"),
        (lambda: jv.lattice_vortons(np.ones((3, 4, 4, 4)), 0.1), r"array of \(nx, ny, nz, 3\)"),
        (lambda: jv.Remesh(0.1, viscosity=1)(jv.Vortons(*cloud(3)), dt=0.1), "less than 0.00667"),
        (lambda: jv.Remesh(0.1, viscosity=1)(jv.Vortons(*cloud(3))), "dt"),
        (lambda: jv.RemoveDivergence(1.0)(jv.Vortons(*cloud(3)), flow_with("Gaussian")), "at least 0.7"),
        (lambda: jv.RemoveDivergence(np.pi / 4)(jv.Vortons(*cloud(3)), BOX), r"which is \(8, 8, 8\)"),
        (lambda: jv.RemoveDivergence(1 / 4096, 4096), r"shape is \(4096, 4096, 4096\).* GB. Give a larger spacing"),
        (lambda: jv.RemoveDivergence(1.0, 8)(jv.Vortons(*cloud(3))), "Leave it out"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def diffusing_blob(dt):
    """A blob of unit variance after a time of 1.5, with unit spacing and viscosity."""
    blob = np.exp(-((centres((8,) * 3, 1.0) - 4) ** 2).sum(axis=1) / 2)[:, None] * np.array([0, 0, 1])
    state = jv.lattice_vortons(blob.reshape(8, 8, 8, 3), 1.0, low=(-4, -4, -4), capacity=2 * FEW)
    remesh, flow = jv.Remesh(1.0, threshold=1e-3, viscosity=1.0), flow_with("Gaussian")
    for _ in range(round(1.5 / dt)):
        state = remesh(state, flow, dt=dt)
    return state


@pytest.mark.medium
def test_a_blob_spreads_through_the_threshold_as_the_heat_equation_says_at_long_and_short_steps():
    def error(state):
        weight = live(state, "strength")[:, 2]
        return abs(weight @ live(state, "position")[:, 0] ** 2 / weight.sum() - 1 - 2 * 1.5) / (2 * 1.5)

    long, short = diffusing_blob(0.5), diffusing_blob(0.02)
    assert max(error(short), error(long)) < 0.02
    assert live(short, "strength").max() == pytest.approx(4**-1.5 * np.exp(-3 * 0.5**2 / (2 * 4)), rel=0.02)
    assert_close(short.strength.sum(axis=0), long.strength.sum(axis=0), 1e-12)


@pytest.mark.medium
@pytest.mark.parametrize("capacity", [FEW - 1, 2 * FEW])
def test_a_short_step_spares_weak_vortons_without_more_nodes_and_an_ordinary_step_drops_them(capacity):
    state, flow = diffusing_blob(0.5).resize(capacity), flow_with("Gaussian")
    state = state.select(state.strength[:, 2] > 5e-3 * state.strength.max())  # All of them lie beside strong ones.
    state = state.replace(strength=state.strength * np.random.default_rng(0).uniform(0.8, 1, (capacity, 1)))

    def remeshed(shift, viscosity):
        moved = state.replace(position=np.asarray(state.position) + np.array([shift, 0, 0]))
        new = jv.Remesh(1.0, threshold=1e-2, viscosity=viscosity)(moved, flow, dt=1e-12)
        assert_close(jv.impulse(new) - jv.impulse(moved) + 1, np.ones(3), 1e-10)
        return new

    spared, dropped = remeshed(1e-9, 1.0), remeshed(1e-9, 0.0)
    assert spared.count == dropped.count
    before = dict(zip(map(tuple, live(state, "position")), live(state, "strength")[:, 2], strict=True))
    expected = [before.get(tuple(node), 0) for node in live(spared, "position")]
    weak = np.abs(expected) < 1e-2 * max(expected)
    assert_close(live(spared, "strength")[weak, 2], np.array(expected)[weak], 1e-6)
    assert_close(remeshed(0.2, 1.0).strength, remeshed(0.2, 0.0).strength, 1e-10)
