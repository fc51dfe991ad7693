import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxvortex as jv

SCRIPT = Path(__file__).parents[1] / "on_devices.py"


def outputs(devices_each, *argument_lists):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices_each}"
    options = {"env": os.environ | {"XLA_FLAGS": flags}, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    processes = [subprocess.Popen([sys.executable, SCRIPT, *a], text=True, **options) for a in argument_lists]
    try:
        return [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_devices_give_the_values_and_gradients_of_one():
    (output,) = outputs(4, [])
    assert "4 devices in 1 processes agree" in output, output


@pytest.mark.slow
def test_two_processes_give_the_values_and_gradients_of_one_and_resume_a_run(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for output in outputs(1, [address, "2", "0", tmp_path], [address, "2", "1", tmp_path]):
        assert "2 devices in 2 processes agree" in output, output


@pytest.mark.parametrize(
    ("lowering", "checks"),
    [
        ("simd", "probes_in_shard_map sharded_probes pair_sums closures sharded_state"),
        pytest.param("simd", "functions", marks=pytest.mark.medium),
        pytest.param("xla", "probes_in_shard_map sharded_probes pair_sums", marks=pytest.mark.slow),
        pytest.param("simd", "runs every_loop", marks=pytest.mark.slow),
    ],
)
def test_a_users_own_shard_map_and_an_explicit_mesh_give_the_right_values_and_derivatives(lowering, checks):
    command = [sys.executable, SCRIPT.with_name("on_meshes.py"), *checks.split()]
    done = subprocess.run(command, env=os.environ | {"JAXVORTEX_BACKEND": lowering}, capture_output=True, text=True)
    assert done.stdout.split()[::2] == checks.split(), done.stderr


def test_members_must_have_one_row_each():
    with pytest.raises(ValueError, match="one row for every member"):
        jv.spread_members(lambda a, b: a + b, jax.devices())(np.ones(3), 2.0)
