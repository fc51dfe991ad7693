import gc
import signal
import subprocess
import sys
import time

import jax
import long_run as script
import numpy as np
import pytest
from geometries import cloud
from long_run import Jitter, long_run
from reference import approx, assert_close

import jaxvortex as jv
from jaxvortex.cli.saved_run import SavedRun
from jaxvortex.io.checkpoints import read_checkpoint
from jaxvortex.running.storage import Storage


def itself(state):
    return state


def assert_same_run(found, expected):
    parts = [
        (r.final.resize(256), r.time, r.steps, r.times, r.observed, r.status, r.tallies) for r in (found, expected)
    ]
    jax.tree.map(np.testing.assert_array_equal, *parts)


def test_run_gives_what_simulate_gives():
    assert_same_run(long_run(), long_run(function=jv.simulate))


def test_run_observes_at_given_times_and_stops_at_until_as_simulate_does():
    options = {"observe_at": [0.3, 0, 0.105, 0.3, 0.9], "save_every": 1, "throw": False}
    found, expected = (long_run(function=function, **options) for function in (jv.run, jv.simulate))
    assert found.status == jv.Status.STEP_LIMIT
    assert_same_run(found, expected)
    assert long_run(until=0.125, steps=10**12).times.tolist() == approx([0, 0.05, 0.1, 0.125])


def test_a_buffer_that_grows_gives_the_run_of_a_large_one_and_observed_states_get_its_final_size():
    grown, roomy = (long_run(capacity=capacity, observe=itself) for capacity in (2, 4))
    assert grown.final.count > 2
    assert_same_run(grown, roomy)


def test_past_max_capacity_it_stops_with_the_last_good_state():
    with pytest.raises(jv.CapacityError, match=r"splitting needs 3 segments at step .* max_capacity is 2") as error:
        long_run(capacity=2, max_capacity=2, observe=itself)
    failed = error.value.result
    np.testing.assert_array_equal(failed.final.base, long_run(steps=int(failed.steps)).final.base[:2])


def test_an_interaction_list_grows_too():
    state = jv.Vortons(*cloud(300, np.random.default_rng(0)))
    flows = [jv.Flow(jv.cores.Chorin(2.0), summation=s) for s in (jv.Cells(capacity=20), jv.Direct())]
    found, expected = (jv.run(state, flow, dt=1e-5, steps=2, integrator=jv.Euler()).final for flow in flows)
    assert_close(found.strength, expected.strength, 1e-13)


@pytest.mark.slow
def test_a_boundary_layer_grows_its_tiles_and_resumes(tmp_path):
    def run(tile_capacity, steps, **options):
        sizes = {"capacity": 256, "tile_capacity": tile_capacity}
        layer, flow = jv.flat_plate(1, (1, 0), 1e-3, mesh=2, levels=2, loop_strength=0.2, thickness=0.03, **sizes)
        return jv.run(layer, flow, dt=jv.CFL(), steps=steps, key=jax.random.key(0), **options)

    with pytest.raises(jv.CapacityError, match=r"shedding needs .* max_capacity is 4"):
        run(4, 6, max_capacity=4, checkpoint=tmp_path / "plate.h5")
    size = run(4, 3, checkpoint=tmp_path / "plate.h5", max_capacity=2**10).final.tiles.capacity
    resumed = run(4, 4, checkpoint=tmp_path / "plate.h5")
    jax.tree.map(
        np.testing.assert_array_equal, (resumed.final, resumed.tallies), ((whole := run(size, 4)).final, whole.tallies)
    )
    assert resumed.tallies["loops_created"] > 0


def assert_resumes(directory):
    """To 20 steps beyond its checkpoint or its snapshots."""
    steps = int(jv.load_snapshots(directory / "snapshots").steps[-1]) + 20
    resumed, whole = long_run(directory, steps=steps), long_run(steps=steps)
    assert_same_run(resumed, whole)
    snapshots = jv.load_snapshots(directory / "run.h5")
    assert snapshots.steps.tolist() == list(range(0, steps + 1, 5))
    np.testing.assert_array_equal(snapshots.times, whole.times)
    lengths = [np.linalg.norm(np.asarray(state.top) - np.asarray(state.base), axis=1).sum() for state in snapshots]
    assert_close(lengths, whole.observed["length"], 1e-14)


def test_a_resumed_run_equals_an_uninterrupted_one_and_a_finished_one_takes_no_step(tmp_path):
    long_run(tmp_path, steps=17)
    assert_resumes(tmp_path)
    assert_same_run(long_run(tmp_path, steps=35), long_run(steps=35))


