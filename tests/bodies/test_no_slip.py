import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with, live

import jaxvortex as jv
from jaxvortex.bodies.mask import mask, removed_velocity

SPHERE, H, DT = jv.sphere(0.5, 2), 1 / 5, 0.1
FLOW = jv.Flow(jv.cores.Gaussian(4), freestream=(1, 0, 0))
NOTHING, REGION = jv.Vortons([], [], capacity=8192), ((-1.8, -1.8, -1.8), (2.2, 1.8, 1.8))


@pytest.mark.medium
def test_the_first_kick_gives_the_vortons_the_momentum_of_the_displaced_and_the_added_mass():
    body = jv.NoSlip(jv.sphere(0.5, 2, (0, 0.4, 0)), H, 0.08)
    loads = body.loads(NOTHING, FLOW, DT, about=(0, 0, 1), integrator=jv.Euler())
    assert_close(DT * loads.force, -np.asarray(jv.impulse(body(NOTHING, FLOW, dt=DT))), 1e-12)
    assert DT * loads.force[0] == approx(1.5 * np.pi / 6, rel=0.15)
    assert_close(loads.moment, np.cross([0, 0.4, -1], loads.force), 1e-4)


@pytest.mark.parametrize("number", [0.02, 0.4])
def test_the_wall_of_a_channel_is_within_a_tenth_of_a_cell_of_its_place_however_much_diffuses_in_a_step(number):
    """The same steps on a line, in NumPy, until the flow that a force drives is Poiseuille's."""
    k, half_width = 2 * np.pi * np.fft.fftfreq(64), 20.3
    seen, place = (1 + k**2 / 2) * np.exp(-(k**2) / 2), np.arange(64) - 31.9
    share = np.asarray(jax.jit(mask)(half_width - np.abs(place), FLOW.core, jnp.array(1.0), jnp.array(number)))

    def filtered(factors):
        return np.fft.ifft(factors[:, None] * np.fft.fft(np.eye(64), axis=0), axis=0).real

    step = (np.eye(64) - filtered(np.sinc(k / np.pi)) * share @ filtered(seen)) @ filtered(np.exp(-number * k**2))
    speed = filtered(seen) @ np.linalg.solve(np.eye(64) - step, 1 - share)
    assert np.sqrt(2 * number * speed[32] + place[32] ** 2) == approx(half_width, abs=0.1)


@pytest.mark.slow
def test_a_coarse_sphere_reaches_a_steady_cost_and_nearly_the_drag_of_the_correlation():
    """Clift's, at Re = 50. The study has finer lattices."""
    body = jv.NoSlip(SPHERE, 1 / 8, 1 / 50, region=((-1.5, -1.5, -1.5), (3, 1.5, 1.5)))
    flow = jv.Flow(jv.cores.Gaussian(8), freestream=(1, 0, 0), summation=jv.ParticleMesh(4e-2))
    options = {"dt": 1 / 16, "integrator": jv.Euler()}
    start = jv.Vortons(*np.zeros((2, 0, 3), "float32"), capacity=24000)
    early = jv.run(start, flow, steps=80, operators=[body], **options).final
    late = jv.run(early, flow, steps=16, operators=[body], **options)
    assert late.final.count == approx(early.count, rel=0.03)
    assert_close(late.tallies["body_impulse"] / late.time / (np.pi / 8), [1.574, 0, 0], 0.1)


@pytest.mark.medium
def test_loads_are_those_of_the_next_step_the_fluid_inside_stops_and_nothing_passes_the_region():
    body, options = jv.NoSlip(SPHERE, H, 0.08, region=REGION), {"dt": DT, "integrator": jv.Euler()}
    state = jv.run(NOTHING, FLOW, steps=20, operators=[body], **options).final
    after = jv.run(state, FLOW, steps=1, operators=[body], **options)
    assert_close(body.loads(state, FLOW, **options).force, after.tallies["body_impulse"] / DT, 1e-12)
    assert np.abs(jv.velocity(state, FLOW, np.zeros((1, 3)))).max() < 0.1
    assert 2.2 - 2 * H < live(state, "position")[:, 0].max() < 2.2 + 2 * H


