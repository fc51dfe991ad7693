"""The guard against oversized requests, on a machine with an accelerator."""

from types import SimpleNamespace

import jax
import pytest

import jaxvortex as jv
from jaxvortex.jax_tools import memory


@pytest.fixture
def machine(monkeypatch):
    def with_memory(host, accelerator):
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: accelerator and {"bytes_limit": accelerator})
        monkeypatch.delenv("JAXVORTEX_MEMORY_GB", raising=False)
        monkeypatch.setattr(memory, "_host_memory", lambda: host)
        monkeypatch.setattr(jax, "local_devices", lambda backend=None: [device])

    return with_memory


def test_a_grid_must_fit_the_accelerator_whatever_the_host_has(machine):
    machine(host=512e9, accelerator=6e9)
    with pytest.raises(ValueError, match=r"shape is .* limit of 6 GB"):
        jv.ParticleMesh(shape=512)
    machine(host=4e9, accelerator=60e9)
    assert jv.ParticleMesh(shape=512).shape == (512, 512, 512)


@pytest.mark.parametrize(("host", "accelerator", "limit"), [(512e9, 6e9, 6), (4e9, 60e9, 2), (4e9, None, 2)])
def test_what_is_built_on_the_host_must_fit_both(machine, host, accelerator, limit):
    machine(host, accelerator)
    with pytest.raises(ValueError, match=f"limit of {limit} GB"):
        jv.vorton_ring(1.0, 1.0, 10**10)


def test_the_accelerator_does_not_count_while_the_cpu_is_the_default_device(machine):
    cpu = jax.devices("cpu")[0]
    machine(host=512e9, accelerator=6e9)
    with jax.default_device(cpu):
        assert jv.ParticleMesh(shape=512).shape == (512, 512, 512)
