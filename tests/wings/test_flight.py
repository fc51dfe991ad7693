"""Wings that shed a wake, against theory and other codes. `pytest -rP` shows the figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close, central_difference, flow_with, live

import jaxvortex as jv

LEVEL, LONG = flow_with("WinckelmansLeonard", freestream=(1, 0, 0)), 1e4


def forces(state, flow, dt, steps, **options):
    options = {"integrator": jv.Euler(), "observe": lambda state: jv.loads(state, flow).force} | options
    return jv.simulate(state, flow, dt=dt, steps=steps, **options)


def long_wing(along, twist=0.0):
    return jv.Wing([(0, 0, 0), (0, LONG, 0)], 1.0, twist, panels=(along, 1))


@pytest.mark.medium
def test_a_long_wing_that_starts_suddenly_follows_wagners_function():
    lift = forces(jv.launch(long_wing(4, 0.01), LEVEL, vortons=False), LEVEL, 0.25, 40).observed[:, 2]
    print(found := lift[np.array([8, 20, 40])] / (np.pi * 0.01 * LONG))
    np.testing.assert_allclose(found, [0.75797, 0.87504, 0.93665], rtol=0.02)


@pytest.mark.slow
def test_a_long_wing_that_heaves_follows_theodorsens_function():
    @jax.jit
    def lift(omega):
        def heave(t):
            return (0, 0, 0), (0, 0, 1e-3 * jnp.sin(omega * t))

        return forces(jv.launch(long_wing(16), LEVEL, motion=heave, rows=800, vortons=False), LEVEL, 1 / 16, 800)

    for k, theodorsen in ((0.1, 0.83192 - 0.17230j), (0.3, 0.66497 - 0.17932j), (0.5, 0.59794 - 0.15071j)):
        result = lift(2 * k)
        t = np.asarray(result.times[300:])
        basis = np.stack([np.sin(2 * k * t), np.cos(2 * k * t), t**0], axis=1)
        real, imaginary, _ = np.linalg.lstsq(basis, result.observed[300:, 2] / (1e-3 * LONG))[0]
        ratio = (real + 1j * imaginary) / (np.pi * k**2 - 2j * np.pi * k * theodorsen)
        print(k, abs(ratio), np.degrees(np.angle(ratio)))
        assert abs(ratio) == approx(1, rel=0.03)
        assert abs(np.degrees(np.angle(ratio))) < 2


@pytest.mark.medium
def test_a_long_wing_that_enters_a_gust_follows_sears_function():
    """At k = 0.3, with the phase of the gust at the middle of the chord."""
    gust = jv.Unsteady(lambda point, t: (0, 0, 1e-3 * jnp.sin(0.6 * (t - point[0] + 0.5))))
    flow = flow_with("Singular", freestream=(1, 0, 0), background=gust)
    result = forces(jv.launch(long_wing(8), flow, rows=240, vortons=False), flow, 1 / 8, 240)
    t = np.asarray(result.times[100:])
    basis = np.stack([np.sin(0.6 * t), np.cos(0.6 * t), t**0], axis=1)
    real, imaginary, _ = np.linalg.lstsq(basis, result.observed[100:, 2] / (np.pi * 1e-3 * LONG))[0]
    sears = (0.977626 - 0.148319j) * (0.66497 - 0.17932j) + 0.148319j  # (J₀ − iJ₁) C + iJ₁
    assert real + 1j * imaginary == approx(sears, rel=0.03)


@pytest.mark.slow
def test_a_wing_of_aspect_ratio_four_starts_as_in_volcanor_and_pterasoftware():
    alpha = np.radians(5)
    flow = flow_with("Singular", freestream=(np.cos(alpha), 0, np.sin(alpha)))
    state = jv.launch(jv.Wing([(0, 0, 0), (0, 4, 0)], 1.0, panels=(4, 26)), flow, rows=160, vortons=False)
    force = np.asarray(forces(state, flow, 1 / 16, 160).observed)[[16, 32, 64, 160]]
    print(lift := force @ [-np.sin(alpha), 0, np.cos(alpha)] / 2)
    assert (lift > 0.98 * np.array([0.2880, 0.3036, 0.3152, 0.3209])).all()
    assert (lift < 1.02 * np.array([0.2985, 0.3122, 0.3233, 0.3290])).all()


def small_wing(twist=0.1, height=0.0):
    return jv.Wing([(0, 0, height), (0.2, 2, height + 0.1)], [1.0, 0.7], twist, panels=(2, 3), mirror=True)


def flapping(t):
    return (0, 0.1 * jnp.cos(t), 0), (0, 0, 0.2 * jnp.sin(t))


@pytest.fixture(scope="module")
def flight():
    state = jv.launch(small_wing(), LEVEL, motion=flapping, rows=5, capacity=160)
    return jv.simulate(state, LEVEL, dt=0.4, steps=12, observe=lambda state: state)


def test_no_air_passes_the_wing_and_no_vortex_line_ends(flight):
    state, t = flight.final, float(flight.time)
    panels, (turning, rising) = state.lattice.panels, np.asarray(jax.jacfwd(lambda t: jnp.array(flapping(t)))(t))
    own = rising + np.cross(turning, panels.point - np.asarray(flapping(t)[1])[None])
    assert np.abs(((jv.velocity(state, LEVEL, panels.point) - own) * panels.normal).sum(axis=1)).max() < 1e-12

    # Kelvin: as much circulation leaves each node of the lattice as reaches it, until vortons take over.
    for step in (3, 12):
        lines = flight.observed.frame(step).lattice.lines()
        base, top, circulation = (np.asarray(rows)[: int(lines.count)] for rows in lines[:3])
        nodes, index = np.unique(np.concatenate([base, top]).round(9) + 0.0, axis=0, return_inverse=True)
        net = np.bincount(index, np.concatenate([circulation, -circulation]))
        is_last = nodes[:, 0] > (np.inf if step == 3 else live(state.wake, "position")[-8:, 0].min() - 1e-6)
        assert np.abs(net[~is_last]).max() < 1e-14 < 0.01 < np.abs(circulation).max()


@pytest.mark.medium
def test_vortons_stand_for_the_rows_that_they_replace(flight):
    whole = jv.simulate(jv.launch(small_wing(), LEVEL, motion=flapping, rows=12), LEVEL, dt=0.4, steps=12).final
    assert (int(whole.vortons.count), int(flight.final.vortons.count)) == (0, 7 * 8)
    assert_close(jv.loads(flight.final, LEVEL).force, jv.loads(whole, LEVEL).force, 0.01)
    probes = np.array([[3.0, 0, 3], [4, 5, 0], [9, 1, -1]])
    found, expected = (np.asarray(jv.velocity(state, LEVEL, probes)) - [1, 0, 0] for state in (flight.final, whole))
    assert_close(found, expected, 0.05)


@pytest.mark.slow
def test_a_long_run_beside_a_wall_reaches_a_steady_size_and_the_steady_load():
    flow, wing = flow_with("Gaussian", freestream=(1, 0, 0), domain=jv.Wall()), small_wing(0.03, 0.6)
    state = jv.launch(wing, flow, rows=10, reach=10.0, capacity=120)
    result = jv.simulate(state, flow, dt=jv.MaxDisplacement(0.5), steps=50, operators=[jv.CoreSpreading(1e-3)])
    assert result.time == approx(25, rel=0.02)
    assert 64 < result.final.vortons.count < 96
    assert_close(jv.loads(result.final, flow).force, jv.steady(wing, flow).force, 0.01)
    older, newer = live(result.final.vortons, "core_radius")[[-29, -5]]  # Behind the root, three steps apart.
    assert older**2 - newer**2 == approx(2e-3 * 1.5, rel=0.05)


@pytest.mark.slow
def test_the_tree_serves_the_vortons():
    start, fast = jv.launch(small_wing(), LEVEL, rows=5, capacity=1024), jv.Tree(1e-3)
    found, expected = (
        live(jv.simulate(start, flow, dt=0.1, steps=100, integrator=jv.Euler()).final.vortons, "position")
        for flow in (flow_with("WinckelmansLeonard", freestream=(1, 0, 0), summation=fast), LEVEL)
    )
    assert len(found) > 8 * 4**3  # The tree's leaves hold 4³ vortons, and it needs several for a far field.
    assert 1e-7 < np.abs(found - expected).max() < 1e-3


@pytest.mark.slow
def test_the_gradient_of_a_mean_load_through_the_free_wake_equals_central_differences():
    def mean_load(x):
        wing = jv.Wing([(0, 0, 0), (0.2, x[0], 0.1)], [1.0, x[1]], [0.2, x[2]], panels=(2, 3), mirror=True)
        state = jv.launch(wing, LEVEL, motion=lambda t: ((0, 0, 0), (0, 0, x[3] * jnp.sin(t))), rows=3, capacity=64)
        return forces(state, LEVEL, 0.4, 8).observed[2:, ::2].sum(axis=1).mean()

    x, both = np.array([2.0, 0.7, 0.1, 0.3]), jax.jit(jax.value_and_grad(mean_load))
    expected = [central_difference(lambda x: both(x)[0], x, axis) for axis in np.eye(4)]
    np.testing.assert_allclose(both(x)[1], expected, rtol=1e-6)


@pytest.mark.usefixtures("without_x64")
@pytest.mark.slow
def test_a_propeller_in_float32_has_the_thrust_of_blade_element_momentum_theory():
    """Lightly loaded and with many blades, so that Prandtl's factor at the root and the tip is all that it needs."""
    blades, chord, advance, r = 4, 0.05, 0.3, np.linspace(0.3, 1, 200)
    inflow = np.arctan(advance / r)
    gap = np.pi * np.minimum(r - 0.3, 1 - r) / (2 * np.pi * r * np.sin(inflow) / blades)
    loss, speed = 2 / np.pi * np.arccos(np.exp(-gap)) + 1e-9, np.hypot(r, advance)
    circulation = np.pi * chord * speed * 0.05 / (1 + chord * blades / (4 * r * loss * np.sin(inflow)))
    flow = flow_with("WinckelmansLeonard", freestream=(advance, 0, 0))
    rotor = jv.rotor(
        r[::11], chord, inflow[::11] + 0.05, blades=blades, axis=(-1, 0, 0), panels=(2, 10), spacing="cosine"
    )
    state = jv.launch(rotor, flow, motion=lambda t: ((-t, 0, 0), (0, 0, 0)), rows=40, vortons=False)
    force = forces(state, flow, 0.2, 60).observed[-1]
    assert force.dtype == np.float32
    print(force, expected := blades * np.trapezoid(circulation * r, r))
    assert -force[0] == approx(expected, rel=0.1)
    assert np.abs(force[1:]).max() < 1e-3 * expected