def test_a_run_that_stopped_at_until_goes_on_in_whole_steps(tmp_path):
    long_run(tmp_path, until=0.035)
    assert long_run(tmp_path, steps=6).time == approx(0.055)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0.02}, "dt was 0.01 and is now 0.02"),
        ({"flow": jv.Flow(jv.cores.Chorin())}, "flow.core was RosenheadMoore and is now Chorin. Restore"),
        ({"flow": jv.Flow(jv.cores.RosenheadMoore(), freestream=(1, 0, 0))}, r"flow.freestream was \[0.0, 0.0, 0.0\]"),
        ({"operators": [Jitter(2e-3), jv.Split(0.3)]}, r"operators\[1\].max_length was 0.26 and is now 0.3"),
        ({"operators": [Jitter(2e-3)]}, r"operators\[1\] was Split and is now absent"),
        ({"key": jax.random.key(1)}, "key was"),
        ({"save_every": 4}, "save_every was 5"),
        ({"observe": None}, "observe was"),
        ({"observe": lambda s: {"count": s.count, "length": s.length.max()}}, "observe gave something else"),
        ({"state": jv.Segments([[0, 0, 0]] * 2, [[0.25, 0, 0]] * 2, 1.0, 0.5, capacity=64)}, "state.base was"),
    ],
)
def test_resuming_with_other_physics_is_refused_with_the_difference_named(tmp_path, change, message):
    long_run(tmp_path, steps=5)
    before = (tmp_path / "run.h5").read_bytes()
    with pytest.raises(ValueError, match=message):
        long_run(tmp_path, **change)
    assert (tmp_path / "run.h5").read_bytes() == before


def test_files_that_are_not_this_runs_are_never_overwritten(tmp_path):
    result = long_run(tmp_path, steps=10)
    with pytest.raises(FileExistsError, match="snapshots of an earlier run"):
        long_run(tmp_path, checkpoint=None)
    with pytest.raises(FileExistsError, match="saved state, not a checkpoint"):
        long_run(checkpoint=jv.save(tmp_path / "state.h5", result.final))
    (other := tmp_path / "other").mkdir()
    long_run(other, steps=20, dt=0.02)
    with pytest.raises(FileExistsError, match="snapshots of another run"):
        long_run(tmp_path, snapshots=other / "snapshots")
    assert len(jv.load_snapshots(other / "snapshots")) == 5


def test_snapshots_beyond_the_checkpoint_go_and_a_run_cannot_be_wound_back(tmp_path):
    long_run(tmp_path, steps=10)
    earlier = (tmp_path / "run.h5").read_bytes()
    long_run(tmp_path, steps=30)
    for bound in ({"steps": 29}, {"until": 0.29}):
        with pytest.raises(ValueError, match="is at step 30"):
            long_run(tmp_path, **bound)
    (tmp_path / "run.h5").write_bytes(earlier)
    long_run(tmp_path, steps=17)
    assert jv.load_snapshots(tmp_path / "run.h5").steps.tolist() == [0, 5, 10, 15]
    assert SavedRun(tmp_path / "run.h5").times == approx([0, 0.05, 0.1, 0.15, 0.17])


def test_an_initial_state_that_differs_by_round_off_alone_resumes(tmp_path):
    start = long_run(tmp_path, steps=0).final
    assert long_run(tmp_path, state=start.replace(top=start.top * (1 + 2.0**-52))).steps == 60


def test_a_kick_that_is_small_beside_the_whole_state_is_refused(tmp_path):
    ring = jv.vorton_ring(np.float32(1), np.float32(1), 256, core_radius=0.1, center=(0, 0, 10))
    options = {"flow": jv.Flow(jv.cores.RosenheadMoore()), "dt": 0.01, "steps": 1, "checkpoint": tmp_path / "run.h5"}
    jv.run(ring, **options)
    with pytest.raises(ValueError, match=r"state.position was 10.0 at \[3, 2\] and is now 10.001"):
        jv.run(ring.replace(position=ring.position.at[3, 2].add(1e-3)), **options)


def test_an_edit_of_a_function_is_noticed_though_it_changes_nothing_at_the_start(tmp_path):
    def gust(speed, onset=jax.numpy.maximum):
        wind = jv.Unsteady(lambda point, time: speed * onset(time, 5.0) * point - speed * 5 * point)
        return jv.Flow(jv.cores.RosenheadMoore(), background=wind)

    options = {"dt": 0.01, "integrator": jv.Euler(), "checkpoint": tmp_path / "run.h5"}
    lone = jv.Vortons([[1, 0, 0]], [[0, 0, 1]], 0.5)
    jv.run(lone, gust(1.0), steps=1, **options)
    with pytest.raises(ValueError, match=r"a number in the background was 1.0 and is now 2.0"):
        jv.run(lone, gust(2.0), steps=2, **options)
    with pytest.warns(UserWarning, match="the code or an array of the background is not what it was"):
        assert jv.run(lone, gust(1.0, lambda time, at: jax.numpy.fmax(time, at)), steps=2, **options).steps == 2


