import hill
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with
from scipy.integrate import solve_ivp

import jaxvortex as jv

FLOW = flow_with("Gaussian")
POINTS = np.stack(np.meshgrid([0.3, 0.8, 1.3], [0.0], [-0.2, 0.4], indexing="ij"), axis=-1)[:, 0]


def rings(gap=0.6):
    return jv.join(*(jv.vorton_ring(1.0, 1.0, 24, core_radius=0.35, center=(0, 0, z)) for z in (0, gap)))


def itself(state):
    return state


def frames(state):
    return jv.simulate(state, FLOW, dt=0.1, steps=20, observe=itself)


@pytest.mark.parametrize(("backward", "expected"), [(False, [3, 1.5]), (True, [1.5, 3])])
def test_hills_vortex_has_its_exponents_at_the_stagnation_points(backward, expected):
    """The strain has a kink on the sphere, which the cores round off, so the result is extrapolated to no core."""
    points, times = [[0, 0, -1.0], [0, 0, 1]], np.linspace(0, 0.5, 6)
    coarse, fine = (jv.ftle(hill.vortex(h), hill.FLOW, points, times, backward=backward) for h in (0.1, 0.05))
    assert 2 * fine - coarse == approx(expected, rel=0.01)


def test_the_exponent_is_the_stretching_between_neighbouring_tracers():
    steps = 1e-5 * np.eye(3)[:, None, None]
    moved = frames(jv.with_tracers(rings(), np.stack([POINTS + steps, POINTS - steps])))
    deformation = np.moveaxis(np.subtract(*np.asarray(moved.final.tracers)) / 2e-5, 0, -1)
    assert np.linalg.det(deformation) == approx(1, abs=1e-4)
    expected = np.log(np.linalg.norm(deformation, 2, axis=(-2, -1))) / 2
    assert_close(jv.ftle(moved.observed, FLOW, POINTS, moved.times), expected, 1e-4)


def by_scipy(speed, duration):
    """The exponents at `POINTS`, from neighbouring tracks in the velocity `speed(time, points)`."""
    steps = 1e-5 * np.eye(3)[:, None, None]
    start = np.stack([POINTS + steps, POINTS - steps])
    tracks = solve_ivp(lambda t, x: speed(t, x.reshape(-1, 3)).ravel(), (0, duration), start.ravel(), rtol=1e-9)
    deformation = np.moveaxis(np.subtract(*tracks.y[:, -1].reshape(start.shape)) / 2e-5, 0, -1)
    return np.log(np.linalg.norm(deformation, 2, axis=(-2, -1))) / duration


RING, CORE, TIMES = jv.vorton_ring(1.0, 1.0, 32, core_radius=0.25), jv.cores.RosenheadMoore(), np.linspace(0, 2, 21)


def of_ring(points):
    offset = points[:, None] - np.asarray(RING.position)[None]
    spread = (offset**2).sum(axis=-1, keepdims=True) + 0.25**2
    return (np.cross(np.asarray(RING.strength)[None], offset) / (4 * np.pi * spread**1.5)).sum(axis=1)


OWN_SPEED = of_ring(np.asarray(RING.position))[0]


def ring_at(places):
    """The frames of a ring that keeps its shape, with no run to compile."""
    return [RING.replace(position=np.asarray(RING.position) + place[None]) for place in places]


STREAM = np.array([3.0, 0, 10])


@pytest.mark.parametrize(
    ("given", "travel"),
    [
        ({"freestream": STREAM}, TIMES),
        pytest.param({"background": lambda x: STREAM}, TIMES, marks=pytest.mark.slow),
        pytest.param(
            {"background": jv.Unsteady(lambda x, t: STREAM * jnp.cos(9 * t))},
            np.sin(9 * TIMES) / 9,
            marks=pytest.mark.medium,
        ),
    ],
)
def test_a_uniform_stream_changes_neither_the_exponent_nor_the_warning(given, travel):
    flow, states = jv.Flow(CORE, **given), ring_at(np.outer(TIMES, OWN_SPEED) + np.outer(travel, STREAM))
    expected = by_scipy(lambda t, x: of_ring(x) - OWN_SPEED[None], 2)
    assert_close(jv.ftle(states, flow, POINTS, TIMES), expected, 2e-4)
    with pytest.warns(jv.ResolutionWarning, match="too far apart"):
        jv.ftle(ring_at(np.outer(TIMES, 10 * OWN_SPEED) + np.outer(travel, STREAM)), flow, POINTS, TIMES)


