import re
import subprocess
import sys

import jax
import matplotlib.image
import pytest

from jaxvortex.cli import main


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
    assert all(float(exact) == pytest.approx(float(estimate), rel=1e-6) for exact, estimate in gradients)
    assert matplotlib.image.imread(tmp_path / "new" / "demo.png").std() > 0.05


def test_info_tells_versions_devices_and_the_lowering(backend, capsys):
    main(["info"])
    printed = capsys.readouterr().out
    assert all(text in printed for text in (jax.__version__, "cpu:0", f"lowering    {backend}, because"))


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
