import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import matplotlib.image
import PIL.Image
import pytest
from reference import approx

from jaxvortex.cli import main


@pytest.mark.slow
def test_the_demo_reaches_its_end_with_matching_gradients_and_a_picture(tmp_path, capsys):
    main(["demo", "--out", str(tmp_path / "new")])
    printed, progress = capsys.readouterr()
    assert "t = 0.21" in progress
    first, *_, last = (line.split() for line in printed.splitlines() if re.match(r" +0\.\d\d ", line))
    assert first[:4] == ["0.00", "0", "72", "0"]
    assert 1.16 < float(first[4]) < 1.23  # The range of a separate NumPy program.
    assert last[0] == "0.40"
    assert int(last[3]) > 100
    gradients = re.findall(r"d\(.*\)/d\(.*\) +(\S+) +(\S+)", printed)
    assert len(gradients) == 4
    assert all(float(exact) == approx(float(estimate), rel=1e-6) for exact, estimate in gradients)
    assert matplotlib.image.imread(tmp_path / "new" / "demo.png").std() > 0.05


def test_info_tells_versions_devices_and_the_lowering(backend, capsys):
    main(["info"])
    printed = capsys.readouterr().out
    assert all(text in printed for text in (jax.__version__, "cpu:0", f"lowering    {backend}, because"))


def test_info_tells_when_this_jax_slows_the_hairpin_search(monkeypatch, capsys):
    for versions, words in (((jax.__version__,), "at full speed"), (("0.1",), "eight times slower .* one of 0.1")):
        monkeypatch.setattr("jaxvortex.operators.hairpins.loops.HINTED_VERSIONS", versions)
        main(["info"])
        assert re.search(f"hairpins .*{words}", capsys.readouterr().out)


def test_mistakes_give_one_line(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match=r"cannot write to .* Give another --out"):
        main(["demo", "--out", str(tmp_path / "file")])
    monkeypatch.setenv("JAXVORTEX_BACKEND", "fast")
    with pytest.raises(SystemExit, match="JAXVORTEX_BACKEND is 'fast'"):
        main(["info"])


def test_importing_sets_no_option_starts_no_device_and_loads_no_matplotlib():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxvortex
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a device has started.
assert "matplotlib" not in sys.modules
assert all(hasattr(jaxvortex, name) for name in jaxvortex.__all__)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(Path(__file__).parent / "io" / "version_1", tmp_path / "saved")


def test_info_describes_a_state_a_checkpoint_and_snapshots(saved, capsys):
    expected = {
        "layer.h5": ["Tiles(count=3, capacity=4, float64", "Segments(count=4"],
        "run/checkpoint.h5": ["Vortons(count=1", "step 4", "time 2", "flow.core Chorin", "dt 0.5", "snapshots 2 in"],
        "run/snapshots": ["from t = 0 to 2"],
    }
    for name, parts in expected.items():
        main(["info", str(saved / name)])
        printed = " ".join(capsys.readouterr().out.split())
        assert [part for part in parts if part not in printed] == []


def test_plot_draws_a_state_and_animates_a_run(saved):
    main(["plot", str(saved / "segments.h5"), "--view", "plan", "--color", "stretch"])
    assert matplotlib.image.imread(saved / "segments.png").std() > 0.05
    main(["plot", str(saved / "run" / "checkpoint.h5")])
    with PIL.Image.open(saved / "run" / "checkpoint.gif") as animation:
        assert animation.n_frames == 2


def test_a_dot_in_a_directorys_name_stays_in_the_output(saved):
    main(["export", str((saved / "run" / "snapshots").rename(saved / "nu_0.01"))])
    assert (saved / "nu_0.01.vtkhdf").exists()


def test_export_writes_every_snapshot_with_its_time(saved):
    main(["export", str(saved / "run" / "checkpoint.h5")])
    with h5py.File(saved / "run" / "checkpoint.vtkhdf") as file:
        assert file["VTKHDF/Steps/Values"][()].tolist() == [0, 2]
        assert file["VTKHDF/Points"][()].tolist() == [[0, 0, 0], [2, 0, 0]]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("info absent.h5", "there is no file absent.h5"),
        ("info run", "there are no snapshots in run"),
        ("export notes.txt", "not an HDF5 file"),
        ("export vortons.h5 --out segments.h5", "could overwrite a saved run"),
        ("plot vortons.h5 --out absent/a.png", "no directory absent"),
        ("plot vortons.h5 --out a.xyz", "'xyz' is not supported"),
        ("plot vortons.h5 --color stretch", "only segments have a stretch"),
        ("plot vortons.h5 --view top", "invalid choice"),
        ("export", "required: file"),
    ],
)
def test_a_mistake_with_a_file_gives_one_line_and_a_failing_status(saved, monkeypatch, capsys, command, message):
    (saved / "notes.txt").write_text("1 2 3")
    monkeypatch.chdir(saved)
    with pytest.raises(SystemExit) as ended:
        main(command.split())
    (line,) = (capsys.readouterr().err or ended.value.code).splitlines()
    assert ended.value.code
    assert message in line
