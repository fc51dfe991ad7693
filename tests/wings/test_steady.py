"""Wings at rest, against AVL, theory and the wind tunnel. `pytest -rP` shows the figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close

import jaxvortex as jv

CORE, EDGE = jv.cores.Singular(), [(0, 0, 0), (0.4, 7.5, 0)]


def stream(alpha, **options):
    return jv.Flow(CORE, freestream=(jnp.cos(alpha), 0, jnp.sin(alpha)), **options)


def lift(loads, alpha):
    return loads.force[2] * jnp.cos(alpha) - loads.force[0] * jnp.sin(alpha)


def avl_coefficients(alpha):
    wing = jv.Wing(EDGE, [2.2, 1.8], np.radians(2), panels=(1, 12), mirror=True)
    loads = jv.steady(wing, stream(alpha), about=(0.5, 0, 0))
    drag = loads.force[0] * jnp.cos(alpha) + loads.force[2] * jnp.sin(alpha)
    return jnp.stack([lift(loads, alpha), drag, loads.moment[1] / 2, loads.induced_drag]) / 15


@pytest.mark.medium
def test_lift_drag_moment_and_their_slopes_are_those_of_avl():
    """The values are those in the tests of VortexLattice.jl. Their drag is the force's, not the Trefftz plane's."""
    print(low := avl_coefficients(np.radians(1)), high := avl_coefficients(np.radians(8)))
    np.testing.assert_allclose(low, [0.24324, 0.00243, -0.02252, 0.00243], rtol=0.01)
    np.testing.assert_allclose(high[:2], [0.80348, 0.02651], rtol=0.01)
    print(slopes := jax.jit(jax.jacrev(avl_coefficients))(np.radians(1)))
    assert slopes[0] == approx(4.638088, rel=0.01)
    assert slopes[2] == approx(-0.429247, rel=0.03)


def cosine_wing(y, chord, height=0.0, **options):
    edge = np.stack([-chord / 4 + 0 * y, y, height + 0 * y], axis=1)
    return jv.Wing(edge, chord, **{"panels": (4, 16), "mirror": True, "spacing": "cosine"} | options)


@pytest.mark.medium
def test_an_elliptic_wing_has_an_elliptic_load_and_a_span_efficiency_of_one():
    angle = np.linspace(0, np.pi / 2, 17)
    for tip in (5, 200):
        loads = jv.steady(cosine_wing(tip * np.sin(angle), np.cos(angle) + 1e-3), stream(0.05))
        print(efficiency := lift(loads, 0.05) ** 2 / (2 * np.pi * tip**2 * loads.induced_drag))
        assert efficiency == approx(1, rel=0.01)
    span = loads.span  # The lifting line is the limit of a long wing. The last strips are triangles, and no ellipse.
    assert_close(
        span.circulation[1:-1] / span.circulation.max(), np.sqrt(1 - (span.position[1:-1, 1] / tip) ** 2), 0.01
    )
    assert_close((span.force * span.width[:, None]).sum(axis=0), loads.force, 1e-12)


@pytest.mark.medium
@pytest.mark.parametrize(("degrees", "measured"), [(2.1, 0.121), (4.2, 0.238), (6.3, 0.350)])
def test_the_swept_wing_of_weber_and_brebner_has_the_lift_of_the_wind_tunnel(degrees, measured):
    wing, alpha = jv.Wing([(0, 0, 0), (2.5, 2.5, 0)], 1.0, mirror=True), np.radians(degrees)
    print(found := lift(jv.steady(wing, stream(alpha)), alpha) / 2.5)
    assert found == approx(measured, rel=0.05)


@pytest.mark.medium
def test_camber_gives_the_lift_and_the_moment_of_thin_airfoil_theory():
    """A parabolic mean line of height f has cl = 4πf, and cm = −πf about the quarter chord."""
    for camber in ("NACA 4512", lambda x: 0.16 * x * (1 - x), ["4500", "4512"]):
        loads = jv.steady(cosine_wing(np.array([0, 2000.0]), 1.0, camber=camber, panels=(16, 8)), stream(0.0))
        assert loads.force[2] / 2000 == approx(4 * np.pi * 0.04, rel=0.01)
        assert loads.moment[1] / 2000 == approx(-np.pi * 0.04, rel=0.01)


@pytest.mark.slow
def test_a_wall_acts_as_a_mirrored_wing_does_and_cuts_the_induced_drag():
    def at(side):
        return cosine_wing(np.array([0, 3.0]), 1.0, side * 0.5, twist=side * 0.08)

    beside = jv.steady(at(1), stream(0.0, domain=jv.Wall()))
    both, alone = jv.steady([at(1), at(-1)], stream(0.0)), jv.steady(at(1), stream(0.0))
    assert_close(beside.span.force, both.span.force[both.span.wing == 0], 1e-9)
    assert beside.induced_drag == approx(both.induced_drag / 2, rel=1e-9)
    assert beside.force[2] > 1.05 * alone.force[2]
    assert beside.induced_drag / beside.force[2] ** 2 < 0.7 * alone.induced_drag / alone.force[2] ** 2


@pytest.mark.medium
@pytest.mark.usefixtures("without_x64")
@pytest.mark.parametrize("size", [1e-5, 1.0, 1e4])
def test_float32_gives_the_same_in_any_unit(size):
    wing = jv.Wing(size * np.array(EDGE), size * np.array([2.2, 1.8]), np.radians(2), panels=(1, 12), mirror=True)
    loads = jv.steady(wing, stream(np.radians(1)))
    assert lift(loads, np.radians(1)) / (15 * size**2) == approx(0.24324, rel=0.01)
    assert loads.induced_drag / (15 * size**2) == approx(0.00243, rel=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.Wing(EDGE, [1, 0]), "chord.*positive"),
        (lambda: jv.Wing(EDGE[:1], 1), "no span"),
        (lambda: jv.Wing([(0, 0, 0), (1, 0, 0)], 1), "no span between them"),
        (lambda: jv.Wing([(0, 0, 0), (0, 2, 0), (0, 1, 0)], 1), "sections cross"),
        (lambda: jv.Wing([(0, -1, 0), (0, 1, 0)], 1, mirror=True), "crosses its own mirror image"),
        (lambda: jv.Wing(EDGE, 1, 5), "Give radians"),
        (lambda: jv.Wing(EDGE, 1, panels=8), "along the chord and the span"),
        (lambda: jv.Wing(EDGE, 1, spacing="sine"), "Choose from"),
        (lambda: jv.Wing(EDGE, 1, camber="clarky.dat"), "read_airfoil"),
        (lambda: jv.rotor([1, 0.2], 0.1, 0.1), "sections cross"),
        (lambda: jv.steady(jv.Wing(EDGE, 1, mirror=True), stream(np.pi)), "from behind"),
        (lambda: jv.steady(jv.Wing(EDGE, 1), jv.Flow(CORE)), "freestream is zero"),
        (lambda: jv.steady(jv.Wing(EDGE, 1), stream(0.0, domain=jv.Periodic(9, images="nearest"))), "FreeSpace"),
        (lambda: jv.steady(cosine_wing(np.arange(2.0), 1.0), stream(0.0, domain=jv.Wall())), "Raise them"),
    ],
)
def test_a_wing_that_cannot_fly_is_refused_with_the_fix(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_result_unpacks_and_is_a_state_that_can_be_probed_and_drawn_but_not_run(tmp_path):
    wing, flow = jv.Wing(EDGE, [2.2, 1.8], np.radians(2), panels=(1, 12), mirror=True), stream(0.05)
    force, moment, drag, span = result = jv.steady(wing, flow)
    assert (len(result), result[2], result[-1]) == (4, drag, span)
    panels, far = result.lattice.panels, np.array([[3e3, 0, 200]])
    speed = np.asarray(jv.velocity(result, flow, np.concatenate([panels.point, far])))
    assert np.abs((speed[:-1] * panels.normal).sum(axis=1)).max() < 1e-12
    # From afar, the wake is a line of dipoles whose strength is the lift over the speed.
    assert speed[-1, 2] - np.sin(0.05) == approx(-lift(result, 0.05) / (2 * np.pi * 200**2), rel=0.01)

    assert_close(
        jv.loads(result, flow, about=(0.5, 0, 0)).moment, jv.steady(wing, flow, about=(0.5, 0, 0)).moment, 1e-12
    )
    assert isinstance(result, type(result.of(force[None], moment[None])))
    axes = jv.plot.wings(result, view="plan")
    assert_close(np.sort(axes.collections[-1].get_array()), np.sort(span.circulation), 1e-12)
    assert axes.get_xlim()[1] < 20
    assert jv.write_vtk(tmp_path / "wing.vtkhdf", result).exists()
    with pytest.raises(TypeError, match=r"jv\.launch"):
        jv.simulate(result, flow, dt=0.1, steps=1)
    for integral in (jv.impulse, jv.energy):
        with pytest.raises(ValueError, match="infinite"):
            integral(result, flow)
