import subprocess
import sys
import weakref
from types import SimpleNamespace

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOHDF import vtkHDFReader

import jaxvortex as jv

CAPACITY = 6


def read_back(path):
    """Every step as VTK sees it. They are asked for backwards, so that none can lean on the one before."""
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    if reader.GetNumberOfSteps() == 1 and times is None:
        times = [None]
    steps = []
    for time in reversed(times):
        reader.Update() if time is None else reader.UpdateTimeStep(time)
        data = reader.GetOutputDataObject(0)
        step = SimpleNamespace(time=time, on_points=arrays(data.GetPointData()), on_cells=arrays(data.GetCellData()))
        step.on_whole = arrays(data.GetFieldData())
        step.points = np.array([data.GetPoint(i) for i in range(data.GetNumberOfPoints())]).reshape(-1, 3)
        if data.IsA("vtkPolyData"):
            step.vertices = vtk_to_numpy(data.GetVerts().GetConnectivityArray()).copy()
            step.lines = vtk_to_numpy(data.GetLines().GetConnectivityArray()).reshape(-1, 2).copy()
            step.faces = vtk_to_numpy(data.GetPolys().GetConnectivityArray()).reshape(-1, 3).copy()
            assert data.GetNumberOfCells() == len(step.vertices) + len(step.lines) + len(step.faces)
        steps.append(step)
    return steps[::-1]


def arrays(data):
    return {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)).copy() for i in range(data.GetNumberOfArrays())}


def randomised(template, count, seed, capacity=CAPACITY, dtype=np.float64):
    """A state of NumPy arrays, whose padding is not zero, so that it would show."""
    random = np.random.default_rng(seed)

    def fill(leaf):
        if not leaf.ndim:
            return np.int32(count)
        shape = (capacity, *leaf.shape[1:])
        return random.uniform(0.5, 1, shape).astype(dtype) if leaf.dtype.kind == "f" else np.full(shape, -1, leaf.dtype)

    return jax.tree.map(fill, template)


def stacked(states):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


@pytest.fixture(scope="module")
def vorton():
    return jv.Vortons([[0.1, 0.2, 0.3]], [[0.5, -1.0, 2.0]], 0.7)


