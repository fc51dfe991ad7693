import inspect

import h5py
import jax
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with
from scipy.integrate import solve_ivp

import jaxvortex as jv
from jaxvortex.state.base import State
from jaxvortex.tracers.state import WithTracers

FLOW = flow_with("Gaussian")
POINTS = np.random.default_rng(0).uniform((-1, -1, 0.2), (1, 1, 1), (2, 3, 3))


def ring(circulation=1.0):
    return jv.vorton_ring(1.0, circulation, 32, core_radius=0.3, center=(0, 0, 0.5))


def run(state, flow=FLOW, **options):
    return jv.simulate(state, flow, dt=0.1, steps=10, **options)


def test_tracers_follow_the_velocity_of_a_ring_that_travels_steadily():
    speed = float(jv.ring_speed(ring(), FLOW))

    def velocity(time, points):
        return np.ravel(jv.velocity(ring(), FLOW, points.reshape(-1, 3) - [0, 0, speed * time]))

    expected = solve_ivp(velocity, (0, 1), POINTS.ravel(), rtol=1e-9, atol=1e-11).y[:, -1].reshape(POINTS.shape)
    assert_close(run(jv.with_tracers(ring(), POINTS)).final.tracers, expected, 1e-6)


def _wing():
    flow = flow_with("Gaussian", freestream=(1, 0, 0.1))
    return jv.launch(jv.Wing([(0, 0, 0), (0, 2, 0)], 1.0, panels=(1, 2)), flow, rows=3), flow, {}


def _plate():
    sizes = {"mesh": 2, "levels": 4, "loop_strength": 0.1, "capacity": 2048, "tile_capacity": 4096}
    return *jv.flat_plate(1, (1, 0), 1e-3, **sizes), {"key": jax.random.key(0)}


def _thin_ring():
    state = jv.segment_ring(1.0, 0.1, 16, core_radius=1e-4, capacity=64)
    return state, flow_with("Thin"), {"integrator": jv.Substeps(2), "operators": [jv.Refine(0.15)]}


def _remeshed():
    return ring().resize(2048), FLOW, {"operators": [jv.Remesh(0.3, every=5, threshold=0.05)]}


@pytest.mark.parametrize(
    "case", [_remeshed, *(pytest.param(case, marks=pytest.mark.slow) for case in (_wing, _plate, _thin_ring))]
)
def test_the_rest_of_a_state_runs_as_it_would_without_tracers(case):
    state, flow, options = case()
    dyed, plain = (run(each, flow, **options).final for each in (jv.with_tracers(state, POINTS), state))
    assert dyed.without_tracers.elements.count == plain.elements.count
    assert_close(jv.velocity(dyed, flow, POINTS), jv.velocity(plain, flow, POINTS), 1e-10)
    assert np.linalg.norm(dyed.tracers - POINTS, axis=-1).min() > 1e-3


def test_every_question_to_a_state_is_passed_on():
    own = {"frame"}
    hooks = {name for name, _ in inspect.getmembers(State, inspect.isfunction) if not name.startswith("_")}
    assert hooks - own - vars(WithTracers).keys() == set()


def test_a_wall_reflects_tracers_and_refuses_those_behind_it():
    flow = flow_with("Gaussian", domain=jv.Wall(), background=lambda x: -3 * x * np.array([-0.5, -0.5, 1]))
    state = jv.with_tracers(ring(0.0), POINTS)
    moved = jv.simulate(state, flow, dt=0.5, steps=1, integrator=jv.Euler()).final.tracers
    assert_close(moved[..., 2], 0.5 * POINTS[..., 2], 1e-12)
    with pytest.raises(ValueError, match="6 tracers behind a wall"):
        run(jv.with_tracers(ring(), -POINTS), flow)


@pytest.mark.slow
def test_tracers_pass_a_sphere_on_its_streamlines():
    flow = flow_with("Gaussian", domain=jv.Body(jv.sphere(1.0, 3)), freestream=(4, 0, 0))
    start = np.array([[-2, 0.6, 0], [-2, 0, 1]])
    end = np.asarray(run(jv.with_tracers(jv.Vortons([], []), start), flow).final.tracers)
    before, after = ((x[:, 1:] ** 2).sum(axis=1) * (1 - np.linalg.norm(x, axis=1) ** -3) for x in (start, end))
    assert end[:, 0].min() > 1
    assert after == approx(before, rel=0.02)


@pytest.mark.medium
def test_a_track_has_the_gradient_of_central_differences():
    def height(circulation):
        return run(jv.with_tracers(ring(circulation), POINTS)).final.tracers[..., 2].sum()

    assert jax.grad(height)(1.0) == approx(central_difference(height, 1.0), rel=1e-6)


def test_tracers_are_saved_resumed_exported_and_drawn(tmp_path):
    state = jv.with_tracers(ring(), POINTS)
    options = {"dt": 0.1, "checkpoint": tmp_path / "run.h5", "progress": False}
    jv.run(state, FLOW, steps=4, **options)
    final = jv.run(state, FLOW, steps=10, **options).final
    assert_close(final.tracers, run(state).final.tracers, 1e-12)
    with pytest.raises(ValueError, match="checkpoint"):
        jv.run(jv.with_tracers(ring(), POINTS + 1), FLOW, steps=12, **options)

    jv.save(tmp_path / "state.h5", final)
    np.testing.assert_array_equal(jv.load(tmp_path / "state.h5").tracers, final.tracers)
    jv.write_vtk(tmp_path / "state.vtkhdf", final)
    with h5py.File(tmp_path / "state.vtkhdf") as file:
        points, is_tracer = file["VTKHDF/Points"][:], file["VTKHDF/PointData/is_tracer"][:]
    np.testing.assert_array_equal(points[is_tracer == 1], final.tracers.reshape(-1, 3))
    assert jv.read_vortons(tmp_path / "state.vtkhdf").count == 32
    drawn = jv.plot.state(final, view="plan").collections[-1].get_offsets()
    assert_close(drawn, final.tracers.reshape(-1, 3)[:, :2], 1e-12)


def test_bad_tracers_are_refused():
    with pytest.raises(TypeError, match="without_tracers"):
        jv.with_tracers(jv.with_tracers(ring(), POINTS), POINTS)
    with pytest.raises(TypeError, match="without_tracers"):
        jv.ring_radius(jv.with_tracers(ring(), POINTS))
    with pytest.raises(ValueError, match="empty"):
        jv.with_tracers(ring(), np.zeros((0, 3)))