@pytest.mark.slow
def test_the_drag_has_the_gradient_in_the_shape_and_the_viscosity_of_central_differences():
    unit, flow = jv.sphere(0.5, 1), flow_with("Gaussian", freestream=(1, 0.2, 0))

    @jax.jit
    @jax.value_and_grad
    def drag(parameters):
        surface = jv.Surface(unit.vertices * parameters[None, :3], unit.faces)
        body = jv.NoSlip(surface, 1 / 3, parameters[3], threshold=0, shape=4)
        options = {"dt": DT, "steps": 2, "integrator": jv.Euler(), "operators": [body]}
        return jv.simulate(NOTHING.resize(4000), flow, **options).tallies["body_impulse"][0]

    parameters, direction = np.array([1.2, 1, 0.9, 0.1]), np.array([1, -0.5, 0.7, 0.3])
    expected = central_difference(lambda x: drag(x)[0], parameters, direction)
    assert np.asarray(drag(parameters)[1]) @ direction == approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.NoSlip(SPHERE, 1e-4, 0.01), "larger spacing"),
        (lambda: jv.NoSlip(SPHERE, 0.6, 0.01), "would pass through it"),
        (lambda: jv.NoSlip(SPHERE, H, 0), "viscosity is 0"),
        (lambda: jv.NoSlip(SPHERE, H, 0.01, region=((-1, -1, -1), (3, 1, 1))), r"at least from \[-1.7"),
        (lambda: jv.NoSlip(SPHERE, H, 0.01, shape=3), r"at least \(5, 5, 5\)"),
        (lambda: jax.jit(lambda radius: jv.NoSlip(jv.sphere(radius, 2), H, 0.01))(0.5), "as in shape=20"),
        (lambda: jv.NoSlip(SPHERE, H, 1)(NOTHING, FLOW, dt=1), "less than 0.0267"),
        (
            lambda: jv.NoSlip(SPHERE, H, 1)(NOTHING, flow_with("Gaussian", domain=jv.Body(SPHERE))),
            "Leave the domain out",
        ),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.medium
def test_the_kick_of_a_stream_that_starts_from_rest_has_the_gradient_of_any_other():
    body = jv.NoSlip(SPHERE, H, 0.08)

    def kick(speed):
        return jv.impulse(body(NOTHING, jv.Flow(FLOW.core, freestream=(speed, 0, 0)), dt=DT))[0]

    slope = jax.jit(lambda speed: jax.jvp(kick, (speed,), (1.0,)))
    assert slope(0.0)[1] == approx(slope(1.0)[0])


@pytest.mark.parametrize("shape", [(8, 8, 8), (7, 8, 7)])
def test_the_inverse_transform_is_given_a_hermitian_spectrum(shape, monkeypatch):
    """NumPy's transform ignores the part that is not, so the forward one then gives back another spectrum."""
    random, errors = np.random.default_rng(0), []

    def inverse(modes, sides, axes):
        field = np.fft.irfftn(modes, sides, axes)
        errors.append(np.abs(np.fft.rfftn(field, axes=axes) - modes).max())
        return jnp.asarray(field)

    monkeypatch.setattr(jnp.fft, "irfftn", inverse)
    with jax.disable_jit():
        removed_velocity(jnp.asarray(random.random(shape)), jnp.asarray(random.normal(size=(*shape, 3))))
    assert max(errors) < 1e-12


@pytest.mark.slow
def test_a_body_feels_the_lattice_of_a_wing_as_it_does_the_same_velocity_given_as_a_background():
    wing = jv.Wing([(0, 0, 1.5), (0, 2, 1.5)], 1.0, 0.1, panels=(1, 2), mirror=True)
    flight = jv.launch(wing, FLOW, rows=2, capacity=8192)
    body, options = jv.NoSlip(SPHERE, H, 0.08), {"dt": DT, "steps": 1, "integrator": jv.Euler()}
    beneath = jv.simulate(flight, FLOW, operators=[body], **options)
    alone = beneath.final.with_elements(NOTHING)
    given = jv.Flow(FLOW.core, background=eqx.Partial(jv.velocity, alone, FLOW))
    expected = -np.asarray(jv.impulse(body(NOTHING, given, dt=DT)))
    assert abs(expected[2]) > 1e-3 * expected[0]
    assert_close(beneath.tallies["body_impulse"], expected, 1e-10)
    assert_close(DT * body.loads(flight, FLOW, DT, integrator=jv.Euler()).force, expected, 1e-10)


def test_a_second_body_and_a_wall_are_refused():
    body = jv.NoSlip(SPHERE, H, 0.08)
    with pytest.raises(ValueError, match=r"jv\.join\(first_surface"):
        jv.simulate(NOTHING, FLOW, dt=DT, steps=1, operators=[body, body])
    with pytest.raises(ValueError, match="mirror image"):
        body(NOTHING, jv.Flow(FLOW.core, domain=jv.Wall()), dt=DT)


@pytest.mark.parametrize("shape", [(8, 8, 8), (7, 8, 6)])
def test_the_removed_velocity_follows_a_mirror_and_a_swap_of_the_axes(shape):
    random = np.random.default_rng(0)
    share, speed, removed = random.random(shape), random.normal(size=(*shape, 3)), jax.jit(removed_velocity)
    expected = np.asarray(removed(share, speed))
    assert_close(removed(share[:, ::-1], speed[:, ::-1] * [1, -1, 1]), expected[:, ::-1] * [1, -1, 1], 1e-13)
    assert_close(removed(share.T, speed.swapaxes(0, 2)[..., ::-1]), expected.swapaxes(0, 2)[..., ::-1], 1e-13)