def test_an_edit_of_one_entry_in_a_large_table_is_not_passed_over(tmp_path):
    table, options = (
        np.geomspace(1, 1e15, 50),
        {"dt": 0.01, "integrator": jv.Euler(), "checkpoint": tmp_path / "run.h5"},
    )
    flow = jv.Flow(jv.cores.RosenheadMoore(), background=lambda x: x * jax.numpy.interp(x[0], np.arange(50.0), table))
    jv.run(jv.Vortons([[1, 0, 0]], [[0, 0, 1]], 0.5), flow, steps=1, **options)
    table[5] += 1
    with pytest.warns(UserWarning, match="an array of the background is not what it was"):
        jv.run(jv.Vortons([[1, 0, 0]], [[0, 0, 1]], 0.5), flow, steps=2, **options)


def test_rows_that_were_measured_without_the_flow_resume_with_a_warning(tmp_path):
    """Earlier releases wrote such checkpoints for `observe=jv.interaction_energy`."""
    ring = jv.vorton_ring(1.0, -1.0, 8, center=(0, 0, 0.2))
    options = {"flow": jv.Flow(jv.cores.Singular(), domain=jv.Wall()), "dt": 1e-3, "checkpoint": tmp_path / "run.h5"}
    jv.run(ring, steps=1, observe=lambda state: jv.interaction_energy(state), **options)
    with pytest.warns(UserWarning, match="were measured without it"):
        assert jv.run(ring, steps=2, observe=jv.interaction_energy, **options).steps == 2


def test_a_stop_that_a_handler_swallows_is_no_success(tmp_path, monkeypatch):
    monkeypatch.setattr(Storage, "snapshot", lambda _, run: run.now.steps == 5 and signal.raise_signal(signal.SIGTERM))
    usual = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        with pytest.raises(SystemExit, match="143"):
            long_run(tmp_path)
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert read_checkpoint(tmp_path / "run.h5").step == 5


def test_a_demand_that_no_larger_state_meets_ends_the_run():
    class Greedy(jv.Operator):
        def apply(self, state, step):
            return jv.Outcome(state, (jv.Demand("pairing", "pairs", 20, 10),))

    with pytest.raises(jv.CapacityError, match=r"pairing needs 20 pairs.*more room"):
        long_run(operators=[Greedy()])


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL", "full"])
@pytest.mark.medium
def test_however_the_process_ends_the_checkpoint_is_whole_and_the_run_resumes(tmp_path, ending):
    kind = {"SIGKILL": "kill", "full": "full"}.get(ending, "signal")
    process = subprocess.Popen(
        [sys.executable, script.__file__, tmp_path, kind],
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        if ending != "full":
            while process.poll() is None and not (tmp_path / "snapshots" / "step_0000000050.h5").exists():
                time.sleep(0.003)
            process.send_signal(getattr(signal, ending))
        errors = process.communicate(timeout=300)[1]
    finally:
        process.kill()
    if ending == "full":
        assert "Any earlier file of that name is intact" in errors
        assert not list(tmp_path.glob(".*"))
    else:
        assert process.returncode == -getattr(signal, ending), errors
    assert read_checkpoint(tmp_path / "run.h5").step >= (20 if ending == "full" else 45)
    assert_resumes(tmp_path)


def test_snapshots_keep_no_states_in_memory(tmp_path):
    def arrays_after(steps):
        result = long_run(tmp_path, steps=steps)
        gc.collect()
        return len(jax.live_arrays()), result.steps

    gc.freeze()  # So that it need not look through all that the earlier tests have traced.
    assert arrays_after(20)[0] == arrays_after(200)[0]


def test_the_bar_shows_when_asked_or_on_a_terminal(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    long_run()
    assert capsys.readouterr().err == ""
    count = long_run(progress=True).final.count
    assert f"t = 0.6, step 60, {count} segments 100%" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    long_run(progress=False)
    assert capsys.readouterr().err == ""
    long_run()
    assert " left" in capsys.readouterr().err


def test_failures_are_those_of_simulate_and_tracing_is_refused():
    with pytest.raises(jv.NonFiniteError, match="at step 1 "):
        long_run(operators=[Jitter(np.inf), jv.Split(0.26)])
    with pytest.raises(TypeError, match=r"Use jv\.simulate"):
        jax.grad(lambda dt: long_run(dt=dt).time)(0.01)


def test_another_steps_or_until_compiles_nothing(compilations):
    long_run(steps=3)
    compilations.clear()
    for bounds in ({"steps": 10**6, "until": 0.123}, {"steps": 37}, {"steps": 0}, {"until": 5, "throw": False}):
        long_run(**bounds)
    assert not compilations