@pytest.fixture(scope="module")
def segment():
    return jv.Segments([[0.0, 0, 0]], [[1.0, 0, 0]], 1.0, 0.1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.vtkhdf"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("counts", [(3, 0, 5, 1), (0, 2, 0), (4,)])
def test_vortons_come_back_as_vertices_without_padding(path, vorton, counts, dtype):
    states = [randomised(vorton, n, seed, capacity=5 + seed, dtype=dtype) for seed, n in enumerate(counts)]
    assert jv.write_vtk(str(path), states) == path
    for step, state, n in zip(read_back(path), states, counts, strict=True):
        assert_array_equal(step.points, state.position[:n])
        assert_array_equal(step.vertices, np.arange(n))
        assert not len(step.lines)
        if n:
            assert_array_equal(step.on_points["strength"], state.strength[:n], strict=True)
            assert_array_equal(step.on_points["core_radius"], state.core_radius[:n], strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_segments_come_back_as_lines_with_their_fields(path, segment, dtype):
    counts, times = (2, 0, 6, 3), (0.0, 0.25, 0.5, 2.0)
    states = [randomised(segment, n, seed, dtype=dtype) for seed, n in enumerate(counts)]
    jv.write_vtk(path, stacked(states), times)
    for step, state, n, time in zip(read_back(path), states, counts, times, strict=True):
        assert (step.time, len(step.points), len(step.vertices)) == (time, 2 * n, 0)
        assert_array_equal(step.points[step.lines], np.stack([state.base, state.top], axis=1)[:n])
        if n:
            for name in ("circulation", "core_radius", "next", "rest_length", "core_length"):
                assert_array_equal(step.on_cells[name], getattr(state, name)[:n], strict=True)
            side = (state.top - state.base)[:n]
            length = np.sqrt((side**2).sum(axis=1))
            assert_allclose(step.on_cells["length"], length, rtol=1e-6, strict=True)
            assert_allclose(step.on_cells["stretch"], length / state.rest_length[:n], rtol=1e-6)
            assert_allclose(step.on_cells["strength"], side * state.circulation[:n, None], rtol=1e-6)


def test_linked_segments_share_nodes_except_across_a_periodic_box(path, segment):
    state = randomised(segment, 5, 0)
    state.next[:5] = [2, 0, 1, 4, 3]
    state.top[:5] = state.base[state.next[:5]]
    state.top[4] += [0, 0, 7]
    jv.write_vtk(path, state)
    (step,) = read_back(path)
    assert step.lines.tolist() == [[0, 2], [1, 0], [2, 1], [3, 4], [4, 5]]
    assert_array_equal(step.points, [*state.base[:5], state.top[4]])


@pytest.fixture(scope="module")
def plate(segment):
    layer, flow = jv.flat_plate(1, (1, 0), 1e-3, mesh=2, levels=4, loop_strength=0.02, capacity=6, tile_capacity=6)
    tiles = randomised(layer.tiles, 3, 1)
    tiles.center[:, 2] *= 0.1
    tiles.side[:, 2] = 0
    tiles.on_edge[:3], tiles.cluster[:3] = [False, True, False], [0, 0, 1]
    return eqx.tree_at(lambda state: (state.loops, state.tiles), layer, (randomised(segment, 2, 0), tiles)), flow


def test_a_boundary_layer_gives_its_loops_and_then_its_tiles(path, plate):
    layer, _ = plate
    bare = eqx.tree_at(lambda state: state.loops.count, layer, np.int32(0))
    jv.write_vtk(path, stacked([bare, layer]))
    first, step = read_back(path)
    assert first.on_cells["is_tile"].tolist() == [1, 1, 1]
    assert step.on_cells["is_tile"].tolist() == [0, 0, 1, 1, 1]
    assert step.on_cells["cluster"].tolist() == [-1, -1, 0, 0, 1]
    assert step.on_cells["on_edge"].tolist() == [0, 0, 0, 1, 0]
    assert step.on_cells["circulation"].tolist() == [*layer.loops.circulation[:2], 0.02, 0, 0.02]
    base, top = step.points[step.lines.T]
    assert_array_equal(top[:2], layer.loops.top[:2])
    assert_allclose((base + top)[2:] / 2, layer.tiles.center[:3])
    assert_allclose((top - base)[2:], layer.tiles.side[:3])


@pytest.mark.parametrize("times", [[0, 0.5, 0.5, 0.5], [0, 0.5, np.nan, np.nan]])
def test_what_fills_up_the_result_of_an_ended_run_is_left_out(path, vorton, times):
    jv.write_vtk(path, stacked([randomised(vorton, n, n) for n in (1, 2, 3, 4)]), np.array(times))
    assert [(step.time, len(step.points)) for step in read_back(path)] == [(0, 1), (0.5, 2)]


def test_times_come_from_the_argument_or_the_states_or_by_counting(path, vorton):
    class Timed(list):
        times = (3.0, 4.5)

    for states, times, expected in [(Timed, (7, 8), [7, 8]), (Timed, None, [3, 4.5]), (iter, None, [0, 1])]:
        jv.write_vtk(path, states([vorton, vorton]), times)
        assert [step.time for step in read_back(path)] == expected


def test_lazy_states_are_let_go_as_they_are_written(path, vorton):
    made, held = [], []

    def states():
        for seed in range(8):
            state = randomised(vorton, 3, seed)
            made.append(weakref.ref(state.position))
            held.append(sum(reference() is not None for reference in made))
            yield state

    jv.write_vtk(path, states())
    assert len(read_back(path)) == 8
    assert max(held) <= 2


def test_the_parts_whose_absence_vtk_does_not_report_are_there(path, vorton):
    jv.write_vtk(path, [vorton, vorton])
    with h5py.File(path) as file:
        assert file["VTKHDF/Steps/PartOffsets"][:].tolist() == [0, 1]
        for name, cells in [("Vertices", 1), ("Lines", 0), ("Polygons", 0), ("Strips", 0)]:
            assert file[f"VTKHDF/{name}/NumberOfCells"][:].tolist() == [cells, cells]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda v, s: ([],), "states is empty"),
        (lambda v, s: (None,), "observe=lambda state: state"),
        (lambda v, s: ([v, 3],), r"states\[1\] is of type int"),
        (lambda v, s: ([v, s],), r"states\[1\] is Segments in float64, but states\[0\] is Vortons"),
        (lambda v, s: ([randomised(v, 1, 0, dtype=np.float32), v],), "Vortons in float32"),
        (lambda v, s: ([stacked([v, v])],), "itself a stack"),
        (lambda v, s: (stacked([stacked([v, v])]),), "Pick one run"),
        (lambda v, s: ([v, v], [0]), "1 entries, but there are 2 states"),
        (lambda v, s: (iter([v, v]), [0]), "1 entries, but there are more states"),
        (lambda v, s: (iter([v]), [0, 1]), "2 entries, but there are 1 states"),
        (lambda v, s: ([v] * 3, [0, 2, 1]), r"times\[2\] is 1, after 2"),
        (lambda v, s: ([v] * 3, [0, 0, 1]), r"times\[1\] is 0, after 0"),
        (lambda v, s: ([v] * 3, [0, np.nan, 1]), r"times\[1\] is nan"),
        (lambda v, s: (v, "noon"), "Give numbers"),
    ],
)
def test_bad_input_is_named_and_leaves_the_earlier_file(path, vorton, segment, arguments, message):
    path.write_text("earlier")
    with pytest.raises((TypeError, ValueError), match=message):
        jv.write_vtk(path, *arguments(vorton, segment))
    assert [file.read_text() for file in path.parent.iterdir()] == ["earlier"]


