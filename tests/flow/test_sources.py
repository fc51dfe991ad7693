"""Fields and integrals of states that are more than one buffer of elements."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import approx, assert_close
from scipy.integrate import quad

import jaxvortex as jv
from jaxvortex.boundary_layers.hull import SurfaceTiles
from jaxvortex.boundary_layers.tiles import Tiles
from jaxvortex.flow.laws import potential_law
from jaxvortex.flow.lines import Lines, StraightLines


def test_the_vector_potential_of_a_line_is_the_integral_of_its_core():
    base, top, point = np.array([0.1, 0, 0.2]), np.array([1.0, 0.5, 0]), np.array([0.5, 0.3, 0.1])
    lines = Lines(*map(jnp.array, ([base], [top], [2.0], [0.01])), 1)
    source, flow = StraightLines(lines, jnp.array(0.05)), jv.Flow(jv.cores.Gaussian())
    along = quad(lambda s: (np.sum((point - base - s * (top - base)) ** 2) + 0.05**2) ** -0.5, 0, 1)[0]
    found = source.field(potential_law, flow.induction, jnp.array([point])).value[0]
    assert_close(found, 2 * along * (top - base) / (4 * np.pi), 1e-9)


@pytest.fixture(scope="module")
def sheared():
    """Four sheets of tiles along y at even heights, which together take 1 from u at the wall of a 6 × 6 plate."""
    layer, flow = jv.flat_plate((6, 6), (1, 0), 0.01, mesh=(6, 6), levels=2, loop_strength=0.25, capacity=8)
    assert layer.plate.tile_width == 1
    heights = (np.arange(4) + 0.5) / 4 * float(layer.plate.thickness)
    center = np.stack(np.meshgrid(np.arange(6) + 0.5, np.arange(6) + 0.5, heights), axis=-1).reshape(-1, 3)
    rows = center, np.tile([0, 1.0, 0], (144, 1)), np.zeros(144, bool), np.arange(144, dtype=np.int32)
    return jv.BoundaryLayer(layer.loops, Tiles(jnp.int32(144), *map(jnp.asarray, rows)), layer.plate), flow


def test_evenly_spaced_tiles_have_the_vorticity_of_a_linear_profile_and_its_mirror_image(sheared):
    layer, flow = sheared
    depth = float(layer.plate.thickness)
    points = np.array([[3.2, 2.9, z * depth] for z in (0.3, 0.55, -0.3, 1.5)])
    expected = np.zeros((4, 3, 3))
    expected[:, 0, 2] = np.array([1, 1, -1, 0]) / depth
    assert_close(jv.velocity_gradient(layer, flow, points), expected, 1e-12)
    assert_close(jv.vorticity(layer, flow, points), expected[:, :, 2][:, [1, 0, 2]], 1e-12)


def test_tiles_have_the_impulse_of_their_vorticity_and_the_energy_of_their_velocity(sheared):
    layer, flow = sheared
    depth = float(layer.plate.thickness)
    assert_close(jv.impulse(layer), np.cross([3, 3, depth / 2], [0, 36, 0]) / 2, 1e-12)
    # In plan the deficit is a trapezoid along each axis, whose square has the integral 5 + 2/3. In height it falls in
    # steps. At the two ends continuity adds a vertical velocity: a tent along x, times the flux that is missing.
    deficit = depth * (1 / 8 + (0.75**2 + 0.5**2 + 0.25**2) / 4)
    flux = quad(lambda z: np.minimum(z, np.arange(1, 8, 2) / 8).mean() ** 2, 0, 1, limit=200)[0] * depth**3
    assert jv.energy(layer, flow) == approx((5 + 2 / 3) * ((5 + 2 / 3) * deficit + 4 / 3 * flux) / 2, rel=0.01)


def test_a_step_that_carries_the_stream_over_several_tiles_is_not_resolved(sheared):
    assert jv.check_resolution(*sheared, jv.CFL()).further["travel"].value == approx(0.5)
    report = jv.check_resolution(*sheared, 3.0)
    assert not report.ok
    assert "jv.CFL" in repr(report)


@pytest.mark.medium
def test_a_tile_on_a_body_has_its_jump_as_vorticity_and_no_pressure_is_written_for_it(tmp_path):
    ball, options = jv.sphere(subdivisions=1), {"levels": 2, "loop_strength": 0.5, "capacity": 8, "tile_capacity": 8}
    layer, flow = jv.boundary_layer(ball, (1, 0, 0), 1e-6, **options)
    still, depth, width = jv.Flow(flow.core, domain=flow.domain), layer.plate.thickness, layer.plate.tile_width
    flat = np.argmax(np.einsum("ij,ij->i", ball.normals, ball.centers / jnp.linalg.norm(ball.centers, axis=1)[:, None]))
    foot, normal = ball.centers[flat], ball.normals[flat]
    side = jnp.cross(normal, jnp.array([0.3, 0.5, 0.8]))
    side *= width / jnp.linalg.norm(side)
    center = (foot + normal * depth / 2)[None]
    tiles = SurfaceTiles(
        jnp.int32(1), center, side[None], jnp.zeros(1, bool), jnp.zeros(1, jnp.int32), center - foot[None]
    )
    layer = type(layer)(layer.loops, tiles, layer.plate)
    expected = 0.5 / width / (depth / 4)  # The jump, over the quarter of the layer that the difference spans.
    assert_close(jv.vorticity(layer, still, center)[0] @ side / width, expected, 1e-3)
    with pytest.raises(TypeError, match="knows nothing of the tiles"):
        jv.write_vtk_surface(tmp_path / "body.vtkhdf", layer, flow)


def test_a_line_with_a_period_is_refused_in_any_other_space_also_when_traced():
    z = np.arange(8) / 8
    line = jv.filament(np.c_[0.02 * np.cos(2 * np.pi * z), 0 * z, z], 1.0, 1e-3, period=(0, 0, 1))
    for domain, message in ((jv.Periodic(1.3, images="nearest"), "has the sides"), (jv.FreeSpace(), "is not periodic")):
        for core in (jv.cores.Thin(), jv.cores.RosenheadMoore()):
            for measure in (jv.rates, jv.energy, lambda state, flow: jv.velocity(state, flow, (0, 1, 0))):
                with pytest.raises(ValueError, match=message):
                    measure(line, jv.Flow(core, domain=domain))
    traced = jax.jit(
        lambda side: jv.rates(line, jv.Flow(jv.cores.RosenheadMoore(), domain=jv.Periodic(side, images="nearest"))).base
    )
    assert all(np.isfinite(traced(side)).all() for side in (1.0, 0.5))
    with pytest.raises(Exception, match=r"segment 7 linked to one that starts 0\.3 from its top"):
        jax.block_until_ready(traced(1.3))
    assert jv.Split(0.1)(line.resize(16)).count == 16  # Without a flow there is no box to hold the period against.


def test_a_box_with_all_its_images_is_summed_by_the_mesh_unless_another_sum_is_asked_for():
    box = jv.Periodic(1.0, images="all")
    assert isinstance(jv.Flow(jv.cores.Gaussian(), domain=box).summation, jv.ParticleMesh)
    with pytest.raises(ValueError, match="knows only the nearest"):
        jv.Flow(jv.cores.Gaussian(), domain=box, summation=jv.Direct())