def test_a_saved_flight_goes_on_once_it_has_its_motion_again(flight, tmp_path):
    jv.save(tmp_path / "stack.h5", flight.observed)
    loaded = jv.load(tmp_path / "stack.h5").frame(12)
    assert_close(jv.loads(loaded, LEVEL).force, jv.loads(flight.final, LEVEL).force, 1e-14)
    with pytest.raises(ValueError, match="with_motion"):
        jv.simulate(loaded, LEVEL, dt=0.4, steps=1)
    with pytest.raises(ValueError, match="does not put the wings where they are"):
        loaded.with_motion(lambda t: ((0, 0, 0), (0, 0, t)))
    assert jax.tree.structure(loaded.with_motion(flapping)) == jax.tree.structure(flight.final)


@pytest.mark.slow
def test_run_grows_the_wake_and_resumes_it(flight, tmp_path):
    def run(steps, motion=flapping):
        state = jv.launch(small_wing(), LEVEL, motion=motion, rows=5, capacity=40)
        return jv.run(state, LEVEL, dt=0.4, steps=steps, checkpoint=tmp_path / "run.h5").final

    assert run(7).vortons.capacity == 40
    assert_close(live(run(12).vortons, "position"), live(flight.final.vortons, "position"), 1e-12)
    with pytest.raises(ValueError, match="the place of the wings"):
        run(13, lambda t: ((0, 0.1 * jnp.cos(2 * t), 0), (0, 0, 0.2 * jnp.sin(t))))