def test_vorticity_that_stays_behind_in_a_stream_is_right_or_noticed():
    """So does that of a wing, or of the wake just behind an obstacle."""
    states, place = ring_at(np.zeros((21, 3))), np.array([0, 0, 1.0])
    expected = by_scipy(lambda t, x: of_ring(x) + place[None], 2)
    assert_close(jv.ftle(states, jv.Flow(CORE, freestream=place), POINTS, TIMES), expected, 1e-3)
    with pytest.warns(jv.ResolutionWarning, match="jumps within a step"):
        jv.ftle(states, jv.Flow(CORE, freestream=10 * place), POINTS, TIMES)


@pytest.mark.slow
def test_fixed_elements_do_not_drift_with_the_ring_that_passes_them():
    stream, place = np.array([0, 0, 3.0]), np.array([0.2, 0, 2])
    flow, speed = jv.Flow(CORE, freestream=stream, fixed=ring_at([place])[0]), stream + OWN_SPEED
    expected = by_scipy(lambda t, x: of_ring(x - t * speed[None]) + of_ring(x - place[None]) + stream[None], 2)
    assert_close(jv.ftle(ring_at(np.outer(TIMES, speed)), flow, POINTS, TIMES, substeps=4), expected, 1e-3)


def test_going_backward_undoes_the_motion():
    """The backward exponent at the end of a track is the inverse of the least stretching along it."""
    steps = 1e-5 * np.eye(3)[:, None, None]
    moved = frames(jv.with_tracers(rings(), np.stack([POINTS + steps, POINTS - steps])))
    ends = np.asarray(moved.final.tracers)
    least = np.linalg.norm(np.moveaxis((ends[0] - ends[1]) / 2e-5, 0, -1), -2, axis=(-2, -1))
    found = jv.ftle(moved.observed, FLOW, ends.mean(axis=(0, 1)), moved.times, backward=True)
    assert_close(found, -np.log(least) / 2, 1e-4)


def test_an_unsteady_strain_gives_its_mean_rate_and_a_picture():
    flow = flow_with("Gaussian", background=jv.Unsteady(lambda x, t: t * x * jnp.array([1, -0.5, -0.5])))
    found = jv.ftle(jv.Vortons([], []), flow, POINTS, np.linspace(1, 2, 21))
    assert found == approx(np.full(POINTS.shape[:-1], 1.5), rel=1e-5)
    axes = jv.plot.ftle(found, POINTS)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "z")


@pytest.mark.slow
def test_the_exponent_has_the_gradient_of_central_differences():
    def total(gap):
        result = frames(rings(gap))
        return jv.ftle(result.observed, FLOW, POINTS, result.times).sum()

    assert jax.grad(total)(0.6) == approx(central_difference(total, 0.6), rel=1e-5)


def test_long_steps_and_wrong_times_are_noticed():
    result = frames(rings())
    with pytest.warns(jv.ResolutionWarning, match="substeps="):
        jv.ftle(result.observed, FLOW, POINTS, 30 * result.times)
    with pytest.raises(ValueError, match="one time for each of the 21 states"):
        jv.ftle(result.observed, FLOW, POINTS, result.times[1:])
    with pytest.raises(ValueError, match="backward=True"):
        jv.ftle(result.observed, FLOW, POINTS, result.times[::-1])


def test_times_out_of_order_give_nan_under_jit_and_those_of_a_failed_run_are_named():
    ring = jv.vorton_ring(1.0, 1.0, 12, core_radius=0.5)
    assert np.isnan(jax.jit(lambda times: jv.ftle(ring, FLOW, POINTS, times))(np.array([0.1, 0, 0.2]))).all()
    with pytest.raises(ValueError, match="failed run"):
        jv.ftle(ring, FLOW, POINTS, [0, 0.1, np.nan])