def test_a_traced_state_and_the_ending_of_another_format_are_refused(path, vorton):
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda state: jv.write_vtk(path, state), vorton)
    with pytest.raises(ValueError, match=r"End it in \.vtkhdf"):
        jv.write_vtk(path.with_suffix(".vtp"), vorton)


@pytest.mark.medium
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_running_out_of_room_is_one_clear_error_and_leaves_the_earlier_file(path):
    path.write_text("earlier")
    script = """
import resource, sys
import jaxvortex as jv
state = jv.Vortons([[0.0, 0, 0]], [[1.0, 0, 0]])
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    jv.write_vtk(sys.argv[1], [state] * 3)
except OSError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True)
    assert f"cannot write {path}: file too large" in done.stdout
    assert "Traceback" not in done.stderr
    assert [file.read_text() for file in path.parent.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((2, 3, 4), np.float64),
        ((2, 3, 4), np.float32),
        *((s, np.float64) for s in [(6, 4, 1), (6, 1, 4), (1, 6, 4), (24, 1, 1), (1, 1, 24)]),
    ],
)
def test_a_grid_holds_the_velocity_and_vorticity_of_a_vorton_in_closed_form(path, vorton, shape, dtype):
    low = np.array([-1.0, -0.5, 0.25])
    high = low + np.array([0.5, 0.3, 0.2]) * (np.array(shape) - 1)
    states = [randomised(vorton, n, seed, dtype=dtype) for seed, n in enumerate((1, 0, 1))]
    flow = jv.Flow(jv.cores.RosenheadMoore(), freestream=(0.1, 0, 0))
    assert jv.write_vtk_grid(path, states, flow, [0, 1, 2.5], low=low, high=high, shape=shape) == path
    steps = read_back(path)
    assert [step.time for step in steps] == [0, 1, 2.5]
    for step, state in zip(steps, states, strict=True):
        assert len(step.points) == 24
        assert_allclose(step.points[[0, -1]], [low, high], atol=1e-12)
        r, a = step.points - state.position[0], state.count * state.strength[0] / (4 * np.pi)
        square = (r**2).sum(axis=1, keepdims=True) + state.core_radius[0] ** 2
        curl = 2 * a / square**1.5 - 3 * np.cross(r, np.cross(a, r)) / square**2.5
        assert step.on_points["velocity"].dtype == step.on_points["vorticity"].dtype == dtype
        tolerance = 100 * np.finfo(dtype).eps
        assert_allclose(step.on_points["velocity"], np.cross(a, r) / square**1.5 + [0.1, 0, 0], atol=tolerance)
        assert_allclose(step.on_points["vorticity"], curl, atol=tolerance)


def test_a_grid_of_one_state_equals_that_step_of_a_series(path, vorton):
    state, flow = randomised(vorton, 1, 0), jv.Flow(jv.cores.RosenheadMoore(), freestream=(0.1, 0, 0))
    grid = {"low": (0, 0, 0), "high": (1, 1, 1), "shape": (2, 3, 4)}
    step, _ = read_back(jv.write_vtk_grid(path, [state, state], flow, **grid))
    (alone,) = read_back(jv.write_vtk_grid(path, state, flow, 2.5, **grid))
    assert alone.on_whole["TimeValue"].tolist() == [2.5]
    for name in ("velocity", "vorticity"):
        assert_array_equal(alone.on_points[name], step.on_points[name])


def test_the_grid_of_a_boundary_layer_has_the_same_vorticity_whatever_its_spacing(path, plate):
    layer, flow = plate
    jv.write_vtk_grid(path, layer, flow, low=(0.5, 0.6, 0), high=(0.9, 0.6, 0.2), shape=(3, 1, 3))
    (step,) = read_back(path)
    points = np.tile([0.7, 0.6, 0.1], (9, 1))  # As many as the grid took, so nothing is compiled.
    assert_allclose(step.on_points["velocity"][4], jv.velocity(layer, flow, points)[0])
    assert_allclose(step.on_points["vorticity"][4], jv.vorticity(layer, flow, points)[0])


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"shape": (4, 4)}, "numbers of nodes along x, y and z"),
        ({"shape": 2.5}, "Give an int"),
        ({"shape": (4, 0, 4)}, r"shape\[1\] is 0"),
        ({"shape": (4, 1, 4)}, "the same y"),
        ({"high": (1, 1, 0)}, "z runs from 0 to 0"),
        ({"low": (0, 0)}, "Give three numbers"),
        ({"high": (0, 0, 0), "shape": 1}, "no grid"),
    ],
)
def test_a_bad_grid_is_named(path, vorton, grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jv.write_vtk_grid(
            path, vorton, jv.Flow(jv.cores.Gaussian()), **{"low": (0, 0, 0), "high": (1, 1, 1), "shape": 4} | grid
        )


def test_a_surface_is_written_alone_or_with_its_pressure_at_each_time(tmp_path):
    surface, nothing = jv.sphere(subdivisions=2), jv.Vortons([], [], capacity=64)
    stream = jv.Unsteady(lambda point, time: time * np.array([1.0, 0, 0]))
    flow = jv.Flow(jv.cores.Gaussian(), domain=jv.Body(surface), background=stream)
    (alone,) = read_back(jv.write_vtk(tmp_path / "surface.vtkhdf", surface))
    early, late = read_back(jv.write_vtk_surface(tmp_path / "pressure.vtkhdf", [nothing, nothing], flow, [0, 2]))
    for step in (alone, early, late):
        assert_array_equal(step.points, surface.vertices)
        assert_array_equal(step.faces, surface.faces)
    x = np.asarray(surface.centers)[:, 0]
    assert_allclose(early.on_cells["pressure"], -1.5 * x, atol=0.02)  # The stream is at rest, and gathers speed.
    assert_allclose(late.on_cells["pressure"], -1.5 * x - 4.5 * (1 - x**2), atol=0.2)