def test_vtk_reads_the_rings_and_the_vortons(flight, tmp_path):
    vtk = pytest.importorskip("vtk")
    jv.write_vtk(tmp_path / "wake.vtkhdf", flight.observed, flight.times)
    reader = vtk.vtkHDFReader(file_name=str(tmp_path / "wake.vtkhdf"))
    reader.UpdateInformation()
    reader.SetStep(12)
    reader.Update()
    data = reader.GetOutput()
    assert (data.GetNumberOfVerts(), data.GetNumberOfPolys()) == (56, 12 + 6 * 6)
    circulation = [data.GetCellData().GetArray("circulation").GetValue(k) for k in range(56, 68)]
    assert_close(circulation, flight.final.panels.circulation, 1e-7)


def test_pictures_show_the_lattice_and_the_load(flight):
    drawn = jv.plot.wings(flight.final, view="plan").collections[-1]
    assert_close(np.sort(drawn.get_array()), np.sort(flight.final.panels.circulation), 1e-12)
    assert len(jv.plot.wings(small_wing(), view="plan").collections[-1].get_paths()) == 12
    loads = jv.loads(flight.final, LEVEL)
    assert_close(jv.plot.span_load(loads).lines[0].get_ydata(), loads.span.force[:, 2], 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"motion": lambda t: ((0, 0, 0), (2 * t, 0, 0))}, "from behind"),
        ({"motion": lambda t: (0, 0, t)}, "a rotation vector and a shift"),
        ({"motion": lambda: None}, "function of the time alone"),
        ({"motion": [flapping, None]}, "there are 1 wings"),
        ({"rows": 0}, "rows"),
    ],
)
def test_a_launch_that_cannot_work_is_refused_with_the_fix(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jv.launch(small_wing(), LEVEL, **options)
